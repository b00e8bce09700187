"""Approximate inverses of A W Aᵀ + λ on the host, chosen by how far drift outweighs noise."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Int
from scipy import sparse

from pfp_jax._runtime._devices import cores, in_threads, memory_limit
from pfp_jax.core import _checks
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.discretisation._constraints import Constraints, Rows, SciPyConstraints
from pfp_jax.grid_solvers._frequencies import (
    RIDGE,
    WIDEST_BAND,
    Bands,
    Preconditioner,
    axis_modes,
    factorises,
    is_singular,
    row_scales,
    scattered_layers,
)
from pfp_jax.grid_solvers._marching import marching, marching_bytes
from pfp_jax.linalg._axis_modes import AxisModes
from pfp_jax.linalg._cholesky import Cholesky, solve_together
from pfp_jax.linalg._nested_dissection import Dissection
from pfp_jax.linalg._stencil_matrix import StencilMatrix
from pfp_jax.linalg._superlu import SINGULAR

Spectrum = Complex[np.ndarray, "frequencies rows"]
Solver = tuple[slice, Callable[[Spectrum], Spectrum]]
"""Some frequencies, and the inverse of their systems."""

_MAX_PECLET_FOR_ORDER_2 = 1.0
"""Up to this, stencils of order 2 stand in for those of order 4, with factors of half the size."""
_MIN_ROWS_FOR_ORDER_2 = 2000
"""With fewer, the factors cost too little to be worth any more iterations."""
_MIN_PECLET_TO_MARCH = 8.0
"""Beyond this, as with degenerate noise, the average over time can take a thousand iterations."""
_FACTOR_BYTES = 3e9
"""Bands are widened until their factors fit in this, and in a third of the memory."""
_MAX_SINGLE_STIFFNESS = 1e5
"""‖L‖ over a band's frequency. Up to this, factors in single precision give two digits."""
_RIDGES = RIDGE * 100.0 ** np.arange(4)
"""Rounding may leave a nearly singular system indefinite. Then the next of these is tried."""


def _factor_budget() -> float:
    return min(_FACTOR_BYTES, memory_limit() / 3)


