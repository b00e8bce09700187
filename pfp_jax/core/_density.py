"""What every periodic density can do, whichever method found it."""

import abc
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _checks, _mistakes
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._results import Record, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pfp_jax.core._gridded import GridDensity

Time = Float[ArrayLike, ""]
Points = Float[ArrayLike, "... dim"] | Sequence[Any]
Rule = tuple[Float[np.ndarray, "groups n dim"], Float[np.ndarray, "groups n"]]
"""Points and weights, of which each group integrates against a density on its own."""
_CLAMPING = ("dynamic_slice", "gather")
"""What JAX makes of an index that it cannot place within the array."""


class Density(abc.ABC):
    """A time-periodic probability density, u(t + T, x) = u(t, x).

    It is the base class of `GridDensity` and `NeuralDensity`. Code that uses only what is listed
    here works with whichever of them `periodic_density` returns.

    Attributes:
        period: T.
        settings: what the method was asked for, and what it chose.
        diagnostics: what it measured, with any `"warnings"` that it gave.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> print(isinstance(u, pfp.Density), f"{u.expect(lambda x: x[0], 0.0):.3f}")
        True -0.500
    """

    period: float | Float[AnyArray, "*batch"]
    settings: Record
    diagnostics: Record

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def __call__(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """u at one time `t`, taken modulo the period, and points `x` of shape `(..., dim)`."""

    @abc.abstractmethod
    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        """∫ fn(x) u(t, x) dx at one time `t`, for a JAX function `fn` of one point."""

    @abc.abstractmethod
    def marginal(self, axes: int | Sequence[int]) -> "GridDensity":
        """The density of the one coordinate `axes`, or of several in the order given."""

    @abc.abstractmethod
    def _quadrature(self, t: float) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        """Points, and weights that integrate against u(t, ·)."""

    def _quadratures(self, t: float, groups: int) -> Iterator[Rule]:
        """The `_quadrature`; or from a density that samples, rule after rule in so many groups."""
        x, weights = self._quadrature(t)
        if self.settings.get("resets"):  # it is compared with the paths that are not refractory
            weights = weights / weights.sum()
        yield x[None], weights[None]

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> "GridDensity":
        """The marginal behind a picture, which need only be right at `t` if that is given."""
        return self.marginal(axes)

    def _summary(self, title: str) -> str:
        title, chosen = f"{title}, by {self.settings['method']}", self.settings
        if chosen.get("quasi_stationary"):
            title += "\n  quasi-stationary: the law of the paths that have not been absorbed"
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
        rates = [name for name in ("firing_rate", "escape_rate") if name in self.diagnostics]
        shown = (*rates, "error_estimate", "path_difference", "path_standard_error", "warnings")
        return summary(title + text, {name: self.diagnostics[name] for name in shown})

    def plot(self, t: float | None = None, **options: Any) -> "Figure":
        """A heat map at the time `t`. It takes the `options` of `pfp.plot.heat_map`."""
        from pfp_jax.plot import heat_map  # late, as plot sits above the core and is slow to load

        return heat_map(self, t, **options)


def _interval(low: float, high: float) -> str:
    """With enough digits to tell the ends apart, however far from zero they are."""
    ratio = max(abs(low), abs(high)) / (high - low) if np.isfinite(high - low) else 1
    digits = 4 + max(0, int(np.log10(ratio)))
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def as_time(t: Time) -> float | Float[AnyArray, ""]:
    if np.ndim(t) != 0:
        raise ValueError(
            f"`t` must be one time, but has shape {np.shape(t)}. Time comes first, as in "
            f"density(t, x); loop or vmap over several times."
        )
    return t if is_traced(t) else _checks.finite("t", t)


def as_points(x: Points, dim: int) -> Float[AnyArray, "... dim"]:
    xp = namespace(x)
    if xp.iscomplexobj(xp.asarray(x)):
        raise TypeError("`x` is complex. Pass its real and imaginary parts as two coordinates.")
    x = xp.asarray(x, dtype=float)
    if x.ndim == 0 and dim == 1:
        x = x[None]
    if x.shape[-1:] != (dim,):
        fix = "Use x[..., None]." if dim == 1 else "Stack the coordinates along the last axis."
        raise ValueError(f"`x` must have shape (..., {dim}), but has shape {x.shape}. {fix}")
    return x


def as_observable(fn: Function, dim: int | None = None) -> Function:
    if not callable(fn):
        raise TypeError(f"`fn` must be a function fn(x), but got {fn!r}. Write expect(fn, t).")
    if dim is not None:
        _mistakes.check_indices("fn", lambda t, x: fn(x), dim)
    return fn


def traced_observable(fn: Function, dim: int, *, in_float64: bool = True) -> Observable:
    """A user's `fn`. Checking its indices traces it again, so that is done only if one may err."""
    observable = Observable.of(as_observable(fn), dim, in_float64=in_float64)
    if any(equation.primitive.name in _CLAMPING for equation in observable.code.eqns):
        as_observable(fn, dim)
    return observable


def observe(fn: Function, points: Float[AnyArray, "n dim"]) -> Inexact[AnyArray, "n ..."]:
    """An observable at each point: in float64, unless it or the points are traced."""
    observable = Observable.of(fn, points.shape[1], in_float64=not is_traced(points))
    return observable.at_once(points).reshape(len(points), *observable.shape)
