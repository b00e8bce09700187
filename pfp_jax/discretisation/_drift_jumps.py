"""Coefficients that jump in x, as dry friction or a sawtooth potential's force does.

Values at the cell centres put a jump midway between two of them, wherever it really lies, and that
tilts the whole density. So the drift is sampled finely there, and the two cells share what a
straight line between them misses. The error that remains is at the density's kink.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._coefficients import coefficients, concrete, is_staged, traced_coefficients
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._degenerate_walls import calm_cells

_ALONG = (np.arange(64) + 0.5) / 64
"""Where the drift is sampled, as a share of the way from one centre to the next."""
_BLOCK = 4096


def _difference(values: np.ndarray, order: int, axis: int, wrap: bool) -> np.ndarray:
    """|A centred difference|: of even order at each cell, of odd order at the face after it."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (order // 2, order - order // 2)
    if wrap:
        return np.abs(np.diff(np.pad(values, widths, "wrap"), order, axis))
    return np.pad(np.abs(np.diff(values, order, axis)), widths, "edge")


def _rough_faces(
    field: Float[np.ndarray, "times cells"], grid: Grid, edges: Edges, axis: int
) -> Bool[np.ndarray, " times *shape"]:
    """The cells after which a field's fifth difference outgrows its first, as at a jump."""
    shaped, wrap = field.reshape(-1, *grid.shape), edges[axis][0] == "wrap"
    rough = np.zeros(shaped.shape, bool)
    if grid.shape[axis] < 6:
        return rough
    fifth, floor = _difference(shaped, 5, 1 + axis, wrap), 1e-5 * np.abs(field).max()
    if fifth.max() > floor:
        first = _difference(shaped, 1, 1 + axis, wrap)
        nearby = ndimage.maximum_filter1d(first, 5, 1 + axis, mode="wrap" if wrap else "nearest")
        rough = fifth > np.maximum(2 * nearby, floor)
        np.moveaxis(rough, 1 + axis, 0)[-1] &= wrap
    return rough


def _crossings(
    sde: PeriodicSDE, grid: Grid, phases: np.ndarray, drift: Float[np.ndarray, "times cells dim"]
) -> Iterator[tuple[Int[np.ndarray, "n 1"], Int[np.ndarray, "n 2"], np.ndarray]]:
    """Blocks of times, pairs of cells, and points between them, at which fine samples confirm that
    the drift changes within an eighth of a cell."""
    centres, edges = grid.points.reshape(-1, grid.dim), edges_of(grid, sde.axes)
    for axis, step in enumerate(np.diag(grid.spacing)):
        rough = np.stack([_rough_faces(f, grid, edges, axis) for f in np.moveaxis(drift, 2, 0)], -1)
        rough = rough.reshape(drift.shape)
        following = np.roll(np.arange(grid.cells).reshape(grid.shape), -1, axis).ravel()
        suspects = np.argwhere(rough.any(axis=2))
        for start in range(0, len(suspects), _BLOCK):
            times, cells = suspects[start : start + _BLOCK].T
            points = centres[cells, None] + _ALONG[:, None] * step
            samples = coefficients(sde, phases[times, None], points)[0]
            with np.errstate(invalid="ignore"):
                changes = np.abs(np.diff(samples, axis=1))
                sudden = (changes.max(axis=1) > 8 * changes.mean(axis=1)) & rough[times, cells]
            real = sudden.any(axis=1) & np.isfinite(samples).all(axis=(1, 2))
            if real.any():
                pairs = np.column_stack([cells, following[cells]])
                yield times[real, None], pairs[real], points[real]


def place_jumps(
    sde: PeriodicSDE, grid: Grid, phases: AnyArray, drift: Float[AnyArray, "times cells dim"]
) -> Float[AnyArray, "times cells dim"]:
    """The drift at the cells, corrected at its jumps; a NumPy array is changed in place.

    Under `jit` or `vmap` the jumps cannot be found, and the drift is returned as it is.
    """
    plain = isinstance(drift, np.ndarray)
    if not plain and (is_traced(phases) or is_staged(sde)):
        return drift
    known = sde if plain else concrete(sde)
    values = np.asarray(drift if plain else jax.lax.stop_gradient(drift), float)
    phases, hats = np.asarray(phases), np.stack([1 - _ALONG, _ALONG])
    evaluate, corrections = coefficients if plain else traced_coefficients, []
    for times, cells, points in _crossings(known, grid, phases, values):
        missed = evaluate(sde, phases[times], points)[0] - hats.T @ drift[times, cells]
        corrections.append(((times, cells), hats @ missed / len(_ALONG)))
    for where, correction in corrections:
        if isinstance(drift, np.ndarray):
            np.add.at(drift, where, correction)
        else:
            drift = drift.at[where].add(correction)
    return drift


def kink_error(
    fields: list[Float[np.ndarray, "times cells"]],
    grid: Grid,
    edges: Edges,
    u: Float[np.ndarray, "times cells"],
    placed: bool,
) -> float:
    """The relative error that rough coefficients cause, which stencils of no order reveal.

    It is near a tenth of the density's fourth difference there. Unless the jumps were `placed`, it
    spreads over the whole density. `fields` starts with the drift and then the diagonal of Σ.
    """
    shaped = u.reshape(-1, *grid.shape)
    total = np.zeros(shaped.shape)
    for axis, (edge, _) in enumerate(edges):
        rough = np.any([_rough_faces(f, grid, edges, axis) for f in fields[: 2 * grid.dim]], axis=0)
        if rough.any():
            degenerate = calm_cells(fields[grid.dim + axis], grid, edges, axis) + np.zeros(u.shape)
            degenerate = ndimage.maximum_filter1d(degenerate.reshape(shaped.shape), 3, 1 + axis) > 0
            beside = (
                rough | np.roll(rough, 1, 1 + axis)
            ) & ~degenerate  # those have their own term
            total += beside * _difference(shaped, 4, 1 + axis, edge == "wrap")
    if placed:
        return float(np.linalg.norm(total) / np.linalg.norm(u) / 10)
    return float(total.max() / u.max() / 4)
