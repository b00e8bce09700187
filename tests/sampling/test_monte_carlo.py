import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling import _burn_in, _prepare, _tally
from tests import truths
from tests.truths import TWO_PI, forced_ou, forced_ou_density, rms, z_scores

LINE = pfp.Grid([(-4, 4)], 40, 10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "euler"},
        {"increments": "two-point"},
        {"increments": "three-point"},
        {"x0": [30.0]},
    ],
    ids=str,
)
def test_errors_are_as_large_as_the_standard_error_says(key, options):
    histogram = pfp.monte_carlo(forced_ou(), LINE, 10**7, key=key, **options)
    assert 0.6 < rms(z_scores(histogram, forced_ou_density)) < 1.5
    assert rms(z_scores(histogram, lambda t, x: forced_ou_density(t + 0.2, x))) > 3
    assert histogram.diagnostics["samples"] == pytest.approx(10**7, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "interpretation"),
    [
        (diffrax.Euler(), "stratonovich"),
        (diffrax.Heun(), "ito"),
        (None, "ito"),
        (None, "stratonovich"),
    ],
    ids=str,
)
def test_multiplicative_noise(key, solver, interpretation):
    sde, exact = truths.multiplicative(interpretation)
    other = truths.multiplicative({"ito": "stratonovich", "stratonovich": "ito"}[interpretation])[1]
    histogram = pfp.monte_carlo(
        sde, pfp.Grid([(-2, 2)], 20, 1), 10**7, key=key, scheme=solver, dt=0.003
    )
    assert rms(z_scores(histogram, exact)) < 2.2
    assert rms(z_scores(histogram, other)) > 5


@pytest.mark.slow
def test_a_diffrax_solver_that_needs_levy_area(key):
    histogram = pfp.monte_carlo(forced_ou(), LINE, 10**6, key=key, scheme=diffrax.ShARK(), dt=0.05)
    assert rms(z_scores(histogram, forced_ou_density)) < 1.5


@pytest.mark.slow
def test_correlated_noise(key):
    sde = truths.correlated()
    histogram = pfp.monte_carlo(sde, pfp.Grid([(-3, 3)] * 2, 12, 4), 10**7, key=key)
    assert rms(z_scores(histogram, sde.exact_density)) < 1.5


def test_walls(key):
    sde, exact = truths.walled()
    histogram = pfp.monte_carlo(sde, pfp.Grid([(0, 1)], 10, 2), 10**7, key=key)
    assert rms(z_scores(histogram, exact)) < 2
    assert histogram.diagnostics["mass_outside"] < 1e-6


@pytest.mark.slow
def test_correlated_noise_at_walls_has_no_flux(key):
    """With no drift and no flux the density is flat. Normal reflection would not be."""
    axes = {0: pfp.Walls(0, 1), 1: pfp.Walls(0, 1)}
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, [[1, 0], [0.6, 0.8]], 1.0, 2, axes=axes)
    histogram = pfp.monte_carlo(sde, pfp.Grid([(0, 1)] * 2, 5, 1), 3 * 10**7, key=key)
    np.testing.assert_allclose(histogram.values, 1, atol=0.04)


def test_a_circle_binned_from_another_origin(key):
    sde = pfp.PeriodicSDE(lambda t, x: -jnp.sin(x), 1.0, 1.0, 1, axes={0: pfp.Circle(0, TWO_PI)})
    exact = truths.normalised(lambda x: np.exp(2 * np.cos(x)), -math.pi, math.pi)
    histogram = pfp.monte_carlo(sde, pfp.Grid([(-math.pi, math.pi)], 24, 2), 10**7, key=key)
    assert rms(z_scores(histogram, exact)) < 1.8


@pytest.mark.slow
def test_discrete_increments_do_not_beat_against_the_bins(key, monkeypatch):
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1, axes={0: pfp.Circle(0, 1)})
    options = {"key": key, "increments": "two-point", "dt": 1 / 1024, "x0": [0.01]}
    monkeypatch.setattr(_burn_in, "_ALIKE", math.inf)
    assert np.ptp(pfp.monte_carlo(sde, pfp.Grid([(0, 1)], 50, 1), 10**7, **options).values) < 0.5
    monkeypatch.setattr(_prepare, "_off_lattice", lambda sde, states, *_: 0 * states + 0.01)
    assert np.ptp(pfp.monte_carlo(sde, pfp.Grid([(0, 1)], 50, 1), 10**7, **options).values) > 1


