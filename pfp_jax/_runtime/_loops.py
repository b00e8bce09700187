"""Control flow for an algorithm that is written once, for NumPy and for JAX.

`xp` is `numpy` or `jax.numpy`. With NumPy these are Python's own loops and branches.
"""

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
