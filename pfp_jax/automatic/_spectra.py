"""`floquet`: on the user's grid, on a grid chosen for the modes, or from paths."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._tracing import untraced
from pfp_jax.automatic import _path_spectrum
from pfp_jax.automatic._attempts import without_foreign_advice
from pfp_jax.automatic._resolution import PerAxis, Refinement, first_resolution
from pfp_jax.automatic._survey import OUTWARD, Box, Survey, survey_for_paths, within_axes
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import absorbing_walls, refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._density import Points
from pfp_jax.core._errors import ConvergenceError, TooLargeError, quietly, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._grid_function import GridFunction
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.grid_solvers import _floquet
from pfp_jax.grid_solvers._assessment import MAX_ERROR, MAX_STRAY_MASS
from pfp_jax.grid_solvers._backends import Backend
from pfp_jax.grid_solvers._outside import mass_beyond_edges
from pfp_jax.grid_solvers._solve import solve
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.sampling import _noise

_SOLVER_TOLERANCE = 1e-8
_GRID_TOLERANCE = 1e-3
_SOLVER_ERROR = 1e-5
"""The share of a rate by which the time elements and the eigensolver may err on any grid."""
_MOST_CELLS = {1: 2**13, 2: 2**14, 3: 2**15}
"""By dimension. On more, the modes take longer than paths do."""
_PATIENCE = 4
"""So many times more cells are allowed where paths cannot serve, or are not to be used."""
_MAX_ATTEMPTS = 6
_SPACE_SHARE, _TAIL_SHARE = 0.7, 0.3
"""Of the tolerance."""
_WIDENING = 0.2
"""How far an edge that cuts off too much of a mode moves, in widths of the box."""
_PLANNED_ORDER = 5
_REFINEMENTS = (1.25, 2.0)
"""The least and the most by which the cells along an axis are multiplied."""
_TAIL_FACTOR = 2
"""For a linear drift, an edge changes a rate by the share of forward × backward that lies beyond
it. But the edge also flattens the backward function, which hides part of that share."""
_DENSITY_MARGIN = 2
"""A grid that is too coarse for the density is refined to this many times below what warns."""
_HOPELESS_RIPPLES = 0.01
"""Negative mass. With more, spurious modes crowd the true ones and stall the eigensolver."""

_Options = Mapping[str, Any]
"""Those that `solve` shares with `floquet` on a grid."""


@keeps_names
def floquet(
    sde: PeriodicSDE,
    grid: Grid | None = None,
    modes: int = 3,
    *,
    key: PRNGKeyArray | None = None,
    method: Literal["grid", "paths"] | None = None,
    x0: Points | None = None,
    order: int = 8,
    tolerance: float = _SOLVER_TOLERANCE,
    max_iterations: int = 1000,
    progress: bool = True,
    elements: int | Sequence[float] | None = None,
    backend: Backend | None = None,
) -> Spectrum:
    """The leading solutions u = exp(λt) p(t, x) of the Fokker–Planck equation, with p periodic.

    The first has λ = 0 and is the periodic density. Any other law approaches it as exp(−gap · t),
    where gap = −Re λ of the second.

    With a `grid` it works under `jax.jit` and `jax.vmap`, and a simple exponent has first
    derivatives in either mode. With a `key` instead, it works in any dimension. Up to three it
    widens and refines a grid until the modes' own error estimates are small. Above, or where no
    affordable grid serves, it regresses features of X(t + τ) on those of X(t) along paths
    (extended dynamic mode decomposition). That gives no `forward` functions.

    Args:
        sde: the model.
        grid: as in `solve`.
        modes: how many, counting the periodic density itself, so 2 is enough for the gap.
        key: for the pilot run and the paths, if there is no `grid`.
        method: "grid" or "paths", to allow only that one.
        x0: where the pilot run starts, one state or several. By default, near the origin.
        tolerance: with a `grid`, as in `solve`. Without, the relative error to aim for; if it is
            left as it is, 0.001 on a grid, and 0.007 of the gap from paths if that takes under a
            minute on two cores.
        order, max_iterations, elements, backend: as in `solve`, wherever a grid is used.
        progress: whether to show a progress bar on a long run.

    Returns:
        The `gap`, and `exponents` with their `errors` and eigenfunctions. From paths the errors
        cover noise, at 95%, the basis and the time step; the diagnostics list the gap's three.

    Raises:
        ConvergenceError: if the paths escape, or do not mix and no grid serves.

    References:
        Williams, Kevrekidis and Rowley, "A data-driven approximation of the Koopman operator:
        extending dynamic mode decomposition", Journal of Nonlinear Science 25, 2015.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, whose exponents are 0, −1, −2, …
        >>> spectrum = pfp.floquet(sde, pfp.Grid([(-5, 5)], 64, 16))
        >>> print(f"{spectrum.gap:.3f} {spectrum.exponents[2].real:.2f}")
        1.000 -2.00
    """
    _checks.instance("sde", sde, PeriodicSDE)
    _checks.choice("method", method, (None, "grid", "paths"))
    options: _Options = {
        "order": order,
        "max_iterations": max_iterations,
        "progress": progress,
        "elements": elements,
        "backend": backend,
    }
    if grid is not None:
        if method == "paths" or x0 is not None:
            raise ValueError(
                "`grid` was given, so no paths are run. Leave it out, or `x0` and `method`."
            )
        return _floquet.floquet(sde, grid, modes, tolerance=tolerance, **options)
    if key is None:
        raise TypeError("pfp.floquet needs a `grid`, or else a `key`: pass key=jax.random.key(0).")
    sde, key, modes = sde._checked(), _checks.random_key(key), _checks.count("modes", modes, 2)
    aim = None if tolerance == _SOLVER_TOLERANCE else _checks.relative_tolerance(tolerance)
    if has_tracers(sde) or is_traced(key, x0):
        raise TypeError(
            "Without a `grid`, pfp.floquet chooses from values, so `sde`, `key` and `x0` cannot be "
            "traced by jit, vmap or grad. Call it outside, then pass grid=result.grid inside."
        )
    if sde.dim not in _MOST_CELLS:
        if method == "grid":
            raise TooLargeError(
                f"`sde` has dim={sde.dim}, too many for a grid. Leave `method` out."
            )
        method = "paths"
    if method == "paths":
        refuse_absorbing(sde, "pfp.floquet from paths", "Use a grid, or pfp.first_passage.")
    with untraced():
        found = survey_for_paths(sde, _noise.seed_of(key), x0, progress)
        spectrum = _choose(found, options, method, modes, aim)
    warn(*spectrum.diagnostics["warnings"])
    return spectrum


def _choose(
    found: Survey, options: _Options, method: str | None, modes: int, tolerance: float | None
) -> Spectrum:
    """A grid's spectrum, unless paths are likely to give a better gap, and do."""
    if found.burn_in.escape:
        raise ConvergenceError(f"{found.burn_in.escape} If it is only slow, pass a `grid`.")
    from_paths = functools.partial(
        _path_spectrum.spectrum_from_paths, found, modes, tolerance, options["progress"]
    )
    if method == "paths":
        return from_paths()
    paths_serve = method is None and found.burn_in.mixed and not absorbing_walls(found.sde)
    most_cells = _MOST_CELLS[found.sde.dim] * (1 if paths_serve and not tolerance else _PATIENCE)
    cells, ripples = _cells_for_density(found, options, most_cells)
    if paths_serve and ripples > _HOPELESS_RIPPLES:
        return from_paths()
    try:
        best = _on_chosen_grid(found, options, modes, tolerance, cells, most_cells)
    except (ConvergenceError, TooLargeError):
        if paths_serve:
            return from_paths()
        raise
    if paths_serve and _gap_error(best) > max(tolerance or 0, MAX_ERROR):
        return min(best, from_paths(), key=_gap_error)
    return best


