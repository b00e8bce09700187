"""A network's first and second derivatives, carried forward through its layers in one pass.

The Fokker–Planck residual needs only the slopes along the m columns sₖ of σ, and one operator
𝓛 = v·∇ − ½ Σₖ (sₖ·∇)². Both obey a chain rule of their own,

    𝓛 g(h) = g′(h) 𝓛h − ½ g″(h) Σₖ (sₖ·∇h)²,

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


class Jet(NamedTuple):
    """An array h with its slopes sₖ·∇h and its rate 𝓛h."""

    value: Float[Array, "*shape"]
    slopes: Float[Array, " m *shape"]
    rate: Float[Array, "*shape"]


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
    return Jet(value, first * h.slopes, first * h.rate - second * (h.slopes**2).sum(0) / 2)


def _is_layer(equation: JaxprEqn, active: list[int], h: Jet) -> bool:
    """Whether this is a batch of rows times weights, and the batch is not shared among devices."""
    numbers = equation.params.get("dimension_numbers")
    is_product = equation.primitive.name == "dot_general" and numbers == (((1,), (0,)), ((), ()))
    return is_product and active == [0] and h.value.ndim == 2 and jax.device_count() == 1


def _through_layer(function: Callable[[Array], Array], h: Jet) -> Jet:
    """With the slopes as one tall matrix, or XLA transposes them for the weights' gradient."""
    value, slopes = function(h.value), function(h.slopes.reshape(-1, h.slopes.shape[-1]))
    return Jet(value, slopes.reshape(-1, *value.shape), function(h.rate))


def _through_anything(function: Callable[..., list[Array]], jets: list[Jet]) -> list[Any]:
    values, slopes, rates = zip(*jets, strict=True)
    outputs: list[Any] = function(*values)
    smooth = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def first(at: tuple[Array, ...], along: tuple[Array, ...]) -> list[Array]:
        return jax.jvp(lambda *x: [function(*x)[i] for i in smooth], at, along)[1]

    def both(*along: Array) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda *at: first(at, along), values, along)

    derivatives = zip(smooth, *jax.vmap(both)(*slopes), first(values, rates), strict=True)
    for i, slope, curvature, rate in derivatives:
        outputs[i] = Jet(outputs[i], slope, rate - curvature.sum(0) / 2)
    return outputs


def _apply(equation: JaxprEqn, *inputs: Any) -> Any:
    active = [i for i, value in enumerate(inputs) if isinstance(value, Jet)]
    if not active:
        return bind(equation, *inputs)
    several = equation.primitive.multiple_results

    def function(*values: Array) -> list[Array]:
        given = dict(enumerate(inputs)) | dict(zip(active, values, strict=True))
        result = bind(equation, *given.values())
        return list(result) if several else [result]

    jets = [inputs[i] for i in active]
    kinds: list[Any] = [variable.aval for variable in equation.outvars]
    alike = [(a.shape, a.dtype) for a in kinds] == [(j.value.shape, j.value.dtype) for j in jets]
    is_real = jnp.issubdtype(jets[0].value.dtype, jnp.floating)
    if len(jets) == 1 and alike and is_real and _acts_entry_by_entry(equation):
        outputs = [_through_activation(lambda value: function(value)[0], jets[0])]
    elif _is_layer(equation, active, jets[0]):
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
    """A scalar function at each point, with its slopes along `directions` and its rate."""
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
    return Jet(result, jnp.zeros((len(directions), *result.shape)), jnp.zeros_like(result))


def by_hessian(
    function: Callable[[Float[Array, " n"]], Float[Array, ""]],
    points: Float[Array, "batch n"],
    velocity: Float[Array, "batch n"],
    directions: Float[Array, "m batch n"],
) -> Jet:
    """What `forward` returns, the plain way."""

    def at(point: Array, velocity: Array, directions: Array) -> Jet:
        value, gradient = jax.value_and_grad(function)(point)
        curvature = jnp.sum(directions @ jax.hessian(function)(point) * directions)
        return Jet(value, directions @ gradient, velocity @ gradient - curvature / 2)

    return jax.vmap(at, (0, 0, 1), Jet(0, 1, 0))(points, velocity, directions)  # type: ignore[arg-type]
