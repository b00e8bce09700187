"""Slices and marginals of a neural density, as gridded ones."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._names import settings_of_axes
from pfp_jax.sampling._bins import Cells

if TYPE_CHECKING:
    from pfp_jax.neural._density import NeuralDensity

_INSTANTS = 2**24
"""One time is stored as one of this many layers, which is as fine as a phase in float32."""
_CUBIC, _LINEAR = 4, 2
"""Points of interpolation: for smooth values, and for a histogram, where a cubic overshoots."""
_RANGE_DRAWS, _QUADRATURE_CELLS = 2048, 256
"""In two dimensions, a few draws find the range of the other coordinate, and the midpoint rule
integrates over it."""

Layer = Callable[[Any], Float[AnyArray, " *shape"]]
"""Maps a time to values at the cell centres."""


def _gridded(
    density: "NeuralDensity",
    kept: tuple[int, ...],
    grid: Grid,
    t: float | None,
    layer: Layer,
    points: int,
    traced: bool = False,
) -> GridDensity:
    """A function of time at every layer of the grid, or at the one time `t`."""
    edges = edges_of(grid, tuple(density._single().units.axes[axis] for axis in kept))
    # In float64: the layers before and after stacking, and a few copies of one layer's points.
    needed = 8 * grid.cells * (2 * grid.layers + 6 * density.dim)
    require_memory(needed, f"A grid of shape {grid.shape}", "Use fewer cells, layers or axes.")
    period = density.period if is_traced(density.period) else float(density.period)
    if t is None:
        timeline = Layers(grid.layers, points=_CUBIC)
    else:
        timeline = Layers(_INSTANTS, 1, round(t / period * _INSTANTS) % _INSTANTS, kept=1)
    times = timeline.nodes * period
    return GridDensity(
        grid=grid,
        period=period,
        settings=settings_of_axes(density.settings, kept),
        diagnostics=density.diagnostics,
        _nodal=jax.lax.map(layer, times) if traced else np.stack([layer(time) for time in times]),
        _timeline=timeline,
        _edges=edges,
        _points=points,
    )


def free_grid(
    density: "NeuralDensity", fixed: Any, shape: Any, layers: int
) -> tuple[dict[int, Any], Grid]:
    """The checked values of the held coordinates, and a grid over the others."""
    if not isinstance(fixed, Mapping) or len(fixed) >= density.dim:
        raise ValueError(
            f"`fixed` must map some of the {density.dim} coordinates, but not all, to values, as "
            f"in {{0: 1.5}}, but got {fixed!r}."
        )
    values = {}
    for axis in _checks.axis_list("fixed", list(fixed), density.dim) if fixed else ():
        is_traced_number = is_traced(fixed[axis]) and np.ndim(fixed[axis]) == 0
        values[axis] = fixed[axis] if is_traced_number else _checks.finite("fixed", fixed[axis])
    bounds = [pair for axis, pair in enumerate(density.bounds) if axis not in values]
    return values, Grid(bounds, shape, layers)


def section(density: "NeuralDensity", fixed: dict[int, Any], grid: Grid) -> GridDensity:
    """The values on a grid over the coordinates that are not `fixed`."""
    free = tuple(axis for axis in range(density.dim) if axis not in fixed)

    def layer(t: Any) -> Float[AnyArray, " *shape"]:
        xp = namespace(fixed)
        columns = dict(zip(free, np.moveaxis(grid.points, -1, 0), strict=True))
        columns |= {axis: xp.full(grid.shape, value) for axis, value in fixed.items()}
        return density(t, xp.stack([columns[axis] for axis in range(density.dim)], axis=-1))

    return _gridded(density, free, grid, None, layer, _CUBIC, traced=is_traced(density, fixed))


def marginal(
    density: "NeuralDensity", axes: Any, shape: Any, layers: int, samples: int, t: float | None
) -> GridDensity:
    if is_traced(density):
        raise TypeError(
            "The density is traced (by jit, vmap or grad), but `marginal` and `plot` work on the "
            "host, from its values. Call them outside; inside, use `expect`, `on_grid` or `slice`."
        )
    kept = _checks.axis_list("axes", axes, density.dim)
    grid = Grid([density.bounds[axis] for axis in kept], shape, layers)
    units = density._single().units

    def reordered(t: float) -> Float[np.ndarray, " *shape"]:
        return density(t, grid.points[..., np.argsort(kept)])

    def by_quadrature(t: float) -> Float[np.ndarray, " *shape"]:
        other = 1 - kept[0]
        drawn, limits = density._quadrature(t, _RANGE_DRAWS)[0][:, other], units.limits[:, other]
        ends = np.where(np.isfinite(limits), limits, [drawn.min(), drawn.max()])
        plane = Grid([*grid.bounds, ends], (*grid.shape, _QUADRATURE_CELLS))
        values = density(t, plane.points[..., np.argsort([*kept, other])])
        return values.sum(axis=1) * plane.spacing[1]

    def by_histogram(t: float) -> Float[np.ndarray, " *shape"]:
        x, weights = density._quadrature(t, samples)
        cells = Cells(grid, tuple(units.axes[axis] for axis in kept))
        cell, inside = cells([x[:, axis] for axis in kept])
        mass = np.bincount(cell[inside], weights[inside], grid.cells)
        return mass.reshape(grid.shape) / grid.cell_volume

    if len(kept) == density.dim:
        return _gridded(density, kept, grid, t, reordered, _CUBIC)
    if density.dim == 2:
        return _gridded(density, kept, grid, t, by_quadrature, _CUBIC)
    return _gridded(density, kept, grid, t, by_histogram, _LINEAR)
