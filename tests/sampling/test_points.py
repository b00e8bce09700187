"""Algorithm 2's points, and Monte Carlo at points."""

import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests import truths


def test_collocation_points_mix_the_periodic_law_with_the_uniform_one(key):
    times, states = pfp.collocation_points(truths.forced_ou(), [(-5, 5)], 5000, key=key, alpha=0.7)

    def p_value(alpha, lag=0.0):
        on_path = stats.norm.cdf(states[:, 0], truths.forced_ou_mean(times - lag), 0.5**0.5)
        return stats.kstest(
            alpha * on_path + (1 - alpha) * (states[:, 0] + 5) / 10, "uniform"
        ).pvalue

    assert p_value(0.7) > 0.01
    assert max(p_value(0.5), p_value(0.7, lag=2)) < 1e-4
    assert np.histogram(times, 8, (0, truths.TWO_PI))[0].min() > 400


def test_points_need_a_box_that_the_paths_visit(key):
    with pytest.raises(ValueError, match="of their time within `bounds`"):
        pfp.collocation_points(truths.forced_ou(), [(20, 21)], key=key)


@pytest.mark.slow
def test_counting_some_boxes_equals_counting_all(key):
    sde, grid = truths.correlated(), pfp.Grid([(-2, 2), (-1, 2)], (30, 20), 8)
    rng = np.random.default_rng(0)
    times, states = rng.uniform(-9, 9, 3000), rng.uniform([-2, -1], [2, 2], (3000, 2))
    some = pfp.monte_carlo_at(sde, grid, times, states, 2e6, key=key)
    whole = pfp.monte_carlo(sde, grid, 2e6, key=key)
    assert some.settings["stride"] == 1
    assert np.all(np.abs(some.states - states) <= np.array(grid.spacing) / 2)
    layer = np.round(times / sde.period * 8).astype(int) % 8
    box = (layer, *((states - [-2, -1]) // grid.spacing).astype(int).T)
    np.testing.assert_allclose(some.values, whole.values[box])
    np.testing.assert_allclose(some[::2].standard_error, whole.standard_error[box][::2])
    with pytest.raises(ValueError, match="1 of the `states` lie outside"):
        pfp.monte_carlo_at(sde, grid, [0.0], [[0.0, 2.5]], key=key)


@pytest.mark.slow
def test_a_grid_too_large_to_index(key):
    """10¹⁶ cells of side 0.25, with a look at every few steps."""
    sde = pfp.models.linear(-np.eye(4), 0.0, 1.0, period=1.0)
    grid = pfp.Grid([(-1250, 1250)] * 4, 10**4, layers=2)
    rng = np.random.default_rng(0)
    options = {"key": key, "x0": np.zeros(4), "dt": 0.004}
    found = pfp.monte_carlo_at(
        sde, grid, rng.uniform(size=400), rng.normal(0, 0.4, (400, 4)), 3e7, **options
    )
    assert found.settings["stride"] > 1
    edges = found.states + np.array([-0.125, 0.125])[:, None, None]
    exact = np.prod(np.diff(stats.norm.cdf(edges, 0, 0.5**0.5), axis=0)[0] / 0.25, axis=1)
    error = truths.rms(found.standard_error)
    assert 0.8 < truths.rms(found.values - exact) / error < 1.2
    assert truths.rms(found.values - 1.05 * exact) / error > 1.5
