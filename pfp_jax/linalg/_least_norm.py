"""The paper's projection in its plainest form: a sparse matrix, and CG on the normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pfp_jax.linalg._jax_krylov import conjugate_gradients

AIM_BELOW_TOLERANCE = 0.9
"""CG follows its residual by a recurrence, which drifts a little from the true one."""


class ProjectionInfo(NamedTuple):
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    """‖Au‖ / ‖Av‖."""
    converged: Bool[Array, ""]


@jax.jit
def least_norm_projection(
    matrix: BCOO,
    values: Float[ArrayLike, "*shape"],
    *,
    weights: Float[ArrayLike, "*#shape"] | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 100_000,
) -> tuple[Float[Array, "*shape"], ProjectionInfo]:
    """u = v − W Aᵀ (A W Aᵀ)⁻¹ A v: the nearest values to v that satisfy Au = 0.

    The normal equations are solved by conjugate gradients, preconditioned by their diagonal. They
    are badly conditioned, so call this under `jax.enable_x64(True)`.

    Args:
        matrix: A, as from `pfp.fokker_planck_matrix`.
        values: v, with one entry for each column of A.
        weights: the diagonal of W, which broadcasts against v. By default 1, as in the paper.
        tolerance: on ‖Au‖ / ‖Av‖.
        max_iterations: after so many, `info.converged` is false.

    Returns:
        u in the shape of v, and `info` with `iterations`, `residual` and `converged`.

    References:
        Y. Li and J. Sun, "Data-driven computation for periodic stochastic differential
        equations", §3.

    Examples:
        The nearest point to (1, 3) on the line u₀ = u₁:

        >>> from jax.experimental.sparse import BCOO
        >>> matrix = BCOO((np.array([1.0, -1.0]), np.array([[0, 0], [0, 1]])), shape=(1, 2))
        >>> u, info = pfp.kernels.least_norm_projection(matrix, np.array([1.0, 3.0]))
        >>> u.tolist(), bool(info.converged)
        ([2.0, 2.0], True)
    """
    shape, v = jnp.shape(values), jnp.ravel(values)
    if v.size != matrix.shape[1]:
        raise ValueError(
            f"`values` has {v.size} entries but `matrix` has {matrix.shape[1]} columns. Use the "
            f"same grid for both."
        )
    w = jnp.broadcast_to(1.0 if weights is None else weights, shape).ravel()
    diagonal = BCOO((matrix.data**2, matrix.indices), shape=matrix.shape) @ w
    rhs = matrix @ v
    size = jnp.linalg.norm(rhs)
    multipliers, iterations = conjugate_gradients(
        lambda y: matrix @ (w * (y @ matrix)),
        lambda r: r / diagonal,
        rhs,
        AIM_BELOW_TOLERANCE * tolerance * size,
        max_iterations,
    )
    u = v - w * (multipliers @ matrix)
    residual = jnp.linalg.norm(matrix @ u) / jnp.where(size > 0, size, 1)
    return u.reshape(shape), ProjectionInfo(iterations, residual, residual <= tolerance)
