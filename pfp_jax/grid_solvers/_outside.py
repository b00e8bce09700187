"""How much of the mass lies outside the box."""

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._coefficients import coefficients, has_tracers, traced_coefficients
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._sde import PeriodicSDE

_LONGEST_TAIL = 1 / 16
"""Of the box: how far a density that does not fall at the edge is taken to go on."""
_SEARCH_WIDTHS, _SEARCH_POINTS, _SEARCH_PHASES = 3, 256, 128
"""Wells are looked for within so many widths of the box, at these many points and phases."""
_MAX_LOG = 300
"""Keeps the exponential finite; a well that deep holds all the mass as it is."""


def mass_beyond_edges(
    edges: Edges, masses: Float[AnyArray, " times *shape"]
) -> Float[AnyArray, "2 dim"]:
    """For each open edge, the largest tail that continues the decay of its last cells."""
    xp, tails = namespace(masses), []
    for axis, ends in enumerate(edges):
        others = tuple(1 + i for i in range(len(edges)) if i != axis)
        marginal = xp.abs(masses.sum(axis=others)).T
        slowest = 1 - 1 / max(2, _LONGEST_TAIL * len(marginal))
        for edge, (last, inner) in zip(ends, [marginal[:2], marginal[::-1][:2]], strict=True):
            decay = xp.minimum(last / xp.maximum(inner, np.finfo(masses.dtype).tiny), slowest)
            tails.append(xp.max(last / (1 - decay)) if edge.is_open else 0.0)
    return xp.asarray(tails).reshape(-1, 2).T


def outer_wells(sde: PeriodicSDE, grid: Grid, edges: Edges) -> Float[AnyArray, "2"]:
    """In one dimension, the mass beyond the barrier that each open edge lies on or before, as a
    multiple of the edge cell's own. The density is continued as the time-averaged model has it."""
    wells = [
        _outer_well(sde, grid, way) if grid.dim == 1 and edge.is_open else 0.0
        for edge, way in zip(edges[0], (-1, 1), strict=True)
    ]
    return namespace(wells).asarray(wells)


def _outer_well(sde: PeriodicSDE, grid: Grid, way: int) -> Float[AnyArray, ""]:
    (low, high), start = grid.bounds[0], grid.axes[0][0 if way < 0 else -1]
    end = sde.boundaries[0].clip(start + _SEARCH_WIDTHS * way * (high - low))
    step = (end - start) / _SEARCH_POINTS
    x = start + step * np.arange(_SEARCH_POINTS)
    phases = (np.arange(_SEARCH_PHASES)[:, None] + 0.5) / _SEARCH_PHASES
    evaluate = traced_coefficients if has_tracers(sde) else coefficients
    drift, variance = (values.mean(axis=0).ravel() for values in evaluate(sde, phases, x[:, None]))
    xp = namespace(drift)
    with np.errstate(all="ignore"):
        logs = xp.cumsum(2 * drift / variance) * step - xp.log(variance / variance[0])
        known = xp.cumsum(~xp.isfinite(logs)) == 0
        rise = xp.where(known[1:], xp.diff(logs), 0)
        past_barrier = xp.cumsum(rise > 0) > 0
        # A drift that takes paths away for good is no well; the density is that of those who stay.
        falls_later = xp.cumsum((rise < 0)[::-1])[::-1] > 0
        in_well = past_barrier[:-1] & falls_later[1:]
        heights = xp.exp(xp.where(in_well, xp.minimum(logs[1:-1], _MAX_LOG), -np.inf))
    return heights.sum() * abs(step) / grid.spacing[0]


def mass_in_outer_wells(
    wells: Float[AnyArray, "2"], masses: Float[AnyArray, "times cells"]
) -> Float[AnyArray, ""]:
    xp = namespace(wells, masses)
    at_edges = xp.stack([masses[:, 0].mean(), masses[:, -1].mean()])
    total = (xp.maximum(at_edges, 0) * wells).sum()
    return total / (1 + total)
