"""What a log-density network sees: scaled states, and features that respect each kind of axis.

A *point* is (phase, z), where the phase is t/T and z = (x − centre)/scale. Points are made in
float64, so that the network can work in float32 whatever the units.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _fourier
from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._coefficients import coefficients, is_steady, scattered_phases, some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural import _time_features
from pfp_jax.neural._units import Units
from pfp_jax.sampling._collocation import Snapshots
from pfp_jax.sampling._settling import check_spread

_PATH_HARMONICS = 8


SCALING_CHAINS = 64


def mean_path_threshold(values: Float[np.ndarray, "times chains k"]) -> Float[np.ndarray, " k"]:
    return 0.05 * values.std(axis=1).mean(axis=0)


def silent_walls(sde: PeriodicSDE, states: Float[np.ndarray, "n dim"]) -> list[tuple[int, int]]:
    """The coordinate and side (0 low, 1 high) of each wall at which the noise dies out."""
    states = some_rows(states, 64).astype(float)
    phases, found = scattered_phases(len(states)), []
    for index, axis in enumerate(sde.axes):
        for side, wall in enumerate((axis.low, axis.high) if isinstance(axis, Walls) else ()):
            if np.isfinite(wall):
                both = np.stack([np.where(np.arange(sde.dim) == index, wall, states), states])
                there, inside = coefficients(sde, phases, both)[1][..., index, index].mean(axis=1)
                found += [(index, side)] * (not there > 1e-6 * inside)
    return found


def units_of(sde: PeriodicSDE, seen: Snapshots, silent: list[tuple[int, int]]) -> Units:
    check_spread(seen.states[:, :64].astype(float))
    states = seen.states[:, :64].reshape(-1, sde.dim).astype(float)
    centre, scale = states.mean(axis=0), states.std(axis=0)
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):  # so that z is an angle from −π to π
            centre[index], scale[index] = axis.low + axis.length / 2, axis.length / (2 * np.pi)
        elif isinstance(axis, Walls) and (index, 0) in silent:  # keeps the digits near the wall
            centre[index] = axis.low
    return Units(centre, scale, sde.axes)


class Inputs(eqx.Module):
    """Functions of the phase, and features of z: standardised, and whitened about their mean path.

    A feature is z itself on a line or between walls, and a cosine or sine on a circle. Where the
    noise dies out at a wall, the density follows a power law, so the log distance is one too.
    """

    mean: Float[AnyArray, "features"]
    spread: Float[AnyArray, "features"]
    path: Float[AnyArray, "terms features"]
    whitening: Float[AnyArray, "features features"]
    walls: Float[AnyArray, "silent"]
    lines: tuple[int, ...] = eqx.field(static=True)
    circles: tuple[int, ...] = eqx.field(static=True)
    silent: tuple[int, ...] = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True, default=())
    tones: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def size(self) -> int:
        return 2 * (self.harmonics + len(self.tones) + len(self.mean)) + len(self.jumps)

    def features(self, z: Float[AnyArray, "... dim"]) -> Float[AnyArray, "... features"]:
        xp = namespace(z)

        def pick(axes: tuple[int, ...]) -> AnyArray:
            return (
                z if axes == tuple(range(z.shape[-1])) else xp.stack([z[..., i] for i in axes], -1)
            )

        parts = [pick(self.lines)] if self.lines else []
        if self.circles:
            parts += [xp.cos(pick(self.circles)), xp.sin(pick(self.circles))]
        if self.silent:
            parts.append(xp.log(xp.abs(pick(self.silent) - self.walls) + 1e-12))
        return xp.concatenate(parts, axis=-1)

    def offset(self, points: Float[AnyArray, "... n"]) -> Float[AnyArray, "... features"]:
        """The features, less their mean at the same phase."""
        return self.features(points[..., 1:]) - _fourier.series(self.path, points[..., 0])

    def __call__(
        self, point: Float[Array, " n"]
    ) -> tuple[Float[Array, "size"], Float[Array, "lines"]]:
        """The network's input, and how far each unbounded coordinate is from its mean path."""
        features = self.features(point[1:])
        offset = features - _fourier.series(self.path, point[0])
        clock = _time_features.time_features(point[0], self.harmonics, self.tones, self.jumps)
        parts = [*clock, (features - self.mean) / self.spread, offset @ self.whitening]
        return jnp.concatenate(parts), offset[: len(self.lines)]


def inputs_of(
    sde: PeriodicSDE,
    units: Units,
    points: Float[np.ndarray, "times chains n"],
    silent: list[tuple[int, int]],
) -> Inputs:
    circles = tuple(i for i, axis in enumerate(sde.axes) if isinstance(axis, Circle))
    lines = tuple(i for i in range(sde.dim) if i not in circles)
    walls = np.array([units.ends[side, index] for index, side in silent])
    layout = (lines, circles, tuple(index for index, _ in silent))
    none = np.zeros(0)
    points = points[:, :256].astype(float)
    features = Inputs(none, none, none, none, walls, *layout, 0).features(points[..., 1:])
    phases, steady = points[:, 0, 0], is_steady(sde)
    least = 0.05 * features.std(axis=1).mean(axis=0)
    jumps, tones = (
        ((), ()) if steady else _time_features.jumps_and_tones(sde, units.states(points[:, 0]))
    )
    harmonics = max([_PATH_HARMONICS, *(tone for tone in tones if 4 * tone <= len(phases))])
    path = _fourier.fit(phases, features.mean(axis=1), 0 if steady else harmonics, least)
    offsets = (features - _fourier.series(path, phases)[:, None]).reshape(-1, path.shape[1])
    width = offsets.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(offsets / width, rowvar=False)))
    whitening = (axes / np.sqrt(np.maximum(variances, 1e-6))) @ axes.T / width[:, None]
    arrays = features.mean(axis=(0, 1)), features.std(axis=(0, 1)), path, whitening, walls
    inputs = Inputs(*arrays, *layout, 0 if steady else _time_features.HARMONICS, jumps, tones)
    return jax.tree.map(lambda array: array.astype(np.float32), inputs)
