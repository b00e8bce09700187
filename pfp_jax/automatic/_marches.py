"""Marching a thin density to its periodic state, on ever finer meshes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._budget import Budget, step_cost
from pfp_jax.automatic._levels import (
    COMPILING,
    LOSS_SHARE,
    PHASES,
    Level,
    Marches,
    root_mean_square,
)
from pfp_jax.automatic._mesh import plan_mesh
from pfp_jax.automatic._resolution import roughness
from pfp_jax.automatic._survey import Box, Survey, watch, widened
from pfp_jax.core._adapted import POINTS, AdaptedDensity
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._interpolation import resampled
from pfp_jax.core._results import Record
from pfp_jax.core._stretch import to_mesh
from pfp_jax.discretisation._marching import Tally
from pfp_jax.discretisation._occupied import Occupied
from pfp_jax.sampling._settling import survivors

_BYTES_PER_CELL = 64
"""Of the whole mesh, occupied or not, while two meshes are compared."""

# The first mesh, by dimension. It is too coarse to serve, but settles the slow modes cheaply.
_FIRST_SPACING = {1: 0.5, 2: 0.9, 3: 1.1}
"""In widths of the sharper features."""
_FIRST_STEP = {1: 1.0, 2: 1.4, 3: 2.0}
"""In the drift's fastest time. Simpson's rule then errs by about as much as that spacing does."""
_FEWEST_CELLS = {1: 128, 2: 48, 3: 32}
_STEPS_PER_ELEMENT = 2
"""So that the steps see every change in the forcing that a time element of `solve` does."""
_MARGIN = 0.1
"""Beyond the paths' own box, in its widths. Cells that stay empty cost little."""
_GROWTH = 0.2
"""In the same widths: of an edge that mass comes near."""
_START_SAMPLES = 2**18
_START_SHARE = 0.02
"""Of the budget: the most that those may cost."""
_FIRST_SHARE = 0.2
"""Of the work that is left, for the first mesh. The next costs up to four times as much."""
_FIRST_PERIODS = 4
"""A mesh is too fine to begin with if that share buys fewer."""
_MAX_COARSENING = 3
"""Beyond this a mesh shows nothing, and a histogram serves better."""
_SIGNIFICANT_SHARE = 0.5
"""Of the cells that a deposit touches: those that keep enough mass to be carried on."""
_USUAL_PER_DEPOSIT = (8, 16)
"""Evaluations of the model, and terms of the diffusion's series."""

_SPACE_SHARE = 0.85
"""Of the tolerance, for the spacing and the step, which cost most to reduce."""
_AIM = 0.55
"""Of the tolerance: lower, since one more mesh costs more than a finer one."""
_ORDER = 3.0
"""In the spacing and the step together. It is higher in the limit, but not at errors of 1%."""
_LEAST_ORDER = 1.0
"""That of a wall, or of a jump in the drift."""
_UNRESOLVED = 0.05
"""An error above this says nothing of the order to come."""
_FACTORS = (1.25, 1.45)
"""Of one refinement. Richardson's rule amplifies the ripples after a smaller one, and a larger one
could overshoot."""
_LEAST_FACTOR = 1.15
"""If the budget allows no more. A smaller one would not show the error at all."""
_PLANNED_PERIODS = 2.5
"""For a finer mesh to settle, which starts from the last."""
_PERIODS_OF_LAYERS = 2.5
"""What it takes to record the layers at the end, in the work of a period."""
_NEGLIGIBLE = 1e-8
"""Of the fullest cell's mass, in a start."""


class _Size(NamedTuple):
    """Of a mesh, not yet rounded."""

    box: Box
    cells: Float[np.ndarray, " dim"]
    steps: float

    @property
    def grid(self) -> Grid:
        return Grid(self.box.T, np.ceil(self.cells), PHASES * math.ceil(self.steps / PHASES))

    def __str__(self) -> str:
        return f"{'×'.join(map(str, self.grid.shape))} cells in {self.grid.layers} steps"


