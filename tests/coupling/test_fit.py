"""The fit alone, on times drawn exactly from known survival curves."""

import math

import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._results import Record
from pfp_jax.coupling._survival import CouplingTimes
from tests.truths import TWO_PI


def periodic_tail(t, rate=0.2):
    return 0.5 * np.exp(-rate * (t + 0.8 * np.sin(t))) + 0.5 * np.exp(-3 * rate * t)


def draw(survival, pairs, seed=0, horizon=300.0, period=TWO_PI):
    t = np.linspace(0, horizon, 30_001)
    levels = np.random.default_rng(seed).random(pairs)
    order = np.argsort(-levels)
    times = np.interp(-np.log(levels[order]), -np.log(survival(t)), t)
    settings = Record(pairs=pairs, coupling="exact", splitting=False, steady=False)
    return CouplingTimes(
        times,
        times >= horizon,
        np.full(pairs, 1 / pairs),
        horizon,
        period,
        settings,
        Record(),
        order % 256,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")
def test_the_interval_and_the_band_cover():
    samples = [draw(periodic_tail, 20_000, seed) for seed in range(200)]
    intervals = np.array([pfp.fit_rate(times).interval for times in samples])
    assert 0.9 <= np.mean((intervals[:, 0] < 0.2) & (intervals[:, 1] > 0.2)) <= 0.99
    bands = np.array([times.band(20.0) for times in samples])
    assert (
        0.91
        <= np.mean((bands[:, 0] < periodic_tail(20.0)) & (bands[:, 1] > periodic_tail(20.0)))
        <= 0.99
    )
    with_transient = [pfp.fit_rate(times, start=0).interval[0] < 0.2 for times in samples[:20]]
    assert not any(with_transient)


def test_the_prefactor():
    fit, t = pfp.fit_rate(draw(periodic_tail, 10**6)), np.linspace(0, 20)
    np.testing.assert_allclose(fit.prefactor(t), 0.5 * np.exp(-0.16 * np.sin(t)), rtol=0.04)


def test_the_papers_fit_is_the_mean_of_one_slope_an_offset():
    times = draw(periodic_tail, 10**5)
    offsets = 3 + TWO_PI * (np.arange(200)[:, None] / 200 + np.arange(5))
    slopes = [np.polyfit(t, np.log(times.survival(t)), 1)[0] for t in offsets]
    assert pfp.fit_rate(times, start=3, periods=4).rate == pytest.approx(-np.mean(slopes))


def test_censored_times_and_a_short_period():
    for times in (
        draw(periodic_tail, 10**5, horizon=25.0),
        draw(lambda t: np.exp(-0.2 * t), 10**5, period=0.01),
    ):
        fit = pfp.fit_rate(times)
        assert abs(fit.rate - 0.2) < 3.5 * fit.diagnostics["standard_error"] < 0.02


def test_the_bound_holds_and_gives_the_burn_in():
    fit, t = pfp.fit_rate(draw(periodic_tail, 10**5)), np.linspace(0, 150, 400)
    ratio = fit.tv_bound(t) / (2 * periodic_tail(t))
    assert ratio.min() > 0.99
    assert np.all(ratio < 2 * np.exp((0.2 - fit.interval[0]) * t))
    for tolerance in (0.1, 1e-8):
        time = fit.burn_in(tolerance)
        assert fit.tv_bound(time) <= tolerance < fit.tv_bound(0.99 * time)
        assert time == pytest.approx(-math.log(tolerance) / 0.2, rel=0.12)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (draw(periodic_tail, 50), "Too few pairs"),
        (draw(lambda t: np.exp(-2 * t), 10**4), "Too few survivors.*splitting=True"),
        (draw(lambda t: (1 + t) ** -0.5, 10**5), "No exponential tail"),
        (
            draw(lambda t: np.exp(-((t / 30) ** 2)), 10**5),
            "No exponential tail|may not be exponential",
        ),
        (draw(lambda t: np.exp(-t / 1e4), 10**4), "No exponential tail"),
    ],
    ids=["few", "fast", "power law", "ever faster", "flat"],
)
def test_data_that_gives_no_rate(times, message):
    with pytest.raises((ValueError, pfp.AccuracyWarning), match=message):
        pfp.fit_rate(times)


def test_a_window_beyond_the_data():
    with pytest.raises(ValueError, match="Too few survivors"):
        pfp.fit_rate(draw(periodic_tail, 10**4), periods=20)
