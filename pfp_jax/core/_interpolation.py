"""Local polynomial interpolation, in space and in time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core._grid import Edges, Grid

_POINTS_AT_OPEN_END = 4
"""The stencil shrinks no further than to a cubic."""

Stencil = tuple[Int[AnyArray, "... points"], Float[AnyArray, "... points"]]
"""The indices of some stored values, and the weights that interpolate them."""


@functools.cache
def gauss(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """The Gauss–Legendre nodes and weights on (−½, ½)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


def lagrange(
    nodes: Float[np.ndarray, " n"],
    position: Float[AnyArray, "..."],
    used: Bool[AnyArray, "... n"] | None = None,
) -> Float[AnyArray, "... n"]:
    """The weights that interpolate values at `nodes`, or the `used` ones, to each position."""
    xp = namespace(position)
    same = np.eye(len(nodes), dtype=bool)
    factors = (xp.asarray(position)[..., None, None] - nodes) / (nodes[:, None] - nodes + same)
    if used is None:
        return xp.where(same, 1.0, factors).prod(axis=-1)
    return xp.where(same | ~used[..., None, :], 1.0, factors).prod(axis=-1) * used


def stencil(
    position: Float[AnyArray, "..."],
    size: int,
    points: int,
    wrap: bool,
    open_ends: Sequence[bool] = (),
) -> Stencil:
    """Indices and weights of the `points` values nearest each position, of `size` in all.

    Near an open end the stencil shrinks to stay centred: a long one-sided polynomial through a
    steep tail swings far below zero.
    """
    xp = namespace(position)
    points = points if wrap else min(points, size)
    first = xp.floor(position + 1 - points / 2).astype(int)
    if not wrap:
        first = xp.clip(first, 0, size - points)
    offsets, used = np.arange(points), None
    indices = first[..., None] + offsets
    if any(open_ends):
        cells_before = xp.floor(position)[..., None] + 1
        used = xp.ones(indices.shape, bool)
        if open_ends[0]:
            used = used & (indices < xp.maximum(2 * cells_before, _POINTS_AT_OPEN_END))
        if open_ends[1]:
            width = xp.maximum(2 * (size - cells_before), _POINTS_AT_OPEN_END)
            used = used & (indices >= size - width)
    return indices % size, lagrange(offsets.astype(float), position - first, used)


def resampled(
    values: Float[AnyArray, "*lead shape"],
    grid: Grid,
    edges: Edges,
    axes: Sequence[Float[np.ndarray, " _"]],
    points: int,
) -> Float[AnyArray, "*lead new"]:
    """Values at a grid's centres, carried to all combinations of `axes`; zero outside its box."""
    xp = namespace(values)
    for axis, x in enumerate(axes):
        size, place = grid.shape[axis], axis - grid.dim
        position = (x - grid.bounds[axis][0]) / grid.spacing[axis] - 0.5
        is_open = [edge.is_open for edge in edges[axis]]
        cells, weights = stencil(position, size, points, edges[axis][0].wraps, is_open)
        is_inside = (position > -0.5) & (position < size - 0.5)
        matrix = np.zeros((len(x), size))
        np.add.at(matrix, (np.arange(len(x))[:, None], cells), weights * is_inside[:, None])
        values = xp.moveaxis(contract(matrix, xp.moveaxis(values, place, 0)), 0, place)
    return values


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layers:
    """Times k·T/count, of which `kept` consecutive ones from `first` hold values.

    Like every timeline, it works in phases: time over the period.
    """

    count: int
    points: int
    first: int = 0
    kept: int | None = None
    """None for the whole period, with the last layer followed by the first."""

    @property
    def nodes(self) -> Float[np.ndarray, "nodes"]:
        """The phases at which values are stored."""
        return (self.first + np.arange(self.kept or self.count)) / self.count

    @property
    def quadrature(self) -> Float[np.ndarray, "nodes"]:
        """Weights that average over the nodes' span."""
        return np.full(len(self.nodes), 1 / len(self.nodes))

    @property
    def is_whole(self) -> bool:
        return self.kept in (None, self.count)

    def stencil(self, phase: Float[AnyArray, ""]) -> Stencil:
        """The nodes and weights that give the value at a phase."""
        xp = namespace(phase)
        position = xp.asarray((phase * self.count - self.first + 0.5) % self.count - 0.5)
        if self.kept is None:
            return stencil(position, self.count, self.points, wrap=True)
        outside = position > self.kept - 0.5
        if not is_traced(phase) and np.any(outside):
            raise ValueError(
                f"`t` lies outside the part of the period that this density covers, from "
                f"{self.nodes[0]:.4g} to {self.nodes[-1]:.4g} periods. See its `times`."
            )
        indices, weights = stencil(position, self.kept, self.points, wrap=False)
        return indices, xp.where(outside[..., None], np.nan, weights)
