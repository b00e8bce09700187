"""Functions and densities stored on a grid."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host, read_only
from pfp_jax._runtime._switches import SMOOTH
from pfp_jax._runtime._tracing import untraced
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Circle, Edge
from pfp_jax.core._density import Density, Points, Time, as_observable, as_points, as_time
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._interpolation import Layers, Stencil, stencil
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._quadrature import Quadrature
from pfp_jax.core._results import STATIC, Record, Result
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._tails import tails_of

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")

_PERIOD_TOLERANCE = 1e-6
"""Room for a period that has been through float32."""


class Timeline(Protocol):
    """The phases at which a function is stored, and how to read between them."""

    @property
    def nodes(self) -> Float[np.ndarray, " nodes"]: ...
    @property
    def quadrature(self) -> Float[np.ndarray, " nodes"]: ...
    @property
    def is_whole(self) -> bool: ...
    def stencil(self, phase: Float[ArrayLike, ""]) -> Stencil: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridFunction(Result):
    """A periodic function of time and state, known at the centres of a grid's cells.

    One that came out of `jax.vmap` is a batch, and what is read from it has the batch's axes first.
    """

    grid: Grid = field(metadata=STATIC)
    period: float | Float[AnyArray, "*batch"]
    _nodal: Inexact[AnyArray, "*batch nodes shape"]
    _timeline: Timeline = field(metadata=STATIC)
    _edges: Edges = field(metadata=STATIC)
    _points: int = field(metadata=STATIC)
    """How many cells along each axis an interpolated value draws on."""
    _weights: tuple[tuple[float, ...], ...] | None = field(default=None, metadata=STATIC)
    """Quadrature weights along each axis, in cell widths; None for the midpoint rule."""

    @property
    def dim(self) -> int:
        return self.grid.dim

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._nodal.shape[: -self.dim - 1]

    def _require_single(self, purpose: str) -> None:
        if self._batch_shape:
            raise ValueError(
                f"{purpose} takes one density, but this is a batch of shape {self._batch_shape}. "
                f"Call it inside jax.vmap, or take one by jax.tree.map(lambda a: a[i], batch)."
            )

    def _require_values(self, purpose: str) -> None:
        if is_traced(self._nodal, self.period):
            raise TypeError(
                f"{purpose} needs the density's values, which JAX is tracing. Return the density "
                f"from jit, vmap or grad, and call it outside."
            )
        self._require_single(purpose)

    def _for_each(self, read: Callable[[Self], T]) -> T:
        """What `read` gives for each member of a batch."""

        def member(nodal: AnyArray, period: AnyArray) -> T:
            return read(dataclasses.replace(self, _nodal=nodal, period=period))

        periods = namespace(self.period).broadcast_to(self.period, self._batch_shape)
        return jax.vmap(member)(self._nodal, periods)

    @property
    def _phases(self) -> Float[np.ndarray, " layers"]:
        stored = isinstance(self._timeline, Layers)
        return self._timeline.nodes if stored else np.arange(self.grid.layers) / self.grid.layers

    @property
    def times(self) -> Float[AnyArray, "*batch layers"]:
        """The time of each layer of `values`."""
        return on_host(self.period)[..., None] * self._phases

    @property
    def values(self) -> Inexact[AnyArray, "*batch layers shape"]:
        """The function at `times` and the cell centres."""
        if isinstance(self._timeline, Layers):
            return self._nodal
        # A tracer that was kept would outlive the transformation that made it.
        return self._at_layers() if is_traced(self._nodal) else self._kept_values

    @functools.cached_property
    def _kept_values(self) -> Inexact[np.ndarray, "*batch layers shape"]:
        return read_only(self._at_layers())

    def _at_layers(self) -> Inexact[AnyArray, "*batch layers shape"]:
        layers = [self._at(phase) for phase in self._phases]
        return namespace(layers).stack(layers, axis=-self.dim - 1)

    def at(self, t: Time) -> Inexact[AnyArray, "*batch shape"]:
        """The function at any one time, at the cell centres."""
        if self._batch_shape:
            return self._for_each(lambda member: member.at(t))
        return self._at(as_time(t) / on_host(self.period))

    def _at(self, phase: Float[ArrayLike, ""]) -> Inexact[AnyArray, "*batch shape"]:
        indices, weights = self._timeline.stencil(phase)
        xp, time_axis = namespace(self._nodal, weights), -self.dim - 1
        layers = xp.take(xp.asarray(self._nodal), indices, axis=time_axis)
        return (weights.reshape(-1, *[1] * self.dim) * layers).sum(axis=time_axis)

    def __call__(self, t: Time, x: Points) -> Inexact[AnyArray, "..."]:
        """Interpolate to one time and points of shape `(..., dim)`; zero outside the box."""
        if self._batch_shape:
            return self._for_each(lambda member: member(t, x))
        with jax.named_scope(SMOOTH):
            return self._interpolate(self.at(t), as_points(x, self.dim))

    def _interpolate(
        self, layer: Inexact[AnyArray, "*shape"], x: Float[AnyArray, "... dim"]
    ) -> Inexact[AnyArray, "..."]:
        xp = namespace(layer, x)
        layer, x = xp.asarray(layer), xp.asarray(x)
        *leading, last = (self._stencil(axis, x[..., axis]) for axis in range(self.dim))
        total = 0.0
        # One row of the tensor stencil at a time, so that memory does not grow as points^dim.
        for row in itertools.product(*(range(indices.shape[-1]) for indices, _ in leading)):
            chosen = [
                (indices[..., k, None], weights[..., k, None])
                for (indices, weights), k in zip(leading, row, strict=True)
            ]
            indices, weights = zip(*chosen, last, strict=True)
            total = total + (functools.reduce(xp.multiply, weights) * layer[indices]).sum(axis=-1)
        low, high = np.transpose(self.grid.bounds)
        has_ends = np.array(self._edges)[:, 0] != Edge.WRAP
        outside = (((x < low) | (x > high)) & has_ends).any(axis=-1)
        return xp.where(outside, 0.0, total)[()]

    def _stencil(self, axis: int, coordinate: Float[AnyArray, "..."]) -> Stencil:
        xp, (low, high), size = namespace(coordinate), self.grid.bounds[axis], self.grid.shape[axis]
        wraps = self._edges[axis][0] == Edge.WRAP
        if wraps:
            coordinate = Circle(low, high).wrap(coordinate)
        position = (xp.clip(coordinate, low, high) - low) / self.grid.spacing[axis] - 0.5
        if self._points <= 2 and not wraps:  # extrapolation could turn a histogram negative
            position = xp.clip(position, 0, size - 1)
        open_ends = [edge == Edge.OPEN for edge in self._edges[axis]]
        return stencil(xp.asarray(position), size, self._points, wraps, open_ends)

    def __repr__(self) -> str:
        cells = "×".join(map(str, self.grid.shape))
        title = f"{type(self).__name__} on {cells} cells × {len(self._phases)} layers"
        return f"A batch {self._batch_shape} of {title}" if self._batch_shape else title


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridDensity(GridFunction, Density):
    """A periodic density on a grid. Each layer integrates to the probability of the box.

    Attributes:
        values: shape `(layers, *shape)`, at `times` and the cell centres `grid.axes`.
        settings: what the method was asked for and what it chose.
        diagnostics: what it measured, with any `"warnings"` it gave.
    """

    settings: Record
    diagnostics: Record
    _groups: Float[np.ndarray, "groups layers *shape"] | None = None
    """Counts from independent groups of samples, which give a histogram its standard error."""
    _exposure: Float[np.ndarray, "groups layers"] | None = None
    """Each group's number of samples, in or out of the box, times the cell volume."""

    @classmethod
    def from_values(
        cls, grid: Grid, values: Float[ArrayLike, " layers *shape"], period: float
    ) -> "GridDensity":
        """Your own estimate at the layers and cell centres, to `project` or to draw."""
        _checks.instance("grid", grid, Grid)
        if is_traced(values):
            raise TypeError(
                "`values` is traced by JAX, and so cannot be checked. Make the density outside "
                "jit, vmap and grad, and pass it in."
            )
        if np.iscomplexobj(values):
            raise TypeError("`values` is complex, but a density is real. Pass values.real.")
        values, shape = np.array(values, dtype=float), (grid.layers, *grid.shape)
        if values.shape != shape or not np.isfinite(values).all():
            raise ValueError(
                f"`values` must be finite and of shape {shape}, with the layers first, but have "
                f"shape {values.shape} and {np.sum(~np.isfinite(values))} entries that are not."
            )
        return cls(
            grid=grid,
            period=_checks.positive("period", period),
            settings=Record(method="given values"),
            diagnostics=Record(),
            _nodal=values,
            _timeline=Layers(grid.layers, points=2),
            _edges=edges_of(grid, (None,) * grid.dim),
            _points=2,
        )

    @functools.cached_property
    def _rules(self) -> Quadrature:
        weights = self._weights or [np.ones(size) for size in self.grid.shape]
        return Quadrature(self.grid, self._edges, self._points, tuple(map(np.asarray, weights)))

    @property
    def _volumes(self) -> Float[np.ndarray, "*shape"]:
        return self._rules.volumes

    @property
    def standard_error(self) -> Float[AnyArray, "*batch layers shape"] | None:
        """Of each entry of a histogram's `values`; None for a density that is not a histogram."""
        if self._groups is None:
            return None
        if is_traced(self._groups, self._exposure, self._nodal):
            return standard_error(self._groups, self._exposure, self._nodal)
        return self._kept_standard_error

    @functools.cached_property
    def _kept_standard_error(self) -> Float[np.ndarray, "*batch layers shape"]:
        arrays = map(np.asarray, (self._groups, self._exposure, self._nodal))
        return read_only(standard_error(*arrays))

    def _quadrature(self, t: float) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        return self.grid.points.reshape(-1, self.dim), (self.at(t) * self._volumes).ravel()

    def _integrate(
        self, observable: Observable, layers: Float[AnyArray, " layers *shape"]
    ) -> Inexact[AnyArray, "layers ..."]:
        """∫ fn u dx for each of some layers of u, with a warning if the box cuts it short."""
        rules, centres = self._rules, self.grid.points.reshape(-1, self.dim)
        if observable.is_traced or is_traced(layers):
            return self._integrals(observable, observable.at_once(centres), layers)
        mean = layers.mean(axis=0)
        tails = tails_of(
            self.grid,
            self._edges,
            mean * rules.volumes,
            is_counted=self._groups is not None,
            is_automatic=bool(self.settings.get("automatic")),
        )
        values = observable.at_once(np.vstack([centres, *tails.points]))
        inside, outside = np.split(values, [len(centres)])
        integrals = self._integrals(observable, inside, layers)
        sizes = abs(integrals).mean(axis=0).ravel()
        if tails.warnings(outside, sizes):  # it may be small only by cancelling, so use E|fn|
            sizes = np.fmax(sizes, rules.at_centres(abs(inside), abs(mean)[None])[0])
            warn(*tails.warnings(outside, sizes))
        return integrals

    def _integrals(
        self,
        observable: Observable,
        at_centres: Inexact[AnyArray, "cells size"],
        layers: Float[AnyArray, " layers *shape"],
    ) -> Inexact[AnyArray, "layers ..."]:
        rules, kept, shape = self._rules, observable.coordinates, observable.shape
        if len(kept) < self.dim and not observable.is_smooth:
            # On a marginal, a threshold in one coordinate is a point and no longer a surface.
            rules, layers = self._frame_of(kept)._rules, self._sum_over_others(layers, kept)
            observable = observable.on_own_coordinates()
            at_centres = observable(rules.grid.points.reshape(-1, len(kept)))
        return rules.integrate(observable, at_centres, layers).reshape(len(layers), *shape)

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        """∫ fn(x) u(t, x) dx over the box, for a JAX function of one point.

        `fn` may give an array, may be complex, and may jump or have kinks: `x[0] > 0` gives a
        probability. If much of the expectation lies outside the box, a plain call warns.
        """
        if self._batch_shape:
            return self._for_each(lambda member: member.expect(fn, t))
        observable = Observable.of(as_observable(fn), self.dim)
        return self._integrate(observable, self.at(t)[None])[0]

    def _sum_over_others(
        self, array: Float[AnyArray, "..."], kept: tuple[int, ...]
    ) -> Float[AnyArray, "..."]:
        """Integrate over the coordinates not kept. The array's last axes are the grid's."""
        dropped = [axis for axis in range(self.dim) if axis not in kept]
        lead, weights = array.ndim - self.dim, self._rules.axis_weights
        array = on_host(array).transpose(*range(lead), *(lead + i for i in (*kept, *dropped)))
        for axis in reversed(dropped):
            array = (array * (weights[axis] * self.grid.spacing[axis])).sum(axis=-1)
        return array

    def _frame_of(self, kept: tuple[int, ...]) -> "GridDensity":
        """With the grid of some coordinates, but still the old values."""

        def pick(items: tuple) -> tuple:
            return tuple(items[axis] for axis in kept)

        return dataclasses.replace(
            self,
            grid=Grid(pick(self.grid.bounds), pick(self.grid.shape), self.grid.layers),
            _edges=pick(self._edges),
            _weights=None if self._weights is None else pick(self._weights),
        )

    def marginal(self, axes: int | Sequence[int]) -> "GridDensity":
        """The density of one coordinate, or of several in the order given, within the box."""
        kept = _checks.axis_list("axes", axes, self.grid.dim)
        return dataclasses.replace(
            self._frame_of(kept),
            _nodal=self._sum_over_others(self._nodal, kept),
            _groups=None if self._groups is None else self._sum_over_others(self._groups, kept),
        )

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> "GridDensity":
        self._require_values("A picture")
        return self.marginal(axes)

    def relative_error(self, exact: Callable[[Time, Points], ArrayLike]) -> float:
        """The relative L2 distance to `exact(t, x)`, over all layers and cell centres."""
        self._require_values("`relative_error`")
        points = self.grid.points
        with untraced():
            truth = np.stack([np.asarray(exact(t, points)) for t in self.times])
        return float(np.linalg.norm(on_host(self.values) - truth) / np.linalg.norm(truth))

    def to_xarray(self) -> "xarray.DataArray":
        """The values over coordinates t, x0, x1, ..., with settings and diagnostics as JSON."""
        import xarray  # slow to load, and most scripts never need it

        self._require_values("`to_xarray`")
        coords = {"t": self.times} | {f"x{i}": axis for i, axis in enumerate(self.grid.axes)}
        attrs = {
            "period": float(self.period),
            "settings": json.dumps(dict(self.settings), default=_as_list),
            "diagnostics": json.dumps(dict(self.diagnostics), default=_as_list),
        }
        return xarray.DataArray(np.array(self.values), coords, list(coords), "density", attrs)

    def __repr__(self) -> str:
        return self._summary(super().__repr__())


