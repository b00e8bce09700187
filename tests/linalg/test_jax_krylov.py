import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from pfp_jax.linalg._jax_krylov import gmres
from pfp_jax.linalg._least_norm import least_norm_projection


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("restart", [5, 40])
def test_gmres_against_a_dense_solve(restart):
    rng = np.random.default_rng(restart)
    diagonal, rhs = rng.uniform(1, 100, 30), rng.normal(size=30)
    matrix = (np.eye(30) + rng.normal(size=(30, 30)) / 12) * diagonal
    system = (lambda x: matrix @ x), (lambda r: r / diagonal), jnp.asarray(rhs)
    solution, iterations = gmres(*system, 1e-11, 200, restart)
    assert np.linalg.norm(matrix @ solution - rhs) < 1.1e-11
    assert iterations <= (30 if restart > 30 else 60)
    early, iterations = gmres(*system, 1e-11, 7, restart)
    assert iterations == 7
    assert np.linalg.norm(matrix @ early - rhs) > 1e-6


@pytest.mark.slow
def test_the_least_norm_projection_against_a_pseudo_inverse():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(12, 20)) * (rng.random((12, 20)) < 0.4)
    v, weights = rng.normal(size=(4, 5)), rng.uniform(0.5, 2, 5)
    u, info = least_norm_projection(BCOO.fromdense(dense), v, weights=weights, tolerance=1e-12)
    root = np.sqrt(np.tile(weights, 4))
    expected = v.ravel() - root * (np.linalg.pinv(dense * root) @ dense @ v.ravel())
    np.testing.assert_allclose(u.ravel(), expected, atol=1e-10)
    assert info.converged
    assert not least_norm_projection(BCOO.fromdense(dense), v, max_iterations=2)[1].converged
