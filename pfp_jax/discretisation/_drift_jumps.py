"""Coefficients that jump in x, as dry friction or a sawtooth potential's force does.

Values at the cell centres put a jump midway between two of them, wherever it really lies, and that
tilts the whole density. So the drift is sampled finely there, and the two cells share what a
straight line between them misses. The error that remains is at the density's kink.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._loops import any_in_batch
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._coefficients import Coefficients, coefficients, traced_coefficients
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._windows import difference, largest_nearby

_ALONG = (np.arange(64) + 0.5) / 64
"""Where the drift is sampled, as a share of the way from one centre to the next."""
_GAPS = np.diff(_ALONG, prepend=0, append=1) * (len(_ALONG) + 1)
"""From a centre through those samples to the next centre, as multiples of their mean."""
_SUDDEN = 8
"""A jump is confirmed if one step between samples departs from their mean by this many times the
usual amount."""
_ROUGHNESS = 1.5
"""At a jump or a corner the fifth difference is 2 to 3 times the third, on a slope of any
steepness; where smooth, it is far less."""
_ROUNDING = 1e-5
"""Differences below this share of a field's size may be float32's rounding."""
_NEARBY = 2
"""Cells to each side, over which a jump's slant is judged. More change nothing."""
_FACES_AT_ONCE = 4096
"""Bounds the memory of the fine samples."""
_TRACED_FACES_PER_LINE = 16
"""A traced call needs a fixed number of faces to sample. A jump makes up to five suspect."""
_MIN_TRACED_FACES = 256
"""On a small grid it costs nothing to allow for more."""

Faces = Bool[AnyArray, "times cells dim"]
"""For each component of the drift, whether the face after a cell is rough."""


def rough_faces(
    field: Float[AnyArray, "times cells"], grid: Grid, edges: Edges, axis: int
) -> Bool[AnyArray, "times cells"]:
    """The cells after which a field's fifth difference outgrows its third: jumps and corners."""
    xp, size, wraps = namespace(field), grid.shape[axis], edges[axis][0].wraps
    if size <= 5:
        return xp.zeros(field.shape, bool)
    if xp is np and len(field) > 1 and not field.strides[0]:  # one row, broadcast over the times
        return np.broadcast_to(rough_faces(field[:1], grid, edges, axis), field.shape)
    shaped = field.reshape(-1, *grid.shape)
    fifth, floor = difference(shaped, 5, 1 + axis, wraps), _ROUNDING * xp.abs(field).max()
    if xp is np and not fifth.max() > floor:  # as for any polynomial, which is worth a short cut
        return np.zeros(field.shape, bool)
    nearby = largest_nearby(difference(shaped, 3, 1 + axis, wraps), 2, 1 + axis, wraps)
    is_face = (wraps | (np.arange(size) < size - 1)).reshape(-1, *[1] * (grid.dim - 1 - axis))
    return ((fifth > xp.maximum(_ROUGHNESS * nearby, floor)) & is_face).reshape(field.shape)


def _suspects(
    sde: PeriodicSDE, grid: Grid, drift: Float[AnyArray, "times cells dim"]
) -> list[Faces]:
    """The rough faces across each axis."""
    xp, edges, dims = namespace(drift), edges_of(grid, sde.axes), range(grid.dim)
    return [
        xp.stack([rough_faces(drift[..., i], grid, edges, axis) for i in dims], axis=-1)
        for axis in dims
    ]


def _corrections(
    evaluate: Callable[..., Coefficients],
    sde: PeriodicSDE,
    grid: Grid,
    axis: int,
    phases: Float[AnyArray, " #n"],
    pairs: Int[AnyArray, "n 2"],
    at_pairs: Float[AnyArray, "n 2 dim"],
    rough: Bool[AnyArray, "n dim"],
) -> Float[AnyArray, "n 2 dim"]:
    """What to add to the drift in pairs of cells; zero unless fine samples confirm a jump."""
    xp = namespace(phases, pairs, at_pairs)
    centres = xp.asarray(grid.points.reshape(-1, grid.dim))[pairs[:, :1]]
    points = centres + _ALONG[:, None] * np.diag(grid.spacing)[axis]
    samples = evaluate(sde, phases[:, None], points)[0]
    hats = np.stack([1 - _ALONG, _ALONG])
    with np.errstate(invalid="ignore"):
        # With the centres themselves, since a jump may lie on one.
        steps = xp.diff(xp.concatenate([at_pairs[:, :1], samples, at_pairs[:, 1:]], axis=1), axis=1)
        steps = xp.abs(steps - steps.mean(axis=1, keepdims=True) * _GAPS[:, None])
        # On a straight line the departures are rounding alone, which may well look sudden.
        least = xp.maximum(_SUDDEN * steps.mean(axis=1), _ROUNDING * xp.abs(samples).max(axis=1))
        sudden = (steps.max(axis=1) > least) & rough
        confirmed = sudden.any(axis=1) & xp.isfinite(samples).all(axis=(1, 2))
        missed = samples - (hats[..., None] * at_pairs[:, :, None]).sum(axis=1)
        shares = (hats[..., None] * missed[:, None]).mean(axis=2)
    return xp.where(confirmed[:, None, None], shares, 0)


