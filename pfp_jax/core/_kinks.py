"""The kink that a reset leaves in a density, between two cells' centres.

Stencils round it off. That harms no smooth expectation, but it puts nearby values out by a share
of the spacing. Both shapes are known, so in reading values one is swapped for the other.
"""

import functools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._interpolation import stencil

REACH = 12
"""In cells. Beyond this the two shapes agree to rounding in single precision."""
_POINTS = 8
"""Of the source that stands for the reset."""


@functools.cache
def _rounding(order: int) -> Float[np.ndarray, " distances"]:
    """The Green's function of the central second difference of this order, less |j|/2."""
    s = 4 * np.sin(np.pi * np.arange(4 * REACH) / (4 * REACH)) ** 2
    # The stencil's symbol is −s (1 + s · series).
    terms = range(2, order // 2 + 1)
    series = sum(
        2 * math.factorial(m - 1) ** 2 / math.factorial(2 * m) * s ** (m - 2) for m in terms
    )
    return np.append(np.fft.ifft(series / (1 + s * series)).real[:REACH], 0)


class Kink(eqx.Module):
    """size · |j − place|/2, where j counts the cells along one axis."""

    axis: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    """Of the stencils."""
    place: Float[AnyArray, "*nodes"]
    size: Float[AnyArray, "*nodes shape"]
    """With one cell along its own axis."""

    def exact(self, positions: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        return abs(positions - self.place) / 2

    def rounded(self, cells: int) -> Float[AnyArray, "*nodes cells"]:
        """What the stencils make of `exact`, at the centres."""
        xp = namespace(self)
        sources, shares = stencil(xp.asarray(self.place), cells, _POINTS, wrap=False)
        distances = abs(np.arange(cells)[:, None] - sources[..., None, :])
        green = (
            distances / 2 + xp.asarray(_rounding(self.order).copy())[xp.minimum(distances, REACH)]
        )
        return (green * shares[..., None, :]).sum(axis=-1)
