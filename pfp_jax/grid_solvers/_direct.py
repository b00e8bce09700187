"""Finding the periodic density of a concrete model, with its error, refining time as needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfp_jax._devices import memory_limit, require_memory, single_threaded_blas
from pfp_jax._errors import ConvergenceError
from pfp_jax._grid import Grid
from pfp_jax._progress import progress_bar
from pfp_jax.grid_solvers._elements import Elements
from pfp_jax.grid_solvers._operator import Fields, Operator
from pfp_jax.grid_solvers._space_time import (
    KRYLOV_VECTORS,
    RECYCLED_VECTORS,
    Nodal,
    PeriodicSystem,
)

_MOST_REFINEMENTS = 5
_REMEDY = (
    "Raise `max_iterations`. If it stalls, the grid is too coarse for the density: refine "
    "`shape`, or lower `order`."
)


@dataclass(frozen=True)
class Effort:
    tolerance: float
    max_iterations: int
    progress: bool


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


def _separated_wells(system: PeriodicSystem) -> str:
    return (
        f"The slowest mode lasts {system.amplification:.1g} periods or more, so the weights of "
        f"separated wells are lost in rounding, or are not unique. Add noise, or put walls "
        f"around one well."
    )


def converge(
    system: PeriodicSystem, rhs: Nodal, start: Nodal, effort: Effort, transpose: bool = False
) -> tuple[Nodal, float, int]:
    """Solve to the tolerance or raise. Returns the solution, true residual and iterations."""
    size = float(np.linalg.norm(rhs)) or 1.0
    u, iterations, previous = start, 0, math.inf
    with progress_bar("solve", None, "iterations", effort.progress) as bar:
        while True:
            remainder = rhs - system.apply(u, transpose)
            residual = float(np.linalg.norm(remainder))
            # The cap keeps an iterate that has run away from excusing its own residual.
            floor = min(system.rounding(u), 1e-5 * size)
            goal = max(effort.tolerance * size / system.amplification, floor)
            if residual <= goal:
                return u, residual / size, iterations
            if iterations >= effort.max_iterations or not residual < 0.9 * previous:
                remedy = _separated_wells(system) if system.amplification > 1e7 else _REMEDY
                raise ConvergenceError(
                    f"The solve did not converge: residual {residual / size:.2g} after "
                    f"{iterations} iterations, where {goal / size:.2g} was needed. {remedy}"
                )
            allowed = effort.max_iterations - iterations
            step, count = system.solve(remainder, goal / 2, allowed, transpose, bar.update)
            u, iterations, previous = u + step, iterations + count, residual


@single_threaded_blas()
def find_density(
    operator: Operator,
    elements: Elements,
    fields_on: Callable[[Elements], Fields],
    effort: Effort,
    forcing_error: float,
    refine: bool = True,
) -> Solution:
    """Solve, then split the elements whose error in time is not small beside the error in space."""
    system = PeriodicSystem(operator, elements, fields_on(elements))
    u, residual, iterations = converge(system, system.source, np.array(system.source), effort)
    space_error = _space_error(system, u, effort)
    target, errors = float(np.clip(space_error, 1e-6, 3e-3)), elements.errors(u)
    for _ in range(_MOST_REFINEMENTS if refine else 0):
        finer = elements.split(elements.pieces_for(errors, target))
        if (
            errors.max() <= 4 * target
            or bytes_needed(operator.grid, len(finer.nodes)) > memory_limit() / 2
        ):
            break
        del system  # its factors would double the peak memory
        system = PeriodicSystem(operator, finer, fields_on(finer))
        u, residual, more = converge(system, system.source, elements.resample(u, finer), effort)
        elements, errors, iterations = finer, finer.errors(u), iterations + more
    parts = {
        "space_error": space_error,
        "time_error": math.sqrt(elements.widths @ errors**2) + forcing_error,
        "solver_error": residual * system.amplification,
    }
    diagnostics, warnings = _assess(system, u, parts)
    return Solution(
        system, u, diagnostics | {"residual": residual, "iterations": iterations}, warnings
    )


def _space_error(system: PeriodicSystem, u: Nodal, effort: Effort) -> float:
    """Twice the change that stencils two orders higher would make, to first order."""
    defect = system.defect(u)
    goal = max(
        0.003 * float(np.linalg.norm(defect)) / system.amplification, system.rounding(u) / 100
    )
    correction, _ = system.solve(defect, goal, min(effort.max_iterations, KRYLOV_VECTORS))
    return 2 * float(np.linalg.norm(correction) / np.linalg.norm(u))


def _assess(
    system: PeriodicSystem, u: Nodal, parts: dict[str, float]
) -> tuple[dict[str, Any], list[str]]:
    operator, warnings = system.operator, []
    grid = operator.grid
    shaped = u.reshape(-1, *grid.shape)
    outside = _mass_beyond_edges(operator, shaped)
    mass_outside = min(1.0, sum(outside.values()))
    negative = float((np.maximum(-u, 0) @ operator.weights).max())
    if mass_outside > 1e-3:
        axis, side = max(outside, key=outside.__getitem__)
        warnings.append(
            f"The box cuts off mass: roughly {mass_outside:.1g} of it would lie outside, most of "
            f"that {('below', 'above')[side]} {grid.bounds[axis][side]:g} in coordinate {axis}. "
            f"Widen `bounds` there. If no box is wide enough, the model has no periodic density."
        )
    if parts["space_error"] > 0.01 or negative > 1e-3:
        roughness = [np.linalg.norm(np.diff(shaped, 4, axis=1 + i)) for i in range(grid.dim)]
        axis = int(np.argmax(roughness))
        warnings.append(
            f"The grid is too coarse: the error is about {parts['space_error']:.2g} and the "
            f"negative mass {negative:.2g}. Raise `shape`, first from {grid.shape[axis]} to "
            f"{2 * grid.shape[axis]} cells along coordinate {axis}, or tighten `bounds`."
        )
    if parts["time_error"] > 0.01:
        warnings.append(
            f"The period is not resolved: the error in time is about {parts['time_error']:.2g}. "
            f"Raise `layers`. Forcing that jumps is followed exactly only outside jax.jit and vmap."
        )
    if parts["solver_error"] > 0.01:
        warnings.append(_separated_wells(system))
    estimate = {"error_estimate": sum(parts.values()) + mass_outside}
    return estimate | parts | {"mass_outside": mass_outside, "negative_mass": negative}, warnings


def _mass_beyond_edges(operator: Operator, masses: np.ndarray) -> dict[tuple[int, int], float]:
    """For each open edge, the largest tail that continues the decay of its last cells."""
    tails = {}
    for axis, edges in enumerate(operator.edges):
        slabs = np.moveaxis(masses, 1 + axis, 0).reshape(masses.shape[1 + axis], len(masses), -1)
        marginal = np.abs(slabs.sum(axis=2))
        for side, (last, inner) in enumerate([marginal[[0, 1]], marginal[[-1, -2]]]):
            if edges[side] == "open":
                decay = np.minimum(
                    last / np.maximum(inner, 1e-300), 1 - min(0.5, 16 / len(marginal))
                )
                tails[axis, side] = float(np.max(last / (1 - decay)))
    return tails
