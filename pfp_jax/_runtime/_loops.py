"""Control flow for an algorithm that is written once, for NumPy and for JAX.

`xp` is `numpy` or `jax.numpy`. With NumPy these are Python's own loops and branches.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Shaped

from pfp_jax._runtime._arrays import AnyArray

T = TypeVar("T")


def while_loop(
    xp: ModuleType, unfinished: Callable[[T], Any], body: Callable[[T], T], state: T
) -> T:
    if xp is jnp:
        return lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def for_loop(xp: ModuleType, count: int, body: Callable[[Any, T], T], state: T) -> T:
    if xp is jnp:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def collect(
    xp: ModuleType,
    unfinished: Callable[[T], Any],
    body: Callable[[T], tuple[T, Any]],
    state: T,
    capacity: int,
) -> tuple[T, Any]:
    """A loop of 1 to `capacity` turns that stacks what each gives, and has derivatives.

    In JAX the stacks have all `capacity` rows, with zeros for the turns that were not taken.
    """
    if xp is jnp:
        state = jax.tree.map(jnp.asarray, state)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, state)[1])

        def turn(state: T, index: Array) -> tuple[T, Any]:
            is_wanted, skipped = unfinished(state) | (index == 0), (state, nothing)
            taken = lax.cond(any_in_batch(is_wanted), body, lambda s: (s, nothing), state)
            return jax.tree.map(functools.partial(jnp.where, is_wanted), taken, skipped)

        return lax.scan(turn, state, jnp.arange(capacity))
    rows: list[Any] = []
    while not rows or (len(rows) < capacity and unfinished(state)):
        state, row = body(state)
        rows.append(row)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *rows)


def branch(
    xp: ModuleType,
    condition: Bool[ArrayLike, ""],
    then: Callable[[], T],
    otherwise: Callable[[], T],
) -> T:
    if xp is jnp:
        return lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def assign(array: Shaped[AnyArray, "..."], index: Any, value: ArrayLike) -> Shaped[AnyArray, "..."]:
    """The array with `value` at `index`. A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        array[index] = value
        return array
    return array.at[index].set(value)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether any member has the flag. A `lax.cond` on this skips its rare branch,
    where one on each member's own flag would always run both."""
    return flag


@any_in_batch.def_vmap
def _any_of_members(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False
