"""The first part of a transient, in elements whose widths follow the solution.

After a point start they grow geometrically. A forced model is followed to the end of a period. A
steady one is followed until only its slowest mode is left, and the rest is one exponential.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._course import Course, Pieces, highest_term, points, running_integral
from pfp_jax.discretisation._elements import STAGES, Elements
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Layer
from pfp_jax.grid_solvers._flow import Flow, at_points

Scalar = Float[AnyArray, ""]
Reader = Callable[
    [Operator, Fields, Float[AnyArray, "times cells"]], Float[AnyArray, "times columns"]
]
"""What to keep of a solution. It is linear, and its first columns are the rates of the exits."""

TINY = 1e-100
"""Keeps a quotient finite, and its derivatives too."""
_FIRST_WIDTH = 4
"""In times to cross a cell. Until then a point start is unresolved in space anyway."""
_LEAST_OPENING = 0.5
"""Of a period: enough for a start to grow as smooth in time as the forcing."""
_REJECTED = 4
"""A step is taken again if its error is this many times the aim."""
_LEAST_FACTOR, _MAX_FACTOR, _MAX_AGEING = 0.1, 4, 3
"""Limits on the change of width for the error, and for the time that has passed."""
_RATE_WEIGHT = 8
"""The density of log τ peaks at about 0.4, and its largest error is about 3 times the mean one."""
_SLIVER = 1e-12
"""An edge of the forcing this near has been reached."""
_EXHAUSTED = 1e-12
"""A survival below this is not followed further."""
_LONGEST_STEP = 1e9
"""In times to cross a cell. A shape that outlasts such a step has settled, as far as float64
can tell."""
_LONGEST_CYCLE = 1e30
"""Of the exponential tail, so that float32 holds it."""


def constant(value: AnyArray) -> AnyArray:
    """A choice made from values, which has no derivative."""
    return value if namespace(value) is np else jax.lax.stop_gradient(value)


def weight_of(mass: Scalar) -> Scalar:
    """What a relative error counts for, once only so much survives. The root keeps the tail of a
    survival curve right on a logarithmic plot, without following it to no end."""
    return namespace(mass).sqrt(abs(constant(mass)))


class Reached(NamedTuple):
    """Where the opening has got to."""

    phase: Scalar
    u: Layer
    width: Scalar
    """The next to try."""
    error: Scalar
    """The largest so far."""
    finished: Bool[AnyArray, ""]
    attempts: Int[AnyArray, ""]


def across(
    flow: Flow, read: Reader, elements: Elements, fields: Fields, start: Layer
) -> tuple[Float[AnyArray, "points cells"], Float[AnyArray, "points columns"]]:
    """The solution at the points of some elements, and what is read from it. Its mass is set to
    what has not left by the exits, as rounding in a long step would swamp a slow escape."""
    operator, weights = flow.operator, flow.operator.weights
    fields, u = at_points(fields, start, flow.propagator(elements, fields)(start))
    leaving = operator.exit_rates(fields, u).sum(axis=1).reshape(len(elements), -1)
    lost = elements.widths[:, None] * (leaving @ running_integral().T)
    lost = lost + flow.xp.append(0, flow.xp.cumsum(lost[:-1, -1]))[:, None]
    shapes = constant(abs(u) / (abs(u) @ weights + TINY)[:, None])
    u = u + (start @ weights - lost.ravel() - u @ weights)[:, None] * shapes
    return u, read(operator, fields, u)


def with_exponential_tail(operator: Operator, opening: Pieces, u: Layer) -> Course:
    """The whole course, if the shape stays as it is in `u`. Its cycle is half a lifetime."""
    xp, age, mass = namespace(opening, u), opening.edges[-1], u @ operator.weights
    last = opening.at(age)
    hazard = last[: len(operator.exits)].sum() / xp.maximum(mass, TINY)
    hazard = xp.where(mass < _EXHAUSTED, 1 / constant(age), xp.maximum(hazard, TINY))
    length = constant(xp.minimum(0.5 / hazard, _LONGEST_CYCLE))
    decay = xp.exp(-hazard * length * points())
    cycle = Pieces(length * np.arange(2), decay[None, :, None, None] * last)
    return Course(opening, cycle, -xp.expm1(-hazard * length).reshape(1, 1), xp.ones(1))


class Opening:
    def __init__(
        self,
        flow: Flow,
        read: Reader,
        start: Layer,
        phase: Scalar,
        span: Scalar,
        tolerance: float,
        for_derivatives: bool,
    ) -> None:
        """From a phase in [0, 1), for a `span` of periods that may be infinite.

        Derivatives hold modes that the solution may lack, as when it is symmetric or steady. Steps
        that are to serve them grow by a bounded factor, and go on after the shape has settled.
        """
        self._flow, self._read, self._start, self._tolerance = flow, read, start, tolerance
        self._for_derivatives = for_derivatives
        xp, grid, fields = flow.xp, flow.operator.grid, flow.period_fields
        crossings: AnyArray = sum(
            abs(fields[i]) / h + fields[grid.dim + i] / h**2 for i, h in enumerate(grid.spacing)
        )
        at_start = crossings.max(axis=0) @ abs(start) / abs(start).sum()
        self._crossing_time = constant(1 / (at_start + TINY))
        self._origin, self._horizon = phase, constant(phase + span)
        self._last = self._horizon
        if not flow.is_steady:
            self._last = xp.minimum(self._horizon, xp.ceil(phase + _LEAST_OPENING))

    def _next_edge(self, phase: Scalar, width: Scalar) -> Scalar:
        """About `width` on, in equal steps to the forcing's next edge."""
        xp = self._flow.xp
        # Under vmap a member that has finished still takes steps, which must have a width.
        last = xp.where(phase < self._last, self._last, np.inf)
        if self._flow.is_steady:
            return xp.minimum(phase + width, last)
        edges = xp.asarray(self._flow.elements.edges)
        edges = xp.concatenate([edges, edges + 1, xp.full(1, 3.0)])
        limit = constant(edges[xp.searchsorted(edges, phase + _SLIVER)])
        limit = xp.minimum(limit, last)
        steps = xp.ceil(constant(limit - phase) / width)
        return xp.where(steps > 1, phase + (limit - phase) / steps, limit)

    def _has_settled(
        self, end: Scalar, width: Scalar, u: AnyArray, values: AnyArray
    ) -> Bool[AnyArray, ""]:
        """Whether a steady model's shape and hazard will change no more, while anything is left."""
        xp, operator = self._flow.xp, self._flow.operator
        before, after = u[0] @ operator.weights + TINY, u[-1] @ operator.weights + TINY
        hazards = values[:, : len(operator.exits)].sum(axis=1)
        change = abs(u[-1] / after - u[0] / before).sum()
        change += abs(hazards[-1] / after - hazards[0] / before) / (abs(hazards[-1] / after) + TINY)
        lives = xp.minimum(self._horizon - end + width, _LONGEST_STEP * self._crossing_time)
        share_of_life = xp.clip(width / lives, 1 - after / before, 1)
        if self._for_derivatives:
            return (after < _EXHAUSTED) | (width > _LONGEST_STEP * self._crossing_time)
        return (after < _EXHAUSTED) | (change < self._tolerance * share_of_life)

    def _error(self, u: AnyArray, values: AnyArray, age: Scalar) -> Scalar:
        """Within an element: of the state, and of the density of log τ."""
        xp, operator = self._flow.xp, self._flow.operator
        in_state = xp.linalg.norm(highest_term() @ u) / (xp.linalg.norm(u[0]) + TINY)
        in_rates = abs(highest_term() @ values[:, : len(operator.exits)]).sum() * age
        return xp.maximum(in_state * weight_of(u[0] @ operator.weights), _RATE_WEIGHT * in_rates)

    def _step(self, state: Reached) -> tuple[Reached, tuple[Scalar, AnyArray]]:
        xp, end = self._flow.xp, self._next_edge(state.phase, state.width)
        element = Elements(xp.stack([state.phase, end]), jumps=self._flow.elements.jumps)
        u, values = across(self._flow, self._read, element, self._flow.fields(element), state.u)
        known, width, age = constant(u), constant(end - state.phase), state.phase - self._origin
        error = xp.where(age > 0, self._error(known, constant(values), constant(age) + width), 0)
        accepted = ~(error > _REJECTED * self._tolerance)

        factor = (self._tolerance / (error + TINY)) ** (1 / STAGES)
        factor = xp.where(age > 0, xp.clip(factor, _LEAST_FACTOR, _MAX_FACTOR), 1 / 2)
        # A spreading density slows down in proportion to its age.
        ageing = xp.minimum(1 + width / constant(age + TINY), _MAX_AGEING)
        wanted = width * factor * xp.where(accepted, ageing, 1 / 2)
        wanted = xp.where(factor == _MAX_FACTOR, xp.maximum(wanted, state.width), wanted)
        if self._for_derivatives:
            wanted = xp.minimum(wanted, _MAX_AGEING * (constant(age) + width))

        finished = (end >= self._last) | xp.isnan(known[-1].sum())
        if self._flow.is_steady:
            finished |= self._has_settled(constant(end), width, known, constant(values))
        stayed = state._replace(width=wanted, attempts=state.attempts + 1)
        error = xp.maximum(state.error, error)
        moved = stayed._replace(phase=end, u=u[-1], error=error, finished=finished)
        state = jax.tree.map(lambda new, old: xp.where(accepted, new, old), moved, stayed)
        return state, (xp.where(accepted, state.phase - self._origin, 0), values)

    def run(self, capacity: int, report: Callable[[], object]) -> tuple[Pieces, Reached]:
        """At most `capacity` steps, counting those that are taken again."""
        xp = self._flow.xp

        def step(state: Reached) -> tuple[Reached, tuple[Scalar, AnyArray]]:
            report()
            return self._step(state)

        width = _FIRST_WIDTH * self._crossing_time
        phase = xp.asarray(self._origin, float)
        state = Reached(phase, self._start, width, xp.zeros(()), np.False_, np.int32(0))
        state, (ends, values) = _loops.collect(xp, lambda s: ~s.finished, step, state, capacity)
        if xp is np:
            return Pieces(np.append(0, ends[ends > 0]), values[ends > 0]), state
        # A step that was not kept has no width. It ends where the last good one did.
        latest = jax.lax.cummax(xp.where(ends > 0, np.arange(capacity), 0))
        return Pieces(xp.append(0, ends[latest]), values), state
