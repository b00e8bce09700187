"""Choosing a time step from a cloud of states.

Each limit on the step is worked out as its inverse, a number of steps per unit of time.
"""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._absorbing import absorbing_walls, resetting_walls
from pfp_jax.core._boundaries import Walls
from pfp_jax.core._coefficients import Coefficients, coefficients, drift_and_variances, some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._scales import Cloud, filling_rates, jump_rates, linearise

STEP_BIAS = 0.003
"""What a default step aims to stay within."""
STEP_FRACTION = {1: 0.01, 2: 0.15}
"""By weak order: the share of the fastest typical time that keeps a density's bias near 0.3%."""
LEAST_STEPS_PER_PERIOD = {1: 1000, 2: 200}
"""By weak order, for forcing by a sinusoid."""
LONG_STEP = 20
"""A user's step is too long at this many times the accurate one: a bias of several percent."""

# An explicit step is stable while dt times the fastest rate stays below 2.
_STABLE_STEPS_PER_TIME_SCALE = 4
"""For a pilot run, whose paths have yet to meet their steepest slopes."""
_STEPS_PER_FASTEST_TIME_SCALE = 2
"""For the stiffest state of a settled cloud, which needs stability but not accuracy."""
_LEAST_STABLE_STEPS_PER_PERIOD = 64
"""So that a pilot run follows the forcing roughly."""

_NOISE_PERCENTILE = 90
"""A noise rate has no bound near a zero of the noise, as in √x, so its peak is left out."""
_NEAR_WALL = 0.1
"""The distance, as a share of the spread, within which a state shows that paths reach a wall."""
_WALL_FACTOR = 20
"""Reflection is of first order, so a second-order scheme's step shrinks to about Euler's."""
_ABSORBING_FACTOR = 3
"""A rate of escape is exponential in the density's width, and so magnifies the error in that."""
_STEPS_TO_REFIRE = 25
"""From a reset to its threshold, by drift or by noise, so that no step holds two spikes."""
_ACCUMULATED_ERROR = 0.005
"""The relative error that a rotation or a translation may pile up."""
_MOST_REMEMBERED_RADIANS = 200
"""Caps the memory of a rotation that looks undamped, which would otherwise ask for no step."""

_FORCING_SAMPLES = 8192
"""Times in the period at which the forcing is sampled. A briefer pulse can go unseen."""
_FORCING_PROBES = 4
"""States at which it is sampled."""
_STEADY = 1e-6
"""A coefficient that varies by less than this share of its size counts as constant in time."""
_VARIATION_OF_LEAST_STEPS = 20
"""The total variation, over the mean deviation, that the least steps serve. A sinusoid has 2π."""
_JUMP = 0.2
"""A change between two samples of this share of the mean deviation is a jump."""
_STEPS_PER_JUMP = 100
"""A step misplaces a jump by up to dt/2, at first order. This keeps that to 0.5%."""


def stable_step(sde: PeriodicSDE, cloud: Cloud) -> float:
    """A step at which no state of the cloud runs away, with no regard for accuracy."""
    eigenvalues, noise_rate = linearise(sde, cloud)
    fastest = max(np.abs(eigenvalues).max(), np.median(noise_rate))
    for_forcing = _LEAST_STABLE_STEPS_PER_PERIOD / sde.period
    return 1 / max(_STABLE_STEPS_PER_TIME_SCALE * fastest, for_forcing)


def accurate_step(sde: PeriodicSDE, cloud: Cloud, order: int) -> float:
    """A step at which a scheme of the given weak order biases the density by well under 1%."""
    eigenvalues, noise_rate = linearise(sde, cloud)
    drift_rate = np.abs(eigenvalues).max(axis=1)
    drift, covariance = map(np.nan_to_num, coefficients(sde, cloud.phases, cloud.states))
    return 1 / max(
        steps_for_local_rates(sde, cloud, (drift, covariance), drift_rate, noise_rate, order),
        # At a jump in x, no scheme is of more than first order, so both take the same step.
        max(jump_rates(sde, cloud)) / STEP_FRACTION[2],
        _steps_for_rotation(eigenvalues, order),
        _steps_for_translation(sde, cloud, drift, _rms(drift_rate), order),
        _steps_per_period_for_forcing(sde, cloud, order) / sde.period,
    )


def _rms(values: Float[AnyArray, "n ..."]) -> Float[AnyArray, "..."]:
    return namespace(values).sqrt((values**2).mean(axis=0))


def is_wall_reached(sde: PeriodicSDE, cloud: Cloud, index: int) -> Bool[AnyArray, ""]:
    """Whether paths reach a wall that reflects, in one coordinate."""
    walls = sde.boundaries[index]
    assert isinstance(walls, Walls)
    xp = namespace(cloud, walls)
    gap = xp.abs(cloud.states[:, index, None] - xp.asarray(walls.reflecting_ends)).min()
    return gap < _NEAR_WALL * cloud.spread[index]


