"""Eigenvalues and eigenvectors of a product K₀ K₁ ⋯ of matrices that close into a cycle.

The product itself is of little use: rounding loses every eigenvalue below 10⁻¹⁶ of the largest.
Orthogonal iteration through the factors, one at a time, keeps them apart.
"""

import functools

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse
from scipy.sparse.linalg import splu

_SWEEPS = 3
"""The product gives the leading vectors. Those that it lost are so much smaller that they part
from the others in one sweep, and from each other in a few."""
_SHIFT = 1e-9
"""Off an eigenvalue, so that inverse iteration has a matrix to factorise."""


def _sweep(
    factors: Float[np.ndarray, "*batch parts n n"], frame: Float[np.ndarray, "*batch n k"]
) -> tuple[Float[np.ndarray, "parts *batch n k"], Float[np.ndarray, "parts *batch k k"]]:
    """Orthonormal Qⱼ and triangular Rⱼ with Kⱼ Qⱼ₊₁ = Qⱼ Rⱼ, from the last factor to the first."""
    frames, triangles = [], []
    for factor in np.moveaxis(factors, -3, 0)[::-1]:
        frame, triangle = np.linalg.qr(factor @ frame)
        frames.append(frame)
        triangles.append(triangle)
    return np.array(frames[::-1]), np.array(triangles[::-1])


def leading_frames(
    factors: Float[np.ndarray, "parts n n"], count: int
) -> tuple[Float[np.ndarray, "parts n count"], Float[np.ndarray, "parts count count"]]:
    """The periodic Schur form: frames whose first m columns span the m leading eigenvectors at
    each place in the cycle, and the triangles that lead from each frame to the one before."""
    values, vectors = np.linalg.eig(functools.reduce(np.matmul, factors))
    leading = vectors[:, np.argsort(-np.abs(values), kind="stable")[:count]]
    frames = np.linalg.qr(leading.real + leading.imag)[0][None]  # a conjugate pair spans a plane
    for _ in range(_SWEEPS):
        frames, triangles = _sweep(factors, frames[0])
    return frames, triangles


def log_eigenvalues(
    factors: Float[np.ndarray, "*batch parts n n"],
) -> Complex[np.ndarray, "*batch n"]:
    """By falling real part. It is best if the factors are nearly in periodic Schur form."""
    start = _sweep(factors, np.eye(factors.shape[-1]))[0][0]
    frames, triangles = _sweep(factors, start)
    # The rows of this matrix are graded, and the QR algorithm keeps the small ones accurate.
    graded = functools.reduce(np.matmul, triangles) @ (start.swapaxes(-1, -2) @ frames[0])
    logs = np.log(np.linalg.eigvals(graded).astype(complex) + np.finfo(float).tiny)
    return np.take_along_axis(logs, np.lexsort((-logs.imag, -logs.real)), axis=-1)


def eigenvector(
    factors: Float[np.ndarray, "parts n n"], log_eigenvalue: complex
) -> Complex[np.ndarray, "parts n"]:
    """The vⱼ with Kⱼ vⱼ₊₁ = exp(log_eigenvalue / parts) vⱼ, by inverse iteration on all at once."""
    parts, size, _ = factors.shape
    following = (np.arange(parts) + 1) % parts
    cycle = sparse.bsr_array((factors, following, np.arange(parts + 1)), shape=(parts * size,) * 2)
    shift = np.exp(log_eigenvalue / parts + _SHIFT) * sparse.eye_array(parts * size, dtype=complex)
    inverse = splu(sparse.csc_array(cycle - shift))
    vector = inverse.solve(inverse.solve(np.cos(np.arange(parts * size)).astype(complex)))
    return (vector / vector[np.abs(vector).argmax()]).reshape(parts, size)
