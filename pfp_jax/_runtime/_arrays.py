"""Concrete results stay in NumPy float64; traced ones stay in JAX. Helpers for serving both."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, else `numpy`, which keeps float64 and never compiles."""
    return jnp if is_traced(*trees) else np


def contract(a: AnyArray, b: AnyArray) -> AnyArray:
    """Sum over the last axis of a and the first of b, at full precision on any device."""
    return jnp.tensordot(a, b, 1, precision="highest") if is_traced(a, b) else np.tensordot(a, b, 1)


def read_only(array: AnyArray) -> AnyArray:
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array
