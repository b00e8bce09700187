"""LU factors of a sparse matrix whose own ordering is already the best."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import lapack

from pfp_jax.core._errors import ConvergenceError
from pfp_jax.linalg._superlu import SINGULAR, Factors, factorise_in_order

_WIDEST_BAND = 100
"""Diagonals on one side. A matrix with entries further out, as round a circle, goes to SuperLU."""


class _BandFactors:
    def __init__(self, matrix: sparse.coo_array, reach: int) -> None:
        band = np.zeros((3 * reach + 1, matrix.shape[0]), order="F")
        places = matrix.col.astype(np.intp) * (len(band) - 1) + matrix.row + 2 * reach
        np.add.at(band.reshape(-1, order="F"), places, matrix.data)
        self._factors, self._pivots, info = lapack.dgbtrf(band, reach, reach, overwrite_ab=True)
        self._reach = reach
        if info:
            raise ConvergenceError(SINGULAR)

    def solve(
        self, rhs: Float[np.ndarray, " n"], transpose: bool = False
    ) -> Float[np.ndarray, " n"]:
        reach = self._reach
        return lapack.dgbtrs(self._factors, reach, reach, rhs, self._pivots, trans=transpose)[0]


def factorise_banded(matrix: sparse.coo_array) -> _BandFactors | Factors:
    """Entries that are listed twice add up."""
    reach = int(abs(matrix.row - matrix.col).max())
    return _BandFactors(matrix, reach) if reach <= _WIDEST_BAND else factorise_in_order(matrix)
