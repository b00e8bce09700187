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
from jaxtyping import Array, Complex, Inexact

from pfp_jax._runtime._float64 import hoisted, in_float64, of_some
from pfp_jax._runtime._tracing import once_differentiable
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._fields import traced_fields
from pfp_jax.discretisation._operator import JaxOperator, Operator
from pfp_jax.grid_solvers._backends import Route, SolverOptions
from pfp_jax.grid_solvers._request import widened
from pfp_jax.grid_solvers._response import Masses, reentering, traced_response
from pfp_jax.grid_solvers._walled import Coefficients, Outcome, Posed, held_steps, outcome

T = TypeVar("T")
Modes = Complex[Array, "modes nodes cells"]

_NO_SECOND_ORDER = (
    "The exponents of `floquet` have first derivatives only. Take finite differences of their "
    "gradient."
)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _density_change(
    backend: Route,
    operator: Operator,
    elements: Elements,
    given: Coefficients,
    changes: Coefficients,
    masses: Masses,
    tolerance: float,
    max_iterations: int,
) -> Masses:
    """Of the masses, when the coefficients change."""
    masses = masses.astype(given.fields[0].dtype)
    source, about = JaxOperator(operator, changes.fields)(masses), None
    if operator.exits:
        about = masses
        source += jax.jvp(lambda given: reentering(operator, given, masses), (given,), (changes,))[
            1
        ]
    return traced_response(
        backend, operator, elements, given, about, source, tolerance, max_iterations
    )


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
            parameters = once_differentiable(_NO_SECOND_ORDER, parameters)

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
