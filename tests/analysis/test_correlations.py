"""Correlations and power spectra on grids, along paths and of records, against closed forms."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import pfp_jax as pfp

correlation = functools.partial(pfp.correlation, progress=False)
power_spectrum = functools.partial(pfp.power_spectrum, progress=False)
LINE = pfp.Grid([(-5.5, 5.5)], 64, layers=16)
DRAGGED = pfp.models.linear()  # C(τ) = exp(−|τ|)/2, about a mean of amplitude √½
LAGS = np.array([-2.0, -0.3, 0.0, 0.05, 1.0, 4.0])


def first(x):
    return x[0]


def second(x):
    return x[1]


def covariance(matrix, noise, lags):
    """Of x₀(t) and x₁(t + τ), for a linear model with constant coefficients."""
    steady = solve_continuous_lyapunov(matrix, -np.diag(noise**2))
    moved = [expm(matrix * abs(lag)) @ steady for lag in lags]
    return np.array([m[1, 0] if lag > 0 else m[0, 1] for m, lag in zip(moved, lags, strict=True)])


@pytest.mark.slow
def test_a_breathing_trap_at_one_phase_and_on_average():
    sde = pfp.models.linear(matrix=lambda t: -1 + 0.5 * jnp.cos(t))

    def kept(early, late):
        return math.exp(early - late + 0.5 * (math.sin(late) - math.sin(early)))

    def exact(t, lag):
        early, late = sorted([t, t + lag])
        return quad(lambda s: kept(s, early) ** 2, early - 15, early)[0] * kept(early, late)

    grid = pfp.Grid([(-6.5, 6.5)], 64, layers=18)
    at_phase = correlation(sde, first, LAGS, t=1.0, grid=grid)
    misses = abs(at_phase.values - [exact(1.0, lag) for lag in LAGS])
    assert misses.max() < at_phase.errors.max() < 1e-3
    assert misses.max() < 1e-5
    means = np.mean([[exact(t, lag) for lag in LAGS] for t in np.arange(12) * math.pi / 6], axis=0)
    assert correlation(sde, first, LAGS, grid=grid).values == pytest.approx(means, abs=1e-5)


@pytest.mark.slow
def test_a_chosen_grid_gives_the_lorentzian_and_its_line(key, tmp_path):
    omega = np.array([[0.0, 0.5], [-3.0, 1e6]])
    found = power_spectrum(DRAGGED, first, omega, key=key)
    assert found.values == pytest.approx(1 / (1 + omega**2), rel=1e-5, abs=0)
    assert found.lines[[0, 1, -1, 2]] == pytest.approx([0, 1 / 8, 1 / 8, 0], abs=1e-6)
    assert found.signal_to_noise == pytest.approx(math.pi / 2, rel=1e-5)
    pfp.save(found, tmp_path / "s.nc")
    loaded = pfp.load(tmp_path / "s.nc")
    assert (repr(loaded), loaded.grid) == (repr(found), found.grid)
    assert np.array_equal(loaded.values, found.values)
    assert loaded.plot().axes[0].get_yscale() == "log"


def test_parsevals_identity_in_a_double_well():
    sde, grid = pfp.models.double_well(), pfp.Grid([(-2.6, 2.6)], 56, layers=16)
    angles = (np.arange(400) + 0.5) / 400 * np.pi / 2  # ω = tan θ maps the half line to an interval
    found = power_spectrum(sde, first, np.tan(angles), grid=grid, harmonics=8)
    power = np.mean(found.values / np.cos(angles) ** 2) / 2 + found.lines.sum()
    square = pfp.harmonics(pfp.solve(sde, grid, progress=False), lambda x: x[0] ** 2).amplitude[0]
    assert power == pytest.approx(square, rel=1e-5)
    assert found.lines.sum() > 0.01 * square


@pytest.mark.slow
def test_a_threshold_follows_the_arcsine_law_and_has_a_highest_frequency():
    sde, lags = pfp.models.linear(forcing=0.0), np.array([0, 0.2, 1])
    grid = pfp.Grid([(-4.9, 5.0)], 64)
    found = correlation(sde, lambda x: x[0] > 0, lags, grid=grid)
    assert found.values == pytest.approx(np.arcsin(np.exp(-lags)) / (2 * np.pi), abs=1e-5)
    with pytest.raises(ValueError, match=r"`frequencies` reach 1e.05.*finer `grid`"):
        power_spectrum(sde, lambda x: x[0] > 0, [1, 1e5], grid=grid)


def test_a_complex_observable_turns_one_way():
    sde = pfp.PeriodicSDE(lambda t, x: 2 + 0 * x, 1.0, 1.0, 1, axes={0: pfp.Circle(0, 2 * math.pi)})
    omega, grid = np.array([-2.0, 2.0]), pfp.Grid([(0, 2 * math.pi)], 32)
    found = power_spectrum(sde, lambda x: jnp.exp(1j * x[0]), omega, grid=grid)
    assert found.values == pytest.approx(1 / (0.25 + (omega - 2) ** 2), rel=1e-5)
    assert not correlation(sde, lambda x: 3.0, [0, 1], grid=grid).values.any()


@pytest.mark.slow
def test_position_and_velocity_of_an_underdamped_oscillator():
    matrix, noise = np.array([[0, 1], [-1, -1.0]]), np.array([0, 1.0])
    sde = pfp.PeriodicSDE(lambda t, x: matrix @ x, noise, 2 * math.pi, 2)
    omega, grid = np.array([-1.0, 0.4, 3.0]), pfp.Grid([(-4, 4), (-4, 4)], 40)
    found = power_spectrum(sde, first, omega, other=second, grid=grid)
    assert found.values == pytest.approx(1j * omega / ((1 - omega**2) ** 2 + omega**2), abs=1e-4)


@pytest.mark.slow
def test_gradients_in_the_rate_and_the_period_under_jit():
    """With C(τ) = exp(−k|τ|)/2k, the ratio is π/2 whatever k and Ω, so the spectrum is added."""

    def both(p):
        sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(p[1] * t) - p[0] * x, 1.0, 2 * math.pi / p[1], 1)
        spectrum = power_spectrum(sde, first, 0.7, grid=LINE)
        return spectrum.values + spectrum.signal_to_noise + 3 * spectrum.lines[1]

    def exact(p):
        return 1 / (p[0] ** 2 + 0.49) + 3 / (4 * p @ p)

    p = jnp.array([1.2, 0.9])
    assert jax.jit(jax.grad(both))(p) == pytest.approx(np.array(jax.grad(exact)(p)), abs=1e-4)


@pytest.mark.slow
def test_paths_in_four_dimensions_agree_within_their_standard_errors(key):
    matrix, noise = -np.eye(4) + np.diag([1.0, 0.5, 0.5], -1), np.ones(4)
    sde = pfp.PeriodicSDE(lambda t, x: matrix @ x + jnp.sin(t), noise, 2 * math.pi, 4)
    found = correlation(sde, first, LAGS, other=second, key=key, tolerance=0.03)
    scores = (found.values - covariance(matrix, noise, LAGS)) / found.standard_error
    assert 0.1 < abs(scores).max() < 3.5
    assert abs((found.values - covariance(matrix, noise, -LAGS)) / found.standard_error).max() > 10
    omega = np.array([0, 1, 3.0])
    spectrum = power_spectrum(sde, first, omega, key=key, tolerance=0.15)
    assert (abs(spectrum.values - 1 / (1 + omega**2)) < 3.5 * spectrum.standard_error).all()
    assert abs(spectrum.lines[1] - 1 / 8) < 2 * spectrum.line_errors[1] < 0.02
    with pytest.raises(ValueError, match=r"`lags` reach 1e.07, but paths resolve only"):
        correlation(sde, first, [1e7], key=key)


def record(seed, count=20_000, step=0.2):
    """Exact samples of the dragged trap, with a tenth missing."""
    rng, t, kept = np.random.default_rng(seed), np.arange(count) * step, math.exp(-step)
    x = lfilter([1], [1, -kept], rng.standard_normal(count) * math.sqrt((1 - kept**2) / 2))
    x += (np.sin(t) - np.cos(t)) / 2
    return {"times": t, "states": np.where(rng.random(count) < 0.1, np.nan, x)}


def test_the_standard_errors_of_records_with_gaps_are_honest():
    omega, scores = np.array([0, 1, 3.0]), []
    for seed in range(8):
        s = power_spectrum(DRAGGED, first, omega, **record(seed))
        c = correlation(DRAGGED, first, [0, 1, 3], t=2.0, **record(seed))
        scores += [*(s.values - 1 / (1 + omega**2)) / s.standard_error]
        scores += [*(c.values - np.exp(-c.lags) / 2) / c.standard_error]
        scores += [1.96 * (s.signal_to_noise - math.pi / 2) / s.signal_to_noise_error]
    assert 0.7 < np.std(scores) < 1.4
    assert abs(np.mean(scores)) < 0.5


def test_a_dated_record_of_a_pair_keeps_its_direction_in_time(tmp_path):
    x = np.random.default_rng(0).standard_normal(3003)
    days = np.datetime64("2001-01-01") + np.arange(3000)
    sde = pfp.PeriodicSDE(lambda t, x: -x, 1.0, 365.25, 2)
    follower = {"times": days, "states": np.column_stack([x[3:], x[:-3]]), "unit": "D"}
    found = correlation(sde, first, [-3, 3], other=second, **follower)
    assert found.values == pytest.approx([0, 1], abs=0.1)
    pfp.save(found, tmp_path / "c.nc")
    assert np.array_equal(pfp.load(tmp_path / "c.nc").standard_error, found.standard_error)
    assert len(found.plot().axes[0].collections) == 1


def test_a_trend_in_a_record_is_warned_of():
    data = record(0)
    with pytest.warns(pfp.AccuracyWarning, match="look for a trend"):
        power_spectrum(
            DRAGGED, first, [1], times=data["times"], states=data["states"] + data["times"] / 500
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power_spectrum(DRAGGED, first, [16], **record(0)), "resolve only up to π/0.2"),
        (lambda: correlation(DRAGGED, first, [999], **record(0)), "`lags` reach 999"),
        (lambda: correlation(DRAGGED, first, [np.inf], grid=LINE), "`lags` must be .* finite"),
        (lambda: correlation(DRAGGED, first, [1]), "needs a `key`, a `grid`, or a record"),
        (lambda: correlation(DRAGGED, lambda x: [x, x], [1], grid=LINE), "gives one number"),
        (lambda: correlation(DRAGGED, first, [1], grid=LINE, tolerance=0.1), "has no use"),
        (
            lambda: correlation(
                DRAGGED, first, [1], times=np.arange(999) ** 1.3, states=np.ones(999)
            ),
            "equally spaced",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
