"""A neural density under jit, vmap and grad."""

import dataclasses
import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import pfp_jax as pfp
from pfp_jax.neural._networks import own_network, with_array_leaves
from tests import truths

STORED = Path(__file__).parents[1] / "io/format_1"
X = np.array([[-1.03], [0.4]])


@functools.cache
def stored(name):
    return pfp.load(STORED / f"{name}.nc")


@pytest.fixture(params=["network", "paper_network"])
def u(request):
    return stored(request.param)


def test_values_agree_however_they_are_traced(u):
    def both(u, t, x):
        return jnp.stack([u(t, x), jnp.exp(u.log(t, x))])

    plain = np.stack([u(1.3, X), np.maximum(u(1.3, X), 0)])
    ways = [
        jax.jit(both)(u, 1.3, X),
        jax.jit(lambda u: both(u, 1.3, X))(u),
        jax.jit(lambda t: both(u, t, X))(1.3),
        jax.jit(lambda: both(u, 1.3, X))(),
        jax.jit(jax.vmap(both, (None, None, 0), 1))(u, 1.3, X),
    ]
    for found in ways:
        np.testing.assert_allclose(found, plain, rtol=1e-4)


def test_a_density_from_jit_is_like_any_other(u, tmp_path):
    again = jax.jit(lambda u: u)(u)
    assert isinstance(again, pfp.NeuralDensity)
    assert (again.bounds, again.settings, again.status) == (u.bounds, u.settings, u.status)
    assert "moment_error" in repr(again)
    pfp.save(again, tmp_path / "u.nc")
    for other in (again, pfp.load(tmp_path / "u.nc")):
        np.testing.assert_allclose(other(1.3, X), u(1.3, X), rtol=1e-4)
        assert other.expect(jnp.cos, 1.3) == pytest.approx(u.expect(jnp.cos, 1.3), rel=1e-4)
    np.testing.assert_allclose(again.marginal(0, 8, 2).values, u.marginal(0, 8, 2).values, 1e-4)


@pytest.mark.slow
def test_it_stacks_under_vmap(u):
    batch = jax.vmap(lambda k: dataclasses.replace(u, period=k * u.period))(jnp.array([1.0, 2.0]))
    assert "NeuralDensity" in repr(batch)
    expected = [u(1.3, X), u(0.65, X)]
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda u: u(1.3, X)))(batch), expected, rtol=1e-4)
    second = jax.tree.map(lambda a: a[1], batch)
    np.testing.assert_allclose(second(1.3, X), expected[1], rtol=1e-4)
    with pytest.raises(TypeError, match="batch of densities"):
        batch(1.3, X)


@pytest.mark.slow
def test_a_probability_and_its_derivative_in_time(u):
    """Against the midpoint rule. An indicator has no slope, so the derivative must come from u."""
    grid = pfp.Grid([(-6, 6) if u.settings["method"] == "neural" else u.bounds[0]], 6000)

    def probability(t):
        masses = u(t, grid.points) * grid.cell_volume
        total = masses.sum() if u.settings["method"] == "neural" else 1
        return masses[grid.axes[0] > 0.5].sum() / total

    def traced(u, t):
        return u.expect(lambda x: x[0] > 0.5, t, samples=2**15)

    times = np.array([1.3, 4.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(traced, 1), (None, 0)))(u, times)
    np.testing.assert_allclose(values, [probability(t) for t in times], rtol=2e-3)
    differences = [(probability(t + 0.01) - probability(t - 0.01)) / 0.02 for t in times]
    np.testing.assert_allclose(slopes, differences, rtol=0.02)


def test_an_observable_may_be_traced_alone():
    u = stored("network")
    slope = jax.jit(jax.grad(lambda a: u.expect(lambda x: jnp.sin(a * x[0]), 1.3)))(0.0)
    assert slope == pytest.approx(u.expect(lambda x: x[0], 1.3), abs=1e-4)


def test_the_gradient_in_the_weights():
    u = stored("network")
    gradient = jax.jit(jax.grad(lambda u: u.log(1.3, X[0]), allow_int=True))(u)
    step = 1e-3 / float(optax.tree.norm(gradient._network.model.network))
    moved = eqx.tree_at(
        lambda u: u._network.model.network,
        u,
        optax.tree.add_scale(u._network.model.network, step, gradient._network.model.network),
    )
    assert moved.log(1.3, X[0]) - u.log(1.3, X[0]) == pytest.approx(1e-6 / step, rel=0.02)


