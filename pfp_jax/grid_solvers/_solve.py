"""The periodic density with no sampling."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import (
    coefficients,
    concrete,
    has_tracers,
    is_staged,
    is_steady,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._errors import warn
from pfp_jax.core._forcing import sample_phases, signal_at
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation import _elements
from pfp_jax.discretisation._drift_jumps import place_jumps
from pfp_jax.discretisation._elements import STEADY, Elements
from pfp_jax.discretisation._operator import Fields, Operator, check_grid, on_grid
from pfp_jax.discretisation._space_time import Nodal, PeriodicSystem
from pfp_jax.grid_solvers._assessment import mass_in_other_wells
from pfp_jax.grid_solvers._direct import Solution, SolverOptions, check_memory, find_density
from pfp_jax.grid_solvers._implicit import differentiable

ORDERS = (2, 4, 6, 8, 10)


def solve(
    sde: PeriodicSDE,
    grid: Grid,
    *,
    order: int = 8,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    progress: bool = True,
) -> GridDensity:
    """Solve ∂ₜu = −∇·(fu) + ½∇∇:(Σu) with u(t + T) = u(t) and ∫u = 1, in 1 to 3 dimensions.

    No mass crosses the edge of the box, so the box must hold the density. Time is resolved
    adaptively: `grid.layers` sets the least resolution and the times of `values`.
    `jax.grad` passes through, with respect to anything the model depends on smoothly.

    Args:
        order: of the stencils in space: 2, 4, 6, 8 or 10.
        tolerance: on the residual, relative to the size of the density.

    Returns:
        A density whose diagnostics hold `error_estimate` (relative L2), its parts `space_error`,
        `time_error`, `solver_error` and `mass_outside`, and `negative_mass`, `residual` and
        `iterations`. Under `jax.jit` or `jax.vmap` they are empty, though warnings still appear.

    Raises:
        ConvergenceError: if the residual does not reach the tolerance.
    """
    operator, options = prepare(sde, grid, order, tolerance, max_iterations, progress)
    if not has_tracers(sde):
        density = as_density(sde, solve_concrete(sde, operator, options), options)
    elif is_staged(sde):
        return _density(sde, operator, options, *_solve_staged(sde, operator, options), Record())
    else:
        solution = solve_concrete(concrete(sde), operator, options)
        fields = _traced_fields(sde, operator, solution.system.elements)
        masses: AnyArray = differentiable(
            lambda _: solution.masses, lambda _: solution.system, options, fields
        )
        density = as_density(sde, dataclasses.replace(solution, masses=masses), options)
    warn(*density.diagnostics["warnings"])
    return density


def as_density(sde: PeriodicSDE, solution: Solution, options: SolverOptions) -> GridDensity:
    system, report = solution.system, Record(**solution.diagnostics, warnings=solution.warnings)
    return _density(sde, system.operator, options, system.elements, solution.masses, report)


def _density(
    sde: PeriodicSDE,
    operator: Operator,
    options: SolverOptions,
    elements: Elements,
    masses: AnyArray,
    diagnostics: Record,
) -> GridDensity:
    return GridDensity(
        grid=operator.grid,
        period=sde.period,
        settings=Record(method="direct", order=operator.order, tolerance=options.tolerance),
        diagnostics=diagnostics,
        **layout(operator, elements, masses / operator.grid.cell_volume),
    )


def prepare(
    sde: PeriodicSDE, grid: Grid, order: int, tolerance: float, max_iterations: int, progress: bool
) -> tuple[Operator, SolverOptions]:
    """Check the arguments that `solve` and `floquet` share."""
    edges = check_grid(sde, grid, order, ORDERS)
    options = SolverOptions(
        _checks.positive("tolerance", tolerance),
        _checks.count("max_iterations", max_iterations),
        progress,
    )
    check_memory(grid, 1 if is_steady(sde) else _elements.node_count(grid.layers))
    return Operator(grid, edges, order), options


def layout(operator: Operator, elements: Elements, nodal: AnyArray) -> dict[str, Any]:
    """The private fields of a function that lives on the solver's nodes."""
    return {
        "_nodal": nodal.reshape(-1, *operator.grid.shape),
        "_timeline": elements,
        "_edges": operator.edges,
        "_points": min(operator.order, 8),
        "_weights": tuple(tuple(axis.weights.tolist()) for axis in operator.axes),
    }


def fields_on(sde: PeriodicSDE, operator: Operator, elements: Elements) -> Fields:
    check_memory(operator.grid, len(elements.nodes))
    return operator.fields(*on_grid(sde, operator.grid, elements.inner_nodes))


class Timing(NamedTuple):
    elements: Elements
    missed: float
    """The share of the forcing that they do not resolve."""


def first_timing(sde: PeriodicSDE, grid: Grid, layers: int) -> Timing:
    if is_steady(sde):
        return Timing(STEADY, 0.0)

    def signal(phases: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_signal(coefficients, sde, grid, phases), posinf=0, neginf=0)

    return Timing(*_elements.fit_elements(signal, layers))


def solve_concrete(
    sde: PeriodicSDE,
    operator: Operator,
    options: SolverOptions,
    timing: Timing | None = None,
    start: Nodal | None = None,
) -> Solution:
    elements, missed = timing or first_timing(sde, operator.grid, operator.grid.layers)
    fields = functools.partial(fields_on, sde, operator)
    hidden = functools.partial(mass_in_other_wells, sde, operator.grid, operator.edges)
    return find_density(operator, elements, fields, options, missed, hidden, start)


def _signal(
    evaluate: Callable[..., Any], sde: PeriodicSDE, grid: Grid, phases: np.ndarray
) -> AnyArray:
    return signal_at(evaluate, sde, some_rows(grid.points.reshape(-1, grid.dim), 12), phases)


def _traced_fields(sde: PeriodicSDE, operator: Operator, elements: Elements) -> Fields:
    points, phases = operator.grid.points.reshape(-1, sde.dim), elements.inner_nodes
    drift, covariance = traced_coefficients(sde, phases[:, None], points)
    placed = place_jumps(sde, operator.grid, phases, drift)
    return jax.jit(operator.fields)(placed * sde.period, covariance * sde.period)


def _solve_staged(
    sde: PeriodicSDE, operator: Operator, options: SolverOptions
) -> tuple[Elements, AnyArray]:
    """Under jit or vmap, shapes are fixed before any value is known, so the elements are equal,
    and twice as many as an adaptive solve would start from."""
    elements = STEADY if is_steady(sde) else _elements.uniform_elements(2 * operator.grid.layers)
    signal = functools.partial(_signal, traced_coefficients, sde, operator.grid)
    probes = signal(sample_phases()), signal(elements.inner_nodes)

    def on_host(fields: Fields, samples: np.ndarray, at_nodes: np.ndarray) -> Nodal:
        if not all(np.isfinite(field).all() for field in fields):
            raise ValueError(
                "`drift` or `diffusion` is not finite on the grid. Solve outside jit to see where."
            )
        missed = float(_elements.forcing_errors(elements, samples, at_nodes).sum())
        solution = find_density(
            operator, elements, lambda _: fields, options, missed, adaptive=False
        )
        warn(*solution.warnings)
        return solution.masses

    system = functools.partial(PeriodicSystem, operator, elements)
    fields = _traced_fields(sde, operator, elements)
    return elements, differentiable(
        on_host, system, options, fields, *jax.lax.stop_gradient(probes)
    )
