"""Dry friction, dX = −a sign(X − c) dt + dW, has the Laplace density a exp(−2a|x − c|)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import pfp_jax as pfp
from tests.truths import slope


def friction(centre, strength=1.0):
    return pfp.PeriodicSDE(lambda t, x: -strength * jnp.sign(x - centre), 1.0, 1.0, 1)


def laplace(centre):
    return lambda t, x: np.exp(-2 * np.abs(x[..., 0] - centre))


@pytest.mark.parametrize("centre", [0.0, 0.011, 0.018])
def test_a_jump_acts_where_it_lies_and_its_error_is_estimated(centre):
    u = pfp.solve(friction(centre), pfp.Grid([(-6, 6)], 300, 1))
    assert u.expect(lambda x: x[0], 0.0) == pytest.approx(centre, abs=1e-3)
    assert 0.3 < u.relative_error(laplace(centre)) / u.diagnostics["error_estimate"] < 1.5


def test_order_of_convergence():
    sizes = np.array([300, 600, 1200])
    solutions = [pfp.solve(friction(0.0), pfp.Grid([(-6, 6)], n, 1)) for n in sizes]
    errors = [u.relative_error(laplace(0.0)) for u in solutions]
    assert slope(1 / sizes, errors) == pytest.approx(1.5, abs=0.1)


@pytest.mark.slow
def test_gradients_and_jit_place_the_jump_too():
    def second_moment(strength):
        u = pfp.solve(friction(0.018, strength), pfp.Grid([(-9, 9)], 450, 1))
        return u.expect(lambda x: (x[0] - 1) ** 2, 0.0)

    assert jax.grad(second_moment)(1.0) == pytest.approx(-1, abs=3e-3)  # of 1/(2a²)
    value, slope = jax.jit(jax.value_and_grad(second_moment))(1.0)
    assert value == pytest.approx(second_moment(1.0), rel=1e-6)
    assert slope == pytest.approx(-1, abs=3e-3)


def test_the_current_of_a_tilted_sawtooth_across_the_seam():
    """Against Stratonovich's quadrature, with D = ½."""

    def potential(x):
        return np.minimum(x % 1 / 0.31, (1 - x % 1) / 0.69) - x

    sde = pfp.PeriodicSDE(
        lambda t, x: 1 + jnp.where((x - 0.995) % 1 < 0.31, -1 / 0.31, 1 / 0.69),
        1.0,
        1.0,
        1,
        axes={0: pfp.Circle(0, 1)},
    )
    x = np.linspace(0, 1, 801)
    inner = integrate.trapezoid(np.exp(2 * (potential(x[:, None] + x) - potential(x)[:, None])), x)
    exact = 0.5 * -np.expm1(-2) / integrate.trapezoid(inner, x)
    u = pfp.solve(sde, pfp.Grid([(0, 1)], 128, 1))
    assert pfp.mean_velocity(sde, u) == pytest.approx(exact, rel=3e-3)


@pytest.mark.slow
def test_paths_take_shorter_steps_and_a_jump_in_the_noise_warns(key):
    v = pfp.monte_carlo(friction(0.0), pfp.Grid([(-5, 5)], 200, 1), 10**8, key=key)
    assert v.relative_error(laplace(0.0)) < 0.015
    sde = pfp.PeriodicSDE(lambda t, x: -x, lambda t, x: 1 + 0.5 * (x > 0.1), 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning, match="`diffusion` jumps in x"):
        pfp.monte_carlo(sde, v.grid, 10**6, key=key)
