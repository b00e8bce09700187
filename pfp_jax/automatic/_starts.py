"""Where to start paths when nothing is known of a model, not even its units."""

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax.automatic._flow import LONG_STEP, relax
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._boundaries import Axis, Walls, ends_of, folded
from pfp_jax.core._coefficients import coefficients, scattered_phases
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._scales import variances
from pfp_jax.sampling._settling import starting_step

Points = Float[np.ndarray, "n dim"]

_COUNT = 64
_MOMENT = 0.01
"""The share of a period over which the noise or the drift sets the size of the starting cloud."""
_LONGEST_CHAIN = 4
"""Of coordinates that each move only once the one before has, as a position does after a speed."""
_DECADES = 12
"""How far up and down the cloud is scaled in search of points where the model is defined."""
_STIFF = 1e4
"""Steps a period above which it pays to look for a calmer start."""
_CALMER = 4
"""A new start is taken only if it allows a step this many times longer."""


def _drift_and_variance(sde: PeriodicSDE, points: Points) -> tuple[Points, Points]:
    drift, covariance = coefficients(sde, scattered_phases(len(points)), points)
    return drift, variances(covariance)


def _is_defined(sde: PeriodicSDE, points: Points) -> Bool[np.ndarray, " n"]:
    return np.isfinite(np.hstack(_drift_and_variance(sde, points))).all(axis=1)


def _reflecting(sde: PeriodicSDE) -> tuple[Axis, ...]:
    """The axes, with mirrors where the absorbing walls are at t = 0, to fold starts inside."""
    mirrors = {index: Walls(*walls.ends_at(0.0)) for index, walls in absorbing_walls(sde).items()}
    return tuple(mirrors.get(index, axis) for index, axis in enumerate(sde.axes))


def default_starts(sde: PeriodicSDE, rng: np.random.Generator) -> Points:
    """Points near the origin, or all through a finite axis, at which the model is defined."""
    axes = _reflecting(sde)
    low, high = ends_of(axes)
    finite, offsets = np.isfinite(high - low), rng.uniform(-1, 1, (_COUNT, sde.dim))
    base = np.tile(np.clip(0.0, low, high), (_COUNT, 1))
    base[:, finite] = rng.uniform(low[finite], high[finite], (_COUNT, finite.sum()))
    reach, moment = np.zeros(sde.dim), _MOMENT * sde.period
    for _ in range(min(sde.dim, _LONGEST_CHAIN)):
        drift, variance = _drift_and_variance(sde, folded(axes, base + reach * offsets))
        noise, push = (
            np.median(np.nan_to_num(a, posinf=0), axis=0)
            for a in (np.sqrt(variance * moment), np.abs(drift) * moment)
        )
        reach = np.where(reach > 0, reach, np.where(noise > 0, noise, push))
    # Zero traps a coordinate that is still at rest, such as a population. Those are positive.
    offsets = np.where(reach > 0, reach * offsets, 1 + offsets / 2)
    offsets[:, finite] = 0
    for power in sorted(range(_DECADES, -_DECADES - 1, -1), key=abs):
        points = folded(axes, base + offsets * 10.0**power)
        defined = _is_defined(sde, points)
        if defined.any():
            return points[defined]
    raise ValueError(
        "`drift` or `diffusion` is not finite at any point that was tried as a start. Pass a "
        "typical state as `x0`."
    )


def drifted(sde: PeriodicSDE, starts: Points) -> Points:
    """Where the drift takes the starts in some periods, less those that it loses."""
    noise = np.sqrt(_drift_and_variance(sde, starts)[1].mean(axis=0) * _MOMENT * sde.period)
    scale = np.maximum(noise, np.abs(starts).mean(axis=0))
    *_, (_, moved) = relax(sde, starts, np.where(scale > 0, scale, 1), LONG_STEP * sde.period)
    return moved[_is_defined(sde, moved)]


def calmed(sde: PeriodicSDE, starts: Points) -> Points:
    """The starts; or where the drift takes them, if they lie far up a steep slope."""
    step = starting_step(sde, starts)
    if sde.period / step < _STIFF:
        return starts
    moved = drifted(sde, starts)
    if len(moved) and starting_step(sde, moved) > _CALMER * step:
        return moved
    return starts
