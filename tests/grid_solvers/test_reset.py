import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pfp_jax as pfp
from experiments.benchmarks.neuron import Neuron, measured_response

NOISY, REGULAR = Neuron(16.42, 4.0), Neuron(18.94, 1.5, refractory=0.002)


def constant(speed, noise=1.0, period=1.0, dim=1, **walls):
    axes = {int(name[1:]): each for name, each in walls.items()}
    drift = jax.tree_util.Partial(_constant, speed)
    return pfp.PeriodicSDE(drift, noise, period, dim, axes=axes)


def _constant(speed, t, x):
    return speed + 0 * x


@pytest.mark.parametrize(
    ("neuron", "rate"), [(NOISY, 13.406744742), (Neuron(18.94, 1.5), 12.279832419)]
)
def test_published_rates(neuron, rate):
    u = pfp.solve(neuron.model(), neuron.grid(200))
    assert pfp.exit_rate(neuron.model(), u, 0.3) == pytest.approx(rate, rel=1e-7)


@pytest.mark.parametrize("neuron", [NOISY, REGULAR, Neuron(12.0, 1.5, 0.002)])
def test_closed_forms_within_the_estimates(neuron):
    """The last fires once in five centuries."""
    u, rate = pfp.solve(neuron.model(), neuron.grid(600)), neuron.rate()
    found = u.diagnostics
    assert abs(found["firing_rate"] - rate) <= found["firing_rate_error"] < 1e-5 * rate
    assert u.relative_error(neuron.density) < found["error_estimate"] < 1e-5
    assert found["refractory_mass"] == pytest.approx(rate * neuron.refractory, rel=1e-5)
    assert u.expect(lambda x: 1.0, 0.0) + found["refractory_mass"] == pytest.approx(1, abs=1e-12)
    at_kink = np.linspace(14.9, 15.1, 41)[:, None]
    np.testing.assert_allclose(u(0.0, at_kink), neuron.density(0.0, at_kink), rtol=2e-4)


def test_the_published_response():
    neuron, frequency = Neuron(16.42, 4.0, 0.0, 20.653090391, 15.653090391), 10.0648107
    sde = neuron.model(frequency, 1e-3)
    found = measured_response(sde, pfp.solve(sde, neuron.grid(200)), 1e-3)
    assert abs(found) == pytest.approx(3.718363733, rel=1e-5)
    assert np.angle(found, deg=True) == pytest.approx(-26.330236, abs=1e-4)


@pytest.mark.parametrize("frequency", [0.1, 41.0, 1000.0])
def test_gain_and_phase_with_a_refractory_time(frequency):
    """The slowest period holds 120 spikes, and the fastest is half of the refractory time."""
    sde = REGULAR.model(frequency, 1e-3)
    u = pfp.solve(sde, REGULAR.grid(300))
    assert abs(measured_response(sde, u, 1e-3) / REGULAR.response(frequency) - 1) < 1e-4
    assert u.diagnostics["iterations"] < 12


@pytest.mark.parametrize("reset", [0.0, 0.05, 0.85])
def test_a_reset_on_or_beside_a_wall(reset):
    sde = constant(1.0, x0=pfp.Walls(0, 1, "high", reset=reset))
    found = pfp.solve(sde, pfp.Grid([(0, 1)], 64)).diagnostics
    rate = 1 / (1 - reset + (math.exp(-2) - math.exp(-2 * reset)) / 2)
    assert abs(found["firing_rate"] - rate) < min(1e-5 * rate, found["firing_rate_error"])


def test_two_exits_feed_one_reset():
    sde = constant(1.0, x0=pfp.Walls(-1, 1, "both", reset=0.0, refractory=0.5))
    u = pfp.solve(sde, pfp.Grid([(-3, 0.5)], 64))
    assert u.grid.bounds == ((-1, 1),)
    assert pfp.exit_rate(sde, u) == pytest.approx(1 / (math.tanh(1) + 0.5), rel=1e-7)


def test_a_moving_threshold_takes_back_what_the_drift_gives():
    walls = pfp.Walls(-math.inf, lambda t: 1 + 0.3 * jnp.sin(t), "high", reset=0.0)
    sde, times = constant(1.0, 0.7, 2 * math.pi, x0=walls), np.arange(32) * math.pi / 16
    rates = pfp.exit_rate(sde, pfp.solve(sde, pfp.Grid([(-3.5, 1.3)], 100)), times)
    assert np.mean(rates * (1 + 0.3 * np.sin(times))) == pytest.approx(1, abs=2e-5)
    assert abs(rates.mean() - 1) > 1e-3


def test_the_rate_jumps_with_the_noise():
    """With no drift, the noise only sets the pace of time."""
    walls = pfp.Walls(-1, 1, "both", reset=0.0)
    sde = constant(0.0, lambda t, x: 1.0 + (t % 2 < 0.6), 2.0, x0=walls)
    u = pfp.solve(sde, pfp.Grid([(-1, 1)], 40))
    np.testing.assert_allclose(pfp.exit_rate(sde, u, [0.001, 0.599, 0.601]), [4, 4, 1], rtol=1e-6)
    assert u.diagnostics["exit_rate_error"] < 1e-6


