"""Rewriting a function of short vectors as a function of scalars.

Under `vmap`, a model's `x[0]` and `jnp.array([...])` become slices and concatenations across the
batch, and XLA's CPU back end stops vectorising loops that mix them with arithmetic. `unrolled`
does that indexing while tracing, so that XLA sees plain arithmetic on one array per coordinate.
An operation that it does not know runs unchanged, so only rounding depends on it.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from pfp_jax._runtime._precision import bind, interpret
from pfp_jax.sampling._sines import VECTORISED
from pfp_jax.sampling._streams import full_precision, on_cpu

T = TypeVar("T")

_LONGEST = 64  # longer arrays vectorise by themselves, and unrolling them only slows compilation
_LARGEST_SPELLED_MATRIX = 16

_IRRELEVANT_TO_SCALARS = ("sharding", "out_sharding", "precision", "preferred_element_type")
"""Parameters of an operation that its rule may ignore. Any other unknown one stops the rule."""
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
"""Operations that only call traced code, and the parameter that holds it."""

ELEMENTWISE = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type ceil clamp convert_element_type copy cos cosh
    div eq erf exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
    """.split()
)


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(
    x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any = None
) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any = None) -> np.ndarray:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        places = np.asarray(jax.lax.pad(np.arange(x.size).reshape(x.shape), -1, padding_config))
    return _pack([x.flat[i] if i >= 0 else fill[()] for i in places.flat], places.shape)


def _fold(join: Callable[[Any, Any], Any], x: np.ndarray, *, axes: Any) -> np.ndarray:
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = x.shape[: x.ndim - len(axes)]
    return _pack([functools.reduce(join, x[(*i, ...)].flat) for i in np.ndindex(shape)], shape)


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any) -> np.ndarray:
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


def _types(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [variable.aval for variable in variables]


def _has_one_dtype(equation: JaxprEqn) -> bool:
    return len({array.dtype for array in _types([*equation.invars, *equation.outvars])}) == 1


def _can_unroll(equation: JaxprEqn) -> bool:
    name, arrays = equation.primitive.name, _types([*equation.invars, *equation.outvars])
    if not all(0 < getattr(array, "size", 0) <= _LONGEST for array in arrays):
        return False
    if name == "bitcast_convert_type":  # between widths, it adds or removes an axis
        return arrays[0].shape == arrays[1].shape
    if name == "dot_general":
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        return len(contracted) == 1 and not batch and _has_one_dtype(equation)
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
    shapes = [array.shape for array in _types(equation.invars)]
    contracted, batch = equation.params["dimension_numbers"]
    is_matrix_times_vector = sorted(map(len, shapes)) == [1, 2] and len(contracted[0]) == 1
    if not is_matrix_times_vector or batch[0] or not _has_one_dtype(equation):
        return None
    side = int(len(shapes[1]) == 2)
    if math.prod(shapes[side]) <= _LARGEST_SPELLED_MATRIX or max(shapes[side]) > _LONGEST:
        return None
    matrix = jnp.moveaxis(_join(given[side]), contracted[side][0], 1)
    rows = _product(matrix, list(_split(given[1 - side]).flat))
    return _pack(rows, (len(rows),))


def _rewritten(equation: JaxprEqn, given: Sequence[Any], differentiable: bool) -> Any:
    """The result of an operation by one of the rules here, or None if none applies."""
    name = equation.primitive.name
    if name == "custom_jvp_call" and differentiable:  # its body alone has another derivative
        return None
    if name in _CALLS:
        inner = equation.params[_CALLS[name]]
        return _evaluate(inner, given, differentiable)
    if name == "dot_general" and not differentiable:  # `custom_vmap` has no reverse mode
        product = _dense_product(equation, *given)
        if product is not None:
            return product
    operation: Callable[..., Any] = functools.partial(bind, equation)
    if name in VECTORISED and on_cpu() and _types(equation.outvars)[0].dtype == np.float32:
        operation = VECTORISED[name]
    if not _can_unroll(equation):
        return operation(*map(_join, given)) if name in VECTORISED else None
    if name in ELEMENTWISE:
        return _each(operation, *map(_split, given))
    parameters = {
        parameter: value
        for parameter, value in equation.params.items()
        if value is not None and parameter not in _IRRELEVANT_TO_SCALARS
    }
    return _ON_SCALARS[name](*map(_split, given), **parameters)


def _has_expected_shapes(equation: JaxprEqn, result: Any) -> bool:
    results = result if equation.primitive.multiple_results else [result]
    return list(map(np.shape, results)) == [array.shape for array in _types(equation.outvars)]


def _evaluate(traced: ClosedJaxpr, inputs: Sequence[Any], differentiable: bool) -> list[Any]:
    """Run traced code: each operation by a rule, or else as JAX would run it."""

    def apply(equation: JaxprEqn, *given: Any) -> Any:
        # JAX's operations change between releases. A rule that fails on one must cost only speed.
        with contextlib.suppress(Exception):
            result = _rewritten(equation, given, differentiable)
            if result is not None and _has_expected_shapes(equation, result):
                return result
        return bind(equation, *map(_join, given))

    return interpret(traced.jaxpr, traced.consts, inputs, apply)


def unrolled(function: Callable[..., T], *, differentiable: bool = False) -> Callable[..., T]:
    """The same function, with its operations on short arrays spelled out entry by entry.

    Its matrix products and convolutions run at full precision, however deeply they are nested.
    With `differentiable` it has the same derivatives too, and does without two rules for that.
    """

    def spelled_out(*arguments: Any) -> T:
        with full_precision():
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _evaluate(traced, jax.tree.leaves(arguments), differentiable)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_join, outputs))

    return spelled_out
