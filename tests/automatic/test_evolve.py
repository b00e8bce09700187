"""Evolving laws against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests.truths import forced_ou, forced_ou_mean

GRID, X = pfp.Grid([(-6, 6)], 96), np.linspace(-3, 3, 50)


def _from_point(t, x0, t0):
    """The law of the forced Ornstein–Uhlenbeck process."""
    decay = np.exp(t0 - t)
    mean = forced_ou_mean(t) + (x0 - forced_ou_mean(t0)) * decay
    return stats.norm(mean, np.sqrt((1 - decay**2) / 2))


def test_from_a_point_at_any_phase():
    flow = pfp.evolve(forced_ou(), [1.0], 20.0, t0=1.0, tolerance=1e-4)
    for t in (1.2, 2.0, 10.0, 21.0):
        np.testing.assert_allclose(flow(t, X[:, None]), _from_point(t, 1, 1).pdf(X), atol=1e-4)
    with pytest.warns(pfp.AccuracyWarning, match="too narrow for the grid"):
        flow(1.00001, [1.0])
    with pytest.raises(ValueError, match="must lie from t0"):
        flow(0.5, [1.0])


@pytest.mark.parametrize("backend", ["scipy", pytest.param("jax", marks=pytest.mark.slow)])
def test_memory_does_not_grow_with_the_duration(backend):
    short, long = (pfp.evolve(forced_ou(), 1.0, t, grid=GRID, backend=backend) for t in (1e2, 1e9))
    assert sum(map(np.size, jax.tree.leaves(long))) <= sum(map(np.size, jax.tree.leaves(short)))
    np.testing.assert_allclose(long(1e9, X[:, None]), _from_point(1e9, 1, 0).pdf(X), atol=1e-5)
    assert long.mass(1e9) == pytest.approx(1, abs=1e-9)


def test_the_error_is_estimated_on_a_coarse_grid():
    flow = pfp.evolve(forced_ou(), 1.0, 4.0, grid=pfp.Grid([(-5, 5)], 40))
    exact = _from_point(1.0, 1, 0).pdf(X)
    error = np.linalg.norm(flow(1.0, X[:, None]) - exact) / np.linalg.norm(exact)
    assert error < flow.error(1.0) <= flow.diagnostics["error_estimate"] < 50 * error


def test_from_a_density_and_from_a_function_that_jumps():
    sde = forced_ou()
    flow = pfp.evolve(sde, u := pfp.solve(sde, GRID), 9.0, t0=2.0, grid=GRID)
    np.testing.assert_allclose(flow(11.0, X[:, None]), u(11.0, X[:, None]), atol=1e-6)
    flow = pfp.evolve(sde, lambda x: abs(x[0] - 0.3) < 1, 1.0, grid=GRID)
    exact = (_from_point(1.0, -0.7, 0).cdf(X) - _from_point(1.0, 1.3, 0).cdf(X)) * math.e / 2
    np.testing.assert_allclose(flow(1.0, X[:, None]), exact, atol=1e-5)


def test_the_survivors_on_unequal_cells_follow_the_method_of_images():
    axes = {0: pfp.Walls(0.0, math.inf, absorbing="low")}
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1, axes=axes)
    flow = pfp.evolve(sde, 1.0, 1.0, grid=pfp.Grid([(0, 8)], 80), focus={0: (1.0, 1.0)})
    x = np.linspace(0, 4, 20)
    exact = stats.norm.pdf(x, 1) - stats.norm.pdf(x, -1)
    np.testing.assert_allclose(flow(1.0, x[:, None]), exact, atol=1e-5)
    assert flow.mass(1.0) == pytest.approx(2 * stats.norm.cdf(1) - 1, abs=1e-6)
    assert flow.expect(lambda x: x[0], 1.0) == pytest.approx(1, abs=1e-6)  # a martingale


@pytest.mark.slow
def test_the_published_dumbbell_in_three_dimensions():
    """The values of Dolgov, Khoromskij and Oseledets (2012), as fpcross quotes them."""

    def force(x):
        return x * (1 - 3.2 * jnp.exp(-2 * x @ x))

    def stresses(x):
        return jnp.array([x[0] * force(x)[1], x[0] * force(x)[0] - x[1] * force(x)[1]])

    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([x[1], 0, 0]) - force(x) / 2, 1.0, 1.0, 3)
    grid = pfp.Grid([(-9, 9), (-5, 5), (-4, 4)], (36, 28, 22))
    flow = pfp.evolve(sde, lambda x: jnp.exp(-x @ x / 2), 10.0, grid=grid, tolerance=0.1)
    np.testing.assert_allclose(flow.expect(stresses, 10.0), [1.0328125, 2.071143], rtol=2e-3)


@pytest.mark.slow
def test_paths_serve_four_dimensions(key):
    sde = pfp.PeriodicSDE(lambda t, x: -x + jnp.sin(t), 1.0, 2 * math.pi, 4)
    flow = pfp.evolve(sde, np.arange(4.0), 2.0, 1.0, key=key, paths=2**12, dt=0.05, times=[3.0])
    exact = _from_point(3.0, np.arange(4.0), 1)
    assert np.all(abs(flow.expect(lambda x: x, 3.0) - exact.mean()) < 3.5 * exact.std() / 2**6)


@pytest.mark.slow
def test_a_batch_under_jit_marks_the_member_with_a_negative_duration():
    def mean(rate, duration):
        sde = pfp.PeriodicSDE(lambda t, x: -rate * x, 1.0, 1.0, 1)
        flow = pfp.evolve(sde, 1.0, duration, grid=pfp.Grid([(-5, 5)], 48), order=6)
        return flow.expect(lambda x: x[0], duration), flow.status

    with pytest.warns(pfp.AccuracyWarning, match="NaN"):
        means, statuses = jax.block_until_ready(
            jax.jit(jax.vmap(mean))(jnp.array([1.0, 0.7, 1.0]), jnp.array([2.0, 2.0, -1.0]))
        )
    np.testing.assert_allclose(means, [math.exp(-2), math.exp(-1.4), np.nan], rtol=1e-4)
    assert list(statuses) == [pfp.Status.OK, pfp.Status.OK, pfp.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": -1.0}, "`duration` must be"),
        ({"start": [0.0, np.nan]}, "`start` must be a state"),
        ({"start": lambda x: -(x[0] ** 2)}, "`start` is negative"),
        ({"grid": GRID, "focus": {0: (0.0, -1.0)}}, "`focus` must map"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pfp.evolve(**{"sde": forced_ou(), "start": 0.0, "duration": 1.0, **arguments})
