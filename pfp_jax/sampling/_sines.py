"""Sines and cosines in float32 that vectorise.

On the CPU, XLA's own can call the C library for one number at a time, and then cost more than all
the rest of a time step. These agree with them to rounding.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32

_PI_IN_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
"""The first two have so few digits that their multiples are exact."""


_DEGREE = 3
"""In r². The series then ends at r⁹, and errs by less than float32's rounding."""
_FITTING_ANGLES = np.linspace(0.05, np.pi / 2, 100)
"""Their sines are Chebyshev points. They start above zero, where the fitted quotient is 0/0."""
_LARGEST_REMAINDER = 1.6
"""Just over π/2. Only an x too large to have a phase leaves more."""


@functools.cache
def _coefficients() -> list[float]:
    """Of (sin r − r)/r³ in r², for |r| up to π/2, the highest first."""
    r = np.pi / 2 * np.sin(_FITTING_ANGLES)
    return np.polyfit(r**2, (np.sin(r) - r) / r**3, _DEGREE, w=r**3).tolist()


def _shifted_sine(x: Float32[Array, "..."], shift: float) -> Float32[Array, "..."]:
    """sin(x + shift·π), as ± the sine of a remainder r between −π/2 and π/2."""
    half_turns = jnp.round(x * (1 / math.pi) + shift)
    r = x
    for part in _PI_IN_PARTS:
        r = r - (half_turns - shift) * part
    r = jnp.clip(r, -_LARGEST_REMAINDER, _LARGEST_REMAINDER)
    highest, *rest = _coefficients()
    series: ArrayLike = highest
    for coefficient in rest:
        series = series * r**2 + coefficient
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    # Dividing by the sign, XLA takes the result for costly and computes it once.
    return (r + r * r**2 * series) / sign


VECTORISED = {
    "sin": functools.partial(_shifted_sine, shift=0.0),
    "cos": functools.partial(_shifted_sine, shift=0.5),
}
