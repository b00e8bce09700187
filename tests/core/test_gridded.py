import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests.truths import TWO_PI, correlated


@pytest.fixture(scope="module")
def density():
    return pfp.solve(correlated(), pfp.Grid([(-4.5, 4.5), (-4, 4)], (52, 48), 12))


def test_grid():
    grid = pfp.Grid(np.array([[0, 1], [-2, 2]]), 2, layers=3)
    np.testing.assert_allclose(grid.axes, [[0.25, 0.75], [-1, 1]])
    assert grid == pfp.Grid([(0, 1), (-2, 2)], (2, 2), 3)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (([(1, 0)], 5), "bounds"),
        (([(0, np.inf)], 5), "bounds"),
        (([(0, 1)], (5, 5)), "shape"),
        (([(0, 1)], 0), "shape"),
        (([(0, 1)], 5, 2.5), "layers"),
    ],
)
def test_bad_grids(arguments, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        pfp.Grid(*arguments)


def test_a_steep_tail_stays_near_zero_up_to_the_edge():
    sde = pfp.PeriodicSDE(lambda t, x: x - x**3, 0.6, 1.0, 1)
    u = pfp.solve(sde, pfp.Grid([(-2.2, 2.2)], 32, 1))
    x = np.outer([-1, 1], np.linspace(2.0, 2.2)).reshape(-1, 1)  # the truth is below 1e-5
    assert np.abs(u(0.0, x)).max() < 2e-3 * u.values.max()
    np.testing.assert_allclose(jax.jit(u)(0.0, x), u(0.0, x), atol=1e-6)


@pytest.mark.slow
def test_evaluation_anywhere(density):
    x = np.random.default_rng(0).normal(size=(5, 7, 2))
    exact = correlated().exact_density(0.37, x)
    np.testing.assert_allclose(density(0.37 - 3 * TWO_PI, x), exact, atol=1e-4)
    np.testing.assert_allclose(jax.jit(density)(0.37, x), exact, atol=1e-4)
    np.testing.assert_allclose(
        density(density.times[5], density.grid.points), density.values[5], atol=1e-12
    )
    assert density(0.0, [9.0, 0.0]) == 0


def test_expectations_and_marginals(density):
    mean, covariance = correlated().exact_moments(1.0)
    second = density.expect(lambda x: jnp.outer(x, x), 1.0)
    np.testing.assert_allclose(second, covariance + np.outer(mean, mean), atol=1e-4)
    y = np.linspace(-2, 2, 9)
    exact = stats.norm(mean[1], covariance[1, 1] ** 0.5).pdf(y)
    np.testing.assert_allclose(density.marginal(1)(1.0, y[:, None]), exact, atol=2e-4)
    np.testing.assert_allclose(density.marginal([1, 0]).values, density.values.swapaxes(1, 2))


def test_results_are_immutable_and_portable(density):
    with pytest.raises(ValueError, match="read-only"):
        density.values[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        density.period = 1
    with pytest.raises(TypeError):
        density.settings["order"] = 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(density)).values, density.values)
    array = density.to_xarray()
    assert array.dims == ("t", "x0", "x1")
    np.testing.assert_allclose(array.integrate(["x0", "x1"]), 1, atol=1e-4)
    assert "error_estimate" in repr(density)


def test_bad_calls(density):
    with pytest.raises(ValueError, match="Time comes first"):
        density(np.zeros(2), 0.0)
    with pytest.raises(ValueError, match=r"`x` must have shape \(..., 2\)"):
        density(0.0, np.zeros(3))
    with pytest.raises(TypeError, match=r"expect\(fn, t\)"):
        density.expect(0.0, lambda x: x)
    with pytest.raises(TypeError, match=r"jnp\.sin"):
        density.expect(lambda x: np.sin(x[0]), 0.0)
    with pytest.raises(ValueError, match="`axes`"):
        density.marginal(2)
