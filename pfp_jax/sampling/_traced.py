"""What the samplers share under `jit`, `vmap` and `grad`, where no value can steer a choice.

A traced call runs on one device, in JAX's default precision. In place of each warning and each
error that a plain call draws from values, it has a `Status`.
"""

import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._boundaries import folded
from pfp_jax.core._coefficients import (
    has_tracers,
    periodicity_mismatch,
    scattered_phases,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._results import Status, tagged
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales, _settling, _step_size
from pfp_jax.sampling._ensemble import Clock

MAX_STEPS = 2**30
"""In one run of a traced chain, so that the sum of two step numbers still fits in int32."""
_MAX_TABLE = 2**20
"""Times that compiled code may hold as a constant: 4 MB."""
_SQUARINGS = 4
"""The 16th power of a Jacobian shows its spectral radius to within a small factor."""


def is_transformed(sde: PeriodicSDE, key: PRNGKeyArray, *arguments: object) -> bool:
    """Whether JAX is tracing this call. Inside `jit`, even a concrete key unwraps to a tracer."""
    return has_tracers(sde) or is_traced(jax.random.key_data(key), arguments)


def refuse(function: str, instead: str) -> TypeError:
    return TypeError(
        f"pfp.{function} cannot run under jit, vmap or grad, where `sde`, `key` or another "
        f"argument is traced: it needs their values on the host. {instead}"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(message: str, arrays: PyTree) -> PyTree:
    """The same arrays; but differentiating them is a TypeError with this message."""
    return arrays


@without_derivative.defjvp
def _refuse_derivative(message: str, *_: object) -> NoReturn:
    raise TypeError(message)


def refuse_checkpoint(checkpoint: object) -> None:
    if checkpoint is not None:
        raise TypeError(
            "`checkpoint` cannot be used under jit, vmap or grad, where the run never comes back "
            "to the host to write a file. Leave it out, or make a plain call."
        )


def require_choices(**choices: object) -> None:
    """That each of the automatic choices was given as an argument."""
    missing = [name for name, value in choices.items() if value is None]
    if missing:
        named = " and ".join(f"`{name}`" for name in missing)
        reused = ", ".join(f'{name}=result.settings["{name}"]' for name in missing)
        raise TypeError(
            f"{named} must be given under jit, vmap or grad, where no pilot run can choose from "
            f"values. Make one plain call first, and pass its choice: {reused}."
        )


def working_dtype() -> np.dtype:
    return jnp.result_type(float)


def as_starts(name: str, value: Any, sde: PeriodicSDE) -> Float[Array, "n dim"]:
    """One or several starting points. A traced one outside the walls becomes NaN."""
    if not is_traced(value):
        return jnp.asarray(_settling.as_points_of(name, value, sde), working_dtype())
    try:
        points = jnp.atleast_2d(jnp.asarray(value))
    except (TypeError, ValueError):
        points = jnp.empty((0, 0))
    if points.shape[1:] != (sde.dim,) or not len(points) or jnp.iscomplexobj(points):
        raise _settling.not_points(name, value, sde.dim)
    points = points.astype(working_dtype())
    clipped = jnp.stack([axis.clip(points[:, i]) for i, axis in enumerate(sde.boundaries)], axis=1)
    is_inside = (clipped == points).all(axis=1, keepdims=True)
    return jnp.where(is_inside, folded(sde.axes, points), jnp.nan)


class StepTimes(NamedTuple):
    """The time of each step, which starts again from `origin` after `cycle` steps."""

    origin: Float[AnyArray, ""]
    dt: Float[AnyArray, ""]
    cycle: Int[AnyArray, ""]
    table: Float[AnyArray, " cycle"] | None = None
    """The same times from the host's float64, which puts a jump in the step that a plain call's
    clock puts it in."""

    def at(self, steps: Int[Array, " n"]) -> Float[Array, " n"]:
        place = steps % self.cycle
        return self.origin + place * self.dt if self.table is None else self.table[place]


def step_times(origin: ArrayLike, dt: ArrayLike, cycle: ArrayLike) -> StepTimes:
    dtype = working_dtype()
    return StepTimes(jnp.asarray(origin, dtype), jnp.asarray(dt, dtype), jnp.int32(cycle))


def times_of(clock: Clock, steps: int = MAX_STEPS) -> StepTimes:
    """For the first `steps` steps of a clock, some of whose fields may be traced."""
    if is_traced(clock.period):
        return step_times(clock.origin, clock.dt, clock.steps_per_period)
    cycle = min(clock.steps_per_period, steps)
    times = step_times(clock.origin % clock.period, clock.dt, cycle)
    if is_traced(clock.origin) or cycle > _MAX_TABLE:
        return times
    return times._replace(table=jnp.asarray(clock.times(np.arange(cycle)), working_dtype()))


def worst(*statuses: ArrayLike) -> Int[Array, ""]:
    return tagged(jnp.stack([jnp.asarray(status, jnp.int32) for status in statuses]).max())


def status_if(condition: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def start_status(sde: PeriodicSDE, starts: Float[Array, "n dim"]) -> Int[Array, ""]:
    """For the errors that a plain call raises before its first step."""
    drift, covariance = traced_coefficients(sde, scattered_phases(len(starts)), starts)
    is_finite = jnp.stack([jnp.isfinite(array).all() for array in (starts, drift, covariance)])
    return worst(
        status_if(~is_finite.all() | ~(sde.period > 0), Status.NOT_FINITE),
        status_if(periodicity_mismatch(sde, starts), Status.NOT_PERIODIC),
    )


def cloud_of(states: Float[Array, "chains dim"]) -> _scales.Cloud:
    """Some of the states, with a finite one in place of any that is not."""
    states = some_rows(states, _scales.CLOUD_SIZE)
    is_finite = _settling.are_finite(states)
    states = jnp.where(is_finite[:, None], states, states[is_finite.argmax()])
    return _scales.Cloud(scattered_phases(len(states)), states, _scales.spread_of(states[None]))


def precision_is_short(
    sde: PeriodicSDE,
    cloud: _scales.Cloud,
    dt: Float[Array, ""],
    resolution: Float[ArrayLike, "..."] = np.inf,
) -> Bool[Array, ""]:
    """Whether the states are so far from zero that a plain call would turn to float64."""
    move = _scales.typical_move(traced_coefficients(sde, cloud.phases, cloud.states), dt)
    epsilon = float(jnp.finfo(cloud.states.dtype).eps)
    return _scales.rounding_blurs(cloud, move, resolution, epsilon).any()


def _spectral_radius(matrices: Float[Array, "n dim dim"]) -> Float[Array, " n"]:
    """By Gelfand's formula, as accelerators may have no eigenvalues of general matrices."""
    radius = jnp.ones(len(matrices), matrices.dtype)
    for squarings in range(_SQUARINGS + 1):
        norm = jnp.abs(matrices).sum(axis=2).max(axis=1)
        radius *= norm ** (0.5**squarings)
        scaled = matrices / jnp.where(norm > 0, norm, 1)[:, None, None]
        matrices = jnp.matmul(scaled, scaled, precision="highest")
    return radius


def steps_are_biased(
    sde: PeriodicSDE, cloud: _scales.Cloud, dt: Float[Array, ""], order: int
) -> Bool[Array, ""]:
    """Whether dt is far too long for the period or the local rates, or the noise jumps in x."""
    drift, covariance = map(jnp.nan_to_num, traced_coefficients(sde, cloud.phases, cloud.states))
    drift_slopes, noise_slopes = _scales.secants(sde, cloud)
    # In units of the spread, so that the norm does not depend on the coordinates' own units.
    drift_rate = _spectral_radius(drift_slopes * cloud.spread[:, None] / cloud.spread)
    noise_rate = _scales.noise_rates(noise_slopes)
    needed = jnp.maximum(
        _step_size.steps_for_local_rates(
            sde, cloud, (drift, covariance), drift_rate, noise_rate, order
        ),
        _step_size.LEAST_STEPS_PER_PERIOD[order] / sde.period,
    )
    is_long = dt * needed > _step_size.LONG_STEP
    return is_long if sde.additive else is_long | _scales.noise_jumps(sde, cloud)
