"""Checking what `evolve` and `first_passage` are asked, and answering it on grids."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pfp_jax._runtime._arrays import AnyArray, is_traced, on_host
from pfp_jax._runtime._float64 import in_float64
from pfp_jax._runtime._tracing import untraced, without_derivatives
from pfp_jax.automatic._question import RATIO, Judged, Question, handed_on, judge
from pfp_jax.automatic._transient_options import Options
from pfp_jax.automatic._transient_search import refined
from pfp_jax.core import _checks
from pfp_jax.core._chart import EndFocus, Foci, Focus
from pfp_jax.core._coefficients import compiled_for_model, is_staged
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._start import Start
from pfp_jax.discretisation._drift_jumps import has_rough_drift
from pfp_jax.discretisation._frame import reaching_walls
from pfp_jax.discretisation._operator import check_grid
from pfp_jax.grid_solvers._assessment import MAX_ERROR, status_of
from pfp_jax.grid_solvers._backends import checked_options, reported, solving
from pfp_jax.grid_solvers._cycles import ARNOLDI_VECTORS
from pfp_jax.grid_solvers._flow import STEP_FAILED
from pfp_jax.grid_solvers._request import ORDERS, checked_elements
from pfp_jax.grid_solvers._transient import (
    MAX_VECTORS,
    TRACED_VECTORS,
    Choices,
    Effort,
    Layout,
    March,
    Transient,
)

T = TypeVar("T")

_TOLERANCES = {1: 1e-5, 2: 1e-3, 3: 1e-2}
"""The defaults, by dimension."""
_LEAST_TOLERANCE = 1e-9
_TIME_SHARE = 1 / 10
"""Of the tolerance: the aim in time. A step may miss it fourfold, and two grids' errors add."""
_FEWEST_CELLS = 5
_ENDS = "ends"
_STEP_MULTIPLE = 8
"""A derivative's steps are cut up to a multiple of this, so that nearby models share their code."""
_ROOMS = ARNOLDI_VECTORS, TRACED_VECTORS, MAX_VECTORS
"""It is tried with room for so many vectors in turn. The first needs no second search."""
_LIKE_ERROR = 4
"""Its error in time may be so many times the plain call's."""


def _checked_foci(focus: Any, grid: Grid, sde: PeriodicSDE) -> Foci | None:
    if focus is None:
        return None
    _checks.not_traced("focus", focus)
    foci: list[Focus | EndFocus | None] = [None] * grid.dim
    try:
        for axis, (centre, width) in dict(focus).items():
            (low, high), is_line = grid.bounds[axis], not sde.boundaries[axis].is_periodic
            if not (
                is_line and (centre == _ENDS or math.isfinite(centre)) and 0 < width < math.inf
            ):
                raise ValueError
            share = np.array(width / (high - low))
            if centre == _ENDS:
                foci[axis] = EndFocus(share)
            else:
                foci[axis] = Focus(np.array((centre - low) / (high - low)), share)
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"`focus` must map coordinates that are not circles to a centre or {_ENDS!r}, and a "
            f"positive width, as in {{0: (1.0, 0.1)}}, but got {focus!r}."
        ) from None
    return tuple(foci)


def _focus_setting(layout: Layout) -> tuple[tuple[int, tuple[float | str, float]], ...]:
    setting = []
    for axis, focus in enumerate(layout.foci or ()):
        low, high = layout.grid.bounds[axis]
        if focus is not None:
            centre = float(low + (high - low) * focus.centre) if isinstance(focus, Focus) else _ENDS
            setting.append((axis, (centre, float((high - low) * focus.width))))
    return tuple(setting)


class Asked(NamedTuple):
    problem: Transient
    layout: Layout | None
    """None if it is to be chosen."""
    tolerance: float
    limit: float
    """An error above this makes the result inaccurate."""
    is_staged: bool
    """Whether jit or vmap hides its values."""


def checked(sde: PeriodicSDE, start: Start, t0: Any, duration: Any, given: Options) -> Asked:
    grid, tolerance, layout = given.grid, given.tolerance, None
    _checks.choice("order", given.order, ORDERS)
    if grid is not None:
        check_grid(sde, grid, given.order, ORDERS)
        grid = reaching_walls(sde, grid)
        layout = Layout(grid, _checked_foci(given.focus, grid, sde))
    elif given.focus is not None:
        raise ValueError("`focus` places the cells of a given grid. Pass `grid` too.")
    aim = float(tolerance or _TOLERANCES[sde.dim])
    if aim < _LEAST_TOLERANCE:
        raise ValueError(
            f"`tolerance` must be {_LEAST_TOLERANCE:g} or more, as rounding allows no less, but "
            f"got {tolerance!r}."
        )
    staged = is_staged(sde) or is_traced(without_derivatives((start.arrays, t0, duration)))
    if staged and grid is None:
        raise TypeError(
            "Under jit or vmap no grid can be chosen from values. Pass `grid`: a plain call's "
            "settings hold the `bounds`, `shape` and `focus` that it chose."
        )
    solver = _TIME_SHARE * aim, given.max_iterations, given.progress, given.backend
    options = checked_options(*solver, traced=staged, batches_well=sde.dim == 1)
    counts = {"steps": given.steps, "vectors": given.vectors}
    steps, vectors = (None if n is None else _checks.count(name, n) for name, n in counts.items())
    elements = checked_elements(given.elements)
    problem = Transient(sde, start, t0, duration, given.order, options, elements, steps, vectors)
    problem = dataclasses.replace(problem, for_derivatives=problem.has_tracers)
    limit = MAX_ERROR if tolerance is None and grid is not None else aim
    return Asked(problem, layout, aim, limit, staged)


