"""Random stable linear models, in random units: every method finds the exact Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import pfp_jax as pfp
from tests import truths
from tests.truths import TWO_PI


def _matrix(mean, t):
    return mean * (1 + jnp.cos(t) / 3)


def _forcing(push, t):
    return push * jnp.sin(t)


def random_model(seed):
    """Its rate is known too, as the matrices at all times commute."""
    rng = np.random.default_rng(seed)
    mean = 0.4 * rng.normal(size=(2, 2))
    mean -= (np.linalg.eigvals(mean).real.max() + (gap := rng.uniform(0.7, 1.2))) * np.eye(2)
    noise = 0.25 * rng.normal(size=(2, 3)) + np.eye(2, 3)
    forcing = Partial(_forcing, rng.normal(size=2) / 2)
    return pfp.models.linear(Partial(_matrix, mean), forcing, noise), gap


def _in_units(drift, length, time, delay, t, x):
    return drift(t / time - delay, x / length) * length / time


def rescaled(sde, length, time, delay):
    noise = np.asarray(sde.noise_matrix(0.0, jnp.zeros(2))) * length[:, None] / time**0.5
    drift = Partial(_in_units, sde.drift, length, float(time), float(delay))
    return pfp.PeriodicSDE(drift, noise, TWO_PI * time, 2)


def plain(sde):
    """In the form of a rescaled model, to share its compiled code."""
    return rescaled(sde, np.ones(2), 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_all_methods_agree_with_the_gaussian_within_their_stated_errors(seed):
    (model, gap), key = random_model(seed), jax.random.key(seed)
    sde, moments = plain(model), functools.cache(model.exact_moments)

    def exact(t, x):
        return stats.multivariate_normal(*moments(float(t))).pdf(x)

    u = pfp.periodic_density(sde, key=key)
    assert u.relative_error(exact) < 1.5 * u.diagnostics["error_estimate"] < 0.015
    assert (
        u.relative_error(lambda t, x: exact(t + TWO_PI / 32, x))
        > 3 * u.diagnostics["error_estimate"]
    )

    v = pfp.monte_carlo(sde, pfp.Grid(u.grid.bounds, 28, 32), 5e6, key=key)
    noise = v.diagnostics["relative_standard_error"]
    assert 0.7 * noise < v.relative_error(exact) < 1.5 * noise
    assert pfp.project(sde, v).relative_error(exact) < noise / 2

    fit = pfp.fit_rate(pfp.coupling_times(sde, [2, 1], [-2, -1], 2e4, key=key))
    assert gap / 2 < fit.interval[1]
    assert fit.interval[0] < gap
    if seed == 0:  # these two are slow
        spectrum = pfp.floquet(sde, pfp.Grid(1.2 * np.array(u.grid.bounds), 32, 8), modes=2)
        assert abs(spectrum.gap - gap) < 3 * spectrum.errors[1] + 1e-3
        network = pfp.train(sde, u.grid.bounds, key=key, steps=1000, hidden=(16, 16))
        error = network.on_grid(pfp.Grid(u.grid.bounds, 32, 4)).relative_error(exact)
        assert error < min(network.diagnostics["moment_error"], 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_units_and_phase_change_nothing_else(seed, key):
    rng, model = np.random.default_rng(seed), random_model(10 + seed)[0]
    length, time, delay = 10 ** rng.uniform(-9, 4, 2), 10 ** rng.uniform(-6, 3), rng.uniform(0, 6)
    first, second = plain(model), rescaled(model, length, time, delay)
    x = rng.normal(size=(200, 2)) / 2

    def distance(u, w):
        pairs = [(u(t, x), w((t + delay) * time, x * length) * length.prod()) for t in (0, 2, 4)]
        return truths.rms(np.diff(pairs, axis=1)) / truths.rms(pairs)

    u, w = (pfp.periodic_density(sde, key=key) for sde in (first, second))
    assert distance(u, w) < 1.5 * (
        u.diagnostics["error_estimate"] + w.diagnostics["error_estimate"]
    )
    assert w.settings["dt"] / time == pytest.approx(u.settings["dt"], rel=0.51)
    np.testing.assert_allclose(w.grid.bounds / length[:, None], u.grid.bounds, rtol=0.2)

    grids = [
        pfp.Grid(np.array(u.grid.bounds) * unit[:, None], 32, 12) for unit in (length**0, length)
    ]
    assert distance(*map(pfp.solve, (first, second), grids)) < 1e-3
    delay = 0  # a delay changes which random numbers a phase gets, but units do not
    counted = [
        pfp.monte_carlo(sde, grid, 1e6, key=key, dt=sde.period / 300, burn_in=4 * sde.period)
        for sde, grid in zip((first, rescaled(model, length, time, 0)), grids, strict=True)
    ]
    assert distance(*counted) < 0.1 * counted[0].diagnostics["relative_standard_error"]
