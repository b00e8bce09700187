"""Eigenfunctions of the map that advances the Fokker–Planck equation by one period.

Modes are found one at a time by Arnoldi's method, and then projected out after every element.
That finds repeated exponents, and modes whose multipliers are far below rounding error beside
those of slower ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax.core._errors import ConvergenceError
from pfp_jax.discretisation._space_time import Element, Nodal, Period, Stages, krylov
from pfp_jax.grid_solvers._direct import SolverOptions

_TOLERANCE = 1e-6
_TIME_ERROR = 2e-3
_MOST_PERIODS = 400


class Mode(NamedTuple):
    """An exponent per period, with periodic eigenvectors for which backward · forward = 1."""

    exponent: complex
    forward: Inexact[np.ndarray, "nodes cells"]
    backward: Inexact[np.ndarray, "nodes cells"]


class Unresolved(Exception):
    """A mode varies too fast for the elements, which need cutting into `pieces`."""

    def __init__(self, pieces: np.ndarray) -> None:
        self.pieces = pieces


class PeriodMap:
    def __init__(
        self, period: Period, masses: Nodal, options: SolverOptions, report: Callable[[], object]
    ) -> None:
        self._period, self._masses, self._options, self._report = period, masses, options, report
        self._rng = np.random.default_rng(0)
        self._found = [Mode(0j, masses, np.broadcast_to(period.operator.weights, masses.shape))]

    def modes(self, count: int) -> list[Mode]:
        while len(self._found) < count:
            mode = self._next_mode()
            self._found.append(mode)
            if 0 < mode.exponent.imag < math.pi:
                self._found.append(Mode._make(np.conj(part) for part in mode))
        # The density stays first even if rounding puts a very slow mode above zero.
        return [self._found[0], *sorted(self._found[1:], key=lambda m: -m.exponent.real)][:count]

    def _deflate(self, vector: np.ndarray, node: int, transpose: bool) -> np.ndarray:
        for _, forward, backward in self._found:
            shape, measure = (backward, forward) if transpose else (forward, backward)
            vector = vector - (measure[node] @ vector) * shape[node]
        return vector.real

    def _step(self, part: Element, carried: np.ndarray, transpose: bool) -> Stages:
        rhs = part.source(carried, transpose)
        atol = 0.1 * _TOLERANCE * float(np.linalg.norm(rhs))
        u = part.precondition(rhs, transpose)
        remainder = rhs - part.apply(u, transpose)
        if np.linalg.norm(remainder) > atol:
            u += krylov(
                lambda z: part.apply(z, transpose),
                lambda z: part.precondition(z, transpose),
                remainder,
                atol / 2,
                self._options.max_iterations,
            )[0]
            if not (residual := np.linalg.norm(rhs - part.apply(u, transpose))) <= atol:
                raise ConvergenceError(
                    f"A time step did not converge: residual {residual / np.linalg.norm(rhs):.2g}. "
                    f"Raise `max_iterations`, refine `shape`, or lower `order`."
                )
        return u

    def _march(
        self, start: np.ndarray, transpose: bool
    ) -> tuple[np.ndarray, float, Nodal, np.ndarray]:
        """One period, rescaled at each element so that nothing underflows.

        Returns the end with the logarithm of its scale, and the same for the path at each node.
        """
        period, carried, scale = self._period, start, 0.0
        path, scales = np.empty(self._masses.shape), np.empty(len(self._masses))
        for element in period.order(transpose):
            part, rows = period.parts[element], period.rows[element]
            path[rows], scales[rows] = self._step(part, carried, transpose), scale
            node = rows.start - 1 if transpose else rows.stop - 1
            arrived = part.carry(path[rows], transpose)
            if transpose:  # the transposed unknowns are the values times the quadrature weights
                path[rows] /= period.elements.quadrature[rows, None]
                path[rows.stop - 1] = carried
            carried = self._deflate(arrived, node, transpose)
            size = float(np.linalg.norm(carried))
            carried, scale = carried / size, scale + math.log(size)
        self._report()
        return carried, scale, path, scales

    def _arnoldi(
        self, start: np.ndarray, transpose: bool, near: complex | None
    ) -> tuple[complex, np.ndarray]:
        """The dominant exponent and its vector, or those nearest a known exponent."""
        start = self._deflate(start, -1, transpose)
        basis, unit = [start / np.linalg.norm(start)], None
        hessenberg = np.zeros((_MOST_PERIODS + 1, _MOST_PERIODS))
        for k in range(1, _MOST_PERIODS + 1):
            image, scale, *_ = self._march(basis[-1], transpose)
            unit = scale if unit is None else unit
            image = image * math.exp(min(scale - unit, 300))
            for _ in range(2):
                overlaps = np.array(basis) @ image
                image, hessenberg[:k, k - 1] = (
                    image - overlaps @ basis,
                    hessenberg[:k, k - 1] + overlaps,
                )
            hessenberg[k, k - 1] = np.linalg.norm(image)
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            if near is None:
                best = np.argmax(np.abs(values) * (values.imag >= 0))
            else:
                best = np.argmin(
                    np.abs(values - np.exp(min(near.real - unit, 300) + 1j * near.imag))
                )
            exponent = np.log(complex(values[best])) + unit
            residual = abs(hessenberg[k, k - 1] * vectors[-1, best] / values[best])
            # A multiplier near 1 needs more digits to give the same digits of its exponent.
            if residual < 10 * _TOLERANCE * np.clip(-exponent.real, 1e-6, 1):
                return exponent, vectors[:, best] @ np.array(basis)
            basis.append(image / hessenberg[k, k - 1])
        raise ConvergenceError(
            f"The exponents did not converge: residual {residual:.2g} after {_MOST_PERIODS} "
            f"periods. They lie too close together for this period: ask for fewer `modes`, or, for "
            f"a model that does not depend on time, give a longer `period`."
        )

    def _periodic_part(self, exponent: complex, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """The path from an eigenvector, with the exponential divided out."""
        elements = self._period.elements
        elapsed = 1 - elements.nodes if transpose else elements.nodes
        total = 0.0
        for unit, part in ((1, vector.real), (1j, vector.imag)):
            if size := np.linalg.norm(part):
                *_, path, scales = self._march(part / size, transpose)
                factor = np.exp(scales - (exponent if exponent.imag else exponent.real) * elapsed)
                total = total + unit * size * factor[:, None] * path
        return np.asarray(total)

    def _next_mode(self) -> Mode:
        elements, density = self._period.elements, np.abs(self._masses[-1])
        noise = self._rng.standard_normal(len(density))
        exponent, right = self._arnoldi(density * noise, transpose=False, near=None)
        # Discretisation can split a double real multiplier into a pair that is barely complex.
        turns = exponent.imag / math.pi
        real = abs(turns - round(turns)) < 3e-5 * min(1, -exponent.real)
        exponent = complex(exponent.real, math.pi * abs(round(turns))) if real else exponent
        right = _real_part(right) if real else right
        forward = self._periodic_part(exponent, right, transpose=False)
        errors = elements.errors(forward)
        decay = np.abs(exponent.real) * elements.widths
        if errors.max() > _TIME_ERROR or decay.max() > 6:
            pieces = elements.pieces_for(errors, _TIME_ERROR / 2)
            raise Unresolved(np.maximum(pieces, np.ceil(decay / 3).astype(int)))

        # For a reversible model, the backward eigenfunction is the forward one over the density.
        guess = _real_part(right) / (density + 1e-3 * density.max())
        _, left = self._arnoldi(guess, transpose=True, near=exponent)
        backward = self._periodic_part(exponent, _real_part(left) if real else left, transpose=True)
        backward = backward / _size(
            backward / self._period.operator.weights, self._masses, self._period
        )
        return Mode(exponent, forward / (backward[-1] @ forward[-1]), backward)


def _real_part(vector: np.ndarray) -> Float[np.ndarray, " cells"]:
    return (vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()]))).real


def _size(values: np.ndarray, masses: Nodal, period: Period) -> float:
    """The root mean square under the periodic density."""
    largest = np.abs(values).max()
    squares = (np.abs(values / largest) ** 2 * np.abs(masses)) @ period.operator.weights
    return largest * math.sqrt(period.elements.quadrature @ squares)
