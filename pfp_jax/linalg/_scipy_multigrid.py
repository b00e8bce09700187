"""Approximate inverses of shift − L in SciPy, for 3-D grids, whose exact factors cost too much.

Coarse cells are pairs of fine ones, so that every level conserves mass. All shifts share the real
matrices of the levels, and one pass over a matrix serves them all.
"""

import functools
import itertools
import math
from collections.abc import Callable
from weakref import WeakValueDictionary

import numpy as np
from jaxtyping import Inexact
from scipy import sparse

from pfp_jax.linalg._superlu import factorise

Columns = Inexact[np.ndarray, "cells shifts"]

_MAX_COARSE_CELLS = 500
"""Exact factors of so few cells cost little beside the smoothing of the finest level."""
_WEAK_COUPLING = 0.3
"""An axis with less than this share of the strongest one's coupling is not coarsened yet, since
Gauss–Seidel does not smooth along it."""
_SWEEPS = 3
"""Of Gauss–Seidel on each level. The third saves about the time that it costs, and some memory."""


def _times(matrix: sparse.sparray, columns: Columns) -> Columns:
    """A real matrix's product, which SciPy would take in complex arithmetic."""
    return (matrix @ columns.view(float)).view(columns.dtype)


def _strides(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _merged_cells(matrix: sparse.csr_array, shape: tuple[int, ...]) -> tuple[int, ...]:
    """How many cells along each axis make a coarse one."""
    couplings = np.array(
        [abs(matrix.diagonal(s)).sum() + abs(matrix.diagonal(-s)).sum() for s in _strides(shape)]
    )
    is_long = np.array(shape) > 2
    is_strong = couplings >= _WEAK_COUPLING * couplings[is_long].max()
    return tuple(np.where(is_long & is_strong, 2, 1).tolist())


def _interpolations(
    shape: tuple[int, ...], merged: tuple[int, ...]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """From coarse cells to fine ones: each coarse value, and that plus its slope along each axis.
    Unlike linear interpolation the second keeps the coarse cell's mass, and so does not blur."""
    copies, slopes = [], []
    for size, width in zip(shape, merged, strict=True):
        parents, places = np.divmod(np.arange(size), width)
        identity = np.eye(parents[-1] + 1)
        offsets = (places + 0.5 - np.bincount(parents)[parents] / 2) / width
        copies.append(sparse.csr_array(identity[parents]))
        slopes.append(sparse.csr_array(offsets[:, None] * np.gradient(identity, axis=0)[parents]))
    kron = functools.partial(functools.reduce, functools.partial(sparse.kron, format="csr"))
    tilts = [
        kron([*copies[:axis], slope, *copies[axis + 1 :]]) for axis, slope in enumerate(slopes)
    ]
    return kron(copies), sum(tilts, start=kron(copies))


def _without_excess_diffusion(matrix: sparse.csr_array, stride: int) -> sparse.csr_array:
    """Merging cells along an axis doubles the diffusion along it, so take half of that away."""
    excess = np.minimum(matrix.diagonal(stride), matrix.diagonal(-stride)).clip(min=0) / 2
    total = np.pad(excess, (0, stride)) + np.pad(excess, (stride, 0))
    return matrix - sparse.diags_array([excess, -total, excess], offsets=[-stride, 0, stride])


class _Colouring:
    """The cells in the `order` of their colours, which are the parities of their indices. No two
    of a colour are neighbours, so Gauss–Seidel updates all of them at once."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        parities = np.indices(shape).reshape(len(shape), -1) % 2
        colours = np.ravel_multi_index(tuple(parities), (2,) * len(shape))
        self.order = np.argsort(colours, kind="stable")
        self.places = np.argsort(self.order)
        ends = np.cumsum([0, *np.bincount(colours)])
        self.runs = list(itertools.starmap(slice, itertools.pairwise(ends)))


class _Transfers:
    """Between a grid and the next coarser one."""

    def __init__(self, shape: tuple[int, ...], merged: tuple[int, ...]) -> None:
        self.coarse_shape = tuple(-(-size // m) for size, m in zip(shape, merged, strict=True))
        self.fine, self.coarse = _Colouring(shape), _Colouring(self.coarse_shape)
        copy, sloped = _interpolations(shape, merged)
        self.copy, self.total = copy, copy.T.tocsr()
        """To the fine cells and back, in their own order."""
        self.restrict = self.total[self.coarse.order][:, self.fine.order]
        self.interpolate = sloped[self.fine.order][:, self.coarse.order]
        """The same in the order of the colours."""


_transfers: WeakValueDictionary[tuple[tuple[int, ...], ...], _Transfers] = WeakValueDictionary()
"""The hierarchies of all of a period's elements share them."""


class _Coarsest:
    def __init__(
        self, matrix: sparse.csr_array, diagonals: Columns, shape: tuple[int, ...]
    ) -> None:
        self.cells = _Colouring(shape)
        order = self.cells.order
        matrix = matrix[order][:, order]
        self._factors = [factorise(sparse.diags_array(d) - matrix) for d in diagonals[order].T]

    def cycle(self, rhs: Columns) -> Columns:
        return np.column_stack([f.solve(b) for f, b in zip(self._factors, rhs.T, strict=True)])


class _Level:
    def __init__(
        self, matrix: sparse.csr_array, diagonals: Columns, shape: tuple[int, ...]
    ) -> None:
        merged = _merged_cells(matrix, shape)
        transfers = _transfers.get((shape, merged)) or _Transfers(shape, merged)
        self._transfers = _transfers[shape, merged] = transfers
        self.cells = cells = transfers.fine

        own = matrix.diagonal()
        self._inverse_diagonals = 1 / (diagonals - own[:, None])[cells.order]
        neighbours, self._neighbours = matrix - sparse.diags_array(own), []
        for run in cells.runs:
            rows = neighbours[cells.order[run]]
            indices = cells.places[rows.indices].astype(np.int32), rows.indptr.astype(np.int32)
            self._neighbours.append(sparse.csr_array((rows.data, *indices), rows.shape))

        coarse, coarse_shape = transfers.total @ matrix @ transfers.copy, transfers.coarse_shape
        for stride, count in zip(_strides(coarse_shape), merged, strict=True):
            if count > 1:
                coarse = _without_excess_diffusion(coarse, stride)
        self._coarser = _hierarchy(coarse, _times(transfers.total, diagonals), coarse_shape)

    def cycle(self, rhs: Columns) -> Columns:
        """The coarse solution first, and then the smoothing, so that no residual is needed."""
        coarse = self._coarser.cycle(_times(self._transfers.restrict, rhs))
        x = _times(self._transfers.interpolate, coarse)
        for _ in range(_SWEEPS):
            for run, neighbours in zip(self.cells.runs, self._neighbours, strict=True):
                inflow = _times(neighbours, x)
                inflow += rhs[run]
                np.multiply(inflow, self._inverse_diagonals[run], out=x[run])
        return x


def _hierarchy(
    matrix: sparse.csr_array, diagonals: Columns, shape: tuple[int, ...]
) -> _Level | _Coarsest:
    """For diagonals − matrix."""
    return (_Level if len(diagonals) > _MAX_COARSE_CELLS else _Coarsest)(matrix, diagonals, shape)


class SciPyMultigrid:
    """One V-cycle for each shift. L couples nearest neighbours, with upwinding where it is needed.

    L itself is not kept: `again` supplies it if the transpose is ever wanted.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        shape: tuple[int, ...],
        shifts: Inexact[np.ndarray, " shifts"],
        again: Callable[[], sparse.csr_array],
    ) -> None:
        self._again, self._shape, self._shifts = again, shape, shifts
        self._forward = self._levels(matrix)

    def _levels(self, matrix: sparse.csr_array) -> _Level | _Coarsest:
        return _hierarchy(matrix, np.tile(self._shifts, (matrix.shape[0], 1)), self._shape)

    @functools.cached_property
    def _backward(self) -> _Level | _Coarsest:
        return self._levels(self._again().T.tocsr())

    def solve(
        self, rhs: Inexact[np.ndarray, "*shifts cells"], transpose: bool = False
    ) -> Inexact[np.ndarray, "*shifts cells"]:
        finest = self._backward if transpose else self._forward
        columns = np.atleast_2d(rhs).T.take(finest.cells.order, axis=0)
        return finest.cycle(columns).take(finest.cells.places, axis=0).T.reshape(rhs.shape)
