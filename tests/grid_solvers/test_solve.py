import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests import truths
from tests.truths import TWO_PI, forced_ou, forced_ou_density, pulsed_ou, slope


def check(sde, grid, exact, limit, **options):
    """The error is below the limit, the estimate does not hide it, and mass is conserved."""
    density = pfp.solve(sde, grid, **options)
    error = density.relative_error(exact)
    assert error < limit
    assert error < 2 * density.diagnostics["error_estimate"] + 1e-7
    assert density.expect(lambda x: 1, 0.3) == pytest.approx(1, abs=1e-7)
    return density


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_order_in_space(order):
    sizes = np.array([80, 100, 120]) * (3 if order == 2 else 1)
    solutions = [
        pfp.solve(forced_ou(), pfp.Grid([(-6, 6)], n, 96), order=order, tolerance=1e-11)
        for n in sizes
    ]
    errors = [density.relative_error(forced_ou_density) for density in solutions]
    assert order - 0.2 < slope(1 / sizes, errors) < order + 0.7
    assert 1 < solutions[-1].diagnostics["space_error"] / errors[-1] < 3


def test_a_small_tolerance_is_met_at_any_time():
    grid = pfp.Grid([(-6, 6)], 300, 16)
    usual, asked = (pfp.solve(forced_ou(), grid, tolerance=t) for t in (1e-8, 1e-9))
    for t in (0.123, 2.0, 5.4321):
        exact = forced_ou_density(t, grid.points)
        error = np.linalg.norm(asked.at(t) - exact) / np.linalg.norm(exact)
        assert error < asked.diagnostics["error_estimate"] < 1e-9
    assert usual.relative_error(forced_ou_density) > 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")
def test_a_weakly_damped_paul_trap():
    """Its quality factor is 15. Restarted GMRES stalls on it, and a long cycle needs 300 steps."""
    sde = pfp.models.linear(
        lambda t: jnp.array([[0, 1], [-0.8 * jnp.cos(2 * t), -0.019]]), [0, 0], [0, 0.195], math.pi
    )
    density = check(sde, pfp.Grid([(-20, 20), (-9, 9)], 32, 16), sde.exact_density, 0.05)
    assert density.diagnostics["iterations"] < 200


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_linear_models(seed):
    rng = np.random.default_rng(seed)
    matrix, push, noise = (
        0.3 * rng.normal(size=(2, 2)) - np.eye(2),
        rng.normal(size=2) / 2,
        0.3 * rng.normal(size=(2, 3)) + np.eye(2, 3),
    )
    sde = pfp.models.linear(
        lambda t: matrix * (1 + jnp.cos(t) / 3), lambda t: push * jnp.sin(t), noise
    )
    reach = np.abs(push) + 6 * np.sqrt(np.diag(sde.exact_moments(math.pi)[1]))
    check(sde, pfp.Grid(np.stack([-reach, reach], axis=1), 40, 8), sde.exact_density, 3e-3)


def test_stuart_landau_with_huge_drift_in_the_corners():
    sde = pfp.models.stuart_landau()
    density = check(sde, pfp.Grid([(-5, 5)] * 2, 90, 8), sde.exact_density, 3e-3)
    assert np.abs(density.values[:, :8, :8]).max() < 1e-8


@pytest.mark.slow
def test_noise_in_the_velocity_only():
    sde = pfp.models.linear(
        [[0, 1], [-1, -0.5]], lambda t: jnp.array([0, jnp.cos(2 * t)]), [0, 0.7], math.pi
    )
    check(sde, pfp.Grid([(-4.5, 4.5)] * 2, 44, 8), sde.exact_density, 5e-4)


def test_an_underdamped_pendulum_is_in_equilibrium():
    axes = {0: pfp.Circle(0, TWO_PI)}
    sde = pfp.PeriodicSDE(lambda t, x: [x[1], -jnp.sin(x[0]) - x[1]], [0, 1], 1.0, 2, axes=axes)
    angle = truths.normalised(lambda x: np.exp(2 * np.cos(x)), 0, TWO_PI)
    check(
        sde,
        pfp.Grid([(0, TWO_PI), (-4, 4)], 40, 2),
        lambda t, x: angle(t, x) * stats.norm(0, 0.5**0.5).pdf(x[..., 1]),
        2e-4,
    )


@pytest.mark.slow
def test_three_dimensions():
    matrix = [[-1, 0.5, 0], [-0.5, -1, 0.3], [0, -0.3, -1.2]]
    sde = pfp.models.linear(
        matrix,
        lambda t: jnp.sin(t) * jnp.array([0.4, 0, 0.2]),
        [[1, 0, 0], [0.3, 0.9, 0], [0, 0.2, 1]],
    )
    check(sde, pfp.Grid([(-3.2, 3.2)] * 3, 22, 4), sde.exact_density, 2e-3, tolerance=1e-6)


def test_walls_keep_a_high_order():
    sde, exact = truths.walled()
    errors = [
        check(sde, pfp.Grid([(0, 1)], n, 2), exact, 1e-4).relative_error(exact) for n in (16, 32)
    ]
    assert errors[0] / errors[1] > 13


