"""Measuring how far a solution on a grid can be trusted, in NumPy or in JAX."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Status
from pfp_jax.discretisation._degenerate_walls import beside, is_degenerate, walls
from pfp_jax.discretisation._drift_jumps import kink_error
from pfp_jax.discretisation._period import KRYLOV_VECTORS, Nodal, Period
from pfp_jax.discretisation._periodic_system import (
    WEAKEST_REDUCTION,
    Converged,
    PeriodicSystem,
    Scalar,
)
from pfp_jax.grid_solvers._outside import mass_beyond_edges, mass_in_outer_wells

MAX_ERROR = 0.01
"""A part of the error above this makes a result inaccurate."""
MAX_STRAY_MASS = 1e-3
"""So does this much mass outside the box, or below zero."""

_ESTIMATE_TOLERANCE = 0.003
"""The correction is wanted to a digit or two, and the residual understates its error."""
_SAFETY = 2
"""The next order's own error is unknown. This allows for half of the present one."""
_RIPPLE_WEIGHT = 3
"""On a coarse grid no order does much better than the last, but negative mass shows the error."""
_STEEPER_THAN_LINEAR = 0.4
"""A first cell's value over the second's. It is 1/3 where u grows as the distance from the wall."""
_FASTER_THAN_LINEAR = 2.15
"""A third cell's Σ over the second's: midway between 5/3 for Σ ~ x and its square for Σ ~ x²."""
_MISPLACED_CELLS, _DOUBTFUL_SHARE = 1.5, 0.5
"""How far the first cell's mass may be misplaced, and how much of it is in doubt if Σ ~ x²."""
_UNWEIGHABLE_LIFETIME = 1e9
"""In periods. With wells as separate as this, a large error is due to rounding, not the grid."""


class Context(NamedTuple):
    """What the model shows of the error before anything is solved."""

    forcing_error: Scalar
    outer_wells: Float[AnyArray, "2"]
    placed: Bool[AnyArray, ""]
    """Whether the drift's jumps in x were all placed."""


class Faults(NamedTuple):
    separated_wells: Bool[AnyArray, ""]
    cut_off: Bool[AnyArray, ""]
    coarse_in_space: Bool[AnyArray, ""]
    coarse_in_time: Bool[AnyArray, ""]


class Errors(NamedTuple):
    """All that is measured of a solution. The first three are relative errors in L2."""

    space: Scalar
    time: Scalar
    solver: Scalar
    negative_mass: Scalar
    tails: Float[AnyArray, "2 dim"]
    """The mass beyond each edge."""
    in_outer_wells: Scalar
    roughness: Float[AnyArray, " dim"]
    """Which axis most needs refining."""
    amplification: Scalar
    residual: Scalar
    needed_residual: Scalar
    iterations: Int[AnyArray, ""]

    @classmethod
    def like(cls, dim: int) -> Self:
        """Arrays of the right shapes and types."""
        scalars = cls._make(np.zeros(()) for _ in cls._fields)
        arrays = {"tails": np.zeros((2, dim)), "roughness": np.zeros(dim)}
        return scalars._replace(**arrays, iterations=np.zeros((), np.int32))

    @property
    def parts(self) -> Float[AnyArray, "3"]:
        """Those in space, time and the solver, with the ripples charged to the largest."""
        xp = namespace(self)
        parts = xp.stack([self.space, self.time, self.solver])
        return parts + _RIPPLE_WEIGHT * self.negative_mass * (np.arange(3) == parts.argmax())

    @property
    def mass_outside(self) -> Scalar:
        xp = namespace(self)
        return xp.minimum(1.0, xp.maximum(self.tails.sum(), self.in_outer_wells))

    @property
    def faults(self) -> Faults:
        in_space, in_time, in_solver = self.parts > MAX_ERROR
        return Faults(
            separated_wells=in_solver | (in_space & (self.amplification > _UNWEIGHABLE_LIFETIME)),
            cut_off=self.mass_outside > MAX_STRAY_MASS,
            coarse_in_space=in_space | ((self.negative_mass > MAX_STRAY_MASS) & ~in_time),
            coarse_in_time=in_time,
        )

    @property
    def converged(self) -> Bool[AnyArray, ""]:
        return self.residual <= self.needed_residual

    @property
    def status(self) -> Int[AnyArray, ""]:
        xp = namespace(self)
        return status_of(self.converged, xp.stack(self.faults).any())

    @property
    def diagnostics(self) -> dict[str, AnyArray]:
        space, time, solver = self.parts
        return {
            "error_estimate": space + time + solver + self.mass_outside,
            "space_error": space,
            "time_error": time,
            "solver_error": solver,
            "mass_outside": self.mass_outside,
            "negative_mass": self.negative_mass[()],
            "residual": self.residual[()],
            "iterations": self.iterations[()],
        }