def _samples(survey: Survey, budget: Budget) -> Float[np.ndarray, "n dim"]:
    """Of the paths at phase 0."""
    ensemble = survey.ensemble
    work = ensemble.chains * ensemble.clock.steps_per_period * step_cost(ensemble.sde)
    affordable = int(_START_SHARE * budget.total / work)
    periods = max(1, min(_START_SAMPLES // ensemble.chains, affordable))
    budget.spend(periods * work)
    return np.vstack([watch(ensemble, 1)[0][survivors(ensemble)] for _ in range(periods)])


def _first_level(survey: Survey, marches: Marches, budget: Budget) -> tuple[_Size, Level] | None:
    """From the paths' histogram, on a mesh that leaves room for a finer one."""
    plan, dim = marches.plan, survey.sde.dim
    box = widened(plan.sde, plan.box, _MARGIN)
    cells = np.ptp(box, axis=0) / (_FIRST_SPACING[dim] * plan.widths)
    cells = np.maximum(cells, _FEWEST_CELLS[dim])
    steps = plan.rate * plan.sde.period / _FIRST_STEP[dim]
    steps = max(steps, _STEPS_PER_ELEMENT * len(marches.elements))
    y, most_work = to_mesh(plan.stretches, _samples(survey, budget)), _FIRST_SHARE * budget.left
    coarsening = max(1, _FACTORS[1] * (_BYTES_PER_CELL * cells.prod() / budget.memory) ** (1 / dim))
    while coarsening < _MAX_COARSENING:
        size = _Size(box, cells / coarsening, steps)
        start = marches.marcher(size.grid).deposit(y, np.ones(len(y)))
        halves = 2 * size.grid.layers
        deposits = round(halves * _SIGNIFICANT_SHARE * len(start.cells))
        usual = Tally(halves, deposits, *(deposits * np.array(_USUAL_PER_DEPOSIT)))
        if _FIRST_PERIODS * marches.work(size.grid, usual) <= most_work:
            budget.say(f"marching on {size}, as no cheap grid has served")
            return size, marches.settle(size.grid, start, most_work)
        coarsening *= _FACTORS[1]
    return None


def _dense(grid: Grid, state: Occupied) -> Float[np.ndarray, "*shape"]:
    return np.bincount(state.cells, state.masses, grid.cells).reshape(grid.shape)


def _finer(
    marches: Marches, size: _Size, level: Level, error: float, tolerance: float, budget: Budget
) -> tuple[_Size, float, float] | None:
    """The next mesh, its factor of refinement and the work of its period; None if none fits.

    The smoother axes are refined less, down to the square root of that factor.
    """
    wider = widened(marches.plan.sde, size.box, _GROWTH * (level.rims > LOSS_SHARE * tolerance))
    cells = size.cells * np.ptp(wider, axis=0) / np.ptp(size.box, axis=0)
    rough = roughness(np.array([_dense(level.grid, state) for state in level.states[::2]]))
    wanted = np.clip((error / (_AIM * tolerance)) ** (1 / _ORDER), *_FACTORS)
    for factor in np.geomspace(wanted, _LEAST_FACTOR, 8):
        factors = np.maximum(factor * (rough / rough.max()) ** (1 / 6), factor**0.5)
        # At least one step more in each part, or the distance would not show the steps' error.
        finer = _Size(wider, cells * factors, max(factor * size.steps, level.grid.layers + 1))
        work = level.work_of_period * factors.prod() * finer.grid.layers / level.grid.layers
        is_affordable = COMPILING + (_PLANNED_PERIODS + _PERIODS_OF_LAYERS) * work < budget.left
        if is_affordable and _BYTES_PER_CELL * finer.grid.cells < budget.memory:
            return finer, factor, work
    return None


def _carried(marches: Marches, old: Grid, state: Occupied, new: Grid) -> Float[np.ndarray, "*new"]:
    """As the masses of another mesh's cells."""
    edges = edges_of(old, marches.plan.sde.axes)
    values = resampled(_dense(old, state), old, edges, new.axes, POINTS)
    return values * (new.cell_volume / old.cell_volume)


def _next_level(marches: Marches, last: Level, grid: Grid, most_work: float) -> tuple[Level, float]:
    """With its distance from the last."""
    start = _carried(marches, last.grid, last.states[-1], grid).ravel()
    cells = np.flatnonzero(np.abs(start) > _NEGLIGIBLE * start.max()).astype(np.int32)
    level = marches.settle(grid, Occupied(cells, start[cells]), most_work)
    distances = [
        marches.distance(grid, new, _carried(marches, last.grid, old, grid))
        for new, old in zip(level.states, last.states, strict=True)
    ]
    return level, root_mean_square(distances)


def _error_left(
    distance: float, factor: float, last_error: float, order: float
) -> tuple[float, float]:
    """By Richardson's rule; and the order, which is lowered if the last estimate was too small."""
    if last_error < _UNRESOLVED and distance > last_error * (1 - factor**-order):
        shortfall = distance / (last_error * (1 - factor**-order))
        order = max(_LEAST_ORDER, order - math.log(shortfall) / math.log(_FACTORS[1]))
    return distance / (factor**order - 1), order


def _error_by_coarsening(marches: Marches, size: _Size, level: Level, budget: Budget) -> float:
    """Of a first mesh that no finer one can follow: its whole distance from a coarser one."""
    coarser = _Size(size.box, size.cells / _FACTORS[1], size.steps / _FACTORS[1])
    budget.say(f"marching on {coarser}, to see the error, as a finer mesh costs too much")
    return _next_level(marches, level, coarser.grid, level.work_of_period)[1]


def march(survey: Survey, tolerance: float, budget: Budget) -> AdaptedDensity | None:
    """Refine until the distance between two meshes meets the tolerance, or the work runs out.

    None if even a coarse mesh is too costly, as it is for a stiff model.
    """
    marches = Marches(survey, plan_mesh(survey), tolerance, budget)
    first = _first_level(survey, marches, budget)
    if first is None:
        return None
    (size, level), error, order = first, math.inf, _ORDER
    while error > _SPACE_SHARE * tolerance:
        finer = _finer(marches, size, level, error, tolerance, budget)
        if finer is None:
            break
        size, factor, work = finer
        reason = "to see the error" if math.isinf(error) else f"as the error is {error:.2g}"
        budget.say(f"marching on {size}, {reason}")
        most_work = budget.left - _PERIODS_OF_LAYERS * work
        level, distance = _next_level(marches, level, size.grid, most_work)
        error, order = _error_left(distance, factor, error, order)
    if math.isinf(error):
        error = _error_by_coarsening(marches, size, level, budget)

    budget.say("recording the density through the period")
    mesh, layer_error = marches.through_period(level)
    errors = {
        "space_error": error,
        "time_error": layer_error,
        "iteration_error": level.iteration_error,
        "mass_outside": level.mass_outside,
    }
    diagnostics = Record(error_estimate=math.hypot(*errors.values()), **errors, warnings=())
    settings = Record(method="marching", mesh=level.grid.shape, steps=level.grid.layers)
    # A stretched mesh reaches far beyond the mass, where equal cells would be wasted.
    bounds = np.where([stretch is None for stretch in mesh.stretches], size.box, survey.box).T
    return AdaptedDensity.of(mesh, bounds, survey.sde.period, settings, diagnostics)
