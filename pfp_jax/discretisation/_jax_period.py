"""A period on the device: all its elements stacked in one pytree, with inverses in pure JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, JaxOperator, Operator
from pfp_jax.discretisation._period import (
    FROZEN_DISSIPATION,
    KRYLOV_VECTORS,
    Averaged,
    Element,
    Inverse,
    Layer,
    LinearMap,
    Nodal,
    Period,
    Stages,
    cycle_length,
    diagonalised,
    time_average,
)
from pfp_jax.linalg import _jax_krylov
from pfp_jax.linalg._block_tridiagonal import BlockTridiagonal, stored_entries
from pfp_jax.linalg._geometric_multigrid import GeometricMultigrid
from pfp_jax.linalg._small_factors import DenseLU, Tridiagonal
from pfp_jax.linalg._stencil_matrix import StencilMatrix

T = TypeVar("T")

MAX_FACTOR_BYTES = 4e9
"""For the exact factors of all elements together. Beyond this they get multigrid."""
_MAX_DENSE_CELLS = 256
"""A dense factorisation of this size takes about a millisecond."""
_LONGEST_CYCLE = 400
"""JAX clears the whole basis at each restart, however little of it is used."""


def restart_length(grid: Grid, unknowns: int) -> int:
    """Of GMRES over the period, which keeps two vectors an iteration."""
    return (
        KRYLOV_VECTORS if grid.dim == 1 else min(cycle_length(grid, 16 * unknowns), _LONGEST_CYCLE)
    )


class _FrozenInverse(eqx.Module):
    """Of the second-order operator, with its coefficients frozen at their mean over the element."""

    inverses: Inverse
    """Stacked, one for each rate."""

    def __init__(self, low_order: Operator, fields: Fields, width: Array, nodes: int) -> None:
        stages = len(fields[0])
        mean = time_average(radau(stages)[1][-1], fields)
        frozen = low_order.stencil_matrix(low_order.with_less_dissipation(mean, FROZEN_DISSIPATION))
        invert: Callable[[StencilMatrix], Inverse] = BlockTridiagonal
        # A node's share of the factors is half a complex64.
        if low_order.grid.dim == 3 or 4 * nodes * stored_entries(frozen) > MAX_FACTOR_BYTES:
            frozen, invert = low_order.stencil_matrix(mean), GeometricMultigrid

        def shifted_inverse(rate: Array) -> Inverse:
            matrix = (-1 * frozen).plus_diagonal(rate)
            if low_order.grid.dim == 1:
                return Tridiagonal(matrix)
            # The shift makes it well conditioned, and single precision halves the time to apply it.
            single = jnp.complex64 if jnp.iscomplexobj(rate) else jnp.float32
            return invert(matrix.with_entries(matrix.entries.astype(single)))

        self.inverses = jax.vmap(shifted_inverse)(diagonalised(stages).rates / width)

    def solve(self, rhs: Stages, transpose: bool = False) -> Stages:
        each = jax.vmap(lambda inverse, row: inverse.solve(row, transpose))
        into, back = diagonalised(len(rhs)).oriented(transpose)
        return (back @ each(self.inverses, into @ rhs)).real


class _JaxAveraged(Averaged):
    def __init__(self, operator: Operator, fields: Fields) -> None:
        super().__init__(operator)
        self._matrix = self.operator.stencil_matrix(fields)
        self.is_exact &= 8 * stored_entries(self._matrix) < MAX_FACTOR_BYTES

    def diagonal(self) -> Layer:
        return self._matrix.diagonal().ravel()

    def magnitude(self, u: Nodal) -> Nodal:
        absolute = self._matrix.with_entries(jnp.abs(self._matrix.entries))
        return absolute(u.reshape(-1, *absolute.shape)).reshape(u.shape)

    def inverse(self, ridge: Float[ArrayLike, ""]) -> Inverse:
        shifted = (-1 * self._matrix).plus_diagonal(ridge)
        if self.operator.grid.cells <= _MAX_DENSE_CELLS:
            return DenseLU(shifted)
        return BlockTridiagonal(shifted) if self.is_exact else GeometricMultigrid(shifted)


class JaxPeriod(Period):
    """It lives within one traced computation."""

    xp = jnp

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        super().__init__(operator, elements, fields)
        low_order, nodes = operator.with_order(2), len(fields[0])

        def build(width: Array, own: Fields) -> Element:
            inverse = _FrozenInverse(low_order, own, width, nodes)
            return Element(width, JaxOperator(operator, own), inverse)

        self._parts = jax.vmap(build)(elements.widths, [self.by_element(f) for f in fields])

    def map(self, work: Callable[..., Stages], *arrays: Float[Array, "elements ..."]) -> Nodal:
        return jax.vmap(work)(self._parts, *arrays).reshape(-1, self.operator.grid.cells)

    def scan(
        self,
        step: Callable[[T, Element, Any], tuple[T, tuple[Array, ...]]],
        carry: T,
        rows: Float[Array, "elements ..."],
        reverse: bool,
    ) -> tuple[T, tuple[Array, ...]]:
        pairs = self._parts, rows
        return jax.lax.scan(lambda carry, pair: step(carry, *pair), carry, pairs, reverse=reverse)

    def bind(self, operator: Operator, fields: Fields) -> JaxOperator:
        return JaxOperator(operator, fields)

    def averaged(self) -> Averaged:
        return _JaxAveraged(self.operator, time_average(self.elements.quadrature, self.fields))

    def gmres(
        self,
        apply: LinearMap,
        precondition: LinearMap,
        rhs: Float[Array, "*shape"],
        atol: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        report: Callable[[], object] = lambda: None,
        repeated: bool = False,
    ) -> tuple[Float[Array, "*shape"], Int[Array, ""]]:
        restart = restart_length(self.operator.grid, rhs.size) if repeated else KRYLOV_VECTORS
        return _jax_krylov.gmres(apply, precondition, rhs, atol, max_iterations, restart)
