"""An order of elimination for sparse matrices over a grid's cells: George's nested dissection.

The cells are cut in two by a thin separator, and each half again. Eliminating a separator then
touches only a small dense *front*: itself, and the later cells that border its part.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

Cells = Int[np.ndarray, " cells"]

_LEAF_CELLS = 40
"""Smaller parts would save less arithmetic than their calls from Python cost."""
_THIN_CUT_BONUS = 0.75
"""A star-shaped stencil reaches least far across a diagonal. A first such cut is no shorter than a
straight one, but later ones are, and in all they halve the fill. So they are favoured."""
_SIZE_RATIO = 1.4
"""Fronts share a batch if their sizes agree within this, so that little of it is padding."""


class _Part(NamedTuple):
    """A separator, or a leaf, which has no halves."""

    cells: Cells
    depth: int
    halves: int


class Front(NamedTuple):
    own: Cells
    border: Cells
    depth: int
    children: list[Int[np.ndarray, " border"]]
    """For each of the last fronts whose updates are still pending, where its border lies here."""
    sources: Int[np.ndarray, " entries"]
    """Which of the matrix's entries lie in the columns of `own`."""
    targets: Int[np.ndarray, " entries"]
    """Their flat places in the front."""


class Batch(NamedTuple):
    """Fronts that are independent, padded to one size. Vectors have a *slot* for each own cell and
    its padding, batch after batch."""

    members: list[int]
    own: slice
    width: int
    """The own slots of each member."""
    slots: Int[np.ndarray, "members front"]
    """The own ones, and then those of the border."""
    reached: Int[np.ndarray, " reached"]
    """The slots of all borders."""
    summation: sparse.csr_array
    """From the members' fronts to those."""


class Dissection:
    """The fronts of one symmetric pattern, which any number of matrices may share.

    Args:
        rows, columns: of the entries, each given once, on both sides of the diagonal.
        shape: of the grid whose cells they number.
    """

    def __init__(self, rows: Cells, columns: Cells, shape: tuple[int, ...]) -> None:
        self.rows, self.columns = rows, columns
        numbered = sparse.csr_array((np.arange(1, len(rows) + 1), (columns, rows)))
        parts = _Cutter(numbered, shape).parts(np.arange(math.prod(shape)))
        self.fronts = _fronts(numbered, parts)
        self.slots = np.empty(math.prod(shape), int)
        """Of each cell."""
        self.batches: list[Batch] = []
        self.size = 0
        """Of a vector, with its padding."""

        def kind(number: int) -> tuple[int, ...]:
            own, border, depth, *_ = self.fronts[number]
            sizes = len(own) + 1, len(own) + len(border) + 1
            return depth, *(int(math.log(size, _SIZE_RATIO)) for size in sizes)

        from_the_top = sorted(range(len(self.fronts)), key=kind)  # so that borders have slots
        for _, members in itertools.groupby(from_the_top, kind):
            self.batches.insert(0, self._new_batch(list(members)))

    def _new_batch(self, members: list[int]) -> Batch:
        fronts = [self.fronts[number] for number in members]
        width, border = (
            max(map(len, cells)) for cells in zip(*(f[:2] for f in fronts), strict=True)
        )
        own = slice(self.size, self.size + len(fronts) * width)
        self.size = own.stop
        slots = np.zeros((len(fronts), width + border), int)
        slots[:, :width] = np.arange(own.start, own.stop).reshape(len(fronts), width)
        in_border = np.zeros(slots.shape, bool)
        for row, front in enumerate(fronts):
            self.slots[front.own] = slots[row, : len(front.own)]
            used = row, slice(width, width + len(front.border))
            slots[used], in_border[used] = self.slots[front.border], True
        reached, targets = np.unique(slots[in_border], return_inverse=True)
        entries = np.ones(len(targets), np.float32), (targets, np.flatnonzero(in_border))
        summation = sparse.csr_array(entries, (len(reached), slots.size))
        return Batch(members, own, width, slots, reached, summation)

    @property
    def fill(self) -> int:
        """How many numbers one matrix's factors hold."""
        return sum(batch.slots.size * batch.width for batch in self.batches)


def _fronts(numbered: sparse.csr_array, parts: list[_Part]) -> list[Front]:
    """Row j of `numbered` holds the numbers, from 1, of the entries in column j."""
    order = np.concatenate([part.cells for part in parts])
    ordered = numbered[order][:, order]
    pending: list[Cells] = []
    fronts, start = [], 0
    for cells, depth, halves in parts:
        stop = start + len(cells)
        pointers = ordered.indptr[start : stop + 1]
        entries = slice(pointers[0], pointers[-1])
        rows, columns = (
            ordered.indices[entries],
            np.repeat(np.arange(len(cells)), np.diff(pointers)),
        )
        borders = [pending.pop() for _ in range(halves)]
        reached, is_new = np.unique(np.concatenate([rows, *borders])), rows >= start
        pending.append(reached[reached >= stop])
        front = np.concatenate([np.arange(start, stop), pending[-1]])
        targets = np.searchsorted(front, rows[is_new]) * len(front) + columns[is_new]
        children = [np.searchsorted(front, border) for border in borders]
        sources = ordered.data[entries][is_new] - 1
        fronts.append(Front(cells, order[pending[-1]], depth, children, sources, targets))
        start = stop
    return fronts


class _Cutter:
    """Cuts along the grid's axes and diagonals. Separators are read from the pattern itself, so a
    circle, or a wider stencil at a wall, needs no rule of its own."""

    def __init__(self, pattern: sparse.csr_array, shape: tuple[int, ...]) -> None:
        steps = itertools.product((1, 0, -1), repeat=len(shape))
        directions = np.array(list(steps)[: 3 ** len(shape) // 2])
        self._pattern = pattern
        self._heights = directions @ np.indices(shape).reshape(len(shape), -1)
        middle = np.ravel_multi_index(tuple(n // 2 for n in shape), shape)
        across = self._heights[:, pattern[[middle]].indices] - self._heights[:, [middle]]
        self._reaches = np.abs(across).max(axis=1)
        thickness = self._reaches / np.linalg.norm(directions, axis=1)
        self._bias = np.where(np.isclose(thickness, thickness.min()), _THIN_CUT_BONUS, 1)

    def parts(self, cells: Cells, depth: int = 0) -> list[_Part]:
        """Each separator comes after all that lies in its two halves."""
        if len(cells) <= _LEAF_CELLS:
            return [_Part(cells, depth, 0)]
        heights = self._heights[:, cells]
        heights = heights - np.ceil(np.median(heights, axis=1) - self._reaches / 2)[:, None]
        sizes = ((heights >= 0) & (heights < self._reaches[:, None])).sum(axis=1) * self._bias
        best = np.where((heights < 0).any(axis=1), sizes, np.inf).argmin()
        low = heights[best] < 0
        touched = np.zeros(self._pattern.shape[0], bool)
        touched[self._pattern[cells[low]].indices] = True
        high = ~low & ~touched[cells]
        if not (low.any() and high.any()):
            return [_Part(cells, depth, 0)]
        halves = self.parts(cells[low], depth + 1) + self.parts(cells[high], depth + 1)
        return [*halves, _Part(cells[~low & ~high], depth, 2)]
