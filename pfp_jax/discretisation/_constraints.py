"""The paper's matrix A: the Fokker–Planck equation over all layers, with no boundary condition."""

import functools
import math
import warnings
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
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._operator import Fields, Operator, check_grid

Scheme = Literal["crank-nicolson", "forward-euler", "backward-euler"]
Values = Float[AnyArray, "layers cells"]
Rows = Float[AnyArray, "steps rows"]

_IMPLICITNESS = {"crank-nicolson": 0.5, "forward-euler": 0.0, "backward-euler": 1.0}
_VALUES_IN_A_RUN = 40_000
"""So few fit in the cache, and so many are worth a call from Python."""
_TIME_POINTS = 4
"""Layers behind a value between two of them: cubic, so as to add nothing to the scheme's error."""
_SPAN_SLACK = 1e-6
"""Of a layer. An end of `span` this near a layer's time includes that layer."""
_VECTOR_BYTES, _ENTRY_BYTES = 200, 60
"""For each unknown: CG's vectors and the data, and each entry of its row if A is assembled."""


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
        return cls(Operator.of(sde, grid, order, upwind=False), timeline, theta)

    def require_memory(self, assembled: bool) -> None:
        grid = self.space.grid
        unknowns, entries = (
            self.layers * grid.cells,
            grid.dim * self.space.order if assembled else 0,
        )
        needed = unknowns * (_VECTOR_BYTES + _ENTRY_BYTES * entries)
        fix = "Use a smaller `shape` or fewer `layers`."
        _checks.require_memory(needed, f"`grid` of {unknowns:,} cells", fix)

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

    @property
    def box_shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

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
        """Each is contiguous, and a steady one takes the memory of a single layer."""
        return [
            np.broadcast_to(field[0].copy(), field.shape) if _is_steady(field) else field.copy()
            for field in checked_fields(sde, self.space, self.timeline.nodes, self.places_jumps)
        ]


