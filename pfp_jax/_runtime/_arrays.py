"""Concrete results stay in NumPy float64; traced ones stay in JAX. Helpers for serving both."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Inexact, PyTree, Shaped

T = TypeVar("T")

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if anything is traced, else `numpy`, which keeps float64 and never compiles."""
    return jnp if is_traced(*trees) else np


def on_host(array: Shaped[ArrayLike, "*shape"]) -> Shaped[AnyArray, "*shape"]:
    """As a NumPy array, unless it is traced. Inside `jit`, arithmetic on that stays concrete."""
    return array if is_traced(array) else np.asarray(array)


def contract(
    a: Inexact[AnyArray, "... n"], b: Inexact[AnyArray, "n ..."]
) -> Inexact[AnyArray, "..."]:
    """Sum over the last axis of a and the first of b, at full precision on any device."""
    return jnp.tensordot(a, b, 1, precision="highest") if is_traced(a, b) else np.tensordot(a, b, 1)


def read_only(array: T) -> T:
    """A view of a NumPy array that cannot be written to; anything else as it is."""
    if not isinstance(array, np.ndarray):
        return array
    view = array.view()
    view.flags.writeable = False
    return view