@pytest.mark.slow
def test_a_key_gives_the_same_draws_under_jit_and_vmap(key):
    u, keys = stored("network"), jax.random.split(key)
    draw = jax.jit(jax.vmap(lambda u, t, key: u.sample(t, 50, key=key), (None, None, 0)))
    plain = [u.sample(1.3, 50, key=key) for key in keys]
    np.testing.assert_allclose(draw(u, 1.3, keys), plain, atol=1e-4)
    assert np.abs(plain[0] - plain[1]).mean() > 0.1
    many = u.sample(1.3, 70_000, key=key)  # more than one round gives
    assert many.mean() == pytest.approx(u.expect(lambda x: x[0], 1.3), abs=0.02)


def test_values_on_a_grid_can_be_traced():
    u, grid = stored("network"), pfp.Grid([(-2, 2)], 8, layers=3)
    found = jax.jit(lambda u: u.on_grid(grid))(u)
    np.testing.assert_allclose(found.values, u.on_grid(grid).values, rtol=1e-4)


def _looped(inputs, key):
    class Looped(eqx.Module):
        layer: eqx.nn.Linear
        gain: float = 0.5

        def __call__(self, x):
            return jax.lax.scan(lambda h, _: (jnp.tanh(self.layer(h)), None), x, length=2)[0][0]

    return Looped(eqx.nn.Linear(inputs, inputs, key=key))


OWN = {
    "equinox": lambda inputs, key: eqx.nn.MLP(inputs, "scalar", 4, 1, jax.nn.silu, key=key),
    "equinox with a scan": _looped,
    "linen": linen.Sequential([linen.Dense(4), linen.tanh, linen.Dense(1)]),
    "nnx": lambda inputs, key: nnx.Sequential(
        nnx.Linear(inputs, 4, rngs=nnx.Rngs(key)), nnx.silu, nnx.Linear(4, 1, rngs=nnx.Rngs(1))
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_your_own_network_passes_through_plain_jit(name, key):
    u = stored("paper_network")
    model = dataclasses.replace(u._network.model, network=own_network(OWN[name], 2, key))
    u = dataclasses.replace(u, _network=u._network._replace(model=with_array_leaves(model)))
    closed_over = jax.jit(lambda: u(1.3, X))()
    batch = jax.vmap(lambda _: u)(jnp.arange(2))
    again, values = jax.jit(jax.vmap(lambda u: (u, u(1.3, X))))(batch)
    for found in (closed_over, values[1], jax.tree.map(lambda a: a[0], again)(1.3, X)):
        np.testing.assert_allclose(found, u(1.3, X), rtol=1e-4)


def _train(sde=None, bounds=((-3, 3),), key=jax.random.key(0), **options):  # noqa: B008
    return pfp.train(sde or truths.forced_ou(), bounds, key=key, steps=1, **options).period


def _scaled(a):
    return pfp.PeriodicSDE(lambda t, x: -a * x, 1.0, 1.0, 1)


def _over_two(function):
    return jax.vmap(function)(jnp.array([1.0, 2.0]))


REFUSALS = {
    "`sde` is traced.*pfp.train": lambda: jax.grad(lambda a: _train(_scaled(a)))(1.0),
    "`sde` is traced": lambda: jax.jit(_train)(truths.forced_ou()),
    "`key` is traced": lambda: jax.vmap(lambda s: _train(key=jax.random.key(s)))(jnp.arange(2)),
    "`bounds` is traced": lambda: _over_two(lambda a: _train(bounds=[(-a, a)])),
    "`optimiser` is traced": lambda: _over_two(lambda a: _train(optimiser=optax.adam(a))),
    "pfp.train is inside jit": lambda: jax.jit(functools.partial(_train, truths.forced_ou()))(),
    "`marginal` and `plot`": lambda: jax.jit(lambda u: u.marginal(0))(stored("network")),
    "`count` is traced": lambda: jax.jit(
        lambda count: stored("network").sample(0.0, count, key=jax.random.key(0))
    )(5),
    "`sample` has no derivative": lambda: jax.grad(
        lambda t: stored("network").sample(t, 5, key=jax.random.key(0)).sum()
    )(1.0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_traced_says_so(message):
    with pytest.raises(TypeError, match=message):
        REFUSALS[message]()