def _gap_error(spectrum: Spectrum) -> float:
    return spectrum.diagnostics["gap_error"] / abs(spectrum.gap)


def _cut_off(spectrum: Spectrum) -> Float[np.ndarray, "modes-1 2 dim"]:
    """The share by which each edge of the box changes each exponent."""
    shares = []
    for forward, backward in zip(spectrum.forward[1:], spectrum.backward[1:], strict=True):
        assert isinstance(backward, GridFunction)
        weights = forward._nodal * backward._nodal * forward.grid.cell_volume
        shares.append(_TAIL_FACTOR * mass_beyond_edges(forward._edges, weights))
    return np.array(shares)


def _grid(box: Box, cells: PerAxis) -> Grid:
    return Grid(box.T, 2 * np.ceil(cells / 2))  # even, to miss a singular middle


def _cells_for_density(found: Survey, options: _Options, most_cells: int) -> tuple[PerAxis, float]:
    """Cells that resolve the density if that is affordable, and its negative mass on them.

    The density costs a small share of what the modes do, so it is the one to search with.
    """
    cells = finer = first_resolution(found, found.box)[0]
    refinement, ripples = Refinement(MAX_ERROR), 0.0
    for _ in range(_MAX_ATTEMPTS):
        if np.prod(finer) > most_cells:
            break
        try:
            with quietly():
                u = solve(found.sde, _grid(found.box, finer), **options)
        except (ConvergenceError, TooLargeError):  # the search for the modes deals with both
            break
        cells, ripples = finer, u.diagnostics["negative_mass"]
        excess = max(u.diagnostics["space_error"] / MAX_ERROR, ripples / MAX_STRAY_MASS)
        if excess <= 1:
            break
        factors = refinement.factors(u, _DENSITY_MARGIN * excess, cells, len(u._nodal))
        if factors is None:
            break
        finer = cells * factors
    return cells, ripples


