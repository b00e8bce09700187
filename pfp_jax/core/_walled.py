"""Densities that were solved for among absorbing walls."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace, on_host
from pfp_jax._runtime._switches import SMOOTH
from pfp_jax.core import _checks
from pfp_jax.core._chart import Chart, Ends
from pfp_jax.core._density import Points, Time, as_observable, as_points, as_time
from pfp_jax.core._grid_function import Timeline
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._kinks import REACH, Kink
from pfp_jax.core._observable import Function, Observable

T = TypeVar("T")
Phase = Float[ArrayLike, ""]

_OWN_ARRAYS = ("_nodal", "_timeline", "_rates", "_ends", "_kinks")


def _common_fields(density: GridDensity) -> dict[str, Any]:
    return {field.name: getattr(density, field.name) for field in dataclasses.fields(GridDensity)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WalledDensity(GridDensity):
    """A periodic density among absorbing walls, which knows its flux through them.

    With a reset it is the density of the free paths, and integrates to one less the share that is
    refractory. With none it is quasi-stationary: the law of the paths that have not been absorbed.
    `pfp.exit_rate` reads the flux. Where a wall moves, `values` samples the density on the fixed
    `grid`, but calls and expectations follow the wall.

    Attributes:
        grid, period, settings: as for any `GridDensity`.
        diagnostics: also hold the mean `firing_rate` or `escape_rate`, and the `refractory_mass`.

    Examples:
        >>> walls = pfp.Walls(-jnp.inf, 1.0, absorbing="high", reset=0.0, refractory=0.5)
        >>> neuron = pfp.PeriodicSDE(lambda t, v: 2 + 0 * v, 1.0, 1.0, 1, axes={0: walls})
        >>> u = pfp.solve(neuron, pfp.Grid([(-4, 1)], 100))
        >>> print(f"{u.expect(lambda v: 1.0, 0.0):.3f}")  # it climbs for 0.5, then rests for 0.5
        0.500
    """

    _rates: Float[AnyArray, "*batch nodes exits"]
    """In the model's own unit of time."""
    _ends: Float[AnyArray, "*batch #nodes 2 dim"] | None
    """Where the box's ends really are, if walls move or are traced. `_nodal` is then a density in
    the box's coordinates."""
    _kinks: tuple[Kink, ...]

    @classmethod
    def _around(cls, plain: GridDensity, arrays: Mapping[str, AnyArray]) -> Self:
        """From what any density has, and its `_extras`."""
        kinks = tuple(
            Kink(
                axis,
                plain.settings["order"],
                arrays[f"kink_place_{axis}"],
                np.expand_dims(arrays[f"kink_size_{axis}"], 1 + axis),
            )
            for axis in range(plain.dim)
            if f"kink_place_{axis}" in arrays
        )
        own = {"_rates": arrays["exit_rate"], "_ends": arrays.get("box_ends"), "_kinks": kinks}
        return cls(**_common_fields(plain), **own)

    def _extras(self) -> dict[str, tuple[tuple[str, ...], AnyArray]]:
        """Its own arrays, each with the names of its axes, for a file or a checkpoint."""
        arrays: dict[str, Any] = {"exit_rate": (("node", "exit"), self._rates)}
        if self._ends is not None:
            arrays["box_ends"] = ("node_of_box", "side", "coordinate"), self._ends
        for kink in self._kinks:
            others = (f"x{axis}" for axis in range(self.dim) if axis != kink.axis)
            arrays[f"kink_place_{kink.axis}"] = ("node",), kink.place
            arrays[f"kink_size_{kink.axis}"] = ("node", *others), kink.size.squeeze(1 + kink.axis)
        return arrays

    def _for_each(self, read: Callable[[Self], T]) -> T:
        def member(arrays: dict[str, Any]) -> T:
            return read(dataclasses.replace(self, **arrays))

        periods = namespace(self.period).broadcast_to(self.period, self._batch_shape)
        arrays = {name: getattr(self, name) for name in _OWN_ARRAYS}
        return jax.vmap(member)(arrays | {"period": periods})

    def _now(self, nodal: T, phase: Phase) -> T:
        """Arrays that are known at the nodes, or are the same at all of them, at one phase."""
        indices, weights = self._timeline.stencil(phase)

        def read(array: AnyArray) -> AnyArray:
            array = namespace(array, weights).asarray(array)
            return array[0] if len(array) == 1 else contract(weights, array[indices])

        return jax.tree.map(read, nodal)

    def _phase(self, t: Time) -> Phase:
        return as_time(t) / on_host(self.period)

    def _to_box(self, phase: Phase, x: AnyArray) -> tuple[AnyArray, Float[AnyArray, ""]]:
        """The points in the box's coordinates, and what that does to a density."""
        if self._ends is None:
            return x, 1.0
        chart, ends = Chart.of(self.grid), self._now(self._ends, phase)
        return chart.to_box(ends, x), (np.ptp(chart.bounds, axis=0) / (ends[1] - ends[0])).prod()

    def _sharpening(self, kink: Kink, y: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """What interpolation misses of a kink of unit size, at some places along its axis."""
        grid, axis, xp = self.grid, kink.axis, namespace(kink, y)
        cells, weights = self._stencil(axis, y)
        position = (y - grid.bounds[axis][0]) / grid.spacing[axis] - 0.5
        rounded = (xp.asarray(kink.rounded(grid.shape[axis]))[cells] * weights).sum(axis=-1)
        return xp.where(abs(position - kink.place) < REACH, kink.exact(position) - rounded, 0)

    def _carried(self, layer: AnyArray, axis: int, y: Float[AnyArray, " n"]) -> AnyArray:
        """Along one axis, from the centres to other places."""
        xp, (low, high) = namespace(layer, y), self.grid.bounds[axis]
        cells, weights = self._stencil(axis, y)
        weights = weights * ((y >= low) & (y <= high))[:, None]
        lines = xp.moveaxis(xp.asarray(layer), axis, -1)
        return xp.moveaxis((lines[..., cells] * weights).sum(axis=-1), -1, axis)

    def _at(self, phase: Phase) -> Float[AnyArray, "*batch shape"]:
        if self._batch_shape:
            return self._for_each(lambda member: member._at(phase))
        layer, kinks = self._now((self._nodal, self._kinks), phase)
        parts, scale = [layer, *(kink.size for kink in kinks)], 1.0
        for axis, centres in enumerate(self.grid.axes):
            if not any(edge.absorbs for edge in self._edges[axis]):
                continue
            y, scale = self._to_box(phase, centres[:, None])
            y = y[:, 0 if self._ends is None else axis]
            if self._ends is not None:
                parts = [p if p.shape[axis] == 1 else self._carried(p, axis, y) for p in parts]
            for index, kink in enumerate(kinks, start=1):
                if kink.axis == axis:
                    along = self._sharpening(kink, y).reshape(-1, *[1] * (self.dim - 1 - axis))
                    parts[index] = parts[index] * along
        return sum(parts) * scale

    def __call__(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        if self._batch_shape:
            return self._for_each(lambda member: member(t, x))
        with jax.named_scope(SMOOTH):
            phase = self._phase(t)
            y, scale = self._to_box(phase, as_points(x, self.dim))
            layer, kinks = self._now((self._nodal, self._kinks), phase)
            total = self._interpolate(layer, y)
            for kink in kinks:
                size = self._interpolate(namespace(kink).broadcast_to(kink.size, layer.shape), y)
                total = total + size * self._sharpening(kink, y[..., kink.axis])
            return (total * scale)[()]

    def _quadrature(self, t: float) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        layer, ends = self._now((self._nodal, self._ends), self._phase(t))
        y = self.grid.points.reshape(-1, self.dim)
        x = y if ends is None else Chart.of(self.grid).to_model(ends, y).x
        return x, (layer * self._volumes).ravel()

    def _between(self, ends: Ends | None, fn: Function, layers: AnyArray) -> AnyArray:
        """∫ fn u dx for some layers of `_nodal`, with the box's ends at these places."""
        chart = Chart.of(self.grid)
        in_box = fn if ends is None else lambda y: fn(chart.to_model(ends, y).x)
        return self._integrate(Observable.of(in_box, self.dim), layers)

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        """∫ fn(x) u(t, x) dx, with `fn` and `t` as for any `GridDensity`, over the free paths."""
        if self._batch_shape:
            return self._for_each(lambda member: member.expect(fn, t))
        layer, ends = self._now((self._nodal, self._ends), self._phase(t))
        return self._between(ends, as_observable(fn, self.dim), layer[None])[0]

    def _through_period(self, observable: Observable) -> tuple[Timeline, Inexact[AnyArray, "..."]]:
        if self._ends is None:
            return super()._through_period(observable)
        all_ends, nodal = on_host(self._ends), on_host(self._nodal)

        def fn(x: AnyArray) -> AnyArray:
            return observable.value(x).reshape(observable.shape)

        def at_node(ends: Ends, layer: AnyArray) -> AnyArray:
            return self._between(ends, fn, layer[None])[0]

        if len(all_ends) == 1:
            return self._timeline, self._between(all_ends[0], fn, nodal)
        if is_traced(all_ends, nodal) or observable.is_traced:
            return self._timeline, jax.vmap(at_node)(all_ends, nodal)
        return self._timeline, np.stack(list(map(at_node, all_ends, nodal)))

    def marginal(self, axes: int | Sequence[int]) -> "WalledDensity":
        kept = _checks.axis_list("axes", axes, self.dim)
        kinks = tuple(
            Kink(kept.index(k.axis), k.order, k.place, self._sum_over_others(k.size, kept))
            for k in self._kinks
            if k.axis in kept
        )
        ends = None if self._ends is None else self._ends[..., np.array(kept)]
        return dataclasses.replace(super().marginal(kept), _ends=ends, _kinks=kinks)  # type: ignore[call-arg, return-value]

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> GridDensity:
        view = super()._drawn(axes, t)
        sampled = np.stack([view._at(phase) for phase in view._timeline.nodes])
        return dataclasses.replace(GridDensity(**_common_fields(view)), _nodal=sampled)
