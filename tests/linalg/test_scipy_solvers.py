import functools

import numpy as np
import pytest
from scipy import sparse

from pfp_jax.linalg._axis_product import AxisProduct
from pfp_jax.linalg._scipy_krylov import Basis, gmres
from pfp_jax.linalg._scipy_multigrid import SciPyMultigrid


def along(matrix, axis, shape):
    factors = [matrix if i == axis else sparse.eye_array(n) for i, n in enumerate(shape)]
    return sparse.csr_array(functools.reduce(sparse.kron, factors))


def hopping(size, right, left, wraps):
    """The generator of a random walk, which conserves mass."""
    step = np.eye(size, k=-1) + wraps * np.eye(size, k=size - 1)
    rates = right * step + left * step.T
    return sparse.csr_array(rates - np.diag(rates.sum(axis=0)))


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(
    ("shape", "axis"), [((53,), 0), ((53, 5), 0), ((5, 53), 1), ((3, 53, 4), 1)]
)
def test_a_product_along_an_axis(shape, axis, wraps):
    matrix = hopping(53, 2, 1, wraps) @ hopping(53, 1, 3, wraps)
    values = np.random.default_rng(0).normal(size=(3, np.prod(shape)))
    expected = values @ along(matrix, axis, shape).T
    np.testing.assert_allclose(AxisProduct(matrix, axis, shape)(values), expected, atol=1e-12)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "rates",
    [[(1, 1)] * 3, [(100, 100), (1, 1), (0, 0)], [(2, 1), (0, 2), (1, 1)]],
    ids=["diffusion", "unequal", "flow"],
)
def test_multigrid_where_smoothing_alone_would_stall(rates, transpose):
    shape, shifts = (21, 18, 13), np.array([0.05 + 0.1j, 0.1])
    matrix = sum(along(hopping(shape[i], *rates[i], wraps=i == 1), i, shape) for i in range(3))
    cycle, oriented = (
        SciPyMultigrid(matrix, shape, shifts, matrix.copy),
        matrix.T if transpose else matrix,
    )
    error = np.random.default_rng(0).random((2, matrix.shape[0])).astype(complex)
    for _ in range(16):
        error -= cycle.solve(shifts[:, None] * error - error @ oriented.T, transpose)
    assert np.abs(error).max() < 1e-3


def residual_of_gmres(matrix, basis, max_iterations=1000):
    rhs = 1e-60 * np.random.default_rng(1).normal(size=len(matrix))  # below all of float32
    size = np.linalg.norm(rhs)
    limits = 1e-10 * size, max_iterations, basis, lambda: None
    x, iterations = gmres(lambda x: matrix @ x, lambda x: x / 2, rhs, *limits)
    return np.linalg.norm(rhs - matrix @ x) / size, iterations


def test_gmres_restarts_counts_and_gains_six_digits_in_single_precision():
    matrix = np.eye(200) + np.random.default_rng(0).normal(size=(200, 200)) / 30
    residual, iterations = residual_of_gmres(matrix, Basis(100, single=False))
    assert 1e-11 < residual < 1e-10
    residual, restarted = residual_of_gmres(matrix, Basis(5, single=False))
    assert residual < 1e-10
    assert iterations <= restarted < 1.5 * iterations
    assert residual_of_gmres(matrix, Basis(5, single=False), max_iterations=7)[1] == 7
    assert 1e-8 < residual_of_gmres(matrix, Basis(100, single=True))[0] < 2e-6


def test_gmres_ends_on_an_exact_answer_and_on_nan():
    assert residual_of_gmres(np.eye(1), Basis(5, single=False)) == (0, 1)
    residual, iterations = residual_of_gmres(np.full((3, 3), np.nan), Basis(5, single=False))
    assert np.isnan(residual)
    assert iterations == 1
