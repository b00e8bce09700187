"""The one eigenpair that Arnoldi's method wants of its small Hessenberg matrix.

JAX's own `eig` leaves a GPU for the host, so in JAX the pair comes from repeated squaring.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pfp_jax._runtime._arrays import AnyArray

_TIE_BREAK = 1e-7 * (1 + 1j)
"""A shift, relative to the matrix, that prefers μ to its conjugate and to −μ."""
_SQUARINGS = 48
"""The 2⁴⁸th power tells apart even a pair that the shift separates by only 10⁻¹³."""
_OFF_TARGET = 1 + 1e-9j
"""Keeps inverse iteration regular when its target is an eigenvalue exactly."""


def ritz_pair(
    hessenberg: Float[AnyArray, "n n"],
    size: Int[ArrayLike, ""],
    near: Complex[ArrayLike, ""] | None,
) -> tuple[Complex[AnyArray, ""], Complex[AnyArray, " n"]]:
    """An eigenvalue of the leading `size` rows and columns, and its unit vector padded with zeros.

    It is the one nearest to `near`, or else the largest, and of a conjugate pair the upper.
    """
    if not isinstance(hessenberg, np.ndarray):
        return _by_squaring(hessenberg, size, near)
    values, vectors = np.linalg.eig(hessenberg[:size, :size])
    if near is None:
        best = np.argmax(np.abs(values) * (values.imag >= 0))
    else:
        best = np.argmin(np.abs(values - near))
    padded = np.zeros(len(hessenberg), complex)
    padded[:size] = vectors[:, best]
    return np.complex128(values[best]), padded


def _by_squaring(hessenberg: Array, size: ArrayLike, near: ArrayLike | None) -> tuple[Array, Array]:
    active, eye = jnp.arange(len(hessenberg)) < size, jnp.eye(len(hessenberg))
    mask = active[:, None] & active
    matrix = jnp.where(mask, hessenberg, 0)
    if near is None:
        power = matrix + _TIE_BREAK * jnp.abs(matrix).max() * eye
    else:
        power = jnp.linalg.inv(matrix - near * _OFF_TARGET * eye)

    def square(_: Array, power: Array) -> Array:
        power = power / jnp.abs(power).max()
        return jnp.matmul(power, power, precision="highest")

    power = jax.lax.fori_loop(0, _SQUARINGS, square, jnp.where(mask, power, 0))
    vector = power[:, jnp.abs(power).sum(axis=0).argmax()]
    vector = vector / jnp.linalg.norm(vector)
    return jnp.vdot(vector, matrix @ vector), vector
