"""What a log-density network sees: scaled states, and features that respect each kind of axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _fourier
from pfp_jax.core._coefficients import coefficients, is_steady, scattered_phases, some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._time_features import HARMONICS, jumps_and_fast_harmonics, time_features
from pfp_jax.neural._units import Units
from pfp_jax.sampling._collocation import Snapshots
from pfp_jax.sampling._settling import check_spread

SCALING_CHAINS, _WHITENING_CHAINS = 64, 256
"""Scales only condition the training, so some of the chains are enough to find them."""
_MEAN_PATH_HARMONICS = 8
"""The mean path need only be rough, since the network learns what it leaves."""
_FRAMES_PER_HARMONIC = 4
"""The mean path follows a fast harmonic only if the snapshots are twice its Nyquist rate."""
_NEGLIGIBLE_MOTION = 0.05
"""In standard deviations: a smaller term of the mean path is mostly sampling noise."""
_LEAST_VARIANCE = 1e-6
"""Of a correlation matrix: whitening magnifies no direction by more than a thousand."""
_PROBE_STATES = 64
_DEGENERATE_RATIO = 1e-6
"""Noise has died out at a wall if its variance there is below this share of that inside."""
_LEAST_DISTANCE = 1e-12
"""From a wall, in z, so that its logarithm is finite on the wall itself."""


class Wall(NamedTuple):
    coordinate: int
    side: int
    """0 for the low end, and 1 for the high."""


def walls_of(sde: PeriodicSDE) -> dict[Wall, float]:
    """Each reflecting wall, with its place."""
    walls = {}
    for coordinate, axis in enumerate(sde.boundaries):
        for side, place in enumerate((axis.low, axis.high)):
            if axis.reflects and np.isfinite(place):
                walls[Wall(coordinate, side)] = place
    return walls


def degenerate_boundaries(sde: PeriodicSDE, states: Float[np.ndarray, "n dim"]) -> list[Wall]:
    """The walls at which the noise across them dies out."""
    states = some_rows(states, _PROBE_STATES).astype(float)
    phases, found = scattered_phases(len(states)), []
    for wall, place in walls_of(sde).items():
        on_wall = states.copy()
        on_wall[:, wall.coordinate] = place
        _, covariance = coefficients(sde, phases, np.stack([on_wall, states]))
        there, inside = covariance[..., wall.coordinate, wall.coordinate].mean(axis=1)
        if not there > _DEGENERATE_RATIO * inside:
            found.append(wall)
    return found


def units_of(sde: PeriodicSDE, snapshots: Snapshots, degenerate: list[Wall]) -> Units:
    states = snapshots.states[:, :SCALING_CHAINS].astype(float)
    check_spread(states)
    states = states.reshape(-1, sde.dim)
    centre, scale = states.mean(axis=0), states.std(axis=0)
    for index, axis in enumerate(sde.boundaries):
        if axis.is_periodic:  # so that z is an angle from −π to π
            centre[index], scale[index] = axis.low + axis.length / 2, axis.length / (2 * np.pi)
        elif Wall(index, 0) in degenerate:  # keeps the digits near the wall
            centre[index] = axis.low
    return Units(centre, scale, sde.axes)


def mean_path_threshold(values: Float[np.ndarray, "times chains k"]) -> Float[np.ndarray, " k"]:
    """The least Fourier coefficient that the mean path of each of these values keeps."""
    return _NEGLIGIBLE_MOTION * values.std(axis=1).mean(axis=0)


def _state_features(
    z: Float[AnyArray, "*batch dim"],
    lines: tuple[int, ...],
    circles: tuple[int, ...],
    degenerate: tuple[int, ...],
    wall_places: Float[AnyArray, " degenerate"],
) -> Float[AnyArray, "*batch features"]:
    xp = namespace(z)

    def columns(indices: tuple[int, ...]) -> Float[AnyArray, "*batch _"]:
        if indices == tuple(range(z.shape[-1])):
            return z
        return xp.stack([z[..., index] for index in indices], axis=-1)

    parts = []
    if lines:
        parts.append(columns(lines))
    if circles:
        parts += [xp.cos(columns(circles)), xp.sin(columns(circles))]
    if degenerate:
        parts.append(xp.log(xp.abs(columns(degenerate) - wall_places) + _LEAST_DISTANCE))
    return xp.concatenate(parts, axis=-1)


class Inputs(eqx.Module):
    """Functions of the phase, and features of z: standardised, and whitened about their mean path.

    A feature is z itself on a line or between walls, and a cosine or sine on a circle. At a
    degenerate boundary the density follows a power law, so the log distance from it is one too.
    Checkpoints store the arrays in the order of these fields.
    """

    mean: Float[AnyArray, " features"]
    spread: Float[AnyArray, " features"]
    mean_path: Float[AnyArray, "terms features"]
    whitening: Float[AnyArray, "features features"]
    wall_places: Float[AnyArray, " degenerate"]
    """The z of each degenerate boundary."""
    lines: tuple[int, ...] = eqx.field(static=True)
    circles: tuple[int, ...] = eqx.field(static=True)
    degenerate: tuple[int, ...] = eqx.field(static=True)
    """The coordinate of each degenerate boundary."""
    harmonics: int = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True, default=())
    fast_harmonics: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def size(self) -> int:
        of_time = 2 * (self.harmonics + len(self.fast_harmonics)) + len(self.jumps)
        return of_time + 2 * len(self.mean)

    def features(self, z: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch features"]:
        return _state_features(z, self.lines, self.circles, self.degenerate, self.wall_places)

    def offset(self, points: Float[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch features"]:
        """The features, less their mean at the same phase."""
        return self.features(points[..., 1:]) - _fourier.series(self.mean_path, points[..., 0])

    def __call__(
        self, point: Float[Array, " n"]
    ) -> tuple[Float[Array, " size"], Float[Array, " lines"]]:
        """The network's input, and how far each unbounded coordinate is from its mean path."""
        features = self.features(point[1:])
        offset = features - _fourier.series(self.mean_path, point[0])
        of_time = time_features(point[0], self.harmonics, self.fast_harmonics, self.jumps)
        parts = [*of_time, (features - self.mean) / self.spread, offset @ self.whitening]
        return jnp.concatenate(parts), offset[: len(self.lines)]


