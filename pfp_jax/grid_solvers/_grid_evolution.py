"""The evolving density on one grid, and its error from that on another."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, contract, namespace
from pfp_jax.core._chart import Ends, Points
from pfp_jax.core._interpolation import resampled
from pfp_jax.core._observable import Function
from pfp_jax.discretisation._course import Course
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.grid_solvers._cells import Cells
from pfp_jax.grid_solvers._transient import Effort, March

Time = Float[ArrayLike, ""]

_LEAST_MASS = 1e-3
"""Errors are relative to what survives, until there is less than this."""
_POINTS = 8
"""The stencil that carries a solution to another grid."""


class GridLaw(NamedTuple):
    """Its times are the model's own, and its course holds each cell's probability."""

    course: Course
    cells: Cells
    t0: Float[AnyArray, ""]

    def _masses(self, t: Time) -> Float[AnyArray, " cells"]:
        return self.course.at((t - self.t0) / self.cells.period)

    def _in_box(self, t: Time) -> AnyArray:
        return self.cells.function(self._masses(t) / self.cells.grid.cell_volume)

    def density(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        y = self.cells.to_box(t, x)
        return self._in_box(t)(0.0, y) / self.cells.volume_ratio(t, y)

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        def in_box(y: Points) -> AnyArray:
            # Copies, since JAX remembers the precision at which it first saw a NumPy array.
            chart, ends = jax.tree.map(lambda a: a.copy(), (self.cells.chart, self.box(t)))
            return fn(chart.to_model(ends, y).x)

        return self._in_box(t).expect(fn if self.cells.chart is None else in_box, 0.0)

    def mass(self, t: Float[ArrayLike, "*times"]) -> Float[AnyArray, "*times"]:
        weights = self.cells.operator.weights[:, None]
        masses = self.course.map(lambda values: contract(values, weights))
        return masses.at((t - self.t0) / self.cells.period)[..., 0]

    def box(self, t: Time) -> Ends:
        return self.cells.ends_at(t)

    def marginal(self, t: float, axes: tuple[int, ...], x: Points) -> Float[np.ndarray, "..."]:
        """The density of some coordinates, at points that hold those alone."""
        whole = np.zeros((*x.shape[:-1], self.cells.grid.dim))
        whole[..., axes] = x
        y, chart = self.cells.to_box(t, whole), self.cells.chart
        values = self._in_box(t).marginal(axes)(0.0, y[..., axes])
        if chart is None:
            return values
        return values / chart.to_model(self.box(t), y).slope[..., axes].prod(axis=-1)


def _read(operator: Operator, fields: Fields, u: Float[AnyArray, "times cells"]) -> AnyArray:
    return namespace(fields, u).concatenate([operator.exit_rates(fields, u), u], axis=1)


def evolved(march: March) -> tuple[GridLaw, Effort]:
    course, effort = march.run(_read, march.start(pointwise=True), "evolve")
    course = course.map(lambda values: values[..., len(march.operator.exits) :])
    return GridLaw(course, march.cells(effort.elements), march.t0), effort


def snapshots(law: GridLaw, times: Float[AnyArray, " times"]) -> Float[AnyArray, " times *shape"]:
    """Each cell's probability, at one time after another so as to need little memory."""
    xp, grid = namespace(law, times), law.cells.grid

    def fill(index: int, layers: AnyArray) -> AnyArray:
        return _loops.assign(layers, index, law._masses(times[index]))

    layers = _loops.for_loop(xp, len(times), fill, xp.zeros((len(times), grid.cells)))
    return layers.reshape(-1, *grid.shape)


def differences(
    fine: GridLaw, coarse: GridLaw, times: Float[AnyArray, " times"]
) -> Float[AnyArray, " times"]:
    """In relative L2 at each time, on the coarse one's cells. They must share a box."""
    xp, own, other = namespace(fine, coarse, times), fine.cells, coarse.cells.grid
    carried = resampled(snapshots(fine, times), own.grid, own.edges, other.axes, _POINTS)
    carried = carried.reshape(len(times), -1) * (other.cell_volume / own.grid.cell_volume)
    distances = xp.linalg.norm(carried - snapshots(coarse, times).reshape(carried.shape), axis=1)
    least = _LEAST_MASS / np.sqrt(other.cells)
    return distances / xp.maximum(xp.linalg.norm(carried, axis=1), least)
