"""The call under `jit` or `vmap`: the same chains and kernel, with a status in place of errors."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pfp_jax._runtime._arrays import is_traced
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import has_tracers, is_steady
from pfp_jax.core._errors import TooLargeError
from pfp_jax.core._identity import model_digest
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling import _signatures, _status
from pfp_jax.coupling._kernels import Kernel
from pfp_jax.coupling._request import EULER, Request, Scalar, degenerate_noise
from pfp_jax.coupling._rounds import APART, BLOWN_UP, ROUND, round_schedule, run_pairs
from pfp_jax.coupling._schedule import GROUPS, PAIRS_BRANCH, POOL_BRANCH
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.coupling._tiles import bytes_per_pair
from pfp_jax.sampling import _noise
from pfp_jax.sampling._advance import Chains, advance_statically
from pfp_jax.sampling._burn_in import have_mixed
from pfp_jax.sampling._ensemble import Clock
from pfp_jax.sampling._settling import STEP_SLACK, steps_for
from pfp_jax.sampling._streams import full_precision
from pfp_jax.sampling._traced import MAX_STEPS

_LEAST_BURN_IN_PERIODS = 2
"""The check of mixing compares the states at two different ends of a period."""


class _Timing(NamedTuple):
    """A run's times as whole numbers of steps."""

    period: Float[Array, ""]
    t0: Float[Array, ""]
    steps_per_period: Int[Array, ""]
    last_step: Int[Array, ""]
    burn_in_periods: Int[Array, ""]
    is_valid: Bool[Array, ""]

    @property
    def clock(self) -> Clock:
        return Clock(self.period, self.steps_per_period, self.t0)  # type: ignore[arg-type]


class _Outcome(NamedTuple):
    times: Float[Array, " pairs"]
    censored: Bool[Array, " pairs"]
    groups: Int[Array, " pairs"]
    horizon: Float[Array, ""]
    diagnostics: dict[str, Array]


def sample(request: Request) -> CouplingTimes:
    sde, dtype = request.sde, jnp.result_type(float)
    if sde.noise_dim < sde.dim:
        raise degenerate_noise()
    _checks.require_device_memory(
        2 * request.pairs * bytes_per_pair(sde, dtype.itemsize),  # packing makes a second copy
        "`pairs`, all of which run at once under jit or vmap,",
        "Ask for fewer `pairs`, or call coupling_times outside, where they run in turns.",
    )
    timing, seed = _timing(request), jax.random.key_data(request.key).ravel()
    x0 = jnp.asarray(request.x0, dtype)
    y0 = None if request.y0 is None else jnp.asarray(request.y0, dtype)
    outcome = _simulate(sde._astype(dtype), request.kernel, timing, seed, x0, y0, request.pairs)

    is_concrete = not (has_tracers(sde) or is_traced(request.starts))
    region = _signatures.region_of(sde, request.starts)
    period = sde.period
    settings = request.settings() | {
        "seed": seed,
        "model": model_digest(sde, np.concatenate(request.starts)) if is_concrete else None,
        "model_signature": _signatures.model_signature(sde, region),
        "dt": period / _steps_for(period, request.dt),
        "burn_in": period * timing.burn_in_periods if y0 is None else None,
        "steady": is_steady(sde),
        "traced": True,
    }
    if request.coupling == "custom":
        region = jax.tree.map(lambda array: array.astype(dtype), region)
        settings["kernel_signature"] = _signatures.kernel_signature(
            sde._astype(dtype), request.kernel, region
        )
    return CouplingTimes(
        times=outcome.times,
        censored=outcome.censored,
        weights=jnp.full(request.pairs, 1 / request.pairs),
        horizon=outcome.horizon,
        period=timing.period,
        settings=Record(**settings),
        diagnostics=Record(**outcome.diagnostics, warnings=()),
        _groups=outcome.groups,
    )


def _steps_for(duration: Scalar, dt: Scalar) -> Scalar:
    """As a float, which cannot overflow; and exactly as a plain call counts, if it is concrete."""
    if not is_traced(duration, dt):
        return float(steps_for(duration, dt))
    return jnp.maximum(1, jnp.ceil(duration / dt * (1 - STEP_SLACK)))


