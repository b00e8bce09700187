"""The pure core of a traced `average`: a burn-in and two runs, of lengths fixed beforehand."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._boundaries import folded
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _burn_in, _extrapolation, _noise, _settling, _traced
from pfp_jax.sampling._absorbing_steps import among_walls, free_states
from pfp_jax.sampling._advance import Chains
from pfp_jax.sampling._averages import Estimates
from pfp_jax.sampling._ensemble import Clock
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import full_precision
from pfp_jax.sampling._sums import Summer, Timetable, steps_for_turns
from pfp_jax.sampling._traced import MAX_STEPS, status_if
from pfp_jax.sampling._traced_counts import Run, burn, calls

_SUM_BRANCH = 4
"""Of a run's seed, after those of its burn-in."""


class Lengths(NamedTuple):
    """What the caller chose. All of it is static."""

    burn_in: float
    steps: int
    chains: int
    order: int


class TracedAverage(NamedTuple):
    estimates: Estimates
    steps: Float[Array, ""]
    blown_up: Int[Array, ""]
    mixed: Bool[Array, ""]
    status: Int[Array, ""]


def _guessed_starts(sde: PeriodicSDE, key: PRNGKeyArray, chains: int) -> Float[Array, "chains dim"]:
    """All round each circle, and otherwise within 1 of the origin, or at the reset."""
    reach = np.array([axis.length / 2 if axis.is_periodic else 1 for axis in sde.boundaries])
    offsets = jax.random.uniform(key, (chains, sde.dim), _traced.working_dtype(), -1, 1)
    starts = reach * offsets
    for index, walls in absorbing_walls(sde).items():
        starts = starts.at[:, index].set(walls.reset)
    return folded(sde.axes, starts)


def traced_average(
    sde: PeriodicSDE,
    stepper: Stepper,
    summer: Summer,
    timetable: Timetable,
    lengths: Lengths,
    key: PRNGKeyArray,
    x0: Float[Array, "n dim"] | None,
) -> TracedAverage:
    """A run whose step numbers would overflow int32 is cut to nothing, and has not converged."""
    strides = _extrapolation.SHORTENING[lengths.order], 1
    looks = 1.0 * timetable.looks
    work = lengths.chains * looks * _extrapolation.steps_per_long_step(lengths.order)
    burn_in = jnp.ceil(lengths.burn_in / sde.period * (1 - _settling.STEP_SLACK))
    periods = jnp.ceil(float(lengths.steps) / work)
    fits = strides[0] * looks * (jnp.maximum(burn_in, periods) + 1) < MAX_STEPS
    burn_in, periods = (jnp.where(fits, n, 0).astype(jnp.int32) for n in (burn_in, periods))
    times = [_traced.times_of(Clock(sde.period, stride * timetable.looks)) for stride in strides]
    starts = _guessed_starts(sde, key, lengths.chains) if x0 is None else x0
    plan = _Plan(times, burn_in, periods, fits)
    model = sde._astype(_traced.working_dtype())
    found = _compute(model, stepper, summer, timetable, lengths, plan, key, starts)
    return TracedAverage(found[0], periods * work, *found[1:])


class _Plan(NamedTuple):
    times: list[_traced.StepTimes]
    """Of the short steps and of the long ones."""
    burn_in_periods: Int[Array, ""]
    periods: Int[Array, ""]
    fits: Bool[Array, ""]


@eqx.filter_jit
def _compute(
    sde: PeriodicSDE,
    stepper: Stepper,
    summer: Summer,
    timetable: Timetable,
    lengths: Lengths,
    plan: _Plan,
    key: PRNGKeyArray,
    x0: Float[Array, "n dim"],
) -> tuple[Estimates, Int[Array, ""], Bool[Array, ""], Int[Array, ""]]:
    chains, starts = lengths.chains, x0[np.arange(lengths.chains) % len(x0)]
    stepper, (short, long) = among_walls(sde, stepper), plan.times
    if short.table is not None and long.table is not None:  # the runs share code, and so shapes
        long = long._replace(table=jnp.resize(long.table, short.table.shape))
    else:
        short, long = short._replace(table=None), long._replace(table=None)

    def one_run(given: tuple[Array, Array, Array, _traced.StepTimes]) -> tuple[Array, ...]:
        branch, stride, periods, times = given
        run = Run(sde, stepper, (*_noise.traced_seed_of(key), branch), times)
        steps_per_period = stride * timetable.looks
        earlier, later = burn(run, starts, plan.burn_in_periods, steps_per_period)
        steps, tags = periods * steps_per_period + 1, functools.partial(timetable.tags, stride)
        call = functools.partial(run.call, _SUM_BRANCH, steps, summer, tags)
        empty = jax.tree.map(jnp.asarray, summer.empty(chains, starts.dtype))
        first = Chains(tuple(later.T), _noise.salts(0, chains), empty)
        last = lax.fori_loop(0, calls(steps), call, first)
        mixed = _burn_in.have_mixed(sde, earlier, later[:, : sde.dim])
        return last.store.totals, jnp.stack(last.columns, axis=1), mixed

    strides = jnp.array([_extrapolation.SHORTENING[lengths.order], 1], jnp.int32)
    periods = jnp.stack(_extrapolation.periods_of_runs(plan.periods))
    times = jax.tree.map(lambda *both: jnp.stack(both), short, long)
    totals, states, mixed = lax.map(
        one_run, (jnp.arange(2, dtype="uint32"), strides, periods, times)
    )

    estimates = summer.estimates(totals[0], totals[1], long.dt)
    lost = jnp.sum(~_settling.are_finite(states), axis=1, dtype=jnp.int32)
    cloud = _traced.cloud_of(free_states(sde, states[0]))
    with full_precision():
        is_inaccurate = ~mixed[0] | lost.any() | (long.dt * steps_for_turns(sde, cloud) > 1)
        is_inaccurate |= _traced.steps_are_biased(sde, cloud, long.dt, stepper.weak_order)
        is_inaccurate |= _traced.precision_is_short(sde, cloud, short.dt)
        has_failed = (chains - lost.max() < _settling.LEAST_SURVIVING * chains) | ~plan.fits
        is_finite = jnp.isfinite(estimates.curve.value).all()
        status = _traced.worst(
            _traced.start_status(sde, x0),
            status_if(is_inaccurate, Status.INACCURATE),
            status_if(has_failed, Status.NOT_CONVERGED),
            status_if(~has_failed & ~is_finite, Status.NOT_FINITE),
        )
    estimates = jax.tree.map(lambda a: jnp.where(status > Status.INACCURATE, jnp.nan, a), estimates)
    return estimates, lost.sum(), mixed[0], status
