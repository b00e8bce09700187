"""Argument checks shared by the public functions."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._devices import device_memory_limit, memory_limit
from pfp_jax.core._errors import TooLargeError

T = TypeVar("T")

_MAX_DIMENSIONS = 20
"""The stated limit of the networks."""
_MAX_STEPS = 1e15
"""Eleven days at 10⁹ steps a second. It also keeps every count exact in float64."""


_MAKE_STATIC = (
    "It must be a Python number: close over it, or make it a static argument of jax.jit "
    "(static_argnames)."
)


def not_traced(name: str, value: Any, fix: str = _MAKE_STATIC) -> None:
    """Refuse a value that is a tracer, or a pytree that holds one. `fix` is a whole sentence."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is traced (by jit, vmap or grad), but its value is needed here. {fix}"
        )


def _as_float(name: str, value: Any) -> float:
    """The value of a real scalar, and NaN for anything else that is concrete."""
    not_traced(name, value)
    if isinstance(value, bool | str | bytes) or np.ndim(value) != 0:
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def finite(name: str, value: Any) -> float:
    number = _as_float(name, value)
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be a finite number, but got {value!r}.")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = _as_float(name, value)
    if not (0 < number < math.inf or (or_zero and number == 0)):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"`{name}` must be a finite, {kind} number, but got {value!r}.")
    return number


def relative_tolerance(value: Any) -> float:
    if not positive("tolerance", value) < 1:
        raise ValueError(
            f"`tolerance` is a relative error, below 1, but got {value!r}. Write 0.01 for 1%."
        )
    return float(value)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number; floats such as 1e9 are welcome."""
    number = _as_float(name, value)
    if not (number.is_integer() and number >= minimum):
        raise ValueError(f"`{name}` must be a whole number, {minimum} or more, but got {value!r}.")
    return int(value)


def dimension(dim: int) -> None:
    """For the methods that rest on a network."""
    if dim > _MAX_DIMENSIONS:
        raise TooLargeError(
            f"`sde` is too large: it has dim={dim}, and a density can be learned in at most "
            f"{_MAX_DIMENSIONS} dimensions. Use pfp.sample_paths for its moments and marginals."
        )


def work(name: str, amount: float, fix: str) -> None:
    """Refuse a run that no machine would finish."""
    if amount > _MAX_STEPS:
        raise TooLargeError(
            f"`{name}` is too large: it asks for {amount:.2g} time steps, and the limit is "
            f"{_MAX_STEPS:.0e}. {fix}"
        )


def choice(name: str, value: T, options: Collection[T]) -> T:
    not_traced(name, value)
    if value not in list(options):
        listed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be one of {listed}, but got {value!r}.")
    return value


def instance(name: str, value: Any, kind: type, source: str = "") -> None:
    if not isinstance(value, kind):
        fix = f"Pass {source}." if source else "Check the order of the arguments."
        raise TypeError(
            f"`{name}` must be a {kind.__name__}, but got {type(value).__name__}. {fix}"
        )


def callable_with(
    name: str, function: Callable[..., Any], arguments: Mapping[str, Any], fix: str
) -> None:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        given = ", ".join(map(str, arguments)) or "no parameters"
        raise TypeError(f"`{name}` cannot be called with {given}: {error}. {fix}") from None
    except ValueError:  # a built-in function may have no signature
        pass


def axis_list(name: str, axes: Any, dim: int) -> tuple[int, ...]:
    """One or several distinct coordinate numbers."""
    not_traced(name, axes)
    listed = tuple(np.atleast_1d(axes).tolist())
    valid = all(isinstance(axis, int) and 0 <= axis < dim for axis in listed)
    if not (listed and valid and len(set(listed)) == len(listed)):
        raise ValueError(
            f"`{name}` must name distinct coordinates from 0 to {dim - 1}, but got {axes!r}."
        )
    return listed


def random_key(key: Any) -> jax.Array:
    """A single typed key, from either of JAX's key formats."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
        is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if isinstance(key, jax.Array) and is_typed and key.shape == ():
            return key
    raise TypeError(f"`key` must be one JAX random key, but got {key!r}. Use jax.random.key(0).")


def require_memory(needed: float, what: str, fix: str) -> None:
    available = memory_limit()
    if needed > available:
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory, and this "
            f"machine has {available / 1e9:.1f} GB for this process. {fix}"
        )


def require_device_memory(needed: float, what: str, fix: str) -> None:
    """Refuse arrays of `needed` bytes on each device, if one device cannot hold them."""
    available = device_memory_limit()
    if needed > available:
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory on one device, "
            f"which has {available / 1e9:.1f} GB. {fix}"
        )