def steps_for_local_rates(
    sde: PeriodicSDE,
    cloud: Cloud,
    values: Coefficients,
    drift_rate: Float[AnyArray, " n"],
    noise_rate: Float[AnyArray, " n"],
    order: int,
) -> Float[AnyArray, ""]:
    """For the rates at which a path's own surroundings change. The cloud may be traced."""
    xp = namespace(cloud)
    drift, covariance = values
    filling = filling_rates(cloud, covariance)
    local = [_rms(drift_rate), xp.percentile(noise_rate, _NOISE_PERCENTILE), filling.max()]
    rates = list(local)
    for index, axis in enumerate(sde.boundaries):
        if axis.is_periodic:
            rates.append(2 * math.pi / axis.length * _rms(drift[:, index]))
        if axis.reflects and order == 2:
            is_reached = is_wall_reached(sde, cloud, index)
            rates.append(xp.where(is_reached, _WALL_FACTOR * filling[index], 0))
    for_accuracy = xp.stack(rates).max() / STEP_FRACTION[order]
    if absorbing_walls(sde):
        for_accuracy = xp.maximum(for_accuracy, _steps_for_exits(sde, cloud, values, local, order))
    return xp.maximum(for_accuracy, _STEPS_PER_FASTEST_TIME_SCALE * drift_rate.max())


def _steps_for_exits(
    sde: PeriodicSDE, cloud: Cloud, values: Coefficients, rates: list[AnyArray], order: int
) -> Float[AnyArray, ""]:
    xp, (drift, covariance) = namespace(cloud, sde), values
    needed = [_ABSORBING_FACTOR ** (order - 1) * rate / STEP_FRACTION[order] for rate in rates]
    for index, walls in resetting_walls(sde).items():
        ends = zip(walls.ends_at(cloud.phases * sde.period), walls.absorbs, strict=True)
        gap = xp.stack([abs(end - walls.reset) for end, absorbs in ends if absorbs]).min()
        by_drift = xp.median(abs(drift[:, index])) / gap
        by_noise = covariance[:, index, index].mean() / gap**2
        needed += [_STEPS_TO_REFIRE * by_drift, _STEPS_TO_REFIRE * by_noise]
    return xp.stack(needed).max()


def _steps_for_rotation(eigenvalues: Float[np.ndarray, "n dim"], order: int) -> float:
    """A lightly damped rotation piles up the error of many turns before it forgets them."""
    frequency = _rms(eigenvalues.imag.max(axis=1))
    if frequency == 0:
        return 0.0
    damping = np.abs(eigenvalues.real).max(axis=1).mean()
    damping = max(damping, frequency / _MOST_REMEMBERED_RADIANS)
    error_constant = frequency ** (order + 1) / math.factorial(order + 1) / damping
    return (error_constant / _ACCUMULATED_ERROR) ** (1 / order)


def _steps_for_translation(
    sde: PeriodicSDE, cloud: Cloud, drift: Float[np.ndarray, "n dim"], rate: float, order: int
) -> float:
    """So does a narrow density that is carried many times its own width."""
    velocity = np.array([drift[cloud.phases == at].mean(axis=0) for at in np.unique(cloud.phases)])
    is_angle = [axis.is_periodic for axis in sde.boundaries]
    widths_per_time = np.where(is_angle, 0, _rms(velocity) / cloud.spread).max()
    bending = max(rate, 2 * math.pi / sde.period) / 2
    error_constant = widths_per_time / 2 * bending ** (order - 1)
    return (error_constant / _ACCUMULATED_ERROR) ** (1 / order)


def _steps_per_period_for_forcing(sde: PeriodicSDE, cloud: Cloud, order: int) -> float:
    """To resolve the coefficients' own variation in time, such as a short pulse."""
    phases = (np.arange(_FORCING_SAMPLES)[:, None] + 0.5) / _FORCING_SAMPLES
    probes = some_rows(cloud.states, _FORCING_PROBES)
    least = LEAST_STEPS_PER_PERIOD[order]
    needed = [least]
    moving = [axis.ends_at(phases * sde.period) for axis in sde.boundaries if axis.moves]
    for values in (*drift_and_variances(sde, phases, probes), *itertools.chain(*moving)):
        values = np.nan_to_num(values, posinf=0, neginf=0)
        deviation = np.abs(values - values.mean(axis=0)).mean(axis=0)
        deviation += _STEADY * np.abs(values).mean(axis=0)
        changes = np.abs(np.diff(values, axis=0, append=values[:1]))
        jumps = np.where(changes > _JUMP * deviation, changes, 0)
        with np.errstate(invalid="ignore"):
            variation = np.nan_to_num(changes.sum(axis=0) / deviation).max()
            jumped = np.nan_to_num(jumps.sum(axis=0) / deviation).max()
        needed += [least / _VARIATION_OF_LEAST_STEPS * variation, _STEPS_PER_JUMP * jumped]
    return max(needed)
