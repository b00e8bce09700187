"""The Fokker–Planck operator in space, Lu = −∇·(fu) + ½∇∇:(Σu), shared by all grid solvers.

L is a sum of terms, each a *field* of coefficients between constant sparse matrices. From that one
list come its action, its transpose, its matrix, and its derivative with respect to the fields.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import check_finite, check_periodic, coefficients
from pfp_jax.core._grid import Edges, Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._degenerate_walls import calm_cells, first_cell_factors
from pfp_jax.discretisation._drift_jumps import place_jumps
from pfp_jax.discretisation._stencils import stencils

Fields = list[Float[AnyArray, "*times _"]]
"""One array of coefficients for each term, over cells or faces."""


class _Term(NamedTuple):
    """u ↦ after[0] ⋯ after[-1] (field · before[0] ⋯ u)."""

    after: tuple[sparse.csr_array, ...]
    before: tuple[sparse.csr_array, ...] = ()


def _through(matrices: Sequence[Any], u: Any, transpose: bool = False) -> Any:
    for matrix in [m.T for m in matrices] if transpose else reversed(matrices):
        u = matrix @ u
    return u


class Operator:
    """L on a grid, for any coefficients. Arrays of values have shape (times, cells).

    With `upwind`, a dissipation acts where the cell Péclet number |f|h/D is high; see `fields`.
    Without it the stencils are central, as the projection wants them.
    """

    def __init__(
        self, grid: Grid, edges: Edges, order: int, upwind: bool = True, sharp: bool = False
    ) -> None:
        self.grid, self.edges, self.order, self.upwind = grid, edges, order, upwind
        self.axes = [stencils(n, order, e, sharp) for n, e in zip(grid.shape, edges, strict=True)]
        self.weights = functools.reduce(np.multiply.outer, [a.weights for a in self.axes]).ravel()
        spaced = list(enumerate(zip(self.axes, grid.spacing, strict=True)))
        transport = [self._along(i, a.divergence @ a.value / -h) for i, (a, h) in spaced]
        diffusion = [self._along(i, a.divergence @ a.slope / (2 * h**2)) for i, (a, h) in spaced]
        gradient = [self._along(i, a.derivative / (-2 * h)) for i, (a, h) in spaced]
        self._terms = [
            *(_Term((matrix,)) for matrix in transport + diffusion),
            *(_Term((transport[i], gradient[j])) for i, j in self._pairs),
        ]
        if upwind:
            self._terms += [
                _Term((self._along(i, a.divergence / -h),), (self._along(i, a.damping),))
                for i, (a, h) in spaced
            ]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.permutations(range(self.grid.dim), 2))

    def _along(self, axis: int, matrix: sparse.csr_array) -> sparse.csr_array:
        outer, inner = math.prod(self.grid.shape[:axis]), math.prod(self.grid.shape[axis + 1 :])
        product = sparse.kron(sparse.eye_array(outer), matrix, format="csr")
        return sparse.csr_array(sparse.kron(product, sparse.eye_array(inner), format="csr"))

    def with_order(self, order: int, sharp: bool = False) -> "Operator":
        """The same operator at another order. It takes the same fields."""
        return Operator(self.grid, self.edges, order, self.upwind, sharp)

    def fields(
        self,
        drift: Float[AnyArray, "times cells dim"],
        covariance: Float[AnyArray, "times cells dim dim"],
    ) -> Fields:
        """Arrange coefficients for the terms.

        The dissipation's speed is (f⁴ + s⁴)^¼ − s, with s = Σᵢᵢ/h. It grows as the cube of the
        Péclet number while that is small, and tends to |f|, which is plain upwinding. At order 2
        it is just enough to keep the density positive.
        """
        xp, dims = namespace(drift, covariance), range(self.grid.dim)
        rules = [axis.weights for axis in self.axes]
        fields = [drift[..., i] for i in dims] + [covariance[..., i, i] for i in dims]
        for i, factor in first_cell_factors(drift, covariance, self.grid, self.edges, rules):
            fields[i], fields[len(dims) + i] = fields[i] / factor, fields[len(dims) + i] / factor
        fields += [covariance[..., i, j] for i, j in self._pairs]
        for i in dims if self.upwind else ():
            speed, diffusive = xp.abs(drift[..., i]), covariance[..., i, i] / self.grid.spacing[i]
            moving = speed + diffusive > 0
            scale = xp.where(moving, speed + diffusive, 1)  # keeps the powers within range
            norm = xp.where(
                moving, ((speed / scale) ** 2) ** 2 + ((diffusive / scale) ** 2) ** 2, 1
            )
            moving = moving & (calm_cells(covariance[..., i, i], self.grid, self.edges, i) == 0)
            excess = xp.where(moving, scale * xp.sqrt(xp.sqrt(norm)) - diffusive, 0)
            excess = xp.moveaxis(excess.reshape(-1, *self.grid.shape), i + 1, 0)
            at_faces = xp.maximum(excess, xp.roll(excess, -1, axis=0))[
                : self.axes[i].value.shape[0]
            ]
            fields.append(xp.moveaxis(at_faces, 0, i + 1).reshape(len(drift), -1))
        return fields

    def bind(self, fields: Fields) -> "BoundOperator":
        """L at some times."""
        pairs = zip(self._terms, fields, strict=True)
        return BoundOperator([(term, np.ascontiguousarray(f.T)) for term, f in pairs if f.any()])

    def matrix(self, fields: Fields, time: int) -> sparse.csr_array:
        """L at one of the fields' times."""
        total = sparse.csr_array((self.grid.cells,) * 2)
        for (after, before), field in zip(self._terms, fields, strict=True):
            if field[time].any():
                scaled = after[-1].copy()
                scaled.data *= field[time][scaled.indices]
                total += functools.reduce(sparse.csr_array.dot, (*after[:-1], scaled, *before))
        return total

    def field_gradients(self, left: np.ndarray, right: np.ndarray) -> Fields:
        """The derivative of Σ left · L right with respect to each field."""
        return [
            (_through(after, left.T, transpose=True) * _through(before, right.T)).T
            for after, before in self._terms
        ]


