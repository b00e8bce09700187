"""How what leaves by absorbing walls comes back, so that a periodic density exists.

With a reset, the flux j through a wall's faces is a source δ(x − reset) j(t − refractory). With
none, the survivors are rescaled: ∂ₜu = Lu + k(t)u, where k is their rate of escape.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._absorbing import resetting_walls
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._delay import delay_matrix
from pfp_jax.discretisation._deposit import shares_along, unwiggled
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._exits import Exit
from pfp_jax.discretisation._frame import Frame
from pfp_jax.discretisation._held import Faces, Held
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Nodal

PerNode = Float[AnyArray, " nodes"]

ON_WALL = 1e-4
"""In cells: room for a reset and a wall that were rounded to float32."""


def _deposit(operator: Operator, axis: int, y: PerNode) -> Float[AnyArray, "nodes size"]:
    """Unit sources along one axis, which act on a smooth function as its value at each y does."""
    xp, (size, h) = namespace(y), (operator.grid.shape[axis], operator.grid.spacing[axis])
    bounds, edges = operator.grid.bounds[axis], operator.edges[axis]
    line = Operator(Grid([bounds], size), (edges,), operator.order, sharp=operator.sharp)
    source = unwiggled(line, shares_along(line, 0, y), transpose=True)
    for end, edge, cell in zip(bounds, edges, (0, size - 1), strict=True):
        if edge is Edge.WALL:  # on it, the source is a flux through it, and leaves no kink
            source = xp.where(abs(y[:, None] - end) < ON_WALL * h, np.arange(size) == cell, source)
    return source / line.weights.copy()


class Reset(eqx.Module):
    """One coordinate's, at the nodes of a period."""

    axis: int = eqx.field(static=True)
    place: PerNode
    """In the box's coordinate, where it moves if a wall does."""
    deposit: Float[AnyArray, "nodes size"]
    wait: Float[AnyArray, ""]
    """The refractory time, in periods."""
    delay: Float[AnyArray, "nodes nodes"] | None
    held: Held | None

    def on(self, operator: Operator) -> Self:
        """For other stencils on the same grid."""
        return replace(self, deposit=_deposit(operator, self.axis, self.place))

    def arrivals(self, flow: Faces, transpose: bool = False) -> Faces:
        """What comes back at each node, from what leaves at all of them."""
        if self.delay is None:
            return flow
        held = self.held or (lambda flow, _: flow)
        return self.delay.T @ held(flow, True) if transpose else held(self.delay @ flow, False)

    def source(self, grid: Grid, arrivals: Faces) -> Nodal:
        before = int(np.prod(grid.shape[: self.axis]))
        spread = arrivals.reshape(len(arrivals), before, 1, -1) * self.deposit[:, None, :, None]
        return spread.reshape(len(arrivals), -1)

    def reading(self, grid: Grid, values: Nodal) -> Faces:
        """The transpose of `source`."""
        before = int(np.prod(grid.shape[: self.axis]))
        lines = values.reshape(len(values), before, grid.shape[self.axis], -1)
        return (lines * self.deposit[:, None, :, None]).sum(axis=2).reshape(len(values), -1)


Resets = tuple[Reset, ...]


def reset_places(frame: Frame, phases: PerNode) -> dict[int, PerNode]:
    """By coordinate, where its reset lies in the box."""
    ends, bounds = frame.ends_at(phases * frame.sde.period), frame.chart.bounds
    places = {}
    for axis, walls in resetting_walls(frame.sde).items():
        share = (walls.reset - ends[:, 0, axis]) / (ends[:, 1, axis] - ends[:, 0, axis])
        places[axis] = bounds[0, axis] + share * (bounds[1, axis] - bounds[0, axis])
    return places


def resets_of(frame: Frame, operator: Operator, elements: Elements, held_steps: int) -> Resets:
    """`held_steps` is zero if there is no refractory time."""
    sde, walls, found = frame.sde, resetting_walls(frame.sde), []
    for axis, place in reset_places(frame, elements.nodes).items():
        wait, delay, held = walls[axis].refractory / sde.period, None, None
        wait = namespace(wait).asarray(wait)
        if not held_steps:  # it is zero, and the root makes its derivative NaN and not wrong
            wait = namespace(wait).sqrt(walls[axis].refractory ** 2) / sde.period
        else:
            delay = delay_matrix(elements, wait)
            held = Held.of(sde, operator, axis, elements, wait, held_steps) if sde.dim > 1 else None
        found.append(Reset(axis, place, _deposit(operator, axis, place), wait, delay, held))
    return tuple(found)


class _Drain(NamedTuple):
    """An absorbing wall, with its coefficients at the nodes."""

    wall: Exit
    coefficients: Float[AnyArray, "depth nodes ..."]

    def flow(self, u: Nodal) -> Faces:
        return self.wall.flux(self.coefficients, u).reshape(len(u), -1)

    def rate(self, u: Nodal) -> PerNode:
        return self.flow(u) @ self.wall.areas.ravel()

    def pulled_back(self, values: Faces) -> Nodal:
        """The transpose of `flow`."""
        return self.wall.spread(self.coefficients * values.reshape(self.coefficients.shape[1:]))


class Reentry(NamedTuple):
    """R(u), such that ∂ₜu = Lu + R(u) keeps the probability. It is of first degree in u."""

    operator: Operator
    drains: list[_Drain]
    resets: Resets

    @classmethod
    def of(cls, operator: Operator, fields: Fields, resets: Resets) -> Self:
        pairs = zip(operator.exits, operator.exit_coefficients(fields), strict=True)
        return cls(operator, [_Drain(*pair) for pair in pairs], resets)

    @property
    def final(self) -> list[_Drain]:
        """The walls with no reset."""
        reset_axes = [reset.axis for reset in self.resets]
        return [drain for drain in self.drains if drain.wall.axis not in reset_axes]

    def _feeding(self, reset: Reset) -> list[_Drain]:
        return [drain for drain in self.drains if drain.wall.axis == reset.axis]

    def rates(self, u: Nodal) -> Float[AnyArray, "nodes exits"]:
        rates = [drain.rate(u) for drain in self.drains]
        return namespace(rates).stack(rates, axis=1)

    def fired(self, reset: Reset, u: Nodal) -> Faces:
        return sum(drain.flow(u) for drain in self._feeding(reset))

    def escaped(self, u: Nodal) -> PerNode:
        return sum(drain.rate(u) for drain in self.final)

    def escaped_transposed(self, values: PerNode) -> Nodal:
        return sum(d.pulled_back(values[:, None] * d.wall.areas.ravel()) for d in self.final)

    def mass(self, u: Nodal) -> PerNode:
        return u @ self.operator.weights.copy()

    def held(self, u: Nodal) -> PerNode:
        """Its mean over the period is the mean of the refractory mass."""
        waiting = (r.wait * drain.rate(u) for r in self.resets for drain in self._feeding(r))
        return sum(waiting, np.zeros(len(u)))

    def returned(self, u: Nodal) -> Nodal:
        """The resets' part, which is linear."""
        grid = self.operator.grid
        return sum(r.source(grid, r.arrivals(self.fired(r, u))) for r in self.resets)

    def returned_transposed(self, values: Nodal) -> Nodal:
        total = 0
        for reset in self.resets:
            flow = reset.arrivals(reset.reading(self.operator.grid, values), transpose=True)
            total += sum(drain.pulled_back(flow) for drain in self._feeding(reset))
        return total

    def __call__(self, u: Nodal) -> Nodal:
        rescaled = (self.escaped(u) / self.mass(u))[:, None] * u if self.final else 0
        return self.returned(u) + rescaled
