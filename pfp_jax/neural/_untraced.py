"""Training runs on the host, so nothing that it is given may be traced."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from pfp_jax._runtime._arrays import is_traced
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._sde import PeriodicSDE

_FIX = (
    "It chooses its scales, its paths and its best network from values. Call pfp.train outside; "
    "its result can then be passed in. For a training step that can be traced, see pfp.kernels."
)


def traced_argument(name: str) -> TypeError:
    return TypeError(f"`{name}` is traced (by jit, vmap or grad), but pfp.train cannot be. {_FIX}")


def closes_over_tracers(function: Callable[..., Any], *arguments: Any) -> bool:
    return is_traced(eqx.filter_make_jaxpr(function)(*arguments)[0].consts)


def refuse_tracing(sde: PeriodicSDE, **arguments: Any) -> None:
    for name, value in {"sde": sde, **arguments}.items():
        if is_traced(value):
            raise traced_argument(name)
    if is_traced(jnp.add(0, 0)):  # inside jit, even an operation on constants is traced
        raise TypeError(f"pfp.train is inside jit or scan, where it cannot run. {_FIX}")
    if has_tracers(sde):
        raise traced_argument("sde")
