"""Finding the periodic density of a concrete model, with its error, refining time as needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfp_jax._runtime._devices import memory_limit, single_threaded_blas
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._drift_jumps import kink_error
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._space_time import (
    KRYLOV_VECTORS,
    RECYCLED_VECTORS,
    Nodal,
    PeriodicSystem,
)
from pfp_jax.grid_solvers import _assessment

_MOST_REFINEMENTS = 6
_REMEDY = (
    "Raise `max_iterations`. If it stalls, the grid is too coarse for the density: refine "
    "`shape`, or lower `order`."
)


@dataclass(frozen=True)
class SolverOptions:
    tolerance: float
    max_iterations: int
    progress: bool
    memory: float = field(default_factory=lambda: memory_limit() / 2)
    """Bytes beyond which time is not refined."""
    time_errors: tuple[float, float] = (1e-6, 2e-3)
    """The aim in time is the error in space, kept within these limits."""


@dataclass(frozen=True)
class Solution:
    system: PeriodicSystem
    masses: Nodal
    """The probability of each cell at each node."""
    diagnostics: dict[str, Any]
    warnings: list[str]


def bytes_needed(grid: Grid, nodes: int) -> float:
    """Krylov vectors, coefficients and sparse factors, for each unknown."""
    factors = {1: 2500, 2: 45 * math.log2(grid.cells), 3: 700}[grid.dim]
    vectors = KRYLOV_VECTORS + 2 * RECYCLED_VECTORS + 12 + 3 * grid.dim * (grid.dim + 2)
    return grid.cells * nodes * (8 * vectors + factors)


def check_memory(grid: Grid, nodes: int) -> None:
    what = f"`grid`, with {grid.cells:,} cells at {nodes} times,"
    require_memory(bytes_needed(grid, nodes), what, "Use a smaller `shape` or fewer `layers`.")


def converge(
    system: PeriodicSystem,
    rhs: Nodal,
    start: Nodal,
    options: SolverOptions,
    transpose: bool = False,
) -> tuple[Nodal, float, int]:
    """Solve to the tolerance or raise. Returns the solution, true residual and iterations."""
    size = float(np.linalg.norm(rhs)) or 1.0
    u, iterations, previous = start, 0, math.inf
    with progress_bar("solve", None, "iterations", options.progress) as bar:
        while True:
            remainder = rhs - system.apply(u, transpose)
            residual = float(np.linalg.norm(remainder))
            # The cap keeps an iterate that has run away from excusing its own residual.
            floor = min(system.rounding(u), 1e-5 * size)
            atol = max(options.tolerance * size / system.amplification, floor)
            if residual <= atol:
                return u, residual / size, iterations
            if iterations >= options.max_iterations or not residual < 0.9 * previous:
                remedy = (
                    _assessment.separated_wells(system) if system.amplification > 1e6 else _REMEDY
                )
                raise ConvergenceError(
                    f"The solve did not converge: residual {residual / size:.2g} after "
                    f"{iterations} iterations, where {atol / size:.2g} was needed. {remedy}"
                )
            allowed = options.max_iterations - iterations
            # The preconditioner magnifies rounding along a very slow mode. A round that aims
            # below that level diverges, whereas several rounds that stop above it do not.
            reach = floor / size * system.amplification
            aim = max(atol / 2, min(reach, 0.3) * residual)
            allowed = allowed if reach < 0.3 else min(allowed, KRYLOV_VECTORS)
            step, count = system.solve(remainder, aim, allowed, transpose, bar.update)
            u, iterations, previous = u + step, iterations + count, residual


@single_threaded_blas()
def find_density(
    operator: Operator,
    elements: Elements,
    fields_on: Callable[[Elements], Fields],
    options: SolverOptions,
    forcing_error: float,
    hidden: Callable[[Nodal], float] = lambda _: 0.0,
    start: Nodal | None = None,
    adaptive: bool = True,
) -> Solution:
    """Solve, then split the elements whose error in time is not small beside the error in space.

    `hidden` gives the share of the mass that lies in wells outside the box. Unless `adaptive`,
    the fields are fixed: neither time is refined, nor were jumps in x placed.
    """
    system = PeriodicSystem(operator, elements, fields_on(elements))
    u = np.array(system.source) if start is None else start
    iterations, passing, (finest, coarsest) = 0, 0.0, options.time_errors
    for last in [False] * _MOST_REFINEMENTS * adaptive + [True]:
        # While time is far from resolved, a rough solution shows well enough where to refine.
        for tolerance in sorted({options.tolerance, max(passing, options.tolerance)}, reverse=True):
            u, residual, more = converge(
                system, system.source, u, replace(options, tolerance=tolerance)
            )
            errors, iterations, target = elements.errors(u), iterations + more, coarsest
            if finer := not last and _finer(system, errors, target, options):
                break
        else:
            space_error = _assessment.space_error(system, u, options.max_iterations)
            space_error += kink_error(system.fields, operator.grid, operator.edges, u, adaptive)
            target = float(np.clip(space_error, finest, coarsest))
            # Small errors in time add up to ripples, where a narrow density travels far.
            if errors.max() > space_error and _assessment.negative_mass(operator, u) > target:
                target = min(target, errors.max() / 8)
            finer = not last and _finer(system, errors, target, options)
        if not finer:
            break
        del system  # its factors would double the peak memory
        system = PeriodicSystem(operator, finer, fields_on(finer))
        u, elements, passing = elements.resample(u, finer), finer, target / 2 * (target == coarsest)
    parts = {
        "space_error": space_error,
        "time_error": math.sqrt(elements.widths @ errors**2) + forcing_error,
        "solver_error": residual * system.amplification,
    }
    # On a coarse grid no order does much better than the last, but the ripples show the error.
    parts[max(parts, key=parts.__getitem__)] += 3 * _assessment.negative_mass(operator, u)
    diagnostics, warnings = _assessment.assess(system, u, parts, hidden(u))
    return Solution(
        system, u, diagnostics | {"residual": residual, "iterations": iterations}, warnings
    )


def _finer(
    system: PeriodicSystem, errors: np.ndarray, target: float, options: SolverOptions
) -> Elements | None:
    """Elements that would meet the target, if these do not and there is room for more."""
    finer = system.elements.split(system.elements.pieces_for(errors, target))
    fits = bytes_needed(system.operator.grid, len(finer.nodes)) <= options.memory
    return finer if fits and errors.max() > 4 * target else None