class BoundOperator(NamedTuple):
    """L at several times, applied without being assembled."""

    terms: list[tuple[_Term, Float[np.ndarray, "_ times"]]]

    def __call__(self, u: Float[np.ndarray, "times cells"], transpose: bool = False) -> np.ndarray:
        columns = np.ascontiguousarray(u.T)
        total = np.zeros_like(columns)
        for (after, before), field in self.terms:
            first, last = (after, before) if transpose else (before, after)
            total += _through(last, field * _through(first, columns, transpose), transpose)
        return np.ascontiguousarray(total.T)


def check_grid(sde: PeriodicSDE, grid: Grid, order: int, orders: Sequence[int]) -> Edges:
    """The checks that every grid solver starts with."""
    _checks.instance("sde", sde, PeriodicSDE)
    edges = edges_of(grid, sde.axes)
    _checks.choice("order", order, orders)
    if grid.dim > 3:
        raise ValueError(
            f"`sde` has dim={grid.dim}, but the grid solvers reach 3 dimensions. "
            f"Use pfp.periodic_density or pfp.train."
        )
    if min(grid.shape) < 5:
        raise ValueError(
            f"`grid` needs 5 or more cells along each axis, but has shape {grid.shape}."
        )
    return edges


def on_grid(
    sde: PeriodicSDE, grid: Grid, phases: np.ndarray, placed: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The drift and Σ at every cell and phase, with the period as the unit of time."""
    points = grid.points.reshape(-1, grid.dim)
    drift, covariance = coefficients(sde, phases[:, None], points)
    fix = (
        "Move the `bounds` or change the `shape` so that no cell centre lies there (an odd number "
        "of cells puts one in the middle of the box)."
    )
    check_finite(drift, covariance, phases[:, None] * sde.period, points, "on the grid", fix)
    check_periodic(sde, points)
    if placed:
        place_jumps(sde, grid, phases, drift)
    drift *= sde.period
    covariance *= sde.period
    return drift, covariance
