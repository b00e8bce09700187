"""Absorbing walls on a grid: a reflecting wall, with the outward flux taken from its cell.

With n the distance from the wall, that flux is c u + ½ ∂ₙ(Σu). The slope is of a function that is
zero at the wall, which imposes u = 0 wherever noise acts across it. c is the drift's outward speed,
and is zero where the drift leads in. So with no noise across it the wall takes just what moves
outward, and with noise the first term vanishes with u.
"""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray, contract, namespace
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._degenerate_walls import beside, extended, is_degenerate
from pfp_jax.discretisation._stencils import at_wall, slope_from_zero

Field = Float[AnyArray, "times cells"]
Near = Float[AnyArray, "depth times ..."]
"""Values in the first cells from a wall, nearest first."""

_EXTRAPOLATED_CELLS = 4
"""A cubic carries the coefficients to the wall. It is the same at every order, as fields are."""


@dataclass(frozen=True, eq=False)
class Exit:
    """One absorbing wall. Its matrices act along its axis, and fill only the wall cell's row."""

    grid: Grid
    axis: int
    way: int
    """The direction that leads inwards: 1 at the low end, and −1 at the high end."""
    order: int
    rules: tuple[Float[np.ndarray, " _"], ...]
    """The quadrature along each axis."""

    @property
    def _depth(self) -> int:
        return min(self.order, self.grid.shape[self.axis])

    @property
    def _value_weights(self) -> Float[np.ndarray, " depth-1"]:
        """One cell fewer than the slope, which makes it plain upwinding at order 2."""
        return at_wall(self._depth - 1)

    @property
    def _slope_weights(self) -> Float[np.ndarray, " depth"]:
        return slope_from_zero(self._depth) / (2 * self.grid.spacing[self.axis])

    def _row(self, entries: Float[np.ndarray, " n"]) -> sparse.csr_array:
        size = self.grid.shape[self.axis]
        cells = np.arange(size, dtype=np.int32)[:: self.way][: len(entries)]
        return sparse.csr_array((entries, (np.full_like(cells, cells[0]), cells)), (size, size))

    @property
    def value(self) -> sparse.csr_array:
        """u at the wall."""
        return self._row(self._value_weights)

    @property
    def slope(self) -> sparse.csr_array:
        """½ ∂ₙ at the wall, of a function that is zero there."""
        return self._row(self._slope_weights)

    @property
    def sink(self) -> sparse.csr_array:
        """What an outward flux does to the wall's cell."""
        width = self.rules[self.axis][:: self.way][0] * self.grid.spacing[self.axis]
        return self._row(np.array([-1 / width]))

    def _combined(self, weights: Float[np.ndarray, " n"], field: Field) -> Float[AnyArray, "..."]:
        return contract(weights.copy(), beside(field, self.grid, self.axis, self.way, len(weights)))

    def speed(self, drift: Field, variance: Field) -> Field:
        """c, in the wall's cells. Where the noise dies out at the wall, as √x does at zero, u does
        not vanish. A drift that leads in then counts, until it balances the noise's own push."""
        xp, h = namespace(drift, variance), self.grid.spacing[self.axis]
        outward = -self.way * self._combined(at_wall(_EXTRAPOLATED_CELLS), drift)
        push = self._combined(slope_from_zero(_EXTRAPOLATED_CELLS), variance) / (2 * h)
        dies_out = is_degenerate(beside(variance, self.grid, self.axis, self.way))
        least = xp.where(dies_out, -push, 0)
        return extended(xp.maximum(outward, least), 1, self.grid, self.axis, self.way)

    @property
    def areas(self) -> Float[np.ndarray, "..."]:
        """The quadrature over its faces, which have the grid's shape without this axis."""
        others = self.rules[: self.axis] + self.rules[self.axis + 1 :]
        return functools.reduce(np.multiply.outer, others, np.ones(()))

    def coefficients(self, variance: Field, speed: Field) -> Near:
        """What the probability of each cell beside the wall adds to the flux."""
        along = (-1, *[1] * self.grid.dim)
        carried = np.append(self._value_weights, 0).reshape(along) * self._near(speed)[0]
        spread = self._slope_weights.reshape(along) * self._near(variance)
        return (carried + spread) / self.grid.spacing[self.axis]

    def _near(self, field: Field) -> Near:
        return beside(field, self.grid, self.axis, self.way, self._depth)

    def flux(self, coefficients: Near, u: Field) -> Float[AnyArray, "times ..."]:
        """Times the `areas`, it is the probability that leaves by each face in unit time."""
        return (coefficients * self._near(u)).sum(axis=0)

    def spread(self, near: Near) -> Field:
        """The field that has these values beside the wall, and is zero elsewhere."""
        xp, rest = namespace(near), self.grid.shape[self.axis] - len(near)
        whole = xp.pad(near, [(0, rest)] + [(0, 0)] * self.grid.dim)[:: self.way]
        return xp.moveaxis(whole, 0, 1 + self.axis).reshape(near.shape[1], -1)
