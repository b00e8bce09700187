"""Walls at which the noise dies out, as √x does at zero, so that the density may be infinite.

There u ~ x^(α−1). The stencils get the values at the cell centres about right, but for α < 1 those
miss much of the first cell's mass. So that cell holds its value times a factor that makes up the
difference, and its coefficients are divided by the same factor, which leaves every flux as it was.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Edges, Grid

_SUMMED_CELLS = 8
"""Over these the quadrature is compared with the power's integral; beyond, the two agree."""
_MIN_EXPONENT = 0.02
"""At α ≤ 0 the wall absorbs. This much leaves the equations solvable."""
_VANISHING_RATIO = 3**0.5
"""How much more noise the second cell has than the first, if Σ vanishes faster than √x."""
_WALL_CELLS = 3
"""How far in from a wall the upwind stencils are of low order."""


def walls(edges: Edges, kind: Edge = Edge.WALL) -> Iterator[tuple[int, int]]:
    """The axis of each wall of a kind, and the direction along it that leads inwards."""
    for axis, ends in enumerate(edges):
        yield from ((axis, way) for way, end in zip((1, -1), ends, strict=True) if end is kind)


def beside(
    field: Float[AnyArray, "times cells"], grid: Grid, axis: int, way: int, cells: int = _WALL_CELLS
) -> Float[AnyArray, "depth times ..."]:
    """A field in the first cells from a wall."""
    shaped = field.reshape(-1, *grid.shape)
    return namespace(field).moveaxis(shaped, 1 + axis, 0)[::way][:cells]


def is_degenerate(variance: Float[AnyArray, "3 ..."]) -> Bool[AnyArray, "..."]:
    return (variance[0] > 0) & (variance[1] > _VANISHING_RATIO * variance[0])


def extended(
    near: Shaped[AnyArray, "times ..."], cells: int, grid: Grid, axis: int, way: int
) -> Shaped[AnyArray, "times cells"]:
    """A field that is `near` in so many cells from a wall, and zero in the rest."""
    chosen = (np.arange(grid.shape[axis]) < cells)[::way].reshape(-1, *[1] * grid.dim)
    return namespace(near).moveaxis(chosen * near, 0, 1 + axis).reshape(len(near), -1)


def near_degenerate_wall(
    variance: Float[AnyArray, "times cells"], grid: Grid, edges: Edges, axis: int
) -> Int[AnyArray, "#times #cells"]:
    """Not zero where no upwinding is wanted along an axis. Beside a degenerate wall the Péclet
    number is high on any grid, though the density is smooth."""
    return sum(
        extended(is_degenerate(beside(variance, grid, axis, way)), _WALL_CELLS, grid, axis, way)
        for wall_axis, way in (*walls(edges), *walls(edges, Edge.ABSORBING))
        if wall_axis == axis
    )


def first_cell_factors(
    drift: Float[AnyArray, "times cells dim"],
    covariance: Float[AnyArray, "times cells dim dim"],
    grid: Grid,
    edges: Edges,
    weights: list[Float[np.ndarray, " size"]],
) -> list[tuple[int, Float[AnyArray, "times cells"]]]:
    """For each wall: its axis, and a field that is 1 wherever the density is finite."""
    xp, found = namespace(drift, covariance), []
    for axis, way in walls(edges):
        push = way * grid.spacing[axis] * beside(drift[..., axis], grid, axis, way)
        variance = beside(covariance[..., axis, axis], grid, axis, way)
        degenerate = is_degenerate(variance)
        if xp is np and not degenerate.any():
            continue
        variance = xp.where(degenerate, variance, 1)
        # With no flux, u = exp(∫2f/Σ)/Σ. Its exponent is extrapolated to the wall.
        rise = 1.5 * (push[0] / variance[0] - push[1] / variance[1])
        exponent = 1 + rise - xp.log(variance[1] / variance[0]) / math.log(3)
        singular = degenerate & (exponent < 1)
        alpha = xp.where(singular, xp.maximum(exponent, _MIN_EXPONENT), 1)

        rule = weights[axis][::way][: min(_SUMMED_CELLS, grid.shape[axis] // 2)]
        summed = sum(w * (j + 0.5) ** (alpha - 1) for j, w in enumerate(rule))
        # The integral, plus the error that the midpoint rule makes further in anyway.
        exact = len(rule) ** alpha / alpha - (alpha - 1) / 24 * len(rule) ** (alpha - 2)
        extra = xp.where(singular, (exact - summed) / (rule[0] * 0.5 ** (alpha - 1)), 0)
        found.append((axis, 1 + extended(extra, 1, grid, axis, way)))
    return found
