"""The pure core of a traced `monte_carlo`: a warm-up, a burn-in, and the count.

No shape depends on the period. If that is traced, the outermost loop alone has a traced trip count.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Real

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._absorbing import box_inside
from pfp_jax.core._errors import TooLargeError
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _burn_in, _noise, _settling, _traced
from pfp_jax.sampling._absorbing_steps import among_walls, free_states
from pfp_jax.sampling._advance import (
    Chains,
    Columns,
    Recorder,
    Schedule,
    advance_statically,
    draw_noise,
    step_chains,
)
from pfp_jax.sampling._bins import Cells, Counter
from pfp_jax.sampling._ensemble import Clock
from pfp_jax.sampling._exit_counts import Exits, split_exits, with_exits
from pfp_jax.sampling._paths import Frames
from pfp_jax.sampling._prepare import layered_clock
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import full_precision
from pfp_jax.sampling._tally import Layout, layer_and_place
from pfp_jax.sampling._traced import MAX_STEPS, StepTimes, status_if

_CALL_STEPS = 256
"""In one static loop. A run idles through the rest of its last one, so it is kept short."""
_CARRY = 2**30
"""Multiples of this are carried out of a count, which leaves as much room again in int32."""
_WARM_UP = tuple(np.geomspace(2**-10, 1, 256).tolist())
"""The first steps, as shares of dt. Like a plain call's pilot run, they bring chains down from
slopes too steep for dt, and off the lattice of any discrete increments."""
# The branch of the seed for each stage.
_WARM_UP_BRANCH, _BURN_IN_BRANCH, _COUNT_BRANCH = 1, 2, 3
_NO_DERIVATIVE = (
    "pfp.average and pfp.monte_carlo cannot be differentiated with respect to `sde` or `x0`: "
    "counts are whole numbers, and slopes along long paths can grow without bound. "
    "Differentiate pfp.solve, or a smooth function of pfp.sample_paths. To hold the result "
    "fixed, build its model from jax.lax.stop_gradient of the parameters."
)

Count = int | Int[Array, ""]
"""A Python number, and so static, unless the period is traced."""


class Plan(NamedTuple):
    """The steps of a run, as a plain call would count them."""

    times: StepTimes
    steps_per_layer: Count
    burn_in_periods: Count
    full_periods: Count
    """Those in which all chains count."""
    last_size: Count
    """The chains of each group that count in one more period."""
    fits: bool | Bool[Array, ""]
    """Whether the step numbers fit in int32. If not, the run is cut to nothing."""


def make_plan(
    period: Float[AnyArray, ""], layers: int, dt: float, burn_in: float, steps: int, layout: Layout
) -> tuple[Plan, Clock]:
    steps_per_chain, remainder = divmod(steps, layout.chains)
    if steps_per_chain >= MAX_STEPS or layout.group_size * _CALL_STEPS > 2**31 - 1 - _CARRY:
        raise TooLargeError(
            f"`steps` is too large for {layout.chains:,} `chains` under jit or vmap, which count "
            f"in 32 bits. Take up to a million chains of up to a billion steps, or call it plainly."
        )
    xp = namespace(period)
    shortened = 1 - _settling.STEP_SLACK
    per_layer = xp.maximum(xp.ceil(period / layers / dt * shortened), 1)
    periods = xp.ceil(burn_in / period * shortened)
    fits = per_layer * layers * (periods + 1) < MAX_STEPS
    if not is_traced(fits) and not fits:
        raise TooLargeError(
            f"`burn_in` is too large for this `dt` under jit or vmap, where it and one more period "
            f"may take {MAX_STEPS:,} steps. Shorten it, lengthen `dt`, or call it plainly."
        )

    def count(number: Real[AnyArray, ""], if_cut: int = 0) -> Count:
        return jnp.where(fits, number, if_cut).astype(jnp.int32) if is_traced(fits) else int(number)

    steps_per_layer = count(per_layer, if_cut=1)
    clock = layered_clock(period, layers, steps_per_layer)  # type: ignore[arg-type]
    full_periods, spare_steps = divmod(steps_per_chain, clock.steps_per_period)
    spare_samples = spare_steps * float(layout.chains) + remainder
    last_size = xp.ceil(spare_samples / clock.steps_per_period / layout.groups)
    plan = Plan(
        _traced.times_of(clock),
        steps_per_layer,
        count(periods),
        count(full_periods),
        count(xp.minimum(last_size, layout.group_size)),
        fits if is_traced(fits) else True,
    )
    return plan, clock


class Run(NamedTuple):
    """What all the stages of a run share."""

    sde: PeriodicSDE
    stepper: Stepper
    seed: _noise.TracedSeed
    times: StepTimes

    def warm_up(self, chains: Chains) -> Chains:
        """Growing steps, which end at the clock's origin."""
        sde, stepper = self.sde, self.stepper
        dts = self.times.dt * jnp.array(_WARM_UP)
        times = (self.times.origin - lax.cumsum(dts, reverse=True)) % sde.period
        words = _noise.words((*self.seed, _WARM_UP_BRANCH), 0, len(dts), stepper.width(sde))

        def step(columns: Columns, inputs: tuple[Array, Array, Array]) -> tuple[Columns, None]:
            t, dt, step_words = inputs
            drawn = [rows[0] for rows in draw_noise(sde, stepper, step_words[None], chains.salts)]
            return step_chains(sde, stepper, t, dt, columns, drawn), None

        columns, _ = lax.scan(step, chains.columns, (times, dts, words))
        return chains._replace(columns=_traced.without_derivative(_NO_DERIVATIVE, columns))

    def call(
        self,
        branch: int,
        steps: Count,
        recorder: Recorder,
        tags: Callable[[Int[Array, " steps"]], Int[Array, "steps ..."]],
        number: Array,
        chains: Chains,
    ) -> Chains:
        """One static loop, the `number`th of a stage that has so many `steps`."""
        first = jnp.int32(number) * _CALL_STEPS
        numbers = first + jnp.arange(_CALL_STEPS, dtype=jnp.int32)
        words = _noise.words((*self.seed, branch), first, _CALL_STEPS, self.stepper.width(self.sde))
        times = self.times.at(numbers)
        schedule = Schedule(steps - first, self.times.dt, times, words, tags(numbers))
        return advance_statically((self.sde, self.stepper, recorder, schedule), chains)


