"""A user's function under `vmap`, with the status of every result that it makes on the way."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Int

from pfp_jax._runtime import _precision
from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._devices import cores
from pfp_jax._runtime._float64 import precise
from pfp_jax.analysis._sweep_table import OK, WARNED, Found, Indices, Points, heard, named
from pfp_jax.core._results import STATUS_TAG, Status
from pfp_jax.sampling._streams import cpu_tuning, on_cpu

Lane = Callable[[Indices], Found]
"""Computes on one core or device."""

_CPU_LIMITS, _ACCELERATOR_LIMITS = (64, 2**24), (1024, 2**27)
"""The most points in a batch, and the most bytes in one of its arrays. A core gains nothing from
more, and a batch is what progress and checkpoints wait for."""
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older generator compiles a solver much sooner
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # every core has a lane already
}


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_status(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == STATUS_TAG


def _with_status(code: ClosedJaxpr, *inputs: Array) -> tuple[list[Array], Int[Array, ""]]:
    """The code's outputs, and the worst status within it."""
    statuses = [jnp.int32(Status.OK)]

    def apply(equation: JaxprEqn, *values: Any) -> Any:
        inner = jaxprs_in_params(equation.params)
        if _is_status(equation):
            statuses.append(jnp.max(values[0]))
        elif any(_is_status(e) for jaxpr in inner for e in _equations(jaxpr)):
            if equation.primitive.name != "jit":
                raise TypeError(f"a result's status is hidden inside {equation.primitive.name}")
            called = equation.params["jaxpr"]
            return _precision.interpret(called.jaxpr, called.consts, values, apply)
        return _precision.bind(equation, *values)

    outputs = _precision.interpret(code.jaxpr, code.consts, inputs, apply)
    return outputs, functools.reduce(jnp.maximum, statuses)


def _batch_size(code: ClosedJaxpr, even_share: int) -> int:
    most_points, most_bytes = _CPU_LIMITS if on_cpu() else _ACCELERATOR_LIMITS
    arrays: Any = [v.aval for equation in _equations(code.jaxpr) for v in equation.outvars]
    largest = max((a.size * a.dtype.itemsize for a in arrays if hasattr(a, "dtype")), default=1)
    return max(1, min(most_points, even_share, most_bytes // max(largest, 1)))


def traced_axes(points: Points) -> dict[str, np.ndarray]:
    """The parameters that are numbers. Any other fixes the code, as a static argument does."""
    return {name: labels for name, labels in points.labels().items() if labels.dtype.kind in "ifc"}


def groups(points: Points, indices: Indices) -> list[Indices]:
    """Points that differ in numbers alone."""
    traced, kinds = traced_axes(points), np.zeros_like(indices)
    for name, position in points.positions(indices).items():
        if name not in traced:
            kinds = kinds * len(points.swept[name]) + position
    return [indices[kinds == kind] for kind in np.unique(kinds)]


def compile_lanes(
    fn: Callable[..., Any], points: Points, group: Indices, size: int | None
) -> tuple[list[Lane], int]:
    """A lane for each core or device, and the points that it takes at once.

    A lane leaves out any point that has a bad status or is not finite. It computes in float64,
    as Python does with the numbers of a plain call. This raises if `fn` does not trace.
    """
    axes = traced_axes(points)
    # Integers go as floats, unless they serve as seeds or indices. JAX's integers overflow, and
    # its 10**k is wrong for a negative k, where its floats agree with Python's integers.
    if floats := {name: a.astype(float) for name, a in axes.items() if a.dtype.kind == "i"}:
        with contextlib.suppress(Exception):
            return _compile_for(axes | floats, fn, points, group, size)
    return _compile_for(axes, fn, points, group, size)


def _compile_for(
    axes: dict[str, np.ndarray],
    fn: Callable[..., Any],
    points: Points,
    group: Indices,
    size: int | None,
) -> tuple[list[Lane], int]:
    names: list[str] = []

    def at_point(*numbers: Array) -> list[Array]:
        output = fn(**points[group[0]] | dict(zip(axes, numbers, strict=True)))
        if not is_traced(output):  # it may have caught the error of a tracer
            raise TypeError("its value does not come from JAX's operations on the parameters")
        values = named(output, jnp.asarray)
        names.extend(values)
        return list(values.values())

    with precise(), warnings.catch_warnings(record=True, action="always") as caught:
        code = jax.make_jaxpr(at_point)(*(labels[0].item() for labels in axes.values()))
    cause = "\n".join(heard(caught))  # no value was known, so it holds at every point
    devices = jax.local_devices()
    repeats = cores() if on_cpu() and len(devices) == 1 else 1  # XLA runs a loop on one core
    size = min(
        size or _batch_size(code, math.ceil(len(group) / repeats / len(devices))), len(group)
    )
    batched = jax.jit(jax.vmap(functools.partial(_with_status, code)), **cpu_tuning(_CPU_OPTIONS))

    def inputs(indices: Indices, device: Any) -> list[Array]:
        positions = points.positions(np.resize(indices, size))  # so the last compiles nothing
        return [jax.device_put(labels[positions[name]], device) for name, labels in axes.items()]

    def run(compiled: Any, device: Any, indices: Indices) -> Found:
        # After an error, as from a callback, plain calls find out whose it was.
        with precise(), contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            outputs, status = jax.device_get(compiled(*inputs(indices, device)))
            finite = [np.isfinite(rows).reshape(size, -1).all(axis=1) for rows in outputs]
            good = np.flatnonzero(np.all([status == Status.OK, *finite], axis=0)[: len(indices)])
            values = {name: rows[good] for name, rows in zip(names, outputs, strict=True)}
            return Found(indices[good], values, WARNED if cause else OK, cause)
        return Found(indices[:0], {})

    lanes: list[Lane] = []
    for device in devices[: math.ceil(len(group) / size)]:
        with precise():
            compiled = batched.lower(*inputs(group, device)).compile()
        lanes += [functools.partial(run, compiled, device)] * repeats
    return lanes, size
