"""Differentiating the periodic density implicitly, by one solve of the transposed system."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._devices import single_threaded_blas
from pfp_jax.discretisation._operator import Fields
from pfp_jax.discretisation._space_time import Nodal, PeriodicSystem
from pfp_jax.grid_solvers._direct import SolverOptions, converge


def _on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Run NumPy code in float64, and return arrays shaped and typed `like` some others.

    Plain `jax.grad` has concrete values, and a direct call lets errors reach the user unwrapped.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)

    def converted(*arguments: Any) -> Any:
        result = function(*jax.tree.map(lambda a: np.asarray(a, float), arguments))
        return jax.tree.map(lambda a, shape: np.asarray(a, shape.dtype), result, shapes)

    if is_traced(arguments):
        return jax.pure_callback(converted, shapes, *arguments, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, converted(*arguments))


def differentiable(
    density: Callable[..., Nodal],
    system: Callable[[Fields], PeriodicSystem],
    options: SolverOptions,
    fields: Fields,
    *extras: Array,
) -> Float[Array, "nodes cells"]:
    """`density(fields, *extras)`, with the gradient λᵀ(∂L/∂fields)u, where Aᵀλ is the cotangent."""

    @single_threaded_blas()
    def gradients(fields: Fields, masses: Nodal, cotangent: Nodal) -> Fields:
        equations = system(fields)
        start = equations.precondition(cotangent, transpose=True)
        adjoint, *_ = converge(equations, cotangent, start, options, transpose=True)
        return equations.operator.field_gradients(adjoint, masses)

    @jax.custom_vjp
    def solved(fields: Fields, extras: tuple[Array, ...]) -> Array:
        return _on_host(density, fields[0], fields, *extras)

    def forward(fields: Fields, extras: tuple[Array, ...]) -> tuple[Array, tuple[Fields, Array]]:
        masses = solved(fields, extras)
        return masses, (fields, masses)

    def backward(saved: tuple[Fields, Array], cotangent: Array) -> tuple[Fields, None]:
        return _on_host(gradients, saved[0], *saved, cotangent), None

    solved.defvjp(forward, backward)
    return solved(fields, extras)
