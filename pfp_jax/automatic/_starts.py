"""Where to start paths when nothing is known of a model, not even its units."""

import itertools

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._flow import relax
from pfp_jax.core._boundaries import ends_of, folded
from pfp_jax.core._coefficients import coefficients, scattered_phases
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._settling import starting_step

Points = Float[np.ndarray, "n dim"]

_COUNT = 64
_STIFF = 1e4
"""Steps a period above which it pays to look for a calmer start."""


def _variances(sde: PeriodicSDE, points: Points) -> tuple[Points, Points]:
    """The drift and the diagonal of Σ."""
    drift, covariance = coefficients(sde, scattered_phases(len(points)), points)
    return drift, np.einsum("nii->ni", covariance)


def _is_defined(sde: PeriodicSDE, points: Points) -> np.ndarray:
    return np.isfinite(np.hstack(_variances(sde, points))).all(axis=1)


def default_starts(sde: PeriodicSDE, rng: np.random.Generator) -> Points:
    """Points near the origin, or all through a finite axis, at which the model is defined."""
    low, high = ends_of(sde.axes)
    finite, offsets = np.isfinite(high - low), rng.uniform(-1, 1, (_COUNT, sde.dim))
    base = np.tile(np.clip(0.0, low, high), (_COUNT, 1))
    base[:, finite] = rng.uniform(low[finite], high[finite], (_COUNT, finite.sum()))
    reach, moment = np.zeros(sde.dim), sde.period / 100
    for _ in range(min(sde.dim, 4)):  # a coordinate with no noise moves once the others have
        drift, variance = _variances(sde, folded(sde.axes, base + reach * offsets))
        noise, push = (
            np.median(np.nan_to_num(a, posinf=0), axis=0)
            for a in (np.sqrt(variance * moment), np.abs(drift) * moment)
        )
        reach = np.where(reach > 0, reach, np.where(noise > 0, noise, push))
    # Zero traps a coordinate that is still at rest, such as a population. Those are positive.
    offsets = np.where(reach > 0, reach * offsets, 1 + offsets / 2) * ~finite
    for power in itertools.chain([0], *((k, -k) for k in range(1, 13))):
        points = folded(sde.axes, base + offsets * 10.0**power)
        if (defined := _is_defined(sde, points)).any():
            return points[defined]
    raise ValueError(
        "`drift` or `diffusion` is not finite at any point that was tried as a start. Pass a "
        "typical state as `x0`."
    )


def calmed(sde: PeriodicSDE, starts: Points) -> Points:
    """The starts; or where the drift takes them, if they lie far up a steep slope."""
    step = starting_step(sde, starts)
    if sde.period / step < _STIFF:
        return starts
    noise = np.sqrt(_variances(sde, starts)[1].mean(axis=0) * sde.period / 100)
    scale = np.maximum(noise, np.abs(starts).mean(axis=0))
    moved = relax(sde, starts, np.where(scale > 0, scale, 1), sde.period / 16)[-1]
    moved = moved[_is_defined(sde, moved)]
    return moved if len(moved) and starting_step(sde, moved) > 4 * step else starts
