"""Absorbing walls in the samplers, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from pfp_jax.automatic._survey import survey
from pfp_jax.sampling._exit_counts import counted_exit_rate

INF, KEY = math.inf, jax.random.key(0)
QUIET = {"key": KEY, "progress": False}
GRID = pfp.Grid([(-2.0, 1.0)], 30, 8)


def pushed(mean, amplitude, t, x):
    return mean + amplitude * jnp.cos(2 * math.pi * t) + 0 * x


def integrator(walls, mean=1.0, amplitude=0.0, noise=1.0):
    drift = jax.tree_util.Partial(pushed, mean, amplitude)
    return pfp.PeriodicSDE(drift, noise, 1.0, 1, axes={0: walls})


def neuron(refractory=0.0, **options):
    walls = pfp.Walls(-INF, 1.0, absorbing="high", reset=0.0, refractory=refractory)
    return integrator(walls, **options)


def agrees(samples, law):
    return stats.kstest(samples, law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_intervals_between_spikes_are_exact_even_at_a_long_step():
    paths = pfp.sample_paths(neuron(0.13, noise=0.5), [0.0], 90.0, paths=256, dt=0.1, **QUIET)
    assert paths.spike_times.shape[1] > 64  # more than the first run had room for
    assert np.isfinite(paths.spike_times).sum() == paths.diagnostics["spikes"]
    intervals = np.diff(paths.spike_times[:, :50]).ravel()
    law = stats.invgauss(0.25, scale=4, loc=0.13)
    assert agrees(intervals, law)
    assert not agrees(np.ceil(intervals / 0.1) * 0.1, law)
    assert paths.alive.all()


@pytest.mark.slow
def test_a_moving_wall_is_a_drift_in_another_frame_and_traced_paths_are_the_same(tmp_path):
    def run(sway, key):
        walls = pfp.Walls(-INF, lambda t: 1 + sway * jnp.sin(2 * math.pi * t), absorbing="high")
        sde = integrator(walls, amplitude=2 * math.pi * sway)
        return pfp.sample_paths(sde, [0.0], 30.0, paths=4096, dt=0.02, save_every=50, key=key)

    paths = run(0.3, KEY)
    assert agrees(paths.exit_times, stats.invgauss(1.0))
    place = 1 + 0.3 * np.sin(2 * math.pi * paths.exit_times)
    np.testing.assert_allclose(paths.states[:, -1, 0], place, atol=1e-3)
    assert paths.alive[:, 1].mean() == pytest.approx(stats.invgauss(1.0).sf(1), abs=0.03)
    traced = jax.jit(run)(0.3, KEY)
    assert np.isclose(traced.exit_times, paths.exit_times, atol=1e-3).mean() > 0.99
    with pytest.raises(TypeError, match="an exit is a jump"):
        jax.eval_shape(jax.grad(lambda sway: run(sway, KEY).exit_times.mean()), 0.3)
    pfp.save(paths, tmp_path / "paths.nc")
    loaded = pfp.load(tmp_path / "paths.nc")
    np.testing.assert_array_equal(loaded.exit_times, paths.exit_times)
    assert loaded.spike_times.shape == (4096, 0)


@pytest.mark.slow
def test_other_coordinates_are_carried_through_resets_unharmed():
    walls = pfp.Walls(-INF, 1.0, absorbing="high", reset=0.0)
    noise = [[0.5, 0.0], [0.6, 0.8]]
    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([1.0, 0.0]), noise, 1.0, 2, axes={0: walls})
    paths = pfp.sample_paths(sde, [0.0, 0.0], 4.0, paths=20000, dt=0.25, **QUIET)
    unwound = paths.states[:, -1, 0] + np.isfinite(paths.spike_times).sum(axis=1)
    found = np.cov(unwound, paths.states[:, -1, 1])
    np.testing.assert_allclose(found, 4 * np.array([[0.25, 0.3], [0.3, 1.0]]), rtol=0.04)


@pytest.mark.slow
def test_the_firing_rate_and_the_refractory_mass_survive_merging_and_files(tmp_path):
    sde = neuron(0.25)
    parts = [
        pfp.monte_carlo(sde, GRID, 1e7, key=jax.random.key(seed), progress=False) for seed in (0, 1)
    ]
    pfp.save(pfp.merge(parts), tmp_path / "u.nc")
    u = pfp.load(tmp_path / "u.nc")
    found = u.diagnostics
    assert found["firing_rate"] == pytest.approx(0.8, abs=4 * found["firing_rate_error"])
    assert found["firing_rate_error"] < 0.005
    assert found["refractory_mass"] == pytest.approx(0.2, rel=0.02)
    inside = u.values.mean(axis=0).sum() * GRID.cell_volume
    assert inside + found["refractory_mass"] + found["mass_outside"] == pytest.approx(1)
    x = GRID.axes[0]
    exact = 0.8 * (np.exp(2 * np.minimum(x, 0)) - np.exp(2 * (x - 1)))
    np.testing.assert_allclose(u.values.mean(axis=0), exact, atol=0.01)


@pytest.mark.slow
def test_the_rate_follows_the_forcing_with_no_lag_under_jit_too():
    """With little noise the voltage is uniform, and fires at the rate of its drift."""
    t = np.arange(8) / 8

    def run(amplitude):
        sde = neuron(amplitude=amplitude, noise=0.02)
        x0 = np.linspace(0, 1, 2**15, endpoint=False)[:, None]
        u = pfp.monte_carlo(
            sde, GRID, 2**15 * 48, x0=x0, chains=2**15, dt=1 / 24, burn_in=1.0, key=KEY
        )
        return counted_exit_rate(u, t)

    rate, error = jax.jit(run)(0.6)
    np.testing.assert_allclose(rate, 1 + 0.6 * np.cos(2 * math.pi * t), atol=0.02)
    assert error.min() > 0


@pytest.mark.slow
def test_the_survivors_have_the_quasi_stationary_density():
    sde, grid = integrator(pfp.Walls(-1, 1, absorbing="both")), pfp.Grid([(-1, 1)], 20, 4)
    u = pfp.monte_carlo(sde, grid, 1e7, dt=0.05, **QUIET)
    assert u.settings["quasi_stationary"]
    assert "quasi-stationary" in str(u)
    # At this step, the share that is absorbed in each would be 4% below the rate.
    assert u.diagnostics["escape_rate"] == pytest.approx(0.5 + math.pi**2 / 8, rel=0.007)
    exact = np.exp(grid.axes[0]) * np.cos(math.pi / 2 * grid.axes[0])
    np.testing.assert_allclose(u.values, np.tile(exact / exact.sum() * 10, (4, 1)), atol=0.012)


@pytest.mark.slow
def test_the_survey_finds_a_box_for_a_neuron_that_is_mostly_refractory():
    walls = pfp.Walls(-INF, -50.0, absorbing="high", reset=-51.0, refractory=4.0)
    found = survey(integrator(walls), (0,), None, False)
    assert found.burn_in.mixed
    assert found.dt > 1e-3
    assert found.box[1, 0] == -50
    assert -60 < found.box[0, 0] < -54


def test_what_the_samplers_refuse():
    sde = integrator(pfp.Walls(-INF, 1.0, absorbing="high"))
    for start in (1.0, 1.5):
        with pytest.raises(ValueError, match="`x0` lies outside Walls"):
            pfp.sample_paths(sde, [start], 1.0, **QUIET)
    with pytest.raises(ValueError, match="only Gaussian"):
        pfp.monte_carlo(sde, GRID, increments="two-point", **QUIET)
    x, noise = jnp.zeros(1), pfp.coupling.draw_noise(sde, KEY)
    with pytest.raises(ValueError, match="coupling cannot serve absorbing walls"):
        jax.eval_shape(lambda: pfp.coupling.synchronous(sde, 0.0, 0.1, x, x, noise))
