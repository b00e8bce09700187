"""Histograms of dated, gappy and regular records."""

import jax
import numpy as np
import pandas as pd
import pytest

import pfp_jax as pfp
from tests.truths import TWO_PI, forced_ou, forced_ou_density, forced_ou_mean


def model(period):
    return pfp.PeriodicSDE(lambda t, x: -x, 1.0, period, 1)


def layer_means(u):
    return u.values @ u.grid.axes[0] * u.grid.cell_volume


def test_dated_stamps_keep_the_seasons():
    dates, days = pd.Series(pd.date_range("2000-01-01", periods=3652, freq="D")), np.arange(3652)
    noise = np.random.default_rng(0).normal(0, 2.5, len(days))
    temperature = pd.Series(11 + 4 * np.cos(TWO_PI * days / 365.25) + noise)
    right = temperature.groupby(np.floor(days / 365.25 * 12 + 0.5) % 12).mean()
    grid = pfp.Grid([(-5, 27)], 3200, layers=12)
    for period, unit in ((365.25, "D"), (365.25 * 86400, "s"), (1.0, "365.25D")):
        u = pfp.histogram(model(period), grid, dates, temperature, unit=unit)
        np.testing.assert_allclose(layer_means(u), right, atol=1e-3)
    assert u.settings["origin"] == "2000-01-01T00:00:00"


def test_gaps_are_left_out_and_infinities_are_not():
    rng, grid = np.random.default_rng(0), pfp.Grid([(5, 15)], 20, 4)
    t, x = rng.uniform(0, 1000, 5000), rng.normal(10, 1, 5000)
    gap = np.arange(5000) % 5 == 0
    right = pfp.histogram(model(1.0), grid, t[~gap], x[~gap])
    for times, states in (
        (t, np.ma.masked_array(x, gap)),
        (t, np.where(gap, np.nan, x)),
        (np.ma.masked_array(t, gap), x),
    ):
        u = pfp.histogram(model(1.0), grid, times, states)
        np.testing.assert_array_equal(u.values, right.values)
        assert (u.diagnostics["gaps"], u.diagnostics["samples"]) == (1000, 4000)
        assert "gaps: 1000" in repr(u)
    with pytest.warns(pfp.AccuracyWarning, match="1000 of the `states` are infinite"):
        u = pfp.histogram(model(1.0), grid, t, np.where(gap, np.inf, x))
    assert (u.diagnostics["gaps"], u.diagnostics["not_finite"]) == (0, 1000)
    assert u.diagnostics["mass_outside"] == pytest.approx(0.2)


HOURS = np.arange(24 * 200.0)
REGULAR = {
    "on edges": (HOURS, 24.0, 12),
    "all on edges": (HOURS + 0.5, 24.0, 24),
    "off centre": (HOURS + 0.25, 24.0, 24),
    "off centre, three a layer": (HOURS + 0.3, 24.0, 8),
    "uneven layers": (HOURS + 0.3, 24.0, 16),
    "every fifth hour": (5 * HOURS, 24.0, 12),
    "jitter": (HOURS + np.random.default_rng(0).normal(0.25, 0.02, len(HOURS)), 24.0, 24),
    "tenths": (HOURS * 0.1, 2.4, 12),
    "summed tenths": (np.cumsum(np.full(len(HOURS), 0.1)), 2.4, 12),
    "float32": ((HOURS * 0.1 + 2400).astype(np.float32), 2.4, 12),
    "a large epoch": (HOURS * 0.1 + 1.68e9, 2.4, 12),
    "minutes": (np.arange(1440 * 3) / 60, 24.0, 4),
}


@pytest.mark.parametrize(("t", "period", "layers"), REGULAR.values(), ids=REGULAR)
def test_regular_samples_keep_their_phase(t, period, layers):
    x = np.cos(TWO_PI * t.astype(float) / period - 1)
    wave = np.exp(1j * TWO_PI * np.arange(layers) / layers)
    u = pfp.histogram(model(period), pfp.Grid([(-1.1, 1.1)], 20_000, layers), t, x)
    mode = 2 * np.mean(wave * layer_means(u))
    assert np.angle(mode) == pytest.approx(1, abs=3e-4)
    assert np.cos(np.pi / layers) - 1e-4 < abs(mode) < 1  # at worst, all samples are on edges
    assert u.diagnostics["samples"] == len(t)
    np.testing.assert_allclose(u.values.sum(axis=1) * u.grid.cell_volume, 1)


def test_nearest_layers_would_shift_the_phase():
    means = pd.Series(np.cos(TWO_PI * HOURS / 24)).groupby((HOURS + 1) // 2 % 12).mean()
    lag = np.angle(np.exp(1j * TWO_PI * np.arange(12) / 12) @ means)
    assert lag == pytest.approx(TWO_PI / 48)


def test_samples_at_the_centres_are_not_blurred():
    u = pfp.histogram(model(24.0), pfp.Grid([(-0.5, 23.5)], 24, 24), HOURS, HOURS % 24)
    np.testing.assert_array_equal(u.values, np.eye(24))


def test_times_that_cannot_fill_the_layers():
    grid = pfp.Grid([(-1, 1)], 4, 24)
    with pytest.raises(ValueError, match="12 of the grid's 24 layers"):
        pfp.histogram(model(24.0), grid, 2 * HOURS + 0.01, 0 * HOURS)
    with pytest.warns(pfp.AccuracyWarning, match="lie to one side"):
        pfp.histogram(model(24.0), grid, 2 * HOURS + 0.5, 0 * HOURS)
    with pytest.warns(pfp.AccuracyWarning, match="`times` is rounded"):
        pfp.histogram(model(24.01), grid, (HOURS + 2e7).astype(np.float32), 0 * HOURS)


@pytest.mark.slow
def test_shared_samples_save_and_project(tmp_path):
    t = np.arange(32 * 10_000) * TWO_PI / 32
    x = np.random.default_rng(0).normal(forced_ou_mean(t), 0.5**0.5)
    v = pfp.histogram(forced_ou(), pfp.Grid([(-3, 3)], 30, 16), t, x)
    pfp.save(v, tmp_path / "v.nc")
    loaded = pfp.load(tmp_path / "v.nc")
    np.testing.assert_array_equal(loaded.standard_error, v.standard_error)
    projected = pfp.project(forced_ou(), loaded, progress=False)
    assert projected.relative_error(forced_ou_density) < 0.7 * v.relative_error(forced_ou_density)


def test_tracing_is_refused_in_plain_words():
    sde, grid = model(24.0), pfp.Grid([(-1, 1)], 4, 4)
    with pytest.raises(TypeError, match="`states` is traced"):
        jax.jit(lambda x: pfp.histogram(sde, grid, HOURS, x))(0 * HOURS)
    with pytest.raises(TypeError, match="period of `sde` is traced"):
        jax.jit(lambda sde: pfp.histogram(sde, grid, HOURS, 0 * HOURS))(sde)
