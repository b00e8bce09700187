"""The periodic density among absorbing walls: the periodic system, with what comes back.

A slow period holds many spikes, and a march that lost them would be no preconditioner. So each
element puts back, in a fixed shape, just the probability that its own solution loses. That takes
one small matrix an element, and a second use of its inverse.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.discretisation._operator import Fields
from pfp_jax.discretisation._period import (
    Element,
    Layer,
    Nodal,
    Period,
    Stages,
    differentiation,
    handed_on,
)
from pfp_jax.discretisation._periodic_system import Converged, PeriodicSystem, Scalar
from pfp_jax.discretisation._reentry import PerNode, Reentry, Resets

_TINY = 1e-280
_REDUCTION = 0.03
"""Of the residual, in each step of Newton's method."""
_CAUTION = 3
"""A step that moves less than one part in this many of the mass brings the shift nearer to k."""
_MAX_STEPS = 200
_TAIL_SHARE = 1e-3
"""Of the tolerance. Survivors in a far tail outlive the rest, so a residual there weighs more."""


class _Newton(NamedTuple):
    found: Converged
    caution: Scalar
    """1 for plain inverse iteration, which finds the positive solution, and 0 for Newton's."""
    steps: Int[AnyArray, ""]
    is_done: Bool[AnyArray, ""]


