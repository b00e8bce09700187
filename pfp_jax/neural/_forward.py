"""A network's first and second derivatives, carried forward through its layers in one pass.

The Fokker–Planck residual needs only the slopes along the m columns sₖ of σ, and one operator
𝓓 = v·∇ − ½ Σₖ (sₖ·∇)². Both obey a chain rule of their own,

    𝓓 g(h) = g′(h) 𝓓h − ½ g″(h) Σₖ (sₖ·∇h)²,

so m + 2 arrays a layer suffice, where a Hessian takes about dim². The rule is applied to the
traced code, and so serves any network. An operation with no rule of its own here is left to
`jax.jvp`, and a network that cannot be rewritten at all to `jax.hessian`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from pfp_jax._runtime._precision import bind, interpret
from pfp_jax.sampling._unroll import ELEMENTWISE

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
"""Operations that call traced code, and the parameter in which each keeps it."""
_ROWS_TIMES_MATRIX = (((1,), (0,)), ((), ()))
"""The `dimension_numbers` of a plain matrix product."""


class Jet(NamedTuple):
    """An array h with its slopes sₖ·∇h and the `operator`'s value 𝓓h."""

    value: Float[Array, "*shape"]
    slopes: Float[Array, " m *shape"]
    operator: Float[Array, "*shape"]


def _acts_entry_by_entry(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _CALLS:
        return all(map(_acts_entry_by_entry, equation.params[_CALLS[name]].jaxpr.eqns))
    return name in ELEMENTWISE


def _through_activation(function: Callable[[Array], Array], h: Jet) -> Jet:
    ones = jnp.ones_like(h.value)
    (value, first), (_, second) = jax.jvp(
        lambda at: jax.jvp(function, (at,), (ones,)), (h.value,), (ones,)
    )
    return Jet(value, first * h.slopes, first * h.operator - second * (h.slopes**2).sum(0) / 2)


def _is_layer(equation: JaxprEqn, active: list[int], h: Jet) -> bool:
    """Whether this is a batch of rows times weights, and the batch is not shared among devices."""
    numbers = equation.params.get("dimension_numbers")
    is_product = equation.primitive.name == "dot_general" and numbers == _ROWS_TIMES_MATRIX
    return is_product and active == [0] and h.value.ndim == 2 and jax.device_count() == 1


def _through_layer(function: Callable[[Array], Array], h: Jet) -> Jet:
    """With the slopes as one tall matrix, or XLA transposes them for the weights' gradient."""
    value, slopes = function(h.value), function(h.slopes.reshape(-1, h.slopes.shape[-1]))
    return Jet(value, slopes.reshape(-1, *value.shape), function(h.operator))


def _through_anything(function: Callable[..., list[Array]], jets: list[Jet]) -> list[Jet | Array]:
    """The chain rule for any operation, by nested `jax.jvp`. Integer results stay plain arrays."""
    values, slopes, operators = zip(*jets, strict=True)
    outputs: list[Any] = function(*values)
    smooth = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def smooth_outputs(*inputs: Array) -> list[Array]:
        results = function(*inputs)
        return [results[i] for i in smooth]

    def first(at: tuple[Array, ...], along: tuple[Array, ...]) -> list[Array]:
        return jax.jvp(smooth_outputs, at, along)[1]

    def first_and_second(*along: Array) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda *at: first(at, along), values, along)

    new_slopes, curvatures = jax.vmap(first_and_second)(*slopes)
    derivatives = zip(smooth, new_slopes, curvatures, first(values, operators), strict=True)
    for i, slope, curvature, linear_part in derivatives:
        outputs[i] = Jet(outputs[i], slope, linear_part - curvature.sum(0) / 2)
    return outputs


def _is_activation(equation: JaxprEqn, jets: list[Jet]) -> bool:
    """Whether this maps one real array to another like it, entry by entry."""
    if len(jets) != 1 or len(equation.outvars) != 1:
        return False
    result: Any = equation.outvars[0].aval
    value = jets[0].value
    is_alike = (result.shape, result.dtype) == (value.shape, value.dtype)
    return is_alike and jnp.issubdtype(value.dtype, jnp.floating) and _acts_entry_by_entry(equation)


def _apply(equation: JaxprEqn, *inputs: Jet | Array) -> Any:
    """One traced operation, on inputs of which those that depend on the point are jets."""
    active = {i: value for i, value in enumerate(inputs) if isinstance(value, Jet)}
    if not active:
        return bind(equation, *inputs)
    jets, several = list(active.values()), equation.primitive.multiple_results

    def function(*values: Array) -> list[Array]:
        """The operation as a function of its active inputs alone."""
        arguments = list(inputs)
        for i, value in zip(active, values, strict=True):
            arguments[i] = value
        result = bind(equation, *arguments)
        return list(result) if several else [result]

    outputs: list[Any]
    if _is_activation(equation, jets):
        outputs = [_through_activation(lambda value: function(value)[0], jets[0])]
    elif _is_layer(equation, list(active), jets[0]):
        outputs = [_through_layer(lambda value: function(value)[0], jets[0])]
    elif equation.primitive.name == "jit":
        inner = equation.params["jaxpr"]
        outputs = interpret(inner.jaxpr, inner.consts, inputs, _apply)
    else:
        outputs = _through_anything(function, jets)
    return outputs if several else outputs[0]


def forward(
    function: Callable[[Float[Array, " n"]], Float[Array, ""]],
    points: Float[Array, "batch n"],
    velocity: Float[Array, "batch n"],
    directions: Float[Array, "m batch n"],
) -> Jet:
    """A scalar function at each point, with its slopes along `directions`, and 𝓓 of it."""
    try:
        return _in_one_pass(function, points, velocity, directions)
    except Exception:
        # A custom_vjp has no forward mode, for one. A fault in `function` itself is raised again.
        return by_hessian(function, points, velocity, directions)


def _in_one_pass(
    function: Callable[[Float[Array, " n"]], Float[Array, ""]],
    points: Float[Array, "batch n"],
    velocity: Float[Array, "batch n"],
    directions: Float[Array, "m batch n"],
) -> Jet:
    closed = jax.make_jaxpr(jax.vmap(function))(points)
    (result,) = interpret(closed.jaxpr, closed.consts, [Jet(points, directions, velocity)], _apply)
    if isinstance(result, Jet):
        return result
    # The function is constant.
    return Jet(result, jnp.zeros((len(directions), *result.shape)), jnp.zeros_like(result))


def by_hessian(
    function: Callable[[Float[Array, " n"]], Float[Array, ""]],
    points: Float[Array, "batch n"],
    velocity: Float[Array, "batch n"],
    directions: Float[Array, "m batch n"],
) -> Jet:
    """What `forward` returns, the plain way."""

    def at(
        point: Float[Array, " n"], velocity: Float[Array, " n"], directions: Float[Array, "m n"]
    ) -> Jet:
        value, gradient = jax.value_and_grad(function)(point)
        curvature = jnp.sum(directions @ jax.hessian(function)(point) * directions)
        return Jet(value, directions @ gradient, velocity @ gradient - curvature / 2)

    return jax.vmap(at, (0, 0, 1), Jet(0, 1, 0))(points, velocity, directions)  # type: ignore[arg-type]
