import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from tests.truths import forced_ou_density


@pytest.mark.slow
@pytest.mark.parametrize(("c", "noise"), [(5, 2**0.5), (4.0, 0.8)])
def test_stuart_landau_density_solves_its_equation(c, noise):
    sde = pfp.models.stuart_landau(c, noise)
    with jax.enable_x64(True):
        t, x = jnp.asarray(0.7), jnp.array([1.3, 1.6])
        change = jax.grad(sde.exact_density)(t, x)
        transport = jnp.trace(jax.jacfwd(lambda x: sde.drift(t, x) * sde.exact_density(t, x))(x))
        spreading = noise**2 / 2 * jnp.trace(jax.hessian(sde.exact_density, 1)(t, x))
        assert abs(change + transport - spreading) < 1e-6 * abs(change)
    grid = pfp.Grid([(-3.5, 3.5)] * 2, 200)
    assert sde.exact_density(0.7, grid.points).sum() * grid.cell_volume == pytest.approx(1)


@pytest.mark.slow
def test_linear_density_against_a_closed_form():
    x = np.linspace(-2, 2, 9)[:, None]
    np.testing.assert_allclose(
        pfp.models.linear().exact_density(8.0, x), forced_ou_density(8.0, x), rtol=1e-8
    )


@pytest.mark.slow
def test_linear_in_many_dimensions():
    rates = np.arange(1.0, 8.0)
    mean, covariance = pfp.models.linear(-np.diag(rates), np.ones(7), 2.0).exact_moments(0.3)
    np.testing.assert_allclose(mean, 1 / rates)
    np.testing.assert_allclose(covariance, np.diag(2 / rates), atol=1e-9)


def test_unstable_linear_model_has_no_density():
    with pytest.raises(ValueError, match="no periodic density"):
        pfp.models.linear(0.1).exact_moments(0)


def test_drifts_are_the_papers():
    t, (x, y, z, u) = 0.9, (0.3, -1.1, 0.8, 0.5)
    mu = 1.2 + 0.2 * np.sin(0.5 * t)
    coupled = [
        mu * (x - x**3 / 3 - y) + 0.03 * (z - x),
        x / mu,
        mu * (z - z**3 / 3 - u) + 0.03 * (x - z),
        z / mu,
    ]
    forced = [y, 2 * (1 - x**2) * y - x + 1.2 * np.sin(0.2 * np.pi * t)]
    radial = -4 * (x**2 + y**2 - 1 - 0.5 * np.sin(t))
    for sde, expected in [
        (pfp.models.coupled_oscillators(), coupled),
        (pfp.models.van_der_pol(), forced),
        (pfp.models.ring(), [radial * x + y, radial * y - x]),
    ]:
        np.testing.assert_allclose(
            sde.drift(t, jnp.array([x, y, z, u][: sde.dim])), expected, rtol=1e-5
        )
