"""What every periodic density can do, whichever method found it."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._devices import float64
from pfp_jax.core import _checks, _mistakes
from pfp_jax.core._results import Record, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pfp_jax.core._gridded import GridDensity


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

    @abc.abstractmethod
    def _quadrature(self, t: float) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        """Points, and weights that integrate against u(t, ·)."""

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> "GridDensity":
        """The marginal behind a picture, which need only be right at `t` if that is given."""
        return self.marginal(axes)

    def _summary(self, title: str) -> str:
        title, chosen = f"{title}, by {self.settings['method']}", self.settings
        if not chosen.get("automatic"):
            return summary(title, self.diagnostics)
        lines = {
            "box": " × ".join(_interval(low, high) for low, high in chosen["bounds"]),
            "added walls": ", ".join(
                f"{_interval(low, high)} in coordinate {i}"
                for i, low, high in chosen["added_walls"]
            ),
            "paths": f"dt {chosen['dt']:.3g}, burn-in {chosen['burn_in']:.4g}",
        }
        text = "".join(f"\n  {name}: {line}" for name, line in lines.items() if line)
        shown = ("error_estimate", "path_difference", "path_standard_error", "warnings")
        return summary(title + text, {name: self.diagnostics[name] for name in shown})

    def plot(self, t: float | None = None, **options: Any) -> "Figure":
        """A heat map; see `pfp.plot.heat_map`."""
        from pfp_jax.plot import heat_map  # late, as plot sits above the core and is slow to load

        return heat_map(self, t, **options)


def _interval(low: float, high: float) -> str:
    """With enough digits to tell the ends apart, however far from zero they are."""
    ratio = max(abs(low), abs(high)) / (high - low) if np.isfinite(high - low) else 1
    digits = 4 + max(0, int(np.log10(ratio)))
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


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
        _mistakes.raise_if_not_traceable("fn", error)
        raise
