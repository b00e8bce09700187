"""How far a solution on a grid can be trusted, and what to change if it cannot."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pfp_jax.core._boundaries import ends_of
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._degenerate_walls import beside, is_degenerate, walls
from pfp_jax.discretisation._operator import Operator
from pfp_jax.discretisation._space_time import KRYLOV_VECTORS, Nodal, PeriodicSystem

MOST_OUTSIDE = 1e-3


def space_error(system: PeriodicSystem, u: Nodal, max_iterations: int) -> float:
    """Twice the change that stencils two orders higher would make, to first order."""
    grid, degenerate = system.operator.grid, []
    for axis, way in walls(system.operator.edges):
        variance = beside(system.fields[grid.dim + axis], grid, axis, way)
        first, second, _ = np.abs(beside(u, grid, axis, way)).reshape(3, len(u), -1).sum(axis=2)
        if is_degenerate(variance).any() and np.any(
            first > 0.4 * second
        ):  # u is steeper than x there
            degenerate.append(_wall_error(grid, u, axis, way, variance))
    defect = system.defect(u, sharp=not degenerate)
    atol = max(
        0.003 * float(np.linalg.norm(defect)) / system.amplification, system.rounding(u) / 100
    )
    reach = min(system.rounding(u) / np.linalg.norm(u) * system.amplification, 0.3)
    atol = max(atol, float(reach * np.linalg.norm(defect)))
    correction, _ = system.solve(defect, atol, min(max_iterations, KRYLOV_VECTORS))
    # At a wall the two orders conserve mass under different quadratures. What seems to leak
    # between them only rescales the density.
    correction -= (system.elements.quadrature @ correction @ system.operator.weights) * u
    norm = 1 if degenerate else 2  # a density that is infinite at a wall may have no L2 norm
    change = np.linalg.norm(correction.ravel(), norm) / np.linalg.norm(u.ravel(), norm)
    return float(2 * change + sum(degenerate))


def _wall_error(grid: Grid, u: Nodal, axis: int, way: int, variance: np.ndarray) -> float:
    """No stencil sees inside the first cell at a degenerate wall. With noise like √x its mass is right
    but misplaced, which counts in standard deviations; with noise like x the mass is in doubt."""
    slabs = np.moveaxis(u.reshape(-1, *grid.shape), 1 + axis, 1)[:, ::way]
    masses, cells = slabs.reshape(*slabs.shape[:2], -1).sum(axis=2), np.arange(grid.shape[axis])
    spreads = np.sqrt(np.abs(masses @ cells**2 - (masses @ cells) ** 2 / masses.sum(axis=1)) + 1)
    is_steep = variance[2].mean() > 2.15 * variance[1].mean()  # midway between 5/3 and its square
    return float(np.max(np.abs(masses[:, 0]) * (1.5 / spreads + is_steep / 2)))


def negative_mass(operator: Operator, u: Nodal) -> float:
    return float((np.maximum(-u, 0) @ operator.weights).max())


def separated_wells(system: PeriodicSystem) -> str:
    return (
        f"The slowest mode lasts {system.amplification:.1g} periods or more, so the weights of "
        f"separated wells are lost in rounding, or are not unique. Add noise, or put walls "
        f"around one well."
    )


def assess(
    system: PeriodicSystem, u: Nodal, parts: dict[str, float], hidden: float
) -> tuple[dict[str, Any], list[str]]:
    operator, warnings = system.operator, []
    grid = operator.grid
    shaped = u.reshape(-1, *grid.shape)
    outside = mass_beyond_edges(operator.edges, shaped)
    mass_outside = min(1.0, max(outside.sum(), hidden))
    negative = negative_mass(operator, u)
    if hidden > max(MOST_OUTSIDE, 2 * outside.sum()):
        warnings.append(
            f"The box cuts off mass: the drift has wells beyond its edges, which hold roughly "
            f"{hidden:.1g} of it. Widen `bounds`. If the wells never end, the model has no "
            f"periodic density, unless its coordinate is declared a pfp.Circle."
        )
    elif mass_outside > MOST_OUTSIDE:
        side, axis = divmod(int(outside.argmax()), grid.dim)
        warnings.append(
            f"The box cuts off mass: roughly {mass_outside:.1g} of it would lie outside, most of "
            f"that {('below', 'above')[side]} {grid.bounds[axis][side]:g} in coordinate {axis}. "
            f"Widen `bounds` there. If no box is wide enough, the model has no periodic density."
        )
    if parts["space_error"] > 0.01 or (negative > 1e-3 and parts["time_error"] <= 0.01):
        roughness = [np.linalg.norm(np.diff(shaped, 4, axis=1 + i)) for i in range(grid.dim)]
        axis = int(np.argmax(roughness))
        warnings.append(
            f"The grid is too coarse: the error is about {parts['space_error']:.2g} and the "
            f"negative mass {negative:.2g}. Raise `shape`, first from {grid.shape[axis]} to "
            f"{2 * grid.shape[axis]} cells along coordinate {axis}, or tighten `bounds`."
        )
    if parts["time_error"] > 0.01:
        warnings.append(
            f"The period is not resolved: the error in time is about {parts['time_error']:.2g}. "
            f"Raise `layers`. Forcing that jumps is followed exactly only outside jax.jit and vmap."
        )
    if parts["solver_error"] > 0.01 or (parts["space_error"] > 0.01 and system.amplification > 1e9):
        warnings.insert(0, separated_wells(system))
    estimate = {"error_estimate": sum(parts.values()) + mass_outside}
    return estimate | parts | {"mass_outside": mass_outside, "negative_mass": negative}, warnings


def mass_beyond_edges(edges: Edges, masses: np.ndarray) -> Float[np.ndarray, "2 dim"]:
    """For each open edge, the largest tail that continues the decay of its last cells."""
    tails = np.zeros((2, len(edges)))
    for axis, ends in enumerate(edges):
        slabs = np.moveaxis(masses, 1 + axis, 0).reshape(masses.shape[1 + axis], len(masses), -1)
        marginal = np.abs(slabs.sum(axis=2))
        for side, (last, inner) in enumerate([marginal[[0, 1]], marginal[[-1, -2]]]):
            if ends[side] == "open":
                decay = np.minimum(
                    last / np.maximum(inner, 1e-300), 1 - min(0.5, 16 / len(marginal))
                )
                tails[side, axis] = np.max(last / (1 - decay))
    return tails


def mass_in_other_wells(sde: PeriodicSDE, grid: Grid, edges: Edges, masses: Nodal) -> float:
    """In one dimension, the mass beyond the barriers that the open edges lie on or before.

    The density is continued for a few widths of the box, as the time-averaged model would have it.
    """
    (low, high), ends, total = grid.bounds[0], ends_of(sde.axes)[:, 0], 0.0
    for side, way in enumerate((-1, 1)):
        at_edge = masses[:, -side].mean() / grid.spacing[0]
        if grid.dim > 1 or edges[0][side] != "open" or not at_edge > 0:
            continue
        start = grid.axes[0][-side]
        x = np.linspace(start, np.clip(start + 3 * way * (high - low), *ends), 256, endpoint=False)
        drift, covariance = coefficients(sde, (np.arange(128)[:, None] + 0.5) / 128, x[:, None])
        with np.errstate(all="ignore"):
            variance = covariance.mean(axis=0).ravel()
            rise = np.cumsum(2 * drift.mean(axis=0).ravel() / variance) * (x[1] - x[0])
            logs = rise - np.log(variance / variance[0])
        known = np.logical_and.accumulate(np.isfinite(logs))
        climbing = np.diff(logs[known], prepend=logs[:1] if known[0] else []) > 0
        beyond = logs[known][np.logical_or.accumulate(climbing)]
        # A drift that takes paths away for good is no well; the density is that of those who stay.
        if len(beyond) and np.any(np.diff(beyond) < 0):
            top = np.flatnonzero(np.diff(beyond) < 0)[-1]
            total += at_edge * np.exp(np.minimum(beyond[: top + 1], 300)).sum() * abs(x[1] - x[0])
    return total / (1 + total)