def _coarser(layout: Layout) -> Layout:
    grid = layout.grid
    shape = np.maximum(2 * np.round(np.array(grid.shape) / (2 * RATIO)), _FEWEST_CELLS)
    return layout._replace(grid=Grid(grid.bounds, shape, grid.layers))


def _plain(question: Question[T], asked: Asked) -> tuple[T, Layout, Judged]:
    problem, layout = asked.problem, asked.layout
    if layout is None:
        found, layout, judged = refined(question, problem, asked.tolerance)
    else:
        found, effort = question.solve(March(problem, layout))
        coarse, _ = question.solve(March(handed_on(problem, effort), _coarser(layout)))
        judged = judge(question, problem.sde, layout, (found, effort), coarse)
    return found, layout, judged


def _whole(
    sde: PeriodicSDE,
    arrays: tuple,
    rest: Transient,
    kind: type[Question[T]],
    layout: Layout,
    is_last: bool,
) -> tuple[T, Effort]:
    points, t0, duration = arrays
    start = rest.start if points is None else Start(points)
    problem = dataclasses.replace(rest, sde=sde, start=start, t0=t0, duration=duration)
    found, effort = kind.solve(march := March(problem, layout))
    return kind.completed(march, found) if is_last else found, effort


_compiled_whole = compiled_for_model(_whole)


def _traced(
    question: Question[T], problem: Transient, layout: Layout, constant: bool = False
) -> tuple[T, Effort]:
    """From points, the code is kept for the next call. A function is new each time."""
    arrays = jax.tree.map(on_host, (problem.start.points, problem.t0, problem.duration))
    work, blanks = _whole, dict[str, Any](sde=None, t0=None, duration=None)
    if problem.start.points is not None and problem.choices is None:
        work, blanks["start"] = _compiled_whole, None
    arguments = problem.sde, arrays, dataclasses.replace(problem, **blanks), type(question), layout
    return in_float64(lambda: work(*arguments, not constant), constant=constant)


def _staged(question: Question[T], asked: Asked, layout: Layout) -> tuple[T, Judged, AnyArray]:
    problem, limit = asked.problem, asked.limit
    found, effort = _traced(question, problem, layout)
    coarse, check = _traced(question, problem, _coarser(layout), constant=True)
    judged = judge(question, problem.sde, layout, jax.lax.stop_gradient((found, effort)), coarse)
    is_doubtful = jnp.stack([*judged.faults(limit), ~check.finished]).any()
    status = jnp.maximum(status_of(effort.finished, is_doubtful), effort.status)
    explain = functools.partial(Judged.messages, limit=limit, beyond_box=question.beyond_box)
    status = reported(status, judged, explain, problem.options)
    found = jax.tree.map(lambda a: jnp.where(status > Status.INACCURATE, jnp.nan, a), found)
    return found, judged, status


def _with_derivatives(
    question: Question[T], asked: Asked, march: March, effort: Effort
) -> tuple[T, list[str]]:
    """The plain call's answer once more, for JAX to follow; and any doubt about its derivatives."""
    pieces = 1 + -(len(effort.ages) - 1) % _STEP_MULTIPLE
    ages = np.append(effort.ages[:-2], np.linspace(effort.ages[-2], effort.ages[-1], 1 + pieces))
    assert march.flow.model is not None
    placed = has_rough_drift(march.flow.model, march.operator.grid, effort.elements.inner_nodes)
    choices = Choices(ages, effort.elements, placed, bool(effort.vectors))
    problem, rooms = asked.problem, [room for room in _ROOMS if room >= effort.vectors]
    for room in [problem.vectors] if problem.vectors else rooms:
        followed = dataclasses.replace(problem, vectors=room, choices=choices)
        found, own = _traced(question, followed, march.layout)
        finished, error = without_derivatives((own.finished, own.time_error))
        if not finished:
            raise ConvergenceError(STEP_FAILED)
        if error <= max(asked.tolerance, _LIKE_ERROR * effort.time_error):
            return found, []
    return found, [f"Derivatives may err by {error:.2g} in time. Raise `vectors` above {room}."]


def answer(question: Question[T], asked: Asked) -> tuple[T, Any, dict[str, Any]]:
    """What was found, the detail of its errors, and the records of a result."""
    problem, layout = asked.problem, asked.layout
    if layout is not None and asked.is_staged:
        found, judged, status = _staged(question, asked, layout)
        ending = {"status": status, "warnings": ()}
    else:
        known = asked._replace(problem=problem.known())
        with untraced(), solving():
            found, layout, judged = _plain(question, known)
            march = March(handed_on(known.problem, judged.effort), layout)
            if not problem.has_tracers:
                found = question.completed(march, found)
        messages = judged.messages(asked.limit, question.beyond_box)
        if problem.has_tracers:
            found, doubts = _with_derivatives(question, asked, march, judged.effort)
            messages += doubts
        ending = {"warnings": warn(*messages)}
    settings = Record(
        method="grid",
        automatic=asked.layout is None,
        tolerance=asked.tolerance,
        order=problem.order,
        backend=problem.options.backend,
        bounds=layout.grid.bounds,
        shape=layout.grid.shape,
        focus=_focus_setting(layout),
        elements=judged.effort.elements.edges,
    )
    diagnostics = Record(**judged.diagnostics, **ending)
    return found, judged.detail, {"settings": settings, "diagnostics": diagnostics}