def test_the_other_coordinate_goes_on_through_the_refractory_time(tmp_path):
    """It is independent of the first, so among the free paths it has its own periodic law."""

    def drift(t, x):
        return jnp.array([jnp.sin(3 * t), 1 + 0.5 * jnp.cos(3 * t)]) - x

    def exact(t, x):
        centre = (np.sin(3 * t) - 3 * np.cos(3 * t)) / 10
        return line(t, x[..., 1:]) * np.exp(-4 * (x[..., 0] - centre) ** 2) * 2 / math.sqrt(math.pi)

    walls, period = pfp.Walls(-math.inf, 1.0, "high", reset=0.0, refractory=0.4), 2 * math.pi / 3
    alone = pfp.PeriodicSDE(
        lambda t, v: 1 + 0.5 * jnp.cos(3 * t) - v, 0.5, period, 1, axes={0: walls}
    )
    both = pfp.PeriodicSDE(drift, 0.5, period, 2, axes={1: walls})
    line = pfp.solve(alone, pfp.Grid([(-1.5, 1)], 48, 16), elements=3)
    u = pfp.solve(both, pfp.Grid([(-1.8, 1.8), (-1.5, 1)], (28, 48), 16), elements=3)
    assert u.relative_error(exact) < 1e-4
    assert u.marginal(1).relative_error(line) < 1e-7
    pfp.save(u, tmp_path / "u.nc")
    again, x = pfp.load(tmp_path / "u.nc"), np.array([0.1, 0.01])
    assert (again(0.3, x), pfp.exit_rate(both, again, 0.3)) == (
        u(0.3, x),
        pfp.exit_rate(both, u, 0.3),
    )


def test_two_resets_and_a_wall_with_none():
    reset, grid = pfp.Walls(-1, 1, "both", reset=0.0), pfp.Grid([(-1, 1)] * 2, 40)
    found = pfp.solve(constant(1.0, dim=2, x0=reset, x1=reset), grid).diagnostics
    assert found["firing_rate"] == pytest.approx(2 / math.tanh(1), rel=1e-5)
    found = pfp.solve(constant(1.0, dim=2, x0=reset, x1=pfp.Walls(-1, 1, "both")), grid).diagnostics
    assert found["firing_rate"] == pytest.approx(1 / math.tanh(1), rel=1e-5)
    assert found["escape_rate"] == pytest.approx(1 / 2 + math.pi**2 / 8, rel=1e-5)


@pytest.mark.parametrize("period", [0.01, 100.0])
def test_survivors_under_a_noise_that_varies(period):
    def noise(t, x):
        return 1 + 0.8 * jnp.sin(2 * math.pi * t / period)

    sde = constant(0.0, noise, period, x0=pfp.Walls(0, math.pi, "both"))
    u = pfp.solve(sde, pfp.Grid([(0, math.pi)], 60))
    assert u.relative_error(lambda t, x: np.sin(x[..., 0]) / 2) < 1e-8
    assert pfp.exit_rate(sde, u, period / 4) == pytest.approx(1.8**2 / 2, rel=1e-6)
    assert u.diagnostics["escape_rate"] == pytest.approx(0.66, rel=1e-7)
    assert u.settings["quasi_stationary"]
    assert "quasi-stationary" in repr(u)


def test_survivors_between_walls_that_move(tmp_path):
    def exact(t, x):
        y = x[..., 0] - np.sin(t) / 2
        size = (1 + math.pi**2 / 4) / (math.pi * math.cosh(1))
        return size * np.exp(y) * np.cos(math.pi * y / 2) * (abs(y) < 1)

    walls = pfp.Walls(lambda t: jnp.sin(t) / 2 - 1, lambda t: jnp.sin(t) / 2 + 1, "both")
    sde = pfp.PeriodicSDE(
        lambda t, x: 1 + jnp.cos(t) / 2 + 0 * x, 1.0, 2 * math.pi, 1, axes={0: walls}
    )
    pfp.save(pfp.solve(sde, pfp.Grid([(-1.5, 1.5)], 60), elements=3), tmp_path / "u.nc")
    u, x = pfp.load(tmp_path / "u.nc"), np.array([[-0.7], [0.3], [1.4]])
    assert u.relative_error(exact) < 1e-5
    np.testing.assert_allclose(u(1.0, x), exact(1.0, x), atol=1e-5)
    assert u.expect(lambda x: x[0], 1.0) - u.expect(lambda x: x[0], 0.0) == pytest.approx(
        math.sin(1) / 2, abs=1e-5
    )
    assert pfp.harmonics(u, lambda x: x[0]).amplitude[1] == pytest.approx(0.5, abs=1e-6)
    plt.close(u.plot())


