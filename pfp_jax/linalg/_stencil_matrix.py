"""A sparse matrix over the cells of a grid, kept by its diagonals, for JAX.

Its pattern is static and its products are shifts of whole arrays, so it needs no index arrays.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int, Shaped
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray

Offset = tuple[int, ...]


def shifted(
    values: Shaped[AnyArray, "*batch_and_shape"], offsets: Sequence[Offset], wraps: Sequence[bool]
) -> list[Shaped[Array, "*batch_and_shape"]]:
    """For each offset, the value at every cell's neighbour; zero where there is none."""
    padded, lead = jnp.asarray(values), values.ndim - len(wraps)
    reach = np.abs(offsets).max(axis=0).tolist()
    for axis, wrap in enumerate(wraps):
        if reach[axis]:
            widths = [(0, 0)] * values.ndim
            widths[lead + axis] = (reach[axis], reach[axis])
            padded = jnp.pad(padded, widths, "wrap" if wrap else "constant")
    # Or XLA would compute the values, and test for the padding, once for every offset.
    padded = jax.lax.optimization_barrier(padded)

    def window(offset: Offset) -> tuple[slice, ...]:
        starts = np.add(reach, offset).tolist()
        return tuple(slice(s, s + n) for s, n in zip(starts, values.shape[lead:], strict=True))

    return [padded[(..., *window(offset))] for offset in offsets]


def neighbours(
    shape: tuple[int, ...], offsets: Sequence[Offset], wraps: Sequence[bool]
) -> tuple[Int[np.ndarray, " offsets *shape"], Bool[np.ndarray, " offsets *shape"]]:
    """The flat index of each cell's neighbour at each offset, and whether there is one."""
    index = np.indices(shape)[:, None] + np.transpose(offsets).reshape(
        len(shape), -1, *[1] * len(shape)
    )
    inside = [wrap | ((i >= 0) & (i < n)) for i, n, wrap in zip(index, shape, wraps, strict=True)]
    return np.ravel_multi_index(tuple(index), shape, "wrap").astype(np.int32), np.all(
        inside, axis=0
    )


class StencilMatrix(eqx.Module):
    """(Mu)[cell] = Σₖ entries[k][cell] · u[cell + offsets[k]]."""

    entries: Inexact[AnyArray, "offsets *#shape"]
    offsets: tuple[Offset, ...] = eqx.field(static=True)
    wraps: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def along(cls, axis: int, matrix: sparse.sparray, wraps: tuple[bool, ...]) -> Self:
        """A square matrix that acts along one axis."""
        found, size = sparse.coo_array(matrix), matrix.shape[0]
        found.eliminate_zeros()
        steps = found.col.astype(int) - found.row
        if wraps[axis]:
            steps = (steps + size // 2) % size - size // 2
        distinct, which = np.unique(steps, return_inverse=True)
        entries = np.zeros((len(distinct), size))
        np.add.at(entries, (which, found.row), found.data)
        unit = np.eye(len(wraps), dtype=int)[axis]
        offsets = tuple(map(tuple, np.outer(distinct, unit).tolist()))
        return cls(entries.reshape(-1, *np.where(unit, size, 1)), offsets, wraps)

    @classmethod
    def diagonal_of(cls, values: Inexact[AnyArray, "*shape"], wraps: tuple[bool, ...]) -> Self:
        return cls(values[None], ((0,) * len(wraps),), wraps)

    @classmethod
    def summed(
        cls,
        entries: Inexact[Array, " terms *shape"],
        offsets: Sequence[Offset],
        wraps: tuple[bool, ...],
    ) -> Self:
        """From diagonals among which an offset may occur several times."""
        distinct = tuple(sorted(set(offsets)))
        which = np.array([distinct.index(offset) for offset in offsets])
        return cls(jax.ops.segment_sum(entries, which, len(distinct)), distinct, wraps)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return self.entries.shape[1:]

    def at_offset(self, offset: Offset) -> Inexact[Array, "*shape"]:
        if offset not in self.offsets:
            return jnp.zeros(self.shape, self.entries.dtype)
        return self.entries[self.offsets.index(offset)]

    def diagonal(self) -> Inexact[Array, "*shape"]:
        return self.at_offset((0,) * len(self.wraps))

    def with_entries(self, entries: Inexact[Array, " offsets *shape"]) -> Self:
        return type(self)(entries, self.offsets, self.wraps)

    def __call__(self, u: Inexact[Array, "*batch_and_shape"]) -> Inexact[Array, "*batch_and_shape"]:
        pairs = zip(self.entries, shifted(u, self.offsets, self.wraps), strict=True)
        return functools.reduce(operator.add, (entry * values for entry, values in pairs))

    def __matmul__(self, other: Self) -> Self:
        moved = jnp.stack(shifted(other.entries, self.offsets, self.wraps))
        products = (self.entries[:, None] * moved).reshape(-1, *other.shape)
        offsets = [tuple(np.add(a, b).tolist()) for a in self.offsets for b in other.offsets]
        return self.summed(products, offsets, self.wraps)

    def __add__(self, other: Self) -> Self:
        entries = jnp.concatenate([self.entries, other.entries])
        return self.summed(entries, self.offsets + other.offsets, self.wraps)

    def __rmul__(self, factor: float | Inexact[Array, "*#shape"]) -> Self:
        return self.with_entries(factor * self.entries)

    def plus_diagonal(self, values: Inexact[ArrayLike, "*#shape"]) -> Self:
        entries = self.entries.astype(jnp.result_type(self.entries, values))
        return self.with_entries(entries.at[self.offsets.index((0,) * len(self.wraps))].add(values))

    @property
    def T(self) -> Self:
        opposite = tuple(tuple(-step for step in offset) for offset in self.offsets)
        moved = shifted(self.entries, opposite, self.wraps)
        return type(self)(
            jnp.stack([all_[k] for k, all_ in enumerate(moved)]), opposite, self.wraps
        )

    def cropped(self, box: tuple[slice, ...]) -> Self:
        """The rows and columns of a box of cells, which must span every axis that wraps."""
        return self.with_entries(self.entries[(slice(None), *box)])

    def rows_as_bcoo(self, box: tuple[slice, ...]) -> BCOO:
        """The rows of a box of cells, with all columns."""
        columns, present = (
            a[(slice(None), *box)] for a in neighbours(self.shape, self.offsets, self.wraps)
        )
        count = columns[0].size
        rows = np.broadcast_to(np.arange(count, dtype=np.int32), (len(columns), count))
        indices = np.stack([rows.T.ravel(), columns.reshape(-1, count).T.ravel()], axis=1)
        data = (present * self.cropped(box).entries).reshape(-1, count).T.ravel()
        return BCOO((data, jnp.asarray(indices)), shape=(count, int(np.prod(self.shape))))
