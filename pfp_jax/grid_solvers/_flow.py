"""A model's equation on a grid, to be solved over any elements: on the host, or traced.

Traced, each solve is a `custom_linear_solve`. So whatever is built from them has derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._interpolation import lagrange
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import STAGES, STEADY, Elements, radau
from pfp_jax.discretisation._fields import concrete_fields, traced_fields
from pfp_jax.discretisation._operator import Fields, JaxOperator, Operator
from pfp_jax.discretisation._period import Layer, Nodal, Period, differentiation
from pfp_jax.discretisation._periodic_system import PeriodicSystem
from pfp_jax.discretisation._propagator import Accuracy, propagate
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.grid_solvers._backends import Route, run_now, with_period

T = TypeVar("T")

STEP_FAILED = (
    "A time step did not converge. Raise `max_iterations`, refine the grid's `shape`, or lower "
    "`order`."
)


def compiled_if_traced(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of arrays that serves NumPy and JAX. Under a bare `grad`, JAX would otherwise
    compile each of its operations by itself."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return (compiled if is_traced(arguments) else function)(*arguments)

    return call


def _from_rest(period: Period, rhs: Nodal, accuracy: Accuracy, *, transpose: bool) -> Nodal:
    rest = period.xp.zeros(rhs.shape[1])
    found = propagate(period, rest, accuracy, transpose=transpose, sources=rhs)
    return period.xp.where(found.converged, found.path, np.nan)


def _periodic(period: Period, rhs: Nodal, accuracy: Accuracy, *, transpose: bool) -> Nodal:
    system = PeriodicSystem(period)
    found = system.converge(rhs, system.precondition(rhs, transpose), *accuracy, transpose)
    return period.xp.where(found.succeeded, found.solution, np.nan)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _linear_solve(
    backend: Route,
    operator: Operator,
    periodic: bool,
    transpose: bool,
    elements: Elements,
    fields: Fields,
    rhs: Float[Array, "nodes cells"],
    accuracy: Accuracy,
) -> Float[Array, "nodes cells"]:
    """Of (∂ₜ − L)u = rhs or its transpose, from rest or round the period; NaN if it fails."""

    def forward(u: Array) -> Array:
        pieces = u.reshape(len(elements), elements.stages, -1)
        before = jnp.roll(pieces[:, -1:], 1, axis=0)
        before = before if periodic else before.at[0].set(0)
        in_time = differentiation(elements.stages) @ (pieces - before)
        in_time /= elements.widths[:, None, None]
        return in_time.reshape(u.shape) - JaxOperator(operator, fields)(u)

    def backward(u: Array) -> Array:
        return jax.linear_transpose(forward, u)(u)[0]

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        work = functools.partial(_periodic if periodic else _from_rest, transpose=transpose)
        return lambda _, r: with_period(work, r, backend, operator, elements, fields, r, accuracy)

    equations = backward if transpose else forward
    return jax.lax.custom_linear_solve(equations, rhs, solver(transpose), solver(not transpose))


class Flow(eqx.Module):
    """Time is in periods, and a solution holds each cell's probability."""

    model: PeriodicSDE | None
    """None in code that is compiled for all models, and is handed their fields."""
    operator: Operator
    elements: Elements
    """They resolve the forcing over one period. A steady model has `STEADY`."""
    period_fields: Fields
    """At their nodes."""
    backend: Route
    accuracy: Accuracy
    xp: ModuleType
    """NumPy for a concrete model on the host, and else `jax.numpy`."""

    @property
    def is_steady(self) -> bool:
        return self.elements.stages == STEADY.stages

    @property
    def without_model(self) -> Self:
        return dataclasses.replace(self, model=None, elements=self.elements.as_arrays())

    def fields(self, elements: Elements) -> Fields:
        if elements is self.elements:
            return self.period_fields
        if self.is_steady:
            shape = len(elements) * elements.stages, self.operator.grid.cells
            return [self.xp.broadcast_to(field, shape) for field in self.period_fields]
        assert self.model is not None
        evaluate = concrete_fields if self.xp is np else traced_fields
        return evaluate(self.model, self.operator, elements.inner_nodes)

    def _solver(
        self, elements: Elements, fields: Fields, periodic: bool, transpose: bool
    ) -> Callable[[Nodal], Nodal]:
        if self.xp is np and self.backend != "jax":
            period = SciPyPeriod(self.operator, elements, fields)
            work = _periodic if periodic else _from_rest
            return lambda rhs: work(period, rhs, self.accuracy, transpose=transpose)
        problem = self.backend, self.operator, periodic, transpose, elements.as_arrays(), fields
        kernel = functools.partial(run_now, _linear_solve) if self.xp is np else _linear_solve
        return lambda rhs: kernel(*problem, rhs, self.accuracy)

    def propagator(self, elements: Elements, fields: Fields) -> Callable[[Layer], Nodal]:
        """From a start at the first edge to the solution at all the nodes."""
        solve = self._solver(elements, fields, periodic=False, transpose=False)
        inflow = np.zeros(len(fields[0]))
        inflow[: elements.stages] = differentiation(elements.stages).sum(axis=1)

        def advance(start: Layer) -> Nodal:
            path = solve(inflow[:, None] * start / elements.widths[0])
            if self.xp is np and not np.isfinite(path).all():
                raise ConvergenceError(STEP_FAILED)
            return path

        return advance

    def time_to_exit(self) -> Nodal:
        """A multiple of the periodic solution of ∂ₜm + L†m = −1, as the transposed unknowns.

        The normalisation of the periodic system has the shape of this right-hand side. So it only
        rescales the solution, and spares it the ill conditioning of a slow escape.
        """
        rhs = self.elements.quadrature[:, None] * self.operator.weights
        return self._solver(self.elements, self.period_fields, periodic=True, transpose=True)(rhs)


def at_points(
    fields: Fields, start: Layer, path: Nodal
) -> tuple[Fields, Float[AnyArray, "points cells"]]:
    """Fields and a path, with the start of each element put before its nodes."""
    xp, shape = namespace(fields, start, path), (-1, STAGES, len(start))

    def joined(first: AnyArray, nodal: Nodal) -> AnyArray:
        both = xp.concatenate([first[:, None], nodal.reshape(shape)], axis=1)
        return both.reshape(-1, len(start))

    to_start = lagrange(radau(STAGES)[0], 0.0)
    starts = xp.concatenate([start[None], path[STAGES - 1 : -1 : STAGES]])
    return [joined(to_start @ f.reshape(shape), f) for f in fields], joined(starts, path)
