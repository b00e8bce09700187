"""Monte Carlo in a few cells of a grid that is too large to hold."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import coefficients, scattered_phases, some_rows
from pfp_jax.core._density import as_points
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import standard_error
from pfp_jax.core._identity import digest
from pfp_jax.core._results import STATIC, Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _traced
from pfp_jax.sampling._advance import Columns, Recorder
from pfp_jax.sampling._advice import if_it_takes
from pfp_jax.sampling._bins import Cells
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._prepare import check_start
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._tally import check_steps, count, layout_for

_ARRAYS = ("times", "states", "values", "standard_error")


def _relative_noise(error: np.ndarray, values: np.ndarray) -> float:
    return float(np.linalg.norm(error) / np.linalg.norm(values)) if values.any() else np.inf


@dataclass(frozen=True, eq=False, repr=False)
class PointDensity(Result):
    """`values[i]` is the mean density over the box of `grid` centred on `times[i]`, `states[i]`."""

    grid: Grid = field(metadata=STATIC)
    period: float
    times: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points dim"]
    values: Float[np.ndarray, " points"]
    standard_error: Float[np.ndarray, " points"]
    settings: Record
    diagnostics: Record

    def __getitem__(self, rows: Any) -> "PointDensity":
        """Some of the points, chosen by a slice, a mask or an array of numbers."""
        rows = np.atleast_1d(np.arange(len(self.values))[rows])
        arrays = {name: getattr(self, name)[rows] for name in _ARRAYS}
        noise = _relative_noise(arrays["standard_error"], arrays["values"])
        diagnostics = Record(**{**self.diagnostics, "relative_standard_error": noise})
        return dataclasses.replace(self, diagnostics=diagnostics, **arrays)

    def __repr__(self) -> str:
        title = f"PointDensity at {len(self.values)} points in {self.grid.dim} dimensions"
        return summary(title, self.diagnostics)


def _hash(numbers: Sequence[UInt32[AnyArray, " n"]]) -> tuple[UInt32[AnyArray, " n"], ...]:
    """From a cell's numbers along each axis: a key, and a word with up to five bits set."""
    key = numbers[0] + np.uint32(1)
    for number in numbers[1:]:
        key = key * np.uint32(0x9E3779B1) + number
    key = _noise.mix(key)
    other = key * np.uint32(0x85EBCA6B)
    bits = [np.uint32(1) << ((other >> shift) & 31) for shift in (7, 12, 17, 22, 27)]
    return key, functools.reduce(operator.or_, bits)


def _add_visits(store: Int[Array, " bins"], bins: Int[Array, " chains"]) -> Int[Array, " bins"]:
    """A negative bin is no visit."""
    return store.at[bins].add(1, mode="drop", wrap_negative_indices=False)


