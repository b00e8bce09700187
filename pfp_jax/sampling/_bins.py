"""Counting states in the cells of a grid, and turning counts into a density."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Axis, Circle
from pfp_jax.core._errors import TooLargeError, warn
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._gridded import GridDensity, standard_error
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import Record
from pfp_jax.sampling._advance import BLOCK, Columns, Recorder
from pfp_jax.sampling._advice import if_it_takes, sentences

GROUPS = 8
"""The least number of independent groups behind a standard error."""

_SHIFT = np.float32(2**23)

Tallied = tuple[Int[Array, " bins"], Int[Array, "block chains"]]
"""The counts, and the bins that a block of steps has yet to add to them."""


class Cells(eqx.Module):
    """Finds the cell of a state."""

    low: Float[AnyArray, " dim"]
    per_length: Float[AnyArray, " dim"]
    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)

    def __init__(self, grid: Grid, axes: tuple[Axis, ...]) -> None:
        if max(grid.shape) >= _SHIFT:
            raise TooLargeError(f"`grid` of shape {grid.shape} has too many cells along an axis.")
        self.low = np.array(grid.bounds)[:, 0]
        self.per_length = 1 / np.array(grid.spacing)
        self.shape, self.axes = grid.shape, axes

    def along_axes(self, columns: Sequence[AnyArray]) -> list[AnyArray]:
        """Each state's cell number along each axis; outside the box it is the size or more."""
        xp, numbers = namespace(columns), []
        for i, (x, axis) in enumerate(zip(columns, self.axes, strict=True)):
            offset = x - self.low[i].astype(x.dtype)
            if isinstance(axis, Circle):
                offset = Circle(0, axis.length).fold(offset)
            position = xp.floor(offset * self.per_length[i].astype(x.dtype)).astype(np.float32)
            # Adding 2²³ leaves a whole number in the low bits, several times faster than a
            # conversion. Negative, huge and NaN positions all come out above any size.
            numbers.append((position + _SHIFT).view(np.uint32) - _SHIFT.view(np.uint32))
        return numbers

    def __call__(self, columns: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray]:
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
    layers: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def empty(self, chains: int, dtype: Any) -> np.ndarray:
        return np.zeros(self.layers * self.groups * math.prod(self.cells.shape), np.int32)

    def open(self, store: Array) -> Tallied:
        return store, jnp.full((BLOCK, len(self.chains)), -1, jnp.int32)

    def note(self, opened: Tallied, columns: Columns, tag: Int[Array, "2"], row: Array) -> Tallied:
        (store, slots), (cell, inside) = opened, self.cells(columns)
        size = math.prod(self.cells.shape)
        slot = (tag[0] * self.groups + self.chains % self.groups) * size + cell
        slot = jnp.where(inside & (self.chains < tag[1]), slot, -1)
        return store, lax.dynamic_update_index_in_dim(slots, slot, row, 0)

    def close(self, opened: Tallied) -> Array:
        store, slots = opened
        return store.at[slots.ravel()].add(1, mode="drop", wrap_negative_indices=False)


def _blur(counts: Int[np.ndarray, "groups layers *shape"], samples: np.ndarray) -> float:
    """How far the bins' width alone moves the density, relative to its L2 norm.

    Linear interpolation between averages errs by up to a sixth of each second difference. Their
    squares are taken as products of two independent halves, which noise does not inflate.
    """
    totals = [samples[half::2].sum(axis=0) for half in (0, 1)]
    if not np.all(totals):
        return math.inf
    first, second = ((counts[half::2].sum(axis=0).T / totals[half]).T for half in (0, 1))
    bends = sum(np.sum(np.diff(first, 2, i) * np.diff(second, 2, i)) for i in range(first.ndim))
    return math.sqrt(max(bends, 0) / (np.sum((first + second) ** 2) / 4 or 1)) / 6


def density_from_counts(
    counts: Int[np.ndarray, "groups layers *shape"],
    samples: Int[np.ndarray, "groups layers"],
    grid: Grid,
    period: float,
    edges: Edges,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
    warnings: list[str],
) -> GridDensity:
    """Normalise each layer by all of its samples, in or out of the box."""
    exposure = samples * grid.cell_volume
    values = counts.sum(axis=0) / exposure.sum(axis=0).reshape(-1, *[1] * grid.dim)
    inside = counts.sum() / samples.sum()
    if inside < 0.02:
        widen = "Move or widen the grid's `bounds`, unless you meant to look at a tail."
        finding = f"The box holds only {inside:.2%} of the mass."
        warnings = [*warnings, sentences(finding, if_it_takes("grid", widen))]
    noise = np.linalg.norm(standard_error(counts, exposure, values))
    return GridDensity(
        grid=grid,
        period=period,
        settings=Record(**settings),
        diagnostics=Record(
            relative_standard_error=noise / np.linalg.norm(values) if inside else np.inf,
            blur=_blur(counts, samples),
            mass_outside=1 - inside,
            samples=samples.sum(),
            **diagnostics,
            warnings=warn(*warnings),
        ),
        _nodal=values,
        _timeline=Layers(grid.layers, points=2),
        _edges=edges,
        _points=2,
        _groups=counts.astype(np.min_scalar_type(counts.max())),
        _exposure=exposure,
    )
