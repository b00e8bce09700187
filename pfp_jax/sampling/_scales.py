"""A cloud of states, and the rates and the precision that can be read off it.

A traced cloud serves too, wherever no eigenvalue is needed.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._coefficients import (
    Coefficients,
    coefficients,
    drift_and_variances,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._streams import full_precision

CLOUD_SIZE = 512
"""States kept in a cloud: enough for the medians and the percentiles that are taken of it."""
_EIGENVALUE_WORK, _LEAST_LINEARISED = CLOUD_SIZE * 24**3, 16
"""Above 24 dimensions, fewer of them are linearised, as each takes dim³ operations."""
ONE_SIGMA = (16, 84)
"""The percentiles of a Gaussian at one standard deviation. They ignore stray paths."""
LEAST_SPREAD = 1e-9
"""As a share of the states' size, so that float64 can still take a secant across it."""
NEAR_REACH = 0.02
"""How far a secant reaches to each side, as a share of the spread."""
FAR_REACH = 5 * NEAR_REACH
# From that far a jump's slope is a fifth as steep, while a smooth function's stays as it is.
_DRIFT_JUMP_RATIO = 3
_NOISE_JUMP_RATIO = 12
"""A noise rate is a squared slope, and falls by 25 at a jump."""
_NOTABLE_JUMP = 10
"""A jump whose rate is this many times the filling rate changes the density by about a tenth."""
# Errors of float32 that stay below the bias of the time step.
_ROUNDING_PER_MOVE = 1e-2
"""Rounding a state errs either way, so it largely averages out over the steps."""
_ROUNDING_PER_WIDTH = 1e-3
_MODEL_ERROR_PER_MOVE = 1e-3
"""An error in a coefficient can have the same sign at every step."""


class Cloud(NamedTuple):
    """Finite states, each with its phase, and their typical spread at any one phase."""

    phases: Float[np.ndarray, " n"]
    states: Float[AnyArray, "n dim"]
    spread: Float[AnyArray, " dim"]


def cloud_of(
    phases: Float[np.ndarray, " times"], snapshots: Float[np.ndarray, "times chains dim"]
) -> Cloud:
    """Thin snapshots of an ensemble, of which some chains must be finite throughout."""
    snapshots = snapshots[:, np.isfinite(snapshots).all(axis=(0, 2))]
    times, chains, dim = snapshots.shape
    rows = some_rows(np.arange(times * chains), CLOUD_SIZE)
    states = snapshots.reshape(-1, dim)[rows]
    return Cloud(np.repeat(phases, chains)[rows], states, spread_of(snapshots))


def spread_of(snapshots: Float[AnyArray, "times chains dim"]) -> Float[AnyArray, " dim"]:
    """A robust standard deviation, which is never zero."""
    xp = namespace(snapshots)
    low, high = xp.percentile(snapshots, xp.array(ONE_SIGMA), axis=1)
    size = xp.abs(snapshots).mean(axis=(0, 1))
    spread = xp.maximum((high - low).mean(axis=0) / 2, LEAST_SPREAD * size)
    return xp.where(spread > 0, spread, 1.0)


def coefficients_at(
    sde: PeriodicSDE, phases: Float[np.ndarray, "..."], states: Float[AnyArray, "... dim"]
) -> Coefficients:
    return (traced_coefficients if is_traced(states) else coefficients)(sde, phases, states)


def variances(covariance: Float[AnyArray, "... dim dim"]) -> Float[AnyArray, "... dim"]:
    return covariance.diagonal(axis1=-2, axis2=-1)


def secants(
    sde: PeriodicSDE, cloud: Cloud, reach: float = NEAR_REACH
) -> tuple[Float[AnyArray, "n dim dim"], Float[AnyArray, "n dim dim"]]:
    """The slopes of the drift and of the noise level, with the direction first.

    Secants stand in for derivatives, so that a jump in the drift counts as steep.
    """
    xp = namespace(cloud)
    moves, width = reach * xp.diag(cloud.spread), 2 * reach * cloud.spread
    ends = cloud.states[:, None] + xp.stack([moves, -moves])[:, None]
    ends = xp.stack([axis.clip(ends[..., i]) for i, axis in enumerate(sde.boundaries)], axis=-1)
    drift, variance = drift_and_variances(sde, cloud.phases[:, None], ends)
    with np.errstate(all="ignore"):
        level = xp.sqrt(variance)
        drift_slopes = xp.nan_to_num((drift[0] - drift[1]) / width, posinf=0, neginf=0)
        noise_slopes = xp.nan_to_num((level[0] - level[1]) / width, posinf=0, neginf=0)
    return drift_slopes, noise_slopes


def noise_rates(noise_slopes: Float[AnyArray, "n dim dim"]) -> Float[AnyArray, " n"]:
    """How fast the noise level changes along a path."""
    return (noise_slopes**2).sum(axis=1).max(axis=1)


