"""Each method's compiled training steps, beside the same steps written with the plain kernels.

`python -m tests.neural.plain_steps` prints their relative differences. It is a script so that it
can run with the compiler options that users get, which the suite changes for its own process.
"""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import pfp_jax as pfp
from pfp_jax import kernels
from pfp_jax.neural import _objective
from pfp_jax.neural._equation import equation_at
from pfp_jax.neural._inputs import inputs_of
from pfp_jax.neural._loop import State, compiled
from pfp_jax.neural._networks import LogDensity, PlainDensity, RidgeNetwork, SigmoidNetwork
from pfp_jax.neural._paper_losses import LOSSES, PointSets, Reference, epoch_kernel, optimiser_of
from pfp_jax.neural._pool import Batch
from pfp_jax.neural._units import Units

PERIOD, COUNT = 2 * np.pi, 64


def model_with(strength):
    def drift(t, x):
        return jnp.array([x[1], strength * jnp.sin(t) - x[0] ** 3 - x[1]])

    def noise(t, x):
        return jnp.array([[0.5, 0.0], [0.3 * jnp.sin(x[0]), 1 + 0.2 * x[1] ** 2]])

    return pfp.PeriodicSDE(drift, noise, PERIOD, 2, interpretation="stratonovich")


SDE, WRONG = model_with(1.0), model_with(-1.0)
UNITS = Units(np.array([0.3, -0.2]), np.array([1.5, 0.8]), SDE.axes)
RNG = np.random.default_rng(0)
POINTS = np.float32(np.column_stack([RNG.uniform(size=COUNT), RNG.uniform(-1, 1, (COUNT, 2))]))
TIMES, STATES = POINTS[:, 0] * PERIOD, UNITS.states(POINTS)


def in_own_units(function):
    return lambda t, x: function(UNITS.points(t / PERIOD, x))


def difference(start, found, expected):
    start, found, expected = (ravel_pytree(tree)[0] for tree in (start, found, expected))
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected - start))


def paper_method():
    """Two mini-batches of Algorithm 1, beside three separate Adams."""
    network = SigmoidNetwork(3, (8, 8), 4.0, True, RNG)
    model = PlainDensity(network, np.zeros(3, "f"), np.full(3, 2, "f"), np.ones((), "f"))
    values = np.float32(RNG.uniform(size=COUNT))
    sets = PointSets(equation_at(SDE, UNITS, POINTS), Reference(POINTS, values), POINTS)
    rows = {name: np.int32(RNG.permutation(COUNT).reshape(2, -1)) for name in LOSSES}
    rates = dict(zip(LOSSES, (1e-2, 2e-2, 3e-3), strict=True))

    def loss(network, name, sde, t, x, v):
        u = in_own_units(lambda point: network(2 * point))
        if name == "residual":
            residuals = jax.vmap(lambda t, x: kernels.fokker_planck_residual(sde, u, t, x))(t, x)
            return jnp.mean((PERIOD * residuals) ** 2)
        if name == "reference":
            return jnp.mean((jax.vmap(u)(t, x) - v) ** 2)
        return jnp.mean(jnp.abs(jax.vmap(lambda x: u(0.0, x) - u(PERIOD, x))(x)))

    gradient = eqx.filter_jit(jax.grad(loss))

    def plain(sde):
        weights, adams = network, {name: optax.adam(rate) for name, rate in rates.items()}
        states = {name: adam.init(weights) for name, adam in adams.items()}
        for batch in range(2):
            for name in LOSSES:
                data = [array[rows[name][batch]] for array in (TIMES, STATES, values)]
                slope = gradient(weights, name, sde if name == "residual" else None, *data)
                updates, states[name] = adams[name].update(slope, states[name])
                weights = optax.apply_updates(weights, updates)
        return weights

    expected, found = plain(SDE), {}
    for derivatives in ("hessian", "forward"):
        recipe = pfp.Recipe.literal(rates=tuple(rates.values()), derivatives=derivatives)
        state = State(model, optimiser_of(recipe).init(network))
        ours = compiled(epoch_kernel)(recipe, state, sets, rows).model.network
        found[derivatives] = difference(network, ours, expected)
    return found


def log_density_method():
    """One step of plain gradient descent, which shows the gradient itself."""
    inputs = inputs_of(SDE, UNITS, np.float32(RNG.uniform(-1, 1, (64, 32, 3))), [])
    model = LogDensity(RidgeNetwork(inputs.size, (8, 8), 3, RNG), np.zeros(2, "f"), inputs)
    weights, rate = (model.network, model.log_precision), np.array(5, "f")
    draws, log_q = POINTS[::-1], np.float32(RNG.normal(size=COUNT))

    def loss(weights, sde):
        phi = in_own_units(LogDensity(*weights, inputs))

        def relative(t, x):
            def u(t, x):
                return jnp.exp(phi(t, x))

            residual = -kernels.fokker_planck_residual(sde, u, t, x) / u(t, x)
            quadratic = jnp.sum((jax.grad(phi, 1)(t, x) @ sde.noise_matrix(t, x)) ** 2) / 2
            return residual / jax.lax.stop_gradient(rate / PERIOD + quadratic)

        errors = jax.vmap(relative)(TIMES, STATES)
        typical = jax.lax.stop_gradient(jnp.abs(errors).mean())
        at_samples = jax.vmap(phi)(TIMES, STATES) - log_q
        at_draws = jax.vmap(LogDensity(*weights, inputs))(draws) - log_q
        contrast = -jax.nn.log_sigmoid(at_samples) - jax.nn.log_sigmoid(-at_draws)
        huber = jnp.hypot(errors, typical / 2).mean()
        return huber + jnp.minimum(15 * typical, 0.5) * contrast.mean()

    expected = optax.tree.sub(weights, jax.jit(jax.grad(loss))(weights, SDE))
    optimiser, found = optax.sgd(1.0), {}
    schedule = _objective.Schedule(np.ones(1, "f"), np.ones(1, "f"))
    for name, sde in (("log-density", SDE), ("another model", WRONG)):
        batch = Batch(equation_at(sde, UNITS, POINTS), np.ones(COUNT, "f"), log_q, draws, log_q)
        batches = jax.tree.map(lambda array: array[None], batch)
        state = State(model, optimiser.init(weights))
        ours = compiled(_objective.descend_kernel)(optimiser, state, schedule, rate, batches).model
        found[name] = difference(weights, (ours.network, ours.log_precision), expected)
    return found


if __name__ == "__main__":
    print(json.dumps(paper_method() | log_density_method()))
