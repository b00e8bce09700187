"""Slices and marginals of a neural density, as gridded ones."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import Record
from pfp_jax.sampling._bins import Cells

if TYPE_CHECKING:
    from pfp_jax.neural._density import NeuralDensity

_INSTANTS = 2**24


def _gridded(
    density: "NeuralDensity",
    kept: tuple[int, ...],
    grid: Grid,
    t: float | None,
    layer: Callable[[float], np.ndarray],
    points: int,
) -> GridDensity:
    """A function of time at every layer of the grid, or at the one time `t`."""
    edges = edges_of(grid, tuple(density._units.axes[axis] for axis in kept))
    needed = 8 * grid.cells * (2 * grid.layers + 6 * density.dim)
    require_memory(needed, f"A grid of shape {grid.shape}", "Use fewer cells, layers or axes.")
    timeline = Layers(grid.layers, points=4)
    if t is not None:
        timeline = Layers(_INSTANTS, 1, round(t / density.period * _INSTANTS) % _INSTANTS, kept=1)
    return GridDensity(
        grid=grid,
        period=density.period,
        settings=Record(**density.settings),
        diagnostics=density.diagnostics,
        _nodal=np.stack([layer(phase * density.period) for phase in timeline.nodes]),
        _timeline=timeline,
        _edges=edges,
        _points=points,
    )


def free_grid(
    density: "NeuralDensity", fixed: Any, shape: Any, layers: int
) -> tuple[dict[int, float], Grid]:
    if not isinstance(fixed, Mapping) or len(fixed) >= density.dim:
        raise ValueError(
            f"`fixed` must map some of the {density.dim} coordinates, but not all, to values, as "
            f"in {{0: 1.5}}, but got {fixed!r}."
        )
    held = _checks.axis_list("fixed", list(fixed), density.dim) if fixed else ()
    bounds = [pair for axis, pair in enumerate(density.bounds) if axis not in held]
    return {axis: _checks.finite("fixed", fixed[axis]) for axis in held}, Grid(
        bounds, shape, layers
    )


def section(density: "NeuralDensity", fixed: dict[int, float], grid: Grid) -> GridDensity:
    free = tuple(axis for axis in range(density.dim) if axis not in fixed)

    def layer(t: float) -> np.ndarray:
        x = np.empty((*grid.shape, density.dim))
        x[..., free], x[..., list(fixed)] = grid.points, list(fixed.values())
        return density(t, x)

    return _gridded(density, free, grid, None, layer, points=4)


def marginal(
    density: "NeuralDensity", axes: Any, shape: Any, layers: int, samples: float, t: float | None
) -> GridDensity:
    kept = _checks.axis_list("axes", axes, density.dim)
    grid = Grid([density.bounds[axis] for axis in kept], shape, layers)
    units = density._units

    def whole(t: float) -> np.ndarray:
        return density(t, grid.points[..., np.argsort(kept)])

    def by_quadrature(t: float) -> np.ndarray:
        other = 1 - kept[0]
        reach = density._quadrature(t, 2048)[0][:, other]
        ends = units.centre[other] + units.scale[other] * units.ends[:, other]
        ends = np.where(np.isfinite(ends), ends, [reach.min(), reach.max()])
        plane = Grid([*grid.bounds, ends], (*grid.shape, 256))
        return (
            density(t, plane.points[..., np.argsort([*kept, other])]).sum(axis=1) * plane.spacing[1]
        )

    def by_histogram(t: float) -> np.ndarray:
        x, weights = density._quadrature(t, samples)
        cell, inside = Cells(grid, tuple(units.axes[axis] for axis in kept))(list(x.T[list(kept)]))
        mass = np.bincount(cell[inside], weights[inside], grid.cells)
        return mass.reshape(grid.shape) / grid.cell_volume

    if len(kept) == density.dim or density.dim == 2:
        return _gridded(
            density, kept, grid, t, whole if len(kept) == density.dim else by_quadrature, 4
        )
    return _gridded(density, kept, grid, t, by_histogram, points=2)
