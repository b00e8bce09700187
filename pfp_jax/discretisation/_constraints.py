"""The paper's matrix A: the Fokker–Planck equation over all layers, with no boundary condition."""

import functools
import math
from dataclasses import dataclass
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int
from scipy import sparse

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax._runtime._devices import float64, in_threads
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._operator import Fields, Operator, SciPyOperator, check_grid

Scheme = Literal["crank-nicolson", "forward-euler", "backward-euler"]
Values = Float[AnyArray, "layers cells"]
Rows = Float[AnyArray, "steps rows"]

_IMPLICITNESS = {"crank-nicolson": 0.5, "forward-euler": 0.0, "backward-euler": 1.0}
_LAYERS_IN_A_RUN = 8
"""So few fit in the cache, and share out well among the cores."""
_TIME_POINTS = 4
"""Layers behind a value between two of them: cubic, so as to add nothing to the scheme's error."""
_SPAN_SLACK = 1e-6
"""Of a layer. An end of `span` this near a layer's time includes that layer."""
_VECTOR_BYTES, _ENTRY_BYTES = 200, 60
"""For each unknown: CG's vectors and the data, and each entry of its row during assembly."""


@dataclass(frozen=True)
class Constraints:
    """(Au)ₖ = (1 − θ) Lₖuₖ + θ Lₖ₊₁uₖ₊₁ − (uₖ₊₁ − uₖ)/δ, with the period as the unit of time.

    A cell whose stencil would cross an open edge of the box has no row: nothing is known out there.
    This is A's pattern, which needs the fields of a model to become a matrix.
    """

    space: Operator
    timeline: Layers
    theta: float

    @classmethod
    def checked(
        cls,
        sde: PeriodicSDE,
        grid: Grid,
        scheme: str,
        order: int,
        periodic: bool | None,
        span: tuple[float, float] | None,
        period: float | None = None,
    ) -> Self:
        """From the options of `project`. `period` stands in for the model's, if that is traced."""
        check_grid(sde, grid, order, (2, 4))
        theta = _IMPLICITNESS[_checks.choice("scheme", scheme, _IMPLICITNESS)]
        timeline = _timeline(grid.layers, sde.period if period is None else period, periodic, span)
        unknowns = len(timeline.nodes) * grid.cells
        needed = unknowns * (_VECTOR_BYTES + _ENTRY_BYTES * grid.dim * order)
        fix = "Use a smaller `shape` or fewer `layers`."
        _checks.require_memory(needed, f"`grid` of {unknowns:,} cells", fix)
        return cls(Operator.of(sde, grid, order, upwind=False), timeline, theta)

    @property
    def periodic(self) -> bool:
        return self.timeline.kept is None

    @property
    def layers(self) -> int:
        return len(self.timeline.nodes)

    @property
    def steps(self) -> int:
        return self.layers if self.periodic else self.layers - 1

    @property
    def places_jumps(self) -> bool:
        """Order 2 is the paper's matrix, which knows the drift at the cell centres alone."""
        return self.space.order > 2

    @property
    def box(self) -> tuple[slice, ...]:
        """The cells that have rows."""
        reach, ends = (
            self.space.order // 2,
            zip(self.space.grid.shape, self.space.edges, strict=True),
        )
        return tuple(
            slice(reach * low.is_open, n - reach * high.is_open) for n, (low, high) in ends
        )

    @functools.cached_property
    def rows(self) -> Int[np.ndarray, " rows"]:
        shape = self.space.grid.shape
        return np.arange(math.prod(shape)).reshape(shape)[self.box].ravel()

    @functools.cached_property
    def in_time(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From layers to steps: the weighted mean, and the rate of change."""
        this = sparse.eye_array(self.layers, format="csr")
        now, later = this[: self.steps], this[(np.arange(self.steps) + 1) % self.layers]
        return (1 - self.theta) * now + self.theta * later, (later - now) * self.timeline.count

    def fields(self, sde: PeriodicSDE) -> Fields:
        return checked_fields(sde, self.space, self.timeline.nodes, self.places_jumps)


class SciPyConstraints:
    """A on the host, applied without being assembled."""

    def __init__(self, pattern: Constraints, fields: Fields) -> None:
        self.pattern, self.fields = pattern, fields
        starts = range(0, pattern.layers, _LAYERS_IN_A_RUN)
        runs = [slice(k, k + _LAYERS_IN_A_RUN) for k in starts]
        self._runs = [(run, SciPyOperator(pattern.space, [f[run] for f in fields])) for run in runs]
        self.restriction = sparse.eye_array(pattern.space.grid.cells, format="csr")[pattern.rows]

    def in_space(self, layer: int) -> sparse.csr_array:
        """The rows of L at one layer."""
        return self.pattern.space.matrix([f[layer] for f in self.fields])[self.pattern.rows]

    def matrix(self) -> sparse.csr_array:
        mean, rate = self.pattern.in_time
        blocks = sparse.block_diag(list(map(self.in_space, range(self.pattern.layers))), "csr")
        mean = sparse.kron(mean, sparse.eye_array(len(self.pattern.rows)), format="csr")
        return mean @ blocks - sparse.kron(rate, self.restriction, format="csr")

    def _space(self, u: Values, transpose: bool) -> Values:
        return np.concatenate(in_threads(lambda run: run[1](u[run[0]], transpose), self._runs))

    def apply(self, u: Values) -> Rows:
        mean, rate = self.pattern.in_time
        return (mean @ self._space(u, False) - rate @ u).take(self.pattern.rows, axis=1)

    def apply_transpose(self, y: Rows) -> Values:
        mean, rate = self.pattern.in_time
        padded = np.zeros((len(y), self.pattern.space.grid.cells))
        padded[:, self.pattern.rows] = y
        return self._space(mean.T @ padded, True) - rate.T @ padded

    def magnitude(self, u: Values) -> Rows:
        """The product of u with the absolute values of the first layer's L."""
        return (abs(self.in_space(0)) @ u.T).T


class JaxConstraints:
    """A on the device, with L as a `jax.experimental.sparse` matrix for each layer."""

    def __init__(self, pattern: Constraints, fields: Fields) -> None:
        self.pattern, self.fields = pattern, fields
        self.stencils = jax.vmap(pattern.space.stencil_matrix)(fields)
        """L at all layers, with all rows."""
        self._data = jax.vmap(lambda matrix: matrix.rows_as_bcoo(pattern.box).data)(self.stencils)
        self._first = jax.tree.map(lambda a: a[0], self.stencils).rows_as_bcoo(pattern.box)

    def _in_space(self, data: Float[Array, " entries"]) -> BCOO:
        """All layers share the first one's indices."""
        return BCOO((data, self._first.indices), shape=self._first.shape)

    def apply(self, u: Values) -> Rows:
        mean, rate = (matrix.toarray() for matrix in self.pattern.in_time)
        moved = jax.lax.map(lambda pair: self._in_space(pair[0]) @ pair[1], (self._data, u))
        own = u.reshape(-1, *self.pattern.space.grid.shape)[(slice(None), *self.pattern.box)]
        return mean @ moved - rate @ own.reshape(len(u), -1)

    def apply_transpose(self, y: Rows) -> Values:
        like = jax.ShapeDtypeStruct((self.pattern.layers, self.pattern.space.grid.cells), y.dtype)
        return jax.linear_transpose(self.apply, like)(y)[0]

    def magnitude(self, u: Values) -> Rows:
        """The product of u with the absolute values of the first layer's L."""
        return (self._in_space(jnp.abs(self._first.data)) @ u.T).T


def _timeline(
    layers: int, period: float, periodic: bool | None, span: tuple[float, float] | None
) -> Layers:
    if span is None:
        timeline = Layers(layers, _TIME_POINTS, kept=layers if periodic is False else None)
    else:
        if periodic:
            raise ValueError("Part of a period cannot be `periodic`. Drop either that or `span`.")
        _checks.not_traced("span", span)
        if np.shape(span) != (2,):
            raise ValueError(f"`span` must be a pair of times (start, end), but got {span!r}.")
        fix = "It decides how many layers `span` holds. Close over the model, or drop `span`."
        _checks.not_traced("period", period, fix)
        start, end = (_checks.finite("span", t) / float(period) * layers for t in span)
        first, last = math.ceil(start - _SPAN_SLACK), math.floor(end + _SPAN_SLACK)
        timeline = Layers(layers, _TIME_POINTS, first, min(last - first + 1, layers))
    if timeline.kept is not None and timeline.kept < 2:
        raise ValueError(
            "An equation that is not periodic needs two layers or more. "
            "Widen `span`, or give the grid more `layers`."
        )
    return timeline


def concrete_constraints(
    sde: PeriodicSDE,
    grid: Grid,
    scheme: str,
    order: int,
    periodic: bool | None,
    span: tuple[float, float] | None,
) -> SciPyConstraints:
    """For a caller that assembles A on the host."""
    _checks.instance("sde", sde, PeriodicSDE)
    if has_tracers(sde):
        raise TypeError(
            "`sde` is traced (by jit, vmap or grad), but this matrix is assembled from its values. "
            "Build it outside and pass it in, or use pfp.project, which can be traced."
        )
    pattern = Constraints.checked(sde, grid, scheme, order, periodic, span)
    return SciPyConstraints(pattern, pattern.fields(sde))


def fokker_planck_matrix(
    sde: PeriodicSDE,
    grid: Grid,
    *,
    scheme: Scheme = "crank-nicolson",
    order: int = 4,
    periodic: bool | None = None,
    span: tuple[float, float] | None = None,
) -> BCOO:
    """A, the discrete −∂ₜu − ∇·(fu) + ½∇∇:(Σu), as a `jax.experimental.sparse` matrix.

    It acts on `values.ravel()`. Its rows run over the steps between layers, and within each over
    the cells that are order/2 or more from any open edge. The entries are float64, so use it under
    `jax.enable_x64(True)`. The options are those of `project`.
    """
    matrix = concrete_constraints(sde, grid, scheme, order, periodic, span).matrix() / sde.period
    with _tracing.untraced(), float64():
        return jax.block_until_ready(BCOO.from_scipy_sparse(matrix))
