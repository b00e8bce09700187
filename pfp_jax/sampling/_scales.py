"""Reading a time step and a precision off a cloud of states."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._coefficients import coefficients, some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._streams import full_precision

# Fractions of the fastest typical time scale that keep the bias of a density near 0.3%.
_STEP_FRACTION = {1: 0.01, 2: 0.15}
_LEAST_STEPS_PER_PERIOD = {1: 1000, 2: 200}
_REACH = 0.02
"""How far a secant reaches to each side, as a share of the spread."""


class Cloud(NamedTuple):
    """Finite states, each with its phase, and their typical spread at any one phase."""

    phases: Float[np.ndarray, " n"]
    states: Float[np.ndarray, "n dim"]
    spread: Float[np.ndarray, " dim"]


def cloud_of(phases: np.ndarray, snapshots: Float[np.ndarray, "times chains dim"]) -> Cloud:
    """Thin snapshots of an ensemble, of which some chains must be finite throughout."""
    snapshots = snapshots[:, np.isfinite(snapshots).all(axis=(0, 2))]
    low, high = np.percentile(snapshots, [16, 84], axis=1)
    spread = np.maximum((high - low).mean(axis=0) / 2, 1e-9 * np.abs(snapshots).mean(axis=(0, 1)))
    rows = some_rows(np.arange(snapshots[..., 0].size), 512)
    states = snapshots.reshape(-1, snapshots.shape[-1])[rows]
    return Cloud(
        np.repeat(phases, snapshots.shape[1])[rows], states, np.where(spread > 0, spread, 1.0)
    )


def secants(sde: PeriodicSDE, cloud: Cloud, reach: float = _REACH) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the drift and of the noise level, with the direction first.

    Secants stand in for derivatives, so that a jump in the drift counts as steep.
    """
    moves, width = reach * np.diag(cloud.spread), 2 * reach * cloud.spread
    ends = cloud.states[:, None] + np.stack([moves, -moves])[:, None]
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Walls):
            ends[..., index] = np.clip(ends[..., index], axis.low, axis.high)
    drift, covariance = coefficients(sde, cloud.phases[:, None], ends)
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num((drift[0] - drift[1]) / width, posinf=0, neginf=0)
        level = np.sqrt(np.einsum("...ii->...i", covariance))
        slopes = np.nan_to_num((level[0] - level[1]) / width, posinf=0, neginf=0)
    return jacobian, slopes


def _linearise(
    sde: PeriodicSDE, cloud: Cloud, reach: float = _REACH
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the drift's Jacobian, and how fast the noise level changes along a path."""
    jacobian, slopes = secants(sde, cloud, reach)
    return np.linalg.eigvals(jacobian), (slopes**2).sum(axis=1).max(axis=1)


def _jump_rates(sde: PeriodicSDE, cloud: Cloud) -> tuple[float, float]:
    """The largest rates of the drift and the noise that fall from afar, as those of a jump do."""
    (near, near_noise), (far, far_noise) = (_linearise(sde, cloud, n * _REACH) for n in (1, 5))
    near, far = np.abs(near).max(axis=1), np.abs(far).max(axis=1)
    return np.max(near * (near > 3 * far)), np.max(near_noise * (near_noise > 12 * far_noise))


def _spreading(cloud: Cloud, covariance: np.ndarray) -> Float[np.ndarray, " dim"]:
    """The rate at which noise alone would fill the cloud."""
    return np.einsum("nii->i", np.nan_to_num(covariance)) / len(covariance) / cloud.spread**2 / 2


def jumping(sde: PeriodicSDE, cloud: Cloud) -> set[str]:
    """Which of "drift" and "diffusion" jump in x, by enough to change the density by a tenth."""
    spreading = _spreading(cloud, coefficients(sde, cloud.phases, cloud.states)[1])
    rates = zip(("drift", "diffusion"), _jump_rates(sde, cloud), strict=True)
    return {name for name, rate in rates if rate > 10 * spreading.max()}


def stable_step(sde: PeriodicSDE, cloud: Cloud) -> float:
    """A step at which no state of the cloud runs away, with no regard for accuracy."""
    eigenvalues, noise_rate = _linearise(sde, cloud)
    fastest = max(np.abs(eigenvalues).max(), np.median(noise_rate))
    return 1 / max(4 * fastest, 64 / sde.period)


def accurate_step(sde: PeriodicSDE, cloud: Cloud, order: int) -> float:
    """A step at which a scheme of the given weak order biases the density by well under 1%."""
    eigenvalues, noise_rate = _linearise(sde, cloud)
    speed = np.abs(eigenvalues).max(axis=1)
    drift, covariance = map(np.nan_to_num, coefficients(sde, cloud.phases, cloud.states))
    spreading = _spreading(cloud, covariance)
    rates = [np.sqrt(np.mean(speed**2)), np.percentile(noise_rate, 90), spreading.max()]
    # At a jump in x, no scheme is of more than first order.
    rates.append(max(_jump_rates(sde, cloud)) * _STEP_FRACTION[order] / _STEP_FRACTION[2])
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):
            rates.append(2 * math.pi / axis.length * np.sqrt(np.mean(drift[:, index] ** 2)))
        elif isinstance(axis, Walls) and order == 2:  # reflection is only of first order
            gap = np.minimum(cloud.states[:, index] - axis.low, axis.high - cloud.states[:, index])
            rates.append(20 * spreading[index] * (gap.min() < 0.1 * cloud.spread[index]))
    inverse = max(max(rates) / _STEP_FRACTION[order], 2 * speed.max())

    # A lightly damped rotation piles up the error of many turns before it forgets them.
    turning = np.sqrt(np.mean(eigenvalues.imag.max(axis=1) ** 2))
    damping = max(np.abs(eigenvalues.real).max(axis=1).mean(), turning / 200, 1e-300)
    error_constant = turning ** (order + 1) / math.factorial(order + 1) / damping
    inverse = max(inverse, (error_constant / 0.005) ** (1 / order))

    # So does a narrow density that is carried many times its own width.
    carried = np.array([drift[cloud.phases == at].mean(axis=0) for at in np.unique(cloud.phases)])
    lines = [not isinstance(axis, Circle) for axis in sde.axes]
    travel = np.max(np.sqrt(np.mean(carried**2, axis=0)) / cloud.spread * lines)
    bending = max(rates[0], 2 * math.pi / sde.period) / 2
    inverse = max(inverse, (travel / 2 * bending ** (order - 1) / 0.005) ** (1 / order))
    return 1 / max(inverse, _steps_for_forcing(sde, cloud, order) / sde.period)


