"""The paper's three losses, and an epoch of its Algorithm 1 on them."""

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
from pfp_jax.neural._alternating import alternating_adam, alternating_step
from pfp_jax.neural._equation import Equation
from pfp_jax.neural._forward import by_hessian, forward
from pfp_jax.neural._loop import State
from pfp_jax.neural._networks import Network, PlainDensity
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


def optimiser_of(recipe: Recipe) -> optax.GradientTransformationExtraArgs:
    return alternating_adam(dict(zip(LOSSES, recipe._schedules(), strict=True)))


def epoch_kernel(
    recipe: Recipe, state: State, sets: PointSets, rows: dict[str, Int[Array, "batches batch"]]
) -> State:
    """One epoch of Algorithm 1: for each mini-batch, a step on each loss that has `rows`."""

    def with_network(network: Network) -> PlainDensity:
        return eqx.tree_at(lambda model: model.network, state.model, network)

    def loss(name: str, network: Network, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        data = jax.tree.map(lambda array: array[rows], getattr(sets, name))
        return errors(name, with_network(network).relative, data, recipe.derivatives).mean()

    optimiser = optimiser_of(recipe)
    losses = {name: functools.partial(loss, name) for name in LOSSES if name in rows}
    weights, structure = eqx.partition(state.model.network, eqx.is_inexact_array)

    def step(carry: State, batches: dict[str, Int[Array, " batch"]]) -> tuple[State, None]:
        network = eqx.combine(carry.model, structure)
        network, moments, _ = alternating_step(optimiser, losses, network, carry.optimiser, batches)
        return State(eqx.filter(network, eqx.is_inexact_array), moments), None

    (weights, moments), _ = lax.scan(step, State(weights, state.optimiser), rows)
    return State(with_network(eqx.combine(weights, structure)), moments)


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
