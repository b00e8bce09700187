"""Solving on wider and finer grids until the estimated error meets a tolerance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._devices import memory_limit
from pfp_jax.automatic._survey import Box, Survey, within_axes
from pfp_jax.core._boundaries import Circle, Edge
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import stencil
from pfp_jax.discretisation._operator import Operator
from pfp_jax.grid_solvers import _solve
from pfp_jax.grid_solvers._assessment import mass_beyond_edges
from pfp_jax.grid_solvers._direct import SolverOptions, bytes_needed
from pfp_jax.sampling._scales import secants

_MEMORY = 6e9
"""The most bytes that one solve may take. It also keeps the time to minutes."""
_LEAST_CELLS = {1: 128, 2: 32, 3: 20}
_LAYERS = 32
_MOST_ATTEMPTS = 14
_MOST_WIDENINGS = 5
_OUTWARD = np.array([[-1], [1]])
_ORDER = 5
"""The order of convergence to plan with, unless the last two grids show a lower one."""
_SLOW_CELLS = 2**15
_SLOW_UNKNOWNS = 2**18
"""On a line, an error that falls more slowly than the spacing is followed only to this many cells,
and this many values in all. Such a density is infinite at a wall, and ten times the cells would
gain little."""


class Failure(NamedTuple):
    """A grid on which the solver did not converge."""

    shape: tuple[int, ...]
    message: str


def _widths(survey: Survey) -> Float[np.ndarray, " dim"]:
    """The density's narrowest scale along each axis, roughly: that of a well, or of the cloud."""
    sde, cloud = survey.sde, survey.cloud
    covariances = np.array(
        [np.atleast_2d(np.cov(x / cloud.spread, rowvar=False)) for x in survey.states]
    )
    precisions = np.einsum("nii->ni", np.linalg.inv(covariances + 1e-12 * np.eye(sde.dim)))
    whole = cloud.spread / np.sqrt(np.percentile(precisions, 90, axis=0))
    pull = np.maximum(-np.einsum("nii->ni", secants(sde, cloud)[0]), 0).mean(axis=0)
    variance = np.einsum("nii->ni", coefficients(sde, cloud.phases, cloud.states)[1]).mean(axis=0)
    with np.errstate(all="ignore"):
        well = np.sqrt(variance / (2 * pull))
    # A coordinate with little noise of its own is spread by the others.
    return np.where(well > whole / 100, np.minimum(whole, np.maximum(well, whole / 8)), whole)


def _layers(survey: Survey, widths: np.ndarray) -> int:
    """About one for each of its own widths that the density travels in a period."""
    centres = survey.states.mean(axis=1)
    lines = [not isinstance(axis, Circle) for axis in survey.sde.axes]
    moves = np.diff(centres[::4], axis=0, append=centres[:1]) * lines / widths
    return max(12, round(np.linalg.norm(moves, axis=1).sum() * 0.75))


def _refinement(u: GridDensity, excess: float, order: float) -> Float[np.ndarray, " dim"]:
    """By how much to divide each spacing to divide the error by `excess`."""
    layers = u._nodal[::-4]
    roughness = np.array([np.linalg.norm(np.diff(layers, 6, axis=1 + i)) for i in range(u.dim)])
    wanted = (excess * roughness / roughness.max()) ** (1 / order)
    return np.maximum(wanted * min(1, (8 if u.dim == 1 else 2) / wanted.max()), 1)


def _carried_over(u: GridDensity, grid: Grid) -> Float[np.ndarray, "nodes cells"]:
    """A solution as the probabilities of another grid's cells, to start the next solve from."""
    values = u._nodal
    for axis, x in enumerate(grid.axes):
        size, wrap = u.grid.shape[axis], u._edges[axis][0] == "wrap"
        position = (x - u.grid.bounds[axis][0]) / u.grid.spacing[axis] - 0.5
        cells, weights = stencil(position, size, 6, wrap)
        weights = weights * (np.abs(position + 0.5 - size / 2) < size / 2)[:, None]
        rows = np.moveaxis(values, 1, -1)  # each axis in turn moves to the end
        values = sum(rows[..., c] * w for c, w in zip(cells.T, weights.T, strict=True))
    return values.reshape(len(values), -1) * grid.cell_volume


def _grid(box: Box, cells: np.ndarray) -> Grid:
    return Grid(box.T, 2 * np.ceil(cells / 2), _LAYERS)  # even, to miss a singular middle


