"""Periodic functions stored on a grid, and reading them at any time and point."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host, read_only
from pfp_jax._runtime._switches import SMOOTH
from pfp_jax.core._boundaries import Circle, Edge
from pfp_jax.core._density import Points, Time, as_points, as_time
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._interpolation import Layers, Stencil, stencil
from pfp_jax.core._results import STATIC, Result

T = TypeVar("T")


class Timeline(Protocol):
    """The phases at which a function is stored, and how to read between them.

    It is a pytree, which has leaves only if JAX was tracing when the phases were chosen.
    """

    @property
    def nodes(self) -> Float[AnyArray, " nodes"]: ...
    @property
    def quadrature(self) -> Float[AnyArray, " nodes"]: ...
    @property
    def is_whole(self) -> bool: ...
    def stencil(self, phase: Float[ArrayLike, ""]) -> Stencil: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridFunction(Result):
    """A periodic function of time and state, known at the centres of a grid's cells.

    The eigenfunctions from `floquet` are of this kind, and so is a `GridDensity`. It is not built
    by hand.

    One that came out of `jax.vmap` is a batch, and what is read from it has the batch's axes first.

    Attributes:
        grid: its cells and layers.
        period: T.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> q = pfp.floquet(sde, pfp.Grid([(-5, 5)], 64)).backward[1]  # linear in x
        >>> print(f"{abs(q(0.0, [1.0]) - q(0.0, [0.0])):.2f}")  # its slope is √2
        1.41
    """

    grid: Grid = field(metadata=STATIC)
    period: float | Float[AnyArray, "*batch"]
    _nodal: Inexact[AnyArray, "*batch nodes shape"]
    _timeline: Timeline
    _edges: Edges = field(metadata=STATIC)
    _points: int = field(metadata=STATIC)
    """How many cells along each axis an interpolated value draws on."""
    _weights: tuple[tuple[float, ...], ...] | None = field(default=None, metadata=STATIC)
    """Quadrature weights along each axis, in cell widths; None for the midpoint rule."""

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.grid.dim

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._nodal.shape[: -self.dim - 1]

    def _require_single(self, purpose: str) -> None:
        if self._batch_shape:
            raise TypeError(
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

        def member(nodal: AnyArray, period: AnyArray, timeline: Timeline) -> T:
            return read(dataclasses.replace(self, _nodal=nodal, period=period, _timeline=timeline))

        periods = namespace(self.period).broadcast_to(self.period, self._batch_shape)
        return jax.vmap(member)(self._nodal, periods, self._timeline)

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
        if jax.tree.leaves(self._timeline):  # each member of a batch has nodes of its own
            if self._batch_shape:
                return self._for_each(lambda member: member.values)
            if is_traced(self._timeline):
                return jax.vmap(self._at)(self._phases)
        # A tracer that was kept would outlive the transformation that made it.
        return self._at_layers() if is_traced(self._nodal) else self._kept_values

    @functools.cached_property
    def _kept_values(self) -> Inexact[np.ndarray, "*batch layers shape"]:
        return read_only(self._at_layers())

    def _at_layers(self) -> Inexact[AnyArray, "*batch layers shape"]:
        layers = [self._at(phase) for phase in self._phases]
        return namespace(layers).stack(layers, axis=-self.dim - 1)

    def at(self, t: Time) -> Inexact[AnyArray, "*batch shape"]:
        """The function at any one time `t`, at the cell centres."""
        if self._batch_shape:
            return self._for_each(lambda member: member.at(t))
        return self._at(as_time(t) / on_host(self.period))

    def _at(self, phase: Float[ArrayLike, ""]) -> Inexact[AnyArray, "*batch shape"]:
        indices, weights = self._timeline.stencil(phase)
        xp, time_axis = namespace(self._nodal, weights), -self.dim - 1
        layers = xp.take(xp.asarray(self._nodal), indices, axis=time_axis)
        return (weights.reshape(-1, *[1] * self.dim) * layers).sum(axis=time_axis)

    def __call__(self, t: Time, x: Points) -> Inexact[AnyArray, "..."]:
        """Its values at one time `t` and points `x` of shape `(..., dim)`; 0 outside the box."""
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
