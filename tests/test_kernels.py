"""The public kernels, the page that is built from them, and the fast paths beside them."""

import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfp_jax as pfp
from pfp_jax import kernels
from tests import truths
from tests.test_docs import BLOCK, ROOT


def _gaussian(t, x, lag=0.0):
    return jnp.exp(-((x[0] - (jnp.sin(t - lag) - jnp.cos(t - lag)) / 2) ** 2))


def test_the_exact_density_has_no_residual():
    sde, x = truths.forced_ou(), jnp.linspace(-2, 2, 9)[:, None]

    @jax.jit
    def largest(lag):
        def residual(x):
            return kernels.fokker_planck_residual(sde, lambda t, x: _gaussian(t, x, lag), 1, x)

        return jnp.abs(jax.vmap(residual)(x)).max()

    assert largest(0.0) < 1e-6 < 1e-2 < largest(0.1)


def test_the_residual_is_the_divergence_form():
    """For a function that solves nothing, under Stratonovich noise with three sources."""

    def noise(t, x):
        return jnp.array([[1 + x[1] ** 2, jnp.sin(x[0]), 0.3], [x[0] * x[1], 1.0, jnp.cos(t)]])

    def u(t, x):
        return jnp.sin(t + x[0] * x[1]) + x[0] ** 3

    sde = pfp.PeriodicSDE(
        lambda t, x: -(x**3), noise, truths.TWO_PI, 2, interpretation="stratonovich"
    )

    def stratonovich_flux(t, x):
        divergence = jnp.einsum("jkj->k", jax.jacfwd(lambda x: noise(t, x) * u(t, x))(x))
        return -(x**3) * u(t, x) - noise(t, x) @ divergence / 2

    @jax.jit
    def both(t, x):
        expected = -jax.grad(u)(t, x) - jnp.trace(jax.jacfwd(stratonovich_flux, 1)(t, x))
        return kernels.fokker_planck_residual(sde, u, t, x), expected

    found, expected = both(0.7, jnp.array([0.4, -1.1]))
    assert abs(expected) > 1
    assert found == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
def test_each_loss_has_its_own_adam_and_sees_the_turn_before(key):
    model = eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, key=key)
    losses = {"z": lambda f, x: 1e3 * (f(x) - 1) ** 2, "a": lambda f, x: jnp.abs(f(x) + 1)}
    batches = {"z": jnp.ones(1), "a": -jnp.ones(1)}
    rates = {"a": optax.linear_schedule(0.2, 0.0, 3), "z": 0.1}
    optimiser, adams = kernels.alternating_adam(rates), {n: optax.adam(r) for n, r in rates.items()}
    state, expected = optimiser.init(model), model
    states = {name: adam.init(eqx.filter(model, eqx.is_array)) for name, adam in adams.items()}
    step = eqx.filter_jit(
        lambda names, *rest: kernels.alternating_step(
            optimiser, {n: losses[n] for n in names}, *rest
        )
    )
    for names in ("z", "za", "za"):  # the first is a warm-up, which must not advance the other
        model, state, seen = step(names, model, state, batches)
        for name in names:
            value, gradient = eqx.filter_value_and_grad(losses[name])(expected, batches[name])
            updates, states[name] = adams[name].update(gradient, states[name])
            expected = eqx.apply_updates(expected, updates)
            assert seen[name] == pytest.approx(float(value), rel=1e-4)
    np.testing.assert_allclose(model.layers[0].weight, expected.layers[0].weight, rtol=1e-4)


def _step(losses, model, batches):
    optimiser = kernels.alternating_adam({"a": 0.1})
    losses = dict.fromkeys(losses, lambda weights, batch: weights**2)
    return kernels.alternating_step(optimiser, losses, model, optimiser.init(model), batches)


def _residual(u, x):
    return kernels.fokker_planck_residual(truths.forced_ou(), u, 0.0, x)


BAD = {
    "`rates` must map": lambda: kernels.alternating_adam([1e-3, 1e-3]),
    "'b' has no learning rate": lambda: _step("b", jnp.ones(()), {"b": 0}),
    "`batches` has no entry": lambda: _step("a", jnp.ones(()), {}),
    "`model` has no weights": lambda: _step("a", 1.0, {"a": 0}),
    "Use jax.vmap": lambda: _residual(_gaussian, jnp.ones((5, 1))),
    "must give one number": lambda: _residual(lambda t, x: jnp.ones(2), [0.0]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()


@pytest.mark.slow
def test_the_page_finds_the_exact_density():
    page = {}
    exec("\n".join(BLOCK.findall((ROOT / "docs/kernels.md").read_text("utf-8"))), page)
    assert "pfp" in page
    grid, density = page["grid"], page["density"]
    at_layer = jax.vmap(lambda t, x: density(page["network"], t, x), (None, 0))
    learned = [at_layer(t, grid.points) for t in page["projected"].times]

    def error(values, lag=0.0):
        found = pfp.GridDensity.from_values(grid, values, truths.TWO_PI)
        return found.relative_error(lambda t, x: truths.forced_ou_density(t - lag, x))

    # Poisson noise: a bin's variance is u/(nh), and ∫u² = 1/√(2π).
    noise = (truths.TWO_PI**0.5 / (10 * page["paths"] * grid.cell_volume)) ** 0.5
    assert error(page["histogram"]) == pytest.approx(noise, rel=0.15)
    assert error(page["values"]) < noise / 4 < noise < error(page["values"], lag=truths.TWO_PI / 32)
    assert error(learned) < 0.7 * noise


@pytest.mark.slow
def test_training_steps_agree_with_the_kernels_under_the_shipped_compiler_options():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "tests.neural.plain_steps"]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    differences = json.loads(run.stdout)
    assert differences.pop("another model") > 0.01
    assert set(differences) == {"hessian", "forward", "log-density"}
    assert max(differences.values()) < 1e-3
