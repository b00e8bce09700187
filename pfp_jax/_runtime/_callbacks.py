"""Calling NumPy and SciPy from within traced code, without losing float64 on the way."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct, lax
from jaxtyping import Array, PyTree

T = TypeVar("T")

_WIDE = (np.float64, np.int64, np.complex128)
"""JAX would narrow a callback's arrays of these types, so they cross as 32-bit words."""


def _to_words(array: Array) -> Array:
    if array.dtype not in _WIDE:
        return array
    if array.dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: Array, like: ShapeDtypeStruct) -> Array:
    if like.dtype == np.complex128:
        parts = lax.bitcast_convert_type(words, np.float64)
        return lax.complex(parts[..., 0], parts[..., 1])
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype in _WIDE else words


def _reinterpreted(array: np.ndarray, like: ShapeDtypeStruct) -> np.ndarray:
    return array.ravel().view(like.dtype).reshape(like.shape)


def call_host(function: Callable[..., T], like: T, *arguments: PyTree) -> T:
    """`function(*arguments)` on NumPy arrays in double precision.

    The arrays of `like` give the result's shapes and types. Under `vmap`, the function is called
    for one member after another.
    """
    arrays, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    inputs = [ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    outputs, result_structure = jax.tree.flatten(jax.eval_shape(lambda tree: tree, like))
    returned = [jax.eval_shape(_to_words, output) for output in outputs]

    def unpack(words: Array, like: ShapeDtypeStruct) -> np.ndarray:
        array = _reinterpreted(np.asarray(words), like)
        is_inexact = np.issubdtype(array.dtype, np.inexact)
        return array.astype(np.result_type(array, float)) if is_inexact else array

    def callback(*words: Array) -> list[np.ndarray]:
        values = jax.tree.leaves(
            function(*jax.tree.unflatten(structure, map(unpack, words, inputs)))
        )
        return [
            _reinterpreted(np.asarray(value, output.dtype), like)
            for value, output, like in zip(values, outputs, returned, strict=True)
        ]

    words = jax.pure_callback(callback, returned, *map(_to_words, arrays), vmap_method="sequential")
    return jax.tree.unflatten(result_structure, map(_from_words, words, outputs))
