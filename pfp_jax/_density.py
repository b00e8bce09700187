"""What every periodic density can do, whichever method found it."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pfp_jax import _checks, _tracing
from pfp_jax._arrays import AnyArray, Record, is_traced, namespace
from pfp_jax._devices import float64

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pfp_jax._gridded import GridDensity


class Density(abc.ABC):
    """A time-periodic probability density u(t, x)."""

    period: Any
    settings: Record
    diagnostics: Record

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def __call__(self, t: Any, x: Any) -> Float[AnyArray, "..."]:
        """u at one time, taken modulo the period, and points of shape `(..., dim)`."""

    @abc.abstractmethod
    def expect(self, fn: Callable[[Any], Any], t: Any) -> AnyArray:
        """∫ fn(x) u(t, x) dx, for a JAX function of one point."""

    @abc.abstractmethod
    def marginal(self, axes: Any) -> "GridDensity":
        """The density of one coordinate, or of several in the order given."""

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> "GridDensity":
        """The marginal behind a picture, which need only be right at `t` if that is given."""
        return self.marginal(axes)

    def plot(self, t: float | None = None, **options: Any) -> "Figure":
        """A heat map; see `pfp.plot.heat_map`."""
        from pfp_jax.plot import heat_map  # late, as plot sits above the core and is slow to load

        return heat_map(self, t, **options)


def as_time(t: Any) -> Any:
    if np.ndim(t) != 0:
        raise ValueError(
            f"`t` must be one time, but has shape {np.shape(t)}. Time comes first, as in "
            f"density(t, x); loop or vmap over several times."
        )
    return t if is_traced(t) else _checks.finite("t", t)


def as_points(x: Any, dim: int) -> Float[AnyArray, "... dim"]:
    x = namespace(x).asarray(x, dtype=float)
    if x.ndim == 0 and dim == 1:
        x = x[None]
    if x.shape[-1:] != (dim,):
        fix = "Use x[..., None]." if dim == 1 else "Stack the coordinates along the last axis."
        raise ValueError(f"`x` must have shape (..., {dim}), but has shape {x.shape}. {fix}")
    return x


def as_observable(fn: Any) -> Callable[[Any], Any]:
    if not callable(fn):
        raise TypeError(f"`fn` must be a function fn(x), but got {fn!r}. Write expect(fn, t).")
    return fn


def observe(fn: Callable[[Any], Any], points: Float[np.ndarray, "n dim"]) -> AnyArray:
    """An observable at each point: in float64, unless it closes over traced values."""
    mapped = jax.vmap(lambda x: jnp.asarray(fn(x)))
    try:
        if is_traced(mapped(jnp.asarray(points[:1]))):
            return mapped(jnp.asarray(points))
        with float64():
            return np.asarray(mapped(jnp.asarray(points)))
    except Exception as error:
        if _tracing.is_not_traceable(error):
            raise _tracing.not_traceable("fn") from error
        raise
