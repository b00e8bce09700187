"""Solving a transient on wider and finer grids, until its error meets a tolerance."""

import dataclasses
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._question import (
    RATIO,
    Judged,
    Marginals,
    Question,
    handed_on,
    judge,
    mass_beyond,
    open_ends,
)
from pfp_jax.automatic._scout import Plan, scout, within_walls
from pfp_jax.core._chart import Chart, Ends
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.grid_solvers._outside import outer_wells
from pfp_jax.grid_solvers._transient import Effort, Layout, March, Side, Transient

T = TypeVar("T")

_MAX_CELLS = {1: 2**14, 2: 2**15, 3: 2**18}
"""With these the largest automatic solve takes a minute or two."""
_MAX_BOXES = 12
_OUTWARDS = np.array([[-1], [1]])
_TAIL_SHARE = 0.02
"""Of the tolerance: the mass that may lie beyond the box."""
_IN_BODY = 0.01
"""An edge that cuts off more mass than this is in the body of the density, not in its tail."""
_GROWTH_IN_TAIL, _GROWTH_IN_BODY = 0.3, 2.0
"""In lengths of the box: how far an edge first moves. Each later move is twice the last."""
_SPREADING = 4
"""Once a box has grown so many times, the mass may be unbounded. Its edges stand for infinity."""
_FAR_GROWTH, _FAR_MOVES = 8, 5
"""They move this many times as far, until what they take stays the same, or at most so often."""
_FAR_SHARE = 0.5
"""Of the tolerance: what counts as the same."""
_LOOKS_FOR_WELLS = 3
"""On a line, a box is widened so many times for a well beyond it that paths may reach."""
_LEAST_GAIN, _MOST_GAIN = 0.5, 3
"""Limits on the ratio of two grids' difference to the finer one's error. The first is that of
first order. The second is cautious, as it is 7 at the order of the walls."""
_STALLED = 1.1
"""A difference that falls by less than this, twice running, is not the spacing's."""


def _trimmed(plan: Plan, layout: Layout, marginals: Marginals, allowed: np.ndarray) -> Plan:
    """Without the cells at each end that hold far less than may be cut off."""
    chart, y = Chart.of(layout.grid, layout.foci), plan.box.copy()
    for axis, (rows, h) in enumerate(zip(marginals, layout.grid.spacing, strict=True)):
        for side, way in enumerate((1, -1)):
            outer = np.cumsum(abs(rows[:, ::way]), axis=1).max(axis=0)
            y[side, axis] += way * h * max(np.sum(outer < allowed[side, axis] / 4) - 1, 0)
    return dataclasses.replace(plan, box=np.where(y == plan.box, y, chart.to_model(plan.box, y).x))


def _widened(problem: Transient, plan: Plan, growth: Float[np.ndarray, "2 dim"]) -> Plan:
    box = plan.box + _OUTWARDS * np.ptp(plan.box, axis=0) * growth
    return dataclasses.replace(plan, box=within_walls(problem.sde, problem.t0, box))


def _far_enough(
    question: Question, problem: Transient, plan: Plan, side: Side, tolerance: float
) -> Plan:
    """With one more edge that stands for infinity, or a reflecting wall if it meets one."""
    axis, end = side
    growth, last, taken = np.zeros_like(plan.box), plan, np.nan
    growth[end, axis] = _FAR_GROWTH - 1
    core = plan.core.copy()
    core[axis] = min(core[axis], np.ptp(plan.box[:, axis]) / _SPREADING)  # so that cells grow
    plan = dataclasses.replace(plan, far=(*plan.far, side), core=core)
    if np.isfinite(problem.sde.boundaries[axis].limits[end]):
        growth[end, axis] = _FAR_GROWTH**_FAR_MOVES
        walled = _widened(problem, last, growth)
        if walled.box[end, axis] == problem.sde.boundaries[axis].limits[end]:
            return walled
        growth[end, axis] = _FAR_GROWTH - 1
    layout = plan.layout(_affordable(plan))
    for _ in range(_FAR_MOVES):
        share = question.never(question.solve(March(problem, layout))[0])
        if share < tolerance**2:  # so little that no moment feels it
            return plan
        if abs(share - taken) < _FAR_SHARE * tolerance:
            return last
        last, taken = plan, share
        plan, layout = _continued(plan, layout, _widened(problem, plan, growth).box)
    return last