class _Solver:
    """Solves on one grid after another, each time from the last solution and its time elements."""

    def __init__(self, survey: Survey, layers: int, tolerance: float, progress: bool) -> None:
        self._sde = sde = survey.sde
        memory = min(_MEMORY, memory_limit() / 2)
        self._effort = SolverOptions(tolerance / 50, 250, progress, memory, (tolerance / 10,) * 2)
        self._timing = _solve.first_timing(sde, Grid(survey.box.T, 6), layers)
        self._last: GridDensity | None = None

    def cost(self, cells: np.ndarray) -> float:
        """As a share of the most that is allowed."""
        grid = Grid([(0, 1)] * len(cells), np.ceil(cells))
        return bytes_needed(grid, len(self._timing.elements.nodes)) / self._effort.memory

    @property
    def nodes(self) -> int:
        return len(self._timing.elements.nodes)

    def __call__(self, grid: Grid) -> GridDensity:
        operator = Operator(grid, edges_of(grid, self._sde.axes), order=8)
        start = None if self._last is None else _carried_over(self._last, grid)
        solution = _solve.solve_concrete(self._sde, operator, self._effort, self._timing, start)
        self._timing = self._timing._replace(elements=solution.system.elements)
        self._last = _solve.as_density(self._sde, solution, self._effort)
        return self._last


def _box_for_slow_paths(survey: Survey, tolerance: float, progress: bool) -> Box:
    """Widen the box of paths that are still spreading, until a coarse grid holds all the mass."""
    box, cells = survey.box, np.full(survey.sde.dim, _LEAST_CELLS[survey.sde.dim])
    for _ in range(_MOST_WIDENINGS):
        try:
            u = _Solver(survey, 12, 0.1, progress)(_grid(box, cells))
        except ConvergenceError as error:
            raise ConvergenceError(str(survey.burn_in.escape)) from error
        masses = np.abs(u._nodal).mean(axis=0) * u.grid.cell_volume
        # A density that falls at the very edge may only be passing one of many barriers.
        rims = [
            [np.moveaxis(masses, i, 0)[::way][: n // 8].sum() for i, n in enumerate(cells)]
            for way in (1, -1)
        ]
        short = (np.array(rims) > tolerance / 10) & (np.transpose(u._edges) == "open")
        if u.diagnostics["space_error"] > 0.3:
            break
        if not short.any():
            return box
        box = within_axes(survey.sde, box + short * np.ptp(box, axis=0) * _OUTWARD)
    raise ConvergenceError(str(survey.burn_in.escape))


def solutions(survey: Survey, tolerance: float, progress: bool) -> Iterator[GridDensity | Failure]:
    """Ever better solutions, until one meets the tolerance or the next would cost too much.

    They carry their warnings, but have not issued them.

    Raises:
        ConvergenceError: if paths escape, and no coarse grid shows that the mass is bounded.
    """
    dim, box, widths = survey.sde.dim, survey.box, _widths(survey)
    if survey.burn_in.escape:
        box = _box_for_slow_paths(survey, tolerance, progress)
    solver = _Solver(survey, _layers(survey, widths), tolerance, progress)
    cells = np.maximum(np.ptp(box, axis=0) / (0.8 * widths), _LEAST_CELLS[dim])
    before, ratio, stalls, may_fail = math.inf, 2.0, 0, dim < 3
    for attempt in range(_MOST_ATTEMPTS):
        if (cost := solver.cost(cells)) > (4 if attempt else 1):
            return
        grid = _grid(box, cells / max(cost, 1) ** (1 / dim))
        try:
            u = solver(grid)
        except ConvergenceError as error:
            yield Failure(grid.shape, str(error))
            if not may_fail:
                return
            may_fail, cells = False, 1.5 * cells
            continue
        yield u

        found = u.diagnostics
        tails = mass_beyond_edges(u._edges, u._nodal * u.grid.cell_volume)
        # The ripples of a coarse grid reach its edges too, and are no reason to move them.
        short = tails > max(tolerance / 20 / dim, found["negative_mass"] / 2)
        coarse = found["space_error"] / (0.3 * tolerance)
        met = coarse <= 1 or found["error_estimate"] < 0.8 * tolerance
        if cost > 1 or (met and not short.any()):
            return
        if not met:
            order = math.log(before / coarse) / math.log(ratio)
            ratios = _refinement(u, coarse, np.clip(order, 1 if dim == 1 else 3, _ORDER))
            # A grid that is merely too coarse gains slowly too, but it ripples.
            is_singular = Edge.WALL in u._edges[0] and found["negative_mass"] < tolerance / 100
            if dim == 1 and order < 1 and is_singular:
                room = min(_SLOW_CELLS, _SLOW_UNKNOWNS / solver.nodes) / cells
                if room < 1.1:
                    return
                ratios = np.minimum(ratios, room)
            cells, before, ratio = cells * ratios, coarse, max(ratios.max(), 1.1)
            if (stalls := stalls + 1 if order < 0.2 else 0) == 2:
                return
        growth = short * np.where(tails > 0.02, 0.8, 0.25) * np.ptp(box, axis=0)
        wider = within_axes(survey.sde, box + growth * _OUTWARD)
        box, cells = wider, cells * np.ptp(wider, axis=0) / np.ptp(box, axis=0)
