"""An approximate inverse of a SciPy matrix, for 3-D grids, whose exact factors cost too much."""

import functools

import numpy as np
from jaxtyping import Inexact
from scipy import sparse
from scipy.sparse import linalg

from pfp_jax.linalg._superlu import Factors

_MAX_COARSE_CELLS = 3000
"""A level this small is factorised at little cost beside the smoothing of the finest."""


class _CoarseSolver:
    """Factorises on first use, as pyamg's own would, but with factors that are freed."""

    def __init__(self) -> None:
        self._factors: Factors | None = None

    def __call__(
        self, matrix: sparse.sparray, rhs: Inexact[np.ndarray, " n"]
    ) -> Inexact[np.ndarray, " n"]:
        if self._factors is None:
            # An aggregate with no cells has an empty row and column.
            empty = sparse.diags_array((matrix.diagonal() == 0).astype(matrix.dtype))
            self._factors = Factors(lambda: linalg.splu(sparse.csc_array(matrix + empty)))
        return self._factors.solve(rhs)


def _cycle(matrix: sparse.sparray) -> linalg.LinearOperator:
    import pyamg  # slow to load

    matrix = sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32)
    # Unsmoothed aggregates merge cells, so every coarse level still conserves mass.
    return pyamg.smoothed_aggregation_solver(
        matrix,
        symmetry="nonsymmetric",
        smooth=None,
        improve_candidates=None,
        max_coarse=_MAX_COARSE_CELLS,
        coarse_solver=_CoarseSolver(),
    ).aspreconditioner()


class AlgebraicMultigrid:
    """One cycle of aggregation multigrid."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self._matrix = matrix
        self._forward = _cycle(matrix)

    @functools.cached_property
    def _backward(self) -> linalg.LinearOperator:
        return _cycle(self._matrix.T)

    def solve(
        self, rhs: Inexact[np.ndarray, " n"], transpose: bool = False
    ) -> Inexact[np.ndarray, " n"]:
        return (self._backward if transpose else self._forward) @ rhs
