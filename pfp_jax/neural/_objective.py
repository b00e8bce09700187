"""The loss of a log-density network φ, and the kernel that descends it.

The residual fixes the shape of the density, but barely sees the weights of modes that paths
seldom travel between. Noise-contrastive estimation does see them: φ − log q is trained as the
log odds that a point is a sample of the paths and not a draw of the proposal q.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._identity import code_digest
from pfp_jax.neural._forward import forward
from pfp_jax.neural._loop import State
from pfp_jax.neural._pool import Batch
from pfp_jax.neural._untraced import closes_over_tracers, traced_argument

_CONTRAST_PER_RESIDUAL = 15
"""The contrastive loss fades with the residual, or its sampling noise would limit the accuracy."""
_MOST_CONTRAST = 0.5


class Mix(NamedTuple):
    """For each step: the weight of the residual, and a factor on the optimiser's step."""

    residual: Float[AnyArray, "..."]
    pace: Float[AnyArray, "..."]


def residuals(model: Any, batch: Batch) -> tuple[Array, Array, Array]:
    """φ; 𝓛φ + c − ½|σᵀ∇φ|²; and the last of those terms."""
    points, velocity, directions, growth = batch.equation
    jet = forward(model, points, velocity, directions.swapaxes(0, 1))
    steepness = jnp.sum(jet.slopes**2, axis=0) / 2
    return jet.value, jet.rate + growth - steepness, steepness


def losses(model: Any, batch: Batch, rate: Float[Array, ""]) -> dict[str, Array]:
    """The residual is taken relative to the size of its terms, with `rate` as the typical one."""
    value, residual, steepness = residuals(model, batch)
    relative = residual / lax.stop_gradient(rate + steepness)
    samples = len(batch.sample_log_q)
    typical = jnp.mean(jnp.abs(relative[:samples]))
    # A Huber loss whose corner follows the residual down, so that outliers never take over.
    huber = jnp.sqrt(relative**2 + lax.stop_gradient(typical / 2 + 1e-9) ** 2)
    contrast = jax.nn.softplus(batch.sample_log_q - value[:samples]) + jax.nn.softplus(
        jax.vmap(model)(batch.draws) - batch.draw_log_q
    )
    return {
        "residual": typical,
        "huber": jnp.mean(batch.weights * huber),
        "contrast": contrast.mean(),
    }


def held_out_kernel(model: Any, batches: Batch, rate: Float[Array, ""]) -> dict[str, Array]:
    found = jax.tree.map(jnp.mean, lax.map(lambda batch: losses(model, batch, rate), batches))
    return {"loss": found.pop("huber") + 0.03 * found["contrast"], **found}


def _update(optimiser: optax.GradientTransformation, loss: Any, weights: Any, moments: Any) -> Any:
    """Optimisers that search along a line, or watch the loss, get what they ask for."""
    value, gradient = jax.value_and_grad(loss)(weights)
    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, moments, weights, value=value, grad=gradient, value_fn=loss)


def check_optimiser(optimiser: optax.GradientTransformation, weights: Any) -> None:
    if closes_over_tracers(_update, optimiser, optax.tree.sum, weights, optimiser.init(weights)):
        raise traced_argument("optimiser")


def optimiser_digest(optimiser: optax.GradientTransformation, weights: Any) -> str:
    return code_digest(_update, optimiser, optax.tree.sum, weights, optimiser.init(weights))


def descend_kernel(
    optimiser: optax.GradientTransformation, state: State, mix: Mix, rate: Array, batches: Batch
) -> State:
    """One step for each batch."""
    weights, structure = eqx.partition(state.model, eqx.is_inexact_array)

    def step(carry: tuple[Any, Any], given: tuple[Batch, Mix]) -> tuple[tuple[Any, Any], None]:
        (weights, moments), (batch, mix) = carry, given

        def loss(trained: Any) -> Array:
            found = losses(eqx.combine(with_trained(weights, trained), structure), batch, rate)
            weight = jnp.minimum(_CONTRAST_PER_RESIDUAL * found["residual"], _MOST_CONTRAST)
            return mix.residual * found["huber"] + lax.stop_gradient(weight) * found["contrast"]

        trained = trained_part(weights)
        updates, moments = _update(optimiser, loss, trained, moments)
        trained = optax.apply_updates(trained, optax.tree.scale(mix.pace, updates))
        return (with_trained(weights, trained), moments), None

    (weights, moments), _ = lax.scan(step, (weights, state.optimiser), (batches, mix))
    return State(eqx.combine(weights, structure), moments)


def trained_part(model: Any) -> Any:
    """The weights that the optimiser sees; the scaling of the inputs is not among them."""
    return eqx.filter((model.network, model.log_precision), eqx.is_inexact_array)


def with_trained(model: Any, trained: Any) -> Any:
    return type(model)(*trained, model.inputs)
