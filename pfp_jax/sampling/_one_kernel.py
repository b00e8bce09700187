"""Compiling a loop for the CPU as one native function.

XLA otherwise compiles each fused operation apart, and its runtime calls them one by one. A time
step is a dozen such calls, which cost as much as a thousand chains' arithmetic, and several times
as much to compile. XLA spares the smallest loops that by an attribute, which is set here by hand.
A release that ignores the attribute loses only speed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from pfp_jax.sampling._unroll import ELEMENTWISE

T = TypeVar("T")

_NATIVE = ELEMENTWISE | frozenset(
    """
    broadcast_in_dim concatenate cond dynamic_slice dynamic_update_slice iota jit platform_index
    reshape scan shift_left shift_right_arithmetic shift_right_logical slice squeeze stack
    transpose unstack while
    """.split()
)
"""Operations that need nothing of the runtime. A scatter does, and a sum or a product may go to a
library; in a native function any of them would fail to compile."""


def _is_native(code: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _NATIVE
        and all(map(_is_native, jaxprs_in_params(equation.params)))
        for equation in code.eqns
    )


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, whose first output must be an array that it computes."""
    call = jax.jit(function)
    is_native = _is_native(call.trace(*arguments).jaxpr.jaxpr)
    (first, *rest), structure = jax.tree.flatten(call(*arguments))
    if is_native:  # the attribute goes to the operation that made the value, which is the call
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [first, *rest])
