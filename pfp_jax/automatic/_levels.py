"""The periodic state of a march on one mesh, and its layers through the period."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._devices import in_threads
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.automatic._budget import Budget, evaluation_cost
from pfp_jax.automatic._mesh import Plan
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._adapted import Mesh, stacked
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._stretch import slopes
from pfp_jax.discretisation._marching import Marcher, Tally
from pfp_jax.discretisation._occupied import Occupied
from pfp_jax.discretisation._timing import fitted_timing
from pfp_jax.linalg._anderson import Anderson

PHASES = 5
"""At which a level keeps its state: an odd number, to miss a forcing's symmetries."""
LOSS_SHARE = 0.01
"""Of the tolerance, for the mass that is dropped. It lies far out, where it weighs ten times more
in a variance."""
_LOSS_PER_STEP = 0.05
"""The mass that a step drops, over the threshold for emptying a cell. It is measured."""
_ITERATION_SHARE = 0.15
_LAYER_SHARE = 0.3

_RUNGE_KUTTA_STEP = 4
"""In steps of the paths, which are of second order only. It is stable, and errs by under 0.1%."""
_RELAXATIONS_IN_BURN_IN = 5
"""A burn-in ends when the correlation across half of it is some 0.1, or exp(−5/2)."""
_MAX_PERIODS = 80
_STALLED_PERIODS = 12
"""So many with no smaller residual show that it is down to the noise of emptying cells."""

_LAYER_PROBES = 11
"""Times between two layers at which interpolation is compared with a step."""
_OVERDRAFT = 0.1
"""Of the budget. Too few layers would waste all the work before them."""
_BYTES_PER_STORED_CELL = 20
"""A cell's index and mass: in its layer, and again in the stack of all layers."""

# Work, as measured.
COMPILING = 1.5
_PER_STEP = 3e-3
_PER_CELL_STEP = 6e-9
_PER_DEPOSIT = {1: 6e-8, 2: 1.2e-7, 3: 3e-7}
_PER_TERM = {1: 8e-9, 2: 1.2e-8, 3: 1.6e-8}
_PER_EVALUATION = 6
"""In evaluations by the sampler, which are in single precision and on all cores."""


class Level(NamedTuple):
    """The periodic state on one mesh."""

    grid: Grid
    """Its layers count the steps of a period."""
    states: list[Occupied]
    """At the end of each of `PHASES` equal parts of the period."""
    iteration_error: float
    mass_outside: float
    rims: Float[np.ndarray, "2 dim"]
    """Like the last two, added up over the slowest mode's lifetime."""
    work_of_period: float


def _normalised(state: Occupied) -> Occupied:
    return Occupied(state.cells, state.masses / np.float32(state.masses.sum(dtype=float)))


def root_mean_square(values: list[float]) -> float:
    return float(np.mean(np.square(values)) ** 0.5)


