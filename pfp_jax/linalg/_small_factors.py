"""Exact inverses of stencil matrices that are simple enough for one library call."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from pfp_jax.linalg._stencil_matrix import StencilMatrix


def line_solve(
    matrix: StencilMatrix, rhs: Inexact[Array, " *shape"], axis: int
) -> Inexact[Array, " *shape"]:
    """Solve with only the diagonal and the nearest neighbours along an axis of 3 cells or more."""
    unit = np.eye(rhs.ndim, dtype=int)[axis]
    below, diagonal, above = (
        jnp.moveaxis(matrix.at_offset(tuple((step * unit).tolist())), axis, -1)
        for step in (-1, 0, 1)
    )
    lines, (first, last) = jnp.moveaxis(rhs, axis, -1), np.eye(rhs.shape[axis], dtype=bool)[[0, -1]]
    inner = jnp.where(first, 0, below), diagonal, jnp.where(last, 0, above)
    if not matrix.wraps[axis]:
        return jnp.moveaxis(
            jax.lax.linalg.tridiagonal_solve(*inner, lines[..., None])[..., 0], -1, axis
        )

    # The two corners are a change of rank one, u vᵀ, if the diagonal's ends give way a little
    # (Sherman and Morrison).
    pivot = -diagonal[..., :1]
    u = first * pivot + last * above[..., -1:]
    v = first + last * below[..., :1] / pivot
    both = jnp.stack([lines, u], axis=-1)
    solved = jax.lax.linalg.tridiagonal_solve(inner[0], diagonal - u * v, inner[2], both)
    overlaps = (v[..., None] * solved).sum(axis=-2, keepdims=True)
    solution = solved[..., 0] - solved[..., 1] * overlaps[..., 0] / (1 + overlaps[..., 1])
    return jnp.moveaxis(solution, -1, axis)


class Tridiagonal(eqx.Module):
    """For a three-point stencil in one dimension, whose factors are not worth keeping."""

    matrix: StencilMatrix

    def solve(
        self, rhs: Inexact[Array, " cells"], transpose: bool = False
    ) -> Inexact[Array, " cells"]:
        return line_solve(self.matrix.T if transpose else self.matrix, rhs, axis=0)


class DenseLU(eqx.Module):
    """For a matrix of a few hundred cells. It compiles far faster than sparser factors."""

    factors: Inexact[Array, "cells cells"]
    pivots: Int[Array, " cells"]

    def __init__(self, matrix: StencilMatrix) -> None:
        dense = matrix.rows_as_bcoo((slice(None),) * len(matrix.shape)).todense()
        self.factors, _, self.pivots = jax.lax.linalg.lu(dense)

    def solve(
        self, rhs: Inexact[Array, " cells"], transpose: bool = False
    ) -> Inexact[Array, " cells"]:
        def divide(x: Array, lower: bool) -> Array:
            return jax.lax.linalg.triangular_solve(
                self.factors,
                x,
                left_side=True,
                lower=lower,
                unit_diagonal=lower,
                transpose_a=transpose,
            )

        if transpose:
            permuted = divide(divide(rhs[:, None], lower=False), lower=True)[:, 0]
            return jnp.zeros_like(rhs).at[self.pivots].set(permuted)
        return divide(divide(rhs[self.pivots, None], lower=True), lower=False)[:, 0]