def _as_list(array: ArrayLike) -> Any:
    return np.asarray(array).tolist()


def check_density(sde: PeriodicSDE, density: GridDensity) -> None:
    """Check that a gridded density can belong to a model."""
    _checks.instance("sde", sde, PeriodicSDE)
    _checks.instance("density", density, GridDensity)
    density._require_single("This function")
    edges_of(density.grid, sde.axes)
    period = sde._checked().period
    if is_traced(period, density.period):
        return
    if abs(float(density.period) / period - 1) > _PERIOD_TOLERANCE:
        raise ValueError(
            f"`density` has period {density.period:.9g} but `sde` has {sde.period:.9g}. "
            f"Pass the model that the density came from."
        )


def standard_error(
    groups: Float[AnyArray, "*batch groups layers shape"],
    exposure: Float[AnyArray, "*batch groups layers"],
    mean: Float[AnyArray, "*batch layers shape"],
) -> Float[AnyArray, "*batch layers shape"]:
    """The error of a pooled histogram, from the scatter of its groups (a ratio estimator)."""
    xp, group_axis = namespace(groups, exposure, mean), exposure.ndim - 2
    samples = exposure.reshape(*exposure.shape, *[1] * (groups.ndim - exposure.ndim))
    groups, samples = xp.moveaxis(groups, group_axis, 0), xp.moveaxis(samples, group_axis, 0)
    squares = sum((counts - n * mean) ** 2 for counts, n in zip(groups, samples, strict=True))
    return xp.sqrt(squares * len(groups) / (len(groups) - 1)) / samples.sum(axis=0)
