"""Solving on wider and finer grids until the estimated error meets a tolerance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._devices import memory_limit
from pfp_jax.automatic._resolution import FEWEST_CELLS, FEWEST_LAYERS, Refinement, first_resolution
from pfp_jax.automatic._survey import OUTWARD, Box, Survey, within_axes
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import stencil
from pfp_jax.discretisation._operator import Operator
from pfp_jax.discretisation._timing import fitted_timing
from pfp_jax.grid_solvers._backends import SolverOptions, solving
from pfp_jax.grid_solvers._direct import bytes_needed, find_density
from pfp_jax.grid_solvers._outside import mass_beyond_edges
from pfp_jax.grid_solvers._solve import as_density

_MEMORY = 6e9
"""The most bytes that one solve may take. It also keeps the time to minutes."""
_MAX_OVERSHOOT = 4
"""A refinement that needs up to this many times that is shrunk to fit, and is the last."""
_MAX_ATTEMPTS = 14
_RETRY_GROWTH = 1.5
"""Of the cells along each axis after a failure, whose usual cause is too coarse a grid."""
_LAYERS = 32
"""Of the result's `values`. The solver chooses its own times."""
_CARRIED_POINTS = 6
"""The stencil that carries a solution to the next grid, where it is only a first guess."""

# Each source of error gets a share of the tolerance. Space gets most, as it costs most to reduce.
_SPACE_SHARE = 0.3
_TIME_SHARE = 0.1
_TAIL_SHARE = 0.05
_RESIDUAL_SHARE = 0.02
_TOTAL_SHARE = 0.8
"""A grid whose whole estimate is below this will do, however the parts are shared."""
_MAX_ITERATIONS = 250
"""A solve that needs more is better served by a finer grid."""

_HEAVY_CUT = 0.02
"""An edge that cuts off more mass than this is in the body of the density, not in its tail."""
_GROWTH_IN_BODY, _GROWTH_IN_TAIL = 0.8, 0.25
"""How far such an edge moves, in widths of the box."""

# For paths that are still spreading, coarse grids only have to show whether the mass ends.
_MAX_WIDENINGS = 5
"""Each doubles or triples the box."""
_ROUGH_TOLERANCE = 0.1
_UNRESOLVED = 0.3
"""An error in space at which a grid shows nothing."""
_RIM = 8
"""The rim of a box is one part in this many, at each end."""
_RIM_SHARE = 0.1
"""Of the tolerance: the mass that a rim may hold."""


class Failure(NamedTuple):
    """A grid on which the solver did not converge."""

    shape: tuple[int, ...]
    message: str


def _carried_over(u: GridDensity, grid: Grid) -> Float[np.ndarray, "nodes cells"]:
    """A solution as the probabilities of another grid's cells, to start the next solve from."""
    values = u._nodal
    for axis, x in enumerate(grid.axes):
        size, wraps = u.grid.shape[axis], u._edges[axis][0] == Edge.WRAP
        position = (x - u.grid.bounds[axis][0]) / u.grid.spacing[axis] - 0.5
        cells, weights = stencil(position, size, _CARRIED_POINTS, wraps)
        inside = (position > -0.5) & (position < size - 0.5)
        weights = np.where(inside[:, None], weights, 0)
        rows = np.moveaxis(values, 1, -1)  # each axis in turn moves to the end
        values = sum(rows[..., c] * w for c, w in zip(cells.T, weights.T, strict=True))
    return values.reshape(len(values), -1) * grid.cell_volume


def _grid(box: Box, cells: Float[np.ndarray, " dim"]) -> Grid:
    return Grid(box.T, 2 * np.ceil(cells / 2), _LAYERS)  # even, to miss a singular middle


class _Solver:
    """Solves on one grid after another, each time from the last solution and its time elements."""

    def __init__(self, survey: Survey, layers: int, tolerance: float, progress: bool) -> None:
        self._sde = sde = survey.sde
        memory = min(_MEMORY, memory_limit() / 2)
        time_errors = (_TIME_SHARE * tolerance,) * 2
        self._options = SolverOptions(
            _RESIDUAL_SHARE * tolerance, _MAX_ITERATIONS, progress, memory, time_errors
        )
        self._timing = fitted_timing(sde, Grid(survey.box.T, 6), layers)
        self._last: GridDensity | None = None

    def cost(self, cells: Float[np.ndarray, " dim"]) -> float:
        """The memory of a solve, as a share of what is allowed."""
        grid = Grid([(0, 1)] * len(cells), np.ceil(cells))
        return bytes_needed(grid, self.nodes) / self._options.memory

    @property
    def nodes(self) -> int:
        return len(self._timing.elements.nodes)

    @solving()
    def __call__(self, grid: Grid) -> GridDensity:
        operator = Operator.of(self._sde, grid, order=8)
        start = None if self._last is None else _carried_over(self._last, grid)
        solution = find_density(self._sde, operator, self._options, self._timing, start)
        self._timing = self._timing._replace(elements=solution.elements)
        self._last = as_density(self._sde, solution, self._options)
        return self._last


