"""The Fokker–Planck operator in space, Lu = −∇·(fu) + ½∇∇:(Σu), shared by all grid solvers.

L is a sum of terms, each a *field* of coefficients between constant matrices that act along one
axis. From that one list come its action, its transpose and its matrix, for SciPy and for JAX.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._degenerate_walls import first_cell_factors, near_degenerate_wall, walls
from pfp_jax.discretisation._exits import Exit, Near
from pfp_jax.discretisation._stencils import Stencils, stencils
from pfp_jax.linalg._axis_product import AxisProduct
from pfp_jax.linalg._stencil_matrix import StencilMatrix

Fields = list[Float[AnyArray, "*times cells"]]
"""One array of coefficients for each term: the drift, the diagonal of Σ, the rest of Σ, the
speed through each absorbing wall, and the speeds of the upwind dissipation."""

_MAX_DIMENSIONS = 3
_MIN_CELLS = 5
"""The width of one stencil of order 4."""
_VALUES_AT_ONCE = 2**15
"""SciPy's operator takes as many times together as keep its temporaries within the cache."""


class _AxisMatrix:
    """A matrix that acts along one axis, in the form that each backend wants."""

    def __init__(self, matrix: sparse.csr_array, axis: int, grid: Grid, edges: Edges) -> None:
        self._matrix, self._axis, self._shape = matrix, axis, grid.shape
        self._wraps = tuple(low.wraps for low, _ in edges)

    @functools.cached_property
    def for_scipy(self) -> sparse.csr_array:
        if len(self._shape) == 1:
            return sparse.csr_array(self._matrix)
        outer = sparse.eye_array(math.prod(self._shape[: self._axis]))
        inner = sparse.eye_array(math.prod(self._shape[self._axis + 1 :]))
        product = sparse.kron(outer, self._matrix, format="csr")
        return sparse.csr_array(sparse.kron(product, inner, format="csr"))

    @functools.cached_property
    def for_numpy(self) -> tuple[AxisProduct, ...]:
        """Its product, and that of its transpose."""
        return tuple(
            AxisProduct(m, self._axis, self._shape) for m in (self._matrix, self._matrix.T)
        )

    def on_planes(self, values: Float[Array, "n0 planes n1"], transpose: bool) -> Array:
        """One dense product, which with the planes in the middle needs no copy on either axis."""
        dense = (self._matrix.T if transpose else self._matrix).toarray()
        return jnp.tensordot(values, dense.T, 1) if self._axis else jnp.tensordot(dense, values, 1)

    def for_jax(self, transpose: bool = False) -> StencilMatrix:
        matrix = self._matrix.T if transpose else self._matrix
        return StencilMatrix.along(self._axis, matrix, self._wraps)


class _Term(NamedTuple):
    """u ↦ after[-1] ⋯ after[0] (field · before[0] u): each tuple is in the order of application."""

    before: tuple[_AxisMatrix, ...]
    after: tuple[_AxisMatrix, ...]

    def oriented(self, transpose: bool) -> Self:
        """The order in which to apply the matrices, or their transposes."""
        return type(self)(self.after[::-1], self.before[::-1]) if transpose else self


