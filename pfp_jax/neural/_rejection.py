"""Independent draws from a neural density, by rejection from its proposal."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import warn
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._units import Phase

_DRAWS = 2**16
"""In each round. The first round sets the bound, and must resolve `_MASS_ABOVE`."""
_MASS_ABOVE = 1e-3
"""The mass that may lie above the bound, and so be undersampled: less than a network's error."""
_LEAST_ACCEPTANCE = 0.01
"""The bound is lowered until this share of the draws is accepted, so that the loop ends soon."""
_POOR_MASS_ABOVE = 0.01


class _Bound(NamedTuple):
    weight: Float[Array, ""]
    """A draw is accepted with probability (u/q)/weight. NaN if the network has no mass."""
    mass_above: Float[Array, ""]


class _Progress(NamedTuple):
    rounds: Int[Array, ""]
    accepted: Int[Array, ""]
    z: Float[Array, "capacity dim"]
    bound: _Bound


def _choose_bound(weights: Float[Array, " n"]) -> _Bound:
    falling = jnp.sort(jnp.maximum(weights, 0))[::-1]
    total, count = falling.sum(), len(falling)
    # What would follow from taking each of the weights as the bound:
    mass_above = (jnp.cumsum(falling) - falling * jnp.arange(1, count + 1)) / total
    acceptance = (1 - mass_above) * total / (falling * count)
    place = jnp.maximum(
        jnp.sum(mass_above <= _MASS_ABOVE) - 1,
        jnp.argmax((acceptance >= _LEAST_ACCEPTANCE) & (falling > 0)),
    )
    has_mass = (total > 0) & jnp.isfinite(total)
    return _Bound(jnp.where(has_mass, falling[place], jnp.nan), mass_above[place])


@eqx.filter_jit
def _rejection_kernel(
    network: NormalisedNetwork,
    phase: Float[AnyArray, ""],
    key: PRNGKeyArray,
    count: Int[AnyArray, ""],
    capacity: int,
) -> tuple[Float[Array, "capacity dim"], _Bound]:
    """At least `count` draws of z, in the order of their acceptance; NaN if there is no mass."""
    dim, dtype = network.units.dim, jnp.result_type(float)

    def unfinished(state: _Progress) -> Bool[Array, ""]:
        return (state.accepted < count) & ~jnp.isnan(state.bound.weight)

    def one_round(state: _Progress) -> _Progress:
        uniform = jax.random.uniform(jax.random.fold_in(key, state.rounds), (_DRAWS, dim + 2))
        z, weights = network.traced_draws(phase, uniform[:, 1:])
        weights = weights.astype(dtype)
        bound = lax.cond(state.rounds == 0, lambda: _choose_bound(weights), lambda: state.bound)
        accept = uniform[:, 0] * bound.weight < weights
        rows = jnp.where(accept, state.accepted + jnp.cumsum(accept) - 1, capacity)
        kept = state.z.at[rows].set(z.astype(dtype), mode="drop")
        return _Progress(state.rounds + 1, state.accepted + accept.sum(), kept, bound)

    zero, empty = jnp.zeros((), int), jnp.full((capacity, dim), jnp.nan, dtype)
    start = _Progress(zero, zero, empty, _Bound(jnp.zeros((), dtype), jnp.zeros((), dtype)))
    end = lax.while_loop(unfinished, one_round, start)
    return end.z, end.bound


@jax.custom_jvp
def _refuse_derivatives(inputs: Any) -> Any:
    return inputs


@_refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "`sample` has no derivative in `t` or in the density, since it accepts or rejects each "
        "draw. Differentiate `expect` instead, or pass both through jax.lax.stop_gradient."
    )


def rejection_sample(
    network: NormalisedNetwork, phase: Phase, count: int, key: PRNGKeyArray
) -> Float[AnyArray, "count dim"]:
    """Plain and traced calls run the same kernel, so that a key gives both the same draws."""
    require_memory(32.0 * count * network.units.dim, "`count`", "Draw fewer at a time.")
    if is_traced(network, phase):
        network, phase = _refuse_derivatives((network, phase))
    # Counts up to the same power of two share their compiled code.
    capacity = max(_DRAWS, 1 << (count - 1).bit_length())
    phase = phase if is_traced(phase) else np.array(phase)
    z, bound = _rejection_kernel(network, phase, key, np.array(count), capacity)
    if is_traced(z):
        return network.units.unscaled(z[:count])
    if np.isnan(bound.weight):
        raise ValueError("This network has no mass to sample from. See its warnings.")
    if (mass_above := float(bound.mass_above)) > _POOR_MASS_ABOVE:
        warn(
            f"{mass_above:.0%} of the network's mass lies where paths seldom go, and is missing "
            f"from these samples. Call pfp.train with more `steps`."
        )
    # A draw next to a wall may round to just beyond it.
    return np.clip(network.units.unscaled(np.asarray(z)[:count]), *network.units.limits)
