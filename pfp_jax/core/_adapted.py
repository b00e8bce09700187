"""Densities on a mesh of their own: stretched, and kept only where there is mass."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host
from pfp_jax._runtime._switches import SMOOTH
from pfp_jax.core import _checks
from pfp_jax.core._density import Points, Time, as_points, as_time, traced_observable
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import Layers, resampled
from pfp_jax.core._names import settings_of_axes
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._results import STATIC, Record
from pfp_jax.core._stretch import Stretches, from_mesh, slopes, to_mesh

POINTS = 8
"""Of the polynomials that interpolate such a density, along each axis and in time."""
_VIEW_CELLS = 2**18
"""Of `values` in one layer: 67 MB in 32 layers."""
_VIEW_CELLS_ALONG_AXIS = 2**12
_VIEW_LAYERS = 32
_RIPPLE = 1e-4
"""A cell with less than this share of the fullest one's mass may owe it to the stencil alone."""
_BATCH_VALUES = 2**24
"""Layers are filled in, for an observable that jumps, until they hold this many values."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mesh:
    """The masses of the occupied cells of a grid in stretched coordinates, at equal times."""

    grid: Grid = field(metadata=STATIC)
    stretches: Stretches = field(metadata=STATIC)
    edges: Edges = field(metadata=STATIC)
    cells: Int[AnyArray, "layers most"]
    """Flat indices. A layer with fewer is padded with cell 0 and no mass."""
    masses: Float[AnyArray, "layers most"]

    def layer(self, phase: Float[ArrayLike, ""]) -> Float[AnyArray, "*shape"]:
        """The mass of every cell."""
        rows, weights = Layers(self.grid.layers, POINTS).stencil(phase)
        xp = namespace(self, phase)
        cells = xp.asarray(self.cells)[rows].ravel()
        masses = (weights[:, None] * xp.asarray(self.masses)[rows]).ravel()
        if xp is jnp:
            return jnp.zeros(self.grid.cells).at[cells].add(masses).reshape(self.grid.shape)
        return np.bincount(cells, masses, self.grid.cells).reshape(self.grid.shape)

    def states(self, cells: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n dim"]:
        """The centres of some cells, in the model's coordinates."""
        return from_mesh(self.stretches, self.grid._centres(cells))

    def marginal(self, kept: tuple[int, ...]) -> "Mesh":
        def pick(items: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(items[axis] for axis in kept)

        grid = Grid(pick(self.grid.bounds), pick(self.grid.shape), self.grid.layers)
        layers = []
        for cells, masses in zip(on_host(self.cells), on_host(self.masses), strict=True):
            index = np.unravel_index(cells, self.grid.shape)
            own, places = np.unique(
                np.ravel_multi_index(pick(index), grid.shape), return_inverse=True
            )
            layers.append((own, np.bincount(places, masses)))
        return Mesh(grid, pick(self.stretches), pick(self.edges), *stacked(layers))

    def frame(self) -> GridDensity:
        """With no values: it interpolates and integrates the layers that it is handed."""
        return GridDensity(
            grid=self.grid,
            period=1.0,
            settings=Record(),
            diagnostics=Record(),
            _nodal=np.empty((0, *self.grid.shape)),
            _timeline=Layers(self.grid.layers, POINTS),
            _edges=self.edges,
            _points=POINTS,
        )

    def sampled(self, phase: Float[ArrayLike, ""], view: Grid) -> Float[AnyArray, "*shape"]:
        """The density at the centres of a grid in the model's coordinates."""
        axes = [s.forward(x) if s else x for s, x in zip(self.stretches, view.axes, strict=True)]
        pairs = zip(self.stretches, axes, strict=True)
        scales = functools.reduce(
            np.multiply.outer, [s.slope(y) if s else 0 * y + 1 for s, y in pairs]
        )
        values = resampled(self.layer(phase), self.grid, self.edges, axes, POINTS)
        return values * scales / self.grid.cell_volume


def stacked(
    layers: Sequence[tuple[Int[np.ndarray, " _"], Float[np.ndarray, " _"]]],
) -> tuple[Int[np.ndarray, "layers most"], Float[np.ndarray, "layers most"]]:
    """The `cells` and the `masses` of a mesh."""
    shape = len(layers), max(len(cells) for cells, _ in layers)
    all_cells, all_masses = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    for row, (cells, masses) in enumerate(layers):
        all_cells[row, : len(cells)], all_masses[row, : len(cells)] = cells, masses
    return all_cells, all_masses


def _view_grid(mesh: Mesh, bounds: Float[ArrayLike, "dim 2"]) -> Grid:
    """As fine as the mesh's finest cells, if that is not too many."""
    middles = np.array([np.abs(y).min() for y in mesh.grid.axes])
    finest = mesh.grid.spacing / slopes(mesh.stretches, middles)
    cells = np.minimum(np.ptp(bounds, axis=1) / finest, _VIEW_CELLS_ALONG_AXIS)
    shrink = min(1, (_VIEW_CELLS / cells.prod()) ** (1 / len(cells)))
    return Grid(bounds, np.ceil((shrink * cells).round(6)), _VIEW_LAYERS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdaptedDensity(GridDensity):
    """A density that is too thin, too fast or too widely spread for one grid of equal cells.

    Calls, expectations and marginals read it from a finer mesh of its own. `values` only samples
    it, on `grid`, and may miss its finest features.

    Attributes:
        grid: the cells on which `values`, pictures and xarray sample it.
        period, settings, diagnostics: as for any `GridDensity`.

    Examples:
        `periodic_density` returns one where it needs to, as in `examples/strange_attractor.py`. Any
        code for a `GridDensity` reads it.

        >>> issubclass(pfp.AdaptedDensity, pfp.GridDensity)
        True
    """

    _mesh: Mesh

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        bounds: Float[ArrayLike, "dim 2"],
        period: float,
        settings: Record,
        diagnostics: Record,
    ) -> "AdaptedDensity":
        """From a solver's `mesh` and the `bounds` to show, with its `period`, `settings` and
        `diagnostics`.
        """
        grid, timeline = _view_grid(mesh, bounds), Layers(_VIEW_LAYERS, points=2)
        return cls(
            grid=grid,
            period=period,
            settings=settings,
            diagnostics=diagnostics,
            _nodal=np.array([mesh.sampled(phase, grid) for phase in timeline.nodes]),
            _timeline=timeline,
            _edges=mesh.edges,
            _points=2,
            _mesh=mesh,
        )

    def _phase(self, t: Time) -> Float[AnyArray, ""]:
        self._require_single("A density on a mesh of its own")
        return as_time(t) / on_host(self.period)

    def at(self, t: Time) -> Float[AnyArray, "*shape"]:
        return self._mesh.sampled(self._phase(t), self.grid)

    def __call__(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        mesh = self._mesh
        with jax.named_scope(SMOOTH):
            y = to_mesh(mesh.stretches, as_points(x, self.dim))
            masses = mesh.frame()._interpolate(mesh.layer(self._phase(t)), y)
            return masses * slopes(mesh.stretches, y).prod(axis=-1) / mesh.grid.cell_volume

    def _quadrature(self, t: Time) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        masses = self._mesh.layer(self._phase(t)).ravel()
        cells = np.flatnonzero(masses != 0)
        return self._mesh.states(cells), masses[cells]

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        observable = traced_observable(fn, self.dim)
        if not observable.is_smooth or is_traced(self._mesh, t):
            return self._by_all_cells(observable, [self._phase(t)])[0]
        return _weighted_sum(observable, *self._quadrature(t))

    def _through_period(self, observable: Observable) -> tuple[Layers, Inexact[AnyArray, "..."]]:
        self._require_values("An average over the period")
        mesh, timeline = self._mesh, Layers(self._mesh.grid.layers, POINTS)
        if not observable.is_smooth:
            size = max(
                1, _BATCH_VALUES // math.prod(np.take(mesh.grid.shape, observable.coordinates))
            )
            batches = [timeline.nodes[k : k + size] for k in range(0, timeline.count, size)]
            found = [self._by_all_cells(observable, phases) for phases in batches]
            return timeline, namespace(found).concatenate(found)
        layers = zip(on_host(mesh.cells), on_host(mesh.masses), strict=True)
        found = [_weighted_sum(observable, mesh.states(cells), masses) for cells, masses in layers]
        return timeline, namespace(found).stack(found)

    def _by_all_cells(
        self, observable: Observable, phases: Sequence[Any] | Float[np.ndarray, " phases"]
    ) -> Inexact[AnyArray, "phases ..."]:
        """By a grid's own rule, which follows a jump through the cells that it cuts."""
        mesh, kept, own = self._mesh, observable.coordinates, observable.on_own_coordinates()
        whole, stretches = mesh.frame(), tuple(mesh.stretches[axis] for axis in kept)
        frame = whole._frame_of(kept)
        stretched = Observable.of(
            lambda y: own.value(from_mesh(stretches, y)), len(kept), in_float64=not own.is_traced
        )
        layers = [whole._sum_over_others(mesh.layer(phase), kept) for phase in phases]
        densities = namespace(layers).stack(layers) / mesh.grid.cell_volume
        at_centres = stretched(frame.grid.points.reshape(-1, len(kept)))
        integrals = frame._rules.integrate(stretched, at_centres, densities)
        return integrals.reshape(len(phases), *observable.shape)

    def marginal(self, axes: int | Sequence[int]) -> "AdaptedDensity":
        kept = _checks.axis_list("axes", axes, self.dim)
        self._require_values("`marginal`")
        if kept == tuple(range(self.dim)):
            return self
        bounds = np.take(self.grid.bounds, kept, axis=0)
        settings = settings_of_axes(self.settings, kept)
        return self.of(self._mesh.marginal(kept), bounds, self.period, settings, self.diagnostics)

    def _summary(self, title: str) -> str:
        grid, most = self._mesh.grid, self._mesh.cells.shape[-1]
        cells = f"{most} of {'×'.join(map(str, grid.shape))} cells × {grid.layers} layers"
        return super()._summary(f"{type(self).__name__} on {cells}")


def _weighted_sum(
    observable: Observable, x: Float[np.ndarray, "n dim"], masses: Float[np.ndarray, " n"]
) -> Inexact[AnyArray, "..."]:
    """Far out, the mesh may reach where `fn` is not defined, as the logarithm is not below zero."""
    values = observable(x)
    xp = namespace(values)
    is_ripple = ~xp.isfinite(values) & (np.abs(masses) < _RIPPLE * masses.max())[:, None]
    return (
        (masses[:, None] * xp.where(is_ripple, 0, values)).sum(axis=0).reshape(observable.shape)[()]
    )
