"""Eigenfunctions of the map that advances the Fokker–Planck equation by one period.

Modes are found one at a time by Arnoldi's method, and then projected out after every element.
That finds repeated exponents, and modes whose multipliers are far below rounding error beside
those of slower ones. The same code runs in NumPy and in JAX, so its arrays have fixed shapes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._elements import pieces_for
from pfp_jax.discretisation._period import Layer, Nodal, Period
from pfp_jax.discretisation._propagator import Accuracy, backward_values, propagate
from pfp_jax.linalg._ritz import ritz_pair

Flag = Bool[AnyArray, ""]
Exponent = Complex[AnyArray, ""]

MAX_PERIODS = 400
"""For one mode. SciPy's backend keeps all their vectors."""
_JAX_VECTORS = 48
"""JAX restarts after so many, as each of its steps pays for the whole basis."""
_STEP_TOLERANCE, _RITZ_TOLERANCE = 1e-7, 1e-5
"""Relative residuals of a time step, and of an eigenpair that is made of many."""
_SLOWEST_RESOLVED = 1e-6
"""An exponent smaller than this is found to the same absolute error as one of this size."""
_MAX_TIME_ERROR = 2e-3
"""Of a mode within an element. Its exponent, set by the elements' ends, is far more accurate."""
_MAX_DECAY = 6
"""The e-foldings of a mode in one element, beyond which the step damps it too little."""
_BARELY_COMPLEX, _ROUNDING = 3e-5, 1e-12
"""Discretisation can split a double real multiplier into a pair with about this angle."""
_DENSITY_FLOOR = 1e-3
"""Of its peak, where a guess divides by the density."""
_MAX_LOG = 300
"""Keeps an exponential finite."""


class Modes(NamedTuple):
    """Exponents per period, with periodic eigenvectors for which backward · forward = 1."""

    exponents: Complex[AnyArray, " modes"]
    forward: Complex[AnyArray, "modes nodes cells"]
    backward: Complex[AnyArray, "modes nodes cells"]


class Outcome(NamedTuple):
    steps_converged: Flag
    ritz_converged: Flag
    pieces: Int[AnyArray, " elements"]
    """Into how many each element must be cut to follow the modes; all 1 if none need be."""

    @classmethod
    def clean(cls, elements: int) -> Self:
        return cls(np.True_, np.True_, np.ones(elements, np.int32))

    @property
    def converged(self) -> Flag:
        return self.steps_converged & self.ritz_converged

    @property
    def resolved(self) -> Flag:
        return (self.pieces == 1).all()

    def also(self, *, steps: Flag = np.True_, ritz: Flag = np.True_) -> Self:
        return type(self)(self.steps_converged & steps, self.ritz_converged & ritz, self.pieces)


class _Search(NamedTuple):
    count: Int[AnyArray, ""]
    found: Modes
    """With zeros for those still to come."""
    outcome: Outcome


class _Arnoldi(NamedTuple):
    periods: Int[AnyArray, ""]
    size: Int[AnyArray, ""]
    basis: Float[AnyArray, "capacity+1 cells"]
    hessenberg: Float[AnyArray, "capacity+1 capacity"]
    log_unit: Float[AnyArray, ""]
    """The matrix is in units of the first period's growth, which may be far below any float."""
    exponent: Exponent
    vector: Complex[AnyArray, " cells"]
    converged: Flag
    steps_converged: Flag


def _real_part(vector: Complex[AnyArray, " cells"]) -> Layer:
    """Of the multiple whose largest entry is real."""
    xp = namespace(vector)
    return (vector * xp.exp(-1j * xp.angle(vector[xp.abs(vector).argmax()]))).real