class _BoxCounter(Recorder[Array]):
    """A recorder that looks each state up in a hash table of the wanted cells of its layer.

    Each slot has a Bloom filter of one word. Hits are rare in many dimensions, so most steps end
    after that one look-up.
    """

    cells: Cells
    chains: Int[AnyArray, " chains"]
    first_slot: UInt32[AnyArray, " layers"]
    slot_mask: UInt32[AnyArray, " layers"]
    filters: UInt32[AnyArray, " slots"]
    members: Int[AnyArray, "depth slots"]
    """The boxes of each slot, padded with −1."""
    boxes: UInt32[AnyArray, "dim boxes"]
    groups: int = eqx.field(static=True)

    def __init__(
        self,
        cells: Cells,
        boxes: Int[np.ndarray, "boxes 1+dim"],
        layers: int,
        chains: Int[np.ndarray, " chains"],
        groups: int,
    ) -> None:
        self.cells, self.chains, self.groups = cells, chains, groups
        layer, self.boxes = boxes[:, 0], boxes[:, 1:].T.astype(np.uint32)
        sizes = 2 ** np.ceil(np.log2(16 * np.bincount(layer, minlength=layers) + 1)).astype(int)
        self.first_slot = (np.cumsum(sizes) - sizes).astype(np.uint32)
        self.slot_mask = (sizes - 1).astype(np.uint32)
        key, bits = _hash(list(self.boxes))
        slot = self.first_slot[layer] + (key & self.slot_mask[layer])
        self.filters = np.zeros(sizes.sum(), np.uint32)
        np.bitwise_or.at(self.filters, slot, bits)
        order = np.argsort(slot)
        depth = np.arange(len(slot)) - np.searchsorted(slot[order], slot[order])
        self.members = np.full((depth.max() + 1, sizes.sum()), -1, np.int32)
        self.members[depth, slot[order]] = order

    def empty(self, chains: int, dtype: Any) -> np.ndarray:
        return np.zeros(self.groups * self.boxes.shape[1], np.int32)

    def note(self, store: Array, columns: Columns, tag: Int[Array, "2"], row: Array) -> Array:
        numbers = self.cells.along_axes(columns)
        slot, _ = self._look_up(numbers, tag[0])
        return _add_visits(store, self._bins(numbers, slot, tag[1]))

    def note_on_cpu(
        self, store: Array, columns: Columns, tag: Int[Array, "2"], row: Array
    ) -> Array:
        def nothing() -> tuple[Array, Array]:
            return jnp.int32(0), jnp.full_like(self.chains, -1)

        def search() -> tuple[Array, Array]:
            numbers = self.cells.along_axes(columns)
            slot, may_hit = self._look_up(numbers, tag[0])
            return lax.cond(
                may_hit.any(), lambda: (jnp.int32(1), self._bins(numbers, slot, tag[1])), nothing
            )

        passes, bins = lax.cond(tag[1] > 0, search, nothing)
        # A loop of one pass or none changes the store in place, where `lax.cond` would copy it.
        return lax.fori_loop(0, passes, lambda _, kept: _add_visits(kept, bins), store)

    def _look_up(
        self, numbers: list[Array], layer: Int[Array, ""]
    ) -> tuple[UInt32[Array, " chains"], Bool[Array, " chains"]]:
        """Each state's slot, and whether it passes that slot's filter."""
        key, bits = _hash(numbers)
        slot = self.first_slot[layer] + (key & self.slot_mask[layer])
        return slot, (self.filters.at[slot].get(mode="promise_in_bounds") & bits) == bits

    def _bins(self, numbers: list[Array], slot: Array, counted: Array) -> Int[Array, " chains"]:
        found = jnp.full_like(self.chains, -1)
        for members in self.members:
            box = members[slot]
            same = [cell == wanted[box] for cell, wanted in zip(numbers, self.boxes, strict=True)]
            found = jnp.where(functools.reduce(operator.and_, same, box >= 0), box, found)
        bins = found * self.groups + self.chains % self.groups
        return jnp.where((found >= 0) & (self.chains < counted), bins, -1)


def boxes_around(
    sde: PeriodicSDE, grid: Grid, times: Any, states: Any
) -> Int[np.ndarray, "points 1+dim"]:
    """The layer and the cell numbers of each point."""
    times, states = np.asarray(times, float), np.asarray(as_points(states, sde.dim))
    if states.ndim != 2 or times.shape != states.shape[:1] or not times.size:
        raise ValueError(
            f"`times` and `states` must have shapes (n,) and (n, {sde.dim}), with n at least 1, "
            f"but have {times.shape} and {states.shape}."
        )
    numbers = np.stack(Cells(grid, sde.axes).along_axes(list(states.T)), axis=1)
    if (bad := (numbers >= grid.shape).any(axis=1) | ~np.isfinite(times)).any():
        raise ValueError(
            f"{bad.sum()} of the `states` lie outside the grid's `bounds`, or have `times` that "
            f"are not finite; the first is number {bad.argmax()}. Drop them, or widen the box."
        )
    layer = np.round(times / sde.period % 1 * grid.layers).astype(int) % grid.layers
    return np.column_stack([layer, numbers])


