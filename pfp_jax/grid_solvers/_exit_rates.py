"""How far a density among absorbing walls, and its flux through them, can be trusted."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._interpolation import lagrange
from pfp_jax.discretisation._degenerate_walls import beside, extended, walls
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._period import KRYLOV_VECTORS, Nodal
from pfp_jax.discretisation._periodic_system import Converged, Scalar
from pfp_jax.discretisation._reentry import ON_WALL, Reentry
from pfp_jax.discretisation._reentry_system import ReentrySystem
from pfp_jax.discretisation._windows import difference
from pfp_jax.grid_solvers._assessment import (
    MAX_ERROR,
    SAFETY,
    Context,
    Errors,
    Truncation,
    measure,
    truncation,
)
from pfp_jax.grid_solvers._walled import kink_of

Rates = Float[AnyArray, "nodes exits"]

_ESTIMATE_TOLERANCE = 1e-4
"""Most of the defect lies at the kink, and moves no rate. So the rest needs more digits."""
_LEAK_TOLERANCE = 0.01
_KINK_CELLS, _KINK_ORDER, _KINK_ERROR = 4, 6, 1 / 20
"""Within so many cells of a reset, the error is this share of the difference of that order."""
_WALL_CELLS = 10
"""The reach of the stencils at a wall, and of a source's."""
_TINY = 1e-150


class RateErrors(NamedTuple):
    of_means: Float[AnyArray, " exits"]
    """Of each wall's mean rate, per period."""
    space: Scalar
    """Of the total rate, relative and in L2 over the period. So is the next."""
    time: Scalar

    @classmethod
    def like(cls, exits: int) -> Self:
        return cls(np.zeros(exits), np.zeros(()), np.zeros(()))

    @property
    def total(self) -> Scalar:
        return self.space + self.time

    @property
    def is_doubtful(self) -> Bool[AnyArray, ""]:
        return self.total > MAX_ERROR

    def messages(self, fix_in_time: str) -> list[str]:
        if not self.is_doubtful:
            return []
        fix = "Raise the grid's `shape`, or widen its `bounds`."
        return [
            f"The flux through the absorbing walls is not resolved: its error is about "
            f"{self.total:.2g}. {fix if self.space > self.time else fix_in_time}"
        ]


def _root_mean_square(elements: Elements, rates: Rates) -> Scalar:
    return (elements.quadrature @ rates.sum(axis=1) ** 2) ** 0.5 + _TINY


def as_signal(elements: Elements, rates: Rates) -> Float[AnyArray, "nodes 2"]:
    """The total rate, in a form whose `Elements.errors` are shares of its usual size."""
    xp, total = namespace(rates, elements), rates.sum(axis=1) / _root_mean_square(elements, rates)
    if elements.jumps and elements.stages > 1:  # it jumps with the noise, and that is no error
        own, nodes = total.reshape(len(elements), -1), radau(elements.stages)[0]
        steps = own[:, :-1] @ lagrange(nodes[:-1], 0.0) - xp.roll(own[:, -1], 1)
        total = (own - steps[:, None] * (1 - nodes)).ravel()
    return xp.stack([total, xp.ones_like(total)], axis=1)


def _has_kink_at_wall(reentry: Reentry) -> Bool[AnyArray, ""]:
    """A reset on the wall itself leaves none."""
    found, grid = np.False_, reentry.operator.grid
    for reset in reentry.resets:
        for end, edge in zip(
            grid.bounds[reset.axis], reentry.operator.edges[reset.axis], strict=True
        ):
            cells = abs(reset.place - end) / grid.spacing[reset.axis]
            found = found | (not edge.is_open) & ((cells > ON_WALL) & (cells < _WALL_CELLS)).any()
    return found


def _rate_changes(
    system: ReentrySystem, u: Nodal, correction: Nodal, is_blunt: Bool[AnyArray, ""]
) -> Rates:
    """What stencils two orders higher would change."""

    def rates(reentry: Reentry, z: Nodal) -> Rates:
        total = system.period.elements.quadrature @ (reentry.mass(z) + reentry.held(z))
        return reentry.rates(z) / total

    blunt, sharp = (rates(system.finer(s), u + correction) for s in (False, True))
    return system.xp.where(is_blunt, blunt, sharp) - rates(system.reentry, u)


def _leak(system: ReentrySystem, u: Nodal) -> tuple[Nodal, Float[AnyArray, "2 dim"]]:
    """What the open edges would lose if they took paths at the drift's speed, and how much each."""
    xp, operator = system.xp, system.period.operator
    grid, leaks = operator.grid, {}
    for axis, way in walls(operator.edges, Edge.OPEN):
        flow = abs(system.period.fields[axis] * u) / grid.spacing[axis]
        leaks[way, axis] = extended(beside(flow, grid, axis, way)[0], 1, grid, axis, way)
    sizes = [[xp.sum(leaks.get((way, i), 0.0)) for i in range(grid.dim)] for way in (1, -1)]
    return sum(leaks.values(), 0 * u), xp.asarray(sizes)


