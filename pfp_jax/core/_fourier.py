"""Short Fourier series in the phase of the forcing."""

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace


def waves(phase: Float[AnyArray, "*shape"], harmonics: int) -> Float[AnyArray, "*shape terms"]:
    """1, the cosines and the sines of the first harmonics."""
    xp = namespace(phase)
    phase = xp.asarray(phase)[..., None]
    angles = phase * (2 * np.pi * np.arange(1, harmonics + 1)).astype(phase.dtype)
    return xp.concatenate([xp.ones_like(phase), xp.cos(angles), xp.sin(angles)], axis=-1)


def series(coefficients: Float[AnyArray, "terms ..."], phase: AnyArray) -> AnyArray:
    return waves(phase, len(coefficients) // 2) @ coefficients


def fit(phases: np.ndarray, values: np.ndarray, harmonics: int, least: AnyArray) -> np.ndarray:
    """Least-squares coefficients, without the oscillating terms smaller than `least`."""
    coefficients = np.linalg.lstsq(waves(phases, harmonics), values, rcond=1e-3)[0]
    coefficients[1:] *= np.abs(coefficients[1:]) > least
    return coefficients