def test_a_faint_tail_that_decides_who_survives_is_reported():
    """The box leaves out 10⁻⁸ of the mass, but the rate is 2% above its true value of ½."""
    with pytest.warns(pfp.AccuracyWarning, match="The box cuts off"):
        pfp.solve(constant(-1.0, x0=pfp.Walls(0, math.inf, "low")), pfp.Grid([(0, 20)], 200))


def test_a_rate_too_small_for_the_grid_is_reported():
    neuron = Neuron(12.0, 1.5)
    with pytest.warns(pfp.AccuracyWarning, match="flux through the absorbing walls"):
        pfp.solve(neuron.model(), neuron.grid(80))


def _driven(mean, period, t, v):
    return mean + 0.5 * jnp.cos(2 * math.pi * t / period) - v


def readings(p):
    """The box ends short of the threshold, so a traced call must stretch it."""
    mean, period, threshold, *reset = p
    walls = pfp.Walls(-math.inf, threshold, "high", *reset)
    drift = jax.tree_util.Partial(_driven, mean, period)
    sde = pfp.PeriodicSDE(drift, 0.5, period, 1, axes={0: walls})
    u = pfp.solve(sde, pfp.Grid([(-1.8, 1)], 80), elements=3)
    return pfp.exit_rate(sde, u, 0.4) + u.expect(lambda x: x[0], 0.4) + u(0.4, [0.5]), u.status


def differences(p):
    return [
        (readings(p + step)[0] - readings(p - step)[0]) / 4e-3 for step in 2e-3 * np.eye(len(p))
    ]


@pytest.mark.slow
def test_gradients_with_a_reset_in_a_batch():
    batch = np.array([[0.9, 2.0, 1.05, reset, 0.3] for reset in (0.1, 1.2)])
    with pytest.warns(pfp.AccuracyWarning, match="walls"):
        (values, status), gradients = jax.block_until_ready(
            jax.jit(jax.vmap(jax.value_and_grad(readings, has_aux=True)))(batch)
        )
    assert values[0] == pytest.approx(readings(batch[0])[0], rel=1e-5)
    np.testing.assert_allclose(gradients[0], differences(batch[0]), atol=5e-4)
    assert status.tolist() == [pfp.Status.OK, pfp.Status.NOT_FINITE]
    assert np.isnan(values[1])


@pytest.mark.slow
def test_gradients_of_the_survivors():
    p = np.array([0.9, 2.0, 1.05])
    gradient, _ = jax.jit(jax.grad(readings, has_aux=True))(p)
    np.testing.assert_allclose(gradient, differences(p), atol=5e-4)


@pytest.mark.slow
def test_the_jax_backend_agrees():
    sde, grid = REGULAR.model(5.0, 2.0), REGULAR.grid(80)
    ours, theirs = (pfp.solve(sde, grid, elements=4, backend=name) for name in ("jax", "scipy"))
    assert ours.relative_error(theirs) < 1e-7
    assert ours.diagnostics["iterations"] < 30


@pytest.mark.slow
def test_periodic_density_and_a_histogram_give_the_rate(key):
    sde = REGULAR.model(20.0, 0.01)
    u = pfp.periodic_density(sde, key=key)
    assert abs(measured_response(sde, u, 0.01) / REGULAR.response(20.0) - 1) < 1e-4
    assert u.diagnostics["error_estimate"] < 1e-4
    assert "firing_rate" in repr(u)
    sampling = {name: u.settings[name] for name in ("dt", "burn_in")}
    v = pfp.monte_carlo(sde, REGULAR.grid(10), 5 * 10**6, key=key, **sampling)
    allowed = 4 * v.diagnostics["firing_rate_error"]
    assert pfp.exit_rate(sde, v) == pytest.approx(pfp.exit_rate(sde, u), abs=allowed)
    np.testing.assert_allclose(pfp.exit_rate(sde, v, [0.0, 0.02]), REGULAR.rate(), rtol=0.15)


def test_what_cannot_be_served_is_refused():
    sde, held = REGULAR.model(), pfp.Walls(-1, 1, "high", reset=0.0, refractory=0.1)
    with pytest.raises(ValueError, match="`reset` lies outside the grid"):
        pfp.solve(sde, pfp.Grid([(16, 20)], 40))
    with pytest.raises(ValueError, match=r"pfp\.solve cannot serve a `refractory` time"):
        pfp.solve(constant(1.0, dim=2, x0=held, x1=held), pfp.Grid([(-1, 1)] * 2, 10))
    with pytest.raises(ValueError, match=r"pfp\.periodic_density cannot serve"):
        pfp.periodic_density(constant(1.0, dim=5, x0=held), key=jax.random.key(0))
    given = pfp.GridDensity.from_values(REGULAR.grid(10), np.ones((32, 10)), 1.0)
    with pytest.raises(ValueError, match="no record of exits"):
        pfp.exit_rate(sde, given, 0.0)
    with pytest.raises(ValueError, match="no absorbing wall"):
        pfp.exit_rate(constant(1.0), given, 0.0)
    with pytest.raises(ValueError, match="`t` must be a finite time"):
        pfp.exit_rate(sde, given, math.nan)
