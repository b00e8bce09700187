"""A check that needs no truth: a density against paths that had no part in making it.

At each of some phases, and over all of them, it compares

- the mass;
- each coordinate's mean, in its standard deviations at that phase, and that deviation, relatively;
- smooth steps at the middle and the shoulders of each coordinate, and products of two of them.

An angle counts as two coordinates, its cosine and its sine.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from pfp_jax.core._boundaries import Boundary
from pfp_jax.core._density import Rule
from pfp_jax.sampling import _path_means
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._path_means import GROUPS, Effort, Means, standard_error
from pfp_jax.sampling._settling import survivors

STEP_BIAS = 0.004
"""What the paths' own time step may contribute to a difference."""
TARGET_NOISE = 0.002
"""The standard error of the paths, and of a density's draws, at which an error of 2% is clear."""
_FALSE_ALARMS = 0.01
"""The chance that any difference of a perfect density is taken to be clear."""
_SCOUTING_LOOKS = 256
"""In a first period, to find where the law changes quickly."""
LEAST_PHASES, MOST_PHASES = 8, 32
"""Between them, one more for each standard deviation by which the law moves in a period."""
_NOISE_OF_MOTION = 3
"""In standard errors of a mean: a smaller change from one look to the next is no motion."""
_SHOULDER = 1.5
"""In standard deviations from the mean: where a wrong shape shows."""
_LEAST_DEVIATION = 1e-6
"""As a share of a coordinate's range, so that one that hardly varies divides nothing by zero."""
_LARGEST_WEIGHT = 1e9
"""A diverged network's weights must not overflow float32."""
_HOPELESS = 0.5
"""A difference that counts whatever its standard error, which wild weights inflate too."""

Rules: TypeAlias = Callable[[float, int], Iterator[Rule]]
"""A density's `_quadratures`."""


class Verdict(NamedTuple):
    difference: float
    """The largest, noise and all."""
    standard_error: float
    """Of that difference."""
    excess: float
    """The largest that noise does not explain, less the time step's part; or zero."""
    resolution: float
    """A mean or a deviation that was wrong by more than this would have shown in `excess`."""
    z_score: float
    """The largest difference in standard errors."""
    effort: Effort
    """What the check took."""

    @property
    def diagnostics(self) -> dict[str, float]:
        return {
            "moment_error": self.difference,
            "moment_z": self.z_score,
            "moment_resolution": self.resolution,
        }


def coordinates(
    axes: tuple[Boundary, ...], x: Float[np.ndarray, "... dim"]
) -> Float[np.ndarray, "... k"]:
    """The states, with a cosine and a sine in place of each angle."""
    is_angle = np.array([axis.is_periodic for axis in axes])
    if not is_angle.any():
        return x
    turns = x[..., is_angle] / [axis.length for axis in axes if axis.is_periodic]
    angles = (2 * np.pi * turns).astype(np.float32)
    return np.concatenate([x[..., ~is_angle], np.cos(angles), np.sin(angles)], axis=-1)


class _Functions(NamedTuple):
    """What is compared, on scales taken from one period of the paths."""

    axes: tuple[Boundary, ...]
    centres: Float[np.ndarray, "looks k"]
    deviations: Float[np.ndarray, "looks k"]
    ends: Float[np.ndarray, "2 k"]
    """Coordinates are clipped to the range seen, so that a heavy tail leaves an error finite."""

    def sums(
        self,
        look: int,
        x: Float[np.ndarray, "groups n dim"],
        weights: Float[np.ndarray, "groups n"],
    ) -> Means:
        """Of 1, y, y², y⁴ and the bounded functions, for the standardised coordinates y."""
        clipped = np.clip(coordinates(self.axes, x), *self.ends)
        y = ((clipped - self.centres[look]) / self.deviations[look]).astype(np.float32)
        row = np.clip(weights, -_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32)[:, None]
        squares, steps = y * y, np.tanh(y)
        singles = (
            y,
            squares,
            squares * squares,
            steps,
            np.tanh(y - _SHOULDER),
            np.tanh(y + _SHOULDER),
        )
        products = (steps.swapaxes(1, 2) * row) @ steps
        parts = [row.sum(axis=2), *((row @ values)[:, 0] for values in singles)]
        return np.hstack([*parts, products[:, *np.triu_indices(y.shape[-1])]], dtype=float)

    def split(self, means: Means) -> list[Means]:
        """The mass, y, y², y⁴, and the rest."""
        return np.split(means, 1 + self.ends.shape[1] * np.arange(4), axis=-1)

    def scatter_of_squares(self, means: Means) -> Float[np.ndarray, "looks+1 k"]:
        """The standard deviation of y², at each look and over all of them."""
        _, _, square, fourth, _ = self.split(means.mean(axis=1))
        variances = np.maximum(fourth - square**2, _LEAST_DEVIATION**2)
        return np.sqrt(np.vstack([variances, variances.mean(axis=0)]))

    def gaps(self, means: Means, paths: Means) -> Means:
        """Each group's differences from the paths: in mass, means, deviations and the rest."""
        truth = paths.mean(axis=-2, keepdims=True)
        _, mean, square, _, _ = self.split(truth)
        variance = np.maximum(square - mean**2, _LEAST_DEVIATION**2)
        mass = means[..., :1]
        _, first, second, _, rest = self.split(means - mass * truth)
        of_deviation = (second - 2 * mean * first) / (2 * variance)
        return np.concatenate([mass - 1, first / np.sqrt(variance), of_deviation, rest], axis=-1)


