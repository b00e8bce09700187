"""Approximate inverses of sparse matrices, for the preconditioners."""

import functools
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


class Inverse(Protocol):
    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray: ...


def factorise(matrix: Any) -> Inverse:
    """The LU factors of a matrix that is diagonally dominant or positive definite, or nearly so.

    Such a matrix needs no pivoting, so SuperLU can keep a symmetric ordering with less fill.
    """
    return linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )


class Multigrid:
    """One cycle of aggregation multigrid, for 3-D grids, whose exact factors cost too much."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._forward = self._cycle(matrix)

    @staticmethod
    def _cycle(matrix: Any) -> linalg.LinearOperator:
        import pyamg  # slow to load

        matrix = sparse.csr_array(matrix)
        matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32)
        # Unsmoothed aggregates merge cells, so every coarse level still conserves mass.
        return pyamg.smoothed_aggregation_solver(
            matrix,
            symmetry="nonsymmetric",
            smooth=None,
            improve_candidates=None,
            max_coarse=3000,
            coarse_solver="splu",
        ).aspreconditioner()

    @functools.cached_property
    def _backward(self) -> linalg.LinearOperator:
        return self._cycle(self._matrix.T)

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        return (self._forward if trans == "N" else self._backward) @ rhs