def test_a_window_holds_its_share_of_the_mass(key):
    histogram = pfp.monte_carlo(forced_ou(), pfp.Grid([(0, 4)], 20, 8), 10**7, key=key)
    assert histogram.diagnostics["mass_outside"] == pytest.approx(0.5, abs=0.01)
    assert rms(z_scores(histogram, forced_ou_density)) < 1.6


@pytest.mark.parametrize(
    ("length", "time", "origin"), [(1e-8, 1e-5, 0), (1e3, 365, 0), (1, 1, 1e6)]
)
def test_units_and_origin_do_not_matter(key, length, time, origin):
    def drift(t, x):
        return (origin - x + length * jnp.sin(t / time)) / time

    sde = pfp.PeriodicSDE(drift, length / time**0.5, TWO_PI * time, 1)
    grid = pfp.Grid([(origin - 4 * length, origin + 4 * length)], 40, 10)
    histogram = pfp.monte_carlo(sde, grid, 10**7, key=key)
    assert (
        rms(
            z_scores(
                histogram, lambda t, x: forced_ou_density(t / time, (x - origin) / length) / length
            )
        )
        < 1.5
    )
    assert histogram.settings["precision"] == ("float64" if origin else "float32")


@pytest.mark.slow
def test_a_short_pulse_is_resolved(key):
    sde = pfp.PeriodicSDE(lambda t, x: jnp.where(t % 1 < 0.013, 100.0, 0.0) - x, 0.3, 1.0, 1)
    histogram = pfp.monte_carlo(sde, pfp.Grid([(-1, 4)], 100, 1), 5 * 10**7, key=key)
    assert histogram.expect(lambda x: x[0], 0) == pytest.approx(1.3, rel=0.015)


def test_the_key_decides_the_result():
    first, again, other = (
        pfp.monte_carlo(forced_ou(), LINE, 10**5, key=key).values
        for key in (jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2))
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_emptying_the_counters_loses_nothing(key, monkeypatch):
    whole = pfp.monte_carlo(forced_ou(), LINE, 10**6, key=key, chains=16)
    monkeypatch.setattr(_tally, "INT32", 20_000)
    np.testing.assert_array_equal(
        pfp.monte_carlo(forced_ou(), LINE, 10**6, key=key, chains=16).values, whole.values
    )


@pytest.mark.parametrize("x0", [None, [1.0]])
def test_wells_that_do_not_mix_are_reported(key, x0):
    sde = pfp.models.double_well(amplitude=0.05, noise=0.15)
    with pytest.warns(pfp.AccuracyWarning, match="not mixed"):
        histogram = pfp.monte_carlo(
            sde, pfp.Grid([(-2, 2)], 20, 4), 10**5, key=key, x0=x0, burn_in=100
        )
    assert not histogram.diagnostics["mixed"]


def test_burn_in_follows_the_slowest_mode(key):
    sde = pfp.PeriodicSDE(lambda t, x: -x / 50, 0.2, 1.0, 1)
    assert 150 < pfp.monte_carlo(sde, LINE, 10**5, key=key, dt=0.1).settings["burn_in"] < 1100


@pytest.mark.slow
def test_paths_that_blow_up_are_counted(key):
    leaky = pfp.PeriodicSDE(lambda t, x: x**3 - x, 0.38, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning, match="blew up"):
        histogram = pfp.monte_carlo(
            leaky, pfp.Grid([(-0.9, 0.9)], 9, 2), 10**6, key=key, dt=0.01, burn_in=8, x0=[0.0]
        )
    assert histogram.diagnostics["blown_up"] > 0
    assert (
        histogram.expect(lambda x: 1, 0)
        < 1 - histogram.diagnostics["blown_up"] / histogram.settings["chains"] / 4
    )
    with pytest.raises(pfp.ConvergenceError, match="explode"):
        pfp.monte_carlo(pfp.PeriodicSDE(lambda t, x: x**3, 1.0, 1.0, 1), LINE, key=key)


def test_doubtful_choices_warn(key):
    with pytest.warns(pfp.AccuracyWarning, match="box holds only"):
        pfp.monte_carlo(forced_ou(), pfp.Grid([(7, 9)], 5, 2), 10**5, key=key)
    with pytest.warns(pfp.AccuracyWarning, match="is long for this model"):
        pfp.monte_carlo(forced_ou(), LINE, 10**5, key=key, dt=1.0, scheme="euler")


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 0},
        {"key": 0},
        {"dt": -1},
        {"x0": [0, 0]},
        {"scheme": "rk4"},
        {"scheme": diffrax.Tsit5()},
        {"increments": "x"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(key, options):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(options))}`"):
        pfp.monte_carlo(forced_ou(), LINE, **{"key": key} | options)