def _on_chosen_grid(
    found: Survey,
    options: _Options,
    modes: int,
    tolerance: float | None,
    cells: PerAxis,
    most_cells: int,
) -> Spectrum:
    """Widen and refine, until every exponent meets the tolerance or the grid would be too large."""
    box, aim, best = found.box, tolerance or _GRID_TOLERANCE, None
    failure: Exception = TooLargeError(
        f"The density needs a grid of about {np.prod(cells):.1g} cells, more than is tried "
        f"automatically. Pass a `grid`."
    )
    for _ in range(_MAX_ATTEMPTS):
        if np.prod(cells) > most_cells:
            break
        try:
            with quietly():
                spectrum = _floquet.floquet(found.sde, _grid(box, cells), modes, **options)
        except ConvergenceError as error:
            failure, cells = error, cells * _REFINEMENTS[1]
            continue
        cut, rates = _cut_off(spectrum), np.abs(spectrum.exponents[1:].real)
        best = _with_tails(
            spectrum, (cut.sum(axis=(1, 2)) + _SOLVER_ERROR) * rates, found, tolerance
        )
        if np.all(best.errors[1:] <= max(aim, 2 * _SOLVER_ERROR) * rates):
            break
        excess = np.max(spectrum.errors[1:] / rates) / (_SPACE_SHARE * aim)
        if excess > 1:  # and a coarse grid's ripples at its edges are no reason to move them
            cells = cells * np.clip(excess ** (1 / _PLANNED_ORDER), *_REFINEMENTS)
        allowed = _TAIL_SHARE * aim * max(excess, 1) / box.size
        moves = _WIDENING * (cut.max(axis=0) > allowed) * np.ptp(box, axis=0)
        wider = within_axes(found.sde, box + OUTWARD * moves)
        box, cells = wider, cells * np.ptp(wider, axis=0) / np.ptp(box, axis=0)
    if best is None:
        raise failure
    return best


def _with_tails(
    spectrum: Spectrum, tails: Float[np.ndarray, " modes-1"], found: Survey, tolerance: float | None
) -> Spectrum:
    """With more in its errors than the spacing's share, and the warnings of an automatic call."""
    errors = spectrum.errors + np.append(0, tails)
    warnings = list(map(without_foreign_advice, spectrum.diagnostics["warnings"]))
    worst = np.max(errors[1:] / np.abs(spectrum.exponents[1:].real))
    if worst > (tolerance or MAX_ERROR):
        warnings.append(
            f"An exponent has a relative error of about {worst:.2g} on the largest grid that is "
            f"tried automatically. Pass a larger `grid` than the result's, or fewer `modes`."
        )
    chosen = {"automatic": True, "seed": found.ensemble.seed}
    ending = {"gap_error": errors[1], "warnings": warnings}
    return dataclasses.replace(
        spectrum,
        errors=errors,
        settings=Record(**dict(spectrum.settings) | chosen),
        diagnostics=Record(**dict(spectrum.diagnostics) | ending),
    )
