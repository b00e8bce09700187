"""Models as people bring them. The benchmark `awkward` adds the slower methods."""

import math
import warnings

import numpy as np
import pytest

import pfp_jax as pfp
from experiments.benchmarks.catalogue import CASES, Moments, awkward, moment_error

KNOWN = "underdamped pendulum ratchet fast_phases births interval".split()
# Means and deviations of long paths at t = 0 and T/4, as the catalogue's `by_paths` gives them.
NEURON = [(-0.877, 0.024), (1.275, 0.491)], [(-1.737, 0.403), (0.565, 0.343)]
ROSSLER = (
    [(2.592, 0.474, 2.067), (0.970, 0.995, 1.106)],
    [(-1.312, 1.725, 0.471), (0.906, 0.738, 0.160)],
)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_one_call_meets_its_tolerance(name, key):
    case = CASES[name]()
    u = pfp.periodic_density(case.sde, key=key)
    assert u.relative_error(case.exact) < min(0.01, 2 * u.diagnostics["error_estimate"] + 1e-4)
    assert moment_error(case, u) < 0.005
    assert u.diagnostics["path_difference"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", "births"])
def test_sampling_and_projection(name, key):
    case = CASES[name]()
    grid = pfp.Grid(case.bounds, 300 if case.sde.dim == 1 else 32, 48)
    v = pfp.monte_carlo(case.sde, grid, 3e7, key=key)
    u = pfp.project(case.sde, v)
    assert max(moment_error(case, v), moment_error(case, u)) < 0.02
    assert u.relative_error(case.exact) < v.relative_error(case.exact) < 0.08


@pytest.mark.slow
def test_a_full_noise_matrix_between_four_walls():
    """The projection's equations are singular there, as they conserve mass."""
    case = CASES["populations"]()
    grid = pfp.Grid(case.bounds, 24, 24)
    assert pfp.solve(case.sde, grid).relative_error(case.exact) < 1e-3
    noisy = case.exact(0, grid.points) * np.random.default_rng(0).normal(1, 0.02, (24, 24, 24))
    u = pfp.project(case.sde, pfp.GridDensity.from_values(grid, noisy, 1))
    assert u.relative_error(case.exact) < 0.002


@pytest.mark.slow
def test_a_stiff_neuron_under_pulses(key):
    case = CASES["neuron"]()
    u = pfp.periodic_density(case.sde, key=key, tolerance=0.2)
    truth = Moments(np.array([0, 0.25]), *np.swapaxes(NEURON, 0, 1))
    assert moment_error(case, u, truth) < 0.02


def test_the_rossler_system(key):
    case = CASES["rossler"]()
    paths = pfp.sample_paths(
        case.sde, [0, 0, 0], 40 * math.tau, key=key, paths=1024, dt=math.tau / 400, save_every=100
    )
    for quarter, (mean, spread) in enumerate(ROSSLER):
        z = (paths.states[:, 60 + quarter :: 4] - mean) / spread
        np.testing.assert_allclose([z.mean(axis=(0, 1)), z.std(axis=(0, 1)) - 1], 0, atol=0.04)


@pytest.mark.slow
def test_weak_noise_is_weighed_by_the_grid_and_admitted_by_the_paths(key):
    """The pilot run starts at the origin, and so in the shallower well."""
    case = CASES["weak_noise"]()
    with pytest.warns(pfp.AccuracyWarning, match="not mixed.*rest on the grid alone"):
        u = pfp.periodic_density(case.sde, key=key)
    assert u.relative_error(case.exact) < 2e-3
    with pytest.warns(pfp.AccuracyWarning, match="not mixed"):
        v = pfp.monte_carlo(case.sde, pfp.Grid(case.bounds, 64, 4), 1e6, key=key, burn_in=100)
    assert v.relative_error(case.exact) > 0.2
    with pytest.warns(pfp.AccuracyWarning) as caught:
        projected = pfp.project(case.sde, v)
    assert "not mixed" in str(caught[0].message) == projected.diagnostics["warnings"][0]
    with pytest.warns(pfp.AccuracyWarning, match="wells beyond its edges"):
        pfp.solve(case.sde, pfp.Grid([(3.4, 5)], 100, 4))


@pytest.mark.slow
def test_a_square_root_gets_its_wall_and_an_infinite_density_its_mass(key):
    """With these few births the density grows like x^−0.6 at zero, where no wall is declared."""
    case = awkward.births(rate=0.2, axes=None)
    u = pfp.periodic_density(case.sde, key=key)
    assert u.settings["added_walls"] == ((0, 0, math.inf),)
    assert u.expect(lambda x: x[0], 0.0) == pytest.approx(0.4 * 40, rel=0.005)
    x = np.array([[5.0], [20.0], [100.0]])
    np.testing.assert_allclose(u(90.0, x), case.exact(90.0, x), rtol=0.01)

    with warnings.catch_warnings(action="ignore"):
        coarse = pfp.solve(awkward.births(rate=0.2).sde, pfp.Grid(case.bounds, 128, 8))
    error = abs(coarse.expect(lambda x: x[0], 0.0) / 16 - 1)
    assert 0.01 < error < coarse.diagnostics["error_estimate"]