def _with_kinks(system: ReentrySystem, u: Nodal, truncated: Truncation) -> Truncation:
    """At a reset, higher stencils only round the kink off in another way. The error there is judged
    by how rough the density is, once the kink that is known is taken out."""
    xp, grid = system.xp, system.period.operator.grid
    correction, unseen = truncated.correction.reshape(-1, *grid.shape), truncated.unseen
    for reset in system.reentry.resets:
        kink, cells = (
            kink_of(system.reentry, reset, system.period.fields, u),
            grid.shape[reset.axis],
        )
        along = (len(u), *(n if i == reset.axis else 1 for i, n in enumerate(grid.shape)))
        rest = u.reshape(-1, *grid.shape) - kink.size * kink.rounded(cells).reshape(along)
        is_near = (abs(np.arange(cells) - kink.place[:, None]) < _KINK_CELLS).reshape(along)
        rough = difference(rest, min(_KINK_ORDER, cells - 1), 1 + reset.axis, wraps=False)
        unseen = unseen + _KINK_ERROR * xp.linalg.norm((is_near * rough).ravel()) / xp.linalg.norm(
            u
        )
        correction = correction * ~is_near
    return truncated._replace(correction=correction.reshape(u.shape), unseen=unseen)


def _with_survival(
    system: ReentrySystem, u: Nodal, errors: Errors, max_iterations: Int[ArrayLike, ""]
) -> Errors:
    """Among survivors, those far from the wall outlive the rest and count for far more than their
    mass. So the tails, and negative values, are judged by the share of the density that they move.
    A solution that is a higher mode shows in this way, however faint its negative part."""
    xp, reentry, (leak, sizes) = system.xp, system.reentry, _leak(system, u)
    losses = xp.stack([leak, reentry.escaped(u)[:, None] * xp.minimum(u, 0)])

    def respond(index: int, shares: AnyArray) -> AnyArray:
        source = reentry.mass(losses[index])[:, None] * u - losses[index]
        atol = xp.maximum(_LEAK_TOLERANCE * xp.linalg.norm(source), system.rounding(u) / 100)
        moved, _ = system.gmres(source, atol, xp.minimum(max_iterations, KRYLOV_VECTORS))
        return _loops.assign(shares, index, abs(moved).sum() / abs(u).sum())

    beyond, negative = _loops.for_loop(xp, 2, respond, xp.zeros(2))
    return errors._replace(
        tails=xp.maximum(errors.tails, beyond * sizes / (sizes.sum() + _TINY)),
        negative_mass=xp.maximum(errors.negative_mass, negative),
    )


def _held_error(reentry: Reentry, u: Nodal) -> Scalar:
    xp, total = namespace(u), 0.0
    for reset in reentry.resets:
        if reset.held is not None:
            flow = reset.delay @ reentry.fired(reset, u)
            total = total + abs(reset.held.error(flow)).sum() / (abs(flow).sum() + _TINY)
    return xp.asarray(total)


def measure_exits(
    system: ReentrySystem, found: Converged, context: Context, max_iterations: Int[ArrayLike, ""]
) -> tuple[Errors, RateErrors]:
    """The density's errors, with what the walls add to them, and those of the rates."""
    u, reentry, elements = found.solution, system.reentry, system.period.elements
    is_crowded = _has_kink_at_wall(reentry)
    smooth = truncation(system, u, context, max_iterations, _ESTIMATE_TOLERANCE, is_crowded)
    kinked = _with_kinks(system, u, smooth)
    errors = measure(system, found, context, kinked)
    rates, in_held = reentry.rates(u), _held_error(reentry, u)
    rates = rates / (elements.quadrature @ (reentry.mass(u) + reentry.held(u)))
    change = SAFETY * _rate_changes(system, u, smooth.correction, smooth.is_singular | is_crowded)
    errors = errors._replace(time=errors.time + in_held)
    if reentry.final:
        errors = _with_survival(system, u, errors, max_iterations)
    squared_in_time = elements.widths @ elements.errors(as_signal(elements, rates)) ** 2
    shared = errors.mass_outside + in_held + smooth.unseen + is_crowded * kinked.unseen**2
    means = abs(elements.quadrature @ rates) * (shared + squared_in_time)
    return errors, RateErrors(
        of_means=abs(elements.quadrature @ change) + means,
        space=_root_mean_square(elements, change) / _root_mean_square(elements, rates) + shared,
        time=SAFETY * squared_in_time**0.5,
    )
