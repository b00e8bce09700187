"""A user's function of one point, traced once and then evaluated at many."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, Inexact

from pfp_jax._runtime import _precision, _switches
from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._tracing import untraced
from pfp_jax.core import _mistakes

Function = Callable[[Float[Array, " dim"]], Any]

_BLOCKS = (2**8, 2**12, 2**16)
"""Points are padded to one of these counts, since JAX compiles each operation for each shape."""
_BLOCK_VALUES = 2**22
"""The most numbers that a function with many outputs gives for one block: 32 MB."""


@dataclasses.dataclass(frozen=True, eq=False)
class Observable:
    """The code of `fn(x)`. It runs in float64, unless it closes over values that JAX is tracing."""

    code: Jaxpr
    constants: Sequence[AnyArray]

    @classmethod
    def of(cls, fn: Function, dim: int, *, in_float64: bool = True) -> Self:
        def as_array(x: Array) -> Array:
            with jax.ensure_compile_time_eval():  # so that `fn` may use float(jnp.sqrt(2))
                value = jnp.asarray(fn(x))
                return value if jnp.iscomplexobj(value) else value.astype(x.dtype)

        def trace() -> Any:
            x = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
            code, constants, _ = _precision.trace_isolated(as_array, x)
            return cls(code, constants)

        try:
            if not in_float64:
                return trace()
            with float64():
                observable = trace()
            return trace() if observable.is_traced else observable
        except Exception as error:
            _mistakes.raise_if_not_traceable("fn", error)
            raise

    @property
    def is_traced(self) -> bool:
        return is_traced(self.constants)

    @property
    def _point(self) -> jax.ShapeDtypeStruct:
        x: Any = self.code.invars[0].aval
        return jax.ShapeDtypeStruct(x.shape, x.dtype)

    @property
    def precision(self) -> np.dtype:
        return self._point.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its value at one point."""
        return self.code.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.code.outvars[0].aval.dtype, jnp.complexfloating)  # type: ignore[attr-defined]

    @property
    def coordinates(self) -> tuple[int, ...]:
        """Those that it may depend on: all, unless it only takes fixed slices of x."""
        x, used = self.code.invars[0], set[int]()
        every = tuple(range(self._point.shape[0]))
        for equation in self.code.eqns:
            if any(variable is x for variable in equation.invars):
                if equation.primitive.name != "slice":
                    return every
                (start,), (stop,) = (
                    equation.params[f"{end}_indices"] for end in ("start", "limit")
                )
                (step,) = equation.params["strides"] or (1,)
                used.update(range(start, stop, step))
        return tuple(sorted(used)) if used and self.code.outvars[0] is not x else every

    def on_own_coordinates(self) -> Self:
        """The same function, of a point that holds its `coordinates` alone."""
        kept = self.coordinates
        places = [kept.index(i) if i in kept else 0 for i in range(self._point.shape[0])]
        return self.of(
            lambda y: self.value(jnp.stack([y[place] for place in places])),
            len(kept),
            in_float64=not self.is_traced,
        )

    def with_constants(self, constants: Sequence[AnyArray]) -> Self:
        return dataclasses.replace(self, constants=constants)

    def value(self, x: Float[Array, " dim"]) -> Inexact[Array, " size"]:
        """At one point, flattened."""
        return jnp.ravel(self._shaped_value(x.astype(self.precision)))

    def _shaped_value(self, x: Float[Array, " dim"]) -> Inexact[Array, "..."]:
        return _precision.interpret(self.code, self.constants, [x], _precision.bind_alike)[0]

    def switches(self, x: Float[Array, " dim"]) -> Float[Array, " switches"]:
        """At one point, functions whose zeros include all its jumps and kinks."""
        return _switches.switching_functions(self.code, self.constants, x)[0]

    @functools.cached_property
    def _reading(self) -> tuple[int, bool]:
        if not _switches.may_switch(self.code):
            return 0, True
        found = []

        def read(x: Array) -> None:
            switches, is_complete = _switches.switching_functions(self.code, self.constants, x)
            found.append((len(switches), is_complete))

        with jax.enable_x64(self.precision == np.float64):
            jax.eval_shape(read, self._point)
        return found[0]

    @property
    def switch_count(self) -> int:
        return self._reading[0]

    @property
    def hides_switches(self) -> bool:
        """Whether it may also jump within a loop or a callback, where that cannot be seen."""
        return not self._reading[1]

    @property
    def is_smooth(self) -> bool:
        """Whether its code has no operation that could make a jump or a kink."""
        return not (self.switch_count or self.hides_switches)

    def map(
        self, function: Callable[[Array], Array], points: Float[AnyArray, "*points dim"]
    ) -> Inexact[AnyArray, "*points _"]:
        """`value` or `switches` at many points: as a NumPy array, unless something is traced."""
        rows, mapped = points.reshape(-1, points.shape[-1]), jax.vmap(function)
        if self.is_traced or is_traced(points):
            values = mapped(jnp.asarray(rows, self.precision))
            return values.reshape(*points.shape[:-1], values.shape[-1])
        width = max(self.size, self.switch_count, 1)
        sizes = [size for size in _BLOCKS if size * width <= _BLOCK_VALUES] or _BLOCKS[:1]
        size = next((size for size in sizes if len(rows) <= 4 * size), sizes[-1])
        blocks = []
        with untraced(), float64():
            for start in range(0, len(rows), size):
                block = np.asarray(rows[start : start + size], self.precision)
                padded = np.pad(block, ((0, size - len(block)), (0, 0)), "edge")
                blocks.append(np.asarray(mapped(jax.device_put(padded)))[: len(block)])
        return np.concatenate(blocks).reshape(*points.shape[:-1], blocks[0].shape[-1])

    def at_once(self, points: Float[AnyArray, "n dim"]) -> Inexact[AnyArray, "n size"]:
        """Its values with no padding, for a number of points that will come again."""
        if self.is_traced or is_traced(points):
            return self(points)
        with untraced(), float64():
            # NumPy converts and flattens, as each of JAX's own operations has a fixed cost.
            values = jax.vmap(self._shaped_value)(
                jax.device_put(np.asarray(points, self.precision))
            )
        return np.asarray(values).reshape(len(points), self.size)

    def __call__(self, points: Float[AnyArray, "*points dim"]) -> Inexact[AnyArray, "*points size"]:
        return self.map(self.value, points)
