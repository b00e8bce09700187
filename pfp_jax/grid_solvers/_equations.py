"""The discrete equations behind a solved density, for statistics that need more than its values.

A statistic is written once against `Equations`, in NumPy or in JAX. Its error is its change when
it is computed again on a rougher discretisation: fewer cells, fewer nodes and a smaller box.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._float64 import in_float64
from pfp_jax._runtime._switches import may_switch
from pfp_jax._runtime._tracing import trace, untraced
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import lagrange
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._fields import concrete_fields, traced_fields
from pfp_jax.discretisation._operator import (
    Fields,
    JaxOperator,
    Operator,
    SciPyOperator,
    _AxisMatrix,
)
from pfp_jax.discretisation._period import Nodal
from pfp_jax.discretisation._periodic_system import PeriodicSystem
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.grid_solvers._backends import Route, solving
from pfp_jax.grid_solvers._request import widened
from pfp_jax.grid_solvers._response import response, time_derivative, traced_response
from pfp_jax.grid_solvers._walled import Coefficients

T = TypeVar("T")

_LIMITS = 1e-10, 2000
"""The tolerance and the most iterations of a solve. They are tighter than a density needs, since
diffusion over a high barrier is a small difference of terms."""
_ROUGH_CELLS = 0.7
"""Along each axis. An error of second order then changes by its own size, and any higher order's
by more."""
_LEAST_CELLS = 6
_ROUGH_STAGES = 6
_TRIM = 0.03
"""Of the box, at each open edge. That triples what it cuts off a Gaussian."""


@functools.partial(jax.jit, static_argnums=0)
def _in_space(operator: Operator, fields: Fields, u: Array) -> Array:
    return JaxOperator(operator, fields)(u)


@dataclass
class Equations:
    """∂ₜu = Lu at the nodes of a period, which is the unit of time."""

    sde: PeriodicSDE
    operator: Operator
    elements: Elements
    masses: Nodal
    """The probability of each cell at each node."""
    route: Route | None
    """Where traced code solves. None if nothing is traced."""

    @property
    def xp(self) -> Any:
        return np if self.route is None else jnp

    @functools.cached_property
    def fields(self) -> Fields:
        sde, phases = self.sde, self.elements.inner_nodes
        if self.route is None:
            return concrete_fields(sde, self.operator, phases)
        # Looking for jumps would take most of the time to compile.
        may_jump = may_switch(trace((sde.drift,), sde.dim).jaxpr)
        return traced_fields(sde, self.operator, phases, may_jump)

    @functools.cached_property
    def _system(self) -> PeriodicSystem:
        return PeriodicSystem(SciPyPeriod(self.operator, self.elements, self.fields))

    def space(self, u: Nodal) -> Nodal:
        """Lu."""
        if self.route is None:
            return SciPyOperator(self.operator, self.fields)(u)
        return _in_space(self.operator, self.fields, u)

    def respond(self, source: Nodal) -> Nodal:
        """The periodic z with (∂ₜ − L)z = source. Both have no mass on average."""
        if self.route is not None:
            problem = self.route, self.operator, self.elements.as_arrays()
            return traced_response(*problem, Coefficients(self.fields), None, source, *_LIMITS)
        found = response(self._system, source, *_LIMITS)
        if np.isnan(found).any():
            raise ConvergenceError(
                f"A periodic solve on {self.operator.grid.shape} cells did not converge. The grid "
                f"is too coarse for the model, or its wells too separate. Use a finer `grid`."
            )
        return found

    def settle(self) -> Self:
        """Correct `masses` until they solve the equations, from any start of unit mass."""
        u = self.masses
        self.masses = u + self.respond(self.space(u) - time_derivative(self.elements, u))
        return self

    def current(self) -> Float[AnyArray, "nodes cells dim"]:
        """J = fu − ½∇·(Σu), times the volume of a cell, in the model's own unit of time."""
        operator, dim, u = self.operator, self.operator.grid.dim, self.masses
        flows = [drift * u for drift in self.fields[:dim]]
        pairs = [(i, i) for i in range(dim)] + operator._pairs
        for (i, j), covariance in zip(pairs, self.fields[dim:], strict=False):
            matrix = operator.axes[j].derivative / operator.grid.spacing[j]
            along = _AxisMatrix(matrix, j, operator.grid, operator.edges)
            slope: AnyArray
            if self.route is None:
                slope = along.for_numpy[0](covariance * u)
            else:
                slope = along.for_jax()((covariance * u).reshape(-1, *operator.grid.shape))
            flows[i] = flows[i] - slope.reshape(u.shape) / 2
        return self.xp.stack(flows, axis=-1) / self.sde.period

    def reading(self, t: Float[AnyArray, "*shape"] | None) -> Float[AnyArray, "*shape nodes"]:
        """Weights of the nodes that give the value at times t, or the mean over the period."""
        elements = self.elements
        if t is None:
            return elements.quadrature
        element, local = elements.locate(t / self.sde.period)
        is_own = element[..., None, None] == np.arange(len(elements))[:, None]
        weights = is_own * lagrange(radau(elements.stages)[0], local)[..., None, :]
        return weights.reshape(*np.shape(t), -1)


def _rough_grid(operator: Operator) -> Grid:
    """With even numbers of cells, to miss a singular middle."""
    grid = operator.grid
    is_open = np.array([[edge.is_open for edge in ends] for ends in operator.edges])
    bounds = grid.bounds + _TRIM * is_open * [1, -1] * np.ptp(grid.bounds, axis=1, keepdims=True)
    kept = np.ptp(bounds, axis=1) / np.ptp(grid.bounds, axis=1)
    cells = 2 * np.round(_ROUGH_CELLS * kept * grid.shape / 2)
    return Grid(bounds, np.maximum(cells, _LEAST_CELLS), grid.layers)


def route_of(density: GridDensity) -> Route:
    return density.settings.get("backend", "scipy")


def fine_and_rough(
    sde: PeriodicSDE, density: GridDensity, statistic: Callable[[Equations], T], *inputs: Any
) -> tuple[T, T]:
    """A statistic of a density from `solve`, and of a rougher one. Only the first has derivatives.

    `inputs` holds whatever else the statistic reads that may be traced.
    """
    traced = has_tracers(sde) or is_traced(density._nodal, density._timeline, inputs)
    route, elements = route_of(density) if traced else None, density._timeline
    assert isinstance(elements, Elements)
    operator = Operator.of(sde, density.grid, density.settings["order"])
    operator = replace(operator, edges=density._edges)  # with any walls that a pilot run found

    def fine() -> T:
        values = (jnp if traced else np).asarray(density._nodal, float)
        masses = values.reshape(len(values), -1) * density.grid.cell_volume
        model = widened(sde) if traced else sde
        return statistic(Equations(model, operator, elements, masses, route))

    def rough() -> T:
        coarse = replace(operator, grid=_rough_grid(operator))
        fewer = replace(elements, stages=min(elements.stages, _ROUGH_STAGES))
        shape = len(fewer) * fewer.stages, coarse.grid.cells
        uniform = (jnp if traced else np).full(shape, 1 / coarse.weights.sum())
        model = widened(sde) if traced else sde
        return statistic(Equations(model, coarse, fewer, uniform, route).settle())

    if traced:
        return in_float64(fine), in_float64(rough, constant=True)
    with untraced(), solving():
        return fine(), rough()
