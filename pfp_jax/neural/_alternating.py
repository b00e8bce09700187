"""The paper's Algorithm 1: alternating Adam, in which each loss moves the weights in its turn.

Adam's steps do not depend on the size of a loss, so losses in different units need no weights.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

Model = TypeVar("Model")


def _masked_adam(name: str, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """An Adam that gives no update, and keeps its moments and its count, unless it is its turn."""

    def is_due(step: Array, turn: str) -> Bool[Array, ""]:
        return jnp.asarray(turn == name)

    return optax.conditionally_mask(optax.adam(rate), is_due, forward_extra_args=True)


def alternating_adam(
    rates: Mapping[str, optax.ScalarOrSchedule],
) -> optax.GradientTransformationExtraArgs:
    """The optimiser of Algorithm 1: an `optax.multi_transform` with one Adam for each loss.

    On the turn of loss i, with gradient g, only that loss's moments and step count k advance:

        mᵢ ← β₁mᵢ + (1 − β₁) g,    vᵢ ← β₂vᵢ + (1 − β₂) g²,
        Δθ = −ηᵢ(k) (mᵢ / (1 − β₁ᵏ)) / (√(vᵢ / (1 − β₂ᵏ)) + ε).

    Args:
        rates: maps each loss's name to its learning rate ηᵢ, a number or an optax schedule.

    Returns:
        An optimiser for `alternating_step`. `init(model)` gives its state, and
        `update(gradient, state, turn=name)` gives Δθ and the next state.

    References:
        Kingma and Ba (2015), "Adam: a method for stochastic optimization".

    Examples:
        The first step is the rate of the loss whose turn it is, whatever the gradient's size.

        >>> optimiser = pfp.kernels.alternating_adam({"residual": 0.1, "reference": 0.2})
        >>> state = optimiser.init(jnp.zeros(1))
        >>> step, state = optimiser.update(jnp.array([50.0]), state, turn="reference")
        >>> print(f"{step[0]:.1f}")
        -0.2
    """
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError(
            f"`rates` must map each loss's name to a learning rate, as in "
            f"{{'residual': 1e-3, 'reference': 2e-3}}, but got {rates!r}."
        )
    # A multi-transform gives each part of a tree to one optimiser. Every Adam needs all the
    # weights, so the tree holds a copy of them under each name.
    names = list(rates)
    adams: dict[Any, Any] = {name: _masked_adam(name, rate) for name, rate in rates.items()}
    combined = optax.multi_transform(adams, {name: name for name in names})

    def init(model: PyTree) -> optax.OptState:
        return combined.init(dict.fromkeys(names, eqx.filter(model, eqx.is_inexact_array)))

    def update(
        gradient: PyTree, state: optax.OptState, params: PyTree = None, *, turn: str
    ) -> tuple[PyTree, optax.OptState]:
        _check_name(turn, names)
        updates: Any
        updates, state = combined.update(dict.fromkeys(names, gradient), state, turn=turn)
        return updates[turn], state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _check_name(name: str, names: list[str]) -> None:
    if name not in names:
        raise ValueError(
            f"The loss {name!r} has no learning rate. Add it to the `rates` of alternating_adam, "
            f"which name {names}."
        )


def alternating_step(
    optimiser: optax.GradientTransformationExtraArgs,
    losses: Mapping[str, Callable[[Model, Any], Float[Array, ""]]],
    model: Model,
    state: optax.OptState,
    batches: Mapping[str, Any],
) -> tuple[Model, optax.OptState, dict[str, Float[Array, ""]]]:
    """Lines 3 to 5 of Algorithm 1: θ ← θ + Adamᵢ(∇Lᵢ(θ, batchᵢ)), for each loss Lᵢ in turn.

    Each gradient is taken at the weights that the turn before it left.

    Args:
        optimiser: from `alternating_adam`.
        losses: maps names to functions `loss(model, batch)`, in the order of their turns. Leave
            one out to skip it, as in a warm-up.
        model: any pytree, such as an Equinox module. Its floating-point arrays are the weights θ.
        state: from `optimiser.init(model)`, or from the step before.
        batches: maps each loss's name to its mini-batch.

    Returns:
        The new model, the new state, and each loss as it was at the start of its turn.

    Examples:
        Two losses pull one weight from 0 towards 1 and −1, each by its own rate.

        >>> optimiser = pfp.kernels.alternating_adam({"up": 0.3, "down": 0.1})
        >>> distance = lambda weight, target: jnp.sum((weight - target) ** 2)
        >>> losses, batches = {"up": distance, "down": distance}, {"up": 1.0, "down": -1.0}
        >>> weight = jnp.zeros(1)
        >>> weight, state, values = pfp.kernels.alternating_step(
        ...     optimiser, losses, weight, optimiser.init(weight), batches
        ... )
        >>> print(f"{weight[0]:.1f}")
        0.2
    """
    if missing := [name for name in losses if name not in batches]:
        raise ValueError(f"`batches` has no entry for {missing}. Give one for each of `losses`.")
    weights, structure = eqx.partition(model, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        raise ValueError("`model` has no weights to train. Make them floating-point arrays.")

    def loss(weights: PyTree, name: str) -> Float[Array, ""]:
        return losses[name](eqx.combine(weights, structure), batches[name])

    values = {}
    for name in losses:
        with jax.default_matmul_precision("highest"):
            values[name], gradient = jax.value_and_grad(loss)(weights, name)
        updates, state = optimiser.update(gradient, state, turn=name)
        weights = optax.apply_updates(weights, updates)
    return eqx.combine(weights, structure), state, values