@dataclass(frozen=True)
class Operator:
    """L on a grid, for any coefficients. Arrays of values have shape (times, cells)."""

    grid: Grid
    edges: Edges
    order: int
    upwind: bool = True
    """Whether a dissipation acts where the cell Péclet number |f|h/D is high; see `fields`.
    Without it the stencils are central, as the projection wants them."""
    sharp: bool = False
    """See `stencils`."""
    correlated: bool = True
    """Whether Σ may have entries off its diagonal."""

    @classmethod
    def of(cls, sde: PeriodicSDE, grid: Grid, order: int, upwind: bool = True) -> Self:
        correlated = len(sde.noise_shape) == 2
        return cls(grid, edges_of(grid, sde.axes), order, upwind, correlated=correlated)

    def with_order(self, order: int, sharp: bool = False) -> Self:
        """The same operator at another order. It takes the same fields."""
        return replace(self, order=order, sharp=sharp)

    @property
    def axes(self) -> list[Stencils]:
        pairs = zip(self.grid.shape, self.edges, strict=True)
        return [stencils(size, self.order, ends, self.sharp) for size, ends in pairs]

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " cells"]:
        """The quadrature under which L conserves mass, in cell volumes."""
        return functools.reduce(np.multiply.outer, [axis.weights for axis in self.axes]).ravel()

    @functools.cached_property
    def exits(self) -> list[Exit]:
        """The absorbing walls, by coordinate and the low one first."""
        order = Edge.ABSORBING.closure_order(self.order, self.sharp)
        rules = tuple(axis.weights for axis in self.axes)
        found = walls(self.edges, Edge.ABSORBING)
        return [Exit(self.grid, axis, way, order, rules) for axis, way in found]

    def exit_coefficients(self, fields: Fields) -> list[Near]:
        dim = self.grid.dim
        speeds = fields[2 * dim + len(self._pairs) :]
        pairs = zip(self.exits, speeds, strict=False)
        return [wall.coefficients(fields[dim + wall.axis], speed) for wall, speed in pairs]

    def outflows(
        self, fields: Fields, u: Float[AnyArray, "times cells"]
    ) -> list[Float[AnyArray, "times ..."]]:
        """For each exit, the rate at which probability leaves by each of its faces, if u holds the
        cells' probabilities. They are linear in u, and all together are −weights · Lu."""
        pairs = zip(self.exits, self.exit_coefficients(fields), strict=True)
        return [wall.flux(coefficients, u) * wall.areas for wall, coefficients in pairs]

    def exit_rates(
        self, fields: Fields, u: Float[AnyArray, "times cells"]
    ) -> Float[AnyArray, "times exits"]:
        """The sums of `outflows` over each wall."""
        xp = namespace(fields, u)
        totals = [flow.reshape(len(u), -1).sum(axis=1) for flow in self.outflows(fields, u)]
        return xp.stack(totals, axis=1) if totals else xp.zeros((len(u), 0))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.permutations(range(self.grid.dim), 2)) if self.correlated else []

    @functools.cached_property
    def terms(self) -> list[_Term]:
        transport, diffusion, gradient, outflow, dissipation = [], [], [], [], []
        for i, (axis, h) in enumerate(zip(self.axes, self.grid.spacing, strict=True)):
            along = functools.partial(_AxisMatrix, axis=i, grid=self.grid, edges=self.edges)
            transport.append(along(axis.divergence @ axis.value / -h))
            spreading = axis.divergence @ axis.slope / (2 * h**2)
            for wall in (wall for wall in self.exits if wall.axis == i):
                spreading = spreading + wall.sink @ wall.slope
                outflow.append(_Term((along(wall.value),), (along(wall.sink),)))
            diffusion.append(along(spreading))
            gradient.append(along(axis.derivative / (-2 * h)))
            if self.upwind:
                dissipation.append(_Term((along(axis.damping),), (along(axis.divergence / -h),)))
        return [
            *(_Term((), (matrix,)) for matrix in transport + diffusion),
            *(_Term((), (gradient[j], transport[i])) for i, j in self._pairs),
            *outflow,
            *dissipation,
        ]

    def fields(
        self,
        drift: Float[AnyArray, "times cells dim"],
        covariance: Float[AnyArray, "times cells dim dim"],
    ) -> Fields:
        """Arrange coefficients for the terms."""
        dims = range(self.grid.dim)
        drifts, variances = [drift[..., i] for i in dims], [covariance[..., i, i] for i in dims]
        speeds = [self._dissipation(drifts[i], variances[i], i) for i in dims if self.upwind]
        leaving = [wall.speed(drifts[wall.axis], variances[wall.axis]) for wall in self.exits]
        rules = [axis.weights for axis in self.axes]
        for i, factor in first_cell_factors(drift, covariance, self.grid, self.edges, rules):
            drifts[i], variances[i] = drifts[i] / factor, variances[i] / factor
        mixed = [covariance[..., i, j] for i, j in self._pairs]
        return drifts + variances + mixed + leaving + speeds

    def _dissipation(
        self,
        drift: Float[AnyArray, "times cells"],
        variance: Float[AnyArray, "times cells"],
        axis: int,
    ) -> Float[AnyArray, "times cells"]:
        """The speed (f⁴ + s⁴)^¼ − s with s = Σᵢᵢ/h, at each face the larger of its two cells'.

        It grows as the cube of the Péclet number while that is small, and tends to |f|, which is
        plain upwinding. At order 2 it is just enough to keep the density positive.
        """
        xp = namespace(drift, variance)
        speed, diffusive = xp.abs(drift), variance / self.grid.spacing[axis]
        moving = speed + diffusive > 0
        scale = xp.where(moving, speed + diffusive, 1)  # keeps the powers within range
        norm = xp.where(moving, ((speed / scale) ** 2) ** 2 + ((diffusive / scale) ** 2) ** 2, 1)
        wanted = moving & (near_degenerate_wall(variance, self.grid, self.edges, axis) == 0)
        excess = xp.where(wanted, scale * xp.sqrt(xp.sqrt(norm)) - diffusive, 0)
        excess = excess.reshape(-1, *self.grid.shape)
        return xp.maximum(excess, xp.roll(excess, -1, axis=1 + axis)).reshape(drift.shape)

    def with_less_dissipation(self, fields: Fields, share: float) -> Fields:
        dim = self.grid.dim
        return [*fields[:-dim], *(share * field for field in fields[-dim:])]

    def matrix(self, fields: Fields) -> sparse.csr_array:
        """L at one time, for SciPy."""
        total = sparse.csr_array((self.grid.cells,) * 2)
        for (before, after), field in zip(self.terms, fields, strict=True):
            if field.any():
                product = after[0].for_scipy.copy()
                product.data *= field[product.indices]
                for matrix in before[::-1]:
                    product = product @ matrix.for_scipy
                for matrix in after[1:]:
                    product = matrix.for_scipy @ product
                total += product
        return total

    @functools.cached_property
    def _assembly(self) -> tuple[Int[np.ndarray, "2 entries"], sparse.csr_array]:
        """The places of L's entries, and the matrix that makes them from all the fields."""
        cells, places, sources, weights = self.grid.cells, [], [], []
        for index, term in enumerate(self.terms):
            before, after = (
                functools.reduce(lambda done, m: m.for_scipy @ done, side, sparse.eye_array(cells))
                for side in term
            )
            left, right = sparse.coo_array(after), sparse.csr_array(before)
            met = sparse.coo_array(right[left.col])  # the row that each entry of `left` meets
            places.append(left.row[met.row].astype(np.int64) * cells + met.col)
            sources.append(index * cells + left.col[met.row])
            weights.append(left.data[met.row] * met.data)
        distinct, entry = np.unique(np.concatenate(places), return_inverse=True)
        listed = np.concatenate(weights), (entry, np.concatenate(sources))
        shape = len(distinct), len(self.terms) * cells
        return np.array(np.divmod(distinct, cells)), sparse.csr_array(listed, shape=shape)

    def entries(
        self, fields: Fields
    ) -> tuple[Int[np.ndarray, "2 entries"], Float[np.ndarray, "entries times"]]:
        """The rows, columns and values of L at several times. It is quick for a small grid."""
        places, assembly = self._assembly
        return places, assembly @ np.concatenate(fields, axis=1).T

    def stencil_matrix(self, fields: Fields) -> StencilMatrix:
        """L at one time, for JAX."""
        wraps, parts = tuple(low.wraps for low, _ in self.edges), []
        for (before, after), field in zip(self.terms, fields, strict=True):
            product = StencilMatrix.diagonal_of(field.reshape(self.grid.shape), wraps)
            if before:  # scaling its rows needs no general product
                (first,) = (matrix.for_jax() for matrix in before)
                product = first.with_entries(product.entries * first.entries)
            for matrix in after:
                product = matrix.for_jax() @ product
            parts.append(product)
        return functools.reduce(operator.add, parts)


