"""Finding where a traced function jumps or has a kink, by reading its code.

Such a function is smooth except where some operation changes branch: a comparison, `abs`, `max`,
`floor` and so on. Each of those has a switching function g(x), such as a − b for a < b, which is
zero there. Unlike samples of the function itself, g shows a narrow interval from a distance.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from pfp_jax._runtime._precision import bind_alike, interpret

SMOOTH = "pfp_smooth"
"""The `jax.named_scope` of code whose branches join smoothly, as an interpolant's pieces do."""
_SMOOTH_FUNCTIONS = frozenset({"softplus", "log_sigmoid", "logaddexp", "logaddexp2", "sinc"})
"""JAX's functions that branch only to avoid overflow or 0/0."""
_CALLS = frozenset(
    {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)


def _difference(a: Array, b: Array, **_: Any) -> Array:
    return a - b


def _operand(a: Array, *_: Array, **__: Any) -> Array:
    return jnp.abs(a) if jnp.iscomplexobj(a) else a


def _from_integer(a: Array, **_: Any) -> Array:
    return jnp.abs(a - jnp.round(a))


def _from_multiple(a: Array, b: Array, **_: Any) -> Array:
    return _from_integer(a / b)


def _gaps(a: Array, axes: Sequence[int]) -> Array:
    """Between the entries along some axes, in rising order. They vanish where two are tied."""
    last = jnp.moveaxis(a, axes, range(-len(axes), 0))
    return jnp.diff(jnp.sort(last.reshape(*last.shape[: a.ndim - len(axes)], -1)))


_SWITCHING_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "max", "min"), _difference),
    **dict.fromkeys(("abs", "sign", "signbit", "sqrt", "cbrt", "pow", "atan2"), _operand),
    **dict.fromkeys(("floor", "ceil", "to_integer"), _from_integer),
    **dict.fromkeys(("rem", "remainder", "floor_divide"), _from_multiple),
    **dict.fromkeys(("reduce_max", "argmax"), lambda a, axes, **_: _gaps(a, axes)[..., -1:]),
    **dict.fromkeys(("reduce_min", "argmin"), lambda a, axes, **_: _gaps(a, axes)[..., :1]),
    **dict.fromkeys(("cummax", "cummin"), lambda a, axis, **_: _gaps(a, [axis])),
    "sort": lambda a, *_, dimension, **__: _gaps(a, [dimension]),
    "top_k": lambda a, **_: _gaps(a, [a.ndim - 1]),
    "round": lambda a, **_: _from_integer(a - 0.5),
    "clamp": lambda low, a, high, **_: jnp.stack([a - low, a - high]),
    "searchsorted": lambda knots, a, *_, **__: jnp.abs(a[..., None] - knots).min(axis=-1),
}
"""By the name of a primitive, or of one of these functions of `jax.numpy`:"""
_READ_WHOLE = frozenset({"remainder", "floor_divide", "signbit", "searchsorted"})


def _is_inexact(variable: Any) -> bool:
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _name(equation: JaxprEqn) -> str:
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] in _READ_WHOLE:
        return equation.params["name"]
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return "to_integer"
    return name


def _is_known_smooth(equation: JaxprEqn) -> bool:
    is_marked = SMOOTH in str(equation.source_info.name_stack)
    return is_marked or equation.params.get("name") in _SMOOTH_FUNCTIONS


def _switches_itself(equation: JaxprEqn) -> bool:
    return _name(equation) in _SWITCHING_FUNCTIONS and any(map(_is_inexact, equation.invars))


def _bodies(equation: JaxprEqn) -> Iterator[tuple[Any, Sequence[Array]]]:
    """The code that an operation holds, each piece with its constants."""
    for value in equation.params.values():
        for body in value if isinstance(value, tuple) else (value,):
            if hasattr(body, "eqns"):
                yield getattr(body, "jaxpr", body), getattr(body, "consts", ())


def _may_switch(equation: JaxprEqn) -> bool:
    if _is_known_smooth(equation):
        return False
    if _switches_itself(equation) or equation.primitive.name == "pure_callback":
        return True
    return any(may_switch(body) for body, _ in _bodies(equation))


def may_switch(code: Jaxpr) -> bool:
    """False only if the code is smooth everywhere. It costs no evaluation."""
    return any(map(_may_switch, code.eqns))


class _Reader:
    """Runs code, and collects the switching functions of the operations that depend on x."""

    def __init__(self, x: Array) -> None:
        self.found: list[Array] = []
        self.is_complete = True
        self._from_x = {id(x): x}  # holding the values keeps their ids from being used again

    def apply(self, equation: JaxprEqn, *inputs: Array) -> Any:
        if not any(id(value) in self._from_x for value in inputs):
            return bind_alike(equation, *inputs)
        result = self._read(equation, inputs)
        self._from_x.update((id(value), value) for value in jax.tree.leaves(result))
        return result

    def _read(self, equation: JaxprEqn, inputs: Sequence[Array]) -> Any:
        if not _may_switch(equation):
            return bind_alike(equation, *inputs)
        name = _name(equation)
        if _switches_itself(equation):
            self.found.append(_SWITCHING_FUNCTIONS[name](*inputs, **equation.params))
        elif name in _CALLS:
            return interpret(*next(_bodies(equation)), inputs, self.apply)
        elif name == "cond":
            for branch, constants in _bodies(equation):
                interpret(branch, constants, inputs[1:], self.apply)
        else:
            self.is_complete = False
        return bind_alike(equation, *inputs)


def switching_functions(
    code: Jaxpr, constants: Sequence[Array], x: Float[Array, " dim"]
) -> tuple[Float[Array, " switches"], bool]:
    """Their values at x, and whether those are all: a loop or a callback may hide others."""
    reader = _Reader(x)
    interpret(code, constants, [x], reader.apply)
    values = [jnp.real(jnp.ravel(g)).astype(x.dtype) for g in reader.found]
    return jnp.concatenate([x[:0], *values]), reader.is_complete
