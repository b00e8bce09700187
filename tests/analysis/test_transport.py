"""Effective diffusion, entropy production, work and heat, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0

import pfp_jax as pfp

TURN = 2 * math.pi
ROUND = {0: pfp.Circle(0, TURN)}


def solved(sde, bounds, cells):
    return sde, pfp.solve(sde, pfp.Grid(bounds, cells, layers=24), progress=False)


def on_circle(drift, diffusivity, cells=64):
    sde = pfp.PeriodicSDE(drift, (2 * diffusivity) ** 0.5, TURN, 1, axes=ROUND)
    return solved(sde, [(0, TURN)], cells)


@pytest.fixture(scope="module")
def dragged():
    """dX = (sin t − X) dt + dW, whose mean moves at (cos t + sin t)/2."""
    return solved(pfp.models.linear(), [(-5, 5)], 64)


def trap(t, x):
    return (x[0] - jnp.sin(t)) ** 2 / 2


def test_giant_diffusion_has_reimanns_value_and_its_error_covers_a_coarse_grid():
    fine, coarse = (
        pfp.effective_diffusion(*on_circle(lambda t, x: 1 - jnp.cos(x), 0.01, cells))
        for cells in (256, 96)
    )
    assert fine / 0.01 == pytest.approx(18.1813, rel=1e-5)
    assert 0 < abs(coarse - fine) < coarse.error < 100 * abs(coarse - fine)


def test_diffusion_over_a_high_barrier_keeps_its_digits():
    """Lifson and Jackson's formula. The answer is 10⁻⁷ of the terms that cancel in it."""
    found = pfp.effective_diffusion(*on_circle(lambda t, x: jnp.sin(x), 0.1, 256))
    assert found == pytest.approx(0.1 / i0(10) ** 2, rel=1e-4)


@pytest.mark.slow
def test_a_travelling_wave_is_a_tilted_washboard_and_the_gradient_agrees():
    """In the wave's own frame it is steady."""

    def diffusion(speed):
        return pfp.effective_diffusion(*on_circle(lambda t, x: speed - jnp.cos(x - t), 0.3, 48))

    def steady(tilt):
        return pfp.effective_diffusion(*on_circle(lambda t, x: tilt - jnp.cos(x), 0.3, 48))

    assert diffusion(2.0) == pytest.approx(steady(1.0), rel=1e-6)
    slope = (steady(1.001) - steady(0.999)) / 0.002
    assert jax.jit(jax.grad(diffusion))(2.0) == pytest.approx(slope, rel=1e-4)


def test_an_underdamped_particle_diffuses_and_dissipates_as_einstein_says():
    friction, temperature, push = 2.0, 0.5, 1.0
    noise = jnp.array([0, (2 * friction * temperature) ** 0.5])
    sde = pfp.PeriodicSDE(
        lambda t, x: jnp.array([x[1], push - friction * x[1]]), noise, 1.0, 2, axes=ROUND
    )
    _, u = solved(sde, [(0, TURN), (-4, 5)], (16, 48))
    power = push**2 / friction
    assert pfp.effective_diffusion(sde, u, 0) == pytest.approx(temperature / friction, rel=1e-4)
    assert pfp.entropy_production(sde, u, velocities=1) == pytest.approx(power / temperature, 1e-4)
    cycle = pfp.work_and_heat(
        sde, u, lambda t, x: x[1] ** 2 / 2, force=lambda t, x: jnp.array([push, 0])
    )
    assert (cycle.work, cycle.heat) == pytest.approx((power, -power), rel=1e-4)
    with pytest.raises(ValueError, match="list them all in `velocities`"):
        pfp.entropy_production(sde, u)
    with pytest.raises(ValueError, match=r"`axis` 1 must be a pfp.Circle"):
        pfp.effective_diffusion(sde, u, 1)


