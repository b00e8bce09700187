"""Counting states in the cells of a grid, and turning counts into a density."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int, Real, UInt32

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._boundaries import Axis, Boundary, Circle, Edge, boundaries_of
from pfp_jax.core._errors import TooLargeError, warn
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._gridded import GridDensity, standard_error
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._advance import Columns, Recorder, changed_if
from pfp_jax.sampling._advice import if_it_takes, sentences
from pfp_jax.sampling._exit_counts import Exits, exit_diagnostics

GROUPS = 8
"""The least number of independent groups behind a standard error."""

_LEAST_MASS = 0.02
"""A box with less is more likely misplaced than meant as a window on a tail."""
_ON_WALL = 1e-3
"""The share of a cell within which a box ends on a wall."""
_SHIFT = np.float32(2**23)
"""From here to 2²⁴, the float32 numbers are the whole numbers, and so are their low bits."""

Counts = Real[AnyArray, "groups layers *shape"]
Samples = Real[AnyArray, "groups layers"]
"""How many each group took in each layer, in or out of the box."""


class Tallied(NamedTuple):
    """The counts, and what a block of steps has yet to add to them."""

    store: Int[Array, " bins"]
    visits: Int[Array, "block chains"]
    is_counting: Bool[Array, ""]
    """False in a burn-in."""


def add_visits(store: Int[Array, " bins"], visits: Int[Array, "..."]) -> Int[Array, " bins"]:
    """Each visit is the number of a bin, or negative for none."""
    return store.at[visits.ravel()].add(1, mode="drop", wrap_negative_indices=False)


class Cells(eqx.Module):
    """Finds the cell of a state."""

    low: Float[AnyArray, " dim"]
    per_length: Float[AnyArray, " dim"]
    shape: tuple[int, ...] = eqx.field(static=True)
    boundaries: tuple[Boundary, ...] = eqx.field(static=True)

    def __init__(self, grid: Grid, axes: tuple[Axis, ...]) -> None:
        if max(grid.shape) >= _SHIFT:
            raise TooLargeError(f"`grid` of shape {grid.shape} has too many cells along an axis.")
        self.low = np.array(grid.bounds)[:, 0]
        self.per_length = 1 / np.array(grid.spacing)
        circles = tuple(axis if axis and axis.is_periodic else None for axis in axes)
        self.shape, self.boundaries = grid.shape, boundaries_of(circles)

    def along_axes(self, columns: Sequence[Float[AnyArray, " n"]]) -> list[UInt32[AnyArray, " n"]]:
        """Each state's cell number along each axis; outside the box it is the size or more."""
        xp, numbers = namespace(columns), []
        for i, (x, axis) in enumerate(zip(columns, self.boundaries, strict=True)):
            offset = x - self.low[i].astype(x.dtype)
            if axis.is_periodic:
                offset = Circle(0, axis.length).wrap(offset)
            position = xp.floor(offset * self.per_length[i].astype(x.dtype)).astype(np.float32)
            # Adding 2²³ leaves a whole number in the low bits, several times faster than a
            # conversion. Negative, huge and NaN positions all come out above any size.
            numbers.append((position + _SHIFT).view(np.uint32) - _SHIFT.view(np.uint32))
        return numbers

    def __call__(
        self, columns: Sequence[Float[AnyArray, " n"]]
    ) -> tuple[Int[AnyArray, " n"], Bool[AnyArray, " n"]]:
        """Each state's flat cell index, and whether it is in the box at all (NaN is not)."""
        if math.prod(self.shape) >= 2**31:
            raise TooLargeError(f"`grid` of shape {self.shape} is too large to index in memory.")
        index, inside = np.uint32(0), True
        for cell, size in zip(self.along_axes(columns), self.shape, strict=True):
            index, inside = index * np.uint32(size) + cell, inside & (cell < size)
        return index.astype(np.int32), inside


class Counter(Recorder[Tallied]):
    """The recorder behind `monte_carlo`. Its tag is (layer, how many chains count)."""

    cells: Cells
    chains: Int[AnyArray, " chains"]
    """One shard's labels. An input, or XLA would build them anew in each step."""
    first_bins: Int[AnyArray, " chains"]
    """Of each chain's group, within a layer."""
    layers: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def __init__(
        self, cells: Cells, chains: Int[np.ndarray, " chains"], layers: int, groups: int
    ) -> None:
        self.cells, self.chains, self.layers, self.groups = cells, chains, layers, groups
        self.first_bins = chains % groups * math.prod(cells.shape)

    @property
    def bins(self) -> int:
        return self.layers * self.groups * math.prod(self.cells.shape)

    def empty(self, chains: int, dtype: DTypeLike) -> Int[np.ndarray, " bins"]:
        return np.zeros(self.bins, np.int32)

    def open(self, store: Array, rows: int) -> Tallied:
        return Tallied(store, jnp.full((rows, len(self.chains)), -1, jnp.int32), jnp.bool(False))

    def note(self, opened: Tallied, columns: Columns, tag: Int[Array, "2"], row: Array) -> Tallied:
        (layer, counted), (cell, inside) = tag, self.cells(columns)
        size = math.prod(self.cells.shape)
        bins = layer * (self.groups * size) + self.first_bins + cell
        bins = jnp.where(inside & (self.chains < counted), bins, -1)
        visits = lax.dynamic_update_index_in_dim(opened.visits, bins, row, 0)
        return Tallied(opened.store, visits, opened.is_counting | (counted > 0))

    def close(self, opened: Tallied) -> Array:
        return add_visits(opened.store, opened.visits)

    def close_on_cpu(self, opened: Tallied) -> Array:
        store, visits, is_counting = opened
        return changed_if(is_counting, lambda kept: add_visits(kept, visits), store)


