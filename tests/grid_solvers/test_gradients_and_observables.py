import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import pfp_jax as pfp
from tests.truths import TWO_PI, correlated, forced_ou, forced_ou_density

LINE = pfp.Grid([(-5, 5)], 60, 12)
CIRCLE = pfp.Grid([(0, TWO_PI)], 48, 12)


def tilted(tilt, rocking=0.0):
    return pfp.PeriodicSDE(
        lambda t, x: tilt + rocking * jnp.sin(t) - jnp.sin(x),
        1.0,
        TWO_PI,
        1,
        axes={0: pfp.Circle(0, TWO_PI)},
    )


def second_moment(parameters):
    """Through a closure, with the period and a constant noise among the parameters."""
    rate, frequency, noise = parameters
    sde = pfp.PeriodicSDE(
        lambda t, x: jnp.sin(frequency * t) - rate * x, noise, TWO_PI / frequency, 1
    )
    return pfp.solve(sde, LINE).expect(lambda x: x[0] ** 2, 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_gradient_against_a_closed_form(transform):
    def exact(parameters):
        rate, frequency, noise = parameters
        mean = (rate * jnp.sin(frequency * 0.4) - frequency * jnp.cos(frequency * 0.4)) / (
            rate**2 + frequency**2
        )
        return mean**2 + noise**2 / (2 * rate)

    at = jnp.array([1.2, 0.8, 0.9])
    np.testing.assert_allclose(
        transform(jax.grad(second_moment))(at), jax.grad(exact)(at), rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "at"),
    [
        (
            lambda a: pfp.solve(
                pfp.models.ring(amplitude=a), pfp.Grid([(-2.2, 2.2)] * 2, 32, 8)
            ).expect(lambda x: x[0] ** 2, 1.0),
            0.0,
        ),
        (
            lambda s: pfp.harmonics(
                pfp.solve(pfp.models.double_well(noise=s), pfp.Grid([(-3, 3)], 60, 8)),
                lambda x: x[0],
            ).amplitude[1],
            0.5,
        ),
        (lambda a: pfp.mean_velocity(tilted(0.5, a), pfp.solve(tilted(0.5, a), CIRCLE)), 1.0),
        (
            lambda a: pfp.solve(
                pfp.PeriodicSDE(lambda t, x: a * jnp.sign(jnp.sin(t)) - x, 1.0, TWO_PI, 1), LINE
            )(1.0, [0.3]),
            0.7,
        ),
    ],
    ids=["ring", "resonance", "velocity", "square wave"],
)
def test_gradient_against_finite_differences(objective, at):
    difference = (objective(at + 1e-3) - objective(at - 1e-3)) / 2e-3
    assert jax.grad(objective)(at) == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_vmap_over_parameters():
    parameters = np.array([[1.0, 1.0, 1.0], [1.5, 2.0, 0.8]])
    np.testing.assert_allclose(
        jax.vmap(second_moment)(parameters), list(map(second_moment, parameters)), rtol=1e-4
    )


def test_current_of_a_sliding_gaussian():
    density = pfp.solve(forced_ou(), LINE)
    exact = (math.cos(1) + math.sin(1)) / 2 * forced_ou_density(1.0, LINE.points)
    np.testing.assert_allclose(pfp.current(forced_ou(), density, 1.0)[:, 0], exact, atol=1e-4)


@pytest.mark.slow
def test_current_with_correlated_noise():
    sde, grid = correlated(), pfp.Grid([(-4, 4)] * 2, 44, 8)
    mean, covariance = sde.exact_moments(1.0)
    drift = jax.vmap(jax.vmap(lambda x: sde.drift(1.0, x)))(grid.points)
    osmotic = (
        (grid.points - mean) @ np.linalg.inv(covariance) @ sde.covariance(1.0, jnp.zeros(2)) / 2
    )
    exact = (drift + osmotic) * sde.exact_density(1.0, grid.points)[..., None]
    np.testing.assert_allclose(pfp.current(sde, pfp.solve(sde, grid), 1.0), exact, atol=3e-4)


def test_mean_velocity_against_stratonovichs_formula():
    def potential(x):
        return 2 * (-0.7 * x - np.cos(x))

    area = integrate.dblquad(
        lambda y, x: np.exp(potential(x + y) - potential(x)), 0, TWO_PI, 0, TWO_PI
    )[0]
    exact = math.pi * -math.expm1(-2 * 0.7 * TWO_PI) / area
    density = pfp.solve(tilted(0.7), CIRCLE)
    assert pfp.mean_velocity(tilted(0.7), density) == pytest.approx(exact, rel=1e-6)
    assert pfp.mean_velocity(tilted(0.7), density, t=2.0) == pytest.approx(exact, rel=1e-6)
    with pytest.raises(ValueError, match=r"must be a pfp\.Circle"):
        pfp.mean_velocity(forced_ou(), pfp.solve(forced_ou(), LINE))


def test_harmonics(key):
    """The mean is cos(t − 3π/4)/√2, so the mean square is 3/4 + cos(2t + π/2)/4."""
    amplitude, lag = pfp.harmonics(
        pfp.solve(forced_ou(), LINE), lambda x: jnp.array([x[0], x[0] ** 2])
    )
    np.testing.assert_allclose(amplitude.T, [[0, 0.5**0.5, 0, 0], [0.75, 0, 0.25, 0]], atol=1e-5)
    np.testing.assert_allclose([lag[1, 0], lag[2, 1]], [0.75 * math.pi, -math.pi / 2], atol=1e-4)
    sampled = pfp.monte_carlo(forced_ou(), LINE, 10**7, key=key)
    assert pfp.harmonics(sampled, lambda x: x[0]).lag[1] == pytest.approx(0.75 * math.pi, abs=0.01)
    with pytest.raises(ValueError, match="`count`"):
        pfp.harmonics(sampled, lambda x: x[0], 6)
