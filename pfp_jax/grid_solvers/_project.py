"""Projecting a noisy histogram onto the solutions of the discrete Fokker–Planck equation."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._grid import Edges
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._constraints import Constraints, Scheme
from pfp_jax.grid_solvers._normal_equations import solve_fourier, solve_jacobi

_WEIGHT_FLOOR = 1e-5
_WEIGHT_RATIO = 4
_SOLVERS = {"fourier": (solve_fourier, 5000), "jacobi": (solve_jacobi, 100_000)}


def project(
    sde: PeriodicSDE,
    density: GridDensity,
    *,
    order: int = 4,
    scheme: Scheme = "crank-nicolson",
    weighted: bool = True,
    penalty: float | None = None,
    periodic: bool | None = None,
    span: tuple[float, float] | None = None,
    preconditioner: Literal["fourier", "jacobi"] = "fourier",
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    progress: bool = True,
) -> GridDensity:
    """u = v − W Aᵀ (A W Aᵀ)⁻¹ A v: the nearest values to a histogram v that satisfy Au = 0.

    No boundary condition is needed, so the box may hold any part of the mass. The paper's recipe
    is `order=2, weighted=False`.

    Args:
        density: v, from `monte_carlo` or `histogram`.
        order: of the stencils in space, 2 or 4.
        scheme: the time step between layers.
        weighted: measure distance in units of each cell's sampling noise, with W the
            time-averaged histogram. Otherwise W = 1.
        penalty: minimise penalty · ‖Au‖² + ‖u − v‖² instead; the paper's §6.1 uses 1.
        periodic: whether the last layer leads to the first. It does, unless `span` is given.
        span: (start, end), to use only the layers between two times.
        preconditioner: "jacobi" is far slower, but runs wholly in JAX and factorises nothing.
        tolerance: on the residual of the normal equations, relative to ‖Av‖.

    Returns:
        A density whose diagnostics hold `residual`, `iterations`, `relative_change`,
        `mass_change` (the largest over the layers) and `negative_mass`. It keeps
        the warnings of `density`.
    """
    _check_data(sde, density)
    solver, default_iterations = _SOLVERS[
        _checks.choice("preconditioner", preconditioner, _SOLVERS)
    ]
    max_iterations = (
        default_iterations
        if max_iterations is None
        else _checks.count("max_iterations", max_iterations)
    )
    tolerance = _checks.positive("tolerance", tolerance)
    shift = 0.0 if penalty is None else sde.period**2 / _checks.positive("penalty", penalty)
    grid = density.grid
    constraints = Constraints(sde, grid, scheme, order, periodic, span)
    kept = (constraints.timeline.first + np.arange(constraints.layers)) % grid.layers
    data = density.values
    if order > 2 and density.standard_error is not None:
        data = _centre_values(data, constraints.space.edges)
    scale = np.abs(data).max()
    v = data[kept].reshape(len(kept), -1) / scale
    weights = variance_weights(density.values[kept]) if weighted else np.ones(grid.cells)

    rhs = constraints.apply(v)
    # CG tracks its residual by a recurrence, so aim a little lower and then measure the true one.
    with progress_bar("projection", None, "iterations", progress) as bar:
        multipliers, iterations = solver(
            constraints, weights, shift, rhs, 0.9 * tolerance, max_iterations, bar.update
        )
    u = v - weights * constraints.apply_transpose(multipliers)
    residual = np.linalg.norm(constraints.apply(u) - shift * multipliers) / (
        np.linalg.norm(rhs) or 1
    )
    if not residual <= tolerance and not _is_rounding(
        constraints, u, residual * np.linalg.norm(rhs)
    ):
        raise ConvergenceError(
            f"The projection did not converge: residual {residual:.2g} after {iterations} "
            f"iterations, for tolerance={tolerance:.2g}. Raise `max_iterations` or `tolerance`, "
            f"or use a grid that resolves the density better."
        )

    values = (scale * u).reshape(len(kept), *grid.shape)
    error = density.standard_error
    report = _compare(
        values, density.values[kept], None if error is None else error[kept], grid.cell_volume
    )
    # Data that have not mixed solve the equations too, so the projection is no better than they.
    report["warnings"] = warn(*density.diagnostics.get("warnings", ())) + report["warnings"]
    return GridDensity(
        grid=grid,
        period=sde.period,
        settings=Record(
            method="projection",
            order=order,
            scheme=scheme,
            weighted=weighted,
            penalty=penalty,
            periodic=constraints.periodic,
            span=None if span is None else tuple(map(float, span)),
            preconditioner=preconditioner,
            tolerance=tolerance,
            data=dict(density.settings),
        ),
        diagnostics=Record(residual=residual, iterations=iterations, **report),
        _nodal=values,
        _timeline=constraints.timeline,
        _edges=constraints.space.edges,
        _points=4,
        _weights=tuple(tuple(axis.weights.tolist()) for axis in constraints.space.axes),
    )


def _check_data(sde: PeriodicSDE, density: GridDensity) -> None:
    check_density(sde, density)
    if not density._timeline.is_whole:
        raise ValueError(
            "`density` covers only part of the period. Project the whole, with `span`."
        )
    if not density.values.any():
        raise ValueError("`density` is zero: no sample fell in its box. Move the grid's `bounds`.")


def _centre_values(averages: Float[np.ndarray, " layers *shape"], edges: Edges) -> np.ndarray:
    """A bin's average exceeds the value at its centre by 1/24 of each second difference."""
    values = averages.copy()
    for axis, edge in enumerate([("wrap", "wrap"), *edges]):
        curvature = np.roll(averages, 1, axis) - 2 * averages + np.roll(averages, -1, axis)
        if edge[0] != "wrap":
            size = averages.shape[axis]
            curvature = curvature.take(np.clip(np.arange(size), 1, size - 2), axis)
        values -= curvature / 24
    return values


