"""Krylov solvers that stay in JAX.

They are written out because the solvers of `jax.scipy` do not count their iterations, and those of
lineax stop on a test of each entry and of the solution's change. Ours must stop on the residual's
2-norm, as SciPy's do, so that `tolerance` means the same for both backends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

LinearMap = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]


def _inner(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.vdot(a, b, precision="highest")


class _Descent(NamedTuple):
    iterations: Int[Array, ""]
    solution: Float[Array, "*shape"]
    residual: Float[Array, "*shape"]
    direction: Float[Array, "*shape"]
    energy: Float[Array, ""]
    """The last residual's squared norm under the preconditioner."""


def conjugate_gradients(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Float[Array, "*shape"],
    atol: Float[ArrayLike, ""],
    max_iterations: Int[ArrayLike, ""],
) -> tuple[Float[Array, "*shape"], Int[Array, ""]]:
    """Solve a positive definite system from zero. Returns the solution and the iterations."""

    def unfinished(state: _Descent) -> Array:
        return (state.iterations < max_iterations) & (
            jnp.linalg.norm(state.residual.ravel()) > atol
        )

    def iterate(state: _Descent) -> _Descent:
        scaled = precondition(state.residual)
        energy = _inner(state.residual, scaled)
        direction = scaled + energy / state.energy * state.direction
        image = apply(direction)
        length = energy / _inner(direction, image)
        solution, residual = state.solution + length * direction, state.residual - length * image
        return _Descent(state.iterations + 1, solution, residual, direction, energy)

    zero = jnp.zeros_like(rhs)
    end = lax.while_loop(
        unfinished, iterate, _Descent(jnp.int32(0), zero, rhs, zero, jnp.ones((), rhs.dtype))
    )
    return end.solution, end.iterations


class _Cycle(NamedTuple):
    """One cycle of GMRES, after `size` iterations. Later rows are still zero."""

    size: Int[Array, ""]
    basis: Float[Array, "restart+1 n"]
    directions: Float[Array, "restart n"]
    """The preconditioned basis."""
    triangle: Float[Array, "restart restart"]
    """R, transposed, in the QR factorisation of the Hessenberg matrix."""
    rotation: Float[Array, "restart+1 restart+1"]
    """Qᵀ, the product of the Givens rotations so far."""


def _row_by_row(basis: Array, count: Array, vector: Array) -> tuple[Array, Array]:
    """Modified Gram–Schmidt: the overlaps and what remains. It reads only the rows in use."""

    def remove(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        overlaps, vector = state
        overlap = _inner(basis[row], vector)
        return overlaps.at[row].set(overlap), vector - overlap * basis[row]

    return lax.fori_loop(0, count, remove, (jnp.zeros(len(basis), basis.dtype), vector))


def _all_rows_at_once(basis: Array, _: Array, vector: Array) -> tuple[Array, Array]:
    """The same with no loop that would make a GPU wait. In this form it must be done twice."""
    total = jnp.zeros(len(basis), basis.dtype)
    for _pass in range(2):
        overlaps = jnp.matmul(basis, vector, precision="highest")
        total, vector = total + overlaps, vector - jnp.matmul(overlaps, basis, precision="highest")
    return total, vector


def _extend(apply: LinearMap, precondition: LinearMap, cycle: _Cycle) -> _Cycle:
    """One step of Arnoldi's method, and one Givens rotation."""
    k, basis = cycle.size, cycle.basis
    direction = precondition(basis[k])
    column, image = lax.platform_dependent(
        basis, k + 1, apply(direction), cpu=_row_by_row, default=_all_rows_at_once
    )
    below = jnp.linalg.norm(image)
    basis = basis.at[k + 1].set(image / jnp.where(below > 0, below, 1))

    column = jnp.matmul(cycle.rotation, column, precision="highest")
    pivot = jnp.hypot(column[k], below)
    cosine, sine = column[k] / pivot, below / pivot
    upper, lower = cycle.rotation[k], cycle.rotation[k + 1]
    rotation = cycle.rotation.at[k].set(cosine * upper + sine * lower)
    rotation = rotation.at[k + 1].set(cosine * lower - sine * upper)
    triangle = cycle.triangle.at[k].set(column.at[k].set(pivot)[:-1])
    return _Cycle(k + 1, basis, cycle.directions.at[k].set(direction), triangle, rotation)


def gmres(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Float[Array, "*shape"],
    atol: Float[ArrayLike, ""],
    max_iterations: Int[ArrayLike, ""],
    restart: int,
) -> tuple[Float[Array, "*shape"], Int[Array, ""]]:
    """Restarted flexible GMRES from zero (Saad, 1993). Returns the solution and the iterations.

    It sees true residuals, and allows a preconditioner that works in single precision.
    """

    def flattened(function: LinearMap) -> LinearMap:
        return lambda y: function(y.reshape(rhs.shape)).ravel()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, residual, iterations = state
        return (iterations < max_iterations) & (jnp.linalg.norm(residual) > atol)

    def run_cycle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, residual, iterations = state
        norm, allowed = jnp.linalg.norm(residual), jnp.minimum(restart, max_iterations - iterations)
        empty = _Cycle(
            size=jnp.int32(0),
            basis=jnp.zeros((restart + 1, rhs.size), rhs.dtype).at[0].set(residual / norm),
            directions=jnp.zeros((restart, rhs.size), rhs.dtype),
            triangle=jnp.eye(restart, dtype=rhs.dtype),
            rotation=jnp.eye(restart + 1, dtype=rhs.dtype),
        )
        k, basis, directions, triangle, rotation = lax.while_loop(
            lambda c: (c.size < allowed) & (norm * jnp.abs(c.rotation[c.size, 0]) > atol),
            lambda cycle: _extend(flattened(apply), flattened(precondition), cycle),
            empty,
        )
        projected = jnp.where(jnp.arange(restart) < k, norm * rotation[:-1, 0], 0)
        weights = jax.scipy.linalg.solve_triangular(triangle.T, projected)
        residual = jnp.matmul(norm * rotation[k, 0] * rotation[k], basis, precision="highest")
        return y + jnp.matmul(weights, directions, precision="highest"), residual, iterations + k

    start = jnp.zeros(rhs.size, rhs.dtype), rhs.ravel(), jnp.int32(0)
    y, _, iterations = lax.while_loop(unfinished, run_cycle, start)
    return y.reshape(rhs.shape), iterations
