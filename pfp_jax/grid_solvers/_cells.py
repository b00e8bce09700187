"""Reading values on a grid whose cells may be unequal, or follow walls."""

from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._chart import Chart, Ends, Points
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.discretisation._course import Pieces
from pfp_jax.discretisation._elements import STEADY
from pfp_jax.discretisation._operator import Operator
from pfp_jax.grid_solvers._request import layout

_SLACK = 1e-6
"""Of the box: a point on a wall is inside, even after rounding to float32."""


class Cells(eqx.Module):
    """A grid in y, and the states x that its cells stand for at each time."""

    grid: Grid = eqx.field(static=True)
    edges: Edges = eqx.field(static=True)
    order: int = eqx.field(static=True)
    period: Float[AnyArray, ""]
    ends: Pieces
    """Of the box, over the phase."""
    chart: Chart | None
    """None if y is x."""

    @property
    def operator(self) -> Operator:
        return Operator(self.grid, self.edges, self.order)

    def ends_at(self, t: Float[ArrayLike, ""]) -> Ends:
        return self.ends.at(t / self.period % 1)

    def to_box(self, t: Float[ArrayLike, ""], x: Points) -> Points:
        return x if self.chart is None else self.chart.to_box(self.ends_at(t), x)

    def volume_ratio(self, t: Float[ArrayLike, ""], y: Points) -> Float[AnyArray, "..."]:
        """dx/dy."""
        if self.chart is None:
            return 1.0
        return self.chart.to_model(self.ends_at(t), y).slope.prod(axis=-1)

    def function(self, values: Float[AnyArray, " cells"]) -> GridDensity:
        """Values at the centres, to interpolate and integrate in y at any time."""
        records: dict[str, Any] = {"settings": Record(method="direct"), "diagnostics": Record()}
        return GridDensity(period=1.0, **records, **layout(self.operator, STEADY, values[None]))


def snapped(bounds: Ends, edges: Edges, y: Points) -> tuple[Points, Bool[AnyArray, "..."]]:
    """The nearest points within bounds, and whether each was there already but for rounding."""
    xp, wraps = namespace(bounds, y), [low.wraps for low, _ in edges]
    nearest = xp.clip(y, bounds[0], bounds[1])
    is_inside = xp.asarray(wraps) | (abs(nearest - y) <= _SLACK * (bounds[1] - bounds[0]))
    return xp.where(is_inside & (xp.asarray(wraps) | (nearest == y)), y, nearest), is_inside.all(-1)