def _timing(request: Request) -> _Timing:
    period, dt, horizon = request.sde.period, request.dt, request.horizon
    assert dt is not None
    assert horizon is not None
    burn_in = horizon if request.burn_in is None else request.burn_in
    steps_per_period = _steps_for(period, dt)
    if not is_traced(steps_per_period) and steps_per_period > MAX_STEPS:
        raise TooLargeError(
            f"`dt` is too short: it gives {steps_per_period:.2g} steps a period, and under jit or "
            f"vmap the limit is {MAX_STEPS:.2g}. Pass a longer `dt`."
        )
    last_step = _steps_for(horizon, period / steps_per_period)
    periods = jnp.maximum(_steps_for(burn_in, period), _LEAST_BURN_IN_PERIODS)
    periods = jnp.minimum(periods, MAX_STEPS // steps_per_period)

    switch = math.inf if request.switch is None else request.switch
    positive = jnp.array([period, dt, horizon, burn_in, switch], float) > 0
    finite = jnp.isfinite(jnp.array([period, dt, request.t0], float))
    is_valid = positive.all() & finite.all() & (steps_per_period <= MAX_STEPS)

    def count(value: Scalar) -> Int[Array, ""]:
        return jnp.where(is_valid, jnp.minimum(value, MAX_STEPS), 1).astype(jnp.int32)

    return _Timing(
        period=jnp.asarray(period, float),
        t0=jnp.asarray(request.t0 % period, float),
        steps_per_period=count(steps_per_period),
        last_step=count(last_step),
        burn_in_periods=count(periods),
        is_valid=is_valid,
    )


@eqx.filter_jit
def _simulate(
    sde: PeriodicSDE,
    kernel: Kernel,
    timing: _Timing,
    seed: Array,
    x0: Float[Array, "_ dim"],
    y0: Float[Array, "_ dim"] | None,
    pairs: int,
) -> _Outcome:
    with full_precision():
        refusal = _status.of_arguments(sde, x0, y0, timing.is_valid)
    is_refused = refusal != Status.OK
    last_step = jnp.where(is_refused, 0, timing.last_step)

    x, mixed = jnp.resize(x0, (pairs, sde.dim)), jnp.asarray(True)
    if y0 is None:
        periods = jnp.where(is_refused, 0, timing.burn_in_periods)
        y, mixed = _periodic_draws(sde, timing, (*seed, POOL_BRANCH), x, periods)
    else:
        y = jnp.resize(y0, x.shape)
    # The noise of a plain call's first batch, so that `merge` is right to refuse both together.
    run = run_pairs(
        sde, kernel, timing.clock, (*seed, PAIRS_BRANCH, 0, 0), jnp.hstack([x, y]), last_step
    )

    outcomes = jnp.zeros_like(run.lanes.outcomes).at[run.lanes.numbers].set(run.lanes.outcomes)
    outcomes = outcomes[:pairs]
    met, blown_up = outcomes > APART, jnp.sum(outcomes == BLOWN_UP)
    steps, order = lax.sort_key_val(jnp.where(met, outcomes, last_step + 1), jnp.arange(pairs))
    live_steps = jnp.where(outcomes == APART, last_step, jnp.maximum(outcomes, 0)).sum(dtype=float)

    dt = jnp.asarray(timing.clock.dt)
    with full_precision():
        verdict = _status.of_run(sde, dt, run.lanes.states[: sde.dim].T, blown_up / pairs, mixed)
    dt = jnp.where(is_refused, jnp.nan, dt)
    return _Outcome(
        times=jnp.minimum(steps, last_step) * dt,
        censored=steps > last_step,
        groups=(order % GROUPS).astype(jnp.uint8),
        horizon=last_step * dt,
        diagnostics={
            "censored": jnp.sum(~met),
            "blown_up": blown_up,
            "pair_steps": live_steps,
            "efficiency": live_steps / run.computed_steps,
            "status": jnp.where(is_refused, refusal, verdict).astype(jnp.int32),
        },
    )


def _periodic_draws(
    sde: PeriodicSDE,
    timing: _Timing,
    seed: _noise.TracedSeed,
    starts: Float[Array, "pairs dim"],
    periods: Int[Array, ""],
) -> tuple[Float[Array, "pairs dim"], Bool[Array, ""]]:
    """A path for each pair after so many periods, and whether the paths have mixed by then."""
    salts = jnp.asarray(_noise.salts(0, len(starts)))

    def run_between(chains: Chains, ends: Int[Array, " 2"]) -> tuple[Chains, Array]:
        first, end = ends * timing.steps_per_period

        def take_round(number: Array, chains: Chains) -> Chains:
            step, words = first + number * ROUND, EULER.width(sde)
            schedule = round_schedule(timing.clock, seed, step, end, words, starts.dtype)
            return advance_statically((sde, EULER, None, schedule), chains)

        chains = lax.fori_loop(0, (end - first + ROUND - 1) // ROUND, take_round, chains)
        return chains, jnp.stack(chains.columns, axis=1)

    halves = jnp.array([[0, periods // 2], [periods // 2, periods]])
    _, states = lax.scan(run_between, Chains(tuple(starts.T), salts, None), halves)
    earlier, later = states
    return later, have_mixed(sde, earlier, later)
