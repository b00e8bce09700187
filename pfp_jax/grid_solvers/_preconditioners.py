"""Approximate inverses of A W Aᵀ + λ, the matrix behind every projection.

With coefficients averaged over time, an FFT splits it into one system in space for each frequency.
A W Aᵀ is averaged rather than A alone (Chan's circulant), which matters under strong forcing.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Complex, Float, Int
from scipy import sparse

from pfp_jax._runtime._devices import cores, in_threads
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import some_rows
from pfp_jax.discretisation._constraints import Constraints, JaxConstraints, Rows, SciPyConstraints
from pfp_jax.linalg._block_tridiagonal import BlockTridiagonal, stored_entries
from pfp_jax.linalg._stencil_matrix import StencilMatrix
from pfp_jax.linalg._superlu import factorise

Preconditioner = Callable[[Rows], Rows]

_MAX_ROWS_TO_FACTORISE_IN_3D = 2500
"""Beyond this each frequency gets only its diagonal."""
_SPARSE_BAND_RATIO, _DENSE_BAND_RATIO = 1.7, 3.0
"""Frequencies within this ratio share a factorisation, which costs a few more iterations. JAX's
dense factors cost more to make and to read, so it shares them more widely."""
_SCATTER_LAYERS = 12
"""Enough to show how L varies about its mean."""
_RIDGE = 1e-13
"""Of the diagonal: just enough to make the factors exist."""
_TINY = 1e-9
"""Stands in for a symbol that vanishes, at frequency zero or the highest."""


class _Bands(NamedTuple):
    """Runs of frequencies whose operators, mean · L − rate, are nearly multiples of one another."""

    spans: list[slice]
    means: Complex[np.ndarray, " bands"]
    rates: Complex[np.ndarray, " bands"]
    """Those of each band's middle frequency."""
    scales: Float[np.ndarray, " frequencies"]
    """What turns a band's inverse into that of each of its frequencies."""