def _peclet(matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"]) -> float:
    """|f|h/D where the weight lies, along the axis where it is largest. Where it is high, waves
    on the grid travel far, and need a system with their own stencils and frequency."""
    grid, chosen = matrix.pattern.space.grid, scattered_layers(matrix.pattern)
    drifts = [np.abs(field[chosen]).mean(axis=0) @ weights for field in matrix.fields[: grid.dim]]
    entries = [field[chosen].mean(axis=0) @ weights for field in matrix.fields[grid.dim :]]
    variances, correlation = np.array(entries[: grid.dim]), np.eye(grid.dim)
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs = itertools.permutations(range(grid.dim), 2)
        for (i, j), entry in zip(pairs, entries[grid.dim :], strict=False):
            correlation[i, j] = np.nan_to_num(entry / np.sqrt(variances[i] * variances[j]))
        weakest = abs(np.linalg.eigvalsh(correlation)[0])  # noise may be degenerate on a slant
        numbers = 2 * np.multiply(drifts, grid.spacing) / (weakest * variances)
    return float(np.nan_to_num(numbers, posinf=np.inf).max())


class _SparseSystems(NamedTuple):
    """The systems of all bands, on one pattern."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    parts: Float[np.ndarray, "4 entries"]
    """As in `Bands.shares`."""
    shift: float
    tied: int | None
    """The row to tie down at frequency zero."""

    @classmethod
    def of(
        cls,
        matrix: SciPyConstraints,
        weights: Float[np.ndarray, " cells"],
        shift: float,
        order: int,
    ) -> Self:
        pattern, roots = matrix.pattern, sparse.diags_array(np.sqrt(weights))
        space = pattern.space.with_order(order)
        restriction = matrix.restriction @ sparse.diags_array(row_scales(pattern, order))
        pairs = zip(matrix.fields, matrix.steady, strict=True)
        means = [field[0] if steady else field.mean(axis=0) for field, steady in pairs]
        average, own = restriction @ space.matrix(means) @ roots, matrix.restriction @ roots
        chosen, square = scattered_layers(pattern), average @ average.T
        for k in chosen:
            changes = [field[k] - mean for field, mean in zip(matrix.fields, means, strict=True)]
            deviation = restriction @ space.matrix(changes) @ roots
            square += deviation @ deviation.T / len(chosen)
        parts = [square, average @ own.T, own @ average.T, own @ own.T]
        reached = abs(square) + abs(parts[1]) + parts[3]
        rows, columns = (reached + reached.T).nonzero()
        entries = np.stack([sparse.csr_array(part)[rows, columns] for part in parts])
        tied = int(weights.argmax()) if is_singular(pattern) else None
        return cls(rows, columns, entries, shift, tied)

    def entries(
        self, bands: Bands, band: int, ridge: float = RIDGE
    ) -> Complex[np.ndarray, " entries"]:
        shares = bands.shares[band]
        entries = shares.real @ self.parts + 1j * (shares.imag @ self.parts)
        diagonal = self.rows == self.columns
        entries[diagonal] += self.shift + ridge * entries[diagonal]
        if not entries[diagonal].all():
            raise ConvergenceError(SINGULAR)
        if band == 0 and self.tied is not None:
            entries[diagonal & (self.rows == self.tied)] *= 2
        return entries


def _by_factors(
    systems: _SparseSystems, pattern: Constraints, ratio: float
) -> tuple[Bands, list[Solver]]:
    dissection = Dissection(systems.rows, systems.columns, pattern.box_shape)
    bands, budget = Bands.of(pattern, ratio), _factor_budget()
    while 8 * dissection.fill * len(bands.spans) > budget and ratio < WIDEST_BAND:
        ratio *= 1.05
        bands = Bands.of(pattern, ratio)
    needed, fix = 8 * dissection.fill * (len(bands.spans) + 1), "Use a smaller `shape`, or order=2."
    _checks.require_memory(needed, "Factorising on this `grid`", fix)

    square, *_, own = systems.parts[:, systems.rows == systems.columns]
    is_single = np.sqrt(square / own).max() < _MAX_SINGLE_STIFFNESS * bands.speeds
    numbers = np.arange(len(bands.spans))

    def factorise(band: int) -> Cholesky:
        dtype = np.complex64 if is_single[band] else np.complex128
        for ridge in _RIDGES:
            with contextlib.suppress(np.linalg.LinAlgError):
                return Cholesky(dissection, systems.entries(bands, band, ridge), dtype)
        raise ConvergenceError(SINGULAR)

    def solver(group: Int[np.ndarray, " n"]) -> Solver:
        spans = [bands.spans[band] for band in group]
        chosen = [factors[band] for band in group], [span.stop - span.start for span in spans]
        return slice(spans[0].start, spans[-1].stop), functools.partial(solve_together, *chosen)

    factors = in_threads(factorise, numbers)
    groups = [*np.array_split(numbers[is_single], cores()), numbers[~is_single]]
    return bands, [solver(group) for group in groups if len(group)]


def _by_modes(systems: _SparseSystems, pattern: Constraints) -> tuple[Bands, list[Solver]]:
    bands, modes, shape = Bands.of(pattern, WIDEST_BAND), axis_modes(pattern), pattern.box_shape
    cells = (np.array(np.unravel_index(index, shape)) for index in (systems.columns, systems.rows))
    steps = np.ravel_multi_index(tuple(np.subtract(*cells)), shape, "wrap")
    distinct, which = np.unique(steps, return_inverse=True)
    offsets = tuple(map(tuple, np.transpose(np.unravel_index(distinct, shape)).tolist()))

    def solver(band: int) -> Solver:
        entries = np.zeros((len(offsets), len(pattern.rows)), complex)
        entries[which, systems.rows] = systems.entries(bands, band)
        system = StencilMatrix(entries.reshape(-1, *shape), offsets, (True,) * len(shape))
        return bands.spans[band], functools.partial(AxisModes.of(system, modes).solve, modes=modes)

    return bands, in_threads(solver, range(len(bands.spans)))


def marching_if_it_pays(
    matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"], shift: float
) -> Preconditioner | None:
    pattern = matrix.pattern
    can_march = pattern.theta > 0 and shift == 0
    fits = marching_bytes(pattern) <= _factor_budget()
    is_needed = not all(matrix.steady) and _peclet(matrix, weights) > _MIN_PECLET_TO_MARCH
    return marching(matrix, weights) if can_march and fits and is_needed else None


def fourier_in_scipy(
    matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"], shift: float
) -> Preconditioner:
    pattern = matrix.pattern
    if factorises(pattern):
        peclet = _peclet(matrix, weights)
        order = pattern.space.order
        if peclet <= _MAX_PECLET_FOR_ORDER_2 and len(pattern.rows) >= _MIN_ROWS_FOR_ORDER_2:
            order = 2
        ratio = 1 + (WIDEST_BAND - 1) / max(peclet, 1)
        bands, solvers = _by_factors(
            _SparseSystems.of(matrix, weights, shift, order), pattern, ratio
        )
    else:
        bands, solvers = _by_modes(_SparseSystems.of(matrix, weights, shift, 2), pattern)

    def precondition(residual: Rows) -> Rows:
        spectrum = scipy.fft.rfft(residual, pattern.layers, axis=0, workers=cores())

        def solve_in_place(solver: Solver) -> None:
            span, solve = solver
            np.multiply(solve(spectrum[span]), bands.scales[span, None], out=spectrum[span])

        in_threads(solve_in_place, solvers)
        return scipy.fft.irfft(spectrum, pattern.layers, axis=0, workers=cores())[: len(residual)]

    return precondition
