"""A histogram of the user's own data."""

from typing import Any

import numpy as np

from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._bins import GROUPS, Cells, density_from_counts


def histogram(sde: PeriodicSDE, grid: Grid, times: Any, states: Any) -> GridDensity:
    """The periodic density of states recorded at known times, ready for `project`.

    Args:
        sde: gives the period and the kinds of axes; its coefficients are not used.
        times: absolute times that broadcast against `states[..., 0]`. Each goes to the nearest
            layer, modulo the period. Drop the transient first.
        states: shape `(..., dim)`, such as `(samples, dim)` or `(paths, samples, dim)`.

    The standard error compares eight consecutive parts of the data, so each part should be much
    longer than the correlation time, or hold different paths.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    edges = edges_of(grid, sde.axes)
    bins = grid.layers * grid.cells
    fix = "Use a smaller `shape` or fewer `layers`."
    require_memory(bins * (10 * GROUPS + 48), f"`grid`, with {bins:,} bins,", fix)
    times, states = _flatten(np.asarray(times, float), np.asarray(states, float), sde.dim)

    layer = np.floor(times / sde.period * grid.layers + 0.5).astype(np.int64) % grid.layers
    row = np.arange(len(times)) * GROUPS // len(times) * grid.layers + layer
    samples = np.bincount(row, minlength=GROUPS * grid.layers).reshape(GROUPS, grid.layers)
    if empty := int(np.sum(samples.sum(axis=0) == 0)):
        raise ValueError(
            f"`times` leaves {empty} of the grid's {grid.layers} layers without a sample. "
            f"Use fewer `layers`, or data from all through the period."
        )
    with np.errstate(invalid="ignore"):
        cell, inside = Cells(grid, sde.axes)(tuple(states.T))
    counts = np.bincount((row * grid.cells + cell)[inside], minlength=GROUPS * bins)
    lost = int(np.sum(~np.isfinite(states).all(axis=1)))
    warnings = [
        f"{lost} of the `states` are not finite, and count as mass outside the box. "
        f"Remove them first if they are gaps in the record."
    ]
    return density_from_counts(
        counts.reshape(GROUPS, grid.layers, *grid.shape),
        samples,
        grid,
        sde.period,
        edges,
        settings={"method": "histogram"},
        diagnostics={"not_finite": lost},
        warnings=warnings if lost else [],
    )


def _flatten(times: np.ndarray, states: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    if dim == 1 and states.shape == times.shape:
        states = states[..., None]
    if states.shape[-1:] != (dim,) or not states.size:
        raise ValueError(f"`states` must have shape (..., {dim}), but has shape {states.shape}.")
    if not np.isfinite(times).all():
        raise ValueError("`times` must be finite. Remove the samples that have no time.")
    try:
        return np.broadcast_to(times, states.shape[:-1]).ravel(), states.reshape(-1, dim)
    except ValueError:
        raise ValueError(
            f"`times` of shape {times.shape} does not match `states` of shape {states.shape}. "
            f"Give one time for each state."
        ) from None
