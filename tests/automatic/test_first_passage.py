"""First passages against closed forms and published values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import pfp_jax as pfp
from tests.truths import TWO_PI


def _model(drift, noise, *walls, period=1.0, **kind):
    return pfp.PeriodicSDE(drift, noise, period, 1, axes={0: pfp.Walls(*walls, **kind)})


def _drifting(speed, low=-math.inf):
    absorbing = "high" if low == -math.inf else "both"
    return _model(lambda t, x: speed + 0 * x, 1.0, low, 1.0, absorbing=absorbing)


def _levy(t, speed):
    """The density of the time for dX = speed dt + dW to rise by 1."""
    return np.exp(-((1 - speed * t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)


def test_leaving_an_interval():
    p = pfp.first_passage(_drifting(1.0, low=-1.0), 0.0)
    assert p.mean == pytest.approx(math.tanh(1), rel=1e-6)
    assert p.variance == pytest.approx(math.tanh(1) - math.cosh(1) ** -2, rel=1e-6)
    assert p.exits == ((0, "low"), (0, "high"))
    np.testing.assert_allclose(p.shares, [1 / (1 + math.e**2), 1 / (1 + math.e**-2)], atol=1e-6)
    x = np.linspace(-1, 1, 41)
    upwards = np.expm1(-2 * (x + 1)) / np.expm1(-4)
    np.testing.assert_allclose(p.mean_from(0.3, x[:, None]), 2 * upwards - 1 - x, atol=1e-5)


def test_a_moving_wall_is_a_drift_in_another_frame():
    """There the time has the inverse Gaussian law, and its mean is the distance to the wall."""

    def wall(t):
        return 1 + 0.3 * jnp.sin(t)

    def drift(t, x):
        return 1 + 0.3 * jnp.cos(t) + 0 * x

    sde = _model(drift, 1.0, -math.inf, wall, absorbing="high", period=TWO_PI)
    p, t = pfp.first_passage(sde, 0.3 * math.sin(2), t0=2.0), np.geomspace(0.01, 100, 200)
    np.testing.assert_allclose(p.density(t), _levy(t, 1.0), atol=1e-5)
    np.testing.assert_allclose([p.mean, p.variance], 1, rtol=1e-5)
    means = p.mean_from(4.0, [[-1.0], [0.5], [0.9]])
    np.testing.assert_allclose(means, [*(wall(4.0) - np.array([-1, 0.5])), np.nan], rtol=1e-4)


def test_a_neurons_published_rate():
    """NNMT's value for Schuecker, Diesmann and Helias (2015)."""
    mu, sigma, rate = 18.94, 1.5, 12.279832419
    tau, threshold = 0.02, {"absorbing": "high", "reset": 15.0}
    sde = _model(lambda t, v: (mu - v) / tau, sigma / tau**0.5, -math.inf, 20.0, **threshold)
    assert 1 / pfp.first_passage(sde, 15.0).mean == pytest.approx(rate, rel=1e-6)


@pytest.mark.slow
def test_the_published_passage_to_a_moving_wall_on_a_grid_and_by_paths(key):
    """fptdApprox's value, in DiffusionRgqd's vignette."""

    def wall(t):
        return 5 + 0.25 * jnp.sin(2 * jnp.pi * t)

    sde = _model(lambda t, x: 0.5 * (5 - x), 1.0, -math.inf, wall, absorbing="high")
    p = pfp.first_passage(sde, 3.0)
    assert 1 - p.survival(10.0) == pytest.approx(0.99226, abs=1e-4)
    sample = pfp.first_passage(sde, 3.0, key=key, paths=2**14, dt=0.02)
    assert abs(sample.mean - p.mean) < 3 * math.sqrt(p.variance / 2**14)
    np.testing.assert_allclose(sample.survival([1, 2, 4]), p.survival([1, 2, 4]), atol=0.012)


def _pace(t):
    """Of a clock. A model that runs by it is forced, and yet has a steady model's solution."""
    return 1 + 0.5 * jnp.cos(TWO_PI * t)


def test_a_lifetime_of_billions_of_periods_takes_a_few_vectors():
    noise = 0.012

    def kernel(z, y):
        return math.exp(((y**4 - z**4) / 4 - (y**2 - z**2) / 2) / noise) / noise

    mean = integrate.dblquad(kernel, -1, 0.5, -2, lambda y: y, epsrel=1e-8)[0]
    coefficients = lambda t, x: _pace(t) * (x - x**3), lambda t, x: jnp.sqrt(2 * noise * _pace(t))
    sde = _model(*coefficients, -math.inf, 0.5, absorbing="high")
    p = pfp.first_passage(sde, -1.0, grid=pfp.Grid([(-1.6, 0.5)], 300))
    assert mean > 5e9
    np.testing.assert_allclose([p.mean, p.variance**0.5], mean, rtol=1e-5)
    phases = np.array([0, 0.3, 0.5])
    exact = np.array(_pace(phases)) * math.exp(-4e9 / mean) / mean
    np.testing.assert_allclose(p.density(4e9 + phases), exact, rtol=1e-5)
    assert p.diagnostics["steps"] + p.diagnostics["vectors"] < 60


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.0, -0.5])
def test_an_infinite_mean_is_said_to_be_so(speed):
    p, t = pfp.first_passage(_drifting(speed), 0.0, tolerance=1e-3), np.geomspace(0.1, 1e4, 30)
    assert p.mean == p.variance == math.inf
    assert "infinite mean" in repr(p)
    assert p.shares == pytest.approx([math.exp(2 * speed)], abs=1e-3)
    np.testing.assert_allclose(p.density(t), _levy(t, speed), atol=1e-3)


