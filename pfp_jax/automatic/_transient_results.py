"""The results of `evolve` and `first_passage`, whether a grid or paths found them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host
from pfp_jax._runtime._switches import SMOOTH
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._chart import Ends
from pfp_jax.core._density import Points, Time, as_observable, as_points, as_time
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._names import name_of
from pfp_jax.core._observable import Function
from pfp_jax.core._results import STATIC, Record, Result, summary
from pfp_jax.grid_solvers._grid_passage import GridMeans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Times = Float[ArrayLike, "*times"] | Sequence[Any]

END_SLACK = 1e-6
"""Of the times at the ends of a span: room for float32's rounding."""
_FRAMES, _PIXELS = 120, {1: 300, 2: 128}
_SHOWN_SHARE, _WIDEST_RATIO = 0.99, 300
"""A picture shows this share of the exits. If its last is so many times later than its first
quarter, its axis is logarithmic."""
_UNRESOLVED = 0.05
"""Reading a density whose error is above this gives a warning."""


class Law(Protocol):
    """A pytree that knows the law at each of the model's own times."""

    def density(self, t: Time, x: Float[AnyArray, "... dim"]) -> Float[AnyArray, "..."]: ...
    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]: ...
    def mass(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]: ...
    def box(self, t: float) -> Ends:
        """The states that a picture should show."""

    def marginal(self, t: float, axes: tuple[int, ...], x: np.ndarray) -> np.ndarray:
        """The density of some coordinates, at points that hold those alone."""


