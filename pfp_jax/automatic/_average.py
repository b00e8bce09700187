"""E fn(X) through the period, from paths, in any dimension."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.automatic._averaging import Averaging
from pfp_jax.automatic._budget import step_cost
from pfp_jax.automatic._long_runs import Goal
from pfp_jax.automatic._survey import LOOKS, Survey, survey_for_paths, watch
from pfp_jax.core import _checks, _mistakes
from pfp_jax.core._absorbing import absorbing_walls, refuse_absorbing
from pfp_jax.core._boundaries import folded
from pfp_jax.core._coefficients import has_tracers, is_steady
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._identity import model_digest, observable_digest
from pfp_jax.core._names import keeps_names
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _burn_in, _extrapolation, _noise, _settling, _step_size, _traced
from pfp_jax.sampling._averages import Average, Estimates
from pfp_jax.sampling._prepare import Start, check_start
from pfp_jax.sampling._steps import Stepper, choose_stepper
from pfp_jax.sampling._streams import SHARDS_SETTING, filling_chains, on_cpu, shard_count
from pfp_jax.sampling._sums import GROUPS, Summer, Timetable, steps_for_turns
from pfp_jax.sampling._tally import check_steps
from pfp_jax.sampling._traced_average import Lengths, traced_average

_DEFAULT_TOLERANCE = 0.005
_DEFAULT_WORK, _MOST_DEFAULT_STEPS = 60, 2e9
"""In the units of a `Budget`, and in steps: under a minute on two cores."""
_UNMIXED_SHARE = 0.05
"""Of that work. No length of run mends chains that have not mixed."""
_TRACED_STEPS = 10**7
_CPU_CHAINS = 1024
"""On each core: enough that summing over the groups costs little beside stepping the chains."""
_LEAST_GROUPS = 8
"""In each shard, so that their sums fill a vector register."""
_BYTES_PER_SUM = 64
"""For each group, layer and row: both runs' stores, their copies, and the estimates' arrays."""
_DIGEST_PROBES = 64
"""Few, as each has a covariance of dim² entries."""
_KEPT_STARTS = 8
"""Typical states in the settings, for a traced call to start from."""


class _Request(NamedTuple):
    """The checked arguments. None leaves a choice open."""

    sde: PeriodicSDE
    fn: Function
    observable: Observable
    stepper: Stepper
    start: Start
    tolerance: float | None
    steps: int | None
    order: int | None
    layers: int | None
    chains: int | None


@keeps_names
def average(
    sde: PeriodicSDE,
    fn: Function,
    *,
    key: PRNGKeyArray,
    tolerance: float | None = None,
    steps: float | None = None,
    dt: float | None = None,
    x0: Any = None,
    burn_in: float | None = None,
    scheme: Any = None,
    order: int | None = None,
    layers: int | None = None,
    chains: int | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> Average:
    """E fn(Xₜ) under the periodic measure, at every t and over the period, with no grid.

        a(t) = ∫ fn(x) u(t, x) dx,   mean = (1/T) ∫ a(t) dt

    Chains run with a long step and with a short one. Their difference measures the step's bias,
    which is then removed by Richardson's extrapolation. Memory does not depend on the run's length.
    Given `dt` and `burn_in` it works under `jit` and `vmap`, and reports by its `status` what a
    plain call warns of. It refuses `grad`.

    Args:
        sde: the model.
        fn: a JAX function of one state, giving a number or any array: real, complex or boolean.
        key: a JAX random key.
        tolerance: run until every 95% interval is within this share of E |fn|, entry by entry; at
            single times, of the largest |E fn(Xₜ)| if that is more. Missing it gives a warning.
            By default it aims for 0.005, but takes under a minute on two cores.
        steps: time steps to average over, of all chains, rounded up to whole periods. With
            `tolerance`, the most to take. Under `jit` and `vmap` the default is 10⁷.
        dt: the long step, shortened until whole steps fill a period. By default a pilot run picks
            it, and it is shortened if its bias proves too large for the tolerance.
        x0: where the chains start, one point or several. By default, near the origin.
        burn_in: the least time to discard. A plain call also goes on until the chains have
            forgotten their start.
        scheme: as in `monte_carlo`.
        order: the power of the step in the bias, 1 or 2. By default the scheme's, but 1 if paths
            meet a reflecting wall or a jump of the model.
        layers: the most times to keep within the period. By default every long step, up to 4,096
            or fewer for a large `fn`. Beyond that, neighbouring steps are pooled.
        chains: how many paths to run with each step, rounded up to share them evenly.
        checkpoint, checkpoint_every, progress: as in `monte_carlo`.

    Returns:
        `mean` with its `standard_error` and `bias`; `at(t)` with `standard_error_at(t)`; and the
        `velocity` around each circle. Its diagnostics hold the `relative_error` that `tolerance`
        bounds, `blown_up` and `mixed`. Its settings hold each choice, under its argument's name.

    Raises:
        ConvergenceError: if the paths escape or blow up, or `fn` is not finite where they go.

    References:
        Talay and Tubaro, "Expansion of the global error for numerical schemes solving stochastic
        differential equations", Stochastic Analysis and Applications 8, 1990.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> a = pfp.average(sde, jnp.square, key=key)
        >>> print(f"{a.mean[0]:.2f}")  # E X² = 1/2 + (sin t − cos t)² / 4
        0.75
    """
    _checks.instance("sde", sde, PeriodicSDE)
    sde, key = sde._checked(), _checks.random_key(key)
    if not all(walls.resets for walls in absorbing_walls(sde).values()):
        instead = "With no `reset` every path ends. See pfp.first_passage and pfp.evolve."
        refuse_absorbing(sde, "pfp.average", instead)
    request = _Request(
        sde,
        fn,
        _as_observable(fn, sde.dim),
        choose_stepper(sde, scheme, "gaussian"),
        check_start(x0, dt, burn_in),
        None if tolerance is None else _checks.relative_tolerance(tolerance),
        None if steps is None else check_steps(steps),
        None if order is None else _checks.choice("order", order, (1, 2)),
        None if layers is None else _checks.count("layers", layers),
        None if chains is None else _checks.count("chains", chains),
    )
    if _traced.is_transformed(sde, key, x0, request.observable.constants):
        _traced.refuse_checkpoint(checkpoint)
        return _traced_call(request, key)
    return _plain_call(
        request, _noise.seed_of(key), Checkpoint(checkpoint, checkpoint_every), progress
    )


def _as_observable(fn: Function, dim: int) -> Observable:
    wanted = f"`fn` must be a function fn(x) of one state, of shape ({dim},), that gives an array"
    if not callable(fn):
        raise TypeError(f"{wanted}, but got {fn!r}. Write pfp.average(sde, lambda x: x, key=key).")
    try:
        observable = Observable.of(fn, dim)
    except (TypeError, ValueError, IndexError) as error:
        raise type(error)(f"{wanted}, but it failed: {error}") from error
    if not observable.size:
        raise ValueError(f"{wanted}, but its value has the empty shape {observable.shape}.")
    _mistakes.check_indices("fn", lambda t, x: fn(x), dim)
    return observable


def _deal(request: _Request, shards: int) -> tuple[Summer, int, int]:
    """The recorder, the number of chains in all shards, and the most layers."""
    groups = max(-(-GROUPS // shards), _LEAST_GROUPS)
    summer = Summer.of(request.sde, request.fn, request.observable, groups)
    wanted = request.chains or shards * (_CPU_CHAINS if on_cpu() else filling_chains())
    chains = shards * groups * math.ceil(wanted / (shards * groups))
    layers = 1 if is_steady(request.sde) else request.layers or summer.most_layers
    numbers = summer.rows * (layers * groups * shards + chains) + chains * request.sde.dim
    fix = "Pass fewer `layers` or `chains`, or split `fn`."
    _checks.require_memory(_BYTES_PER_SUM * numbers, "The average", fix)
    return summer, chains, layers


def _identity(request: _Request) -> dict[str, Any]:
    """Digests by which `merge` and a checkpoint tell that runs belong together."""
    sde, observable = request.sde, request.observable
    if has_tracers(sde) or observable.is_traced:
        return {"model": None, "fn": None}
    return {
        "model": model_digest(sde, folded(sde.axes, np.zeros(sde.dim)), _DIGEST_PROBES),
        "fn": observable_digest(observable, sde.dim),
    }


def _settings(request: _Request, **chosen: Any) -> dict[str, Any]:
    stepper = request.stepper
    given = {"tolerance": request.tolerance, "scheme": stepper.name}
    return {"method": "average", **given, "increments": stepper.increments, **chosen}


def _traced_call(request: _Request, key: PRNGKeyArray) -> Average:
    sde, (x0, dt, burn_in) = request.sde, request.start
    _traced.require_choices(dt=dt, burn_in=burn_in)
    assert dt is not None
    assert burn_in is not None
    summer, chains, most_layers = _deal(request, shards=1)
    timetable = Timetable.of(sde.period, dt, most_layers)
    summer = dataclasses.replace(summer, layers=timetable.layers)
    has_walls = any(axis.reflects for axis in sde.boundaries)
    order = request.order or (1 if has_walls else request.stepper.weak_order)
    lengths = Lengths(burn_in, request.steps or _TRACED_STEPS, chains, order)
    starts = None if x0 is None else _traced.as_starts("x0", x0, sde)
    found = traced_average(sde, request.stepper, summer, timetable, lengths, key, starts)
    is_short = jnp.asarray(_is_blurred(request, found.estimates, timetable))
    is_short |= found.estimates.rests_on_few.any()
    if request.tolerance is not None:
        is_short |= found.estimates.relative_error > request.tolerance
    status = _traced.worst(found.status, _traced.status_if(is_short, Status.INACCURATE))
    settings = _settings(
        request,
        **lengths._asdict() | {"steps": found.steps},
        **_identity(request),
        seed=_noise.traced_seed_of(key),
        dt=sde.period / timetable.looks,
        layers=timetable.layers,
        precision=_traced.working_dtype().name,
    )
    ending = {"blown_up": found.blown_up, "mixed": found.mixed, "status": status, "warnings": ()}
    return Average.of(sde.period, found.estimates, settings, **ending)


def _settle(
    request: _Request, seed: tuple[int, ...], checkpoint: Checkpoint, progress: bool
) -> Survey:
    """A pilot run, whose chains then go through any burn-in that was asked for."""
    found, duration = (
        survey_for_paths(request.sde, seed, request.start.x0, progress),
        request.start.burn_in,
    )
    if duration is None:
        if found.burn_in.escape:
            raise ConvergenceError(" ".join(found.burn_in.warnings))
        return found
    chains = found.ensemble
    _checks.work("burn_in", duration / found.dt * chains.chains, "Shorten it.")
    if duration <= found.burn_in.time:
        return found
    chains.start(chains.marked_states, chains.clock, chains.dtype)
    burned = _burn_in.burn_in(chains, duration, 0, progress, None, checkpoint)
    last = watch(chains, LOOKS)
    return dataclasses.replace(found, burn_in=burned, states=last[:, _settling.survivors(chains)])


def _goal(request: _Request, mixed: bool) -> Goal:
    asked, steps = request.tolerance, request.steps
    if steps is not None:
        return Goal(asked or _DEFAULT_TOLERANCE, steps, steps, stops_early=asked is not None)
    usual = min(_DEFAULT_WORK / step_cost(request.sde), _MOST_DEFAULT_STEPS)
    return Goal.within(usual if mixed else _UNMIXED_SHARE * usual, asked, _DEFAULT_TOLERANCE)


def _plain_call(
    request: _Request, seed: tuple[int, ...], checkpoint: Checkpoint, progress: bool
) -> Average:
    stepper, shards = request.stepper, shard_count()
    summer, chains, most_layers = _deal(request, shards)
    settings = _settings(request, **_identity(request), seed=seed, chains=chains)
    given = {"steps": request.steps, "order": request.order, "layers": request.layers}
    checkpoint.expect(lambda: {"function": "average"})
    checkpoint.expect(lambda: settings | given | request.start._asdict() | {SHARDS_SETTING: shards})

    found = _settle(request, seed, checkpoint, progress)
    sde, cloud = found.sde, found.cloud
    order = request.order or _extrapolation.order_on(sde, stepper, cloud)
    advised = found.dt
    if stepper.weak_order != found.ensemble.stepper.weak_order:
        advised = _step_size.accurate_step(sde, cloud, stepper.weak_order)
    for_turns = float(steps_for_turns(sde, cloud))
    dt = request.start.dt or 1 / max(1 / (_extrapolation.SHORTENING[order] * advised), for_turns)
    _checks.work("dt", sde.period / dt * chains, "Lengthen it.")

    averaging = Averaging(found, stepper, summer, order, chains, most_layers)
    goal = _goal(request, found.burn_in.mixed)
    estimates = averaging.run(goal, dt, request.start.dt is None, checkpoint, progress)
    runs, timetable = averaging.runs, averaging.timetable
    settings |= {
        "steps": averaging.steps,
        "dt": runs.long.clock.dt,
        "burn_in": found.burn_in.time,
        "x0": found.states[-1, :_KEPT_STARTS].tolist(),
        "order": order,
        "layers": timetable.layers,
        "precision": np.dtype(runs.short.dtype).name,
    }
    warnings = found.burn_in.warnings + _settling.lost_warnings(max(runs, key=_settling.blown_up))
    warnings += _settling.long_step_warnings(runs.long.clock.dt, advised)
    if runs.long.clock.dt * for_turns > 1 + _settling.STEP_SLACK:
        warnings.append(
            f"A step can go half way round a circle, which biases the velocity. Leave `dt` out, "
            f"or pass {1 / for_turns:.2g} or less."
        )
    warnings += _shortfalls(request, estimates, timetable, averaging.steps)
    lost = sum(map(_settling.blown_up, runs))
    ending = {"blown_up": lost, "mixed": found.burn_in.mixed, "warnings": warn(*warnings)}
    return Average.of(sde.period, estimates, settings, **ending)


def _is_blurred(request: _Request, estimates: Estimates, timetable: Timetable) -> Any:
    """Whether pooling the looks has rounded off the curve by more than the tolerance."""
    is_pooled = timetable.looks_per_layer > 1
    return is_pooled & (estimates.relative_blur > (request.tolerance or _DEFAULT_TOLERANCE))


def _shortfalls(
    request: _Request, estimates: Estimates, timetable: Timetable, steps: int
) -> list[str]:
    found, error = [], estimates.relative_error
    if not np.any(estimates.size):
        found.append(
            f"`fn` was zero throughout {steps:.2g} steps, so its standard error of 0 says nothing. "
            f"If it marks a rare event, pass more `steps`."
        )
    if np.any(few := estimates.rests_on_few):
        entry = f"Entry {np.argwhere(few)[0].tolist()} of `fn`" if np.ndim(few) else "`fn`"
        others = f", like {few.sum() - 1} more," if few.sum() > 1 else ""
        found.append(
            f"{entry}{others} owes its mean to a few rare events in {steps:.2g} steps, so its "
            f"standard error is unreliable. Pass more `steps`. If the mean then keeps growing, "
            f"the expectation is infinite."
        )
    if request.tolerance is not None and error > request.tolerance:
        needed = steps * (error / request.tolerance) ** 2
        fix = f"pass `steps` = {needed:.1g}"
        if estimates.relative_bias > request.tolerance:
            fix = "pass a shorter `dt`"
        found.append(
            f"The relative error is {error:.2g}, above `tolerance` = {request.tolerance:.2g}, "
            f"after {steps:.2g} steps. Raise `tolerance`, or {fix}."
        )
    if _is_blurred(request, estimates, timetable):
        found.append(
            f"The average changes too fast for its {timetable.layers} layers, which round off "
            f"at(t) by about {estimates.relative_blur:.2g} of its peak. The mean is not affected. "
            f"Pass more `layers`."
        )
    return found
