"""The likelihood of a record."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._float64 import hoisted, in_float64
from pfp_jax._runtime._tracing import untraced
from pfp_jax.analysis._transition_terms import (
    Method,
    Plan,
    Refined,
    Terms,
    compiled,
    evaluate,
    one_by_one,
    plan_for,
    refine,
)
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import check_periodic, coefficients, has_tracers
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Status, tagged
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._transitions import Transitions, read_transitions
from pfp_jax.discretisation._lamperti import Chart, Extent, chart_for

_MOST_FORWARD = 32
"""Up to so many parameters, forward derivatives cost less than reverse ones, chiefly to compile."""
_NOTICEABLE = 0.1
"""An error of this size in a log-likelihood changes a likelihood ratio by a tenth."""
_MOST_SKEWNESS = 0.25
"""In the mean square. Ignoring it moves an estimate by up to about a sixth of a standard error."""


def log_likelihood(
    sde: PeriodicSDE,
    times: Any,
    states: Any,
    *,
    unit: Any = None,
    origin: Any = None,
    method: Method | None = None,
    tolerance: float | None = None,
    level: int | None = None,
    jumps: Any = None,
    grid: Grid | None = None,
    key: PRNGKeyArray | None = None,
) -> float | Float[Array, ""]:
    """Σₖ log p(tₖ₊₁, xₖ₊₁ | tₖ, xₖ): the log-likelihood of a record, given its first state.

    It works under `jit`, `vmap` and `grad` in the model's parameters, with the record closed over.
    A plain call refines each transition and warns of any doubt. A traced call can do neither, so
    make one plain call at typical parameters first.

    Args:
        sde: the model, with no absorbing walls.
        times: numbers, dates or durations, as for `histogram`, in any order. A list of such
            arrays, or leading axes, hold independent records.
        states: shape `(..., samples, dim)`, or a list with an array for each record. A sample with
            anything missing is a gap, which the transition from the sample before it spans.
        unit, origin: for dates and durations, the length of t = 1 and the date at which t = 0.
        method: by default "linear", the exact Gaussian, if the model is linear; else "grid", the
            Fokker–Planck equation, in one and two dimensions; else "second_order", a Gaussian
            whose moments are followed over sub-steps.
        tolerance: a transition is refined until its log density changes by less than this.
        level: a fixed level of refinement for all transitions, from 0, with no check. Traced calls
            take 1, or 2 if linear or on a plane. A fit's `settings["level"]` is the highest that
            it needed.
        jumps: the times within a period at which the forcing jumps. A plain call finds them.
        grid: its `shape` is the most cells that a transition may have, and its `bounds` must hold
            the record. None is needed, since each transition gets a grid of its own.
        key: is not needed, since nothing is drawn at random.

    Returns:
        A number. It is −∞, with a warning, if the model finds an observation impossible.

    Examples:
        >>> sde = pfp.models.linear(-1.0, 0.0, 2**0.5)  # after a long wait, X is N(0, 1)
        >>> print(f"{pfp.log_likelihood(sde, [0.0, 10.0], [0.0, 1.0]):.3f}")  # −(1 + log 2π)/2
        -1.419
    """
    _checks.instance("sde", sde, PeriodicSDE)
    sde = sde._checked()
    if key is not None:
        _checks.random_key(key)
    record = read_transitions(times, states, sde.dim, unit, origin)
    plan = plan_for(sde, record, method, grid, tolerance)
    if jumps is not None:
        plan = _with_jumps(plan, sde, jumps)
    if level is not None:
        level = _checks.choice("level", _checks.count("level", level, 0), range(plan.finest + 1))
    if fault := impossible_observation(sde, record):
        warn(fault)
        return -np.inf
    if has_tracers(sde):
        return _traced(sde, plan, _first_level(plan) + 1 if level is None else level)
    with untraced(), float64():
        return _plain(sde._astype(np.float64), plan, level)


def _first_level(plan: Plan) -> int:
    """A plane's coarsest grid serves only to steer a fit, and a linear model costs little."""
    is_plane = plan.method == "grid" and plan.record.states.shape[1] == 2
    return min(int(is_plane or plan.method == "linear"), plan.finest - 1)


def _with_jumps(plan: Plan, sde: PeriodicSDE, jumps: Any) -> Plan:
    _checks.not_traced("jumps", jumps)
    _checks.not_traced("period", sde.period, "With `jumps`, build the model from a plain period.")
    times = np.array([_checks.finite("jumps", t) for t in np.ravel(jumps)])
    return dataclasses.replace(plan, jumps=np.unique(times % sde.period), period=sde.period)


@compiled
def _on_batch(sde: PeriodicSDE, kernel: Any, *arguments: Any) -> tuple[Array, Any]:
    logs, notes = kernel(sde, *arguments)
    return logs[:, None], notes


def _plain(sde: PeriodicSDE, plan: Plan, level: int | None) -> float:
    check_periodic(sde, plan.record.states)
    chart: Chart = (None,) * sde.dim
    if plan.has_chart:
        chart = _chart(sde, Extent.of(plan.record))
    apply = one_by_one(lambda *arguments: _on_batch(sde, *arguments))
    levels = np.full(len(plan.record.ends), _first_level(plan) if level is None else level)
    terms = evaluate(apply, plan, chart, plan.batches(np.arange(len(levels)), levels))
    found = Refined(levels, terms, np.zeros(len(levels)))
    if level is None:
        found = refine(apply, plan, chart, levels, terms)
    warn(*doubts(plan, found))
    return float(np.nan_to_num(found.terms.logs.sum(), nan=-np.inf, neginf=-np.inf))