def _whitening(offsets: Float[np.ndarray, "n features"]) -> Float[np.ndarray, "features features"]:
    """Each column is standardised, then all are multiplied by their correlation to the power −½."""
    spread = offsets.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(offsets / spread, rowvar=False)))
    return (axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))) @ axes.T / spread[:, None]


def inputs_of(
    sde: PeriodicSDE,
    units: Units,
    points: Float[np.ndarray, "times chains n"],
    degenerate: list[Wall],
) -> Inputs:
    circles = tuple(index for index, axis in enumerate(sde.boundaries) if axis.is_periodic)
    lines = tuple(index for index in range(sde.dim) if index not in circles)
    coordinates = tuple(wall.coordinate for wall in degenerate)
    wall_places = np.array([units.ends[wall.side, wall.coordinate] for wall in degenerate])
    points = points[:, :_WHITENING_CHAINS].astype(float)
    phases = points[:, 0, 0]
    features = _state_features(points[..., 1:], lines, circles, coordinates, wall_places)

    jumps: tuple[float, ...] = ()
    fast: tuple[int, ...] = ()
    harmonics = path_harmonics = 0
    if not is_steady(sde):
        jumps, fast = jumps_and_fast_harmonics(sde, units.states(points[:, 0]))
        resolved = [number for number in fast if _FRAMES_PER_HARMONIC * number <= len(phases)]
        harmonics, path_harmonics = HARMONICS, max([_MEAN_PATH_HARMONICS, *resolved])

    threshold = mean_path_threshold(features)
    mean_path = _fourier.fit(phases, features.mean(axis=1), path_harmonics, threshold)
    offsets = features - _fourier.series(mean_path, phases)[:, None]
    inputs = Inputs(
        mean=features.mean(axis=(0, 1)),
        spread=features.std(axis=(0, 1)),
        mean_path=mean_path,
        whitening=_whitening(offsets.reshape(-1, features.shape[-1])),
        wall_places=wall_places,
        lines=lines,
        circles=circles,
        degenerate=coordinates,
        harmonics=harmonics,
        jumps=jumps,
        fast_harmonics=fast,
    )
    return jax.tree.map(lambda array: array.astype(np.float32), inputs)
