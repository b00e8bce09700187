"""Posing a model with absorbing walls on a grid, and reading the density and its rates off."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._absorbing import absorbing_walls, resetting_walls, walls_are_faulty
from pfp_jax.core._forcing import sample_phases
from pfp_jax.core._kinks import Kink
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation import _held
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._frame import Frame
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Nodal
from pfp_jax.discretisation._reentry import ON_WALL, Reentry, Reset, Resets, reset_places, resets_of

_MAX_HELD_PERIODS = 8
"""The steps through a refractory time grow with it up to this length, and then its error does."""
_CLEAR_OF_EDGES = (6, 9)
"""In cells. Nearer an edge than this the stencils are not central, and a kink is left as it is."""

HELD_AMONG_WALLS = (
    "pfp.solve cannot serve a `refractory` time when another coordinate has an absorbing wall too. "
    "Use pfp.monte_carlo or pfp.average."
)


def has_waits_among_walls(sde: PeriodicSDE) -> Bool[AnyArray, ""]:
    """Whether a path that is held at one reset may be absorbed elsewhere. No grid here holds it."""
    waits = without_derivatives([walls.refractory for walls in resetting_walls(sde).values()])
    return np.bool_(len(absorbing_walls(sde)) > 1) & (sum(waits) > 0)


def held_steps(sde: PeriodicSDE) -> int:
    """Through the refractory time; zero if there is none."""
    if len(absorbing_walls(sde)) > 1:
        return 0
    for walls in resetting_walls(sde).values():
        if is_traced(walls.refractory) or walls.refractory > 0:
            wait, period = without_derivatives((walls.refractory, sde.period))
            periods = 1 if is_traced(wait, period) else math.ceil(float(wait) / float(period))
            return _held.STEPS * min(max(periods, 1), _MAX_HELD_PERIODS)
    return 0


class Coefficients(NamedTuple):
    """All that the discrete equations take from a model."""

    fields: Fields
    resets: Resets = ()
    ends: Float[AnyArray, "#nodes 2 dim"] | None = None
    """Of the box, among absorbing walls."""


class Posed:
    """A model as the operator's grid sees it. Without absorbing walls that is the model itself."""

    def __init__(self, sde: PeriodicSDE, operator: Operator, steps: int | None = None) -> None:
        """A model that has been traced since `held_steps` was read from it needs those `steps`."""
        self._sde, self._operator, self.model = sde, operator, sde
        self._steps = held_steps(sde) if steps is None else steps
        self._frame = Frame(sde, operator.grid, edges=operator.edges)
        if operator.exits:
            self.model = self._frame.model()

    def coefficients(self, elements: Elements, fields: Fields) -> Coefficients:
        """With the `fields` of its `model`."""
        if not self._operator.exits:
            return Coefficients(fields)
        resets = resets_of(self._frame, self._operator, elements, self._steps)
        phases = elements.nodes if self._frame.moves else np.zeros(1)
        return Coefficients(fields, resets, self._frame.ends_at(phases * self._sde.period))

    def faults(self) -> dict[str, Bool[AnyArray, ""]]:
        """Whether each of these messages applies. The model may be traced."""
        faults = {HELD_AMONG_WALLS: has_waits_among_walls(self._sde)}
        phases, grid = sample_phases() if self._frame.moves else np.zeros(1), self._operator.grid
        for axis, places in reset_places(self._frame, phases).items():
            (low, high), slack = grid.bounds[axis], ON_WALL * grid.spacing[axis]
            message = (
                f"`reset` lies outside the grid's `bounds` in coordinate {axis}. Widen the box."
            )
            faults[message] = ((places < low - slack) | (places > high + slack)).any()
        return faults

    def check(self) -> None:
        """Of a concrete model."""
        for message, applies in self.faults().items():
            if applies:
                raise ValueError(message)

    def is_faulty(self) -> Bool[AnyArray, ""]:
        """For a traced model, whether a plain call would refuse its walls."""
        if not self._operator.exits:
            return np.False_
        faults = [*self.faults().values(), *self._frame.faults().values()]
        faults += walls_are_faulty(self._sde)
        return namespace(faults).stack(faults).any()


def kink_of(reentry: Reentry, reset: Reset, fields: Fields, u: Nodal) -> Kink:
    """Noise turns a source j into a step of −2j/Σ in the slope. Once the drift outruns it within a
    cell, the density jumps instead, and the kink fades out."""
    operator, axis, xp = reentry.operator, reset.axis, namespace(u, fields, reset)
    grid, h = operator.grid, operator.grid.spacing[axis]
    place = (reset.place - grid.bounds[axis][0]) / h - 0.5
    drift, variance = (reset.reading(grid, fields[i]) for i in (axis, grid.dim + axis))
    both = variance**2 + (drift * h) ** 2
    size = (
        -2 * h**2 * variance / xp.where(both > 0, both, 1) * reset.arrivals(reentry.fired(reset, u))
    )
    nearest, clear = _CLEAR_OF_EDGES
    room = xp.minimum(place, grid.shape[axis] - 1 - place)
    size = size * xp.clip((room - nearest) / (clear - nearest), 0, 1)[:, None]
    shape = (*grid.shape[:axis], 1, *grid.shape[axis + 1 :])
    return Kink(axis, operator.order, place, size.reshape(-1, *shape))


class Outcome(NamedTuple):
    """All that a result takes from a solve among walls. Time is in periods."""

    masses: Nodal
    rates: Float[AnyArray, "nodes exits"]
    held: Float[AnyArray, ""]
    """The mean share of the paths that is refractory."""
    kinks: tuple[Kink, ...]
    ends: Float[AnyArray, "#nodes 2 dim"]


def outcome(operator: Operator, elements: Elements, given: Coefficients, u: Nodal) -> Outcome:
    """Scaled so that free and refractory paths make up one."""
    reentry = Reentry.of(operator, given.fields, given.resets)
    free, held = (elements.quadrature @ part(u) for part in (reentry.mass, reentry.held))
    u = u / (free + held)
    kinks = tuple(kink_of(reentry, reset, given.fields, u) for reset in given.resets)
    return Outcome(u, reentry.rates(u), held / (free + held), kinks, given.ends)
