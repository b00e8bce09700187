"""The course of a model from a start, on one grid: on the host, or traced."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._progress import progress_bar
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._absorbing import are_inside, walls_are_faulty
from pfp_jax.core._boundaries import Line, Walls
from pfp_jax.core._chart import Chart, Ends, Foci, Points
from pfp_jax.core._coefficients import concrete, has_tracers
from pfp_jax.core._cut_cells import CutCells
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import gauss
from pfp_jax.core._observable import Observable
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._start import NOTHING_INSIDE, Start, check_sign
from pfp_jax.discretisation import _deposit
from pfp_jax.discretisation._course import Course, Pieces, points
from pfp_jax.discretisation._elements import STAGES, STEADY, Elements, pieces_for
from pfp_jax.discretisation._fields import checked_fields, traced_fields
from pfp_jax.discretisation._frame import Frame
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Layer
from pfp_jax.discretisation._propagator import Accuracy
from pfp_jax.grid_solvers._backends import SolverOptions
from pfp_jax.grid_solvers._cells import Cells, snapped
from pfp_jax.grid_solvers._cycles import Cycles, Projection, traced_cycles
from pfp_jax.grid_solvers._flow import Flow, compiled_if_traced
from pfp_jax.grid_solvers._opening import (
    Opening,
    Reader,
    Scalar,
    across,
    constant,
    with_exponential_tail,
)
from pfp_jax.grid_solvers._request import GivenElements, Request, widened

Side = tuple[int, int]
"""A coordinate, and 0 for its low end or 1 for its high one."""

_TRACED_STEPS, TRACED_VECTORS = 80, 64
"""Room that a traced call gets by default. What it does not use costs memory, but no time."""
_MAX_STEPS, MAX_VECTORS = 20_000, 200
_MAX_ELEMENTS = 256
_MARGIN_OF_ERROR = 4
"""An error within this factor of its aim is not worth another pass."""
_UNRESOLVED = 0.01
"""Below this, an error in time that cutting does not halve is rounding's."""
_RESIDUAL_SHARE, _LEAST_RESIDUAL = 3e-3, 1e-12
"""Of the error in time: each step's residual, as many of them add up."""
_MARGIN = 1 + 1e-5
"""Of the duration, so that its end is still inside after rounding to float32."""
_GAUSS_NODES = {1: 4, 2: 3, 3: 2}
"""Along each axis of a cell, for a start that jumps."""


class Choices(NamedTuple):
    """What a plain call chose. JAX follows the same steps, with no check and no search for them."""

    ages: Float[np.ndarray, " edges"]
    """Of the opening's elements, in periods."""
    elements: Elements
    placed: bool
    """Whether the drift has jumps in x to place."""
    has_cycles: bool


@dataclass(frozen=True)
class Transient:
    """What is asked, checked. The model, the start and the times may be traced."""

    sde: PeriodicSDE
    start: Start
    t0: Any
    duration: Any
    """None for a first passage."""
    order: int
    options: SolverOptions
    """Their `tolerance` is the aim for errors in time."""
    elements: GivenElements | None = None
    steps: int | None = None
    vectors: int | None = None
    for_derivatives: bool = False
    choices: Choices | None = None

    @property
    def has_tracers(self) -> bool:
        return has_tracers(self.sde) or is_traced(self.start.arrays, self.t0, self.duration)

    def known(self) -> Self:
        """At its present values, if it is being differentiated."""
        t0, duration = jax.tree.map(float, without_derivatives((self.t0, self.duration)))
        sde, start = concrete(self.sde), self.start.known()
        return dataclasses.replace(self, sde=sde, start=start, t0=t0, duration=duration)


class Layout(NamedTuple):
    """Where the cells go."""

    grid: Grid
    foci: Foci | None = None
    far: tuple[Side, ...] = ()
    """Ends of the box that absorb, but stand for infinity."""


class Effort(NamedTuple):
    """What a march took, and how it ended."""

    elements: Elements
    ages: Float[AnyArray, " edges"]
    steps: Int[AnyArray, ""]
    vectors: Int[AnyArray, ""]
    time_error: Scalar
    """Relative, within elements and from the projection."""
    finished: Bool[AnyArray, ""]
    """False if the steps ran out, or one of them failed."""
    status: Int[AnyArray, ""]
    """Stands for an error that a plain call would raise about the model or the start."""


