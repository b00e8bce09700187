"""A Galerkin step on the built-in network's last layer, which mends its slow modes.

An error δ in log u leaves the residual 𝓛δ, which along a mode with rate λ is only λδ. Least squares
trade such errors freely for a closer fit elsewhere, so that is where a network's error gathers.
Galerkin's condition does not: it makes the residual r orthogonal to the hidden units h, by solving

    E[h 𝓛hᵀ] d = E[h r]

over samples of paths. Unlike a fit to the samples themselves, its noise vanishes with r.

Samples say nothing of the outskirts, where the units grow and a step could raise a false peak. So
the step is also held back by its own size there, at draws of the proposal.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax.neural._equation import Equation
from pfp_jax.neural._forward import forward
from pfp_jax.neural._loop import CHUNK, compiled, in_chunks
from pfp_jax.neural._networks import LogDensity, RidgeNetwork
from pfp_jax.neural._normalised import evaluate
from pfp_jax.neural._pool import Pool

_LEAST_SQUARES = 5.0
"""The weight of Gauss–Newton's equations beside Galerkin's. They matter only for fast modes, where
they keep the sampled matrix away from singular."""
_OUTLIER = 50
"""In mean sizes of r, which is cut off there. In the far tails δ is not small, so 𝓛δ is not the
residual, and a few such samples would decide the whole step."""
_OUTSKIRTS, _RESTRAINT = -2, 0.05
"""Where log(u/q) is below the first, the step's mean square counts this much, in typical rates."""
_DRAWS = 2**17
"""Of which the outskirts hold about a tenth: many for each unit."""
_RIDGES = 10.0 ** np.arange(-9, -2)
"""Relative to the equation's typical rate. The least with which the step is clear is taken."""
_CLEAR = 3
"""A step is clear if it is this many times its noise, which two halves of the samples show."""


def _rows_kernel(
    model: LogDensity, equation: Equation, rate: Float[Array, ""]
) -> tuple[Float[Array, "rows units"], Float[Array, "rows units"], Array, Array]:
    """h; then 𝓛h and r over the rate; and the square of r's weight in the training loss."""
    points, velocity, directions, reaction = equation
    network, along = model.network, (points, velocity, directions.swapaxes(0, 1))
    assert isinstance(network, RidgeNetwork)
    jet = forward(model, *along)
    units = forward(lambda point: jnp.concatenate(network.units(model.inputs(point)[0])), *along)
    quadratic = jnp.sum(jet.slopes**2, axis=0) / 2
    residual = (jet.operator + reaction - quadratic) / rate
    linearised = (units.operator - jnp.sum(jet.slopes[..., None] * units.slopes, axis=0)) / rate
    scale = rate / (rate + quadratic)
    relative = jnp.abs(residual * scale)
    limit = _OUTLIER * jnp.abs(residual).mean()
    residual = jnp.clip(residual, -limit, limit)
    return units.value, linearised, residual, scale**2 / jnp.hypot(1, relative / relative.mean())


def _units_kernel(model: LogDensity, points: Float[Array, "rows n"]) -> Float[Array, "rows units"]:
    network = model.network
    assert isinstance(network, RidgeNetwork)
    return jax.vmap(lambda point: jnp.concatenate(network.units(model.inputs(point)[0])))(points)


def _restraint(
    model: LogDensity,
    draws: Float[np.ndarray, "draws n"],
    log_q: Float[np.ndarray, " draws"],
    mean: Float[np.ndarray, " units"],
) -> Float[np.ndarray, "units units"]:
    centred = in_chunks(_units_kernel, model, draws[evaluate(model, draws) - log_q < _OUTSKIRTS])
    centred -= mean
    return _RESTRAINT * centred.T @ centred / len(draws)


def galerkin_step(
    model: LogDensity, pool: Pool, pairs: int, rate: Float[np.ndarray, ""], rng: np.random.Generator
) -> LogDensity:
    """From so many pairs of chunks of samples. With no clear step, `model` itself."""
    assert isinstance(model.network, RidgeNetwork)
    systems, centred, mean = [np.zeros(1), np.zeros(1)], np.empty(0), np.empty(0)
    for number in range(2 * pairs):
        found = compiled(_rows_kernel)(model, pool.equation(CHUNK, rng), rate)
        units, linearised, residual, weights = (np.asarray(array, float) for array in found)
        mean = mean if number else units.mean(axis=0)
        centred = units - mean
        tests = centred + _LEAST_SQUARES * weights[:, None] * linearised
        system = tests.T @ np.column_stack([linearised, residual]) / len(tests)
        systems[number % 2] = systems[number % 2] + system
    halves = np.array(systems) / pairs
    halves[..., :-1] += _restraint(model, *pool.some_draws(_DRAWS, rng), mean)
    if not np.isfinite(halves).all():
        return model

    def solve(
        system: Float[np.ndarray, "units units+1"], ridge: float
    ) -> Float[np.ndarray, " units"]:
        return np.linalg.solve(system[:, :-1] + ridge * np.eye(len(system)), system[:, -1])

    for ridge in _RIDGES:
        step = solve(halves.mean(axis=0), ridge)
        noise = (solve(halves[0], ridge) - solve(halves[1], ridge)) / 2
        if np.linalg.norm(centred @ step) > _CLEAR * np.linalg.norm(centred @ noise):
            last = np.array(model.network.layers[-1])
            last[:, 0] -= np.append(step, -mean @ step)
            return eqx.tree_at(lambda model: model.network.layers[-1], model, jnp.asarray(last))
    return model