class PeriodMap:
    def __init__(
        self, period: Period, masses: Nodal, max_iterations: int, report: Callable[[], object]
    ) -> None:
        self._period, self._masses, self.xp = period, masses, period.xp
        self._accuracy, self._report = Accuracy(_STEP_TOLERANCE, max_iterations), report

    def modes(self, count: int, stop_if_unresolved: bool) -> tuple[Modes, Outcome]:
        """The slowest modes, beginning with the density."""
        xp, (nodes, cells) = self.xp, self._masses.shape
        room = count + 1  # the last may bring its conjugate
        found = Modes(
            xp.zeros(room, complex),
            _loops.assign(xp.zeros((room, nodes, cells), complex), 0, self._masses),
            _loops.assign(
                xp.zeros((room, nodes, cells), complex), 0, self._period.operator.weights
            ),
        )
        noises = xp.asarray(np.random.default_rng(0).standard_normal((count, cells)))

        def unfinished(search: _Search) -> Flag:
            usable = search.outcome.resolved | (not stop_if_unresolved)
            return (search.count < count) & search.outcome.converged & usable

        def extend(search: _Search) -> _Search:
            return self._next_mode(search, noises[search.count - 1], stop_if_unresolved)

        start = _Search(np.int32(1), found, Outcome.clean(len(self._period.elements)))
        end = _loops.while_loop(xp, unfinished, extend, start)
        # The density stays first even if rounding puts a very slow mode above zero.
        rates = xp.where(np.arange(1, room) < end.count, -end.found.exponents[1:].real, np.inf)
        order = xp.append(0, 1 + xp.argsort(rates, stable=True))[:count]
        return Modes._make(part[order] for part in end.found), end.outcome

    def _deflate(
        self, found: Modes, vector: Layer, node: Int[AnyArray, ""], transpose: bool
    ) -> Layer:
        forward, backward = found.forward[:, node], found.backward[:, node]
        shapes, measures = (backward, forward) if transpose else (forward, backward)
        for shape, measure in zip(shapes, measures, strict=True):
            vector = vector - (measure @ vector) * shape
        return vector.real

    def _march(
        self, found: Modes, start: Layer, transpose: bool
    ) -> tuple[tuple[Layer, Float[AnyArray, ""], Flag], Nodal, Float[AnyArray, " nodes"]]:
        """One period, rescaled at each element so that nothing underflows.

        Returns the end, the logarithm of its scale and whether every step converged; then the
        path, and the logarithm of its scale at each node.
        """
        xp, elements = self.xp, self._period.elements

        def between(leaving: Layer, index: Int[AnyArray, ""]) -> tuple[Layer, AnyArray]:
            node = (index if transpose else index + 1) * elements.stages - 1
            leaving = self._deflate(found, leaving, node, transpose)
            size = xp.linalg.norm(leaving)
            return leaving / size, xp.log(size)

        path, end, converged, entering, growth = propagate(
            self._period, start, self._accuracy, transpose=transpose, between=between
        )
        self._report()
        before = xp.cumsum(growth) - growth
        if transpose:
            path, before = backward_values(elements, path, entering), growth.sum() - before - growth
        return (end, growth.sum(), converged), path, xp.repeat(before, elements.stages)

    def _arnoldi(
        self, found: Modes, start: Layer, transpose: bool, near: Exponent | None
    ) -> _Arnoldi:
        """The dominant exponent and its vector, or those nearest a known exponent."""
        xp = self.xp
        capacity = MAX_PERIODS if xp is np else _JAX_VECTORS

        def restarted(state: _Arnoldi) -> _Arnoldi:
            first = state.vector.real + state.vector.imag
            basis = xp.zeros((capacity + 1, len(start)))
            basis = _loops.assign(basis, 0, first / xp.linalg.norm(first))
            return state._replace(
                size=np.int32(0), basis=basis, hessenberg=xp.zeros((capacity + 1, capacity))
            )

        def extend(state: _Arnoldi) -> _Arnoldi:
            state = _loops.branch(
                xp, state.size == capacity, lambda: restarted(state), lambda: state
            )
            k, used = state.size, slice(state.size + 1 if xp is np else capacity)
            (image, log_scale, met), *_ = self._march(found, state.basis[k], transpose)
            log_unit = xp.where(state.periods == 0, log_scale, state.log_unit)
            image, column = image * xp.exp(xp.minimum(log_scale - log_unit, _MAX_LOG)), 0.0
            for _ in range(2):  # classical Gram–Schmidt is stable only when done twice
                overlaps = state.basis[used] @ image
                image, column = image - overlaps @ state.basis[used], column + overlaps
            below = xp.linalg.norm(image)
            hessenberg = _loops.assign(state.hessenberg, (used, k), column)
            hessenberg = _loops.assign(hessenberg, (k + 1, k), below)

            target = None
            if near is not None:
                target = xp.exp(xp.minimum(near.real - log_unit, _MAX_LOG) + 1j * near.imag)
            value, weights = ritz_pair(hessenberg[:-1], k + 1, target)
            exponent = xp.log(value) + log_unit
            # A multiplier near 1 needs more digits to give the same digits of its exponent.
            allowed = _RITZ_TOLERANCE * xp.clip(-exponent.real, _SLOWEST_RESOLVED, 1)
            return _Arnoldi(
                periods=state.periods + 1,
                size=k + 1,
                vector=weights[used].real @ state.basis[used]
                + 1j * (weights[used].imag @ state.basis[used]),
                basis=_loops.assign(state.basis, k + 1, image / xp.where(below > 0, below, 1)),
                hessenberg=hessenberg,
                log_unit=log_unit,
                exponent=exponent,
                converged=xp.abs(below * weights[k] / value) < allowed,
                steps_converged=met,
            )

        def unfinished(state: _Arnoldi) -> Flag:
            return ~state.converged & state.steps_converged & (state.periods < MAX_PERIODS)

        vector = self._deflate(found, start, -1, transpose).astype(complex)
        zero = xp.zeros(())
        empty = _Arnoldi(
            np.int32(0), None, None, None, zero, zero + 0j, vector, np.False_, np.True_
        )
        return _loops.while_loop(xp, unfinished, extend, restarted(empty))

    def _periodic_part(
        self, found: Modes, exponent: Exponent, vector: Inexact[AnyArray, " cells"], transpose: bool
    ) -> tuple[Complex[AnyArray, "nodes cells"], Flag]:
        """The path from an eigenvector, with the exponential divided out."""
        xp, nodes = self.xp, self._period.elements.nodes
        elapsed = 1 - nodes if transpose else nodes
        parts, units = xp.stack([vector.real, vector.imag]), xp.asarray([1, 1j])

        def add_part(index: int, state: tuple[AnyArray, Flag]) -> tuple[AnyArray, Flag]:
            size = xp.linalg.norm(parts[index])

            def marched() -> tuple[AnyArray, Flag]:
                (*_, met), path, log_scales = self._march(found, parts[index] / size, transpose)
                factor = units[index] * size * xp.exp(log_scales - exponent * elapsed)
                return state[0] + factor[:, None] * path, state[1] & met

            return _loops.branch(xp, size > 0, marched, lambda: state)

        return _loops.for_loop(xp, 2, add_part, (xp.zeros(self._masses.shape, complex), np.True_))

    def _pieces(
        self, exponent: Exponent, forward: Complex[AnyArray, "nodes cells"]
    ) -> Int[AnyArray, " elements"]:
        """Aiming at half of each limit, once either is exceeded."""
        xp, elements = self.xp, self._period.elements
        errors, decay = elements.errors(forward), xp.abs(exponent.real) * elements.widths
        wanted = xp.maximum(
            pieces_for(errors, _MAX_TIME_ERROR / 2), xp.ceil(2 * decay / _MAX_DECAY)
        )
        unresolved = (errors.max() > _MAX_TIME_ERROR) | (decay.max() > _MAX_DECAY)
        return xp.where(unresolved, wanted, 1).astype(np.int32)

    def _next_mode(self, search: _Search, noise: Layer, stop_if_unresolved: bool) -> _Search:
        xp, found = self.xp, search.found
        density = xp.abs(self._masses[-1])
        right = self._arnoldi(found, density * noise, transpose=False, near=None)
        turns = xp.abs(right.exponent.imag) / math.pi
        is_real = (
            xp.abs(turns - xp.round(turns))
            < _BARELY_COMPLEX * xp.clip(-right.exponent.real, 0, 1) + _ROUNDING
        )
        exponent = right.exponent.real + 1j * math.pi * xp.where(is_real, xp.round(turns), turns)
        vector = xp.where(right.exponent.imag < 0, right.vector.conj(), right.vector)
        vector = xp.where(is_real, _real_part(vector), vector)
        forward, met = self._periodic_part(found, exponent, vector, transpose=False)
        outcome = search.outcome.also(steps=right.steps_converged & met, ritz=right.converged)
        outcome = outcome._replace(
            pieces=xp.maximum(outcome.pieces, self._pieces(exponent, forward))
        )

        def completed() -> _Search:
            # For a reversible model, the backward mode is the forward one over the density.
            guess = _real_part(vector) / (density + _DENSITY_FLOOR * density.max())
            left = self._arnoldi(found, guess, transpose=True, near=exponent)
            start = xp.where(is_real, _real_part(left.vector), left.vector)
            backward, met = self._periodic_part(found, exponent, start, transpose=True)
            backward = backward / self._root_mean_square(backward)
            mode = Modes(exponent, forward / (backward[-1] @ forward[-1]), backward)
            stored = []
            for array, value in zip(found, mode, strict=True):
                array = _loops.assign(array, search.count, value)
                stored.append(
                    _loops.assign(array, search.count + 1, xp.where(is_real, 0, value.conj()))
                )
            count = search.count + xp.where(is_real, 1, 2).astype(np.int32)
            ended = outcome.also(steps=left.steps_converged & met, ritz=left.converged)
            return _Search(count, Modes._make(stored), ended)

        wanted = outcome.converged & (outcome.resolved | (not stop_if_unresolved))
        return _loops.branch(xp, wanted, completed, lambda: search._replace(outcome=outcome))

    def _root_mean_square(self, backward: Complex[AnyArray, "nodes cells"]) -> Float[AnyArray, ""]:
        """Of a backward eigenfunction, under the periodic density."""
        xp, weights = self.xp, self._period.operator.weights
        values = xp.abs(backward) / weights
        squares = ((values / values.max()) ** 2 * xp.abs(self._masses)) @ weights
        return values.max() * xp.sqrt(self._period.elements.quadrature @ squares)
