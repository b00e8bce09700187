"""A box cut into cells, and a period cut into layers."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Boundary, Edge, boundaries_of

Edges = tuple[tuple[Edge, Edge], ...]
"""For each axis, what lies at the box's lower and upper edge."""

_ZERO_SLACK = 1e-9
"""Of a cell. A centre this near zero is zero but for rounding."""


def as_bounds(bounds: Any) -> tuple[tuple[float, float], ...]:
    _checks.not_traced("bounds", bounds, "A grid is static: close over it, with plain numbers.")
    try:
        array = np.atleast_2d(np.array(bounds, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.shape[1:] != (2,) or not np.isfinite(array).all() or np.any(np.diff(array) <= 0):
        raise ValueError(
            f"`bounds` must hold one finite pair (low, high) with low < high for each coordinate, "
            f"as in [(-3, 3), (0, 1)], but got {bounds!r}."
        )
    return tuple((low, high) for low, high in array.tolist())


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Grid:
    """Equal cells over a box, and `layers` equally spaced times k·T/layers over the period.

    It is static under JAX's transformations, even as an argument of `jax.jit`.

    Args:
        bounds: one `(low, high)` pair for each coordinate.
        shape: the number of cells along each coordinate, or one number for all.
        layers: the number of distinct times; the last is followed by the first.

    Attributes:
        axes, points: the cells' centres, along each coordinate and as an array (*shape, dim).
        spacing, cell_volume: the size of one cell.
        dim, cells: the number of coordinates, and of cells in one layer.

    Examples:
        >>> grid = pfp.Grid([(-1, 1), (0, 3)], shape=(4, 6), layers=8)
        >>> grid.axes[0].tolist(), grid.cell_volume
        ([-0.75, -0.25, 0.25, 0.75], 0.25)
    """

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    layers: int

    def __init__(self, bounds: Any, shape: Any, layers: int = 32) -> None:
        bounds = as_bounds(bounds)
        sizes = (shape,) * len(bounds) if np.ndim(shape) == 0 else tuple(shape)
        if len(sizes) != len(bounds):
            raise ValueError(
                f"`shape` has {len(sizes)} entries but `bounds` has {len(bounds)} pairs. "
                f"Give one number of cells for each coordinate; time goes in `layers`."
            )
        object.__setattr__(self, "bounds", bounds)
        object.__setattr__(self, "shape", tuple(_checks.count("shape", size) for size in sizes))
        object.__setattr__(self, "layers", _checks.count("layers", layers))

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.shape)

    @property
    def cells(self) -> int:
        """The number of cells in one layer."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each coordinate."""
        return tuple(
            (high - low) / n for (low, high), n in zip(self.bounds, self.shape, strict=True)
        )

    @property
    def cell_volume(self) -> float:
        """The product of the spacings, which turns a density into a cell's probability."""
        return math.prod(self.spacing)

    @property
    def axes(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """The cell centres along each coordinate."""
        centres = []
        for (low, _), n, h in zip(self.bounds, self.shape, self.spacing, strict=True):
            x = low + (np.arange(n) + 0.5) * h
            # A centre at zero is made exact, so that a drift singular there is seen to be.
            centres.append(np.where(np.abs(x) < _ZERO_SLACK * h, 0.0, x))
        return tuple(centres)

    @property
    def points(self) -> Float[np.ndarray, "*shape dim"]:
        """The centre of every cell."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def _centres(self, cells: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n dim"]:
        """Of the cells with these flat indices."""
        indices = np.unravel_index(cells, self.shape)
        return np.stack([x[index] for x, index in zip(self.axes, indices, strict=True)], axis=-1)


def edges_of(grid: Grid, axes: tuple[Boundary | None, ...]) -> Edges:
    """How the box sits among a model's axes, or an error if it does not fit them."""
    _checks.instance("grid", grid, Grid)
    if grid.dim != len(axes):
        raise ValueError(
            f"`grid` has {grid.dim} coordinates but the SDE has dim={len(axes)}. "
            f"Give `bounds` and `shape` one entry for each coordinate."
        )
    edges = []
    for index, axis in enumerate(boundaries_of(axes)):
        low, high = grid.bounds[index]
        if (ends := axis.edges(low, high)) is None:
            raise ValueError(
                f"The grid's `bounds` ({low:g}, {high:g}) for coordinate {index} reach beyond "
                f"{axis}. Keep the box within it."
            )
        edges.append(ends)
    return tuple(edges)