class SciPyOperator:
    """L at several times, applied along each axis without being assembled."""

    def __init__(self, space: Operator, fields: Fields) -> None:
        self._terms = [(term, f) for term, f in zip(space.terms, fields, strict=True) if f.any()]
        self._times_at_once = max(1, _VALUES_AT_ONCE // space.grid.cells)

    def __call__(
        self, u: Float[np.ndarray, "times cells"], transpose: bool = False
    ) -> Float[np.ndarray, "times cells"]:
        def through(matrices: Sequence[_AxisMatrix], values: np.ndarray) -> np.ndarray:
            for matrix in matrices:
                values = matrix.for_numpy[transpose](values)
            return values

        total = np.zeros_like(u, order="C")
        for start in range(0, len(u), self._times_at_once):
            times = slice(start, start + self._times_at_once)
            by_last_matrix: dict[tuple[_AxisMatrix, ...], np.ndarray] = {}
            for term, field in self._terms:
                before, after = term.oriented(transpose)
                part, last = (
                    through(after[:-1], field[times] * through(before, u[times])),
                    after[-1:],
                )
                if last in by_last_matrix:
                    by_last_matrix[last] += part
                else:
                    by_last_matrix[last] = part
            for last, part in by_last_matrix.items():
                total[times] += through(last, part)
        return total


class JaxOperator(eqx.Module):
    """L at several times, applied by shifts without being assembled. It is linear in `fields`."""

    space: Operator = eqx.field(static=True)
    fields: Fields

    def __call__(
        self, u: Float[Array, "times cells"], transpose: bool = False
    ) -> Float[Array, "times cells"]:
        def through(matrices: Sequence[_AxisMatrix], values: Array) -> Array:
            for matrix in matrices:
                values = matrix.for_jax(transpose)(values)
            return values

        shaped = u.reshape(-1, *self.space.grid.shape)
        total = jnp.zeros_like(shaped)
        for term, field in zip(self.space.terms, self.fields, strict=True):
            before, after = term.oriented(transpose)
            total += through(after, field.reshape(shaped.shape) * through(before, shaped))
        return total.reshape(u.shape)


def apply_on_planes(
    space: Operator, fields: Fields, u: Float[Array, "n0 planes n1"], transpose: bool = False
) -> Float[Array, "n0 planes n1"]:
    """L on many small grids in two dimensions, where dense products are far quicker than shifts."""
    by_last_matrix: dict[tuple[_AxisMatrix, ...], Array] = {}

    def through(matrices: Sequence[_AxisMatrix], values: Array) -> Array:
        return functools.reduce(lambda v, matrix: matrix.on_planes(v, transpose), matrices, values)

    for term, field in zip(space.terms, fields, strict=True):
        before, after = term.oriented(transpose)
        part = through(after[:-1], field * through(before, u))
        by_last_matrix[after[-1:]] = by_last_matrix.get(after[-1:], 0) + part
    return functools.reduce(operator.add, itertools.starmap(through, by_last_matrix.items()))


def check_method(dim: int, order: int, orders: Sequence[int]) -> None:
    _checks.choice("order", order, orders)
    if dim > _MAX_DIMENSIONS:
        raise ValueError(
            f"`sde` has dim={dim}, but the grid solvers reach {_MAX_DIMENSIONS} dimensions. "
            f"Use pfp.periodic_density or pfp.train."
        )


def check_grid(sde: PeriodicSDE, grid: Grid, order: int, orders: Sequence[int]) -> None:
    """The checks that every grid solver starts with."""
    _checks.instance("sde", sde, PeriodicSDE)
    edges_of(grid, sde.axes)
    check_method(grid.dim, order, orders)
    if min(grid.shape) < _MIN_CELLS:
        raise ValueError(
            f"`grid` needs {_MIN_CELLS} or more cells along each axis, but has shape {grid.shape}."
        )
