"""An approximate inverse of a stencil matrix in JAX, for grids whose exact factors cost too much.

Coarse cells are pairs of fine ones along each axis, so that every level conserves mass. Smoothing
solves along whole lines, in each direction in turn, which copes with flow and with unequal noise.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from pfp_jax.linalg._block_tridiagonal import BlockTridiagonal
from pfp_jax.linalg._small_factors import line_solve
from pfp_jax.linalg._stencil_matrix import StencilMatrix

_MAX_COARSE_CELLS = 1000
"""Exact factors of 10³ cells cost about as much to apply as one smoothing of 20³."""
_RELAXATION = 0.9
"""Undamped, line Jacobi only flips the sign of an error that alternates from line to line."""


def _pair_sums(values: Array, axis: int) -> Array:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, values.shape[axis] % 2)
    paired = (*values.shape[:axis], -1, 2, *values.shape[axis + 1 :])
    return jnp.pad(values, widths).reshape(paired).sum(axis=axis + 1)


def _coarsened(matrix: StencilMatrix, axis: int) -> StencilMatrix:
    """The Galerkin product, for cells merged in pairs along one axis."""
    size, entries, offsets = matrix.shape[axis], [], []
    cells = np.arange(size).reshape([-1 if i == axis else 1 for i in range(len(matrix.shape))])
    for entry, offset in zip(matrix.entries, matrix.offsets, strict=True):
        turns, neighbour = np.divmod(cells + offset[axis], size)
        steps = turns * ((size + 1) // 2) + neighbour // 2 - cells // 2
        present = (turns == 0) | matrix.wraps[axis]
        for step in np.unique(steps[present]).tolist():
            entries.append(entry * (present & (steps == step)))
            offsets.append((*offset[:axis], step, *offset[axis + 1 :]))
    return StencilMatrix.summed(_pair_sums(jnp.stack(entries), 1 + axis), offsets, matrix.wraps)


class GeometricMultigrid(eqx.Module):
    """One V-cycle, with the coarse correction first and the smoothing after it."""

    levels: list[StencilMatrix]
    coarsest: BlockTridiagonal

    def __init__(self, matrix: StencilMatrix) -> None:
        self.levels = []
        while math.prod(matrix.shape) > _MAX_COARSE_CELLS:
            self.levels.append(matrix)
            for axis in range(len(matrix.shape)):
                matrix = _coarsened(matrix, axis)
        self.coarsest = BlockTridiagonal(matrix)

    def _cycle(self, level: int, rhs: Array, transpose: bool) -> Array:
        if level == len(self.levels):
            return self.coarsest.solve(rhs.ravel(), transpose).reshape(rhs.shape)
        matrix = self.levels[level].T if transpose else self.levels[level]
        coarse = rhs
        for axis in range(rhs.ndim):
            coarse = _pair_sums(coarse, axis)
        x = self._cycle(level + 1, coarse, transpose)
        for axis, size in enumerate(rhs.shape):
            x = jax.lax.slice_in_dim(jnp.repeat(x, 2, axis), 0, size, axis=axis)
        for axis in range(rhs.ndim):
            if rhs.shape[axis] > 2:  # cuSPARSE's solver needs three cells
                x = x + _RELAXATION * line_solve(matrix, rhs - matrix(x), axis)
        return x

    def solve(
        self, rhs: Inexact[Array, " cells"], transpose: bool = False
    ) -> Inexact[Array, " cells"]:
        if not self.levels:
            return self.coarsest.solve(rhs, transpose)
        finest = self.levels[0]
        shaped = rhs.reshape(finest.shape).astype(finest.entries.dtype)
        return self._cycle(0, shaped, transpose).ravel().astype(rhs.dtype)
