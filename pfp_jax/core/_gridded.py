"""Functions and densities stored on a grid."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace, read_only
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Circle
from pfp_jax.core._density import Density, as_observable, as_points, as_time, observe
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._interpolation import Layers, stencil
from pfp_jax.core._results import STATIC, Record, Result
from pfp_jax.core._sde import PeriodicSDE

if TYPE_CHECKING:
    import xarray


class Timeline(Protocol):
    """The phases at which a function is stored, and how to read between them."""

    @property
    def nodes(self) -> np.ndarray: ...
    @property
    def quadrature(self) -> np.ndarray: ...
    @property
    def is_whole(self) -> bool: ...
    def stencil(self, phase: Any) -> tuple[AnyArray, AnyArray]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridFunction(Result):
    """A periodic function of time and state, known at the centres of a grid's cells."""

    grid: Grid = field(metadata=STATIC)
    period: Any
    _nodal: Inexact[AnyArray, " nodes *shape"]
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
    def _phases(self) -> np.ndarray:
        stored = isinstance(self._timeline, Layers)
        return self._timeline.nodes if stored else np.arange(self.grid.layers) / self.grid.layers

    @property
    def times(self) -> Float[AnyArray, " layers"]:
        """The time of each layer of `values`."""
        return self._phases * self.period

    @functools.cached_property
    def values(self) -> Inexact[AnyArray, " layers *shape"]:
        """The function at `times` and the cell centres."""
        if isinstance(self._timeline, Layers):
            return self._nodal
        return read_only(namespace(self._nodal).stack([self._at(phase) for phase in self._phases]))

    def at(self, t: Any) -> Inexact[AnyArray, "*shape"]:
        """The function at any one time, at the cell centres."""
        return self._at(as_time(t) / self.period)

    def _at(self, phase: Any) -> AnyArray:
        indices, weights = self._timeline.stencil(phase)
        xp = namespace(self._nodal, weights)
        layers = xp.asarray(self._nodal)[indices]
        return (weights.reshape(-1, *[1] * self.grid.dim) * layers).sum(axis=0)

    def __call__(self, t: Any, x: Any) -> Inexact[AnyArray, "..."]:
        """Interpolate to one time and points of shape `(..., dim)`; zero outside the box."""
        layer, x = self.at(t), as_points(x, self.grid.dim)
        xp = namespace(layer, x)
        layer, outside, stencils = xp.asarray(layer), False, []
        for axis, ((low, high), size) in enumerate(
            zip(self.grid.bounds, self.grid.shape, strict=True)
        ):
            wrap = self._edges[axis][0] == "wrap"
            coordinate = Circle(low, high).fold(x[..., axis]) if wrap else x[..., axis]
            if not wrap:
                outside = outside | (coordinate < low) | (coordinate > high)
            position = (xp.clip(coordinate, low, high) - low) / self.grid.spacing[axis] - 0.5
            if self._points <= 2 and not wrap:  # extrapolation could turn a histogram negative
                position = xp.clip(position, 0, size - 1)
            open_ends = [edge == "open" for edge in self._edges[axis]]
            stencils.append(stencil(xp.asarray(position), size, self._points, wrap, open_ends))
        total = 0.0
        for corner in itertools.product(*(range(index.shape[-1]) for index, _ in stencils[:-1])):
            chosen = [
                (i[..., k, None], w[..., k, None])
                for (i, w), k in zip(stencils, corner, strict=False)
            ]
            indices, weights = zip(*chosen, stencils[-1], strict=True)
            total = total + (functools.reduce(xp.multiply, weights) * layer[indices]).sum(axis=-1)
        return xp.where(outside, 0.0, total)[()]

    def __repr__(self) -> str:
        cells = "×".join(map(str, self.grid.shape))
        return f"{type(self).__name__} on {cells} cells × {len(self._phases)} layers"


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
    def from_values(cls, grid: Grid, values: Any, period: float) -> "GridDensity":
        """Your own estimate at the layers and cell centres, to `project` or to draw."""
        _checks.instance("grid", grid, Grid)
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

    def _axis_weights(self, axis: int) -> np.ndarray:
        relative = np.ones(self.grid.shape[axis]) if self._weights is None else self._weights[axis]
        return np.asarray(relative) * self.grid.spacing[axis]

    @property
    def _volumes(self) -> Float[np.ndarray, "*shape"]:
        return functools.reduce(np.multiply.outer, map(self._axis_weights, range(self.grid.dim)))

    @functools.cached_property
    def standard_error(self) -> Float[np.ndarray, " layers *shape"] | None:
        """Of each entry of a histogram's `values`; None for a density that is not a histogram."""
        if self._groups is None or self._exposure is None:
            return None
        return read_only(standard_error(self._groups, self._exposure, self._nodal))

    def _quadrature(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.points.reshape(-1, self.dim), (self.at(t) * self._volumes).ravel()

    def _integrate(self, fn: Callable[[Any], Any], layers: AnyArray) -> AnyArray:
        observed = observe(fn, self.grid.points.reshape(-1, self.grid.dim))
        return contract((layers * self._volumes).reshape(len(layers), -1), observed)

    def expect(self, fn: Callable[[Any], Any], t: Any) -> AnyArray:
        """∫ fn(x) u(t, x) dx over the box, for a JAX function of one point."""
        return self._integrate(as_observable(fn), self.at(t)[None])[0]

    def _sum_over_others(self, array: Float[AnyArray, "..."], kept: tuple[int, ...]) -> AnyArray:
        dropped, lead = (
            [axis for axis in range(self.dim) if axis not in kept],
            array.ndim - self.dim,
        )
        array = array.transpose(*range(lead), *(lead + axis for axis in (*kept, *dropped)))
        for axis in reversed(dropped):
            array = (array * self._axis_weights(axis)).sum(axis=-1)
        return array

    def marginal(self, axes: Any) -> "GridDensity":
        """The density of one coordinate, or of several in the order given, within the box."""
        kept = _checks.axis_list("axes", axes, self.grid.dim)

        def pick(items: tuple) -> tuple:
            return tuple(items[axis] for axis in kept)

        return dataclasses.replace(
            self,
            grid=Grid(pick(self.grid.bounds), pick(self.grid.shape), self.grid.layers),
            _nodal=self._sum_over_others(self._nodal, kept),
            _edges=pick(self._edges),
            _weights=None if self._weights is None else pick(self._weights),
            _groups=None if self._groups is None else self._sum_over_others(self._groups, kept),
        )

    def relative_error(self, exact: Callable[[Any, Any], Any]) -> float:
        """The relative L2 distance to `exact(t, x)`, over all layers and cell centres."""
        points = self.grid.points
        truth = np.stack([np.asarray(exact(t, points)) for t in self.times])
        return float(np.linalg.norm(self.values - truth) / np.linalg.norm(truth))

    def to_xarray(self) -> "xarray.DataArray":
        """The values over coordinates t, x0, x1, ..., with settings and diagnostics as JSON."""
        import xarray  # slow to load, and most scripts never need it

        coords = {"t": self.times} | {f"x{i}": axis for i, axis in enumerate(self.grid.axes)}
        attrs = {
            "period": self.period,
            "settings": json.dumps(dict(self.settings)),
            "diagnostics": json.dumps(dict(self.diagnostics)),
        }
        return xarray.DataArray(np.array(self.values), coords, list(coords), "density", attrs)

    def __repr__(self) -> str:
        return self._summary(super().__repr__())


def check_density(sde: PeriodicSDE, density: GridDensity) -> None:
    """Check that a gridded density can belong to a model."""
    _checks.instance("sde", sde, PeriodicSDE)
    _checks.instance("density", density, GridDensity)
    edges_of(density.grid, sde.axes)
    if not is_traced(sde.period, density.period) and abs(density.period / sde.period - 1) > 1e-6:
        raise ValueError(
            f"`density` has period {density.period:.9g} but `sde` has {sde.period:.9g}. "
            f"Pass the model that the density came from."
        )


def standard_error(
    groups: Float[np.ndarray, "groups layers *shape"],
    exposure: Float[np.ndarray, "groups layers"],
    mean: Float[np.ndarray, " layers *shape"],
) -> Float[np.ndarray, " layers *shape"]:
    """The error of a pooled histogram, from the scatter of its groups (a ratio estimator)."""
    samples = exposure.reshape(*exposure.shape, *[1] * (mean.ndim - 1))
    squares = sum((counts - n * mean) ** 2 for counts, n in zip(groups, samples, strict=True))
    return np.sqrt(squares * len(groups) / (len(groups) - 1)) / samples.sum(axis=0)
