"""A model whose walls move or are traced, rewritten so that they are the edges of a fixed box.

The box is stretched to the walls of the moment, and an end that is no wall stays where it is. By
Itô's formula, y then has the noise σ/x′ and the drift (f − ∂ₜx − ½ x″ Σ/x′²)/x′.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._boundaries import Walls
from pfp_jax.core._chart import Chart, Foci
from pfp_jax.core._coefficients import compiled_for_model, has_tracers
from pfp_jax.core._forcing import sample_phases
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE

_JUMP = 0.02
"""Of a wall's whole travel: a step between two samples that its speed does not explain."""


def reaching_walls(sde: PeriodicSDE, grid: Grid) -> Grid:
    """The grid, with its box ending on each absorbing wall that stands still and is known."""
    edges_of(grid, sde.axes)
    bounds = np.array(grid.bounds)
    for index, walls in absorbing_walls(sde).items():
        for side, end in enumerate(without_derivatives(walls.limits)):
            if walls.absorbs[side] and not is_traced(end) and np.isfinite(end):
                bounds[index, side] = end
        if bounds[index, 0] >= bounds[index, 1]:
            raise ValueError(
                f"The grid's `bounds` {grid.bounds[index]} for coordinate {index} lie beyond "
                f"{walls}. Let the box end on the wall."
            )
    return Grid(bounds, grid.shape, grid.layers)


class Frame(eqx.Module):
    """A model, and the chart in which a grid serves it."""

    sde: PeriodicSDE
    chart: Chart
    edges: Edges = eqx.field(static=True)

    def __init__(
        self, sde: PeriodicSDE, grid: Grid, foci: Foci | None = None, edges: Edges | None = None
    ) -> None:
        """`edges` may have been found before the walls were traced."""
        self.sde, self.chart = sde, Chart.of(grid, foci)
        self.edges = edges or edges_of(grid, sde.axes)

    def _at_walls(self, elsewhere: AnyArray, t: ArrayLike, speeds: bool) -> AnyArray:
        rows = [list(row) for row in elsewhere]
        for index, walls in absorbing_walls(self.sde).items():
            for side, value in enumerate(walls.speeds_at(t) if speeds else walls.ends_at(t)):
                if not self.edges[index][side].is_open:
                    rows[side][index] = value
        xp = namespace(rows)
        shaped = [[xp.broadcast_to(entry, np.shape(t)) for entry in row] for row in rows]
        return xp.stack([xp.stack(row, axis=-1) for row in shaped], axis=-2)

    def ends_at(self, t: Float[ArrayLike, "*shape"]) -> Float[AnyArray, "*shape 2 dim"]:
        """Where the box's ends are, in the model's own coordinates."""
        return self._at_walls(self.chart.bounds, t, speeds=False)

    def speeds_at(self, t: Float[ArrayLike, "*shape"]) -> Float[AnyArray, "*shape 2 dim"]:
        return self._at_walls(np.zeros((2, self.sde.dim)), t, speeds=True)

    @property
    def moves(self) -> bool:
        return any(axis.moves for axis in self.sde.boundaries)

    def faults(self) -> dict[str, Bool[AnyArray, ""]]:
        """Whether each of these messages applies. The model may be traced."""
        times = self.sde.period * (sample_phases() if self.moves else np.zeros(2))
        ends, speeds = self.ends_at(times), self.speeds_at(times)
        xp = namespace(ends, speeds)
        explained = (speeds + xp.roll(speeds, 1, axis=0)) * self.sde.period / (2 * len(times))
        steps = xp.abs(ends - xp.roll(ends, 1, axis=0) - explained)
        return {
            "A wall passes the far end of the grid's `bounds`. Widen the box on that side.": (
                (ends[:, 1] <= ends[:, 0]).any()
            ),
            "A wall jumps, and a grid can follow only one that moves continuously. Give it a "
            "ramp, as with jnp.interp or tanh, or use paths.": (
                (steps > _JUMP * xp.ptp(ends, axis=0)).any()
            ),
        }

    def model(self) -> PeriodicSDE:
        """The model of y. Its walls stand still, and do not reset."""
        sde, axes = self.sde, list(self.sde.axes)
        for index, walls in absorbing_walls(sde).items():
            ends = zip(self.chart.bounds[:, index], self.edges[index], (-1, 1), strict=True)
            low, high = (way * math.inf if edge.is_open else end for end, edge, way in ends)
            axes[index] = Walls(low, high, walls.absorbing)
        if not has_tracers(sde):
            for message, applies in self.faults().items():
                if applies:
                    raise ValueError(message)
        if self.is_identity:
            return eqx.tree_at(lambda model: model.axes, sde, tuple(axes))
        drift, noise = (jax.tree_util.Partial(part, sde, self) for part in (_drift, _noise))
        return PeriodicSDE(drift, noise, sde.period, sde.dim, axes=tuple(axes))

    @property
    def is_identity(self) -> bool:
        if self.moves or is_traced(self.sde.axes) or any(self.chart.foci):
            return False
        return np.array_equal(self.ends_at(0.0), self.chart.bounds)


# These are compiled, as building and using a model traces its coefficients many times over.
@compiled_for_model
def _noise(sde: PeriodicSDE, frame: Frame, t: Array, y: Array) -> Float[Array, " dim *m"]:
    x, slope, *_ = frame.chart.to_model(frame.ends_at(t), y)
    return (sde.noise(t, x).T / slope).T


@compiled_for_model
def _drift(sde: PeriodicSDE, frame: Frame, t: Array, y: Array) -> Float[Array, " dim"]:
    x, slope, bend, share = frame.chart.to_model(frame.ends_at(t), y)
    low, high = frame.speeds_at(t)
    drift = sde.ito_drift(t, x) - (low + (high - low) * share)
    if any(frame.chart.foci):
        drift -= bend * jnp.diagonal(sde.covariance(t, x)) / (2 * slope**2)
    return drift / slope
