"""A user's function as code without numbers, so that functions of one form share compiled code.

JAX caches compiled code by the identity of a function. A closure over a new float, or a lambda
that reads a loop's variable, is a new function and would compile again. Its traced code, though,
differs from the last one's only in its numbers. Here those are lifted out of the code, and become
arguments.
"""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PyTree

from pfp_jax._runtime._precision import bind, interpret
from pfp_jax._runtime._tracing import Coefficient, call

_REMEMBERED = 256
"""Functions whose traces are kept. One that is forgotten is traced again."""


def _is_lifted(equation: JaxprEqn, position: int) -> bool:
    """Whether an operand is a real number. XLA has short cuts for a power that it knows."""
    operand = equation.invars[position]
    if not isinstance(operand, Literal) or (equation.primitive.name, position) == ("pow", 1):
        return False
    aval: Any = operand.aval
    return aval.shape == () and jnp.issubdtype(aval.dtype, jnp.floating)


def _is_inexact(constant: Any) -> bool:
    return jnp.issubdtype(constant.dtype, jnp.inexact)


def _contents(value: Any) -> Hashable:
    """Of a constant that stays in the code. A random key has no bytes to read."""
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        return id(value)
    return np.asarray(value).tobytes()


def _form(jaxpr: Jaxpr, kept: tuple[Any, ...]) -> Iterator[Hashable]:
    """All that decides what the code computes from its inputs and the lifted numbers.

    Code within an operation, such as a loop's body, counts by its identity, as in JAX's caches.
    """
    names = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(operand: Any) -> Hashable:
        is_literal = isinstance(operand, Literal)
        return (operand.aval, _contents(operand.val)) if is_literal else names[operand]

    yield tuple(variable.aval for variable in names)
    yield tuple(None if constant is None else _contents(constant) for constant in kept)
    for equation in jaxpr.eqns:
        operands = enumerate(equation.invars)
        yield equation.primitive, tuple(sorted(equation.params.items()))
        yield tuple(v.aval if _is_lifted(equation, i) else name(v) for i, v in operands)
        for variable in equation.outvars:
            names[variable] = len(names)
    yield tuple(map(name, jaxpr.outvars))


@dataclass(frozen=True)
class _Code:
    """Two are equal if they differ only in the numbers that are lifted."""

    jaxpr: Jaxpr = field(compare=False)
    kept: tuple[Any, ...] = field(compare=False)
    """The captured arrays that stay, such as indices; None in the place of each other one."""
    form: tuple[Hashable, ...]


@functools.lru_cache(_REMEMBERED)
def _first_like(code: _Code) -> Any:
    """One object for all equal codes, which a compiled call can hash and compare at no cost."""
    return functools.partial(_run, code)


def _run(code: _Code, lifted: "Lifted", t: ArrayLike, x: ArrayLike) -> Array:
    tables, numbers = iter(lifted.tables), iter(jnp.unstack(lifted.numbers))

    def apply(equation: JaxprEqn, *given: Any) -> Any:
        operands = [
            _like(variable, next(numbers)) if _is_lifted(equation, i) else value
            for i, (variable, value) in enumerate(zip(equation.invars, given, strict=True))
        ]
        return bind(equation, *operands)

    constants = [next(tables) if constant is None else constant for constant in code.kept]
    inputs = list(map(_like, code.jaxpr.invars, [*lifted.parameters, t, x]))
    return interpret(code.jaxpr, constants, inputs, apply)[0]


def _like(variable: Any, value: ArrayLike) -> Array:
    return jnp.asarray(value, variable.aval.dtype)


class Lifted(eqx.Module):
    """A function of (t, x) in one precision, all of whose real numbers are leaves."""

    parameters: tuple[ArrayLike, ...]
    """The leaves that it had before."""
    numbers: Float[ArrayLike, " numbers"]
    tables: tuple[ArrayLike, ...]
    """The real and complex arrays that it captured."""
    run: Any = eqx.field(static=True)

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        return self.run(self, t, x)


@functools.lru_cache(_REMEMBERED)
def _traced(
    structure: Any, leaves: tuple[Any, ...], dim: int, dtype: np.dtype, _context: Hashable
) -> tuple[Float[np.ndarray, " numbers"], tuple[ArrayLike, ...], Any]:
    """The last three fields of a `Lifted`. Among the `leaves`, shapes stand for the arrays."""

    def evaluate(arrays: list[Array], t: Array, x: Array) -> Array:
        given = iter(arrays)
        filled = [next(given) if isinstance(a, jax.ShapeDtypeStruct) else a for _, a in leaves]
        return call(jax.tree.unflatten(structure, filled), t, x)

    shapes = [leaf for _, leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
    t, x = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((dim,), dtype)
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(evaluate)(shapes, t, x)
    numbers = [
        np.asarray(operand.val, operand.aval.dtype)
        for equation in closed.jaxpr.eqns
        for i, operand in enumerate(equation.invars)
        if _is_lifted(equation, i)
    ]
    tables = tuple(np.array(constant) for constant in closed.consts if _is_inexact(constant))
    kept = tuple(None if _is_inexact(constant) else constant for constant in closed.consts)
    code = _Code(closed.jaxpr, kept, tuple(_form(closed.jaxpr, kept)))
    return np.array(numbers, jnp.result_type(float)), tables, _first_like(code)


def lifted(coefficient: Coefficient, dim: int, dtype: DTypeLike, fingerprint: str) -> PyTree:
    """A coefficient that closes over no tracer, for times and states of this type.

    The result holds only under the present `jax.enable_x64`. A function is traced once for each
    `fingerprint`, which must change with any global variable that it reads.
    """
    if not callable(coefficient):
        return coefficient
    leaves, structure = jax.tree.flatten(coefficient)

    def described(leaf: Any) -> tuple[type | None, Any]:
        """With its type, since 1 equals True."""
        if not eqx.is_array(leaf):
            return type(leaf), leaf
        return None, jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype)

    context = fingerprint, jnp.result_type(float)
    found = _traced(structure, tuple(map(described, leaves)), dim, np.dtype(dtype), context)
    return Lifted(tuple(filter(eqx.is_array, leaves)), *found)
