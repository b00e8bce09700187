"""Integrating an observable against values on a grid.

A smooth observable is summed at the cell centres. That rule converges faster than any power of
the spacing, but only because the errors of all the cells cancel, which a jump or a kink prevents.
Such an observable is integrated cell by cell, against the density's own polynomial in each.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._checks import require_memory
from pfp_jax.core._cut_cells import CutCells
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._interpolation import gauss, stencil
from pfp_jax.core._observable import Observable

Layers = Float[AnyArray, " layers *shape"]
Integrals = Inexact[AnyArray, "layers size"]

_BLOCK_VALUES = 2**21
"""How many interpolated values the host holds at once: 16 MB, and some copies."""
_SEAM_TOLERANCE = 1e-4
"""The share of its size by which a periodic function may fail to repeat, in float32."""


@dataclass(frozen=True)
class Quadrature:
    """The rules of one grid."""

    grid: Grid
    edges: Edges
    points: int
    """How many cells along each axis an interpolated value draws on."""
    axis_weights: tuple[Float[np.ndarray, " _"], ...]
    """Of the cell centres along each axis, in cell widths."""

    @property
    def _holds_averages(self) -> bool:
        """Whether a value is the mean over its cell, as a histogram's is."""
        return self.points <= 2

    @property
    def _order(self) -> int:
        """Gauss nodes along each axis of a cell: fewer where their number grows faster."""
        if self.grid.dim > 3:
            return 1
        if self._holds_averages:
            return 2
        return 3 if self.grid.dim == 3 else 4

    @functools.cached_property
    def volumes(self) -> Float[np.ndarray, "*shape"]:
        return functools.reduce(np.multiply.outer, self.axis_weights) * self.grid.cell_volume

    def at_centres(self, values: Inexact[AnyArray, "cells size"], layers: Layers) -> Integrals:
        masses = (layers * self.volumes).reshape(len(layers), -1)
        return contract(masses, values)

    def integrate(
        self, observable: Observable, values: Inexact[AnyArray, "cells size"], layers: Layers
    ) -> Integrals:
        """∫ fn u dx for each layer of u, given the `values` of fn at the cell centres."""
        is_smooth = self._repeats(observable, values)
        if is_smooth is np.True_ and observable.is_smooth:
            return self.at_centres(values, layers)
        cells = CutCells(observable, self.grid, self._order)
        is_smooth = is_smooth & ~cells.is_cut.any()
        if is_traced(is_smooth):
            summed = self.at_centres(values, layers)
            return namespace(is_smooth).where(is_smooth, summed, self._by_cells(cells, layers))
        return self.at_centres(values, layers) if is_smooth else self._by_cells(cells, layers)

    def _repeats(
        self, observable: Observable, values: Inexact[AnyArray, "cells size"]
    ) -> Bool[AnyArray, ""]:
        """Whether it repeats round each circle. The angle itself jumps where the ends meet."""
        repeats = np.True_
        for axis, (low, high) in enumerate(self.grid.bounds):
            if self.edges[axis][0] == Edge.WRAP:
                turned = self.grid.points + (high - low) * np.eye(self.grid.dim)[axis]
                turned = observable.at_once(turned.reshape(-1, self.grid.dim))
                size = abs(values).max(axis=0)
                repeats = repeats & (abs(turned - values) <= _SEAM_TOLERANCE * size).all()
        return repeats

    def _by_cells(self, cells: CutCells, layers: Layers) -> Integrals:
        nodes = self.grid.cells * self._order**self.grid.dim
        require_memory(
            3 * 8 * nodes * (cells.outputs + self.grid.dim),
            f"`fn`, with jumps or kinks in {cells.outputs} outputs on {self.grid.cells:,} cells,",
            "Ask for fewer outputs at a time.",
        )
        weights = cells.weights() * self.grid.cell_volume
        if is_traced(layers, weights):  # one long sum would lose digits in float32
            u = self._at_nodes(layers).reshape(len(layers), *weights.shape[:2])
            return jnp.einsum("lcn,cnm->lmc", u, weights, precision="highest").sum(axis=-1)
        step, weights = max(1, _BLOCK_VALUES // nodes), weights.reshape(nodes, -1)
        blocks = np.split(layers, range(step, len(layers), step))
        return np.vstack([self._at_nodes(block).reshape(-1, nodes) @ weights for block in blocks])

    def _at_nodes(self, layers: Layers) -> Float[AnyArray, "layers ..."]:
        """At the Gauss nodes: the axes of the cells are followed by those of the nodes."""
        xp, values = namespace(layers), layers
        along = self._from_averages if self._holds_averages else self._from_centres
        for axis in range(self.grid.dim):
            values = xp.moveaxis(along(xp.moveaxis(values, 1 + axis, -1), axis), -2, 1 + axis)
        return values

    def _from_averages(
        self, means: Float[AnyArray, "... cells"], axis: int
    ) -> Float[AnyArray, "... cells nodes"]:
        """A line in each cell, which keeps the cell's mass and is nowhere negative."""
        xp = namespace(means)
        if self.edges[axis][0] == Edge.WRAP:
            slopes = (xp.roll(means, -1, axis=-1) - xp.roll(means, 1, axis=-1)) / 2
        else:
            slopes = xp.gradient(means, axis=-1) if means.shape[-1] > 1 else 0 * means
        slopes = xp.clip(slopes, -2 * abs(means), 2 * abs(means))
        return means[..., None] + slopes[..., None] * gauss(self._order)[0]

    def _from_centres(
        self, values: Float[AnyArray, "... cells"], axis: int
    ) -> Float[AnyArray, "... cells nodes"]:
        """A polynomial in each cell, with the same total mass as the rule at the centres gives."""
        size, edges = self.grid.shape[axis], self.edges[axis]
        (nodes, shares), wraps = gauss(self._order), edges[0] == Edge.WRAP
        points = self.points | 1  # an odd stencil is the same all through a cell
        open_ends = [edge == Edge.OPEN for edge in edges]
        cells, weights = stencil(np.arange(size)[:, None] + nodes, size, points, wraps, open_ends)
        result = sum(values[..., cells[..., j]] * weights[..., j] for j in range(cells.shape[-1]))
        if wraps:
            return result
        # The two rules differ only near the ends. The difference belongs in the last cell, which
        # holds mass that no polynomial shows if the density is infinite at a wall.
        defect = self.axis_weights[axis] - np.bincount(
            cells.ravel(), (weights * shares[:, None]).ravel(), size
        )
        is_low = np.arange(size) < size / 2 if size >= 2 * points else np.full(size, 0.5)
        for end, share in ((0, is_low), (size - 1, 1 - is_low)):
            extra = (values * (defect * share)).sum(axis=-1)
            result = result + extra[..., None, None] * (np.arange(size) == end)[:, None]
        return result
