"""Evaluating a model's coefficients at many points, and checking them there."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._tracing import call, depends_on
from pfp_jax.core._boundaries import Circle
from pfp_jax.core._sde import PeriodicSDE

# Every request is cut into chunks of one size, so that a model compiles once.
_CHUNK = 8192
_GOLDEN = (5**0.5 - 1) / 2


@eqx.filter_jit
def _at_points(
    sde: PeriodicSDE, phase: Float[Array, " n"], x: Float[Array, "n dim"]
) -> tuple[Float[Array, "n dim"], Float[Array, "n dim dim"]]:
    t = (phase * sde.period).astype(x.dtype)
    return jax.vmap(sde.ito_drift)(t, x), jax.vmap(sde.covariance)(t, x)


def _flatten(sde: PeriodicSDE, phase: Any, x: Any) -> tuple[tuple[int, ...], AnyArray, AnyArray]:
    shape = np.broadcast_shapes(np.shape(phase), np.shape(x)[:-1])
    phase = namespace(phase).broadcast_to(phase, shape).ravel()
    return shape, phase, np.broadcast_to(x, (*shape, sde.dim)).reshape(-1, sde.dim)


def traced_coefficients(sde: PeriodicSDE, phase: Any, x: Any) -> tuple[Array, Array]:
    """`coefficients` in the caller's own precision, for JAX's transformations to follow."""
    shape, phase, x = _flatten(sde, phase, x)
    drift, covariance = _at_points(sde, jnp.asarray(phase), jnp.asarray(x))
    return drift.reshape(*shape, sde.dim), covariance.reshape(*shape, sde.dim, sde.dim)


def _probe(sde: PeriodicSDE) -> tuple[Any, ...]:
    return (sde.period, *traced_coefficients(sde, np.zeros(1), np.zeros(sde.dim)))


def has_tracers(sde: PeriodicSDE) -> bool:
    """Whether the model is inside a JAX transformation, by its parameters or by closure."""
    return is_traced(_probe(sde))


def is_staged(sde: PeriodicSDE) -> bool:
    """Whether its values are unknown too, as under `jit` or `vmap` but not under `grad`."""
    return is_traced(jax.lax.stop_gradient(_probe(sde)))


def is_steady(sde: PeriodicSDE) -> bool:
    """Whether the model never uses t."""
    return not any(
        depends_on(coefficient, 0, sde.dim) for coefficient in (sde.drift, sde.diffusion)
    )


def concrete(sde: PeriodicSDE) -> PeriodicSDE:
    """A model that is being differentiated, at its present values, even those it closed over."""

    def detach(coefficient: Any) -> Any:
        def evaluate(t: Array, x: Array) -> Array:
            return call(coefficient, t, x)

        example = jnp.zeros(()), jnp.zeros(sde.dim)
        closed = jax.make_jaxpr(evaluate)(*example)
        values = [np.asarray(jax.lax.stop_gradient(value)) for value in closed.consts]
        return lambda t, x: jax.core.eval_jaxpr(
            closed.jaxpr, values, t.astype(example[0].dtype), x.astype(example[0].dtype)
        )[0]

    leaves = jax.tree.map(
        lambda a: np.asarray(jax.lax.stop_gradient(a)) if is_traced(a) else a, sde
    )
    if not has_tracers(leaves):
        return leaves
    drift, diffusion = detach(sde.drift), detach(sde.diffusion)
    options: dict[str, Any] = {"interpretation": sde.interpretation, "axes": sde.axes}
    return PeriodicSDE(drift, diffusion, leaves.period, sde.dim, **options)


def in_chunks(
    kernel: Callable[..., Any],
    sde: PeriodicSDE,
    t: np.ndarray,
    x: np.ndarray,
    dtype: Any = np.float64,
) -> list[np.ndarray]:
    """The arrays that `kernel(sde, t, x)` gives, for any number of rows, in float64."""
    sde, results = sde._astype(dtype), list[np.ndarray]()
    with float64():
        for start in range(0, len(x), _CHUNK):
            rows = np.minimum(np.arange(start, start + _CHUNK), len(x) - 1)
            values = kernel(sde, t[rows].astype(dtype), x[rows].astype(dtype))
            results = results or [np.empty((len(x), *value.shape[1:])) for value in values]
            for result, value in zip(results, values, strict=True):
                result[start : start + _CHUNK] = np.asarray(value)[: len(x) - start]
    return results


def coefficients(
    sde: PeriodicSDE, phase: Any, x: Any, *, dtype: Any = np.float64
) -> tuple[Float[np.ndarray, "... dim"], Float[np.ndarray, "... dim dim"]]:
    """The Itô drift and Σ, where `phase` (time over period) broadcasts against `x[..., 0]`."""
    shape, phase, x = _flatten(sde, phase, x)
    drift, covariance = in_chunks(_at_points, sde, phase, x, dtype)
    return drift.reshape(*shape, sde.dim), covariance.reshape(*shape, sde.dim, sde.dim)


def scattered_phases(count: int) -> Float[np.ndarray, " count"]:
    """Phases that fill the period evenly but miss the simple fractions where forcing jumps."""
    return np.arange(1, count + 1) * _GOLDEN % 1


def some_rows(points: AnyArray, count: int) -> AnyArray:
    """At most `count` rows, spread through the array."""
    if len(points) <= count:
        return points
    return points[(scattered_phases(count) * len(points)).astype(int)]


def check_finite(
    drift: np.ndarray, covariance: np.ndarray, t: Any, x: Any, where: str, fix: str
) -> None:
    for name, values in (("drift", drift), ("diffusion", covariance)):
        bad = ~np.isfinite(values).reshape(*drift.shape[:-1], -1).all(axis=-1)
        if bad.any():
            first = tuple(np.argwhere(bad)[0])
            time = np.broadcast_to(t, bad.shape)[first]
            point = ", ".join(f"{value:.6g}" for value in np.broadcast_to(x, drift.shape)[first])
            raise ValueError(f"`{name}` is not finite {where}, at t={time:.6g}, x=({point}). {fix}")


def check_periodic(sde: PeriodicSDE, points: Float[np.ndarray, "n dim"]) -> None:
    """Check at some of the points that the coefficients repeat in time and around each circle."""
    phase, x = scattered_phases(128)[:, None], some_rows(points, 32)
    here = coefficients(sde, phase, x)
    if name := _first_mismatch(here, coefficients(sde, phase + 1, x), over=0):
        raise ValueError(
            f"`{name}` is not periodic with period={sde.period:.9g}: its values at t and "
            f"t + period differ. Pass the exact period of the forcing (2π/ω for sin ωt), and "
            f"check that it takes (t, x), time first."
        )
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):
            around = x + np.outer(axis.length * phase, np.eye(sde.dim)[index])[:, None]
            turned = around + axis.length * np.eye(sde.dim)[index]
            pair = coefficients(sde, phase[::-1], around), coefficients(sde, phase[::-1], turned)
            if name := _first_mismatch(*pair, over=(0, 1)):
                raise ValueError(
                    f"`{name}` is not periodic in coordinate {index}, which `axes` makes {axis}. "
                    f"Correct the circle's ends, or reduce that coordinate modulo its length."
                )


def _first_mismatch(
    first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...], over: int | tuple[int, ...]
) -> str | None:
    """The name of a coefficient that differs by more than a thousandth of its own variation."""
    for name, a, b in zip(("drift", "diffusion"), first, second, strict=True):
        usable = np.isfinite(a) & np.isfinite(b)
        a, b = np.where(usable, a, 0), np.where(usable, b, 0)
        allowed = 1e-3 * np.ptp(a, axis=over) + 1e-6 * np.abs(a).max(axis=over)
        if np.any(np.abs(a - b) > allowed):
            return name
    return None