_chart = compiled(chart_for)


def _traced(sde: PeriodicSDE, plan: Plan, level: int) -> Float[Array, ""]:
    count = len(plan.record.ends)
    groups = plan.batches(np.arange(count), np.full(count, level))

    def total() -> tuple[Array, Array]:
        model = sde._astype(np.float64)

        def apply(kernel: Any, *arguments: Any) -> tuple[Array, Any]:
            *shared, batches = arguments
            # A derivative repeats each batch, and so needs the memory of one alone.
            each = jax.checkpoint(lambda batch: kernel(model, *shared, batch))
            logs, notes = jax.lax.map(each, jax.tree.map(jnp.asarray, batches))
            return logs[..., None], notes

        chart: Chart = (None,) * sde.dim
        if plan.has_chart:
            chart = jax.lax.stop_gradient(chart_for(model, Extent.of(plan.record)))
        terms = evaluate(apply, plan, chart, groups)
        is_doubtful = jnp.any(~terms.is_resolved) | _are_too_far_apart(plan, terms)
        return terms.logs.sum(), is_doubtful.astype(float)

    value, is_doubtful = _with_gradient(total)
    faults = [~jnp.isfinite(value), is_doubtful > 0]
    status = tagged(jnp.select(faults, [np.int32(Status.NOT_FINITE), np.int32(Status.INACCURATE)]))
    return jnp.where(status == Status.NOT_FINITE, -jnp.inf, value)


def _with_gradient(thunk: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`in_float64` for a number and a flag. One pass gives both, and the number's derivative."""
    function, tracers = hoisted(thunk)
    free = [i for i, tracer in enumerate(tracers) if jnp.issubdtype(tracer.dtype, jnp.floating)]
    derivative = jax.jacfwd if sum(tracers[i].size for i in free) <= _MOST_FORWARD else jax.jacrev

    def with_copy(*values: Array) -> tuple[Array, tuple[Array, Array]]:
        found = function(*values)
        return found[0], found

    @jax.custom_jvp
    def value(*values: Array) -> tuple[Array, Array]:
        return in_float64(lambda: function(*values))

    @value.defjvp
    def with_change(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[tuple, tuple]:
        both = derivative(with_copy, tuple(free), has_aux=True)
        slopes, found = in_float64(lambda: both(*values))
        products = [jnp.sum(slope * changes[i]) for slope, i in zip(slopes, free, strict=True)]
        zero = jnp.zeros_like(found[0])
        return found, (sum(products, zero).astype(zero.dtype), zero)

    return value(*tracers)


def impossible_observation(sde: PeriodicSDE, record: Transitions) -> str | None:
    """Name the first that lies beyond a wall, or where a concrete model is undefined."""
    advice = "Correct it, write NaN in its place, or change the model."
    for index, axis in enumerate(sde.boundaries):
        if not (inside := axis.contains(0.0, record.states[:, index])).all():
            culprit = record.describe(int(np.argmin(inside)))
            return f"The model finds {culprit} impossible: it lies beyond {axis}. {advice}"
    if has_tracers(sde):
        return None
    drift, covariance = coefficients(sde, record.times / sde.period, record.states)
    if (finite := np.isfinite(drift).all(axis=1) & np.isfinite(covariance).all(axis=(1, 2))).all():
        return None
    culprit = record.describe(int(np.argmin(finite)))
    return f"The model finds {culprit} impossible: its coefficients are not finite there. {advice}"


def _are_too_far_apart(plan: Plan, terms: Terms) -> Any:
    return (plan.method == "second_order") & ~((terms.skewness**2).mean() <= _MOST_SKEWNESS**2)


def doubts(plan: Plan, found: Refined) -> list[str]:
    """What a user must know of these terms."""
    terms, messages = found.terms, []

    def worst(values: np.ndarray) -> str:
        return plan.record.describe(plan.record.ends[np.argmax(values)])

    if (lost := ~np.isfinite(terms.logs[:, 0])).any():
        return [no_density(plan, lost)]
    remote = ~terms.is_resolved
    if remote.any():
        messages.append(
            f"The model finds {worst(np.where(remote, terms.distance, -1))} all but impossible"
            f"{f', and {remote.sum() - 1} more' if remote.sum() > 1 else ''}: it lies further out "
            f"than the grid resolves, so a Gaussian tail stands in for its density. Check the "
            f"value and the model's noise, and write NaN in its place if it is an error."
        )
    if (error := np.linalg.norm(changes := found.changes * ~remote)) > _NOTICEABLE and (
        changes[found.levels + 1 == plan.finest] > plan.tolerance
    ).any():
        messages.append(
            f"The log-likelihood may be off by {error:.2g}, as it still changes at the finest "
            f"level, most at {worst(changes)}. Look for a coefficient that jumps in x, a wall that "
            f"`axes` omits, or a `grid` with too few cells."
        )
    skewness = np.sqrt(np.mean(terms.skewness**2))
    if _are_too_far_apart(plan, terms):
        messages.append(
            f"The samples are too far apart for the second-order approximation: it takes each "
            f"transition as Gaussian, but their skewness is about {skewness:.2g}, and largest "
            f"before {worst(terms.skewness)}. Use closer samples, or coordinates in which the "
            f"model is more nearly linear, such as logarithms."
        )
    return messages


def no_density(plan: Plan, lost: np.ndarray) -> str:
    return (
        f"The model finds {plan.record.describe(plan.record.ends[np.argmax(lost)])} impossible: "
        f"the step to it has no density, as {lost.sum()} steps in all have none. Noise must reach "
        f"every coordinate, and the model must not explode between samples that are this far apart."
    )
