"""Short real Fourier series in the phase t/T of the forcing."""

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace

_RANK_CUTOFF = 1e-3
"""A combination of harmonics that the phases resolve this weakly would only amplify noise."""


def fourier_basis(
    phase: Float[AnyArray, "*shape"] | float, harmonics: int
) -> Float[AnyArray, "*shape terms"]:
    """1, then cos 2πkφ for k = 1, …, `harmonics`, then sin 2πkφ likewise."""
    xp = namespace(phase)
    column = xp.asarray(phase)[..., None]
    angles = column * (2 * np.pi * np.arange(1, harmonics + 1)).astype(column.dtype)
    return xp.concatenate([xp.ones_like(column), xp.cos(angles), xp.sin(angles)], axis=-1)


def series(
    coefficients: Float[AnyArray, " terms *channels"], phase: Float[AnyArray, "*shape"] | float
) -> Float[AnyArray, "..."]:
    """The sum of the `fourier_basis` with these coefficients."""
    basis = fourier_basis(phase, len(coefficients) // 2)
    if is_traced(basis, coefficients):
        return contract(basis, coefficients)
    return basis @ coefficients


def fit(
    phases: Float[np.ndarray, " n"],
    values: Float[np.ndarray, " n *channels"],
    harmonics: int,
    threshold: Float[np.ndarray, "*channels"] | float,
) -> Float[np.ndarray, " terms *channels"]:
    """Least-squares coefficients, without the oscillating terms smaller than `threshold`."""
    basis = fourier_basis(phases, harmonics)
    coefficients = np.linalg.lstsq(basis, values, rcond=_RANK_CUTOFF)[0]
    coefficients[1:] *= np.abs(coefficients[1:]) > threshold
    return coefficients
