"""A change of coordinates, from a grid's equal and fixed cells to cells that follow walls."""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._grid import Grid
from pfp_jax.core._stretch import Stretch

Ends = Float[AnyArray, "2 dim"]
"""The low and the high end of a box, in each coordinate."""
Points = Float[AnyArray, "... dim"]


class Focus(NamedTuple):
    """Where the cells of one axis are smallest. Both numbers are shares of the box."""

    centre: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    """Beyond this distance from the centre, cells grow in proportion to the distance."""

    def _stretch(self) -> tuple[Stretch, AnyArray, AnyArray]:
        """In which the cells are equal; with where the box starts in it, and its length."""
        stretch = Stretch(self.centre, self.width)
        first = stretch.forward(0.0)
        return stretch, first, stretch.forward(1.0) - first

    def spread(self, r: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The share of the box that lies before a share r of the cells, and two derivatives."""
        stretch, first, span = self._stretch()
        share = stretch.inverse(first + span * r)
        return share, span / stretch.slope(first + span * r), span**2 * (share - self.centre)

    def gather(self, s: AnyArray) -> AnyArray:
        """The inverse of `spread`."""
        stretch, first, span = self._stretch()
        return (stretch.forward(s) - first) / span


class EndFocus(NamedTuple):
    """Cells are smallest at both ends of an axis."""

    width: Float[AnyArray, ""]
    """As for a `Focus`."""

    def spread(self, r: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        xp, reach = namespace(self, r), 0.5 + self.width
        rate = xp.log1p(1 / self.width)
        z = xp.tanh(rate * (r - 0.5))
        slope = reach * rate * (1 - z**2)
        return 0.5 + reach * z, slope, -2 * rate * z * slope

    def gather(self, s: AnyArray) -> AnyArray:
        """Beyond the ends it goes on as a straight line."""
        xp = namespace(self, s)
        within = xp.where(s < 0, 0, xp.where(s > 1, 1, s))
        z = (within - 0.5) / (0.5 + self.width)
        return 0.5 + xp.arctanh(z) / xp.log1p(1 / self.width) + (s - within)


Foci = tuple[Focus | EndFocus | None, ...]
"""For each axis; None if its cells are equal."""


class Mapped(NamedTuple):
    """Some states x, with derivatives of each coordinate by its own y."""

    x: Points
    slope: Points
    bend: Points
    share: Points
    """How far x lies from the low end to the high one."""


class Chart(eqx.Module):
    """y, in a grid's box, stands for the x that lies as far between the `ends` of the moment."""

    bounds: Ends
    foci: Foci

    @classmethod
    def of(cls, grid: Grid, foci: Foci | None = None) -> Self:
        return cls(np.transpose(grid.bounds), foci or (None,) * grid.dim)

    def to_model(self, ends: Ends, y: Points) -> Mapped:
        xp, length = namespace(self, ends, y), self.bounds[1] - self.bounds[0]
        r = xp.moveaxis((y - self.bounds[0]) / length, -1, 0)
        columns = [
            (r[i], xp.ones_like(r[i]), xp.zeros_like(r[i])) if focus is None else focus.spread(r[i])
            for i, focus in enumerate(self.foci)
        ]
        share, slope, bend = (xp.stack(parts, axis=-1) for parts in zip(*columns, strict=True))
        size = ends[1] - ends[0]
        return Mapped(ends[0] + size * share, size * slope / length, size * bend / length**2, share)

    def to_box(self, ends: Ends, x: Points) -> Points:
        xp = namespace(self, ends, x)
        s = xp.moveaxis((x - ends[0]) / (ends[1] - ends[0]), -1, 0)
        r = [s[i] if focus is None else focus.gather(s[i]) for i, focus in enumerate(self.foci)]
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * xp.stack(r, axis=-1)