def box_centres(
    grid: Grid, period: float, boxes: Int[np.ndarray, "points 1+dim"]
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points dim"]]:
    states = np.stack([axis[cell] for axis, cell in zip(grid.axes, boxes.T[1:], strict=True)], 1)
    return boxes[:, 0] * period / grid.layers, states


def _stride(ensemble: Ensemble, grid: Grid) -> int:
    """How many steps a path takes to move half a cell. Closer looks only find it where it was."""
    states = some_rows(ensemble.states, 512)
    drift, covariance = coefficients(ensemble.sde, scattered_phases(len(states)), states)
    dt, half = ensemble.clock.dt, np.array(grid.spacing) / 2
    by_noise = np.nanmean(np.einsum("nii->ni", covariance), axis=0) * dt / half**2
    by_drift = np.sqrt(np.nanmean(drift**2, axis=0)) * dt / half
    per_layer = ensemble.clock.steps_per_period // grid.layers
    return max(1, round(1 / max(by_noise.max(), by_drift.max(), 8 / per_layer)))


def monte_carlo_at(
    sde: PeriodicSDE,
    grid: Grid,
    times: Any,
    states: Any,
    steps: float = 10**8,
    *,
    key: PRNGKeyArray,
    dt: float | None = None,
    x0: Any = None,
    scheme: Any = None,
    increments: Literal["gaussian", "two-point", "three-point"] = "gaussian",
    burn_in: float | None = None,
    chains: int | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> PointDensity:
    """`monte_carlo` in only those boxes of `grid` that hold the points `(times[i], states[i])`.

    Memory grows with the number of points, and not with the grid, which may have any dimension.
    The result's points are the centres of their boxes, in the order given.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    key = _checks.random_key(key)
    if _traced.is_transformed(sde, key, times, states, x0):
        instead = "Call it outside. On a grid that fits in memory, pfp.monte_carlo can be traced."
        raise _traced.refuse("monte_carlo_at", instead)
    edges_of(grid, sde.axes)
    boxes = boxes_around(sde, grid, times, states)
    distinct, which = np.unique(boxes, axis=0, return_inverse=True)
    steps = check_steps(steps)
    stepper, start = choose_stepper(sde, scheme, increments), check_start(x0, dt, burn_in)
    saver = Checkpoint(checkpoint, checkpoint_every)
    saver.expect(lambda: {"function": "monte_carlo_at", "points": digest(boxes)})
    layout = layout_for(chains, steps, saver)
    cells = Cells(grid, sde.axes)
    counter = _BoxCounter(cells, distinct, grid.layers, layout.labels, layout.groups)
    _checks.require_device_memory(
        sum(array.nbytes for array in jax.tree.leaves(counter)) + counter.empty(0, int).nbytes,
        f"The table of {len(distinct):,} boxes",
        "Ask for fewer points at a time.",
    )
    stores, samples, settings, settled = count(
        sde,
        grid,
        steps,
        counter,
        key=key,
        stepper=stepper,
        layout=layout,
        start=start,
        checkpoint=saver,
        progress=progress,
        choose_stride=lambda ensemble: _stride(ensemble, grid),
    )
    counts = stores.reshape(layout.shards, -1, layout.groups).swapaxes(1, 2)
    counts = counts.reshape(len(samples), -1)[:, which]
    exposure = samples[:, boxes[:, 0]] * grid.cell_volume
    values = counts.sum(axis=0) / exposure.sum(axis=0)
    error, warnings = standard_error(counts, exposure, values), settled.warnings
    if (noise := _relative_noise(error, values)) > 0.5:
        fix = if_it_takes(
            "grid",
            "Raise `steps`, or use a grid with fewer cells.",
            otherwise="Call pfp.monte_carlo_at yourself, for a longer run or larger boxes.",
        )
        warnings.append(
            f"Too few samples reached the boxes: {counts.sum():,} in {len(boxes):,} of them. {fix}"
        )
    return PointDensity(
        grid,
        sde.period,
        *box_centres(grid, sde.period, boxes),
        values,
        error,
        Record(**settings),
        Record(relative_standard_error=noise, **settled.diagnostics, warnings=warn(*warnings)),
    )
