"""Sines and cosines in float32 that vectorise.

On the CPU, XLA's own can call the C library for one number at a time, and then cost more than all
the rest of a time step. These agree with them to rounding.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

_PI_IN_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
"""The first two have so few digits that their multiples are exact."""


@functools.cache
def _coefficients() -> list[Any]:
    """Of (sin r − r)/r³ in r², for |r| up to π/2."""
    r = np.pi / 2 * np.sin(np.linspace(0.05, np.pi / 2, 100))
    return np.polyfit(r**2, (np.sin(r) - r) / r**3, 3, w=r**3).tolist()


def _shifted_sine(x: Float32[Array, "..."], shift: float) -> Float32[Array, "..."]:
    """sin(x + shift·π)."""
    halves = jnp.round(x * (1 / math.pi) + shift)
    r = functools.reduce(lambda r, part: r - (halves - shift) * part, _PI_IN_PARTS, x)
    r = jnp.clip(r, -1.6, 1.6)  # only matters where x is too large to have a phase
    series, *rest = _coefficients()
    for coefficient in rest:
        series = series * r**2 + coefficient
    # Dividing by the sign, XLA takes the result for costly and computes it once.
    return (r + r * r**2 * series) / (1 - 2 * (halves - 2 * jnp.floor(halves / 2)))


VECTORISED = {
    "sin": functools.partial(_shifted_sine, shift=0.0),
    "cos": functools.partial(_shifted_sine, shift=0.5),
}