def test_a_dragged_trap_produces_the_entropy_of_its_friction(dragged):
    t = np.array([0.0, 1.0, 9.0])
    rates = pfp.entropy_production(*dragged, t)
    assert rates == pytest.approx((np.cos(t) + np.sin(t)) ** 2 / 2, abs=1e-5)
    mean = pfp.entropy_production(*dragged)
    assert abs(mean - 0.5) < mean.error < 1e-4
    assert pfp.work_and_heat(*dragged, trap).work == pytest.approx(0.5 * TURN * 0.5, rel=1e-6)


def test_equilibrium_produces_nothing_though_the_noise_varies():
    sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(x), lambda t, x: 2 + jnp.cos(x), 1.0, 1, axes=ROUND)
    assert 0 <= pfp.entropy_production(*solved(sde, [(0, TURN)], 64)) < 1e-10


def test_an_engine_that_switches_at_once_obeys_the_first_law(tmp_path):
    """A third of the period is stiff and hot, and the rest soft and cold."""

    def stiffness(t):
        return jnp.where(t % 3 < 1, 2.0, 1.0)

    def noise(t, x):
        return jnp.sqrt(2 * jnp.where(t % 3 < 1, 3.0, 0.75))

    sde = pfp.PeriodicSDE(lambda t, x: -stiffness(t) * x, noise, 3.0, 1)
    cycle = pfp.work_and_heat(
        *solved(sde, [(-8, 8)], 96), lambda t, x: stiffness(t) * x[0] ** 2 / 2
    )
    swing = (1.5 - 0.75) * math.tanh(2)  # of the variance: each stroke leaves exp(−4) of its gap
    assert abs(cycle.work + swing / 2) < cycle.work_error < 1e-3
    assert (cycle.work, cycle.heat_in) == pytest.approx((-swing / 2, swing), rel=1e-5)
    assert cycle.efficiency == pytest.approx(0.5, rel=1e-5)
    assert abs(cycle.work + cycle.heat) < 1e-7 * swing
    pfp.save(cycle, tmp_path / "cycle.nc")
    loaded = pfp.load(tmp_path / "cycle.nc")
    assert repr(loaded) == repr(cycle)
    assert loaded.plot().axes[0].lines[0].get_ydata()[-1] == cycle.work


@pytest.mark.slow
def test_work_and_entropy_have_gradients_in_the_model_and_the_potential():
    def both(reach):
        sde = pfp.PeriodicSDE(lambda t, x: reach * jnp.sin(t) - x, 1.0, TURN, 1)
        _, u = solved(sde, [(-5, 5)], 48)
        cycle = pfp.work_and_heat(sde, u, lambda t, x: (x[0] - reach * jnp.sin(t)) ** 2 / 2)
        return cycle.work + 10 * pfp.entropy_production(sde, u)

    assert jax.jit(jax.grad(both))(0.8) == pytest.approx(0.8 * (math.pi + 10), rel=1e-4)


def test_an_estimate_is_a_float_that_keeps_its_error_in_a_file(dragged, tmp_path):
    rate = pfp.entropy_production(*dragged)
    pfp.save(rate, tmp_path / "rate.nc")
    loaded = pfp.load(tmp_path / "rate.nc")
    assert (loaded, loaded.error) == (rate, rate.error)
    assert isinstance(rate, float)


def test_what_does_not_fit_the_model_is_refused_or_warned_of(dragged):
    sde, u = dragged
    with pytest.warns(pfp.AccuracyWarning, match="this same model"):
        pfp.entropy_production(pfp.models.linear(noise=0.8), u)
    with pytest.raises(ValueError, match=r"Pass pfp.solve\(sde, density.grid\)"):
        pfp.entropy_production(sde, pfp.GridDensity.from_values(u.grid, u.values, TURN))
    with pytest.raises(ValueError, match="not periodic in time"):
        pfp.work_and_heat(sde, u, lambda t, x: t * x[0])
    with pytest.raises(ValueError, match="pass F as `force`"):
        pfp.work_and_heat(*on_circle(lambda t, x: 1 + 0 * x, 1.0), lambda t, x: -x[0])
    with pytest.raises(TypeError, match=r"`potential` must be a function \(t, x\)"):
        pfp.work_and_heat(sde, u, lambda x: x[0])