def status_of(converged: Bool[AnyArray, ""], doubtful: Bool[AnyArray, ""]) -> Int[AnyArray, ""]:
    xp = namespace(converged, doubtful)
    finished = xp.where(doubtful, np.int32(Status.INACCURATE), np.int32(Status.OK))
    return xp.where(converged, finished, np.int32(Status.NOT_CONVERGED))


def measure(
    system: PeriodicSystem, found: Converged, context: Context, max_iterations: Int[ArrayLike, ""]
) -> Errors:
    period, u, xp = system.period, found.solution, system.xp
    operator, elements = period.operator, period.elements
    shaped = u.reshape(-1, *operator.grid.shape)
    kinks = kink_error(period.fields, operator.grid, operator.edges, u, context.placed)
    bends = [xp.linalg.norm(xp.diff(shaped, 4, axis).ravel()) for axis in range(1, shaped.ndim)]
    return Errors(
        space=_truncation_error(system, u, max_iterations) + kinks,
        time=xp.sqrt(elements.widths @ elements.errors(u) ** 2) + context.forcing_error,
        solver=found.residual * system.amplification,
        negative_mass=(xp.maximum(-u, 0) @ operator.weights).max(),
        tails=mass_beyond_edges(operator.edges, shaped),
        in_outer_wells=mass_in_outer_wells(context.outer_wells, u),
        roughness=xp.stack(bends),
        amplification=system.amplification,
        residual=found.residual,
        needed_residual=found.needed,
        iterations=xp.asarray(found.iterations, np.int32),
    )


def _truncation_error(
    system: PeriodicSystem, u: Nodal, max_iterations: Int[ArrayLike, ""]
) -> Scalar:
    """From the change that stencils two orders higher would make, to first order."""
    period, xp = system.period, system.xp
    is_singular, at_walls = _singular_walls(period, u)
    if xp is np or not any(walls(period.operator.edges)):
        defect = period.defect(u, sharp=not is_singular)
    else:
        defect = xp.where(is_singular, period.defect(u, sharp=False), period.defect(u, sharp=True))

    size, rounding = xp.linalg.norm(defect), system.rounding(u)
    reach = xp.minimum(rounding / xp.linalg.norm(u) * system.amplification, WEAKEST_REDUCTION)
    # A defect a hundred times below the solution's own rounding is not worth solving for.
    atol = xp.maximum(
        size * xp.maximum(_ESTIMATE_TOLERANCE / system.amplification, reach), rounding / 100
    )
    correction, _ = system.gmres(defect, atol, xp.minimum(max_iterations, KRYLOV_VECTORS))
    # At a wall the two orders conserve mass under different quadratures. What seems to leak
    # between them only rescales the density.
    correction -= (period.elements.quadrature @ correction @ period.operator.weights) * u
    in_l1 = xp.abs(correction).sum() / xp.abs(u).sum()  # a singular density may have no L2 norm
    in_l2 = xp.linalg.norm(correction) / xp.linalg.norm(u)
    return _SAFETY * xp.where(is_singular, in_l1, in_l2) + at_walls


def _singular_walls(period: Period, u: Nodal) -> tuple[Bool[AnyArray, ""], Scalar]:
    """Whether the density is steep at any degenerate wall, and the error from all such."""
    xp, grid = period.xp, period.operator.grid
    any_singular, total = np.False_, 0.0
    for axis, way in walls(period.operator.edges):
        variance = beside(period.fields[grid.dim + axis], grid, axis, way)
        first, second, _ = xp.abs(beside(u, grid, axis, way)).reshape(3, len(u), -1).sum(axis=2)
        is_singular = is_degenerate(variance).any() & (first > _STEEPER_THAN_LINEAR * second).any()
        any_singular = any_singular | is_singular
        total = total + xp.where(is_singular, _wall_error(grid, u, axis, way, variance), 0)
    return any_singular, total


def _wall_error(
    grid: Grid, u: Nodal, axis: int, way: int, variance: Float[AnyArray, "3 ..."]
) -> Scalar:
    """No stencil sees inside the first cell. With noise like √x its mass is right but misplaced,
    which counts in standard deviations; with noise like x the mass itself is in doubt."""
    xp, cells = namespace(u), np.arange(grid.shape[axis])
    slabs = xp.moveaxis(u.reshape(-1, *grid.shape), 1 + axis, 1)[:, ::way]
    masses = slabs.reshape(*slabs.shape[:2], -1).sum(axis=2)
    spreads = xp.sqrt(xp.abs(masses @ cells**2 - (masses @ cells) ** 2 / masses.sum(axis=1)) + 1)
    in_doubt = variance[2].mean() > _FASTER_THAN_LINEAR * variance[1].mean()
    return xp.max(xp.abs(masses[:, 0]) * (_MISPLACED_CELLS / spreads + _DOUBTFUL_SHARE * in_doubt))