def histogram_edges(sde: PeriodicSDE, grid: Grid) -> Edges:
    """A histogram's box stays as it is given, so it need not end on an absorbing wall."""
    edges = list(edges_of(grid, sde.axes))
    for index, walls in absorbing_walls(sde).items():
        known = [np.nan if is_traced(end) else end for end in walls.limits]
        is_on_wall = np.abs(np.subtract(known, grid.bounds[index])) < _ON_WALL * grid.spacing[index]
        low, high = (
            edge if on else Edge.OPEN for edge, on in zip(edges[index], is_on_wall, strict=True)
        )
        edges[index] = low, high
    return tuple(edges)


def _shares(counts: Counts, samples: Samples) -> Float[AnyArray, " layers *shape"]:
    """Of each layer's samples, the share in each cell. Sums of int32 could overflow."""
    totals = counts.sum(axis=0, dtype=float)
    return totals / samples.sum(axis=0).reshape(-1, *[1] * (totals.ndim - 1))


def _blur(counts: Counts, samples: Samples) -> Float[AnyArray, ""]:
    """How far the bins' width alone moves the density, relative to its L2 norm.

    Linear interpolation between averages errs by up to a sixth of each second difference. Their
    squares are taken as products of two independent halves, which noise does not inflate.
    """
    xp = namespace(counts, samples)
    first, second = (_shares(counts[half::2], samples[half::2]) for half in (0, 1))
    bends = sum(xp.sum(xp.diff(first, 2, i) * xp.diff(second, 2, i)) for i in range(first.ndim))
    squared_norm = xp.sum((first + second) ** 2) / 4
    blur = xp.sqrt(xp.maximum(bends, 0) / xp.where(squared_norm > 0, squared_norm, 1)) / 6
    return xp.where(xp.isnan(squared_norm), math.inf, blur)[()]  # a half has an empty layer


def _mass_inside(counts: Counts, samples: Samples) -> Float[AnyArray, ""]:
    return counts.sum(dtype=float) / samples.sum()


def _density(
    counts: Counts,
    samples: Samples,
    grid: Grid,
    period: Float[AnyArray, ""],
    edges: Edges,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
    exits: Exits | None,
) -> GridDensity:
    """Normalise each layer by all of its samples, in or out of the box."""
    xp = namespace(counts, samples)
    exposure, inside = samples * grid.cell_volume, _mass_inside(counts, samples)
    values = _shares(counts, exposure)
    shares = _shares(counts, samples)  # whose squares, unlike a density's, cannot overflow float32
    with np.errstate(divide="ignore", invalid="ignore"):
        error = xp.linalg.norm(standard_error(counts, samples, shares)) / xp.linalg.norm(shares)
        blur = _blur(counts, samples)
    rates = exit_diagnostics(exits, samples, settings)
    return GridDensity(
        grid=grid,
        period=period,
        settings=Record(**settings),
        diagnostics=Record(
            relative_standard_error=xp.where(inside > 0, error, math.inf)[()],
            blur=blur,
            mass_outside=xp.maximum(1 - inside - rates.get("refractory_mass", 0), 0),
            samples=samples.sum(),
            **rates,
            **diagnostics,
        ),
        _nodal=values,
        _timeline=Layers(grid.layers, points=2),
        _edges=edges,
        _points=2,
        _groups=counts,
        _exposure=exposure,
        _exits=exits,
    )


def density_from_counts(
    counts: Real[np.ndarray, "groups layers *shape"],
    samples: Real[np.ndarray, "groups layers"],
    grid: Grid,
    period: float,
    edges: Edges,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
    warnings: list[str],
    exits: Exits | None = None,
) -> GridDensity:
    """The result of a plain call, whose warnings are issued here."""
    inside = _mass_inside(counts, samples)
    if inside < _LEAST_MASS:
        widen = "Move or widen the grid's `bounds`, unless you meant to look at a tail."
        finding = f"The box holds only {inside:.2%} of the mass."
        warnings = [*warnings, sentences(finding, if_it_takes("grid", widen))]
    diagnostics = diagnostics | {"warnings": warn(*warnings)}
    if counts.dtype.kind != "f":  # shares of a count stay as they are
        counts = counts.astype(np.min_scalar_type(counts.max()))
    return _density(counts, samples, grid, period, edges, settings, diagnostics, exits)


def density_from_traced_counts(
    counts: Real[Array, "groups layers *shape"],
    samples: Float[Array, "groups layers"],
    grid: Grid,
    period: Float[AnyArray, ""],
    edges: Edges,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
    status: Int[Array, ""],
    exits: Exits | None,
) -> GridDensity:
    """The result of a traced call, which has a status in place of warnings."""
    is_off_target = _mass_inside(counts, samples) < _LEAST_MASS
    status = jnp.where(is_off_target, jnp.maximum(status, jnp.int32(Status.INACCURATE)), status)
    diagnostics = diagnostics | {"status": status, "warnings": ()}
    return _density(counts, samples, grid, period, edges, settings, diagnostics, exits)