def _scout(ensemble: Ensemble, most_phases: int) -> tuple[Int[np.ndarray, " looks"], _Functions]:
    """Looks spread evenly in time and motion together, so that a brief event gets its share."""
    axes, looks = ensemble.sde.boundaries, _path_means.even_looks(ensemble, _SCOUTING_LOOKS)
    states = _path_means.watch_periods(ensemble, looks)[0].astype(float)
    seen = coordinates(axes, states[:, survivors(ensemble)])
    ends = np.array([seen.min(axis=(0, 1)), seen.max(axis=(0, 1))])
    centres, deviations = seen.mean(axis=1), seen.std(axis=1)
    deviations = np.maximum(deviations, _LEAST_DEVIATION * np.ptp(ends, axis=0))

    shifts = np.diff(centres, axis=0) / deviations[1:], np.diff(np.log(deviations), axis=0)
    motion = np.abs(np.hstack(shifts)).max(axis=1)
    # Smooth motion is no larger from look to look than noise is, and needs no more than time.
    sudden = np.maximum(motion - _NOISE_OF_MOTION / math.sqrt(seen.shape[1]), 0)
    count = min(LEAST_PHASES + round(_distance_moved(centres, deviations)), most_phases)
    along = np.cumsum(np.append(0, sudden) / max(sudden.sum(), 1) + 1 / len(looks))
    chosen = np.unique(np.searchsorted(along, along[-1] * (np.arange(count) + 0.5) / count))
    return looks[chosen], _Functions(axes, centres[chosen], deviations[chosen], ends)


def _distance_moved(
    centres: Float[np.ndarray, "looks k"], deviations: Float[np.ndarray, "looks k"]
) -> float:
    """There and back, in standard deviations, by the coordinate that moves most."""
    moved = np.ptp(centres, axis=0) / deviations.mean(axis=0) + np.ptp(np.log(deviations), axis=0)
    return 2 * moved.max()


def _density_means(
    rules: Iterator[Rule], functions: _Functions, look: int, paths: Means, most_draws: float
) -> tuple[Means, int]:
    """From as many rules as make the noise small beside the paths'; and their points' count."""
    total, draws = np.zeros(1), 0
    target = max(TARGET_NOISE, standard_error(functions.gaps(paths, paths)).max() / 2)
    for count, (x, weights) in enumerate(rules, 1):
        total, draws = total + functions.sums(look, x, weights), draws + weights.size
        noise = standard_error(functions.gaps(total / count, paths)).max()
        if not noise > target or draws + weights.size > most_draws:
            break
    return total / count, draws


def compare(
    rules: Rules,
    ensemble: Ensemble,
    burn_in: float,
    effort: Effort,
    progress: bool,
    most_phases: int = MOST_PHASES,
    draws_per_step: float = 0.0,
) -> Verdict:
    """Run the chains on until an error of 2% would be clear, or the effort is spent.

    Steps that they leave are exchanged for more draws, at the rate `draws_per_step`.
    """
    looks, functions = _scout(ensemble, most_phases)
    times = _path_means.phases_of(ensemble, looks) * ensemble.clock.period
    scouting = _path_means.period_cost(ensemble, _SCOUTING_LOOKS)

    def are_enough(means: Means) -> bool:
        return standard_error(functions.gaps(means, means)).max() <= TARGET_NOISE

    paths, steps = _path_means.path_means(
        ensemble, looks, functions.sums, are_enough, effort.steps - scouting, burn_in, progress
    )
    most_draws = effort.draws + draws_per_step * max(effort.steps - scouting - steps, 0)
    density, draws = np.empty_like(paths), 0
    for look, t in enumerate(times.tolist()):
        share = (most_draws - draws) / (len(looks) - look)
        density[look], taken = _density_means(rules(t, GROUPS), functions, look, paths[look], share)
        draws += taken
    gaps = functions.gaps(density, paths) - functions.gaps(paths, paths)
    gaps = np.nan_to_num(np.concatenate([gaps, gaps.mean(axis=0, keepdims=True)]), nan=1)
    sizes, errors = np.abs(gaps.mean(axis=1)), standard_error(gaps)

    # Paths that happen to have missed a rare excursion also understate their own error in a
    # deviation. The density's fourth moments say by how much, if the density is right.
    k = functions.ends.shape[1]
    with np.errstate(all="ignore"):
        understated = functions.scatter_of_squares(density) / functions.scatter_of_squares(paths)
    errors[:, 1 + k : 1 + 2 * k] *= np.fmax(understated, 1)

    by_chance = -scipy.special.stdtrit(GROUPS - 1, _FALSE_ALARMS / (2 * sizes.size)) * errors
    clear = sizes - STEP_BIAS > np.minimum(by_chance, _HOPELESS)
    return Verdict(
        difference=float(sizes.max()),
        standard_error=float(errors.flat[sizes.argmax()]),
        excess=float(np.max(sizes - STEP_BIAS, where=clear, initial=0)),
        resolution=float(STEP_BIAS + by_chance[:, 1 : 1 + 2 * k].max()),
        z_score=float(np.max(sizes / (errors + _LEAST_DEVIATION))),
        effort=Effort(steps + scouting, draws),
    )
