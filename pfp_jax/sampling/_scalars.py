"""Arrays that are split into their entries, and JAX's operations on them.

A split array is a NumPy array of objects, each a JAX scalar. NumPy then does all indexing while
JAX traces, and none is left in the traced code. Each rule takes its operation's own parameters.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike

Split: TypeAlias = npt.NDArray[Any]
Value: TypeAlias = ArrayLike | Split
"""An array, whole or split."""
Axes = Sequence[int]


def pack(scalars: Sequence[ArrayLike], shape: tuple[int, ...]) -> Split:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def each(function: Callable[..., Array], *arrays: Split) -> Split:
    """Apply a function of scalars entry by entry, with broadcasting."""
    aligned = np.broadcast_arrays(*arrays)
    scalars = [function(*entries) for entries in zip(*(a.flat for a in aligned), strict=True)]
    return pack(scalars, aligned[0].shape)


def split(value: Value) -> Split:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    shape = np.shape(value)
    if not shape:
        return pack([value], shape)
    return pack([jnp.asarray(value)[index] for index in np.ndindex(shape)], shape)


def join(value: Value) -> ArrayLike:
    if not (isinstance(value, np.ndarray) and value.dtype == object):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _broadcast(x: Split, *, shape: Axes, broadcast_dimensions: Axes) -> Split:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(
    x: Split, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None = None
) -> Split:
    slices = map(slice, start_indices, limit_indices, strides or [1] * x.ndim)
    index: tuple[slice | EllipsisType, ...] = (*slices, ...)  # the dots keep a scalar an array
    return x[index]


def _reshape(x: Split, *, new_sizes: Axes, dimensions: Axes | None = None) -> Split:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _pad(x: Split, fill: Split, *, padding_config: Sequence[tuple[int, int, int]]) -> Split:
    """JAX pads the entries' numbers, which shows where each goes."""
    with jax.ensure_compile_time_eval():
        places = np.asarray(jax.lax.pad(np.arange(x.size).reshape(x.shape), -1, padding_config))
    return pack([x.flat[i] if i >= 0 else fill[()] for i in places.flat], places.shape)


def _reduce(combine: Callable[[Array, Array], Array], x: Split, *, axes: Axes) -> Split:
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = x.shape[: x.ndim - len(axes)]
    totals = [functools.reduce(combine, x[(*index, ...)].flat) for index in np.ndindex(shape)]
    return pack(totals, shape)


def _dot(
    a: Split, b: Split, *, dimension_numbers: tuple[tuple[Axes, Axes], tuple[Axes, Axes]]
) -> Split:
    """For one contracted axis and no batch axis."""
    (left, right), _ = dimension_numbers
    a, b = np.moveaxis(a, left[0], -1), np.moveaxis(b, right[0], -1)
    a = a.reshape(*a.shape[:-1], *[1] * (b.ndim - 1), -1)
    return _reduce(operator.add, each(operator.mul, a, b), axes=[a.ndim - 1])


def _unstack(x: Split, *, axis: int) -> list[Split]:
    return [np.squeeze(part, axis) for part in np.split(x, x.shape[axis], axis)]


RULES: dict[str, Callable[..., Split | list[Split]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dot_general": _dot,
    "pad": _pad,
    "reduce_and": functools.partial(_reduce, operator.and_),
    "reduce_or": functools.partial(_reduce, operator.or_),
    "reduce_sum": functools.partial(_reduce, operator.add),
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": _unstack,
}
"""By the name of JAX's primitive."""
