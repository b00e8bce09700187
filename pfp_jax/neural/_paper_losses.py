"""The paper's three losses, and an epoch of its Algorithm 1 on them."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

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
"""L₁, L₂ and L₃, in the order of their turns."""
_CHUNK = 256
"""Points at a time when a whole set is measured, which bounds the memory."""


class Reference(NamedTuple):
    points: Float[AnyArray, "points n"]
    values: Float[AnyArray, " points"]


class PointSets(NamedTuple):
    """The training set 𝔛, the reference set 𝔜 with its densities, and the boundary set ℨ.

    Densities are in units of the model's `height`, and times in periods.
    """

    residual: Equation
    reference: Reference
    periodicity: Float[AnyArray, "points n"]

    def size(self, name: str) -> int:
        return len(jax.tree.leaves(getattr(self, name))[0])


def _terms(
    name: str,
    u: Callable[[Float[Array, " n"]], Float[Array, ""]],
    sets: PointSets,
    rows: Int[Array, " batch"],
    derivatives: Literal["hessian", "forward"],
) -> Float[Array, " batch"]:
    """The terms whose mean is the named loss, at some rows of its set."""
    data = jax.tree.map(lambda array: array[rows], getattr(sets, name))
    if name == "residual":
        differentiate = by_hessian if derivatives == "hessian" else forward
        jet = differentiate(u, data.points, data.velocity, data.directions.swapaxes(0, 1))
        return (jet.operator + data.reaction * jet.value) ** 2
    if name == "reference":
        return (jax.vmap(u)(data.points) - data.values) ** 2
    at_start, at_end = jax.vmap(u)(data.at[:, 0].set(0)), jax.vmap(u)(data.at[:, 0].set(1))
    return jnp.abs(at_start - at_end)


def optimiser_of(recipe: Recipe) -> optax.GradientTransformationExtraArgs:
    return alternating_adam(dict(zip(LOSSES, recipe._schedules(), strict=True)))


def epoch_kernel(
    recipe: Recipe, state: State, sets: PointSets, rows: dict[str, Int[Array, "batches batch"]]
) -> State:
    """One epoch of Algorithm 1: for each mini-batch, a step on each loss that has `rows`."""

    def with_network(network: Network) -> PlainDensity:
        return eqx.tree_at(lambda model: model.network, state.model, network)

    def loss(name: str, network: Network, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        return _terms(name, with_network(network).relative, sets, rows, recipe.derivatives).mean()

    optimiser = optimiser_of(recipe)
    losses = {name: functools.partial(loss, name) for name in LOSSES if name in rows}
    weights, structure = eqx.partition(state.model.network, eqx.is_inexact_array)

    def step(carry: State, batches: dict[str, Int[Array, " batch"]]) -> tuple[State, None]:
        network = eqx.combine(carry.model, structure)
        network, moments, _ = alternating_step(optimiser, losses, network, carry.optimiser, batches)
        return State(eqx.filter(network, eqx.is_inexact_array), moments), None

    (weights, moments), _ = lax.scan(step, State(weights, state.optimiser), rows)
    return State(with_network(eqx.combine(weights, structure)), moments)


def losses_kernel(model: PlainDensity, sets: PointSets) -> dict[str, Float[Array, ""]]:
    """Each loss over the whole of its set."""

    def mean(name: str) -> Float[Array, ""]:
        size = sets.size(name)
        chunks = math.ceil(size / _CHUNK)
        rows = (jnp.arange(chunks * _CHUNK) % size).reshape(chunks, _CHUNK)
        terms = lax.map(lambda rows: _terms(name, model.relative, sets, rows, "forward"), rows)
        return terms.ravel()[:size].mean()

    return {name: mean(name) for name in LOSSES}
