"""The periodic density on given elements, for either backend, and their refinement."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Nodal, Period
from pfp_jax.discretisation._periodic_system import PATIENCE, Converged, PeriodicSystem
from pfp_jax.discretisation._reentry import Resets
from pfp_jax.discretisation._reentry_system import ReentrySystem, system_for
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.discretisation._timing import Timing
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import Context, Errors, measure, truncation
from pfp_jax.grid_solvers._backends import Route, SolverOptions, run_now, with_period
from pfp_jax.grid_solvers._exit_rates import RateErrors, as_signal, measure_exits
from pfp_jax.grid_solvers._memory import check_memory, compact_fields
from pfp_jax.grid_solvers._outside import outer_wells
from pfp_jax.grid_solvers._splitting import Level
from pfp_jax.grid_solvers._walled import Coefficients, Outcome, Posed, outcome

_MAX_REFINEMENTS = 6
"""Each can quarter an element, so six reach below the shortest pulse that is seen."""
_ROUGH_SHARE = 1 / 4
"""Of the coarsest error in time: the tolerance of a solve that only shows where to refine."""
_LEAST_SAVING = 10
"""Such a solve is not worth a restart unless its tolerance is this many times the real one."""


def _measured(
    system: PeriodicSystem, found: Converged, context: Context, max_iterations: int
) -> tuple[Errors, RateErrors | None]:
    if isinstance(system, ReentrySystem):
        return measure_exits(system, found, context, max_iterations)
    truncated = truncation(system, found.solution, context, max_iterations)
    return measure(system, found, context, truncated), None


def solve_and_measure(
    period: Period,
    resets: Resets,
    context: Context,
    start: Nodal | None,
    tolerance: float,
    max_iterations: int,
) -> tuple[Nodal, Errors, RateErrors | None]:
    """The probability of each cell at each node, and its errors. It neither warns nor raises."""
    system = system_for(period, resets)
    found = system.density(system.source if start is None else start, tolerance, max_iterations)
    return found.solution, *_measured(system, found, context, max_iterations)


@functools.partial(jax.jit, static_argnums=(0, 1))
def density_kernel(
    backend: Route,
    operator: Operator,
    elements: Elements,
    fields: Fields,
    context: Context,
    start: Float[Array, "nodes cells"] | None,
    tolerance: float,
    max_iterations: int,
    resets: Resets = (),
) -> tuple[Float[Array, "nodes cells"], Errors, RateErrors | None]:
    """`solve_and_measure`, compiled. No model enters it, so all those on a grid share its code."""
    of_rates = RateErrors.like(len(operator.exits)) if operator.exits else None
    like = jnp.zeros_like(fields[0]), Errors.like(operator.grid.dim), of_rates
    arguments = resets, context, start, tolerance, max_iterations
    return with_period(solve_and_measure, like, backend, operator, elements, fields, *arguments)


@dataclass(frozen=True)
class Solution:
    operator: Operator
    elements: Elements
    fields: Fields
    masses: Float[np.ndarray, "nodes cells"]
    """The probability of each cell at each node."""
    errors: Errors
    warnings: list[str]
    period: SciPyPeriod | None
    """With its factors, for a caller that has more to solve."""
    exits: tuple[Outcome, RateErrors] | None = None
    """Among absorbing walls."""


class _Next(NamedTuple):
    """The elements to try next, and what earlier ones have shown."""

    elements: Elements
    unresolved: bool = False
    """Whether even these aim only at the coarsest error in time."""
    stalled: bool = False
    """Whether a solve has needed a better preconditioner."""


class _Attempt(NamedTuple):
    masses: Float[np.ndarray, "nodes cells"]
    iterations: int
    next: _Next | None
    errors: Errors | None = None
    """None if it was clear, before they were measured, that the elements must be split."""
    period: SciPyPeriod | None = None
    rate_errors: RateErrors | None = None


def _next(level: Level, masses: Nodal, target: float, stalled: bool = False) -> _Next | None:
    finer = level.finer(masses, target)
    return None if finer is None else _Next(finer, target == level.options.time_errors[1], stalled)


def _following(
    level: Level, masses: Nodal, errors: Errors, of_rates: RateErrors | None, stalled: bool = False
) -> _Next | None:
    """The flux through a wall may vary faster than the density does, and be known better."""
    following = _next(level, masses, level.target(masses, errors), stalled)
    if following or of_rates is None:
        return following
    rates = as_signal(level.elements, level.operator.exit_rates(level.fields, masses))
    return _next(level, rates, max(float(of_rates.space), level.options.time_errors[0]), stalled)


def _converge(
    system: PeriodicSystem, start: Nodal, tolerance: float, limit: int, options: SolverOptions
) -> Converged:
    with progress_bar("solve", None, "iterations", options.progress) as bar:

        def report() -> None:
            bar.update()
            options.charge(start.size, 1)

        return system.density(start, tolerance, limit, report)


def _with_scipy(
    level: Level, resets: Resets, context: Context, start: Nodal | None, plan: _Next
) -> _Attempt:
    """It stops as soon as it is clear that the elements must be split: when a rough solution shows
    it, or when they are too long for the preconditioner."""
    options, period = level.options, SciPyPeriod(level.operator, level.elements, level.fields)
    if plan.stalled and period.can_sharpen:
        period.sharpen()
    system, iterations, coarsest = system_for(period, resets), 0, options.time_errors[1]
    masses = np.array(system.source) if start is None else start
    tolerances, rough = [options.tolerance], _ROUGH_SHARE * coarsest
    in_doubt = level.may_refine and (plan.unresolved or (level.is_costly and start is None))
    if in_doubt and rough > _LEAST_SAVING * options.tolerance:
        tolerances.insert(0, rough)

    steadier = None if plan.stalled or options.max_iterations <= PATIENCE else level.steadier()
    if steadier is not None:
        found = _converge(system, masses, tolerances[0], PATIENCE, options)
        masses, iterations = found.solution, found.iterations
        if iterations >= PATIENCE and not found.is_half_done:
            return _Attempt(masses, iterations, _Next(steadier, stalled=True))

    for tolerance in tolerances:
        found = _converge(system, masses, tolerance, options.max_iterations, options)
        if not found.succeeded:
            ended = found.residual, found.needed, found.iterations, system.amplification
            raise ConvergenceError(_advice.not_converged(*ended))
        masses, iterations = found.solution, iterations + found.iterations
        is_rough, stalled = tolerance > options.tolerance, plan.stalled or period.is_sharp
        target = level.previewed_target(system, masses) if is_rough else coarsest
        if following := _next(level, masses, target, stalled):
            return _Attempt(masses, iterations, following)
    errors, of_rates = _measured(system, found, context, options.max_iterations)
    following = _following(level, masses, errors, of_rates, stalled)
    return _Attempt(masses, iterations, following, errors, period, of_rates)


def _with_jax(level: Level, resets: Resets, context: Context, start: Nodal | None) -> _Attempt:
    problem = level.operator, level.elements.as_arrays(), level.fields, context, start
    limits = level.options.tolerance, level.options.max_iterations
    masses, errors, of_rates = run_now(density_kernel, "jax", *problem, *limits, resets)
    if not errors.converged:
        raise ConvergenceError(*_advice.messages(errors, level.operator.grid, False))
    following = _following(level, masses, errors, of_rates)
    return _Attempt(masses, int(errors.iterations), following, errors, None, of_rates)


def _solution(
    level: Level, given: Coefficients, attempt: _Attempt, iterations: int, adaptive: bool
) -> Solution:
    assert attempt.errors is not None
    errors = attempt.errors._replace(iterations=np.int32(iterations))
    warnings = _advice.messages(errors, level.operator.grid, not adaptive, attempt.rate_errors)
    discrete = level.operator, level.elements, level.fields
    exits = None
    if attempt.rate_errors is not None:
        exits = outcome(level.operator, level.elements, given, attempt.masses), attempt.rate_errors
    return Solution(*discrete, attempt.masses, errors, warnings, attempt.period, exits)


def find_density(
    sde: PeriodicSDE,
    operator: Operator,
    options: SolverOptions,
    timing: Timing,
    start: Nodal | None = None,
    adaptive: bool = True,
) -> Solution:
    """Solve for a concrete model, and if `adaptive`, split the elements whose error in time is not
    small beside the error in space."""
    grid, plan, posed = operator.grid, _Next(timing.elements), Posed(sde, operator)
    posed.check()
    wells = outer_wells(posed.model, grid, operator.edges)
    context = Context(np.float64(timing.forcing_error), wells, placed=np.True_)
    check_memory(grid, len(plan.elements.nodes), options.backend)
    iterations, refinements = 0, 0
    while True:
        options.charge(grid.cells * len(plan.elements.nodes), 0)
        fields = compact_fields(posed.model, operator, plan.elements.inner_nodes)
        given = posed.coefficients(plan.elements, fields)
        may_refine = adaptive and refinements < _MAX_REFINEMENTS
        level = Level(operator, plan.elements, fields, options, may_refine)
        if options.backend == "jax":
            attempt = _with_jax(level, given.resets, context, start)
        else:
            attempt = _with_scipy(level, given.resets, context, start, plan)
        iterations += attempt.iterations
        if attempt.next is None:
            return _solution(level, given, attempt, iterations, adaptive)
        start = plan.elements.resample(attempt.masses, attempt.next.elements)
        plan, refinements = attempt.next, refinements + 1
        del attempt, level, fields, given  # they would double the peak memory