def linearise(
    sde: PeriodicSDE, cloud: Cloud, reach: float = NEAR_REACH
) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
    """Eigenvalues of the drift's Jacobian, and the noise rates."""
    count = max(_EIGENVALUE_WORK // sde.dim**3, _LEAST_LINEARISED)
    phases, states = some_rows(cloud.phases, count), some_rows(cloud.states, count)
    drift_slopes, noise_slopes = secants(sde, Cloud(phases, states, cloud.spread), reach)
    return np.linalg.eigvals(drift_slopes), noise_rates(noise_slopes)


def filling_rates(
    cloud: Cloud, covariance: Float[AnyArray, "n dim dim"]
) -> Float[AnyArray, " dim"]:
    """The rate at which noise alone would fill the cloud."""
    variance = namespace(covariance).nan_to_num(variances(covariance))
    return variance.mean(axis=0) / cloud.spread**2 / 2


def _jump_rate(
    near: Float[AnyArray, " n"], far: Float[AnyArray, " n"], ratio: float
) -> Float[AnyArray, ""]:
    """The largest of the rates that fall by this ratio from afar, as those of a jump do."""
    return namespace(near, far).where(near > ratio * far, near, 0).max()


def jump_rates(sde: PeriodicSDE, cloud: Cloud) -> tuple[float, float]:
    """Of the drift and of the noise; zero for a coefficient that is smooth."""
    near, near_noise = linearise(sde, cloud, NEAR_REACH)
    far, far_noise = linearise(sde, cloud, FAR_REACH)
    return (
        _jump_rate(np.abs(near).max(axis=1), np.abs(far).max(axis=1), _DRIFT_JUMP_RATIO),
        _jump_rate(near_noise, far_noise, _NOISE_JUMP_RATIO),
    )


def _is_notable(
    sde: PeriodicSDE, cloud: Cloud, rate: Float[AnyArray, "..."]
) -> Bool[AnyArray, "..."]:
    filling = filling_rates(cloud, coefficients_at(sde, cloud.phases, cloud.states)[1])
    return rate > _NOTABLE_JUMP * filling.max()


def jumping(sde: PeriodicSDE, cloud: Cloud) -> set[str]:
    """Which of "drift" and "diffusion" jump in x, by enough to change the density by a tenth."""
    is_notable = _is_notable(sde, cloud, np.array(jump_rates(sde, cloud)))
    return {name for name, found in zip(("drift", "diffusion"), is_notable, strict=True) if found}


def noise_jumps(sde: PeriodicSDE, cloud: Cloud) -> Bool[AnyArray, ""]:
    """The same for the noise alone, which needs no eigenvalues."""
    near, far = (noise_rates(secants(sde, cloud, reach)[1]) for reach in (NEAR_REACH, FAR_REACH))
    return _is_notable(sde, cloud, _jump_rate(near, far, _NOISE_JUMP_RATIO))


def typical_move(values: Coefficients, dt: Float[ArrayLike, ""]) -> Float[AnyArray, " dim"]:
    """How far a step goes."""
    drift, covariance = values
    xp = namespace(values, dt)
    return xp.median(xp.abs(drift) * dt + xp.sqrt(variances(covariance) * dt), axis=0)


def rounding_blurs(
    cloud: Cloud,
    move: Float[AnyArray, " dim"],
    resolution: Float[ArrayLike, "..."],
    epsilon: float,
) -> Bool[AnyArray, " dim"]:
    """Whether states of this relative precision blur a step, the cloud, or a cell."""
    xp = namespace(cloud, move)
    rounding = epsilon * xp.median(xp.abs(cloud.states), axis=0)
    blurs_steps = (move > 0) & (rounding > _ROUNDING_PER_MOVE * move)
    return blurs_steps | (rounding > _ROUNDING_PER_WIDTH * xp.minimum(resolution, cloud.spread))


def precision(
    sde: PeriodicSDE, cloud: Cloud, dt: float, resolution: Float[ArrayLike, "..."] = math.inf
) -> type[np.floating]:
    """float32, unless it would blur a step or a cell of width `resolution`, or spoil the model."""
    drift, covariance = coefficients(sde, cloud.phases, cloud.states)
    with full_precision():  # as the steps will run
        drift32, covariance32 = coefficients(sde, cloud.phases, cloud.states, dtype=np.float32)
    with np.errstate(all="ignore"):
        move = typical_move((drift, covariance), dt)
        level_error = np.sqrt(variances(covariance32)) - np.sqrt(variances(covariance))
        error = np.median(np.abs(drift32 - drift) * dt + np.abs(level_error) * dt**0.5, axis=0)
        is_faithful = error <= _MODEL_ERROR_PER_MOVE * move  # and so not NaN
        spoiled = np.isfinite(move) & ~is_faithful
        blurred = rounding_blurs(cloud, move, resolution, float(np.finfo(np.float32).eps))
    return np.float64 if np.any(blurred | spoiled) else np.float32
