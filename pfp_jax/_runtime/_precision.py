"""Calling one user function in float32 for the samplers and in float64 for the grid solvers.

JAX remembers the precision at which it first saw a NumPy array, for as long as any compiled code
holds that array. A drift that closes over one would then fail to compile in the other precision,
both here and in the user's own code. `isolated` avoids both failures.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

_NEEDS_ONE_DTYPE = frozenset(
    """
    add atan2 clamp concatenate div eq ge gt le lt max min mul ne pow rem select_n sub
    """.split()
)


def bind(equation: JaxprEqn, *inputs: Any) -> Any:
    """Run one traced operation on new inputs."""
    primitive = equation.primitive
    return primitive.bind(*inputs, **primitive.get_bind_params(equation.params))


def interpret(
    jaxpr: Jaxpr, constants: Sequence[Any], inputs: Sequence[Any], apply: Callable[..., Any]
) -> list[Any]:
    """Evaluate traced code, with `apply(equation, *inputs)` in place of each operation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        result = apply(equation, *read(equation.invars))
        results = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _copies(constants: Sequence[Any]) -> list[Any]:
    return [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]


def bind_alike(equation: JaxprEqn, *inputs: Any) -> Any:
    """`bind`, after converting an operand that JAX remembered in the other precision."""
    if equation.primitive.name == "jit":
        closed = equation.params["jaxpr"]
        if any(isinstance(constant, np.ndarray) for constant in closed.consts):
            return interpret(closed.jaxpr, _copies(closed.consts), inputs, bind_alike)
        pairs: Any = zip(inputs, equation.invars, closed.in_avals, strict=True)
        return bind(
            equation,
            *(jnp.asarray(x, w.dtype) if v.aval.dtype != w.dtype else x for x, v, w in pairs),
        )
    dtypes = [
        variable.aval.dtype for variable in equation.invars if hasattr(variable.aval, "dtype")
    ]
    inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    if equation.primitive.name in _NEEDS_ONE_DTYPE and len(set(inexact)) > 1:
        result = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        common = result if result in inexact else inexact[0]
        typed = zip(inputs, dtypes, strict=True)
        inputs = tuple(jnp.asarray(x, common) if d in inexact else x for x, d in typed)
    return bind(equation, *inputs)


def trace_isolated(
    function: Callable[..., jax.Array], *arguments: Any
) -> tuple[Jaxpr, list[Any], bool]:
    """Its code, copies of the constants that it captured, and whether it needs float32 inputs."""
    needs_float32 = False
    try:
        closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    except TypeError as error:
        if "same dtypes" not in str(error) or not jax.config.read("jax_enable_x64"):
            raise
        # The user's own compiled code holds an array in float32, so that is all there is.
        needs_float32 = True
        singles = [jax.ShapeDtypeStruct(np.shape(argument), np.float32) for argument in arguments]
        with jax.enable_x64(False):
            closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*singles)
    return closed.jaxpr, _copies(closed.consts), needs_float32


def isolated(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """`function(*arguments)`, with the NumPy arrays that it captured replaced by copies."""
    dtype = jnp.result_type(arguments[-1], 1.0)
    code, constants, needs_float32 = trace_isolated(function, *arguments)
    if needs_float32:
        arguments = tuple(jnp.asarray(argument, jnp.float32) for argument in arguments)
    return jnp.asarray(interpret(code, constants, arguments, bind_alike)[0], dtype)
