"""Evaluating a model's coefficients at many points, and checking them there."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._devices import float64
from pfp_jax.core import _wall_motion
from pfp_jax.core._absorbing import absorbing_walls, check_walls, walls_are_faulty
from pfp_jax.core._sde import PeriodicSDE

T = TypeVar("T")

_CHUNK = 8192
"""Every request is cut into chunks of this many points, so that a model compiles once."""
_CHUNK_ENTRIES = 2**22
"""Or of fewer, if their matrices would have more entries than this: 32 MB."""
_SMALL_COVARIANCE = 8
"""Up to this dimension, computing all of Σ costs less than compiling for its diagonal."""
_GOLDEN = (5**0.5 - 1) / 2
_NAMES = ("drift", "diffusion")
_MISMATCH = 1e-3
"""The share of its own variation by which a coefficient may fail to repeat: 6.2832 is 2π."""
_ROUNDING = 1e-6
"""The same as a share of its size, since a user's constants may have been rounded to float32."""
_TRACED_ROUNDING = 1e-5
"""Where the whole evaluation is in float32, whose errors add up over a formula."""

Coefficients = tuple[Float[AnyArray, "... dim"], Float[AnyArray, "... dim dim"]]
"""The Itô drift and Σ."""


def compiled_for_model(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit` for a function whose first argument is a model.

    A model that closes over tracers is new at every call. Compiling for it would never pay, and
    the cache would keep its tracers alive, so it runs uncompiled.
    """
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(sde: PeriodicSDE, *arguments: Any) -> T:
        return (function if sde._form.captures_tracers else compiled)(sde, *arguments)

    return call


@compiled_for_model
def _at_points(
    sde: PeriodicSDE, phase: Float[Array, " n"], x: Float[Array, "n dim"]
) -> tuple[Float[Array, "n dim"], Float[Array, "n dim dim"]]:
    t = (phase * sde.period).astype(x.dtype)
    return jax.vmap(sde.ito_drift)(t, x), jax.vmap(sde.covariance)(t, x)


@compiled_for_model
def _diagonal_at_points(
    sde: PeriodicSDE, phase: Float[Array, " n"], x: Float[Array, "n dim"]
) -> tuple[Float[Array, "n dim"], Float[Array, "n dim"]]:
    t = (phase * sde.period).astype(x.dtype)
    squares = jax.vmap(sde.noise)(t, x).reshape(*x.shape, -1) ** 2
    return jax.vmap(sde.ito_drift)(t, x), squares.sum(axis=2)


def _flatten(
    sde: PeriodicSDE, phase: Float[ArrayLike, "..."], x: Float[ArrayLike, "... dim"]
) -> tuple[tuple[int, ...], Float[AnyArray, " n"], Float[AnyArray, "n dim"]]:
    shape = np.broadcast_shapes(np.shape(phase), np.shape(x)[:-1])
    phases = namespace(phase).broadcast_to(phase, shape).ravel()
    return shape, phases, namespace(x).broadcast_to(x, (*shape, sde.dim)).reshape(-1, sde.dim)


def traced_coefficients(
    sde: PeriodicSDE, phase: Float[ArrayLike, "..."], x: Float[ArrayLike, "... dim"]
) -> tuple[Float[Array, "... dim"], Float[Array, "... dim dim"]]:
    """`coefficients` in the caller's own precision, for JAX's transformations to follow."""
    shape, phase, x = _flatten(sde, phase, x)
    drift, covariance = _at_points(sde._checked(), jnp.asarray(phase), jnp.asarray(x))
    return drift.reshape(*shape, sde.dim), covariance.reshape(*shape, sde.dim, sde.dim)


def has_tracers(sde: PeriodicSDE) -> bool:
    """Whether JAX is tracing the model, by its leaves or by closure.

    A concrete model inside someone else's `jit` is not traced, and `coefficients` serves it.
    """
    return is_traced(sde) or sde._form.captures_tracers


def is_staged(sde: PeriodicSDE) -> bool:
    """Whether its values are unknown too, as under `jit` or `vmap` but not under `grad`."""
    sde = sde._checked()
    values = jax.tree.leaves(sde)
    if sde._form.captures_tracers:
        values += _tracing.trace(sde._functions, sde.dim).consts
    return is_traced(_tracing.without_derivatives(values))


def is_steady(sde: PeriodicSDE) -> bool:
    """Whether the model never uses t."""
    sde = sde._checked()
    return not any(_tracing.depends_on(c, 0, sde.dim) for c in sde._functions)


def concrete(sde: PeriodicSDE) -> PeriodicSDE:
    """A model that is being differentiated, at its present values, even those it closed over."""
    sde = _tracing.without_derivatives(sde._checked())
    if not has_tracers(sde):
        return sde
    axes = list(sde.axes)
    for index, walls in absorbing_walls(sde).items():
        low, high = map(_wall_motion.detached, (walls.low, walls.high))
        axes[index] = dataclasses.replace(walls, low=low, high=high)
    return PeriodicSDE(
        _tracing.detached(sde.drift, sde.dim),
        _tracing.detached(sde.diffusion, sde.dim),
        sde.period,
        sde.dim,
        interpretation=sde.interpretation,  # type: ignore[arg-type]
        axes=tuple(axes),
    )


def _chunk_of(rows: np.ndarray, start: int, size: int, dtype: DTypeLike) -> np.ndarray:
    """So many rows from `start` on, with the last repeated if they run out."""
    chunk, some = np.empty((size, *rows.shape[1:]), dtype), rows[start : start + size]
    chunk[: len(some)], chunk[len(some) :] = some, some[-1]
    return chunk


def in_chunks(
    kernel: Callable[[PeriodicSDE, AnyArray, AnyArray], Sequence[Array]],
    sde: PeriodicSDE,
    t: Float[np.ndarray, " n"],
    x: Float[np.ndarray, "n dim"],
    dtype: DTypeLike = np.float64,
) -> list[Float[np.ndarray, "n ..."]]:
    """The arrays that `kernel(sde, t, x)` gives for a concrete model and any number of rows."""
    results: list[np.ndarray] = []
    with _tracing.untraced(), float64():
        sde = sde._lifted(dtype)
        size = min(max(_CHUNK_ENTRIES // sde.dim**2, 1), _CHUNK)
        for start in range(0, len(x), size):
            values = kernel(sde, *(_chunk_of(rows, start, size, dtype) for rows in (t, x)))
            if not results:
                results = [np.empty((len(x), *value.shape[1:])) for value in values]
            for result, value in zip(results, values, strict=True):
                result[start : start + size] = np.asarray(value)[: len(x) - start]
    return results


def lifted_in_float64(sde: PeriodicSDE) -> PeriodicSDE:
    """A concrete model in the form that `coefficients` would otherwise give it at every call."""
    with _tracing.untraced(), float64():
        return sde._lifted(np.float64)


def coefficients(
    sde: PeriodicSDE,
    phase: Float[ArrayLike, "..."],
    x: Float[ArrayLike, "... dim"],
    *,
    dtype: DTypeLike = np.float64,
) -> tuple[Float[np.ndarray, "... dim"], Float[np.ndarray, "... dim dim"]]:
    """The Itô drift and Σ, where `phase` (time over period) broadcasts against `x[..., 0]`."""
    shape, phases, points = _flatten(sde, phase, x)
    drift, covariance = in_chunks(_at_points, sde, phases, points, dtype)
    return drift.reshape(*shape, sde.dim), covariance.reshape(*shape, sde.dim, sde.dim)


def drift_and_variances(
    sde: PeriodicSDE, phase: Float[ArrayLike, "..."], x: Float[ArrayLike, "... dim"]
) -> tuple[Float[AnyArray, "... dim"], Float[AnyArray, "... dim"]]:
    """The Itô drift and the diagonal of Σ, at points that may be traced.

    In many dimensions the whole of Σ would cost far more than the model does.
    """
    shape, phases, points = _flatten(sde, phase, x)
    drift: AnyArray
    variance: AnyArray
    if is_traced(x):
        drift, variance = _diagonal_at_points(sde._checked(), jnp.asarray(phases), points)
    elif sde.dim <= _SMALL_COVARIANCE:
        drift, covariance = in_chunks(_at_points, sde, phases, points)
        variance = covariance.diagonal(axis1=1, axis2=2)
    else:
        drift, variance = in_chunks(_diagonal_at_points, sde, phases, points)
    return drift.reshape(*shape, sde.dim), variance.reshape(*shape, sde.dim)


def scattered_phases(count: int) -> Float[np.ndarray, " count"]:
    """Phases that fill the period evenly but miss the simple fractions where forcing jumps."""
    return np.arange(1, count + 1) * _GOLDEN % 1


def some_rows(points: Float[AnyArray, "n ..."], count: int) -> Float[AnyArray, "count ..."]:
    """At most `count` rows, spread through the array."""
    if len(points) <= count:
        return points
    return points[(scattered_phases(count) * len(points)).astype(int)]


class NotFiniteError(ValueError):
    """A coefficient is infinite or NaN at a point where it is needed."""


def check_finite(
    drift: Float[np.ndarray, "... dim"],
    covariance: Float[np.ndarray, "... dim dim"],
    t: Float[ArrayLike, "..."],
    x: Float[ArrayLike, "... dim"],
    where: str,
    fix: str,
) -> None:
    """Name the first of the points (t, x) at which a coefficient is not finite."""
    for name, values in (("drift", drift), ("diffusion", covariance)):
        bad = ~np.isfinite(values).reshape(*drift.shape[:-1], -1).all(axis=-1)
        if bad.any():
            first = tuple(np.argwhere(bad)[0])
            time = np.broadcast_to(t, bad.shape)[first]
            point = ", ".join(f"{value:.6g}" for value in np.broadcast_to(x, drift.shape)[first])
            raise NotFiniteError(
                f"`{name}` is not finite {where}, at t={time:.6g}, x=({point}). {fix}"
            )


class _Repeat(NamedTuple):
    """The coefficients at two sets of points where they should agree."""

    circle: int | None
    """The coordinate that went once round, or None if time did."""
    before: Coefficients
    after: Coefficients

    def mismatches(self, rounding: float) -> list[Bool[AnyArray, ""]]:
        """For the drift and for Σ, whether the two differ."""
        over = 0 if self.circle is None else (0, 1)
        found = []
        for a, b in zip(self.before, self.after, strict=True):
            xp = namespace(a, b)
            usable = xp.isfinite(a) & xp.isfinite(b)
            a, b = xp.where(usable, a, 0), xp.where(usable, b, 0)
            allowed = _MISMATCH * xp.ptp(a, axis=over) + rounding * xp.abs(a).max(axis=over)
            found.append(xp.any(xp.abs(a - b) > allowed))
        return found


def _repeats(
    evaluate: Callable[..., Coefficients],
    sde: PeriodicSDE,
    phases: Float[np.ndarray, " phases"],
    x: Float[AnyArray, "n dim"],
) -> Iterator[_Repeat]:
    """Across one period, and then once round each circle."""
    phase = phases[:, None]
    yield _Repeat(None, evaluate(sde, phase, x), evaluate(sde, phase + 1, x))
    for index, boundary in enumerate(sde.boundaries):
        if boundary.is_periodic:
            turn = boundary.length * np.eye(sde.dim)[index]
            around = x + phase[..., None] * turn
            when = phase[::-1]  # so that the time is not tied to the angle
            yield _Repeat(index, evaluate(sde, when, around), evaluate(sde, when, around + turn))


def check_periodic(sde: PeriodicSDE, points: Float[np.ndarray, "n dim"]) -> None:
    """Check at some of the points that the coefficients repeat in time and around each circle.

    Absorbing walls are checked too, since a tree operation may have moved them.
    """
    check_walls(sde)
    # 128 phases at 32 points fit in one chunk, so fewer would cost no less.
    for repeat in _repeats(coefficients, sde, scattered_phases(128), some_rows(points, 32)):
        for name, differs in zip(_NAMES, repeat.mismatches(_ROUNDING), strict=True):
            if differs:
                raise _not_periodic(sde, name, repeat.circle)


def periodicity_mismatch(sde: PeriodicSDE, points: Float[AnyArray, "n dim"]) -> Bool[Array, ""]:
    """Whether `check_periodic` would refuse the model, in pure JAX and the caller's precision."""
    # An eighth of the plain check's points: under vmap, each model of the batch pays for them.
    repeats = _repeats(traced_coefficients, sde, scattered_phases(64), some_rows(points, 8))
    found = [differs for repeat in repeats for differs in repeat.mismatches(_TRACED_ROUNDING)]
    return jnp.any(jnp.array(found + walls_are_faulty(sde)))


def _not_periodic(sde: PeriodicSDE, name: str, circle: int | None) -> ValueError:
    if circle is not None:
        return ValueError(
            f"`{name}` is not periodic in coordinate {circle}, which `axes` makes "
            f"{sde.axes[circle]}. If it is an angle, correct the circle's ends, or reduce it "
            f"modulo their distance. A reset at a threshold is not a circle, where paths cross "
            f"the ends both ways."
        )
    period = f"{sde.period:.9g}"
    return ValueError(
        f"`{name}` is not periodic with period={period}: its values at t and t + period differ. "
        f"If it describes one period only, as a table or a pulse does, write t % {period} for t. "
        f"Otherwise pass the exact period of the forcing (2π/ω for sin ωt), and check that it "
        f"takes (t, x), time first."
    )
