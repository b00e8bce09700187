"""Tracing a user's function once, to learn its shape and to explain its mistakes."""

import hashlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._precision import isolated

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_JAX_FORM = (
    "Write jnp.sin(t) for np.sin(t) or math.sin(t), jnp.array([a, b]) for np.array([a, b]), "
    "and jnp.where(x[0] > 0, a, b) for a Python `if`."
)


def as_pytree(value: Any) -> Any:
    """A coefficient as a pytree whose floats are arrays, so new values reuse compiled code."""
    if not callable(value):
        return jnp.asarray(value) if is_traced(value) else np.array(value, dtype=float)
    if jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, float) else leaf, value)


def call(coefficient: Any, *arguments: Any) -> jax.Array:
    """The value of a function or constant, as an array of the last argument's precision."""

    def evaluate(*arguments: Any) -> jax.Array:
        value = coefficient(*arguments) if callable(coefficient) else coefficient
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
            raise TypeError("the value is complex; make its two parts separate coordinates")
        return jnp.asarray(value)

    return isolated(evaluate, *arguments)


def not_traceable(name: str) -> TypeError:
    return TypeError(f"`{name}` cannot be traced by JAX. {_JAX_FORM}")


def is_not_traceable(error: Exception) -> bool:
    causes = (error, error.__cause__, error.__context__)
    return any(isinstance(cause, _NOT_TRACEABLE) for cause in causes)


def output_shape(
    name: str, coefficient: Any, dim: int, fits: Callable[[tuple[int, ...]], bool], wanted: str
) -> tuple[int, ...]:
    """The shape of `coefficient(t, x)`, or an error that says what is wrong with it."""

    def shape(*arguments: jax.Array) -> tuple[int, ...]:
        return eqx.filter_eval_shape(lambda c, *a: call(c, *a), coefficient, *arguments).shape

    def works_swapped() -> bool:
        try:
            return callable(coefficient) and fits(shape(x, t))
        except Exception:
            return False

    t, x = jnp.zeros(()), jnp.zeros(dim)
    swapped = ValueError(
        f"`{name}` seems to take (x, t): its arguments are swapped. Time comes first: "
        f"write {name}(t, x)."
    )
    if _is_named_state_first(coefficient):
        raise swapped
    try:
        found = shape(t, x)
    except Exception as error:
        if is_not_traceable(error):
            raise not_traceable(name) from error
        if works_swapped():
            raise swapped from error
        raise ValueError(
            f"`{name}(t, x)` failed for a scalar t and x of shape ({dim},): {error}. "
            f"Check its arguments and `dim`."
        ) from error
    if not fits(found):
        hint = " If it takes (x, t), swap the arguments: time comes first." * works_swapped()
        raise ValueError(f"`{name}` must give {wanted} for dim={dim}, not shape {found}.{hint}")
    if callable(coefficient):
        _check_indices(name, coefficient, dim)
    return found


def _check_indices(name: str, function: Any, dim: int) -> None:
    """JAX clamps an index past the end, so x[2] in two dimensions would silently read x[1]."""
    try:
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(lambda t: function(t, np.ones(dim)), jnp.zeros(()))
    except IndexError as error:
        raise ValueError(
            f"`{name}` reads past the end of x, which has shape ({dim},). "
            f"Coordinates count from 0; correct the index or `dim`."
        ) from error
    except Exception:  # it needs a JAX array, as x.at[...] does, and so cannot be checked
        return


def _is_named_state_first(function: Any) -> bool:
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return False
    return len(names) > 1 and names[1] in ("t", "time") and names[0] not in ("t", "time", "self")


def depends_on(coefficient: Any, argument: int, dim: int) -> bool:
    """Whether `coefficient(t, x)` uses t (argument 0) or x (argument 1)."""
    arguments = [jnp.zeros(()), jnp.zeros(dim)]
    arguments[argument] = jnp.stack([arguments[argument]] * 2)
    in_axes = tuple(0 if index == argument else None for index in range(2))
    try:
        # vmap refuses out_axes=None exactly when the output depends on the mapped input.
        unmapped = jax.vmap(lambda t, x: call(coefficient, t, x), in_axes, out_axes=None)
        jax.eval_shape(unmapped, *arguments)
    except ValueError:
        return True
    return False


def fingerprint(coefficients: tuple[Any, ...], dim: int) -> str:
    """A hash of the traced code and the constants it captured, but not of its parameters.

    JAX caches compiled code by function identity. Without this, a function that reads a global
    variable would keep the old value after the user changed it and built a new SDE.
    """
    parameters, structure = eqx.partition(coefficients, eqx.is_array)
    traced = jax.make_jaxpr(lambda p, t, x: [call(c, t, x) for c in eqx.combine(p, structure)])(
        parameters, jnp.zeros(()), jnp.zeros(dim)
    )
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in traced.consts:
        digest.update(repr(id(constant)).encode() if is_traced(constant) else _bytes(constant))
    return digest.hexdigest()


def _bytes(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
