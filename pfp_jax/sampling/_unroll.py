"""Rewriting a function of short vectors as a function of scalars.

Under `vmap`, a model's `x[0]` and `jnp.array([...])` become slices and concatenations across the
batch, and XLA's CPU back end stops vectorising loops that mix them with arithmetic. `unrolled`
does that indexing while tracing, so that XLA sees plain arithmetic on one array per coordinate.
An operation that it does not know runs unchanged, so only rounding depends on it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from pfp_jax._runtime._precision import bind, interpret
from pfp_jax.sampling._sines import VECTORISED
from pfp_jax.sampling._streams import on_cpu

T = TypeVar("T")

_LONGEST = 64  # longer arrays vectorise by themselves, and unrolling them only slows compilation
_LARGEST_SPELLED_MATRIX = 16

ELEMENTWISE = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type ceil clamp convert_element_type copy cos cosh
    div eq erf exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
    """.split()
)


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        places = np.asarray(jax.lax.pad(np.arange(x.size).reshape(x.shape), -1, padding_config))
    return _pack([x.flat[i] if i >= 0 else fill[()] for i in places.flat], places.shape)


def _fold(join: Callable[[Any, Any], Any], x: np.ndarray, *, axes: Any, **_: Any) -> np.ndarray:
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = x.shape[: x.ndim - len(axes)]
    return _pack([functools.reduce(join, x[(*i, ...)].flat) for i in np.ndindex(shape)], shape)


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (left, right), _batch = dimension_numbers
    a, b = np.moveaxis(a, left[0], -1), np.moveaxis(b, right[0], -1)
    a = a.reshape(*a.shape[:-1], *[1] * (b.ndim - 1), -1)
    return _fold(operator.add, _each(operator.mul, a, b), axes=[a.ndim - 1])


_ON_SCALARS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dot_general": _dot,
    "pad": _pad,
    "reduce_and": functools.partial(_fold, operator.and_),
    "reduce_or": functools.partial(_fold, operator.or_),
    "reduce_sum": functools.partial(_fold, operator.add),
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.squeeze(p, axis) for p in np.split(x, x.shape[axis], axis)],
}


def _pack(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    aligned = np.broadcast_arrays(*arrays)
    scalars = [function(*entries) for entries in zip(*(a.flat for a in aligned), strict=True)]
    return _pack(scalars, aligned[0].shape)


def _is_split(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _split(value: Any) -> np.ndarray:
    if _is_split(value):
        return value
    shape = np.shape(value)
    return _pack([jnp.asarray(value)[i] for i in np.ndindex(shape)] if shape else [value], shape)


def _join(value: Any) -> Any:
    if not _is_split(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _can_unroll(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(0 < getattr(aval, "size", 0) <= _LONGEST for aval in avals):
        return False
    if name in ("dot_general", "bitcast_convert_type"):
        if len({aval.dtype.itemsize for aval in avals}) > 1:
            return False
        (contracted, _), (batch, _) = equation.params.get("dimension_numbers", (([0], 0), ([], 0)))
        return len(contracted) == 1 and not batch
    return name in ELEMENTWISE or name in _ON_SCALARS


@jax.custom_batching.custom_vmap
def _product(matrix: Any, vector: list[Any]) -> list[Any]:
    return list(jnp.matmul(matrix, jnp.stack(vector), precision="highest"))


@_product.def_vmap
def _product_for_all(size: int, batched: Any, matrix: Any, vector: list[Any]) -> tuple[Any, Any]:
    """With the batch last, so that each entry stays one contiguous array."""
    stacked = jnp.stack([jnp.broadcast_to(entry, size) for entry in vector])
    stacked = jax.lax.optimization_barrier(stacked)  # or XLA spells the product out after all
    rows = list(
        jnp.einsum(
            "nij,jn->in" if batched[0] else "ij,jn->in", matrix, stacked, precision="highest"
        )
    )
    return rows, [True] * len(rows)


def _dense_product(equation: JaxprEqn, *given: Any) -> np.ndarray | None:
    """A large matrix times a vector. Spelled out, it would be computed anew for every output."""
    shapes = [variable.aval.shape for variable in equation.invars]  # type: ignore[attr-defined]
    contracted, batch = equation.params["dimension_numbers"]
    if sorted(map(len, shapes)) != [1, 2] or batch[0] or len(contracted[0]) != 1:
        return None
    side = int(len(shapes[1]) == 2)
    if math.prod(shapes[side]) <= _LARGEST_SPELLED_MATRIX or max(shapes[side]) > _LONGEST:
        return None
    matrix = jnp.moveaxis(_join(given[side]), contracted[side][0], 1)
    rows = _product(matrix, list(_split(given[1 - side]).flat))
    return _pack([row.astype(equation.outvars[0].aval.dtype) for row in rows], (len(rows),))  # type: ignore[attr-defined]


def _apply(equation: JaxprEqn, *given: Any) -> Any:
    name = equation.primitive.name
    if name in ("jit", "custom_jvp_call"):
        inner = equation.params["jaxpr" if name == "jit" else "call_jaxpr"]
        return interpret(inner.jaxpr, inner.consts, given, _apply)
    if name == "dot_general" and (product := _dense_product(equation, *given)) is not None:
        return product
    operation: Any = functools.partial(bind, equation)
    if name in VECTORISED and on_cpu() and equation.outvars[0].aval.dtype == np.float32:  # type: ignore[attr-defined]
        operation = VECTORISED[name]
    if not _can_unroll(equation):
        return operation(*map(_join, given))
    if name in ELEMENTWISE:
        return _each(operation, *map(_split, given))
    return _ON_SCALARS[name](*map(_split, given), **equation.params)


def unrolled(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, with its operations on short arrays spelled out entry by entry."""

    def spelled_out(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = interpret(closed.jaxpr, closed.consts, jax.tree.leaves(arguments), _apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_join, outputs))

    return spelled_out
