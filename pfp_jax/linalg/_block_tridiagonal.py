"""An exact inverse of a stencil matrix in JAX, which has no sparse factorisation.

Slabs of cells as thick as the stencil's reach are coupled only to their two neighbours. Eliminating
them in turn (the block Thomas algorithm) takes dense algebra alone, which suits an accelerator.
No pivoting crosses blocks, so the matrix should be diagonally dominant or positive definite.
"""

import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from pfp_jax.linalg._stencil_matrix import Offset, StencilMatrix, neighbours

Pattern = tuple[tuple[int, ...], tuple[Offset, ...], tuple[bool, ...]]
"""A matrix's shape, offsets and wraps."""


def _pattern(matrix: StencilMatrix) -> Pattern:
    return matrix.shape, matrix.offsets, matrix.wraps


def _thinnest_slabs(pattern: Pattern) -> tuple[int, int]:
    """The axis to cut across, and the cells in a slab. A circle is folded flat, so that its two
    halves lie side by side, which doubles the thickness."""
    shape, offsets, wraps = pattern
    thickness = np.minimum(np.abs(offsets).max(axis=0).clip(1) * np.where(wraps, 2, 1), shape)
    sizes = thickness * math.prod(shape) // np.array(shape)
    return int(sizes.argmin()), int(sizes.min())


def stored_entries(matrix: StencilMatrix) -> int:
    """How many numbers the factors of such a matrix hold."""
    return math.prod(matrix.shape) * _thinnest_slabs(_pattern(matrix))[1]


@functools.lru_cache(maxsize=32)
def _ordering(pattern: Pattern) -> tuple[Int[np.ndarray, "blocks size"], Int[np.ndarray, " cells"]]:
    """The cell at each place, with one past the last cell as padding; and each cell's place."""
    (shape, _, wraps), (axis, size) = pattern, _thinnest_slabs(pattern)
    count, lines = math.prod(shape), np.arange(shape[axis])
    if wraps[axis]:
        lines = np.column_stack([lines, lines[::-1]]).ravel()[: shape[axis]]
    cells = np.moveaxis(np.arange(count).reshape(shape), axis, 0)[lines].ravel()
    padded = np.pad(cells, (0, -count % size), constant_values=count)
    return padded.reshape(-1, size).astype(np.int32), np.argsort(cells).astype(np.int32)


def _take(values: Array, index: Int[np.ndarray, "..."]) -> Array:
    """Rows of `values`, and zeros for an index past its end."""
    if np.array_equal(index.ravel(), np.arange(len(values))):
        return values.reshape(*index.shape, *values.shape[1:])
    return jnp.take(values, index, axis=0, mode="fill", fill_value=0)


class _Band(NamedTuple):
    """The blocks on or beside the diagonal, each with a fixed number of entries in a row."""

    entries: Inexact[Array, "*blocks width size"]
    columns: Int[Array, "*blocks width size"]

    @classmethod
    def of(cls, matrix: StencilMatrix, pattern: Pattern, side: int) -> Self:
        cells, places = _ordering(pattern)
        size, count = cells.shape[1], len(matrix.offsets)
        others, present = (a.reshape(count, -1) for a in neighbours(*_pattern(matrix)))
        present = present & (places[others] // size - places // size == side)
        kept = np.flatnonzero(present.any(axis=1))
        entries = (present * matrix.entries.reshape(count, -1))[kept]
        columns = np.pad(places[others[kept]] % size, ((0, 0), (0, 1)))[:, cells]
        return cls(_take(entries.T, cells).swapaxes(1, 2), jnp.asarray(columns.swapaxes(0, 1)))

    def times(self, x: Inexact[Array, "size columns"]) -> Inexact[Array, "size columns"]:
        """One block's product with x."""
        total = jnp.zeros_like(x)
        for entries, columns in zip(self.entries, self.columns, strict=True):
            total += entries[:, None] * x.at[columns].get(mode="promise_in_bounds")
        return total

    def dense(self) -> Inexact[Array, "size size"]:
        size = self.columns.shape[-1]
        empty = jnp.zeros((size, size), self.entries.dtype)
        return empty.at[jnp.arange(size), self.columns].add(self.entries)


class BlockTridiagonal(eqx.Module):
    """The factors of a `StencilMatrix`, in its own precision."""

    inverses: Inexact[Array, "blocks size size"]
    """Of the Schur complements."""
    sides: tuple[_Band, _Band]
    """Below and above the diagonal."""
    transposed_sides: tuple[_Band, _Band]
    pattern: Pattern = eqx.field(static=True)

    def __init__(self, matrix: StencilMatrix) -> None:
        self.pattern = pattern = _pattern(matrix)
        transposed = matrix.T
        self.sides = _Band.of(matrix, pattern, -1), _Band.of(matrix, pattern, 1)
        self.transposed_sides = _Band.of(transposed, pattern, -1), _Band.of(transposed, pattern, 1)
        cells, dtype = _ordering(pattern)[0], matrix.entries.dtype
        size, padding = cells.shape[1], (cells == math.prod(matrix.shape)).astype(dtype)

        def eliminate(
            previous: Array, blocks: tuple[_Band, _Band, _Band, Array]
        ) -> tuple[Array, Array]:
            diagonal, below, above_transposed, ones = blocks
            fill = below.times(above_transposed.times(previous.T).T)
            schur = diagonal.dense() + jnp.diag(ones) - fill
            # LAPACK wants columns. Given the transpose, XLA can fill the matrix row by row.
            inverse = jnp.linalg.inv(schur.T).T
            return inverse, inverse

        blocks = _Band.of(matrix, pattern, 0), self.sides[0], self.transposed_sides[0], padding
        self.inverses = lax.scan(eliminate, jnp.zeros((size, size), dtype), blocks)[1]

    def solve(
        self, rhs: Inexact[Array, " cells *columns"], transpose: bool = False
    ) -> Inexact[Array, " cells *columns"]:
        cells, places = _ordering(self.pattern)
        below, above = self.transposed_sides if transpose else self.sides
        blocks = _take(rhs.reshape(len(places), -1).astype(self.inverses.dtype), cells)

        def divide(inverse: Array, x: Array) -> Array:
            return jnp.matmul(inverse.T if transpose else inverse, x, precision="highest")

        def forward(previous: Array, block: tuple[Array, _Band, Array]) -> tuple[Array, Array]:
            inverse, side, given = block
            y = divide(inverse, given - side.times(previous))
            return y, y

        def backward(following: Array, block: tuple[Array, _Band, Array]) -> tuple[Array, Array]:
            inverse, side, y = block
            x = y - divide(inverse, side.times(following))
            return x, x

        zero = jnp.zeros_like(blocks[0])
        _, y = lax.scan(forward, zero, (self.inverses, below, blocks))
        _, x = lax.scan(backward, zero, (self.inverses, above, y), reverse=True)
        return _take(x.reshape(cells.size, -1), places).reshape(rhs.shape).astype(rhs.dtype)
