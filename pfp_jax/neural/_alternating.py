"""The paper's three losses, and the kernel that gives each its own Adam step in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.neural._equation import Equation
from pfp_jax.neural._forward import by_hessian, forward
from pfp_jax.neural._loop import State
from pfp_jax.neural._recipe import Recipe

LOSSES = ("residual", "reference", "periodicity")
"""L₁, L₂ and L₃."""


class PointSets(NamedTuple):
    """The training set 𝔛, the reference set 𝔜 with its densities, and the boundary set ℨ.

    Densities are in units of the model's `height`, and times in periods.
    """

    residual: Equation
    reference: tuple[Float[AnyArray, "points n"], Float[AnyArray, " points"]]
    periodicity: Float[AnyArray, "points n"]


def errors(
    name: str, u: Callable[[Array], Array], data: Any, derivatives: str
) -> Float[Array, " points"]:
    """The terms whose mean is the named loss."""
    if name == "residual":
        differentiate = by_hessian if derivatives == "hessian" else forward
        jet = differentiate(u, data.points, data.velocity, data.directions.swapaxes(0, 1))
        return (jet.rate + data.growth * jet.value) ** 2
    if name == "reference":
        return (jax.vmap(u)(data[0]) - data[1]) ** 2
    return jnp.abs(jax.vmap(u)(data.at[:, 0].set(0)) - jax.vmap(u)(data.at[:, 0].set(1)))


@functools.cache
def alternating_adam(recipe: Recipe) -> optax.GradientTransformationExtraArgs:
    """Three Adams over three copies of the gradient. Only the one named by `turn` advances."""

    def on_turn(name: str, schedule: optax.Schedule) -> optax.GradientTransformationExtraArgs:
        def is_due(step: Any, turn: str) -> Array:
            return jnp.asarray(turn == name)

        return optax.conditionally_mask(optax.adam(schedule), is_due, forward_extra_args=True)

    adams = dict(zip(LOSSES, map(on_turn, LOSSES, recipe._schedules()), strict=True))
    return optax.multi_transform(adams, {name: name for name in LOSSES})  # type: ignore[arg-type]


def epoch_kernel(
    recipe: Recipe, state: State, sets: PointSets, rows: dict[str, Int[Array, "batches batch"]]
) -> State:
    """For each mini-batch, one step on each of the losses that has `rows`."""
    weights, structure = eqx.partition(state.model.network, eqx.is_inexact_array)

    def model_of(weights: Any) -> Any:
        return eqx.tree_at(
            lambda model: model.network, state.model, eqx.combine(weights, structure)
        )

    def loss(weights: Any, name: str, rows: Array) -> Array:
        data = jax.tree.map(lambda array: array[rows], getattr(sets, name))
        return errors(name, model_of(weights).relative, data, recipe.derivatives).mean()

    def step(carry: tuple[Any, Any], rows: dict[str, Array]) -> tuple[tuple[Any, Any], None]:
        weights, moments = carry
        for name in filter(rows.__contains__, LOSSES):
            gradients = dict.fromkeys(LOSSES, jax.grad(loss)(weights, name, rows[name]))
            updates: Any
            updates, moments = alternating_adam(recipe).update(gradients, moments, turn=name)
            weights = optax.apply_updates(weights, updates[name])
        return (weights, moments), None

    (weights, moments), _ = lax.scan(step, (weights, state.optimiser), rows)
    return State(model_of(weights), moments)


def losses_kernel(model: Any, sets: PointSets) -> dict[str, Array]:
    """Each loss over the whole of its set."""

    def mean(name: str) -> Array:
        data = getattr(sets, name)
        size = len(jax.tree.leaves(data)[0])
        chunks = -(-size // 256)
        rows = (jnp.arange(chunks * 256) % size).reshape(chunks, 256)

        def part(rows: Array) -> Array:
            return errors(name, model.relative, jax.tree.map(lambda a: a[rows], data), "forward")

        return lax.map(part, rows).ravel()[:size].mean()

    return {name: mean(name) for name in LOSSES}
