"""`sample_paths` under jit, vmap and grad."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import pfp_jax as pfp
from tests import truths

KEY = jax.random.key(0)
CLOSE = {"rtol": 2e-4, "atol": 2e-5}


def _square_wave(t, x):
    return jnp.where(t % 0.7 < 0.35, 3.0, -3.0) - x


def _on_a_cylinder(t, x):
    return jnp.array([2 + jnp.sin(x[0] + t), -1 - x[1]])


CYLINDER = pfp.PeriodicSDE(
    _on_a_cylinder,
    lambda t, x: jnp.array([[1, 0.3 * x[1]], [0.4 * jnp.cos(x[0]), 1]]),
    truths.TWO_PI,
    2,
    axes={0: pfp.Circle(0, truths.TWO_PI), 1: pfp.Walls(0, 2)},
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "options"),
    [
        (pfp.models.double_well(), {"t0": 100.0}),
        (pfp.PeriodicSDE(_square_wave, 1.0, 0.7, 1), {"scheme": "euler", "save_every": 3}),
        pytest.param(
            CYLINDER, {"increments": "three-point", "save_every": 53}, marks=pytest.mark.slow
        ),
        (truths.forced_ou(), {"scheme": diffrax.Heun(), "save_every": 1000}),
    ],
)
def test_a_traced_call_gives_the_paths_of_a_plain_one(sde, options):
    def run(key):
        return pfp.sample_paths(sde, [0.5] * sde.dim, 2.0, key=key, paths=5, dt=0.01, **options)

    keys = jax.random.split(KEY, 2)
    batch, plain = jax.jit(jax.vmap(run))(keys), run(keys[1])
    found = jax.tree.map(lambda a: a[1], batch)
    np.testing.assert_allclose(found.states, plain.states, **CLOSE)
    np.testing.assert_allclose(found.times, plain.times, rtol=1e-6)
    assert not np.allclose(batch.states[0], plain.states, atol=0.1)
    assert jax.tree.map(lambda a: np.asarray(a).item(), dict(found.settings)) == plain.settings
    assert found.status == pfp.Status.OK
    assert "batch of shape (2,)" in repr(batch)


def test_a_model_as_an_argument_keeps_dt_and_compiles_once():
    traces = []

    @jax.jit
    def run(sde, key):
        traces.append(sde)
        return pfp.sample_paths(sde, [1.0], 5.0, key=key, paths=3, dt=0.01)

    for period in (2.0, 3.0):  # whole numbers of steps, so that a plain call keeps dt too
        sde = pfp.models.double_well(frequency=2 * np.pi / period)
        plain = pfp.sample_paths(sde, [1.0], 5.0, key=KEY, paths=3, dt=0.01)
        np.testing.assert_allclose(run(sde, KEY).states, plain.states, **CLOSE)
    np.testing.assert_allclose(run(pfp.models.double_well(), KEY).times, np.arange(501) * 0.01)
    assert len(traces) == 1


def _linear(t, x, rate, amplitude, frequency):
    return -rate * x + amplitude * jnp.sin(frequency * t)


def exact_moments(rate, amplitude, frequency, noise, x0, t0):
    """The mean and the variance, a time of 2 after t0."""

    def periodic(t):
        wave = rate * jnp.sin(frequency * t) - frequency * jnp.cos(frequency * t)
        return amplitude * wave / (rate**2 + frequency**2)

    mean = periodic(t0 + 2) + (x0 - periodic(t0)) * jnp.exp(-2 * rate)
    return jnp.stack([mean, noise**2 * -jnp.expm1(-4 * rate) / (2 * rate)])


@pytest.mark.parametrize(("mode", "by_closure"), [(jax.jacrev, True), (jax.jacfwd, False)])
@pytest.mark.slow
def test_gradients_of_moments_match_the_closed_form(mode, by_closure):
    def moments(parameters):
        rate, amplitude, frequency, noise, x0, t0 = parameters
        drift = Partial(_linear, rate=rate, amplitude=amplitude, frequency=frequency)
        sde = pfp.PeriodicSDE(
            (lambda t, x: drift(t, x)) if by_closure else drift, noise, 2 * np.pi / frequency, 1
        )
        paths = pfp.sample_paths(sde, [x0], 2.0, key=KEY, paths=8000, t0=t0, dt=0.02, save_every=25)
        return jnp.stack([paths.states[:, -1].mean(), paths.states[:, -1].var()])

    parameters = jnp.array([0.8, 1.5, 5.0, 0.6, 1.2, 0.3])
    found, exact = mode(moments)(parameters), jax.jacfwd(lambda p: exact_moments(*p))(parameters)
    noiseless = [1, 2, 4, 5]
    np.testing.assert_allclose(found[0, noiseless], exact[0, noiseless], rtol=0.01)
    np.testing.assert_allclose(found[0], exact[0], atol=4 * 0.8 / 8000**0.5)
    np.testing.assert_allclose(found[1], exact[1], rtol=4 * (2 / 8000) ** 0.5, atol=1e-5)


def test_a_gradient_passes_a_wall():
    """Reflected Brownian motion is |x + σW|, whose mean has the slopes 2Φ − 1 and 2φ."""

    def mean(x0, noise):
        sde = pfp.PeriodicSDE(lambda t, x: 0 * x, noise, 1.0, 1, axes={0: pfp.Walls(0, np.inf)})
        return pfp.sample_paths(sde, [x0], 1.0, key=KEY, paths=10**4, dt=0.05).states[:, -1].mean()

    exact = 2 * stats.norm.cdf(0.5) - 1, 2 * stats.norm.pdf(0.5)
    np.testing.assert_allclose(jax.jit(jax.grad(mean, (0, 1)))(0.5, 1.0), exact, atol=0.04)


@pytest.mark.slow
def test_gradients_of_a_batch_of_networks_match_finite_differences():
    with jax.enable_x64(True):
        network = eqx.nn.MLP(2, 2, 12, 1, jax.nn.softplus, key=KEY)

        def loss(scale):
            sde = pfp.PeriodicSDE(
                lambda t, x: scale * network(x) - x + jnp.sin(t + x),
                lambda t, x: scale * jnp.cos(x[::-1]),
                truths.TWO_PI,
                2,
                interpretation="stratonovich",
            )
            paths = pfp.sample_paths(
                sde, [0.3, 0.1], 1.0, key=KEY, paths=4, dt=0.05, scheme="euler"
            )
            return jnp.mean(paths.states**2)

        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
            0.7 + np.array([-1, 0, 1]) / 1e4
        )
        np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_the_status_tells_what_a_plain_call_would_say():
    def status(x0, period):
        sde = pfp.PeriodicSDE(
            lambda t, x: x**3 - x + 0.1 * jnp.sin(t),
            0.01,
            period,
            1,
            axes={0: pfp.Walls(-1, np.inf)},
        )
        paths = pfp.sample_paths(sde, x0[None], 5.0, key=KEY, dt=0.01)
        return paths.status, paths.diagnostics["blown_up"]

    found, blown_up = jax.vmap(status)(
        jnp.array([0.0, 2.0, -3.0, np.nan, 0.0]), jnp.array([truths.TWO_PI] * 4 + [5.0])
    )
    names = [pfp.Status(code).name for code in found.tolist()]
    assert names == ["OK", "INACCURATE", "NOT_FINITE", "NOT_FINITE", "NOT_PERIODIC"]
    assert blown_up.tolist() == [0, 1, 1, 1, 0]


def test_steps_lost_in_float32_are_flagged():
    def status(centre):
        sde = pfp.PeriodicSDE(lambda t, x: centre - x, 1.0, 1.0, 1)
        return pfp.sample_paths(sde, centre[None], 1.0, key=KEY, dt=0.01).status

    assert jax.vmap(status)(jnp.array([10.0, 1e6])).tolist() == [0, pfp.Status.INACCURATE]


@pytest.mark.parametrize("name", ["duration", "dt", "paths", "save_every"])
def test_what_sets_a_shape_cannot_be_traced(name):
    def run(value):
        options = {"duration": 1.0, "dt": 0.1, name: value}
        return pfp.sample_paths(truths.forced_ou(), [0.0], key=KEY, **options)

    with pytest.raises(TypeError, match=f"`{name}` is traced"):
        jax.jit(run)(2)


def test_dt_must_be_given_and_x0_must_fit():
    def run(x0, **options):
        return pfp.sample_paths(truths.forced_ou(), x0, 1.0, key=KEY, **options)

    with pytest.raises(TypeError, match="`dt` must be given under jit"):
        jax.jit(run)(jnp.zeros(1))
    with pytest.raises(ValueError, match=r"`x0` must be a finite point of shape \(1,\)"):
        jax.jit(lambda x0: run(x0, dt=0.1))(jnp.zeros(2))
