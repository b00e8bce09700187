"""The periodic solution of ∂ₜu − Lu = r, by a preconditioned Krylov solve on either backend.

The preconditioner marches once through the period with each element's approximate inverse, from a
start that the time-averaged operator predicts. Marching copes with strong or sudden forcing, and
the average with modes that outlast many periods.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.discretisation._operator import Fields
from pfp_jax.discretisation._period import KRYLOV_VECTORS, Inverse, Layer, Nodal, Period

Scalar = Float[AnyArray, ""]

_EXACT_RIDGE = 1e-13
"""Of the typical diagonal: just enough to make the averaged operator's factors exist."""
_MULTIGRID_RIDGE = 0.1
"""Per period. One cycle cannot tell apart modes slower than this anyway."""
_EXACT_ITERATIONS, _MULTIGRID_ITERATIONS, _MODE_ITERATIONS = 3, 10, 4
"""Steps of inverse iteration, for the averaged density and for the slowest mode. Both are only
guides to the preconditioner and to the size of the error."""
_SLOW = 1e-3
"""A mode that loses less than this share in a period counts as slow."""
_ROUNDING = 4e-15
"""Of the size of an equation's terms: about twenty roundings, as in a wide stencil."""
_TIME_DERIVATIVE_NORM = 100
"""Roughly, of an element of unit width."""
_MAX_FLOOR = 1e-5
"""Keeps an iterate that has run away from excusing its own residual as rounding."""
_MIN_PROGRESS = 0.9
"""A round that leaves more of the residual than this has stalled."""
PATIENCE = 60
"""Iterations, after which a solve that is not half done needs a better preconditioner."""
WEAKEST_REDUCTION = 0.3
"""The least that is asked of one round, however much rounding is magnified."""


class Converged(NamedTuple):
    """Where a solve ended."""

    solution: Nodal
    residual: Scalar
    """The true one, relative to the right-hand side."""
    needed: Scalar
    iterations: Int[AnyArray, ""]

    @property
    def succeeded(self) -> Bool[AnyArray, ""]:
        return self.residual <= self.needed

    @property
    def is_half_done(self) -> Bool[AnyArray, ""]:
        """Whether it has gained half of the digits that are needed."""
        return self.residual**2 <= self.needed


class _Round(NamedTuple):
    solution: Nodal
    remainder: Nodal
    residual: Scalar
    floor: Scalar
    """The residual that rounding leaves."""
    previous: Scalar
    iterations: Int[AnyArray, ""]


