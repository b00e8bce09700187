import numpy as np
import pytest

import pfp_jax as pfp
from tests.truths import TWO_PI, forced_ou, forced_ou_density, forced_ou_mean, rms, z_scores

GRID = pfp.Grid([(-3, 3)], 20, 8)


def test_paths_follow_the_transient_law(key):
    paths = pfp.sample_paths(forced_ou(), [2.0], 3.0, key=key, paths=4001, t0=1.0, save_every=10)
    assert paths.states.shape == (4001, len(paths.times), 1)
    assert (paths.times[0], paths.states[0, 0, 0]) == (1.0, 2.0)
    decay = np.exp(1 - paths.times[1:])
    mean = forced_ou_mean(paths.times[1:]) + (2 - forced_ou_mean(1)) * decay
    z = (paths.states[:, 1:, 0] - mean) / np.sqrt((1 - decay**2) / 2)
    assert np.abs(z.mean(axis=0)).max() < 4 / 4001**0.5
    assert np.abs(z.var(axis=0) - 1).max() < 4 * (2 / 4001) ** 0.5


def test_paths_that_blow_up_are_kept_and_reported(key):
    sde = pfp.PeriodicSDE(lambda t, x: x**3 - x, 0.01, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning, match="1 of 2 paths blew up"):
        paths = pfp.sample_paths(sde, [[0.0], [2.0]], 5.0, key=key, dt=0.01)
    assert np.isfinite(paths.states[:, -1, 0]).tolist() == [True, False]


def test_histogram_of_exact_draws():
    rng = np.random.default_rng(0)
    times = rng.uniform(-50, 50, 400_000)
    states = rng.normal(forced_ou_mean(times), 0.5**0.5)
    histogram = pfp.histogram(forced_ou(), GRID, times, states)
    assert 0.8 < rms(z_scores(histogram, forced_ou_density)) < 1.25
    assert rms(z_scores(histogram.marginal(0), forced_ou_density)) < 1.25


@pytest.mark.parametrize(("cells", "layers"), [(12, 64), (200, 6), (200, 64)])
def test_blur_is_the_error_of_wide_bins_and_not_of_noise(cells, layers):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, TWO_PI, 10**6)
    states = rng.normal(forced_ou_mean(times), 0.5**0.5)
    v = pfp.histogram(forced_ou(), pfp.Grid([(-3, 3)], cells, layers), times, states)
    if cells * layers > 10_000:
        assert v.diagnostics["blur"] < v.diagnostics["relative_standard_error"] / 10
    else:
        x = np.linspace(-2.5, 2.5, 97)[:, None]
        found, exact = np.stack([(v(t, x), forced_ou_density(t, x)) for t in times[:50]], axis=1)
        assert 0.5 < rms(found - exact) / rms(exact) / v.diagnostics["blur"] < 1.5


def test_histogram_counts_what_is_outside_or_infinite():
    times = np.arange(8) * TWO_PI / 8
    states = np.broadcast_to(np.array([0.1, 0.2, 99, np.inf])[:, None, None], (4, 8, 1))
    with pytest.warns(pfp.AccuracyWarning, match="8 of the `states` are infinite"):
        histogram = pfp.histogram(forced_ou(), GRID, times, states)
    np.testing.assert_allclose(histogram.values[:, 10] * GRID.cell_volume, 0.5)
    assert histogram.diagnostics["mass_outside"] == 0.5


def test_bad_data():
    with pytest.raises(ValueError, match="without a sample"):
        pfp.histogram(forced_ou(), GRID, np.zeros(9), np.zeros((9, 1)))
    with pytest.raises(ValueError, match="does not match"):
        pfp.histogram(forced_ou(), GRID, np.zeros(8), np.zeros((9, 1)))
    with pytest.raises(ValueError, match="`states` must have shape"):
        pfp.histogram(forced_ou(), GRID, np.zeros(9), np.zeros((9, 2)))
