"""What `solve` and `floquet` are asked, checked; and how they discretise it, plain or traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._coefficients import compiled_for_model, is_staged, is_steady
from pfp_jax.core._forcing import may_jump
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import STAGES, STEADY, Elements
from pfp_jax.discretisation._fields import traced_checks, traced_fields
from pfp_jax.discretisation._frame import reaching_walls
from pfp_jax.discretisation._operator import Fields, Operator, check_grid
from pfp_jax.discretisation._timing import Timing, element_count, fitted_timing, fixed_timing
from pfp_jax.grid_solvers._assessment import Context
from pfp_jax.grid_solvers._backends import Backend, SolverOptions, checked_options
from pfp_jax.grid_solvers._memory import check_memory
from pfp_jax.grid_solvers._outside import outer_wells
from pfp_jax.grid_solvers._walled import Posed, held_steps

ORDERS = (2, 4, 6, 8, 10)
_MIN_ELEMENTS_WITH_JUMPS = 16
"""Under tracing, for a forcing that may jump: enough for a table of the twelve months."""

GivenElements = int | tuple[float, ...]


class TracedProblem(NamedTuple):
    elements: Elements
    fields: Fields
    context: Context
    status: Int[Array, ""]
    """Of the model itself."""


@dataclass(frozen=True)
class Request:
    operator: Operator
    options: SolverOptions
    elements: GivenElements | None
    held_steps: int = 0
    """Through a refractory time."""

    def timing(self, sde: PeriodicSDE) -> Timing:
        """The elements from which a concrete model's solve starts."""
        grid = self.operator.grid
        if self.elements is None or is_steady(sde):
            return fitted_timing(sde, grid, grid.layers)
        return fixed_timing(sde, grid, self.elements)

    def traced_problem(self, sde: PeriodicSDE, always_elements: bool = False) -> TracedProblem:
        """For use within `in_float64`. With `always_elements`, a steady model gets them too."""
        return _traced_problem(widened(sde), self, always_elements)

    def posed(self, sde: PeriodicSDE) -> Posed:
        return Posed(sde, self.operator, self.held_steps)

    def settings(self, elements: Elements) -> dict[str, Any]:
        return {
            "order": self.operator.order,
            "tolerance": self.options.tolerance,
            "backend": self.options.backend,
            "elements": elements.edges,
        }


@compiled_for_model
def _traced_problem(sde: PeriodicSDE, request: Request, always_elements: bool) -> TracedProblem:
    operator, grid = request.operator, request.operator.grid
    if is_steady(sde) and not always_elements:
        elements, forcing_error = Timing(STEADY, 0.0)
    else:
        given = request.elements or _traced_element_count(sde, grid)
        elements, forcing_error = fixed_timing(sde, grid, given)
    check_memory(grid, len(elements) * elements.stages, request.options.backend)
    status, placed = traced_checks(sde, grid, elements.inner_nodes)
    context = Context(jnp.asarray(forcing_error), outer_wells(sde, grid, operator.edges), placed)
    return TracedProblem(
        elements, traced_fields(sde, operator, elements.inner_nodes), context, status
    )


def widened(sde: PeriodicSDE) -> PeriodicSDE:
    """With its parameters in the precision of the surrounding block."""
    return sde._lifted(jnp.result_type(float))


def _traced_element_count(sde: PeriodicSDE, grid: Grid) -> int:
    """Nothing can be refined later, so twice what a plain call starts from."""
    count = element_count(2 * grid.layers)
    return max(count, _MIN_ELEMENTS_WITH_JUMPS) if may_jump(sde) else count


def checked_elements(elements: Any) -> GivenElements | None:
    if elements is None:
        return None
    fix = "They fix the shapes of the solve, so close over them, or make them a static argument."
    _checks.not_traced("elements", elements, fix)
    if np.ndim(elements) == 0:
        return _checks.count("elements", elements)
    try:
        edges = np.asarray(elements, float)
    except (TypeError, ValueError):
        edges = np.zeros(1)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or edges[0] != 0
        or edges[-1] != 1
        or not np.all(np.diff(edges) > 0)
    ):
        raise ValueError(
            f"`elements` must be a number of time elements, or their edges as phases that rise "
            f'from 0 to 1, but got {elements!r}. Pass settings["elements"] of an earlier result.'
        )
    return tuple(edges.tolist())


def checked_request(
    sde: PeriodicSDE,
    grid: Grid,
    order: int,
    tolerance: float,
    max_iterations: int,
    progress: bool,
    backend: Backend | None,
    elements: Any,
) -> Request:
    check_grid(sde, grid, order, ORDERS)
    if absorbing_walls(sde):
        grid = reaching_walls(sde, grid)
    traced = is_staged(sde)
    options = checked_options(
        tolerance,
        max_iterations,
        progress,
        backend,
        traced=traced,
        batches_well=grid.dim == 1,
    )
    check_memory(
        grid, 1 if is_steady(sde) else STAGES * element_count(grid.layers), options.backend
    )
    return Request(
        Operator.of(sde, grid, order), options, checked_elements(elements), held_steps(sde)
    )


def layout(
    operator: Operator, elements: Elements, nodal: Inexact[AnyArray, "nodes cells"]
) -> dict[str, Any]:
    """The private fields of a function that lives on the solver's nodes."""
    return {
        "grid": operator.grid,
        "_nodal": nodal.reshape(-1, *operator.grid.shape),
        "_timeline": elements,
        "_edges": operator.edges,
        "_points": min(operator.order, 8),
        "_weights": tuple(tuple(axis.weights.tolist()) for axis in operator.axes),
    }