def _steps_for_forcing(sde: PeriodicSDE, cloud: Cloud, order: int) -> float:
    """Steps per period that resolve the coefficients' own variation, such as a short pulse."""
    samples = 8192
    phases = (np.arange(samples)[:, None] + 0.5) / samples
    drift, covariance = coefficients(sde, phases, some_rows(cloud.states, 4))
    least = _LEAST_STEPS_PER_PERIOD[order]
    for field in (drift, np.einsum("...ii->...i", covariance)):
        field = np.nan_to_num(field, posinf=0, neginf=0)
        size = np.abs(field - field.mean(axis=0)).mean(axis=0) + 1e-6 * np.abs(field).mean(axis=0)
        changes = np.abs(np.diff(field, axis=0, append=field[:1]))
        with np.errstate(invalid="ignore"):
            variation = np.nan_to_num(changes.sum(axis=0) / size)
            jumps = np.nan_to_num(np.where(changes > 0.2 * size, changes, 0).sum(axis=0) / size)
        # A sinusoid varies by 2π. A step misplaces a jump by up to dt/2, at first order.
        least = max(least, _LEAST_STEPS_PER_PERIOD[order] / 20 * variation.max(), 100 * jumps.max())
    return least


def precision(sde: PeriodicSDE, cloud: Cloud, dt: float, resolution: Any = np.inf) -> Any:
    """float32, unless it would blur a step or a cell of width `resolution`, or spoil the model."""
    drift, covariance = coefficients(sde, cloud.phases, cloud.states)
    with full_precision():  # as the steps will run
        rough, rough_covariance = coefficients(sde, cloud.phases, cloud.states, dtype=np.float32)
    with np.errstate(all="ignore"):
        variance, rough_variance = (np.einsum("nii->ni", c) for c in (covariance, rough_covariance))
        move = np.median(np.abs(drift) * dt + np.sqrt(variance * dt), axis=0)
        error = (
            np.abs(rough - drift) * dt
            + np.abs(np.sqrt(rough_variance) - np.sqrt(variance)) * dt**0.5
        )
        rounding = np.finfo(np.float32).eps * np.median(np.abs(cloud.states), axis=0)
        blurred = (rounding > 1e-2 * np.where(move > 0, move, np.inf)) | (
            rounding > 1e-3 * np.minimum(resolution, cloud.spread)
        )
        spoiled = np.isfinite(move) & ~(np.median(error, axis=0) <= 1e-3 * move)
    return np.float64 if np.any(blurred | spoiled) else np.float32