def calls(steps: Count) -> Count:
    return (steps + _CALL_STEPS - 1) // _CALL_STEPS


def burn(
    run: Run, starts: Float[Array, "chains dim"], periods: Count, steps_per_period: Count
) -> tuple[Float[Array, "chains dim"], Float[Array, "chains _"]]:
    """The states at the middle of the burn-in, and the marked states at its end."""
    columns = tuple(run.stepper.marked(run.sde, starts).T)
    chains = run.warm_up(Chains(columns, _noise.salts(0, len(starts)), None))
    steps, middle = periods * steps_per_period, periods // 2 * steps_per_period

    def tags(numbers: Int[Array, " steps"]) -> Int[Array, " steps"]:
        return jnp.where(numbers == middle, 0, -1)

    def call(number: Array, chains: Chains) -> Chains:
        return run.call(_BURN_IN_BRANCH, steps, Frames(1, run.sde.dim), tags, number, chains)

    chains = chains._replace(store=jnp.stack(chains.columns[: run.sde.dim])[None])
    chains = lax.fori_loop(0, calls(steps), call, chains)
    return chains.store[0].T, jnp.stack(chains.columns, axis=1)


def _count(
    run: Run, states: Float[Array, "chains _"], plan: Plan, counter: Counter, may_overflow: bool
) -> tuple[Real[Array, " bins"], Float[Array, "chains _"]]:
    """The counts, and the last marked states. Counts that may overflow int32 become floats."""
    steps_per_period = plan.steps_per_layer * counter.layers
    last_period = plan.full_periods * steps_per_period
    steps = last_period + (plan.last_size > 0) * steps_per_period

    def tags(numbers: Int[Array, " steps"]) -> Int[Array, "steps 2"]:
        layer, _ = layer_and_place(numbers, plan.steps_per_layer, counter.layers)
        counted = jnp.where(numbers < last_period, len(states), counter.groups * plan.last_size)
        return jnp.stack([layer, counted], axis=1).astype(jnp.int32)

    def call(number: Array, carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, carried = carry
        chains = run.call(_COUNT_BRANCH, steps, counter, tags, number, chains)
        if not may_overflow:
            return chains, carried
        multiples, rest = jnp.divmod(chains.store, _CARRY)
        return chains._replace(store=rest), carried + multiples

    empty = jnp.zeros(counter.bins, jnp.int32)
    chains = Chains(tuple(states.T), _noise.salts(0, len(states)), empty)
    chains, carried = lax.fori_loop(0, calls(steps), call, (chains, empty))
    counts = chains.store + float(_CARRY) * carried if may_overflow else chains.store
    return counts, jnp.stack(chains.columns, axis=1)


class TracedCounts(NamedTuple):
    counts: Real[Array, "groups layers *shape"]
    samples: Float[Array, "groups layers"]
    exits: Exits | None
    blown_up: Int[Array, ""]
    mixed: Bool[Array, ""]
    status: Int[Array, ""]


@eqx.filter_jit
def traced_counts(
    sde: PeriodicSDE,
    stepper: Stepper,
    grid: Grid,
    layout: Layout,
    steps: int,
    plan: Plan,
    key: PRNGKeyArray,
    x0: Float[Array, "n dim"] | None,
) -> TracedCounts:
    """Chains start at `x0`, or all over the box. With `x0`, scouts from the box run beside them
    through the burn-in, and reveal a well that the chains never reach."""
    stepper = among_walls(sde, stepper, family_size=layout.group_size)
    run, chains = Run(sde, stepper, _noise.traced_seed_of(key), plan.times), layout.chains
    low, high = jnp.asarray(box_inside(sde, grid.bounds), _traced.working_dtype())
    anywhere = jax.random.uniform(key, (chains, sde.dim), low.dtype, low, high)
    starts = anywhere if x0 is None else jnp.vstack([x0[np.arange(chains) % len(x0)], anywhere])
    earlier, marked = burn(run, starts, plan.burn_in_periods, plan.steps_per_layer * grid.layers)
    later = marked[:, : sde.dim]
    mixed = _burn_in.have_mixed(sde, earlier[:chains], later[:chains])
    if x0 is not None:
        scouts = later[chains:]
        # Most are lost if the box lies mostly outside the basin, which is why x0 was given.
        are_lost = _settling.are_finite(scouts).mean() < _settling.LEAST_SURVIVING
        mixed &= are_lost | _burn_in.scouts_agree(sde, scouts, later[:chains])

    counter = Counter(Cells(grid, sde.axes), layout.labels, grid.layers, layout.groups)
    counter = with_exits(sde, jax.tree.map(jnp.asarray, counter), grid.layers)
    # A group's samples of a layer exceed its share of `steps` by less than one layer's steps.
    may_overflow = math.ceil(steps / layout.groups / grid.layers) > _CARRY
    counts, last = _count(run, marked[:chains], plan, counter, may_overflow)
    periods_per_group = plan.full_periods * float(layout.group_size) + plan.last_size
    samples = jnp.full((layout.groups, grid.layers), periods_per_group * plan.steps_per_layer)

    counts, exits = split_exits(counter, counts, samples, plan.times.dt)
    blown_up = jnp.sum(~_settling.are_finite(last), dtype=jnp.int32)
    cloud, dt = _traced.cloud_of(free_states(sde, last)), plan.times.dt
    with full_precision():
        is_inaccurate = ~mixed | (blown_up > 0)
        is_inaccurate |= _traced.steps_are_biased(sde, cloud, dt, stepper.weak_order)
        is_inaccurate |= _traced.precision_is_short(sde, cloud, dt, np.array(grid.spacing))
        status = _traced.worst(
            _traced.start_status(sde, anywhere if x0 is None else x0),
            status_if(is_inaccurate, Status.INACCURATE),
            status_if(chains - blown_up < _settling.LEAST_SURVIVING * chains, Status.NOT_CONVERGED),
            status_if(jnp.logical_not(plan.fits), Status.NOT_CONVERGED),
        )
    counts = counts.reshape(grid.layers, layout.groups, *grid.shape).swapaxes(0, 1)
    return TracedCounts(counts, samples, exits, blown_up, mixed, status)