class SciPyConstraints:
    """A on the host, applied without being assembled, to a run of layers at a time."""

    def __init__(self, pattern: Constraints, fields: Fields) -> None:
        self.pattern, self.fields = pattern, fields
        space, cells = pattern.space, pattern.space.grid.cells
        self.restriction = sparse.eye_array(cells, format="csr")[pattern.rows]
        self.steady = [_is_steady(field) for field in fields]
        length = min(-(-_VALUES_IN_A_RUN // cells), pattern.layers)
        self._runs = [slice(k, k + length) for k in range(0, pattern.layers, length)]
        self._in_time = [[m[run] for m in pattern.in_time] for run in self._runs]
        self._back_in_time = [[m.T.tocsr()[run] for m in pattern.in_time] for run in self._runs]

        # All steady terms share a matrix. Each of the others has one, which follows its field.
        pairs = list(zip(fields, self.steady, strict=True))
        self._varying = [field for field, steady in pairs if not steady]
        chosen = [[field[0] * steady for field, steady in pairs]]
        for unit in np.eye(len(fields))[~np.array(self.steady)]:
            chosen.append([np.full(cells, share) for share in unit])
        cropped = self.restriction.T @ self.restriction  # the other rows would add diagonals
        parts = [cropped @ space.matrix(coefficients) for coefficients in chosen]
        lengths = {length, pattern.layers % length or length}
        self._parts = {n: [_repeated(part, n) for part in parts] for n in lengths}
        self._transposes = {n: [_repeated(part.T, n) for part in parts] for n in lengths}

    def in_space(self, layer: int) -> sparse.csr_array:
        """The rows of L at one layer."""
        return self.pattern.space.matrix([f[layer] for f in self.fields])[self.pattern.rows]

    def matrix(self) -> sparse.csr_array:
        mean, rate = self.pattern.in_time
        blocks = sparse.block_diag(list(map(self.in_space, range(self.pattern.layers))), "csr")
        mean = sparse.kron(mean, sparse.eye_array(len(self.pattern.rows)), format="csr")
        return mean @ blocks - sparse.kron(rate, self.restriction, format="csr")

    def _in_box(self, values: Values) -> Float[np.ndarray, " layers *box"]:
        """A view."""
        return values.reshape(-1, *self.pattern.space.grid.shape)[(slice(None), *self.pattern.box)]

    def apply(self, u: Values) -> Rows:
        pattern = self.pattern
        moved, result = np.empty(u.shape), np.empty((pattern.steps, *pattern.box_shape))

        def in_space(run: slice) -> None:
            steady, *others = self._parts[len(u[run])]
            total = steady @ u[run].ravel()
            for part, field in zip(others, self._varying, strict=True):
                total += part @ (field[run] * u[run]).ravel()
            moved[run] = total.reshape(u[run].shape)

        def in_time(number: int) -> None:
            mean, rate = self._in_time[number]
            sides = self._in_box(mean @ moved), self._in_box(rate @ u)
            np.subtract(*sides, out=result[self._runs[number]])

        in_threads(in_space, self._runs)
        in_threads(in_time, range(len(self._runs)))
        return result.reshape(pattern.steps, -1)

    def apply_transpose(self, y: Rows) -> Values:
        pattern = self.pattern
        result = np.empty((pattern.layers, pattern.space.grid.cells))

        def one_run(number: int) -> None:
            run, (mean, rate) = self._runs[number], self._back_in_time[number]
            padded, shape = np.zeros_like(result[run]), (-1, *pattern.box_shape)
            self._in_box(padded)[:] = (mean @ y).reshape(shape)
            steady, *others = self._transposes[len(padded)]
            total = steady @ padded.ravel()
            for part, field in zip(others, self._varying, strict=True):
                total += (part @ padded.ravel()) * field[run].ravel()
            self._in_box(total)[:] -= (rate @ y).reshape(shape)
            result[run] = total.reshape(padded.shape)

        in_threads(one_run, range(len(self._runs)))
        return result

    def magnitude(self, u: Values) -> Rows:
        """The product of u with the absolute values of the first layer's L."""
        return (abs(self.in_space(0)) @ u.T).T


def _is_steady(field: Float[np.ndarray, "layers cells"]) -> bool:
    return all(np.array_equal(layer, field[0]) for layer in field[1:])


def _repeated(matrix: sparse.sparray, layers: int) -> sparse.dia_array:
    """For several layers at once. Products by diagonals are vectorised, unlike those by rows."""
    with warnings.catch_warnings():  # of many diagonals, which correlated noise on circles has
        warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
        single = sparse.dia_array(matrix)
    size = matrix.shape[0]
    padded = np.pad(single.data, ((0, 0), (0, size - single.data.shape[1])))
    return sparse.dia_array((np.tile(padded, layers), single.offsets), (size * layers,) * 2)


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
    refuse_absorbing(sde, "pfp.fokker_planck_matrix")
    if has_tracers(sde):
        raise TypeError(
            "`sde` is traced (by jit, vmap or grad), but this matrix is assembled from its values. "
            "Build it outside and pass it in, or use pfp.project, which can be traced."
        )
    pattern = Constraints.checked(sde, grid, scheme, order, periodic, span)
    pattern.require_memory(assembled=True)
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
    `jax.enable_x64(True)`.

    Args:
        sde: the model, which may be neither traced nor have an absorbing wall.
        grid: the cells and layers.
        scheme, order, periodic, span: as in `project`.

    Returns:
        A `BCOO` matrix, with a column for each cell of each layer.

    References:
        Y. Li and J. Sun, "Data-driven computation for periodic stochastic differential
        equations", §3.

    Examples:
        >>> matrix = pfp.fokker_planck_matrix(pfp.models.linear(), pfp.Grid([(-5, 5)], 48, 16))
        >>> matrix.shape == (16 * (48 - 4), 16 * 48)
        True
    """
    matrix = concrete_constraints(sde, grid, scheme, order, periodic, span).matrix() / sde.period
    with _tracing.untraced(), float64():
        return jax.block_until_ready(BCOO.from_scipy_sparse(matrix))
