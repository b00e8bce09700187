"""Conjugate gradients on (A W Aᵀ + λ) y = Av, the system behind every projection."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse import linalg

from pfp_jax._runtime._devices import cores, float64, in_threads, single_threaded_blas
from pfp_jax.core._checks import require_memory
from pfp_jax.core._coefficients import some_rows
from pfp_jax.discretisation._constraints import Constraints, as_bcoo
from pfp_jax.linalg._superlu import factorise

Rows = Float[np.ndarray, "steps rows"]

_MOST_ROWS_TO_FACTORISE_IN_3D = 2500
_BAND_RATIO = 1.7
"""Frequencies within this ratio share a factorisation, which costs a few more iterations."""


def _bands(means: np.ndarray, rates: np.ndarray) -> list[slice]:
    """Runs of frequencies whose operators, mean · L − rate, are nearly multiples of one another."""
    pitch = np.abs(rates) / np.maximum(np.abs(means), 1e-9)
    starts = [0]
    for k in range(1, len(pitch)):
        if pitch[k] > _BAND_RATIO * pitch[starts[-1]]:
            starts.append(k)
    return [slice(*pair) for pair in itertools.pairwise([*starts, len(pitch)])]


def fourier_preconditioner(
    constraints: Constraints, weights: Float[np.ndarray, " cells"], shift: float
) -> Callable[[Rows], Rows]:
    """The inverse for time-averaged coefficients, which an FFT splits by frequency."""
    layers, theta, space = constraints.layers, constraints.theta, constraints.space
    turns = np.exp(2j * np.pi * np.arange(layers // 2 + 1) / layers)
    means, rates = 1 - theta + theta * turns, (turns - 1) * constraints.timeline.count
    sizes = np.maximum(np.abs(means * rates), 1e-9)
    bands = _bands(means, rates)
    exact = space.grid.dim < 3 or len(constraints.rows) <= _MOST_ROWS_TO_FACTORISE_IN_3D
    if space.grid.dim == 2:
        fill = 4 * space.order**2 * np.log2(space.grid.cells) * space.grid.cells
        fix = "Use a smaller `shape`, or order=2."
        require_memory(20 * fill * len(bands), "Factorising on this `grid`", fix)

    def gram(matrix: sparse.csr_array) -> sparse.csr_array:
        """M W Mᴴ, or only its diagonal where the factors would cost too much."""
        if exact:
            return matrix @ sparse.diags_array(weights) @ matrix.conj().T
        return sparse.diags_array(abs(matrix).power(2) @ weights, format="csr")

    # Average A W Aᵀ rather than A alone (Chan's circulant), which matters under strong forcing.
    mean_fields = [field.mean(axis=0, keepdims=True) for field in constraints.fields]
    average = space.matrix(mean_fields, 0)[constraints.rows]
    chosen = some_rows(np.arange(layers), 12)
    deviations = (space.matrix(constraints.fields, k)[constraints.rows] - average for k in chosen)
    scatter = sum(map(gram, deviations)) / len(chosen)

    def band_solver(band: slice) -> Callable[[np.ndarray], None]:
        k = (band.start + band.stop - 1) // 2
        symbol = means[k] * average - rates[k] * constraints.restriction
        normal = (gram(symbol) + abs(means[k]) ** 2 * scatter).astype(complex)
        diagonal = normal.diagonal().real
        ridge = shift + 1e-13 * diagonal
        if k == 0 and len(constraints.rows) == space.grid.cells:
            # With no open edge the rows sum to zero. Tying one down keeps rounding from growing.
            ridge[weights.argmax()] += diagonal[weights.argmax()]
        factors = factorise(normal + sparse.diags_array(ridge))

        def solve_in_place(spectrum: np.ndarray) -> None:
            spectrum[band] = (factors.solve(spectrum[band].T) * sizes[k] / sizes[band]).T

        return solve_in_place

    solvers = in_threads(band_solver, bands)

    def apply(residual: Rows) -> Rows:
        spectrum = scipy.fft.rfft(residual, layers, axis=0, workers=cores())
        in_threads(lambda solver: solver(spectrum), solvers)
        return scipy.fft.irfft(spectrum, layers, axis=0, workers=cores())[: len(residual)]

    return apply


@single_threaded_blas()
def solve_fourier(
    constraints: Constraints,
    weights: Float[np.ndarray, " cells"],
    shift: float,
    rhs: Rows,
    tolerance: float,
    max_iterations: int,
    report: Callable[[], object],
) -> tuple[Rows, int]:
    """CG on the host, where the sparse factors live. Returns y and the iterations."""
    precondition = fourier_preconditioner(constraints, weights, shift)

    def flat(function: Callable[[Rows], Rows]) -> linalg.LinearOperator:
        return linalg.LinearOperator(
            (rhs.size,) * 2, lambda y: function(y.reshape(rhs.shape)).ravel(), dtype=float
        )

    counter = itertools.count()
    solution, _ = linalg.cg(
        flat(lambda y: constraints.apply(weights * constraints.apply_transpose(y)) + shift * y),
        rhs.ravel(),
        rtol=tolerance,
        maxiter=max_iterations,
        M=flat(precondition),
        callback=lambda _: (next(counter), report()),
    )
    return solution.reshape(rhs.shape), next(counter)


@jax.jit
def _jacobi_cg(
    matrix: BCOO,
    weights: Array,
    shift: float,
    diagonal: Array,
    rhs: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, Array]:
    """Written out because `jax.scipy.sparse.linalg.cg` does not say how many steps it took."""

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, _, residual, *_ = state
        return (count < max_iterations) & (
            jnp.linalg.norm(residual) > tolerance * jnp.linalg.norm(rhs)
        )

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, y, residual, direction, energy = state
        image = matrix @ (weights * (direction @ matrix)) + shift * direction
        length = energy / (direction @ image)
        residual = residual - length * image
        scaled = residual / diagonal
        new_energy = residual @ scaled
        new_direction = scaled + new_energy / energy * direction
        return count + 1, y + length * direction, residual, new_direction, new_energy

    start: Any = (jnp.array(0), jnp.zeros_like(rhs), rhs, rhs / diagonal, rhs @ (rhs / diagonal))
    count, solution, *_ = jax.lax.while_loop(unfinished, iterate, start)
    return solution, count


def solve_jacobi(
    constraints: Constraints,
    weights: Float[np.ndarray, " cells"],
    shift: float,
    rhs: Rows,
    tolerance: float,
    max_iterations: int,
    report: Callable[[], object],
) -> tuple[Rows, int]:
    """CG wholly in JAX, with nothing to factorise but far more iterations and no reports."""
    matrix, weights = constraints.matrix(), np.tile(weights, constraints.layers)
    diagonal = matrix.power(2) @ weights + shift
    with float64():
        solution, count = _jacobi_cg(
            as_bcoo(matrix), weights, shift, diagonal, rhs.ravel(), tolerance, max_iterations
        )
        return np.asarray(solution).reshape(rhs.shape), int(count)
