"""The loss of a log-density network φ, and the kernel that descends it.

The residual fixes the shape of the density, but barely sees the weights of modes that paths
seldom travel between. Noise-contrastive estimation does see them: φ − log q is trained as the
log odds that a point is a sample of the paths and not a draw of the proposal q.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, PyTree

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._identity import code_digest
from pfp_jax.neural._forward import forward
from pfp_jax.neural._loop import State
from pfp_jax.neural._networks import LogDensity
from pfp_jax.neural._pool import Batch
from pfp_jax.neural._untraced import closes_over_tracers, traced_argument

_CONTRAST_PER_RESIDUAL, _MAX_CONTRAST = 15, 0.5
"""The contrastive loss fades with the residual, or its sampling noise would limit the accuracy.
That noise grows with the number of modes, so above two dimensions the weight falls as 1/dim."""
_HELD_OUT_CONTRAST = 0.03
"""Its weight when networks are compared, which must be the same for all. It is the weight that
training gives it at a residual of 0.2%."""
_LEAST_CORNER = 1e-9
"""Keeps the Huber loss differentiable if the residual vanishes."""

Weights: TypeAlias = PyTree[Float[Array, "..."]]


class Schedule(NamedTuple):
    """What changes from step to step."""

    residual_weight: Float[AnyArray, " *steps"]
    step_factor: Float[AnyArray, " *steps"]
    """It multiplies the optimiser's update."""


class Losses(NamedTuple):
    residual: Float[Array, ""]
    """The mean size of the relative residual at samples."""
    huber: Float[Array, ""]
    """The loss on that residual, and on the flux through walls."""
    contrast: Float[Array, ""]


def losses(model: LogDensity, batch: Batch, rate: Float[Array, ""]) -> Losses:
    """The residual is 𝓓φ + c − ½|σᵀ∇φ|², relative to the last term plus the typical `rate`."""
    points, velocity, directions, reaction = batch.equation
    jet = forward(model, points, velocity, directions.swapaxes(0, 1))
    quadratic = jnp.sum(jet.slopes**2, axis=0) / 2
    relative = (jet.operator + reaction - quadratic) / lax.stop_gradient(rate + quadratic)
    samples = len(batch.sample_log_q)  # the rows after these are on walls
    typical = jnp.mean(jnp.abs(relative[:samples]))
    # A Huber loss whose corner follows the residual down, so that outliers never take over.
    huber = jnp.sqrt(relative**2 + lax.stop_gradient(typical / 2 + _LEAST_CORNER) ** 2)
    on_samples = jax.nn.softplus(batch.sample_log_q - jet.value[:samples])
    on_draws = jax.nn.softplus(jax.vmap(model)(batch.draws) - batch.draw_log_q)
    return Losses(typical, jnp.mean(batch.weights * huber), jnp.mean(on_samples + on_draws))


def held_out_kernel(
    model: LogDensity, batches: Batch, rate: Float[Array, ""]
) -> dict[str, Float[Array, ""]]:
    """One row of the history."""
    mean = jax.tree.map(jnp.mean, lax.map(lambda batch: losses(model, batch, rate), batches))
    loss = mean.huber + _HELD_OUT_CONTRAST * mean.contrast
    return {"loss": loss, "residual": mean.residual, "contrast": mean.contrast}


def trained_part(model: LogDensity) -> Weights:
    """The weights that the optimiser sees; the scaling of the inputs is not among them."""
    return eqx.filter((model.network, model.log_precision), eqx.is_inexact_array)


def _with_trained(model: LogDensity, trained: Weights) -> LogDensity:
    network, log_precision = trained
    return LogDensity(network, log_precision, model.inputs)


def _update(
    optimiser: optax.GradientTransformation,
    loss: Callable[[Weights], Float[Array, ""]],
    weights: Weights,
    moments: optax.OptState,
) -> tuple[Weights, optax.OptState]:
    """Optimisers that search along a line, or watch the loss, get what they ask for."""
    value, gradient = jax.value_and_grad(loss)(weights)
    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, moments, weights, value=value, grad=gradient, value_fn=loss)


def check_optimiser(optimiser: optax.GradientTransformation, weights: Weights) -> None:
    if closes_over_tracers(_update, optimiser, optax.tree.sum, weights, optimiser.init(weights)):
        raise traced_argument("optimiser")


def optimiser_digest(optimiser: optax.GradientTransformation, weights: Weights) -> str:
    """Checkpoints store it, so the code that it traces must not change."""
    return code_digest(_update, optimiser, optax.tree.sum, weights, optimiser.init(weights))


def descend_kernel(
    optimiser: optax.GradientTransformation,
    state: State,
    schedule: Schedule,
    rate: Float[Array, ""],
    batches: Batch,
) -> State:
    """One step for each batch."""
    arrays, structure = eqx.partition(state.model, eqx.is_inexact_array)

    def step(carry: State, given: tuple[Batch, Schedule]) -> tuple[State, None]:
        (arrays, moments), (batch, now) = carry, given

        def loss(trained: Weights) -> Float[Array, ""]:
            found = losses(eqx.combine(_with_trained(arrays, trained), structure), batch, rate)
            per_residual = _CONTRAST_PER_RESIDUAL * min(2 / (batch.draws.shape[-1] - 1), 1)
            weight = jnp.minimum(per_residual * found.residual, _MAX_CONTRAST)
            return now.residual_weight * found.huber + lax.stop_gradient(weight) * found.contrast

        trained = trained_part(arrays)
        updates, moments = _update(optimiser, loss, trained, moments)
        trained = optax.apply_updates(trained, optax.tree.scale(now.step_factor, updates))
        return State(_with_trained(arrays, trained), moments), None

    (arrays, moments), _ = lax.scan(step, State(arrays, state.optimiser), (batches, schedule))
    return State(eqx.combine(arrays, structure), moments)