def test_noise_that_vanishes_at_a_wall():
    sde = pfp.PeriodicSDE(
        lambda t, x: 2 - x, lambda t, x: jnp.sqrt(x), 1.0, 1, axes={0: pfp.Walls(0, math.inf)}
    )
    check(
        sde,
        pfp.Grid([(0, 14)], 300, 1),
        lambda t, x: stats.gamma(4, scale=0.5).pdf(x[..., 0]),
        5e-4,
    )


@pytest.mark.parametrize("interpretation", ["ito", "stratonovich"])
def test_multiplicative_noise(interpretation):
    sde, exact = truths.multiplicative(interpretation)
    check(sde, pfp.Grid([(-15, 15)], 300, 1), exact, 1e-4)


@pytest.mark.parametrize(
    ("start", "width", "period"),
    [(0.0, 0.5, 6.0), (0.313, 0.004, 3.0), (0.9, 0.27, 365.0)],
    ids=["square", "pulse", "slow"],
)
def test_forcing_that_jumps(start, width, period):
    sde, exact = pulsed_ou(start, width, period)
    density = check(sde, pfp.Grid([(-3, 4)], 70, 16), exact, 2e-5)
    for t in (start + width / 2) * period, (start + width) * period + 0.1:
        np.testing.assert_allclose(density.at(t), exact(t, density.grid.points), atol=5e-5)


def test_the_estimate_at_a_wall_owes_nothing_to_a_steady_models_period():
    """The radius of an Ornstein–Uhlenbeck process in three dimensions."""
    estimates = []
    for period in (0.1, 100.0):
        axes = {0: pfp.Walls(0, math.inf)}
        sde = pfp.PeriodicSDE(lambda t, x: 1 / x - x, 1.0, period, 1, axes=axes)
        u = pfp.solve(sde, pfp.Grid([(0, 5)], 400, 1))
        error = u.relative_error(lambda t, x: stats.maxwell(scale=0.5**0.5).pdf(x[..., 0]))
        estimates.append(u.diagnostics["error_estimate"])
        assert error < estimates[-1] < 0.01
    assert estimates[0] == pytest.approx(estimates[1], rel=0.05)


def test_si_units():
    length, time = 1e-8, 1e-5
    sde = pfp.PeriodicSDE(
        lambda t, x: (length * jnp.sin(t / time) - x) / time, length / time**0.5, TWO_PI * time, 1
    )
    check(
        sde,
        pfp.Grid([(-5 * length, 5 * length)], 80, 16),
        lambda t, x: forced_ou_density(t / time, x / length) / length,
        1e-5,
    )


def test_reference_moments():
    density = pfp.solve(pfp.models.double_well(), pfp.Grid([(-2.8, 2.8)], 100))
    moments = [density.expect(lambda x: jnp.array([x[0], x[0] ** 2]), t) for t in (0, math.pi)]
    np.testing.assert_allclose(moments, [[0.11020, 0.81138], [0.29306, 0.85319]], atol=1e-5)


def test_warnings_say_what_to_change():
    with pytest.warns(pfp.AccuracyWarning, match="cuts off mass.*above 1 in coordinate 0"):
        pfp.solve(forced_ou(), pfp.Grid([(-5, 1)], 80, 8))
    with pytest.warns(pfp.AccuracyWarning, match="too coarse.*along coordinate 1"):
        pfp.solve(truths.correlated(), pfp.Grid([(-5, 5)] * 2, (40, 16), 8))
    with pytest.warns(pfp.AccuracyWarning, match="no periodic density"):
        pfp.solve(pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1), pfp.Grid([(-5, 5)], 40, 2))


def test_wells_that_exchange_no_mass_are_never_weighed_in_silence():
    with pytest.raises((pfp.AccuracyWarning, pfp.ConvergenceError), match="separated wells"):
        pfp.solve(pfp.models.double_well(0.01, noise=0.1), pfp.Grid([(-1.5, 1.5)], 400, 8))


@pytest.mark.slow
def test_wells_that_only_the_forcing_connects(key):
    sde, grid = pfp.models.double_well(0.8, noise=0.12), pfp.Grid([(-1.7, 1.7)], 300, 64)
    solved, sampled = pfp.solve(sde, grid), pfp.monte_carlo(sde, grid, 10**7, key=key)
    assert solved.diagnostics["error_estimate"] < 1e-3
    for t in (0.0, 4.0):
        assert solved.expect(lambda x: x[0], t) == pytest.approx(
            sampled.expect(lambda x: x[0], t), abs=0.01
        )


def test_failures():
    with pytest.raises(pfp.ConvergenceError, match=r"residual .*Raise `max_iterations`"):
        pfp.solve(pfp.models.ring(), pfp.Grid([(-2.2, 2.2)] * 2, 30, 8), max_iterations=2)
    with pytest.raises(ValueError, match="reach 3 dimensions"):
        pfp.solve(pfp.models.coupled_oscillators(), pfp.Grid([(-3, 3)] * 4, 8))
    with pytest.raises(ValueError, match="`order`"):
        pfp.solve(forced_ou(), pfp.Grid([(-5, 5)], 40), order=3)
