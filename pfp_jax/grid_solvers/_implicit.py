"""Derivatives of what a grid solver found, from the equation that it satisfies.

The solve itself is never differentiated. A change δL in the operator changes the density by the
solution of (∂ₜ − L) δu = δL u, and a Floquet exponent by the mean of backward · δL forward.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex, Float, Inexact

from pfp_jax._runtime._float64 import hoisted, in_float64, of_some
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._fields import traced_fields
from pfp_jax.discretisation._operator import JaxOperator, Operator
from pfp_jax.discretisation._period import Nodal, Period, differentiation
from pfp_jax.discretisation._reentry import Reentry, Resets
from pfp_jax.discretisation._reentry_system import system_for
from pfp_jax.grid_solvers._backends import Route, SolverOptions, with_period
from pfp_jax.grid_solvers._request import widened
from pfp_jax.grid_solvers._walled import Coefficients, Outcome, Posed, held_steps, outcome

T = TypeVar("T")
Masses = Float[Array, "nodes cells"]
Modes = Complex[Array, "modes nodes cells"]


def _solve_or_nan(
    period: Period,
    resets: Resets,
    about: Nodal | None,
    rhs: Nodal,
    tolerance: float,
    max_iterations: int,
    *,
    transpose: bool,
) -> Nodal:
    system = system_for(period, resets, about)
    start = system.precondition(rhs, transpose)
    found = system.converge(rhs, start, tolerance, max_iterations, transpose)
    return period.xp.where(found.succeeded, found.solution, float("nan"))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _density_change(
    backend: Route,
    operator: Operator,
    elements: Elements,
    given: Coefficients,
    changes: Coefficients,
    masses: Masses,
    *limits: Any,
) -> Masses:
    """As a `custom_linear_solve`, which JAX can transpose and differentiate again.

    Every right-hand side that reaches it has no mass, so the equations need no normalisation.
    """

    fields, masses = given.fields, masses.astype(given.fields[0].dtype)
    about = masses if operator.exits else None

    def reentry(given: Coefficients, u: Masses) -> Masses:
        return Reentry.of(operator, given.fields, given.resets)(u)

    def equations(u: Masses) -> Masses:
        pieces = u.reshape(len(elements), elements.stages, -1)
        from_start = pieces - jnp.roll(pieces[:, -1:], 1, axis=0)
        in_time = differentiation(elements.stages) @ from_start / elements.widths[:, None, None]
        result = in_time.reshape(u.shape) - JaxOperator(operator, fields)(u)
        if operator.exits:
            result -= jax.jvp(functools.partial(reentry, given), (masses,), (u,))[1]
        return result

    def solver(transpose: bool) -> Callable[[Any, Masses], Masses]:
        work = functools.partial(_solve_or_nan, transpose=transpose)
        return lambda _, rhs: with_period(
            work, rhs, backend, operator, elements, fields, given.resets, about, rhs, *limits
        )

    rhs = JaxOperator(operator, changes.fields)(masses)
    if operator.exits:
        rhs += jax.jvp(functools.partial(reentry, u=masses), (given,), (changes,))[1]
    return jax.lax.custom_linear_solve(equations, rhs, solver(False), solver(True))


def _free(tangents: list[Any]) -> list[int]:
    return [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


_refusal = Primitive("pfp_no_derivative")
"""A tangent that is NaN in forward mode, and raises if a gradient is pulled back through it."""


def _refuse(cotangent: Any, _: Any) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(
        "The eigenfunctions of `floquet` have no derivative, only its exponents and forward[0]. "
        "Wrap them in jax.lax.stop_gradient, or use finite differences."
    )


_refusal.def_impl(lambda tangent: tangent * jnp.nan)
_refusal.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_refusal, mlir.lower_fun(_refusal.impl, multiple_results=False))
batching.defvectorized(_refusal)
ad.primitive_transposes[_refusal] = _refuse


@jax.custom_jvp
def _first_order_only(parameters: list[Array]) -> list[Array]:
    return parameters


@_first_order_only.defjvp
def _no_second_order(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The exponents of `floquet` have first derivatives only. Take finite differences of their "
        "gradient."
    )


class Sensitivity:
    """How a traced model's parameters, wherever it keeps them, enter the discrete equations."""

    def __init__(
        self,
        sde: PeriodicSDE,
        operator: Operator,
        options: SolverOptions,
        elements: Elements,
        placed: bool = True,
    ) -> None:
        steps = held_steps(sde)

        def equations() -> tuple[Coefficients, Elements]:
            posed = Posed(widened(sde), operator, steps)
            fields = traced_fields(posed.model, operator, elements.inner_nodes, placed)
            return posed.coefficients(elements, fields), elements.as_arrays()

        self._equations, self._parameters = hoisted(equations)
        self._operator, self._options = operator, options

    def _attach(self, value: T, extras: Any, change: Callable[..., T]) -> T:
        """`value`, with `change(value, extras, parameters, tangents)` as its derivative."""

        @jax.custom_jvp
        def attached(value: T, extras: Any, parameters: list[Array]) -> T:
            return value

        def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
            value = attached(*primals)
            if not _free(tangents[2]):
                return value, jax.tree.map(jnp.zeros_like, value)
            return value, change(value, *primals[1:], tangents[2])

        attached.defjvp(rule, symbolic_zeros=True)
        return attached(jax.tree.map(jnp.asarray, value), extras, self._parameters)

    def density(self, masses: Masses) -> Masses:
        """The masses, with derivatives of any order in either mode."""
        equations, operator, options = self._equations, self._operator, self._options

        def change(masses: Masses, _: None, parameters: list[Array], tangents: list[Any]) -> Masses:
            limits = options.tolerance, options.max_iterations
            return in_float64(
                lambda: _density_change(
                    options.backend,
                    operator,
                    *_varied(equations, parameters, tangents),
                    masses,
                    *limits,
                )
            )

        return self._attach(masses, None, change)

    def outcome(self, found: Outcome) -> Outcome:
        """The same among absorbing walls, with the rates and all else that is read off."""
        equations, operator, options = self._equations, self._operator, self._options

        def change(found: Outcome, _: None, parameters: list[Array], tangents: list[Any]) -> Any:
            def compute() -> Outcome:
                elements, given, changes = _varied(equations, parameters, tangents)
                masses = found.masses.astype(given.fields[0].dtype)
                problem = options.backend, operator, elements, given, changes, masses
                moved = _density_change(*problem, options.tolerance, options.max_iterations)
                read = functools.partial(outcome, operator, elements)
                return jax.jvp(read, (given, masses), (changes, moved))[1]

            return in_float64(compute)

        return self._attach(found, None, change)

    def exponents(
        self, exponents: Complex[Array, " modes"], forward: Modes, backward: Modes
    ) -> Complex[Array, " modes"]:
        """The exponents per period, with first derivatives in either mode."""
        equations, operator = self._equations, self._operator

        def change(_: Array, modes: Any, parameters: list[Array], tangents: list[Any]) -> Array:
            parameters = _first_order_only(parameters)

            def perturbation() -> Array:
                elements, _, changes = _varied(equations, parameters, tangents)
                right, left = (mode.astype(complex) for mode in modes)
                moved = jax.vmap(JaxOperator(operator, changes.fields))(right)
                return (left * moved).sum(axis=2) @ elements.quadrature

            return in_float64(perturbation)

        return self._attach(exponents, (jnp.asarray(forward), jnp.asarray(backward)), change)

    def without_derivative(self, value: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """For a value that depends on the parameters, so that zero would be a wrong derivative."""

        def change(value: Array, _: None, parameters: list[Array], tangents: list[Any]) -> Array:
            total = sum(jnp.real(tangents[i]).sum() for i in _free(tangents))
            return jnp.broadcast_to(_refusal.bind(total), value.shape).astype(value.dtype)

        return self._attach(value, None, change)


def _varied(
    equations: Callable[..., tuple[Coefficients, Elements]],
    parameters: list[Array],
    tangents: list[Any],
) -> tuple[Elements, Coefficients, Coefficients]:
    """The elements, the coefficients, and their changes."""
    free = _free(tangents)
    point, directions = (
        [jnp.asarray(values[i], parameters[i].dtype) for i in free]
        for values in (parameters, tangents)
    )
    given, changes, elements = jax.jvp(
        of_some(equations, parameters, free), point, directions, has_aux=True
    )
    return elements, given, changes
