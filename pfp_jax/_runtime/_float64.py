"""A region of float64 within a caller's float32 program, which JAX's transformations pass through.

`jax.enable_x64` holds only while code is first traced. A later `grad` or `vmap` rewrites that code
outside the block, and mixes the two precisions. So the region is one opaque operation, whose rules
enter the block again. Only arrays of the caller's own precision cross its border.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from pfp_jax._runtime._arrays import is_traced

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]
"""A function from arrays to a list of arrays."""


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """A TPU has no float64. There the region keeps float32, and only its callbacks do better."""
    x64 = jax.default_backend() != "tpu"
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


def _run(*arrays: Array, function: Flat, results: tuple[ShapedArray, ...]) -> list[Array]:
    with precise():
        pairs = zip(function(*arrays), results, strict=True)
        return [jnp.asarray(value, result.dtype) for value, result in pairs]


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    with precise():
        return mlir.lower_fun(_run, multiple_results=True)(context, *operands, **parameters)


def _batch(
    arrays: Sequence[Array],
    axes: Sequence[Any],
    *,
    function: Flat,
    results: tuple[ShapedArray, ...],
) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacked = tuple(ShapedArray((size, *result.shape), result.dtype) for result in results)
    mapped = jax.vmap(function, in_axes=tuple(axes))
    return _region.bind(*arrays, function=mapped, results=stacked), [0] * len(results)


def of_some(
    function: Callable[..., T], arguments: Sequence[Any], free: Sequence[int]
) -> Callable[..., T]:
    """The function of its arguments at the `free` positions, with the others fixed."""

    def restricted(*values: Any) -> T:
        chosen = dict(zip(free, values, strict=True))
        return function(*(chosen.get(i, argument) for i, argument in enumerate(arguments)))

    return restricted


def _is_inexact(result: ShapedArray) -> bool:
    return jnp.issubdtype(result.dtype, jnp.inexact)


def _differentiate(
    arrays: Sequence[Array],
    tangents: Sequence[Any],
    *,
    function: Flat,
    results: tuple[ShapedArray, ...],
) -> tuple[list[Array], list[Any]]:
    """The tangents get a region of their own, which repeats what it needs of the first."""
    free = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    varying = [i for i, result in enumerate(results) if _is_inexact(result)]

    def push_forward(*both: Array) -> list[Array]:
        primals, directions = both[: len(arrays)], both[len(arrays) :]
        point = tuple(primals[i] for i in free)
        changes = jax.jvp(of_some(function, primals, free), point, directions)[1]
        return [changes[i] for i in varying]

    changes = _region.bind(
        *arrays,
        *(tangents[i] for i in free),
        function=push_forward,
        results=tuple(results[i] for i in varying),
    )
    found = dict(zip(varying, changes, strict=True))
    return _region.bind(*arrays, function=function, results=results), [
        found.get(i, ad.Zero(result.to_tangent_aval())) for i, result in enumerate(results)
    ]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, function: Flat, results: tuple[ShapedArray, ...]
) -> list[Array | None]:
    linear = [i for i, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    known = [i for i in range(len(arrays)) if i not in linear]
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not given:
        return [None] * len(arrays)
    inputs = tuple(ShapedArray(arrays[i].aval.shape, arrays[i].aval.dtype) for i in linear)
    count = len(arrays)

    def pull_back(*both: Array) -> list[Array]:
        fixed = dict(zip(known, both, strict=False))
        restricted = of_some(function, [fixed.get(i) for i in range(count)], linear)

        def forward(*values: Array) -> list[Array]:
            outputs = restricted(*values)
            return [outputs[i].astype(results[i].dtype) for i in given]

        return list(jax.linear_transpose(forward, *inputs)(list(both[len(known) :])))

    operands = [arrays[i] for i in known] + [cotangents[i] for i in given]
    found = dict(
        zip(linear, _region.bind(*operands, function=pull_back, results=inputs), strict=True)
    )
    return [found.get(i) for i in range(count)]


_region = Primitive("pfp_float64")
_region.multiple_results = True
_region.def_impl(_run)
_region.def_abstract_eval(lambda *_, function, results: list(results))
mlir.register_lowering(_region, _lower)
batching.primitive_batchers[_region] = _batch
ad.primitive_jvps[_region] = _differentiate
ad.primitive_transposes[_region] = _transpose


def hoisted(thunk: Callable[[], T]) -> tuple[Callable[..., T], list[Array]]:
    """`thunk()` traced in float64, as a function of the tracers that it closes over; and those."""
    with precise():
        closed, shapes = jax.make_jaxpr(thunk, return_shape=True)()
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    free = [i for i, constant in enumerate(closed.consts) if is_traced(constant)]
    fixed = [None if i in free else constant for i, constant in enumerate(closed.consts)]
    dtypes = [closed.consts[i].dtype for i in free]
    evaluate = of_some(lambda *constants: jax.core.eval_jaxpr(jaxpr, constants), fixed, free)

    def function(*values: Array) -> T:
        return jax.tree.unflatten(structure, evaluate(*map(jnp.asarray, values, dtypes)))

    return function, [closed.consts[i] for i in free]


def in_float64(thunk: Callable[[], T], *, constant: bool = False) -> T:
    """`thunk()`, computed in float64 and returned in the caller's precision.

    A `constant` result has no derivative, as under `jax.lax.stop_gradient`.
    """
    function, tracers = hoisted(thunk)
    if constant:
        tracers = [lax.stop_gradient(tracer) for tracer in tracers]
    with precise():
        shapes, structure = jax.tree.flatten(jax.eval_shape(function, *tracers))
    results = tuple(ShapedArray(s.shape, jax.dtypes.canonicalize_dtype(s.dtype)) for s in shapes)
    arrays = _region.bind(
        *map(jnp.asarray, tracers),
        function=lambda *values: jax.tree.leaves(function(*values)),
        results=results,
    )
    return jax.tree.unflatten(structure, arrays)