def _bands(pattern: Constraints, band_ratio: float) -> _Bands:
    turns = np.exp(2j * np.pi * np.arange(pattern.layers // 2 + 1) / pattern.layers)
    means, rates = 1 - pattern.theta + pattern.theta * turns, (turns - 1) * pattern.timeline.count
    ratios = np.abs(rates) / np.maximum(np.abs(means), _TINY)
    starts = [0]
    for k in range(1, len(ratios)):
        if ratios[k] > band_ratio * ratios[starts[-1]]:
            starts.append(k)
    ends = np.array([*starts, len(ratios)])
    middles = (ends[:-1] + ends[1:] - 1) // 2
    sizes = np.maximum(np.abs(means * rates), _TINY)
    spans = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
    return _Bands(
        spans, means[middles], rates[middles], np.repeat(sizes[middles], np.diff(ends)) / sizes
    )


def _factorises(pattern: Constraints) -> bool:
    return pattern.space.grid.dim < 3 or len(pattern.rows) <= _MAX_ROWS_TO_FACTORISE_IN_3D


def _is_singular(pattern: Constraints) -> bool:
    """With no open edge the rows sum to zero. Tying one down keeps rounding from growing."""
    return len(pattern.rows) == pattern.space.grid.cells


def _scattered_layers(pattern: Constraints) -> Int[np.ndarray, " chosen"]:
    return some_rows(np.arange(pattern.layers), _SCATTER_LAYERS)


def fourier_in_scipy(
    matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"], shift: float
) -> Preconditioner:
    pattern, space = matrix.pattern, matrix.pattern.space
    bands = _bands(pattern, _SPARSE_BAND_RATIO)
    if space.grid.dim == 2:  # nested dissection's fill, at 20 bytes an entry
        fill = 4 * space.order**2 * np.log2(space.grid.cells) * space.grid.cells
        fix = "Use a smaller `shape`, or order=2."
        _checks.require_memory(20 * fill * len(bands.spans), "Factorising on this `grid`", fix)

    def gram(rows: sparse.csr_array) -> sparse.csr_array:
        """M W Mᴴ, or only its diagonal where the factors would cost too much."""
        if _factorises(pattern):
            return rows @ sparse.diags_array(weights) @ rows.conj().T
        return sparse.diags_array(abs(rows).power(2) @ weights, format="csr")

    average = space.matrix([field.mean(axis=0) for field in matrix.fields])[pattern.rows]
    chosen = _scattered_layers(pattern)
    scatter = sum(gram(matrix.in_space(k) - average) for k in chosen) / len(chosen)

    def band_solver(band: int) -> Callable[[np.ndarray], None]:
        span, mean = bands.spans[band], bands.means[band]
        symbol = mean * average - bands.rates[band] * matrix.restriction
        normal = (gram(symbol) + abs(mean) ** 2 * scatter).astype(complex)
        diagonal = normal.diagonal().real
        ridge = shift + _RIDGE * diagonal
        if band == 0 and _is_singular(pattern):
            ridge[weights.argmax()] += diagonal[weights.argmax()]
        factors = factorise(normal + sparse.diags_array(ridge))

        def solve_in_place(spectrum: np.ndarray) -> None:
            spectrum[span] = (factors.solve(spectrum[span].T) * bands.scales[span]).T

        return solve_in_place

    solvers = in_threads(band_solver, range(len(bands.spans)))

    def precondition(residual: Rows) -> Rows:
        spectrum = scipy.fft.rfft(residual, pattern.layers, axis=0, workers=cores())
        in_threads(lambda solver: solver(spectrum), solvers)
        return scipy.fft.irfft(spectrum, pattern.layers, axis=0, workers=cores())[: len(residual)]

    return precondition


def _gram_diagonal(
    rows: StencilMatrix, weights: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    return rows.with_entries(jnp.abs(rows.entries) ** 2)(weights)


def fourier_in_jax(
    matrix: JaxConstraints, weights: Float[Array, " cells"], shift: Float[ArrayLike, ""]
) -> Preconditioner:
    pattern, bands = matrix.pattern, _bands(matrix.pattern, _DENSE_BAND_RATIO)
    weights = weights.reshape(pattern.space.grid.shape)

    def gram(rows: StencilMatrix) -> StencilMatrix:
        if not _factorises(pattern):
            return StencilMatrix.diagonal_of(_gram_diagonal(rows, weights), rows.wraps).cropped(
                pattern.box
            )
        adjoint = rows.T
        return (rows @ adjoint.with_entries(weights * adjoint.entries.conj())).cropped(pattern.box)

    average = jax.tree.map(lambda entries: entries.mean(axis=0), matrix.stencils)
    deviations = matrix.stencils.entries[_scattered_layers(pattern)] - average.entries
    scatter = jax.lax.map(lambda entries: gram(average.with_entries(entries)), deviations)
    scatter = jax.tree.map(lambda entries: entries.mean(axis=0), scatter)

    def normal_matrix(mean: Array, rate: Array, is_first: Array) -> StencilMatrix:
        normal = gram((mean * average).plus_diagonal(-rate))
        normal = normal.with_entries(normal.entries + jnp.abs(mean) ** 2 * scatter.entries)
        diagonal = normal.diagonal().real
        ridge = shift + _RIDGE * diagonal
        if _is_singular(pattern):
            heaviest = jnp.arange(weights.size).reshape(weights.shape) == weights.argmax()
            ridge += is_first * heaviest * diagonal
        return normal.plus_diagonal(ridge)

    each_band = bands.means, bands.rates, np.arange(len(bands.spans)) == 0
    if _factorises(pattern):
        needed = 16 * stored_entries(scatter) * len(bands.spans)
        fix = 'Use a smaller `shape`, order=2, or backend="scipy".'
        _checks.require_device_memory(needed, "Factorising on this `grid`", fix)
        stacked = jax.lax.map(lambda band: BlockTridiagonal(normal_matrix(*band)), each_band)
        solvers = [
            jax.tree.map(lambda a, i=i: a[i], stacked).solve for i in range(len(bands.spans))
        ]
    else:
        inverses = 1 / jax.lax.map(lambda band: normal_matrix(*band).diagonal().real, each_band)
        solvers = [functools.partial(jnp.multiply, inverse.reshape(-1, 1)) for inverse in inverses]

    def precondition(residual: Rows) -> Rows:
        spectrum = jnp.fft.rfft(residual.T, pattern.layers)
        solved = [
            solve(spectrum[:, span]) for solve, span in zip(solvers, bands.spans, strict=True)
        ]
        scaled = jnp.concatenate(solved, axis=1) * bands.scales
        return jnp.fft.irfft(scaled, pattern.layers).T[: len(residual)]

    return precondition


def jacobi_in_jax(
    matrix: JaxConstraints, weights: Float[Array, " cells"], shift: Float[ArrayLike, ""]
) -> Preconditioner:
    """The diagonal alone: nothing to factorise, but far more iterations."""
    pattern = matrix.pattern
    weights, count = weights.reshape(pattern.space.grid.shape), pattern.timeline.count

    def parts(space: StencilMatrix) -> tuple[Array, Array]:
        """From a layer's columns, in the step that it starts and in the step that it ends."""
        starting = ((1 - pattern.theta) * space).plus_diagonal(count)
        ending = (pattern.theta * space).plus_diagonal(-count)
        return tuple(_gram_diagonal(m, weights)[pattern.box].ravel() for m in (starting, ending))  # type: ignore[return-value]

    starting, ending = jax.vmap(parts)(matrix.stencils)
    diagonal = (starting + jnp.roll(ending, -1, axis=0))[: pattern.steps] + shift
    return lambda residual: residual / diagonal
