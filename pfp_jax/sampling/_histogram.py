"""A histogram of the user's own data."""

import dataclasses
from typing import Any

import numpy as np

from pfp_jax._runtime._arrays import is_traced
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._names import keeps_names
from pfp_jax.core._observations import read_observations
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._bins import GROUPS, Cells, density_from_counts, histogram_edges
from pfp_jax.sampling._layers import Shares, share_among_layers

_BYTES_PER_BIN = 18 * GROUPS + 48
"""Each group's count in float64 and in two copies as integers, and six arrays of values."""
_OFF_CENTRE = 0.25
"""In layers: samples that lie this far to one side on average leave half of the layer unseen."""
_CHANCE_OFFSET = 4 / 12**0.5
"""Over √samples: four standard errors of the mean of offsets that are uniform within a layer."""


@keeps_names
def histogram(
    sde: PeriodicSDE, grid: Grid, times: Any, states: Any, *, unit: Any = None, origin: Any = None
) -> GridDensity:
    """The periodic density of states recorded at known times, ready for `project`.

        v = (samples in a cell during a layer) / (all samples of that layer × cell volume)

    A sample whose time or any of whose coordinates is NaN, NaT, None or masked is a gap, and is
    left out. An infinite state is no gap: it counts as mass outside the box.

    Args:
        sde: gives the period and the kinds of axes; its coefficients are not used.
        grid: the bins: cells in space, and layers in time.
        times: numbers, dates or durations that broadcast against `states[..., 0]`, in a list or
            from NumPy, pandas or xarray. Each goes to the nearest layer, modulo the period;
            regular samples near an edge are shared, so that the cycle keeps its phase. Drop the
            transient first.
        states: shape `(..., dim)`, such as `(samples, dim)` or `(paths, samples, dim)`.
        unit: for dates and durations, the length of t = 1 in the model: "D", "h", "365.25D", ...
        origin: the date at which t = 0. By default, the start of the earliest stamp's year, in
            that stamp's time zone.

    Returns:
        A density whose diagnostics count the `samples` used, the `gaps`, and the states that are
        `not_finite` (missing or infinite). Its standard error compares eight consecutive parts of
        the data, so each should be much longer than the correlation time, or hold different paths.

    Raises:
        ValueError: if a layer has no sample.

    Examples:
        >>> times = np.arange(10**5) * 0.37
        >>> noise = np.random.default_rng(0).normal(size=times.shape)
        >>> states = (np.sin(times) + 0.5 * noise)[:, None]
        >>> v = pfp.histogram(pfp.models.linear(), pfp.Grid([(-4, 4)], 64, 16), times, states)
        >>> print(f"{v.expect(lambda x: x[0], t=np.pi / 2):.1f}")
        1.0
    """
    _checks.instance("sde", sde, PeriodicSDE)
    if is_traced(sde.period):
        raise TypeError(
            "The period of `sde` is traced, but a record is binned on the host. Call histogram "
            "outside jit, vmap and grad, and pass its result in."
        )
    edges = histogram_edges(sde, grid)
    bins = grid.layers * grid.cells
    fix = "Use a smaller `shape` or fewer `layers`."
    require_memory(bins * _BYTES_PER_BIN, f"`grid`, with {bins:,} bins,", fix)
    record = read_observations(times, states, sde.dim, unit=unit, origin=origin)
    present, rounding = ~record.gaps, record.stamps.rounding / sde.period
    states = record.states[present]

    shares = share_among_layers(record.stamps.phases(sde.period)[present], grid.layers, rounding)
    if empty := int(np.sum(~shares.occupied(grid.layers))):
        raise ValueError(
            f"`times` leaves {empty} of the grid's {grid.layers} layers without a sample. Use "
            f"fewer `layers`, or data from all through the period of {sde.period:.6g}"
            + (f" in unit={unit!r}." if unit is not None else ".")
        )
    row = shares.sample * GROUPS // len(states) * grid.layers + shares.layer
    samples = np.bincount(row, shares.weight, GROUPS * grid.layers).reshape(GROUPS, grid.layers)
    with np.errstate(invalid="ignore", over="ignore"):
        cell, inside = Cells(grid, sde.axes)(tuple(states.T))
    slot, inside = row * grid.cells + cell[shares.sample], inside[shares.sample]
    counts = np.bincount(slot[inside], shares.weight[inside], GROUPS * bins)
    counts = counts.reshape(GROUPS, grid.layers, *grid.shape)
    is_shared = len(shares.sample) > len(states)

    warnings = _timing_warnings(shares, grid.layers, rounding)
    if infinite := int(np.isinf(states).any(axis=1).sum()):
        warnings.append(
            f"{infinite} of the `states` are infinite, and count as mass outside the box. Write "
            f"NaN in their place if they are gaps in the record."
        )
    density = density_from_counts(
        counts if is_shared else counts.astype(np.int64),
        samples,
        grid,
        sde.period,
        edges,
        settings={"method": "histogram", **record.stamps.settings},
        diagnostics={
            "gaps": int(np.sum(~present)),
            "not_finite": int(np.sum(~np.isfinite(record.states).all(axis=-1))),
        },
        warnings=warnings,
    )
    diagnostics = {**density.diagnostics, "samples": len(states)}  # whole, though made of shares
    return dataclasses.replace(density, diagnostics=Record(**diagnostics))


def _timing_warnings(shares: Shares, layers: int, rounding: float) -> list[str]:
    warnings = []
    if rounding * layers > 1:
        warnings.append(
            f"`times` is rounded to {rounding * layers:.3g} layers, which smears the cycle. Keep "
            f"the stamps in float64, as integers or as dates, or count them from a nearer zero."
        )
    samples = np.bincount(shares.layer, shares.weight, layers)
    offsets = np.abs(np.bincount(shares.layer, shares.weight * shares.offset, layers) / samples)
    lopsided = offsets > _OFF_CENTRE + _CHANCE_OFFSET / np.sqrt(samples)
    if layers > 1 and lopsided.any():
        warnings.append(
            f"In {lopsided.sum()} of the {layers} layers the `times` lie to one side, on average "
            f"by up to {offsets[lopsided].max():.0%} of a layer, so those layers show an earlier "
            f"or later phase. Use fewer `layers`, or data from all through the period."
        )
    return warnings
