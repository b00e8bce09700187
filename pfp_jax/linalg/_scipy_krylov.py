"""Krylov solvers on the host, on arrays of any shape. Each returns the solution and the iterations.

GMRES is written out because SciPy's cannot keep its basis in less precision than its products.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas
from scipy.sparse import linalg

LinearMap = Callable[[Float[np.ndarray, "*shape"]], Float[np.ndarray, "*shape"]]
Report = Callable[[], object]
"""Called once for each iteration."""

_SINGLE_REDUCTION = 1e-6
"""The most by which a basis in single precision can reduce the residual."""


def _flattened(function: LinearMap, like: np.ndarray) -> linalg.LinearOperator:
    return linalg.LinearOperator(
        (like.size, like.size), lambda y: function(y.reshape(like.shape)).ravel(), dtype=float
    )


class Basis(NamedTuple):
    """How GMRES stores its vectors. It takes their memory only as it comes to need them."""

    length: int
    single: bool
    """In single precision it stops after one cycle, or six digits, and the caller must call it
    again on the new residual."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.single else np.float64)

    @property
    def bytes_per_unknown(self) -> int:
        return (self.length + 1) * self.dtype.itemsize


def _cycle(
    product: LinearMap, rhs: Float[np.ndarray, "*shape"], atol: float, basis: Basis
) -> tuple[Float[np.ndarray, "*shape"], int]:
    """The least residual over one Krylov space."""
    size = np.linalg.norm(rhs)
    goal = max(atol / size, _SINGLE_REDUCTION * basis.single)
    vectors = np.empty((basis.length + 1, rhs.size), basis.dtype)
    np.divide(rhs, size, out=vectors[0].reshape(rhs.shape))
    # The residual lies along the left null vector of the Hessenberg matrix, which gives its norm.
    columns, null = [], np.ones(1)
    for k in range(1, basis.length + 1):
        used, new, column = vectors[:k], vectors[k], np.zeros(k + 1)
        new[:] = product(used[-1].reshape(rhs.shape).astype(float, copy=False)).ravel()
        for _ in range(2):  # classical Gram–Schmidt is stable only when done twice
            overlaps = used @ new
            new -= overlaps @ used
            column[:k] += overlaps
        column[k] = np.linalg.norm(new.astype(float, copy=False))
        columns.append(column)
        if not 0 < column[k] < np.inf:
            break
        new /= float(column[k])
        null = np.append(null, -(null @ column[:k]) / column[k])
        if goal * np.linalg.norm(null) >= 1:
            break

    hessenberg = np.column_stack([np.pad(column, (0, k + 1 - len(column))) for column in columns])
    rotation, triangle = np.linalg.qr(hessenberg)
    weights = blas.dtrsv(triangle, rotation[0]).astype(basis.dtype)  # not finite, if it is singular
    return np.multiply(size, weights @ vectors[:k], dtype=float).reshape(rhs.shape), k


def gmres(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Float[np.ndarray, "*shape"],
    atol: float,
    max_iterations: int,
    basis: Basis,
    report: Report,
) -> tuple[Float[np.ndarray, "*shape"], int]:
    """Restarted GMRES from zero, preconditioned on the right to see true residuals."""

    def product(y: np.ndarray) -> np.ndarray:
        report()
        return apply(precondition(y))

    solution, residual, iterations = np.zeros(rhs.shape), rhs, 0
    while iterations < max_iterations and np.linalg.norm(residual) > atol:
        length = min(basis.length, max_iterations - iterations)
        y, count = _cycle(product, residual, atol, basis._replace(length=length))
        solution += precondition(y)
        iterations += count
        if basis.single or count < length:
            break
        residual = rhs - apply(solution)
    return solution, iterations


def conjugate_gradients(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Float[np.ndarray, "*shape"],
    atol: float,
    max_iterations: int,
    report: Report,
) -> tuple[Float[np.ndarray, "*shape"], int]:
    counter = itertools.count()
    solution, _ = linalg.cg(
        _flattened(apply, rhs),
        rhs.ravel(),
        rtol=0,
        atol=atol,
        maxiter=max_iterations,
        M=_flattened(precondition, rhs),
        callback=lambda _: (next(counter), report()),
    )
    return solution.reshape(rhs.shape), next(counter)
