"""Solving on wider and finer grids until the estimated error meets a tolerance."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic import _exit_grids
from pfp_jax.automatic._budget import Budget
from pfp_jax.automatic._resolution import FEWEST_CELLS, FEWEST_LAYERS, Refinement, first_resolution
from pfp_jax.automatic._survey import Box, Survey, widened
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._coefficients import NotFiniteError
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import resampled
from pfp_jax.core._results import Record
from pfp_jax.core._walled import WalledDensity
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import Operator
from pfp_jax.discretisation._timing import fitted_timing
from pfp_jax.grid_solvers._backends import SolverOptions, solving
from pfp_jax.grid_solvers._direct import find_density
from pfp_jax.grid_solvers._memory import bytes_needed
from pfp_jax.grid_solvers._outside import mass_beyond_edges
from pfp_jax.grid_solvers._request import layout
from pfp_jax.grid_solvers._solve import as_density
from pfp_jax.grid_solvers._walled import Posed

_PER_ITERATION = 1.3e-7
"""The work of one iteration, for each cell and node. It is measured, as is the next."""
_SET_UP = 25
"""In iterations: the coefficients, the factors and the estimate of the error."""
_USUAL_ITERATIONS = 30
_WORK_SHARE = 0.7
"""Of what is left, for one solve, which may take more iterations than the last."""
_LEAST_WORK = 2.0
"""A solve may always take this much, so that the smallest budget gives an answer."""
_MAX_OVERSHOOT = 4
"""A refinement that needs up to this many times that is shrunk to fit, and is the last."""
_MAX_SOLVES = 14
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
    values = resampled(u._nodal, u.grid, u._edges, grid.axes, _CARRIED_POINTS)
    return values.reshape(len(values), -1) * grid.cell_volume


def _grid(box: Box, cells: Float[np.ndarray, " dim"]) -> Grid:
    return Grid(box.T, 2 * np.ceil(cells / 2), _LAYERS)  # even, to miss a singular middle


class _Solver:
    """Solves on one grid after another, each time from the last solution and its time elements."""

    def __init__(self, survey: Survey, layers: int, tolerance: float, budget: Budget) -> None:
        self._sde, self._budget = survey.sde, budget
        finest = tolerance
        if _exit_grids.is_line_with_exit(survey.sde):
            finest = min(tolerance, _exit_grids.LINE_AIM)
        time_errors = _TIME_SHARE * finest, _TIME_SHARE * tolerance
        self._options = SolverOptions(
            _RESIDUAL_SHARE * finest, _MAX_ITERATIONS, budget.progress, budget.memory, time_errors
        )
        probe = Operator.of(survey.sde, Grid(survey.box.T, 6), order=2)
        self._timing = fitted_timing(Posed(survey.sde, probe).model, probe.grid, layers)
        self._last: GridDensity | None = None

    def work(self, cells: float) -> float:
        """Of a solve with as many iterations as the last."""
        iterations = self._last.diagnostics["iterations"] if self._last else _USUAL_ITERATIONS
        return cells * self.nodes * _PER_ITERATION * (_SET_UP + iterations)

    def cost(self, cells: Float[np.ndarray, " dim"]) -> float:
        """The memory or the work of a solve, whichever is the larger share of what is left."""
        grid = Grid([(0, 1)] * len(cells), np.ceil(cells))
        work = self.work(grid.cells) / max(self._budget.left * _WORK_SHARE, _LEAST_WORK)
        return max(bytes_needed(grid, self.nodes) / self._options.memory, work)

    @property
    def nodes(self) -> int:
        return len(self._timing.elements.nodes)

    def _solve(self, operator: Operator, most_work: float) -> dict[str, Any]:
        """As arrays, for the checkpoint."""
        budget = self._budget
        end = budget.spent + max(min(most_work, budget.left), _LEAST_WORK)

        def charge(unknowns: int, iterations: int) -> None:
            if budget.spent > end:
                raise ConvergenceError("The solve did not end within its share of the `budget`.")
            budget.spend(unknowns * _PER_ITERATION * (iterations or _SET_UP))

        start = None if self._last is None else _carried_over(self._last, operator.grid)
        options = dataclasses.replace(self._options, charge=charge)
        try:
            solution = find_density(self._sde, operator, options, self._timing, start)
        except ConvergenceError as error:
            return {"failure": str(error)}
        u, elements = as_density(self._sde, solution, self._options), solution.elements
        timing = elements.edges, elements.stages, elements.jumps
        records = json.dumps([*timing, dict(u.settings), dict(u.diagnostics)])
        extras = u._extras() if isinstance(u, WalledDensity) else {}
        return {"nodal": u._nodal, "records": records} | {
            name: a for name, (_, a) in extras.items()
        }

    @solving()
    def __call__(self, grid: Grid, most_work: float = math.inf) -> GridDensity:
        operator = Operator.of(self._sde, grid, order=8)
        found = self._budget.recall(lambda: self._solve(operator, most_work))
        if "failure" in found:
            raise ConvergenceError(found["failure"].item())
        edges, stages, jumps, settings, diagnostics = json.loads(found["records"].item())
        self._timing = self._timing._replace(elements=Elements(tuple(edges), stages, jumps))
        self._last = GridDensity(
            period=self._sde.period,
            settings=Record(**settings),
            diagnostics=Record(**diagnostics),
            **layout(operator, self._timing.elements, found["nodal"]),
        )
        if operator.exits:
            self._last = WalledDensity._around(self._last, found)
        return self._last


def _mass_at_rims(u: GridDensity) -> Float[np.ndarray, "2 dim"]:
    masses, rims = np.abs(u._nodal).mean(axis=0) * u.grid.cell_volume, np.zeros((2, u.dim))
    for axis, size in enumerate(u.grid.shape):
        slabs, depth = np.moveaxis(masses, axis, 0), size // _RIM
        rims[:, axis] = slabs[:depth].sum(), slabs[-depth:].sum()
    return rims


def _box_for_slow_paths(survey: Survey, tolerance: float, budget: Budget) -> Box:
    """Widen the box of paths that are still spreading, until a coarse grid holds all the mass."""
    box, cells = survey.box, np.full(survey.sde.dim, FEWEST_CELLS[survey.sde.dim])
    for _ in range(_MAX_WIDENINGS):
        try:
            u = _Solver(survey, FEWEST_LAYERS, _ROUGH_TOLERANCE, budget)(_grid(box, cells))
        except ConvergenceError as error:
            raise ConvergenceError(str(survey.burn_in.escape)) from error
        if u.diagnostics["space_error"] > _UNRESOLVED:
            break
        # A density that falls at the very edge may only be passing one of many barriers.
        is_open = np.transpose(u._edges) == Edge.OPEN
        too_near = is_open & (_mass_at_rims(u) > _RIM_SHARE * tolerance)
        if not too_near.any():
            return box
        box = widened(survey.sde, box, np.where(too_near, 1.0, 0.0))
    raise ConvergenceError(str(survey.burn_in.escape))


def _growth_for_tails(u: GridDensity, tolerance: float) -> Float[np.ndarray, "2 dim"]:
    """How far to move each edge that cuts off too much, in widths of the box."""
    tails = mass_beyond_edges(u._edges, u._nodal * u.grid.cell_volume)
    if u.settings.get("quasi_stationary") and tails.any():  # whose tails count for more
        tails = tails * u.diagnostics["mass_outside"] / tails.sum()
    # The ripples of a coarse grid reach its edges too, and are no reason to move them.
    allowed = max(_TAIL_SHARE * tolerance / u.dim, u.diagnostics["negative_mass"] / 2)
    growth = np.where(tails > _HEAVY_CUT, _GROWTH_IN_BODY, _GROWTH_IN_TAIL)
    return np.where(tails > allowed, growth, 0.0)


class GridSearch:
    """Ever better solutions, until one meets the tolerance or the next would cost too much.

    Raises:
        ConvergenceError: if paths escape, and no coarse grid shows that the mass is bounded.
    """

    def __init__(self, survey: Survey, tolerance: float, budget: Budget) -> None:
        self._sde, self._tolerance, self._budget = survey.sde, tolerance, budget
        if absorbing_walls(survey.sde):
            survey = dataclasses.replace(survey, box=_exit_grids.box_among_walls(survey))
        self._box = survey.box
        if survey.burn_in.escape:
            self._box = _box_for_slow_paths(survey, tolerance, budget)
        self._cells, layers = first_resolution(survey, self._box)
        if _exit_grids.is_line_with_exit(survey.sde):
            self._cells = np.maximum(self._cells, _exit_grids.cells_on_line(survey, self._box))
        self._solver = _Solver(survey, layers, tolerance, budget)
        self._refinement = Refinement(tolerance)
        self._solves, self._may_retry = 0, survey.sde.dim < 3  # in 3-D, a failure takes minutes
        self._reason: str | None = "sized by the paths"
        """For the next grid, if there is one."""

    @property
    def has_next(self) -> bool:
        if self._reason is None or self._solves == _MAX_SOLVES:
            return False
        return self._solver.cost(self._cells) <= (_MAX_OVERSHOOT if self._solves else 1)

    @property
    def next_work(self) -> float:
        return self._solver.work(self._cells.prod())

    def solve(self, most_work: float = math.inf) -> GridDensity | Failure:
        """On the next grid. The density carries its warnings, but has not issued them."""
        cost = self._solver.cost(self._cells)
        grid = _grid(self._box, self._cells / max(cost, 1) ** (1 / self._sde.dim))
        self._budget.say(f"solving on {'×'.join(map(str, grid.shape))} cells, {self._reason}")
        self._solves += 1
        try:
            u = self._solver(grid, most_work)
        except NotFiniteError as error:  # a box may leave the model's domain, as √x's ends at zero
            self._reason = None
            return Failure(grid.shape, str(error))
        except ConvergenceError as error:
            self._reason = "as the last did not converge" if self._may_retry else None
            self._may_retry, self._cells = False, _RETRY_GROWTH * self._cells
            return Failure(grid.shape, str(error))
        self._reason = None if cost > 1 else self._plan_after(u)
        return u

    def _plan_after(self, u: GridDensity) -> str | None:
        """Choose the next box and cells, and give the reason for them; None if there are none."""
        aim = _exit_grids.aim_of_rate(u, self._tolerance)
        growth, error = _growth_for_tails(u, aim), u.diagnostics["error_estimate"]
        excess = u.diagnostics["space_error"] / (_SPACE_SHARE * self._tolerance)
        is_fine = excess <= 1 or error < _TOTAL_SHARE * self._tolerance
        in_rate = u.diagnostics.get("exit_rate_error", 0)
        if in_rate > _TOTAL_SHARE * aim and not growth.any():
            excess, is_fine = max(excess, in_rate / (_SPACE_SHARE * aim)), False
            error = max(error, in_rate)
        if is_fine and not growth.any():
            return None
        if not is_fine:
            factors = self._refinement.factors(u, excess, self._cells, self._solver.nodes)
            if factors is None:
                return None
            self._cells = self._cells * factors
        wider = widened(self._sde, self._box, growth)
        self._cells = self._cells * np.ptp(wider, axis=0) / np.ptp(self._box, axis=0)
        self._box = wider
        return "as the last box cut off too much" if is_fine else f"as the error is {error:.2g}"