def _continued(plan: Plan, layout: Layout, box: Ends) -> tuple[Plan, Layout]:
    """With more cells, out to a wider box. The others stay as they are, and so does their error."""
    chart, grid = Chart.of(layout.grid, layout.foci), layout.grid
    added = np.round(abs(chart.to_box(plan.box, box) - plan.box) / grid.spacing)
    reached = chart.to_model(plan.box, plan.box + _OUTWARDS * added * grid.spacing).x
    plan = dataclasses.replace(plan, box=np.where(added > 0, reached, plan.box))
    wider = Grid(plan.box.T, grid.shape + added.sum(axis=0))
    return plan, plan.layout(1)._replace(grid=wider)


def _affordable(plan: Plan) -> float:
    """The refinement of a first grid that leaves room for a second."""
    grid = plan.layout(RATIO).grid
    return min(1, 0.9 * (_MAX_CELLS[grid.dim] / grid.cells) ** (1 / grid.dim))


def _fitted_box(
    question: Question[T], problem: Transient, plan: Plan, tolerance: float
) -> tuple[Plan, float, T, Effort]:
    """Coarse solves, until the box holds the mass. Gives the last, with its plan and refinement."""
    sde, first, growth = problem.sde, plan, np.zeros((2, problem.sde.dim))
    for attempt in range(_MAX_BOXES):
        layout = plan.layout(refinement := _affordable(plan))
        found, effort = question.solve(March(problem, layout))
        problem, marginals = handed_on(problem, effort), question.marginals(found)
        tails = mass_beyond(sde, layout, marginals)
        if sde.dim == 1 and attempt < _LOOKS_FOR_WELLS and not plan.far:
            wells = outer_wells(sde, layout.grid, edges_of(layout.grid, sde.axes))
            tails += (wells * abs(marginals[0][:, [0, -1]]).max(axis=0))[:, None]
        # The ripples of a coarse grid reach its edges too, and are no reason to move them.
        ripples = np.array([np.maximum(-rows, 0).sum(axis=1).max() for rows in marginals])
        allowed = _TAIL_SHARE * tolerance / sde.dim
        leaks = tails > np.maximum(allowed, ripples / 10)
        if attempt == _MAX_BOXES - 1:
            break
        if leaks.any():
            least = np.where(tails > _IN_BODY, _GROWTH_IN_BODY, _GROWTH_IN_TAIL)
            growth = np.where(leaks, np.maximum(2 * growth, least), growth)
            spreads = np.ptp(plan.box, axis=0) * (1 + growth) > _SPREADING * np.ptp(
                first.box, axis=0
            )
            spreads &= leaks & question.goes_far
            plan = _widened(problem, plan, growth * (leaks & ~spreads))
            for end, axis in np.argwhere(spreads).tolist():
                plan = _far_enough(question, problem, plan, (axis, end), tolerance)
            continue
        trimmed = _trimmed(plan, layout, marginals, allowed * open_ends(sde, layout))
        saving = np.prod(np.ptp(trimmed.box, axis=0) / np.ptp(plan.box, axis=0))
        if attempt or sde.dim == 1 or saving > 1 / RATIO:
            break
        plan = trimmed
    return plan, refinement, found, effort


def refined(
    question: Question[T], problem: Transient, tolerance: float
) -> tuple[T, Layout, Judged]:
    plan, since = scout(problem, tolerance)
    question.planned(since)
    plan, refinement, coarse, effort = _fitted_box(question, problem, plan, tolerance)
    differences: list[float] = []
    while True:
        refinement *= RATIO
        layout = plan.layout(refinement)
        found, effort = question.solve(March(handed_on(problem, effort), layout))
        judged = judge(question, problem.sde, layout, (found, effort), coarse)
        differences.append(float(judged.space_error))
        with np.errstate(all="ignore"):
            falls = np.nan_to_num(np.divide(differences[:-1], differences[1:]))
        gain = np.clip(falls[-1] - 1, _LEAST_GAIN, _MOST_GAIN) if len(falls) else 1
        judged = judged._replace(errors={name: e / gain for name, e in judged.errors.items()})
        is_stalled = len(falls) > 1 and not (falls[-2:] > _STALLED).any()
        is_stalled |= differences[-1] < effort.time_error
        is_largest = plan.layout(refinement * RATIO).grid.cells > _MAX_CELLS[problem.sde.dim]
        if judged.space_error <= tolerance or is_stalled or is_largest:
            return found, layout, judged
        coarse = found
