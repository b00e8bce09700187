"""The periodic density on given elements, for either backend, and their refinement."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements, pieces_for
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._jax_period import MAX_FACTOR_BYTES
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import KRYLOV_VECTORS, Nodal, Period
from pfp_jax.discretisation._periodic_system import PeriodicSystem
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.discretisation._timing import Timing
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import Context, Errors, measure
from pfp_jax.grid_solvers._backends import Route, SolverOptions, run_now, with_period
from pfp_jax.grid_solvers._outside import outer_wells
from pfp_jax.linalg._scipy_krylov import RECYCLED_VECTORS

_MAX_REFINEMENTS = 6
"""Each can quarter an element, so six reach below the shortest pulse that is seen."""
_REFINEMENT_MARGIN = 4
"""An error within this factor of its target is not worth a new set of factors."""
_RIPPLE_REDUCTION = 8
"""Asked of the error in time while it leaves ripples: twice the margin, so that it refines."""
_WORK_VECTORS = 12
"""Solutions, residuals and temporaries that live beside the Krylov basis."""


def bytes_needed(grid: Grid, nodes: int, backend: Route = "scipy") -> float:
    """Krylov vectors, coefficients in three copies, and the preconditioner's factors."""
    vectors = KRYLOV_VECTORS + _WORK_VECTORS + 3 * grid.dim * (grid.dim + 2)
    unknowns = grid.cells * nodes
    if backend == "jax":
        factors = min(4 * grid.cells / max(grid.shape) * unknowns, MAX_FACTOR_BYTES)
        return 8 * (vectors + KRYLOV_VECTORS) * unknowns + factors
    # Bytes for each unknown, of banded factors, of sparse ones, and of multigrid's levels.
    factors = {1: 2500, 2: 45 * math.log2(grid.cells), 3: 700}[grid.dim]
    return (8 * (vectors + 2 * RECYCLED_VECTORS) + factors) * unknowns


def check_memory(grid: Grid, nodes: int, backend: Route) -> None:
    require = _checks.require_device_memory if backend == "jax" else _checks.require_memory
    what = f"`grid`, with {grid.cells:,} cells at {nodes} times,"
    require(bytes_needed(grid, nodes, backend), what, "Use a smaller `shape` or fewer `layers`.")


def solve_and_measure(
    period: Period, context: Context, start: Nodal | None, tolerance: float, max_iterations: int
) -> tuple[Nodal, Errors]:
    """The probability of each cell at each node, and its errors. It neither warns nor raises."""
    system = PeriodicSystem(period)
    start = system.source if start is None else start
    found = system.converge(system.source, start, tolerance, max_iterations)
    return found.solution, measure(system, found, context, max_iterations)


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
) -> tuple[Float[Array, "nodes cells"], Errors]:
    """`solve_and_measure`, compiled. No model enters it, so all those on a grid share its code."""
    like = jnp.zeros_like(fields[0]), Errors.like(operator.grid.dim)
    arguments = context, start, tolerance, max_iterations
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


class _Attempt(NamedTuple):
    masses: Float[np.ndarray, "nodes cells"]
    iterations: int
    errors: Errors | None
    """None if time was so far from resolved that they were not worth measuring."""
    period: SciPyPeriod | None


@dataclass(frozen=True)
class _Level:
    """One set of elements, and the judgement of whether it needs refining."""

    operator: Operator
    elements: Elements
    options: SolverOptions
    may_refine: bool

    def finer(self, masses: Nodal, target: float) -> Elements | None:
        """Elements that would meet the target, if these do not and there is room for more."""
        errors = self.elements.errors(masses)
        if not (self.may_refine and errors.max() > _REFINEMENT_MARGIN * target):
            return None
        finer = self.elements.split(pieces_for(errors, target))
        needed = bytes_needed(self.operator.grid, len(finer.nodes), self.options.backend)
        return finer if needed <= self.options.memory else None

    def target(self, attempt: _Attempt) -> float:
        """The error in time to aim for."""
        finest, coarsest = self.options.time_errors
        if attempt.errors is None or self.finer(attempt.masses, coarsest):
            return coarsest
        target = float(np.clip(attempt.errors.space, finest, coarsest))
        # Small errors in time add up to ripples, where a narrow density travels far.
        largest = self.elements.errors(attempt.masses).max()
        if largest > attempt.errors.space and attempt.errors.negative_mass > target:
            return min(target, largest / _RIPPLE_REDUCTION)
        return target

    def with_scipy(
        self, fields: Fields, context: Context, start: Nodal | None, rough_tolerance: float
    ) -> _Attempt:
        """While time is far from resolved, a rough solution shows well enough where to refine."""
        options, period = self.options, SciPyPeriod(self.operator, self.elements, fields)
        system, iterations = PeriodicSystem(period), 0
        masses = np.array(system.source) if start is None else start
        tolerances = [rough_tolerance] if rough_tolerance > options.tolerance else []
        for tolerance in [*tolerances, options.tolerance]:
            with progress_bar("solve", None, "iterations", options.progress) as bar:
                found = system.converge(
                    system.source, masses, tolerance, options.max_iterations, report=bar.update
                )
            if not found.succeeded:
                ended = found.residual, found.needed, found.iterations, system.amplification
                raise ConvergenceError(_advice.not_converged(*ended))
            masses, iterations = found.solution, iterations + found.iterations
            if self.finer(masses, options.time_errors[1]):
                return _Attempt(masses, iterations, None, None)
        errors = measure(system, found, context, options.max_iterations)
        return _Attempt(masses, iterations, errors, period)

    def with_jax(self, fields: Fields, context: Context, start: Nodal | None) -> _Attempt:
        problem = self.operator, self.elements.as_arrays(), fields, context, start
        limits = self.options.tolerance, self.options.max_iterations
        masses, errors = run_now(density_kernel, "jax", *problem, *limits)
        if not errors.converged:
            raise ConvergenceError(*_advice.messages(errors, self.operator.grid, False))
        return _Attempt(masses, int(errors.iterations), errors, None)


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
    grid, elements = operator.grid, timing.elements
    wells = outer_wells(sde, grid, operator.edges)
    context = Context(np.float64(timing.forcing_error), wells, placed=np.True_)
    iterations, rough_tolerance = 0, 0.0
    for refinement in range(_MAX_REFINEMENTS + 1):
        check_memory(grid, len(elements.nodes), options.backend)
        fields = checked_fields(sde, operator, elements.inner_nodes)
        level = _Level(operator, elements, options, adaptive and refinement < _MAX_REFINEMENTS)
        if options.backend == "jax":
            attempt = level.with_jax(fields, context, start)
        else:
            attempt = level.with_scipy(fields, context, start, rough_tolerance)
        iterations += attempt.iterations
        target = level.target(attempt)
        finer = level.finer(attempt.masses, target)
        if finer is None:
            break
        start, elements = elements.resample(attempt.masses, finer), finer
        rough_tolerance = target / 2 if target == options.time_errors[1] else 0.0
        attempt = attempt._replace(period=None)  # its factors would double the peak memory

    assert attempt.errors is not None
    errors = attempt.errors._replace(iterations=np.int32(iterations))
    warnings = _advice.messages(errors, grid, fixed_elements=not adaptive)
    return Solution(operator, elements, fields, attempt.masses, errors, warnings, attempt.period)