def test_a_box_that_hides_an_infinite_mean_is_warned_of():
    with pytest.warns(pfp.AccuracyWarning, match="mean may be infinite"):
        pfp.first_passage(_drifting(0.0), 0.0, grid=pfp.Grid([(-2, 1)], 64))


@pytest.mark.slow
def test_walls_take_what_moves_outward_when_only_the_velocity_is_noisy():
    """At rest between two walls, a randomly accelerated particle has a hypergeometric mean time."""

    def exact(x):
        series = special.hyp2f1(1, -1 / 3, 7 / 6, np.array([x, 1 - x])).sum()
        return 0.75 ** (5 / 6) * (4 * x * (1 - x)) ** (1 / 6) * series / special.gamma(4 / 3)

    axes = {0: pfp.Walls(0.0, 1.0, absorbing="both")}
    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([x[1], 0]), np.array([0, 1.0]), 1.0, 2, axes=axes)
    p = pfp.first_passage(sde, [0.5, 0.0], tolerance=1e-2)
    assert p.mean == pytest.approx(exact(0.5), rel=2e-3)
    assert p.mean_from(0.0, [0.1, 0.0]) == pytest.approx(exact(0.1), rel=5e-3)
    assert dict(p.settings["focus"])[0][0] == "ends"


@pytest.mark.slow
def test_paths_leave_a_ball_in_five_dimensions(key, tmp_path):
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 5)
    p = pfp.first_passage(
        sde, np.zeros(5), region=lambda x: x @ x < 1, key=key, paths=2**13, dt=2e-3
    )
    assert abs(p.mean - 1 / 5) < 3 * p.diagnostics["standard_error"] < 0.004
    pfp.save(p, tmp_path / "p.nc")
    assert pfp.load(tmp_path / "p.nc").density(0.2) == p.density(0.2) > 0


@pytest.mark.slow
def test_derivatives_hold_the_modes_that_a_symmetric_solution_lacks():
    """With respect to the drift, a moving wall's place and swing, the start and its time."""

    def found(speed, high, swing, x0, t0):
        def drift(t, x):
            return speed * _pace(t) + swing * TWO_PI * jnp.cos(TWO_PI * t) + 0 * x

        walls = (lambda t, end=end: end + swing * jnp.sin(TWO_PI * t) for end in (-2.0, high))
        sde = _model(drift, lambda t, x: jnp.sqrt(_pace(t)), *walls, absorbing="both")
        p = pfp.first_passage(sde, x0, t0, grid=pfp.Grid([(-2, 2)], 64))
        return p.density(3.4, exit=1) + p.shares[1] / 10

    def exact(speed, high, swing, x0, t0):
        t, length = 3.4, high + 2
        clock = t + (jnp.sin(TWO_PI * (t0 + t)) - jnp.sin(TWO_PI * t0)) / (2 * TWO_PI)
        gap, k = high + swing * jnp.sin(TWO_PI * t0) - x0, np.pi * np.arange(1, 9) / length
        series = (k * jnp.sin(k * gap) * jnp.exp(-(k**2) * clock / 2)).sum() / length
        share = (1 - gap / length) * (1 + speed * gap)  # both to first order in the speed
        return _pace(t0 + t) * (1 + speed * gap) * series + share / 10

    point = 0.0, 2.0, 0.2, 0.2 * math.sin(TWO_PI * 0.3), 0.3
    gradients = (jax.grad(f, range(5))(*point) for f in (found, exact))
    np.testing.assert_allclose(*gradients, rtol=3e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 1.0}, "`start` lies outside Walls"),
        ({"start": -3.0, "grid": pfp.Grid([(-2, 1)], 16)}, "outside the grid's `bounds`"),
        ({"start": lambda x: x[0] > 5}, "no mass between the walls"),
        ({"sde": pfp.models.double_well()}, "no absorbing wall"),
        ({"region": lambda x: x[0] > -1}, "paths need a `key`"),
        ({"region": lambda x: x[0] > 0.5, "key": jax.random.key(0)}, "outside `region`"),
        ({"region": lambda x: x[0] > -1, "method": "grid"}, "only paths can use"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pfp.first_passage(**{"sde": _drifting(1.0), "start": 0.0, **arguments})