def variance_weights(values: Float[np.ndarray, " layers *shape"]) -> Float[np.ndarray, " cells"]:
    """A count's variance is proportional to its mean. The floor lets empty cells move too, and CG
    stalls unless the weights of neighbours are kept within a fixed ratio."""
    mean = np.maximum(values.mean(axis=0), 0)
    weights = mean / (mean.max() or 1) + _WEIGHT_FLOOR
    for _ in range(math.ceil(-math.log(_WEIGHT_FLOOR, _WEIGHT_RATIO))):
        weights = np.maximum(weights, ndimage.maximum_filter(weights, 3) / _WEIGHT_RATIO)
    return weights.ravel()


def _is_rounding(constraints: Constraints, u: np.ndarray, residual: np.floating) -> bool:
    """Whether a residual is all rounding error, as it is when the data already solved Au = 0."""
    size = np.linalg.norm(abs(constraints.space.matrix(constraints.fields, 0)) @ np.abs(u).T) + len(
        u
    ) * np.linalg.norm(u)
    return bool(residual < 1e-14 * size)


def _compare(u: np.ndarray, v: np.ndarray, error: np.ndarray | None, volume: float) -> dict:
    """What the projection did to the data, and a warning if sampling noise cannot explain it."""
    space = tuple(range(1, u.ndim))
    mass = v.sum(axis=space).mean()
    change = np.linalg.norm(u - v) / np.linalg.norm(v)
    noise = 0.0 if error is None else np.linalg.norm(error) / np.linalg.norm(v)
    shifts = (u - v).sum(axis=space)
    negative = np.maximum(-u, 0).sum(axis=space).mean()
    warnings: tuple[str, ...] = ()
    if (
        change > np.hypot(1.5 * noise, 0.03)
        or abs(shifts.mean()) > 0.02 * mass
        or negative > max(0.01, noise / 2) * mass
    ):
        warnings = warn(
            f"The grid does not resolve the density: projection moved the data by {change:.1%} "
            f"against a sampling noise of {noise:.1%}, changed its mass by "
            f"{shifts.mean() / mass:+.1%}, and left {negative / mass:.1%} of it negative. Sample "
            f"on a finer `shape` or more `layers`. If that does not help, the samples do not "
            f"follow this SDE: check their `dt` and burn-in."
        )
    return {
        "relative_change": change,
        "mass_change": shifts[np.abs(shifts).argmax()] * volume,
        "negative_mass": negative * volume,
        "warnings": warnings,
    }
