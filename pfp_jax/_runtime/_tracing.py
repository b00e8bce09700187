"""Calling a user's function under JAX, and learning from its trace what it depends on."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._precision import isolated

Coefficient: TypeAlias = PyTree
"""A drift or a diffusion: a constant array, or a function of (t, x) with its parameters."""


class ComplexValueError(TypeError):
    """A coefficient is complex, where only a real one has a meaning."""


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Compute from concrete values at once, even inside someone else's `jit`.

    Unlike `jax.ensure_compile_time_eval`, this shares compiled code with plain calls. No tracer
    may be used in the block.
    """
    with jax.core.eval_context():
        yield


def as_pytree(value: Any) -> Coefficient:
    """A coefficient as a pytree whose floats are arrays, so new values reuse compiled code."""
    if callable(value):
        if jax.tree_util.all_leaves([value]):
            return jax.tree_util.Partial(value)
        return jax.tree.map(_number_as_array, value)
    constant = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if constant.dtype == object:  # as SymPy's numbers are
        constant = constant.astype(complex)
        constant = constant if np.any(np.abs(constant.imag) > 0) else constant.real
    if jnp.iscomplexobj(constant):
        raise ComplexValueError("the value is complex")
    return constant if is_traced(constant) else constant.astype(float)


def _number_as_array(leaf: Any) -> Any:
    return np.array(leaf) if isinstance(leaf, float | complex) else leaf


def call(coefficient: Coefficient, *arguments: ArrayLike) -> Float[Array, "..."]:
    """The value of a function or constant, as an array of the last argument's precision."""

    def evaluate(*arguments: ArrayLike) -> Array:
        value = coefficient(*arguments) if callable(coefficient) else coefficient
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
            raise ComplexValueError("the value is complex")
        return jnp.asarray(value)

    return isolated(evaluate, *arguments)


def example_arguments(dim: int) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    """Stand-ins for t and x, with which to trace a coefficient."""
    dtype = jnp.result_type(float)
    return jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((dim,), dtype)


def depends_on(coefficient: Coefficient, argument: int, dim: int) -> bool:
    """Whether `coefficient(t, x)` uses t (argument 0) or x (argument 1)."""
    arguments = list(example_arguments(dim))
    single = arguments[argument]
    arguments[argument] = jax.ShapeDtypeStruct((2, *single.shape), single.dtype)
    in_axes = tuple(0 if index == argument else None for index in range(2))
    try:
        # vmap refuses out_axes=None exactly when the output depends on the mapped input.
        unmapped = jax.vmap(lambda t, x: call(coefficient, t, x), in_axes, out_axes=None)
        jax.eval_shape(unmapped, *arguments)
    except ValueError:
        return True
    return False


def signature(tree: PyTree, batch_axes: int = 0) -> Hashable:
    """What a trace of the tree's functions can depend on: all but the values of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(_leaf_signature(_number_as_array(a), batch_axes) for a in leaves)


def _leaf_signature(leaf: Any, batch_axes: int) -> Hashable:
    if not eqx.is_array(leaf):
        return type(leaf).__name__, leaf
    if jnp.issubdtype(leaf.dtype, jnp.inexact):  # the solvers choose the precision
        return jnp.iscomplexobj(leaf), leaf.shape[batch_axes:]
    return "discrete", leaf.shape[batch_axes:]


def trace(coefficients: tuple[Coefficient, ...], dim: int) -> jax.extend.core.ClosedJaxpr:
    """The coefficients' code, with their parameters as inputs and all they capture as constants."""
    parameters, structure = eqx.partition(coefficients, eqx.is_array)

    def evaluate(parameters: PyTree, t: Array, x: Array) -> list[Array]:
        return [call(coefficient, t, x) for coefficient in eqx.combine(parameters, structure)]

    def stand_in(leaf: Array) -> jax.ShapeDtypeStruct:
        """The same for a Python float, a NumPy array and a tracer, so that such models stack."""
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(float))
        return jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype)

    return jax.make_jaxpr(evaluate)(jax.tree.map(stand_in, parameters), *example_arguments(dim))


def fingerprint(traced: jax.extend.core.ClosedJaxpr) -> str:
    """A hash of traced code and of the constants that it captured.

    JAX caches compiled code by function identity. Without this, a function that reads a global
    variable would keep the old value after the user changed it and built a new SDE.
    """
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in traced.consts:
        digest.update(repr(id(constant)).encode() if is_traced(constant) else _bytes(constant))
    return digest.hexdigest()


def _bytes(constant: Array) -> bytes:
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with untraced():
            constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def without_derivatives(tree: PyTree) -> PyTree:
    """Tracers of `grad` or `jvp` become their values; those of `jit` and `vmap` stay tracers."""

    def value(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        with jax.ensure_compile_time_eval():
            leaf = jax.lax.stop_gradient(leaf)
        return leaf if is_traced(leaf) else np.asarray(leaf)

    return jax.tree.map(value, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def once_differentiable(refusal: str, values: PyTree) -> PyTree:
    """The values, for use within a rule for first derivatives. A second one raises `refusal`."""
    return values


@once_differentiable.defjvp
def _refuse_derivative(refusal: str, primals: PyTree, tangents: PyTree) -> Any:
    raise TypeError(refusal)


def detached(coefficient: Coefficient, dim: int) -> Callable[[Array, Array], Array]:
    """A function that closes over tracers of `grad`, with their values in their place."""
    tracers = [c for c in trace((coefficient,), dim).consts if is_traced(c)]
    values = dict(zip(map(id, tracers), without_derivatives(tracers), strict=True))

    def evaluate(t: Array, x: Array) -> Array:
        # Traced anew at each call, so that it runs in the precision of its arguments.
        closed = jax.make_jaxpr(lambda t, x: call(coefficient, t, x))(t, x)
        constants = [values.get(id(constant), constant) for constant in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, t, x)[0]

    return evaluate