class March:
    """One problem on one grid. If the problem has tracers, this lives within `in_float64`."""

    def __init__(self, problem: Transient, layout: Layout) -> None:
        grid = layout.grid
        self.problem, self.layout = problem, layout
        self.xp = jnp if problem.has_tracers else np
        self.sde = sde = problem.sde if self.xp is np else widened(problem.sde)
        self.t0 = self.xp.asarray(problem.t0, float)
        self._frame = Frame(_with_far_walls(sde, layout), grid, layout.foci)
        model = self._frame.model()
        self.operator = Operator.of(model, grid, problem.order)
        request = Request(self.operator, problem.options, problem.elements)
        self._status: Int[AnyArray, ""]
        if problem.choices is not None:
            elements, fields = problem.choices.elements, self._chosen_fields(model, problem.choices)
        elif self.xp is np:
            elements, self._forcing_error = request.timing(model)
            fields, self._status = checked_fields(model, self.operator, elements.inner_nodes), 0
        else:
            elements, fields, context, self._status = request.traced_problem(model)
            self._forcing_error = context.forcing_error
        rtol = max(_RESIDUAL_SHARE * problem.options.tolerance, _LEAST_RESIDUAL)
        accuracy = Accuracy(rtol, problem.options.max_iterations)
        solver = problem.options.backend, accuracy, self.xp
        self.flow = Flow(model, self.operator, elements, fields, *solver)

    def _chosen_fields(self, model: PeriodicSDE, choices: Choices) -> Fields:
        """Those of the period. The opening's come from the same call, and are kept."""
        is_steady, jumps = choices.elements.stages == STEADY.stages, choices.elements.jumps
        phase = 0.0 if is_steady else self.t0 / self.sde.period % 1
        opening = Elements(jnp.append(phase, constant(phase) + choices.ages[1:]), jumps=jumps)
        nodes = choices.elements.inner_nodes
        phases = nodes if is_steady else jnp.append(nodes, opening.inner_nodes)
        fields = traced_fields(model, self.operator, phases, choices.placed)
        self._opening = opening, None if is_steady else [f[len(nodes) :] for f in fields]
        return [f[: len(nodes)] for f in fields]

    def cells(self, elements: Elements) -> Cells:
        """Where the cells are through the period."""
        edges = self.xp.asarray(elements.edges) if self._frame.moves else np.arange(2.0)
        ends = self._frame.ends_at(Pieces(edges, None).times * self.sde.period)
        operator, chart = self.operator, None if self._frame.is_identity else self._frame.chart
        layout = operator.grid, operator.edges, operator.order
        return Cells(*layout, self.sde.period, Pieces(edges, ends), chart)

    def start(self, pointwise: bool) -> Layer:
        """With `pointwise`, a smooth start keeps its values. Otherwise it keeps its integrals
        against smooth functions, which is more accurate if it does not vanish at a wall."""
        start, operator, chart = self.problem.start, self.operator, self._frame.chart
        grid, ends, function = operator.grid, self._frame.ends_at(self.t0), start.function
        if function is None:
            u = _from_points(operator, chart, ends, self.xp.asarray(start.points, float))
            if self.xp is np and np.isnan(u).any():
                raise ValueError("`start` lies outside the grid's `bounds`. Widen the box.")
        elif function.is_smooth:
            x, slope, *_ = chart.to_model(ends, grid.points.reshape(-1, grid.dim))
            u = self._checked(function(x)[:, 0] * slope.prod(axis=1))
            u = u if pointwise else _deposit.from_cells(operator, u * operator.weights)
        else:

            def in_box(y: AnyArray) -> AnyArray:
                x, slope, *_ = chart.to_model(ends, y)
                return function.value(x) * slope.prod()

            cut = CutCells(Observable.of(in_box, grid.dim), grid, nodes := _GAUSS_NODES[grid.dim])
            u = _deposit.from_nodes(operator, gauss(nodes)[0], self._checked(cut.weights()[..., 0]))
        return u / (u @ operator.weights)

    def _checked(self, masses: AnyArray) -> AnyArray:
        if self.xp is np:
            if not np.isfinite(masses).all():
                raise ValueError("`start` is not finite everywhere on the grid. Correct it.")
            check_sign(masses)
            if not masses.sum() > 0:
                raise ValueError(NOTHING_INSIDE)
        return self.xp.asarray(masses, float)

    def _faults(self, start: Layer) -> Int[AnyArray, ""]:
        if self.xp is np:
            return np.int32(Status.OK)
        faults = [*walls_are_faulty(self.sde), *self._frame.faults().values()]
        if self.problem.start.points is not None:
            faults.append(~are_inside(self.sde, self.t0, self.problem.start.points).all())
        if self.problem.duration is not None:
            faults.append(~(jnp.asarray(self.problem.duration) >= 0))
        faults.append(~jnp.isfinite(start).all())
        return jnp.maximum(self._status, jnp.stack(faults).any() * np.int32(Status.NOT_FINITE))

    def _room(self, given: int | None, traced: int, most: int, columns: int) -> int:
        """How many steps or vectors there may be, if each stores so many columns."""
        fit = int(self.problem.options.memory // (2 * 8 * len(points()) * columns))
        return given or max(2, min(fit, most if self.xp is np else traced))

    def run(self, read: Reader, start: Layer, label: str) -> tuple[Course, Effort]:
        problem, flow, xp = self.problem, self.flow, self.xp
        phase = 0.0 if flow.is_steady else self.t0 / self.sde.period % 1
        if problem.duration is not None:
            span = xp.maximum(_MARGIN * problem.duration / self.sde.period, 1e-11)
        else:
            span = xp.asarray(np.inf)
        aim = problem.options.tolerance
        if problem.choices is not None:
            vectors = problem.vectors if problem.choices.has_cycles else None
            return _followed(flow.without_model, read, *self._opening, start, span, aim, vectors)
        columns = read(flow.operator, [f[:1] for f in flow.period_fields], start[None]).shape[1]
        opening = Opening(flow, read, start, phase, span, aim, problem.for_derivatives)
        room = self._room(problem.steps, _TRACED_STEPS + len(flow.elements), _MAX_STEPS, columns)
        with progress_bar(label, None, "steps", problem.options.progress and xp is np) as bar:
            pieces, reached = opening.run(room, bar.update)
            if xp is np and not reached.finished:
                raise ConvergenceError(out_of_steps(room))
            finished = reached.finished & xp.isfinite(reached.u).all()
            counts = flow.elements, pieces.edges, reached.attempts, np.int32(0)
            error = reached.error + self._forcing_error
            effort = Effort(*counts, error, finished, self._faults(start))
            if flow.is_steady or (xp is np and reached.phase >= phase + span):
                return with_exponential_tail(flow.operator, pieces, reached.u), effort
            left = span - pieces.edges[-1]
            cycles, elements = self._cycles(read, reached.u, left, columns, bar.update)
        return _joined(pieces, cycles, left, effort._replace(elements=elements))

    def _cycles(
        self, read: Reader, u: Layer, periods: Scalar, columns: int, report: Callable[[], object]
    ) -> tuple[Cycles, Elements]:
        """On the host, the elements are cut until the first vector is resolved, and then all."""
        problem, elements, aim = self.problem, self.flow.elements, self.problem.options.tolerance

        def room() -> int:
            stored = len(elements) * (columns + len(u) // STAGES)
            return self._room(problem.vectors, TRACED_VECTORS, MAX_VECTORS, stored)

        if self.xp is not np:
            return traced_cycles(self.flow, read, u, periods, aim, room()), elements
        is_probe, last_error = True, np.inf
        projection = Projection(self.flow, read, elements, u, periods, aim)
        while True:
            cycles = projection.run(1 if is_probe else room(), report)
            error = cycles.time_errors.max()
            can_gain = (error < last_error / 2 or error > _UNRESOLVED) and (
                is_probe or cycles.error < max(error / 100, aim)
            )
            if error > _MARGIN_OF_ERROR * aim and can_gain and len(elements) < _MAX_ELEMENTS:
                elements, last_error = elements.split(pieces_for(cycles.time_errors, aim)), error
                projection = Projection(self.flow, read, elements, u, periods, aim)
            elif is_probe:
                is_probe, last_error = False, np.inf
            else:
                return cycles, elements


@compiled_if_traced
def _from_points(operator: Operator, chart: Chart, ends: Ends, x: Points) -> Layer:
    """NaN if any is outside the box."""
    y, are_in_box = snapped(chart.bounds, operator.edges, chart.to_box(ends, x))
    return namespace(y).where(are_in_box.all(), _deposit.from_points(operator, y), np.nan)


def _joined(opening: Pieces, cycles: Cycles, left: Scalar, effort: Effort) -> tuple[Course, Effort]:
    xp, error = namespace(cycles), (left > 0) * (cycles.error + cycles.time_errors.max())
    return Course(opening, cycles.pieces, cycles.loss, cycles.start), effort._replace(
        vectors=cycles.vectors,
        time_error=xp.maximum(effort.time_error, error),
        finished=effort.finished & xp.isfinite(cycles.loss).all(),
    )


@eqx.filter_jit
def _followed(
    flow: Flow,
    read: Reader,
    opening: Elements,
    fields: Fields | None,
    start: Layer,
    span: Scalar,
    aim: float,
    vectors: int | None,
) -> tuple[Course, Effort]:
    """With a given opening, which is then one linear solve. A steady model needs no `fields`."""
    u, values = across(flow, read, opening, fields or flow.fields(opening), start)
    ages = jnp.asarray(opening.edges) - opening.edges[0]
    pieces = Pieces(ages, values.reshape(len(opening), len(points()), -1))
    effort = Effort(flow.elements, ages, len(opening), 0, 0.0, jnp.isfinite(u).all(), 0)
    if vectors is None:
        return with_exponential_tail(flow.operator, pieces, u[-1]), effort
    left = span - ages[-1]
    return _joined(pieces, traced_cycles(flow, read, u[-1], left, aim, vectors), left, effort)


def _with_far_walls(sde: PeriodicSDE, layout: Layout) -> PeriodicSDE:
    axes = list(sde.axes)
    for index, side in layout.far:
        axis = axes[index] or Line()
        ends, absorbs = [axis.low, axis.high], axis.absorbs[1 - side]
        ends[side] = layout.grid.bounds[index][side]
        axes[index] = Walls(ends[0], ends[1], "both" if absorbs else "high" if side else "low")
    return eqx.tree_at(lambda model: model.axes, sde, tuple(axes)) if layout.far else sde


def out_of_steps(steps: int | str) -> str:
    return (
        f"The density was not followed to the end in {steps} time steps. Raise `steps` or "
        f"`tolerance`, or use a smaller `grid` or a shorter duration."
    )
