"""A banded matrix applied along one axis of a NumPy array."""

import math

import numpy as np
from jaxtyping import Inexact
from scipy import sparse

_BLOCK_ROWS = 24
"""A dense block this tall is mostly zeros, yet BLAS multiplies by it several times faster than
SciPy does by its entries alone. Taller ones waste more than they save in calls."""


class AxisProduct:
    """The product with a square matrix along one axis of a grid, for each row of values."""

    def __init__(self, matrix: sparse.sparray, axis: int, shape: tuple[int, ...]) -> None:
        self._matrix, self._size = sparse.csr_array(matrix), shape[axis]
        self._inner = math.prod(shape[axis + 1 :])
        self._blocks: list[tuple[slice, slice | np.ndarray, np.ndarray]] = []
        if len(shape) == 1:  # a line has too few values for each block to repay its call
            return
        for rows in np.array_split(np.arange(self._size), -(-self._size // _BLOCK_ROWS)):
            own = slice(rows[0], rows[-1] + 1)
            band = self._matrix[own].toarray()
            used = np.union1d(rows, np.flatnonzero(band.any(axis=0)))
            is_run = used[-1] - used[0] < len(used)  # unless the block reaches round a circle
            columns = slice(used[0], used[-1] + 1) if is_run else used
            self._blocks.append((own, columns, np.ascontiguousarray(band[:, columns])))

    def __call__(
        self, values: Inexact[np.ndarray, "times cells"]
    ) -> Inexact[np.ndarray, "times cells"]:
        if not self._blocks:
            return (self._matrix @ values.T).T
        lines = values.reshape(-1, self._size, self._inner)
        result = np.empty(lines.shape, np.result_type(values, float))
        for rows, columns, block in self._blocks:
            if self._inner == 1:
                np.matmul(lines[:, columns, 0], block.T, out=result[:, rows, 0])
            else:
                np.matmul(block, lines[:, columns], out=result[:, rows])
        return result.reshape(values.shape)
