"""SciPy's Krylov solvers, on arrays of any shape. Each returns the solution and the iterations."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.sparse import linalg

LinearMap = Callable[[Float[np.ndarray, "*shape"]], Float[np.ndarray, "*shape"]]
Report = Callable[[], object]
"""Called once for each iteration."""

RECYCLED_VECTORS = 6
"""Directions kept across a restart, so that the few slowest modes are not found again."""


def _flattened(function: LinearMap, like: np.ndarray) -> linalg.LinearOperator:
    return linalg.LinearOperator(
        (like.size, like.size), lambda y: function(y.reshape(like.shape)).ravel(), dtype=float
    )


def gmres(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Float[np.ndarray, "*shape"],
    atol: float,
    max_iterations: int,
    restart: int,
    report: Report,
) -> tuple[Float[np.ndarray, "*shape"], int]:
    """Restarted GMRES with recycling, preconditioned on the right to see true residuals."""
    counter = itertools.count()

    def product(y: np.ndarray) -> np.ndarray:
        next(counter)
        report()
        return apply(precondition(y))

    cycle = int(min(restart, max_iterations))
    y, _ = linalg.gcrotmk(
        _flattened(product, rhs),
        rhs.ravel(),
        rtol=0,
        atol=atol,
        m=cycle,
        k=min(RECYCLED_VECTORS, cycle),
        maxiter=int(-(-max_iterations // cycle)),
    )
    return precondition(y.reshape(rhs.shape)), next(counter)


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
