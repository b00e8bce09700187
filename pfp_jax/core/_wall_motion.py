"""One end of an interval, which is a number or a function of t."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._devices import float64

End: TypeAlias = Any
"""A number, which may be traced, or a function of t as a pytree with its parameters."""


def as_number(name: str, value: Any) -> Any:
    """A Python float, or one traced real number."""
    if is_traced(value) and np.shape(value) == () and not jnp.iscomplexobj(value):
        return value.astype(jnp.result_type(value, 1.0))
    if not is_traced(value) and np.ndim(value) == 0 and not np.iscomplexobj(value):
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"`{name}` of Walls must be one real number, but got {value!r}.")


def as_end(name: str, value: Any) -> End:
    if not callable(value):
        return as_number(name, value)
    function = _tracing.as_pytree(value)
    try:
        shape = jax.eval_shape(lambda t: _tracing.call(function, t), 0.0).shape
    except TypeError as error:  # which JAX's errors of tracing are too
        raise TypeError(
            f"`{name}` of Walls must be a real function of t alone that JAX can trace: use "
            f"jax.numpy for numpy or math, and jnp.where for `if`. It raised: {error}"
        ) from error
    if shape != ():
        raise ValueError(f"`{name}` of Walls must give one number for a time, not shape {shape}.")
    return function


def _ignoring_state(function: End, t: Array, x: Array) -> Array:
    return function(t)


def as_coefficient(function: End) -> _tracing.Coefficient:
    """A moving end as a function of (t, x), which is what the tools for tracing take."""
    return jax.tree_util.Partial(_ignoring_state, function)


def detached(end: End) -> End:
    """An end that closes over tracers of `grad`, with their values in their place."""
    if not callable(end):
        return end
    coefficient = _tracing.detached(as_coefficient(end), 1)
    return lambda t: coefficient(t, jnp.reshape(t, 1))


def _motion(function: End, t: Float[ArrayLike, "*shape"]) -> tuple[Array, Array]:
    def at(time: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda s: _tracing.call(function, s), (time,), (jnp.ones_like(time),))

    return jnp.vectorize(at)(jnp.asarray(t, jnp.result_type(t, 1.0)))


def motion(
    end: End, t: Float[ArrayLike, "*shape"]
) -> tuple[Float[AnyArray, "*shape"], Float[AnyArray, "*shape"]]:
    """The position and the speed. They are NumPy's, in float64, unless something is traced."""
    if not callable(end):
        return namespace(end).broadcast_to(end, np.shape(t)), np.zeros(np.shape(t))
    if is_traced(end, t) or is_traced(_tracing.trace((as_coefficient(end),), 1).consts):
        return _motion(end, t)
    with _tracing.untraced(), float64():
        position, speed = _motion(jax.tree.map(_fresh, end), np.array(t, float))
        return np.asarray(position), np.asarray(speed)


def _fresh(leaf: Any) -> Any:
    """JAX remembers the precision in which it first saw a NumPy array."""
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf
