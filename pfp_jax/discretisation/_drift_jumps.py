"""Coefficients that jump in x, as dry friction or a sawtooth potential's force does.

Values at the cell centres put a jump midway between two of them, wherever it really lies, and that
tilts the whole density. So the drift is sampled finely there, and the two cells share what a
straight line between them misses. The error that remains is at the density's kink.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._loops import any_in_batch
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._coefficients import Coefficients, coefficients, traced_coefficients
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._degenerate_walls import near_degenerate_wall
from pfp_jax.discretisation._windows import difference, largest_nearby

_ALONG = (np.arange(64) + 0.5) / 64
"""Where the drift is sampled, as a share of the way from one centre to the next."""
_SUDDEN = 8
"""A jump is confirmed if one step between those samples is this many times their mean step."""
_ROUGHNESS = 2
"""At a jump the fifth difference is 3 to 6 times the first; where smooth, it is far less."""
_ROUNDING = 1e-5
"""Differences below this share of a field's size may be float32's rounding."""
_FACES_AT_ONCE = 4096
"""Bounds the memory of the fine samples."""
_TRACED_FACES_PER_LINE = 16
"""A traced call needs a fixed number of faces to sample. A jump makes up to five suspect."""
_MIN_TRACED_FACES = 256
"""On a small grid it costs nothing to allow for more."""
_KINK_ERROR, _MISPLACED_ERROR = 1 / 10, 1 / 4
"""The error as a share of the density's fourth difference, for a jump that is placed or is not."""

Faces = Bool[AnyArray, "times cells dim"]
"""For each component of the drift, whether the face after a cell is rough."""


def _rough_faces(
    field: Float[AnyArray, "times cells"], grid: Grid, edges: Edges, axis: int
) -> Bool[AnyArray, "times cells"]:
    """The cells after which a field's fifth difference outgrows its first, as at a jump."""
    xp, size, wraps = namespace(field), grid.shape[axis], edges[axis][0].wraps
    if size <= 5:
        return xp.zeros(field.shape, bool)
    shaped = field.reshape(-1, *grid.shape)
    fifth, floor = difference(shaped, 5, 1 + axis, wraps), _ROUNDING * xp.abs(field).max()
    if xp is np and not fifth.max() > floor:  # as for any polynomial, which is worth a short cut
        return np.zeros(field.shape, bool)
    nearby = largest_nearby(difference(shaped, 1, 1 + axis, wraps), 2, 1 + axis, wraps)
    is_face = (wraps | (np.arange(size) < size - 1)).reshape(-1, *[1] * (grid.dim - 1 - axis))
    return ((fifth > xp.maximum(_ROUGHNESS * nearby, floor)) & is_face).reshape(field.shape)


def _suspects(
    sde: PeriodicSDE, grid: Grid, drift: Float[AnyArray, "times cells dim"]
) -> list[Faces]:
    """The rough faces across each axis."""
    xp, edges, dims = namespace(drift), edges_of(grid, sde.axes), range(grid.dim)
    return [
        xp.stack([_rough_faces(drift[..., i], grid, edges, axis) for i in dims], axis=-1)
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
        steps = xp.abs(xp.diff(samples, axis=1))
        sudden = (steps.max(axis=1) > _SUDDEN * steps.mean(axis=1)) & rough
        confirmed = sudden.any(axis=1) & xp.isfinite(samples).all(axis=(1, 2))
        missed = samples - (hats[..., None] * at_pairs[:, :, None]).sum(axis=1)
        shares = (hats[..., None] * missed[:, None]).mean(axis=2)
    return xp.where(confirmed[:, None, None], shares, 0)


def _pairs_of_cells(grid: Grid, axis: int) -> Int[np.ndarray, "cells 2"]:
    cells = np.arange(grid.cells, dtype=np.int32)
    return np.column_stack([cells, np.roll(cells.reshape(grid.shape), -1, axis).ravel()])


def _place_concrete(
    sde: PeriodicSDE,
    grid: Grid,
    phases: Float[np.ndarray, " times"],
    drift: Float[np.ndarray, "times cells dim"],
    suspects: list[Faces],
) -> Float[np.ndarray, "times cells dim"]:
    placed = drift.copy()
    for axis, rough in enumerate(suspects):
        faces, all_pairs = np.argwhere(rough.any(axis=2)), _pairs_of_cells(grid, axis)
        for start in range(0, len(faces), _FACES_AT_ONCE):
            times, cells = faces[start : start + _FACES_AT_ONCE].T
            pairs = all_pairs[cells]
            where = times[:, None], pairs
            chosen = phases[times], pairs, drift[where], rough[times, cells]
            np.add.at(placed, where, _corrections(coefficients, sde, grid, axis, *chosen))
    return placed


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
        phase, values, rough_faces = layer
        placed = values
        for axis, rough in enumerate(rough_faces):
            is_suspect, capacity = rough.any(axis=1), _traced_capacity(grid, axis)
            (cells,) = jnp.nonzero(is_suspect, size=capacity)
            in_use = jnp.arange(capacity) < is_suspect.sum()
            pairs = jnp.asarray(_pairs_of_cells(grid, axis))[cells]
            chosen = phase[None], pairs, values[pairs], rough[cells] & in_use[:, None]
            placed = placed.at[pairs].add(
                _corrections(traced_coefficients, sde, grid, axis, *chosen)
            )
        return placed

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


def kink_error(
    fields: Sequence[Float[AnyArray, "times cells"]],
    grid: Grid,
    edges: Edges,
    u: Float[AnyArray, "times cells"],
    placed: Bool[ArrayLike, ""],
) -> Float[AnyArray, ""]:
    """The relative error that rough coefficients cause, which stencils of no order reveal.

    It lies at the density's kinks if the jumps were `placed`, and else spreads over all of it.
    `fields` starts with the drift and then the diagonal of Σ.
    """
    xp, shaped = namespace(u, fields), u.reshape(-1, *grid.shape)
    total = xp.zeros(shaped.shape)
    for axis, (edge, _) in enumerate(edges):
        faces = [_rough_faces(field, grid, edges, axis) for field in fields[: 2 * grid.dim]]
        rough = xp.stack(faces).any(axis=0).reshape(shaped.shape)
        if xp is np and not rough.any():
            continue
        at_wall = near_degenerate_wall(fields[grid.dim + axis], grid, edges, axis) + xp.zeros(
            u.shape
        )
        at_wall = largest_nearby(at_wall.reshape(shaped.shape), 1, 1 + axis, wraps=False) > 0
        at_kink = (rough | xp.roll(rough, 1, 1 + axis)) & ~at_wall  # a wall has its own estimate
        total = total + at_kink * difference(shaped, 4, 1 + axis, edge.wraps)
    local = _KINK_ERROR * xp.linalg.norm(total.ravel()) / xp.linalg.norm(u)
    return xp.where(placed, local, _MISPLACED_ERROR * total.max() / u.max())
