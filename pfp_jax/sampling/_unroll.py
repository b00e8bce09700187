"""Rewriting a function of short vectors as a function of scalars.

Under `vmap`, a model's `x[0]` and `jnp.array([...])` become slices and concatenations across the
batch, and XLA's CPU back end stops vectorising loops that mix them with arithmetic. `unrolled`
does that indexing while tracing, so that XLA sees plain arithmetic on one array per coordinate.
An operation that it does not know runs unchanged, so only rounding depends on it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Float

from pfp_jax._runtime._precision import bind, interpret
from pfp_jax.sampling._scalars import RULES, Split, Value, each, join, pack, split
from pfp_jax.sampling._sines import VECTORISED
from pfp_jax.sampling._streams import full_precision, on_cpu

T = TypeVar("T")

_LONGEST = 64
"""Longer arrays vectorise by themselves, and unrolling them only slows compilation."""
_LARGEST_SPELLED_MATRIX = 16
"""In entries. A larger matrix times a vector stays one product; see `_dense_product`."""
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
    return name in ELEMENTWISE or name in RULES


@jax.custom_batching.custom_vmap
def _product(matrix: Float[Array, "rows columns"], vector: list[Array]) -> list[Array]:
    return list(jnp.matmul(matrix, jnp.stack(vector), precision="highest"))


@_product.def_vmap
def _product_for_all(
    size: int, batched: list[Any], matrix: Float[Array, "... rows columns"], vector: list[Array]
) -> tuple[list[Array], list[bool]]:
    """With the batch last, so that each entry stays one contiguous array."""
    stacked = jnp.stack([jnp.broadcast_to(entry, size) for entry in vector])
    stacked = jax.lax.optimization_barrier(stacked)  # or XLA spells the product out after all
    matrix_is_batched, _ = batched
    subscripts = "nij,jn->in" if matrix_is_batched else "ij,jn->in"
    rows = list(jnp.einsum(subscripts, matrix, stacked, precision="highest"))
    return rows, [True] * len(rows)


def _dense_product(equation: JaxprEqn, *given: Value) -> Split | None:
    """A large matrix times a vector. Spelled out, it would be computed anew for every output."""
    shapes = [array.shape for array in _types(equation.invars)]
    contracted, batch = equation.params["dimension_numbers"]
    is_matrix_times_vector = sorted(map(len, shapes)) == [1, 2] and len(contracted[0]) == 1
    if not is_matrix_times_vector or batch[0] or not _has_one_dtype(equation):
        return None
    matrix_side, vector_side = (0, 1) if len(shapes[0]) == 2 else (1, 0)
    shape = shapes[matrix_side]
    if math.prod(shape) <= _LARGEST_SPELLED_MATRIX or max(shape) > _LONGEST:
        return None
    matrix = jnp.moveaxis(join(given[matrix_side]), contracted[matrix_side][0], 1)
    rows = _product(matrix, list(split(given[vector_side]).flat))
    return pack(rows, (len(rows),))


def _rewritten(
    equation: JaxprEqn, given: Sequence[Value], differentiable: bool
) -> Value | Sequence[Value] | None:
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
    operation: Callable[..., Array] = functools.partial(bind, equation)
    if name in VECTORISED and on_cpu() and _types(equation.outvars)[0].dtype == np.float32:
        operation = VECTORISED[name]
    if not _can_unroll(equation):
        return operation(*map(join, given)) if name in VECTORISED else None
    if name in ELEMENTWISE:
        return each(operation, *map(split, given))
    parameters = {
        parameter: value
        for parameter, value in equation.params.items()
        if value is not None and parameter not in _IRRELEVANT_TO_SCALARS
    }
    return RULES[name](*map(split, given), **parameters)


def _has_expected_shapes(equation: JaxprEqn, result: Any) -> bool:
    results = result if equation.primitive.multiple_results else [result]
    return list(map(np.shape, results)) == [array.shape for array in _types(equation.outvars)]


def _evaluate(traced: ClosedJaxpr, inputs: Sequence[Value], differentiable: bool) -> list[Value]:
    """Run traced code: each operation by a rule, or else as JAX would run it."""

    def apply(equation: JaxprEqn, *given: Value) -> Value | Sequence[Value]:
        # JAX's operations change between releases. A rule that fails on one must cost only speed.
        with contextlib.suppress(Exception):
            result = _rewritten(equation, given, differentiable)
            if result is not None and _has_expected_shapes(equation, result):
                return result
        return bind(equation, *map(join, given))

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
        return jax.tree.unflatten(jax.tree.structure(shapes), map(join, outputs))

    return spelled_out