class ReentrySystem(PeriodicSystem):
    """With ∂ₜ − L − R′ for ∂ₜ − L. If paths escape, R′ is the derivative of R at a density."""

    def __init__(self, period: Period, resets: Resets, about: Nodal | None = None) -> None:
        self.reentry = Reentry.of(period.operator, period.fields, resets)
        super().__init__(period)
        self._about, self._caution = self.source, 0.0
        if about is not None:
            self._linearise(about)

    def _returning(self, u: Nodal) -> Nodal:
        """Where what leaves a density like u comes back, as a unit mass at each node."""
        reentry, grid = self.reentry, self.period.operator.grid
        shape = sum(r.source(grid, abs(reentry.fired(r, u)) + _TINY) for r in reentry.resets)
        if reentry.final:
            shape = shape + (abs(reentry.escaped(u)) + _TINY)[:, None] * u
        return shape / reentry.mass(shape)[:, None]

    def _fed(self, guess: Layer) -> Layer:
        if not self.reentry.resets:
            return guess
        everywhere = self.xp.broadcast_to(guess, (len(self._quadrature), len(guess)))
        return self._quadrature @ self._returning(everywhere / (self._weights @ guess))

    def _fit(self, u: Nodal) -> None:
        """Find how much each element loses at each node, of a unit source at each."""
        xp, period, stages = self.xp, self.period, self.period.elements.stages
        self._shape = period.by_element(self._returning(u))

        def losses(_: None, element: Element, shape: Stages) -> tuple[None, tuple[AnyArray]]:
            def fill(stage: int, matrix: AnyArray) -> AnyArray:
                source = shape * (np.arange(stages) == stage)[:, None]
                lost = self._lost(element, source, element.inverse.solve(source))
                return _loops.assign(matrix, (slice(None), stage), lost)

            return None, (_loops.for_loop(xp, stages, fill, xp.zeros((stages, stages))),)

        _, (self._losses,) = period.scan(losses, None, self._shape, reverse=False)
        count = len(period.elements)
        delays = [reset.delay for reset in self.reentry.resets if reset.delay is not None]
        delay = (delays[0] if delays else xp.eye(count * stages)).reshape(count, stages, count, -1)
        self._earlier = (delay * np.tri(count, k=-1)[:, None, :, None]).reshape(count, stages, -1)
        self._within = xp.einsum("eiej->eij", delay)
        self._feedback = xp.linalg.inv(np.eye(stages) - self._within @ self._losses)

    def _lost(self, element: Element, rhs: Stages, u: Stages) -> Float[AnyArray, " stages"]:
        """By the balance of mass, which suits an inverse of any order."""
        mass = self.reentry.mass
        return mass(rhs) - differentiation(len(u)) @ mass(u) / element.width

    def _forward(
        self, element: Element, index: AnyArray, rhs: Stages, lost: PerNode
    ) -> tuple[Stages, PerNode]:
        alone = self._lost(element, rhs, element.inverse.solve(rhs))
        due = self._earlier[index] @ lost + self._within[index] @ alone
        back = self._feedback[index] @ due
        own = alone + self._losses[index] @ back
        lost = _loops.assign(lost.reshape(-1, len(own)), index, own).ravel()
        return element.inverse.solve(rhs + back[:, None] * self._shape[index]), lost

    def _backward(
        self, element: Element, index: AnyArray, rhs: Stages, worth: PerNode
    ) -> tuple[Stages, PerNode]:
        """The transpose of `_forward`."""
        direct, own = element.inverse.solve(rhs, True), worth.reshape(-1, len(rhs))[index]
        back = (direct * self._shape[index]).sum(axis=1) + own @ self._losses[index]
        due = back @ self._feedback[index]
        alone, weights = own + due @ self._within[index], self.period.operator.weights
        rates = alone @ differentiation(len(rhs)) / element.width
        kept = element.inverse.solve(rates[:, None] * weights, True)
        return direct + alone[:, None] * weights - kept, worth + due @ self._earlier[index]

    def _march(self, sources: Nodal, start: Layer, transpose: bool = False) -> Nodal:
        pieces = self.period.by_element(self.xp.asarray(sources))
        solve = self._backward if transpose else self._forward

        def step(state: tuple, element: Element, index: AnyArray) -> tuple[tuple, tuple[Stages]]:
            carried, history = state
            rhs = pieces[index] + element.source(carried, pieces.shape[1], transpose)
            u, history = solve(element, index, rhs, history)
            return (handed_on(u, element.width, transpose), history), (u,)

        first = start, self.xp.zeros(len(sources))
        _, (path,) = self.period.scan(step, first, np.arange(len(pieces)), reverse=transpose)
        return path.reshape(sources.shape)

    def _rescaling(self, u: Nodal, transpose: bool) -> Nodal:
        """The derivative of k(t)u. `_caution` leaves out a part that is zero at `_about`."""
        reentry, weights = self.reentry, self.period.operator.weights
        law = self._about / reentry.mass(self._about)[:, None]
        shift = (1 - self._caution) * reentry.escaped(law)[:, None]
        if transpose:
            means = (law * u).sum(axis=1)
            return reentry.escaped_transposed(means) + shift * (u - means[:, None] * weights)
        return reentry.escaped(u)[:, None] * law + shift * (u - reentry.mass(u)[:, None] * law)

    def apply(self, u: Nodal, transpose: bool = False) -> Nodal:
        result, reentry = super().apply(u, transpose), self.reentry
        result -= reentry.returned_transposed(u) if transpose else reentry.returned(u)
        return result - self._rescaling(u, transpose) if reentry.final else result

    def finer(self, sharp: bool) -> Reentry:
        """With stencils two orders higher."""
        operator = self.period.operator.with_order(self.period.operator.order + 2, sharp)
        resets = tuple(reset.on(operator) for reset in self.reentry.resets)
        return Reentry.of(operator, self.period.fields, resets)

    def defect(self, u: Nodal, sharp: bool, fields: Fields | None = None) -> Nodal:
        """With the solve's own residual, which may matter to a tiny rate more than to the rest."""
        returning = self.finer(sharp)(u) - self.reentry(u)
        total = super().defect(u, sharp, fields) + returning + self.source - self.apply(u)
        # What seems to leak between the two quadratures would come back in the shape of the guess.
        mass = self.reentry.mass
        return total - (self._quadrature @ mass(total)) / (self._quadrature @ mass(u)) * u

    def _linearise(self, about: Nodal, caution: Scalar = 0.0) -> None:
        self._about, self._caution = about, caution
        self._fit(about)

    def density(
        self,
        start: Nodal,
        tolerance: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        report: Callable[[], object] = lambda: None,
    ) -> Converged:
        """R is of first degree, so R′(u)u = R(u), and a step of Newton's method is the same linear
        problem as for a reset. The system is left linearised at the solution."""
        if not self.reentry.final:
            return super().density(start, tolerance, max_iterations, report)
        xp, source = self.xp, self.source

        def step(state: _Newton) -> _Newton:
            u, spent = state.found.solution, state.found.iterations
            system = copy.copy(self)  # so that nothing traced within the loop outlives it
            system._linearise(u, state.caution)
            residual = xp.linalg.norm(source - system.apply(u)) / xp.linalg.norm(source)
            rough = _REDUCTION * xp.minimum(residual, 1) * self.amplification
            limits = xp.maximum(_TAIL_SHARE * tolerance, rough), max_iterations - spent
            found = system.converge(source, u, *limits, report=report)
            moved = self.reentry.mass(abs(found.solution - u)).max()
            is_done = (found.iterations == 0) | ~xp.isfinite(moved)
            # Only a step that finds nothing to do has measured the true, nonlinear residual.
            found = found._replace(
                residual=xp.where(is_done, found.residual, residual),
                iterations=spent + found.iterations,
            )
            caution = state.caution * xp.minimum(1, _CAUTION * moved)
            return _Newton(found, caution, state.steps + 1, is_done)

        def unfinished(state: _Newton) -> Bool[AnyArray, ""]:
            return ~state.is_done & (state.steps < _MAX_STEPS)

        unknown = Converged(start, np.float64(np.inf), np.float64(0), np.int32(0))
        first = _Newton(unknown, np.float64(1), np.int32(0), np.False_)
        found = _loops.while_loop(xp, unfinished, step, first).found
        self._linearise(found.solution)
        return found


def system_for(period: Period, resets: Resets, about: Nodal | None = None) -> PeriodicSystem:
    """`about` is the density, for a system that gives its changes."""
    return ReentrySystem(period, resets, about) if period.operator.exits else PeriodicSystem(period)