def _pairs_of_cells(grid: Grid, axis: int) -> Int[np.ndarray, "cells 2"]:
    cells = np.arange(grid.cells, dtype=np.int32)
    return np.column_stack([cells, np.roll(cells.reshape(grid.shape), -1, axis).ravel()])


def _blended(
    corrections: list[Float[AnyArray, "*times cells dim"]], grid: Grid
) -> Float[AnyArray, "*times cells dim"]:
    """A jump on a slant crosses the lines along several axes, and each axis's corrections place it
    by themselves. Their sum would overshoot, so they are averaged, weighted by how many of each
    axis's lines it crosses nearby."""
    xp, crossings = namespace(corrections), []
    for correction in corrections:
        count = (correction != 0).any(axis=-1).reshape(-1, *grid.shape).astype(np.float32)
        for axis in range(1, 1 + grid.dim):
            count = sum(xp.roll(count, k, axis) for k in range(-_NEARBY, _NEARBY + 1))
        crossings.append(count.reshape(*correction.shape[:-1], 1))
    total = xp.maximum(sum(crossings), 1)
    return sum(part * (count / total) for part, count in zip(corrections, crossings, strict=True))


def _place_concrete(
    sde: PeriodicSDE,
    grid: Grid,
    phases: Float[np.ndarray, " times"],
    drift: Float[np.ndarray, "times cells dim"],
    suspects: list[Faces],
) -> Float[np.ndarray, "times cells dim"]:
    corrections = [np.zeros(drift.shape) for _ in suspects]
    for axis, (rough, total) in enumerate(zip(suspects, corrections, strict=True)):
        faces, all_pairs = np.argwhere(rough.any(axis=2)), _pairs_of_cells(grid, axis)
        for start in range(0, len(faces), _FACES_AT_ONCE):
            times, cells = faces[start : start + _FACES_AT_ONCE].T
            pairs = all_pairs[cells]
            where = times[:, None], pairs
            chosen = phases[times], pairs, drift[where], rough[times, cells]
            np.add.at(total, where, _corrections(coefficients, sde, grid, axis, *chosen))
    return drift + _blended(corrections, grid)


def _traced_capacity(grid: Grid, axis: int) -> int:
    lines = grid.cells // grid.shape[axis]
    return min(max(_TRACED_FACES_PER_LINE * lines, _MIN_TRACED_FACES), grid.cells)


def _place_traced(
    sde: PeriodicSDE,
    grid: Grid,
    phases: Float[AnyArray, " times"],
    drift: Float[AnyArray, "times cells dim"],
    suspects: list[Faces],
) -> Float[Array, "times cells dim"]:
    @jax.checkpoint  # or a gradient would keep the fine samples of every time
    def at_one_time(layer: tuple[Array, Array, list[Array]]) -> Array:
        phase, values, suspect = layer
        corrections = []
        for axis, rough in enumerate(suspect):
            is_suspect, capacity = rough.any(axis=1), _traced_capacity(grid, axis)
            (cells,) = jnp.nonzero(is_suspect, size=capacity)
            in_use = jnp.arange(capacity) < is_suspect.sum()
            pairs = jnp.asarray(_pairs_of_cells(grid, axis))[cells]
            chosen = phase[None], pairs, values[pairs], rough[cells] & in_use[:, None]
            shares = _corrections(traced_coefficients, sde, grid, axis, *chosen)
            corrections.append(jnp.zeros_like(values).at[pairs].add(shares))
        return values + _blended(corrections, grid)

    any_suspect = any_in_batch(jnp.stack([rough.any() for rough in suspects]).any())
    layers = jax.tree.map(jnp.asarray, (phases, drift, suspects))
    return jax.lax.cond(any_suspect, lambda: jax.lax.map(at_one_time, layers), lambda: layers[1])


def place_jumps(
    sde: PeriodicSDE,
    grid: Grid,
    phases: Float[AnyArray, " times"],
    drift: Float[AnyArray, "times cells dim"],
) -> Float[AnyArray, "times cells dim"]:
    """The drift at the cells, corrected at its jumps. Any argument but the grid may be traced."""
    suspects = _suspects(sde, grid, without_derivatives(drift))
    if not is_traced(suspects) and not np.any(suspects):
        return drift
    if is_traced(drift, phases):
        return _place_traced(sde, grid, phases, drift, suspects)
    return _place_concrete(sde, grid, np.asarray(phases), np.array(drift), suspects)


def has_rough_drift(sde: PeriodicSDE, grid: Grid, phases: Float[np.ndarray, " times"]) -> bool:
    """Whether `place_jumps` has anything to look at, for a concrete model."""
    drift, _ = coefficients(sde, phases[:, None], grid.points.reshape(-1, grid.dim))
    return bool(np.any(_suspects(sde, grid, drift)))


def all_jumps_fit(
    sde: PeriodicSDE, grid: Grid, drift: Float[Array, "times cells dim"]
) -> Bool[Array, ""]:
    """Whether a traced `place_jumps` has room for all the rough faces."""
    fits = [
        rough.any(axis=2).sum(axis=1).max() <= _traced_capacity(grid, axis)
        for axis, rough in enumerate(_suspects(sde, grid, drift))
    ]
    return jnp.stack(fits).all()