class PeriodicSystem:
    """(∂ₜ − L + g ⊗ mean mass) u = r. The last term removes the kernel: for r = g, u is the
    periodic density, as a probability for each cell. g is the averaged operator's own density."""

    def __init__(self, period: Period) -> None:
        self.period, self.xp = period, period.xp
        self._quadrature, self._averaged = period.elements.quadrature, period.averaged()
        self._weights = self._averaged.operator.weights
        ridge, iterations = _MULTIGRID_RIDGE, _MULTIGRID_ITERATIONS
        if self._averaged.is_exact:
            ridge = _EXACT_RIDGE * self.xp.median(self.xp.abs(self._averaged.diagonal()))
            iterations = _EXACT_ITERATIONS
        self._inverse = self._averaged.inverse(ridge)

        def iterate(_: int, guess: Layer) -> Layer:
            guess = self._inverse.solve(self._fed(guess))
            return guess / (self._weights @ guess)

        self.guess = _loops.for_loop(self.xp, iterations, iterate, np.ones(len(self._weights)))
        self.source = self.xp.broadcast_to(self.guess, (len(self._quadrature), len(self.guess)))
        self._fit(self.source)
        self._inverse, lifetime = self._allow_for_stirring()
        self.amplification = self.xp.maximum(1.0, lifetime)
        """Roughly the periods that the slowest mode lasts, and so error divided by residual."""

    def _fed(self, guess: Layer) -> Layer:
        """The source for the next step of inverse iteration."""
        return guess

    def _fit(self, u: Nodal) -> None:
        """Prepare `_march` for a density like u."""

    def _march(self, sources: Nodal, start: Layer, transpose: bool = False) -> Nodal:
        return self.period.march(sources, start, transpose)

    def _slow_response(self, r: Layer, transpose: bool = False) -> Layer:
        """The time-averaged equation's answer to a source without mass."""
        right, left = (self._weights, self.guess) if transpose else (self.guess, self._weights)
        z = self._inverse.solve(r - (left @ r) * right, transpose)
        return z - (left @ z) * right

    def _slowest_mode(self, transpose: bool) -> Layer:
        """The time-averaged equation's, with the periods that it lasts as its norm."""

        def iterate(_: int, z: Layer) -> Layer:
            size = self.xp.linalg.norm(z)
            return self._slow_response(z / self.xp.where(size > 0, size, 1), transpose)

        noise = np.random.default_rng(0).standard_normal(len(self.guess))
        start = noise * (self._weights if transpose else self.guess)
        return _loops.for_loop(self.xp, _MODE_ITERATIONS, iterate, start)

    def _allow_for_stirring(self) -> tuple[Inverse, Scalar]:
        """Wells that the average keeps apart may be stirred by the forcing. If the slowest mode
        does not survive a real period, the averaged inverse must not claim that it does."""
        xp, slowest = self.xp, self._slowest_mode(transpose=False)
        lifetime = xp.linalg.norm(slowest)
        unchanged = self._inverse, lifetime

        def test_by_marching() -> tuple[Inverse, Scalar]:
            measure = self._slowest_mode(transpose=True)
            after = self._march(xp.zeros(self.source.shape), slowest)[-1]
            loss = xp.abs(1 - (measure @ after) / (measure @ slowest))
            stirred = (lifetime > 1 / _SLOW) & (loss > _SLOW)
            return _loops.branch(
                xp, stirred, lambda: (self._averaged.inverse(loss), 1 / loss), lambda: unchanged
            )

        if not self._averaged.is_exact:  # its ridge already bounds every lifetime
            return unchanged
        is_slow = lifetime > 1 / _SLOW
        is_slow = is_slow if xp is np else _loops.any_in_batch(is_slow)
        return _loops.branch(xp, is_slow, test_by_marching, lambda: unchanged)

    def rounding(self, u: Nodal) -> Scalar:
        """The residual that rounding errors alone leave for a solution like u."""
        elements = self.period.elements
        size = self.xp.abs(self.period.by_element(u)[:, -1])  # an element's end stands for it
        in_time = _TIME_DERIVATIVE_NORM * size / elements.widths.min()
        terms = self.xp.linalg.norm(self._averaged.magnitude(size) + in_time)
        return _ROUNDING * elements.stages**0.5 * terms

    def _normalisation(self, u: Nodal, transpose: bool) -> Float[AnyArray, "#nodes cells"]:
        weights = self.period.operator.weights
        if transpose:
            return self.xp.outer(self._quadrature * (u @ self.guess).sum(), weights)
        return (self._quadrature @ u @ weights) * self.guess

    def apply(self, u: Nodal, transpose: bool = False) -> Nodal:
        result = self.period.apply(u, transpose)
        result += self._normalisation(u, transpose)
        return result

    def defect(self, u: Nodal, sharp: bool, fields: Fields | None = None) -> Nodal:
        """The truncation error in space, as a source."""
        return self.period.defect(u, sharp, fields)

    def precondition(self, r: Nodal, transpose: bool = False) -> Nodal:
        constant = self._normalisation(r, transpose)
        sources = r - constant
        mean = sources.sum(axis=0) if transpose else self._quadrature @ sources
        z = self._march(sources, self._slow_response(mean, transpose), transpose)
        z += constant
        return z

    def gmres(
        self,
        rhs: Nodal,
        atol: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        transpose: bool = False,
        report: Callable[[], object] = lambda: None,
    ) -> tuple[Nodal, Int[AnyArray, ""]]:
        apply = functools.partial(self.apply, transpose=transpose)
        precondition = functools.partial(self.precondition, transpose=transpose)
        return self.period.gmres(
            apply, precondition, rhs, atol, max_iterations, report, repeated=True
        )

    def density(
        self,
        start: Nodal,
        tolerance: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        report: Callable[[], object] = lambda: None,
    ) -> Converged:
        """The periodic density, with a mean mass of one."""
        return self.converge(self.source, start, tolerance, max_iterations, report=report)

    def converge(
        self,
        rhs: Nodal,
        start: Nodal,
        tolerance: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        transpose: bool = False,
        report: Callable[[], object] = lambda: None,
    ) -> Converged:
        """Until the error is within a relative tolerance, or rounding allows no better, or the
        solve stalls. A slow one sharpens the period's inverses."""
        if not (self.period.can_sharpen and np.greater(max_iterations, PATIENCE)):
            return self._rounds(rhs, start, tolerance, max_iterations, transpose, report)
        first = self._rounds(rhs, start, tolerance, PATIENCE, transpose, report)
        if first.succeeded or first.iterations < PATIENCE:
            return first
        if not first.is_half_done:
            self.period.sharpen()
        remaining = max_iterations - first.iterations
        rest = self._rounds(rhs, first.solution, tolerance, remaining, transpose, report)
        return rest._replace(iterations=first.iterations + rest.iterations)

    def _rounds(
        self,
        rhs: Nodal,
        start: Nodal,
        tolerance: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        transpose: bool,
        report: Callable[[], object],
    ) -> Converged:
        """Of GMRES, each on the true residual."""
        xp = self.xp
        size = xp.linalg.norm(rhs)
        size = xp.where(size > 0, size, 1)

        def measured(u: Nodal, previous: Scalar, iterations: Int[AnyArray, ""]) -> _Round:
            remainder = rhs - self.apply(u, transpose)
            floor = xp.minimum(self.rounding(u) / size, _MAX_FLOOR)
            return _Round(
                u, remainder, xp.linalg.norm(remainder) / size, floor, previous, iterations
            )

        def needed(state: _Round) -> Scalar:
            return xp.maximum(tolerance / self.amplification, state.floor)

        def unfinished(state: _Round) -> Bool[AnyArray, ""]:
            progressing = state.residual < _MIN_PROGRESS * state.previous
            return (
                (state.residual > needed(state)) & (state.iterations < max_iterations) & progressing
            )

        def improve(state: _Round) -> _Round:
            # The preconditioner magnifies rounding along a very slow mode. A round that aims
            # below that level diverges, whereas several rounds that stop above it do not.
            reach = xp.minimum(state.floor * self.amplification, WEAKEST_REDUCTION)
            atol = size * xp.maximum(needed(state) / 2, reach * state.residual)
            allowed = max_iterations - state.iterations
            allowed = xp.where(
                reach < WEAKEST_REDUCTION, allowed, xp.minimum(allowed, KRYLOV_VECTORS)
            )
            step, count = self.gmres(state.remainder, atol, allowed, transpose, report)
            return measured(state.solution + step, state.residual, state.iterations + count)

        end = _loops.while_loop(xp, unfinished, improve, measured(start, np.inf, np.int32(0)))
        return Converged(end.solution, end.residual, needed(end), end.iterations)