class Curves(Protocol):
    """A pytree that knows the distribution of an exit, at times of 0 or more from the start."""

    def survival(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]: ...
    def rates(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times exits"]: ...


class Film(NamedTuple):
    """The marginal of one or two coordinates on equal cells, for a picture."""

    grid: Grid
    times: Float[np.ndarray, " frames"]
    at: Callable[[float], Float[np.ndarray, "*shape"]]

    @property
    def dim(self) -> int:
        return self.grid.dim


def _as_times(t: Times) -> Float[AnyArray, "*times"]:
    try:
        times = namespace(t).asarray(t, float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if not is_traced(times) and np.isnan(times).any():
        raise ValueError(f"`t` must be a time or an array of times, but got {t!r}.")
    return times


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _FromStart(Result):
    """One that came out of `jax.vmap` is a batch, and what is read has the batch's axes first."""

    t0: Float[AnyArray, "*batch"]
    period: Float[AnyArray, "*batch"]
    settings: Record
    diagnostics: Record

    def _each(self, read: Callable[[Self], T]) -> T:
        if np.ndim(self.t0):
            return jax.vmap(lambda member: member._each(read))(self)
        return read(jax.tree.map(on_host, self))

    def _summary(self, title: str, lines: dict[str, Any]) -> str:
        title = f"{title}, by {self.settings['method']}"
        if "shape" in self.settings:
            title += f" on {'×'.join(map(str, self.settings['shape']))} cells"
        if np.ndim(self.t0):
            title, lines = f"A batch {np.shape(self.t0)} of: {title}", {}
        for name, value in lines.items():
            title += f"\n  {name}: {'traced' if is_traced(value) else format(value, '.7g')}"
        return summary(title, self.diagnostics)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolution(_FromStart):
    """The law of X(t) for t0 ≤ t ≤ t0 + duration. Call it as `flow(t, x)` for the density.

    With absorbing walls it is the law of the paths that are left, and integrates to `mass(t)`.

    Attributes:
        t0, duration: the span of the model's own time that it covers.
        period, dim: the model's.
        settings: what `evolve` was asked for, and what it chose.
        diagnostics: what it measured, with its `error_estimate` and any `"warnings"`.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> flow = pfp.evolve(sde, [0.0], 4.0, grid=pfp.Grid([(-5, 5)], 64))
        >>> print(f"{flow.expect(lambda x: x[0], np.pi):.3f}")  # (sin t − cos t + exp(−t))/2
        0.522
    """

    duration: Float[AnyArray, "*batch"]
    dim: int = field(metadata=STATIC)
    _law: Law
    _errors: Float[AnyArray, "*batch 2 probes"]
    """Some times since t0, rising, and the density's error at each."""

    def _within(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]:
        """The times, checked. Traced ones are NaN outside the span, and so is what is read."""
        xp, end = namespace(t, self.t0, self.duration), self.t0 + self.duration
        slack = END_SLACK * xp.maximum(abs(self.t0), abs(end))
        is_inside = without_derivatives((t >= self.t0 - slack) & (t <= end + slack))
        if not is_traced(is_inside) and not np.all(is_inside):
            first, last = map(float, without_derivatives((self.t0, end)))
            raise ValueError(
                f"`t` must lie from t0 = {first:.7g} to t0 + duration = {last:.7g}. It is the "
                f"model's own time, not the time since the start."
            )
        nearest = xp.where(t < self.t0, self.t0, xp.where(t > end, end, t))
        return xp.where(is_inside, nearest, np.nan)

    def __call__(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """The density at one time `t`, and at points `x` of shape `(..., dim)`."""

        def read(flow: Self) -> Float[AnyArray, "..."]:
            flow._check_resolved(time := flow._within(as_time(t)))
            with jax.named_scope(SMOOTH):
                return flow._law.density(time, as_points(x, self.dim))

        return self._each(read)

    def _check_resolved(self, t: Float[AnyArray, ""]) -> None:
        error = self.error(t) if self.settings["method"] == "grid" else 0
        if not is_traced(error) and error > max(_UNRESOLVED, self.diagnostics["error_estimate"]):
            warn(
                f"At t={float(t):.4g} the density is too narrow for the grid, and its error may be "
                f"{error:.2g}. Means err far less. To resolve it, evolve for about this long."
            )

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        """∫ fn(x) u(t, x) dx at one time `t`, for a JAX function `fn` of one point.

        It may give an array, or jump. With absorbing walls, divide by `mass(t)` for the mean over
        the paths that are left.
        """
        return self._each(
            lambda flow: flow._law.expect(as_observable(fn, self.dim), flow._within(as_time(t)))
        )

    def mass(self, t: Times) -> Float[AnyArray, "*times"]:
        """The probability of not having been absorbed, at one time `t` or many."""
        return self._each(lambda flow: flow._law.mass(flow._within(_as_times(t)))[()])

    def error(self, t: Times) -> Float[AnyArray, "*times"]:
        """The density's estimated relative L2 error at `t`, large just after a point start."""

        def read(flow: Self) -> Float[AnyArray, "*times"]:
            ages = flow._within(_as_times(t)) - flow.t0
            return namespace(ages, flow._errors).interp(ages, *flow._errors)

        return self._each(read)

    def _telling_times(self, count: int) -> Float[np.ndarray, " times"]:
        """Even times after the start, or as many of those at which paths were kept."""
        if (kept := self.settings.get("times")) is not None:
            return np.unique(np.quantile(kept, np.linspace(1, 0, count), method="nearest"))
        return np.linspace(self.t0, self.t0 + self.duration, count + 1)[1:]

    def _film(self, axes: tuple[int, ...], t: float | None = None) -> Film:
        """Over the states that are reached at `t`, or else at any time."""
        times = self._telling_times(_FRAMES)
        boxes = np.array([self._law.box(time) for time in (times if t is None else [t])])
        bounds = np.transpose([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])[list(axes)]
        grid = Grid(bounds, _PIXELS[len(axes)])
        return Film(grid, times, lambda t: self._law.marginal(self._within(t), axes, grid.points))

    def plot(self, t: float | None = None, **options: Any) -> "Figure":
        """One coordinate through all the time, or two at `t`, which by default is the end.

        It takes the `options` of `pfp.plot.heat_map`.
        """
        from pfp_jax.plot import heat_map  # late, as plot sits above this and is slow to load

        return heat_map(self, t, **options)

    def __repr__(self) -> str:
        return self._summary("Evolution", {"t0": self.t0, "duration": self.duration})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FirstPassage(_FromStart):
    """The distribution of τ, the time from t0 until the first exit.

    Attributes:
        mean, variance: of τ. They are infinite if their integrals diverge.
        exits: for each absorbing wall, its coordinate and "low" or "high"; then (None, "region").
        shares: the probability of leaving by each. What they lack of 1 never leaves.
        t0: the model's time at the start.
        period, dim: the model's.
        settings: what `first_passage` was asked for, and what it chose.
        diagnostics: what it measured, with its `error_estimate` and any `"warnings"`.

    Examples:
        >>> walls = pfp.Walls(-jnp.inf, 1.0, absorbing="high")
        >>> sde = pfp.PeriodicSDE(lambda t, x: 2 + 0 * x, 1.0, 1.0, 1, axes={0: walls})
        >>> passage = pfp.first_passage(sde, 0.0, grid=pfp.Grid([(-4, 1)], 100))
        >>> print(f"{passage.mean:.3f} {passage.variance:.3f}")  # exactly 1/2 and 1/8
        0.500 0.125
    """

    mean: Float[AnyArray, "*batch"]
    variance: Float[AnyArray, "*batch"]
    shares: Float[AnyArray, "*batch exits"]
    exits: tuple[tuple[int | None, str], ...] = field(metadata=STATIC)
    dim: int = field(metadata=STATIC)
    _curves: Curves
    _means: GridMeans | None = None

    def survival(self, t: Times) -> Float[AnyArray, "*times"]:
        """P(τ > t), at one time `t` since the start or at many."""

        def read(passage: Self) -> Float[AnyArray, "*times"]:
            xp = namespace(times := _as_times(t), passage)
            values = passage._curves.survival(xp.maximum(times, 0))
            return xp.where((times < 0) | (values > 1), 1, xp.where(values < 0, 0, values))[()]

        return self._each(read)

    def density(self, t: Times, exit: int | None = None) -> Float[AnyArray, "*times"]:
        """−d/dt of the survival, at one time `t` since the start or at many.

        With `exit`, a position in `exits`, it is the part that leaves there.
        """
        if exit is not None and exit not in range(len(self.exits)):
            raise ValueError(
                f"`exit` must be a number from 0 to {len(self.exits) - 1}, for one of the exits "
                f"{self.exits}, but got {exit!r}."
            )

        def read(passage: Self) -> Float[AnyArray, "*times"]:
            xp = namespace(times := _as_times(t), passage)
            rates = passage._curves.rates(xp.maximum(times, 0))
            values = rates.sum(axis=-1) if exit is None else rates[..., exit]
            return xp.where((times < 0) | (values < 0), 0, values)[()]

        return self._each(read)

    def mean_from(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """The mean time to an exit from other states `x`, `(..., dim)`, at the model's time `t`.

        It is periodic in t, and NaN beyond the walls and where the grid's box is too near its end.
        """
        if self._means is None:
            raise ValueError(
                "The mean from other starts needs a grid and a finite mean, and this result has "
                f"method={self.settings['method']!r} and mean={self.mean}. Call first_passage from "
                f"each start."
            )
        return self._each(lambda passage: passage._means(as_time(t), as_points(x, self.dim)))  # type: ignore[misc]

    @property
    def _exit_names(self) -> list[str]:
        return [
            "the region's edge"
            if axis is None
            else f"the {end} end of {name_of(self.settings, axis)}"
            for axis, end in self.exits
        ]

    def _telling_times(self, count: int) -> Float[np.ndarray, " count"]:
        """Times that show the distribution: even from 0, or else geometric."""
        times = self.period * np.geomspace(1e-30, 1e30, 1201)
        left = np.fmax.accumulate(1 - self.survival(times))
        first, early, last = (
            times[np.argmax(left >= share * left[-1])] for share in (1e-3, 0.25, _SHOWN_SHARE)
        )
        if last > _WIDEST_RATIO * early:
            return np.geomspace(first, last, count)
        return np.linspace(0, last, count)

    def plot(self, **options: Any) -> "Figure":
        """The density by each exit, and the survival, with the `options` of `pfp.plot.passage`."""
        from pfp_jax.plot import passage  # late, as plot sits above this and is slow to load

        return passage(self, **options)

    def __repr__(self) -> str:
        if np.ndim(self.t0):
            return self._summary("First passage", {})
        lines = {"mean": self.mean, "variance": self.variance}
        for name, share in zip(self._exit_names, self.shares, strict=True):
            lines[f"share at {name}"] = share
        is_infinite = not is_traced(self.mean) and np.isinf(self.mean)
        return self._summary("First passage" + " with an infinite mean" * bool(is_infinite), lines)
