"""Densities stored on a grid."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host, read_only
from pfp_jax._runtime._tracing import untraced
from pfp_jax.core import _checks
from pfp_jax.core._density import Density, Points, Time, traced_observable
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._grid_function import GridFunction, Timeline
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._names import renaming, settings_of_axes
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._quadrature import Quadrature
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._tails import tails_of

if TYPE_CHECKING:
    import xarray

_PERIOD_TOLERANCE = 1e-6
"""Room for a period that has been through float32."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridDensity(GridFunction, Density):
    """A periodic density on a grid. Each layer integrates to the probability of the box.

    `solve`, `monte_carlo`, `histogram` and `project` return one, and `from_values` wraps your own.
    Call it as `u(t, x)` at any time and any points.

    Attributes:
        grid: its cells and layers.
        period: T.
        values: shape `(layers, *shape)`, at `times` and the cell centres `grid.axes`.
        settings: what the method was asked for, and what it chose.
        diagnostics: what it measured, with any `"warnings"` that it gave.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> print(f"{u(0.0, [-0.5]):.3f}")  # the peak is 1/√π
        0.564
        >>> print(f"{u.expect(lambda x: x[0] > -0.5, 0.0):.3f}")  # a probability
        0.500
    """

    settings: Record
    diagnostics: Record
    _groups: Float[np.ndarray, "groups layers *shape"] | None = None
    """Counts from independent groups of samples, which give a histogram its standard error."""
    _exposure: Float[np.ndarray, "groups layers"] | None = None
    """Each group's number of samples, in or out of the box, times the cell volume."""
    _exits: Float[np.ndarray, "groups layers kinds"] | None = None
    """What each group's chains did at absorbing walls; see `sampling._exit_counts`."""

    @classmethod
    def from_values(
        cls, grid: Grid, values: Float[ArrayLike, " layers *shape"], period: float
    ) -> "GridDensity":
        """Your own estimate, to `project` or to draw.

        Args:
            grid: the cells and layers at which it is known.
            values: shape `(layers, *shape)`. Layer k is at the time kT/layers.
            period: T.
        """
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
        """∫ fn(x) u(t, x) dx over the box.

        If much of the expectation lies outside the box, a plain call warns.

        Args:
            fn: a JAX function of one point. It may give an array, may be complex, and may jump or
                have kinks: `x[0] > 0` gives a probability.
            t: one time.
        """
        if self._batch_shape:
            return self._for_each(lambda member: member.expect(fn, t))
        observable = traced_observable(fn, self.dim)
        return self._integrate(observable, self.at(t)[None])[0]

    def _through_period(self, observable: Observable) -> tuple[Timeline, Inexact[AnyArray, "..."]]:
        """An observable's expectation at each node of a timeline."""
        return self._timeline, self._integrate(observable, on_host(self._nodal))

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
            settings=settings_of_axes(self.settings, kept),
            _edges=pick(self._edges),
            _weights=None if self._weights is None else pick(self._weights),
        )

    def marginal(self, axes: int | Sequence[int]) -> "GridDensity":
        """The density of the one coordinate `axes`, or of several in that order, within the box."""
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
        """The values over t and the coordinates, by name, with settings and diagnostics as JSON."""
        import xarray  # slow to load, and most scripts never need it

        self._require_values("`to_xarray`")
        coords = {"t": self.times} | {f"x{i}": axis for i, axis in enumerate(self.grid.axes)}
        attrs = {
            "period": float(self.period),
            "settings": json.dumps(dict(self.settings), default=_as_list),
            "diagnostics": json.dumps(dict(self.diagnostics), default=_as_list),
        }
        array = xarray.DataArray(np.array(self.values), coords, list(coords), "density", attrs)
        return array.rename(renaming(self.settings, [*coords, "density"]))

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
