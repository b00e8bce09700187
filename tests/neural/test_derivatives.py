"""The forward pass, and the equation that it feeds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import pfp_jax as pfp
from pfp_jax.neural import _forward
from pfp_jax.neural._equation import equation_at
from pfp_jax.neural._forward import by_hessian, forward
from pfp_jax.neural._networks import RidgeNetwork, own_network
from pfp_jax.neural._soap import scale_by_soap
from pfp_jax.neural._units import Units
from tests import truths


class Gated(linen.Module):
    @linen.compact
    def __call__(self, x):
        h = linen.LayerNorm()(linen.Dense(5)(x))
        return linen.Dense(1)(linen.gelu(h) * linen.softplus(linen.Dense(5)(x)))


def _awkward(x):
    looped = jax.lax.fori_loop(0, 2, lambda _, h: jnp.sin(h), x)
    return jnp.where(x[0] > 0, x[1] ** 3, x @ looped) + jax.nn.logsumexp(x[::-1] / (2 + x[0] ** 2))


@jax.custom_vjp
def _reverse_only(x):
    return jnp.sin(x)


_reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))

NETWORKS = {
    "built in": lambda key: RidgeNetwork(3, (8, 8), 2, np.random.default_rng(0)),
    "equinox": lambda key: own_network(eqx.nn.MLP(3, 1, 6, 2, jnp.tanh, key=key), 3, key),
    "linen": lambda key: own_network(Gated(), 3, key),
    "nnx": lambda key: own_network(
        lambda n, k: nnx.Sequential(
            nnx.Linear(n, 4, rngs=nnx.Rngs(k)), nnx.silu, nnx.Linear(4, 1, rngs=nnx.Rngs(1))
        ),
        3,
        key,
    ),
    "awkward": lambda key: _awkward,
    "complex": lambda key: lambda x: jnp.abs(jnp.fft.fft(jnp.exp(1j * x))[1] + x[0]),
    "no forward mode": lambda key: lambda x: _reverse_only(x[0] * x[1]) + x[2] ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_one_pass_agrees_with_the_hessian(name, key):
    network = NETWORKS[name](key)
    rng = np.random.default_rng(0)
    given = [rng.normal(size=shape).astype(np.float32) for shape in ((7, 3), (7, 3), (2, 7, 3))]
    ours, plain = jax.jit(
        lambda: [method(lambda x: network(x).sum(), *given) for method in (forward, by_hessian)]
    )()
    for found, expected in zip(ours, plain, strict=True):
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


def _residual(sde, log_density, normals=None):
    units = Units(np.full(sde.dim, 0.3), np.linspace(2, 3, sde.dim), sde.axes)
    rng = np.random.default_rng(1)
    points = units.points(rng.uniform(size=50), rng.uniform(0.5, 1.5, (50, sde.dim)))
    points, velocity, directions, reaction = equation_at(sde, units, points, normals)

    def phi(point):
        return log_density(point[0] * sde.period, units.centre + units.scale * point[1:])

    jet = jax.jit(lambda: forward(phi, points, velocity, directions.swapaxes(0, 1)))()
    return np.abs(jet.operator + reaction - (jet.slopes**2).sum(axis=0) / 2).max() / sde.period


def test_the_exact_density_has_no_residual():
    sde = pfp.models.stuart_landau()
    assert _residual(sde, lambda t, x: -((x @ x - 5 - jnp.sin(t)) ** 2)) < 1e-3
    assert _residual(sde, lambda t, x: -((x @ x - 5 - jnp.sin(t + 0.1)) ** 2)) > 1


@pytest.mark.parametrize(("interpretation", "power"), [("ito", 4.0), ("stratonovich", 3.5)])
def test_the_residual_knows_the_interpretation(interpretation, power):
    sde, _ = truths.multiplicative(interpretation)
    assert _residual(sde, lambda t, x: -power * jnp.log1p(x[0] ** 2)) < 1e-4
    assert _residual(sde, lambda t, x: (power - 7.5) * jnp.log1p(x[0] ** 2)) > 0.1


@pytest.mark.slow
def test_any_noise_matrix_with_the_drift_that_balances_it():
    """f = ½(∇·Σ + Σ∇φ) has the density exp φ and no flux, whatever Σ is."""

    def noise(t, x):
        return jnp.array([[1 + x[1] ** 2, jnp.sin(x[0]), 0.3], [x[0] * x[1], 1.0, jnp.cos(t)]])

    def phi(t, x):
        return -(x[0] ** 4) - x[0] * x[1] - x[1] ** 2

    def drift(t, x):
        def covariance(x):
            return noise(t, x) @ noise(t, x).T

        divergence = jnp.einsum("ijj->i", jax.jacfwd(covariance)(x))
        return (divergence + covariance(x) @ jax.grad(phi, 1)(t, x)) / 2

    sde, normals = pfp.PeriodicSDE(drift, noise, truths.TWO_PI, 2), np.tile([0.0, 1.0], (50, 1))
    for rows in (None, normals):
        assert _residual(sde, phi, rows) < 2e-3
        assert _residual(sde, lambda t, x: 1.2 * phi(t, x), rows) > 1


def test_soap_beats_adam_on_a_regression_with_correlated_inputs():
    rng = np.random.default_rng(0)
    mixing = np.geomspace(1, 0.02, 8)[:, None] * np.linalg.qr(rng.normal(size=(8, 8)))[0]
    batches, target = rng.normal(size=(600, 32, 8)) @ mixing, rng.normal(size=(8, 4))

    def distance_after(scaling):
        optimiser = optax.chain(
            scaling, optax.scale_by_learning_rate(optax.linear_schedule(0.1, 0, 600))
        )

        def step(carry, x):
            gradient = jax.grad(lambda w: jnp.sum((x @ (w - target)) ** 2))(carry[0])
            updates, state = optimiser.update(gradient, carry[1])
            return (carry[0] + updates, state), None

        start = jnp.zeros((8, 4))
        (weights, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), batches)
        return np.linalg.norm(weights - target)

    assert distance_after(scale_by_soap()) < distance_after(optax.scale_by_adam()) / 10


@pytest.mark.parametrize("name", ["built in", "equinox", "linen", "nnx", "awkward", "complex"])
def test_ordinary_networks_do_not_need_the_fallback(name, key, monkeypatch):
    monkeypatch.delattr(_forward, "by_hessian")
    network, points = NETWORKS[name](key), jnp.ones((4, 3))
    jet = jax.eval_shape(lambda: forward(lambda x: network(x).sum(), points, points, points[None]))
    assert jet.slopes.shape == (1, 4)