def _mass_at_rims(u: GridDensity) -> Float[np.ndarray, "2 dim"]:
    masses, rims = np.abs(u._nodal).mean(axis=0) * u.grid.cell_volume, np.zeros((2, u.dim))
    for axis, size in enumerate(u.grid.shape):
        slabs, depth = np.moveaxis(masses, axis, 0), size // _RIM
        rims[:, axis] = slabs[:depth].sum(), slabs[-depth:].sum()
    return rims


def _box_for_slow_paths(survey: Survey, tolerance: float, progress: bool) -> Box:
    """Widen the box of paths that are still spreading, until a coarse grid holds all the mass."""
    box, cells = survey.box, np.full(survey.sde.dim, FEWEST_CELLS[survey.sde.dim])
    for _ in range(_MAX_WIDENINGS):
        try:
            u = _Solver(survey, FEWEST_LAYERS, _ROUGH_TOLERANCE, progress)(_grid(box, cells))
        except ConvergenceError as error:
            raise ConvergenceError(str(survey.burn_in.escape)) from error
        if u.diagnostics["space_error"] > _UNRESOLVED:
            break
        # A density that falls at the very edge may only be passing one of many barriers.
        is_open = np.transpose(u._edges) == Edge.OPEN
        too_near = is_open & (_mass_at_rims(u) > _RIM_SHARE * tolerance)
        if not too_near.any():
            return box
        box = _widened(survey, box, np.where(too_near, 1.0, 0.0))
    raise ConvergenceError(str(survey.burn_in.escape))


def _widened(survey: Survey, box: Box, growth: Float[np.ndarray, "2 dim"]) -> Box:
    """With each edge moved outwards by a multiple of the box's width."""
    return within_axes(survey.sde, box + growth * np.ptp(box, axis=0) * OUTWARD)


def _growth_for_tails(u: GridDensity, tolerance: float) -> Float[np.ndarray, "2 dim"]:
    """How far to move each edge that cuts off too much, in widths of the box."""
    tails = mass_beyond_edges(u._edges, u._nodal * u.grid.cell_volume)
    # The ripples of a coarse grid reach its edges too, and are no reason to move them.
    allowed = max(_TAIL_SHARE * tolerance / u.dim, u.diagnostics["negative_mass"] / 2)
    growth = np.where(tails > _HEAVY_CUT, _GROWTH_IN_BODY, _GROWTH_IN_TAIL)
    return np.where(tails > allowed, growth, 0.0)


def solutions(survey: Survey, tolerance: float, progress: bool) -> Iterator[GridDensity | Failure]:
    """Ever better solutions, until one meets the tolerance or the next would cost too much.

    They carry their warnings, but have not issued them.

    Raises:
        ConvergenceError: if paths escape, and no coarse grid shows that the mass is bounded.
    """
    dim, box = survey.sde.dim, survey.box
    if survey.burn_in.escape:
        box = _box_for_slow_paths(survey, tolerance, progress)
    cells, layers = first_resolution(survey, box)
    solver, refinement = _Solver(survey, layers, tolerance, progress), Refinement(tolerance)
    may_retry = dim < 3  # in three dimensions a second failure would take minutes
    for attempt in range(_MAX_ATTEMPTS):
        cost = solver.cost(cells)
        if cost > (_MAX_OVERSHOOT if attempt else 1):
            return
        grid = _grid(box, cells / max(cost, 1) ** (1 / dim))
        try:
            u = solver(grid)
        except ConvergenceError as error:
            yield Failure(grid.shape, str(error))
            if not may_retry:
                return
            may_retry, cells = False, _RETRY_GROWTH * cells
            continue
        yield u

        growth = _growth_for_tails(u, tolerance)
        excess = u.diagnostics["space_error"] / (_SPACE_SHARE * tolerance)
        is_fine = excess <= 1 or u.diagnostics["error_estimate"] < _TOTAL_SHARE * tolerance
        if cost > 1 or (is_fine and not growth.any()):
            return
        if not is_fine:
            factors = refinement.factors(u, excess, cells, solver.nodes)
            if factors is None:
                return
            cells = cells * factors
        wider = _widened(survey, box, growth)
        box, cells = wider, cells * np.ptp(wider, axis=0) / np.ptp(box, axis=0)
