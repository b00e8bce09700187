"""Bringing a result that came out of `jit` into the form that a plain call gives."""

from typing import Any, TypeVar

import jax
import numpy as np

from pfp_jax._runtime._arrays import read_only
from pfp_jax.core import _checks
from pfp_jax.core._density import Density
from pfp_jax.core._gridded import GridDensity

T = TypeVar("T")

_RANKS = {"period": 0, "horizon": 0, "rate": 0, "angles": 1, "exponents": 1, "times": 1}
"""The number of axes of some fields of one result. Under `vmap` each has more."""


def _is_batch(result: Any) -> bool:
    fields = getattr(result, "__dict__", {})
    if np.ndim(fields.get("diagnostics", {}).get("status", 0)) > 0:
        return True
    return any(getattr(fields.get(name), "ndim", 0) > rank for name, rank in _RANKS.items())


def _numpy(leaf: Any) -> Any:
    """A Python number or a NumPy array, in double precision, for an array of either library."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    array = np.asarray(leaf)
    if array.ndim == 0:
        return array.item()
    if np.issubdtype(array.dtype, np.inexact):
        array = array.astype(np.promote_types(array.dtype, np.float64), copy=False)
    return read_only(array)


def batch_error(name: str) -> TypeError:
    return TypeError(
        f"`{name}` is a batch of results from vmap, where one result is needed. Take its "
        f"members one by one, with jax.tree.map(lambda a: a[i], batch)."
    )


def as_plain(name: str, result: T) -> T:
    """One concrete result, or an error that says why this is not one."""
    _checks.not_traced(name, result, "Return it from the transformed function first.")
    if _is_batch(result):
        raise batch_error(name)
    if isinstance(result, Density) and not isinstance(result, GridDensity):
        return result  # a network's weights stay as they were trained
    return jax.tree.map(_numpy, result)
