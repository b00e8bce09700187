import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from pfp_jax.analysis._transition_terms import is_linear
from tests import seasonal

pytestmark = pytest.mark.slow
TRUTH = np.array(list(seasonal.TRUTH.values()))


def test_the_value_and_gradient_of_a_disguised_model_under_jit():
    def model(rate, level, amplitude, noise):
        def drift(t, x):
            return x * (rate * (level - jnp.log(x)) + amplitude * jnp.sin(t))

        options = {"interpretation": "stratonovich"}
        return pfp.PeriodicSDE(drift, lambda t, x: noise * x, 2 * np.pi, 1, **options)

    record = seasonal.record("exp", 30, 0)
    exact = seasonal.exact_likelihood("exp", *record)
    traced = jax.jit(jax.value_and_grad(lambda p: pfp.log_likelihood(model(*p), *record)))
    for point in TRUTH, 1.3 * TRUTH:
        value, gradient = traced(point)
        assert float(value) == pytest.approx(exact(point), abs=1e-3)
        np.testing.assert_allclose(gradient, seasonal.slopes_of(exact, point), atol=0.01)


def test_a_plane_where_noise_reaches_the_position_only_through_the_velocity():
    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([x[1], 0]), [0.0, 1.0], 1.0, 2)
    t, x = np.array([0, 0.01, 1]), np.array([[0, 1], [0.0107, 1.1], [0.5, 0.3]])
    exact = 0
    for h, start, end in zip(np.diff(t), x[:-1], x[1:], strict=True):
        law = start + np.array([h * start[1], 0]), [[h**3 / 3, h**2 / 2], [h**2 / 2, h]]
        exact += stats.multivariate_normal.logpdf(end, *law)
    assert pfp.log_likelihood(sde, t, x, method="grid", level=3) == pytest.approx(exact, abs=5e-3)


def test_a_circle_and_walls_sum_over_images():
    axes = {0: pfp.Circle(0, 3), 1: pfp.Walls(0, 2)}
    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([2.0, 0.0]), 1.0, 1.0, 2, axes=axes)
    t, x = np.array([0, 0.02, 1, 1.3]), np.array([[2.9, 1], [0.1, 1.1], [1.2, 0.1], [2.5, 0.3]])
    wait, images = np.diff(t), np.arange(-4, 5)[:, None]
    around = stats.norm.pdf(np.diff(x[:, 0]) + 3 * images, 2 * wait, wait**0.5).sum(axis=0)
    mirrored = np.concatenate([x[1:, 1] + 4 * images, 4 * images - x[1:, 1]])
    across = stats.norm.pdf(mirrored, x[:-1, 1], wait**0.5).sum(axis=0)
    exact = np.log(around * across).sum()
    assert pfp.log_likelihood(sde, t, x, level=2) == pytest.approx(exact, abs=2e-3)


def test_a_linear_model_is_exact_across_jumps_and_a_long_gap():
    sde = pfp.models.linear(np.zeros((3, 3)), lambda t: jnp.ones(3) * (t % 1 < 0.3), 0.5, 1.0)
    t, x = np.array([0.1, 0.7, 1.25, 3.9]), np.random.default_rng(0).normal(size=(4, 3))
    pushed = np.diff(0.3 * (t // 1) + np.minimum(t % 1, 0.3))[:, None]
    exact = stats.norm.logpdf(np.diff(x, axis=0), pushed, 0.5 * np.diff(t)[:, None] ** 0.5).sum()
    assert pfp.log_likelihood(sde, t, x) == pytest.approx(exact, abs=1e-7)


def test_a_drift_whose_slope_is_constant_between_jumps_is_not_linear():
    assert is_linear(pfp.PeriodicSDE(lambda t, x: jnp.sign(jnp.sin(t)) * x, 1.0, 2 * np.pi, 1))
    assert not is_linear(pfp.PeriodicSDE(lambda t, x: -x - jnp.sign(x), 1.0, 1.0, 1))


def test_the_approximation_has_the_true_moments_and_knows_its_limit():
    """Those of geometric Brownian motion close at second order."""
    sde = pfp.PeriodicSDE(lambda t, x: 0.1 * x, lambda t, x: 0.3 * x, 1.0, 3)
    x = np.array([[1.0, 2.0, 3.0], [1.02, 1.9, 3.1]])
    mean = x[0] * np.exp(0.1 * 0.04)
    expected = stats.norm.logpdf(x[1], mean, mean * np.sqrt(np.expm1(0.09 * 0.04))).sum()
    assert pfp.log_likelihood(sde, [0, 0.04], x) == pytest.approx(expected, abs=1e-6)
    with pytest.warns(pfp.AccuracyWarning, match=r"too far apart.* about 0\.[89]"):
        pfp.log_likelihood(sde, [0, 1], x)  # the true skewness is 0.95


def test_an_impossible_observation_is_named():
    walled = pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 1, axes={0: pfp.Walls(0, 2)})
    rooted = pfp.PeriodicSDE(lambda t, x: -x, lambda t, x: jnp.sqrt(x), 1.0, 1)
    for sde in walled, rooted:
        with pytest.warns(pfp.AccuracyWarning, match=r"observation 2 \(t=2, x=-1\) impossible"):
            assert pfp.log_likelihood(sde, [0, 1, 2], [1, 1, -1]) == -np.inf
    with pytest.raises(ValueError, match="leave out observation 1"):
        pfp.log_likelihood(rooted, [0, 1], [1, 5], grid=pfp.Grid([(0, 4)], 64))