class Marches:
    """What the marches on all meshes share."""

    def __init__(self, survey: Survey, plan: Plan, tolerance: float, budget: Budget) -> None:
        self.plan, self._tolerance, self._budget = plan, tolerance, budget
        self.elements = fitted_timing(survey.sde, Grid(survey.box.T, 6), 1).elements
        # A residual, or a loss in each period, adds up over the slowest mode's lifetime.
        self._lifetime = max(1, survey.burn_in.time / survey.sde.period / _RELAXATIONS_IN_BURN_IN)
        self._dt = _RUNGE_KUTTA_STEP * survey.dt * min(1, (tolerance / 0.01) ** (1 / 4))
        self._evaluation = _PER_EVALUATION * evaluation_cost(plan.sde)

    def marcher(self, grid: Grid) -> Marcher:
        loss = LOSS_SHARE * self._tolerance / self._lifetime
        jumps = np.array(self.elements.edges if self.elements.jumps else [])
        return Marcher(self.plan.sde, grid, jumps, self._dt, loss / (_LOSS_PER_STEP * grid.layers))

    def work(self, grid: Grid, done: Tally) -> float:
        work = done.steps * (_PER_STEP + _PER_CELL_STEP * grid.cells)
        work += done.deposits * _PER_DEPOSIT[grid.dim] + done.terms * _PER_TERM[grid.dim]
        return work + done.evaluations * self._evaluation

    def _charge(self, marcher: Marcher) -> float:
        """For what it has done since the last charge."""
        work = self.work(marcher.mesh, marcher.take_tally())
        self._budget.spend(work)
        return work

    def distance(self, grid: Grid, state: Occupied, other: Float[np.ndarray, "*shape"]) -> float:
        """The larger of the relative L2 distances in the model's coordinates and in the mesh's."""
        errors = (other.ravel()[state.cells] - state.masses) ** 2
        weights = slopes(self.plan.stretches, grid._centres(state.cells)).prod(axis=1)
        squares = state.masses.astype(float) ** 2
        return max(errors.sum() / squares.sum(), weights @ errors / (weights @ squares)) ** 0.5

    def _iterate(self, grid: Grid, start: Occupied, most_work: float) -> dict[str, Any]:
        """As arrays, for the checkpoint."""
        marcher, anderson, guess = self.marcher(grid), Anderson(), _normalised(start)
        budget = self._budget
        residuals: list[float] = []
        end = budget.spent + most_work
        budget.spend(COMPILING)
        with progress_bar("march", None, "periods", budget.progress) as bar:
            while len(residuals) < _MAX_PERIODS:
                states = marcher.period(guess, PHASES)
                work, lost = self._charge(marcher), 1 - states[-1].masses.sum(dtype=float)
                states = list(map(_normalised, states))
                following, residual = anderson.step(guess, states[-1])
                guess = Occupied(*following)
                residuals.append(residual)
                bar.update()
                is_done = residual * self._lifetime <= _ITERATION_SHARE * self._tolerance
                has_stalled = np.argmin(residuals) + _STALLED_PERIODS < len(residuals)
                if is_done or has_stalled or budget.spent + work > end:
                    break
        cells, masses = map(np.concatenate, zip(*states, strict=True))
        return {
            "ends": np.cumsum([len(state.cells) for state in states]),
            "cells": cells,
            "masses": masses,
            "numbers": [residual * self._lifetime, abs(lost) * self._lifetime, work],
            "rims": marcher.rims * self._lifetime,
        }

    def settle(self, grid: Grid, start: Occupied, most_work: float) -> Level:
        """Iterate the period's map to its fixed point, or for as long as the work allows."""
        found = self._budget.recall(lambda: self._iterate(grid, start, most_work))
        parts = (np.split(found[name], found["ends"][:-1]) for name in ("cells", "masses"))
        error, lost, work = found["numbers"].tolist()
        return Level(grid, list(map(Occupied, *parts)), error, lost, found["rims"], work)

    def _mesh(self, grid: Grid, layers: list[Occupied]) -> Mesh:
        edges, grid = edges_of(grid, self.plan.sde.axes), Grid(grid.bounds, grid.shape, len(layers))
        return Mesh(grid, self.plan.stretches, edges, *stacked(layers))

    def _middles(
        self, grid: Grid, layers: list[Occupied], numbers: Iterable[int]
    ) -> tuple[list[Occupied], float]:
        """The states half way from these layers to the next, on all cores; and the work."""

        def middle(k: int) -> tuple[Occupied, Marcher]:
            marcher = self.marcher(grid)  # one each, since it counts its work
            state = marcher.advance(layers[k], k / len(layers), (k + 0.5) / len(layers))
            return _normalised(marcher.significant(state)), marcher

        states, marchers = zip(*in_threads(middle, numbers), strict=True)
        return list(states), sum(map(self._charge, marchers))

    def through_period(self, level: Level) -> tuple[Mesh, float]:
        """Enough layers to interpolate between, and the error of doing so.

        Their number doubles until a step from one lands where interpolation says.
        """
        marcher, grid = self.marcher(level.grid), level.grid
        *inner, _ = marcher.period(level.states[-1], grid.layers)
        layers = [_normalised(marcher.significant(state)) for state in (level.states[-1], *inner)]
        self._charge(marcher)
        while True:
            count, old = len(layers), self._mesh(grid, layers)
            probes = np.unique(np.arange(_LAYER_PROBES) * count // _LAYER_PROBES)
            stepped, work = self._middles(grid, layers, probes)
            distances = [
                self.distance(grid, state, old.layer((k + 0.5) / count))
                for k, state in zip(probes, stepped, strict=True)
            ]
            error, work = root_mean_square(distances), work * count / len(probes)
            is_affordable = work < self._budget.left + _OVERDRAFT * self._budget.total
            has_room = 2 * _BYTES_PER_STORED_CELL * old.cells.size < self._budget.memory
            if error <= _LAYER_SHARE * self._tolerance or not (is_affordable and has_room):
                return old, error
            middles, _ = self._middles(grid, layers, range(count))
            layers = [layer for pair in zip(layers, middles, strict=True) for layer in pair]
