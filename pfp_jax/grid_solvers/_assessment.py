"""Measuring how far a solution on a grid can be trusted, in NumPy or in JAX."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._results import Status
from pfp_jax.discretisation._period import KRYLOV_VECTORS, Nodal
from pfp_jax.discretisation._periodic_system import (
    WEAKEST_REDUCTION,
    Converged,
    PeriodicSystem,
    Scalar,
)
from pfp_jax.grid_solvers._corners import degenerate_walls, rough_coefficients
from pfp_jax.grid_solvers._outside import mass_beyond_edges, mass_in_outer_wells

MAX_ERROR = 0.01
"""A part of the error above this makes a result inaccurate."""
MAX_STRAY_MASS = 1e-3
"""So does this much mass outside the box, or below zero."""

_ESTIMATE_TOLERANCE = 0.003
"""The correction is wanted to a digit or two, and the residual understates its error."""
SAFETY = 2
"""The next order's own error is unknown. This allows for half of the present one."""
_RIPPLE_WEIGHT = 3
"""On a coarse grid no order does much better than the last, but negative mass shows the error."""
_UNWEIGHABLE_LIFETIME = 1e9
"""In periods. Rounding hides how much longer such a mode lasts, so no residual bounds its error."""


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
            separated_wells=in_solver,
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


class Truncation(NamedTuple):
    """The change that stencils two orders higher would make, and the error that they miss."""

    correction: Nodal
    is_singular: Bool[AnyArray, ""]
    """Whether the density is steep at a degenerate wall."""
    unseen: Scalar

    def error(self, u: Nodal) -> Scalar:
        xp = namespace(self, u)
        # A singular density may have no L2 norm.
        in_l1 = xp.abs(self.correction).sum() / xp.abs(u).sum()
        in_l2 = xp.linalg.norm(self.correction) / xp.linalg.norm(u)
        return SAFETY * xp.where(self.is_singular, in_l1, in_l2) + self.unseen


def measure(
    system: PeriodicSystem, found: Converged, context: Context, truncated: Truncation
) -> Errors:
    period, u, xp = system.period, found.solution, system.xp
    operator, elements = period.operator, period.elements
    shaped = u.reshape(-1, *operator.grid.shape)
    bends = [xp.linalg.norm(xp.diff(shaped, 4, axis).ravel()) for axis in range(1, shaped.ndim)]
    is_unweighable = system.amplification > _UNWEIGHABLE_LIFETIME
    return Errors(
        space=truncated.error(u),
        time=xp.sqrt(elements.widths @ elements.errors(u) ** 2) + context.forcing_error,
        solver=xp.where(is_unweighable, 1.0, found.residual * system.amplification)[()],
        negative_mass=(xp.maximum(-u, 0) @ operator.weights).max(),
        tails=mass_beyond_edges(operator.edges, shaped),
        in_outer_wells=mass_in_outer_wells(context.outer_wells, u),
        roughness=xp.stack(bends),
        amplification=system.amplification,
        residual=found.residual,
        needed_residual=found.needed,
        iterations=xp.asarray(found.iterations, np.int32),
    )


def truncation(
    system: PeriodicSystem,
    u: Nodal,
    context: Context,
    max_iterations: Int[ArrayLike, ""],
    tolerance: float = _ESTIMATE_TOLERANCE,
    rough_at_wall: Bool[AnyArray, ""] = np.False_,
) -> Truncation:
    """Where the density is not smooth beside a wall, the stencils there gain no order."""
    period, xp = system.period, system.xp
    is_singular, at_walls = degenerate_walls(period, u)
    corners = rough_coefficients(period, u, context.placed)
    defect_of = functools.partial(system.defect, u, fields=corners.fields)
    is_blunt = is_singular | rough_at_wall
    if not is_traced(is_blunt):
        defect = defect_of(sharp=not is_blunt)
    else:
        defect = xp.where(is_blunt, defect_of(sharp=False), defect_of(sharp=True))

    size, rounding = xp.linalg.norm(defect), system.rounding(u)
    reach = xp.minimum(rounding / xp.linalg.norm(u) * system.amplification, WEAKEST_REDUCTION)
    # A defect a hundred times below the solution's own rounding is not worth solving for.
    atol = xp.maximum(size * xp.maximum(tolerance / system.amplification, reach), rounding / 100)
    correction, _ = system.gmres(defect, atol, xp.minimum(max_iterations, KRYLOV_VECTORS))
    # At a wall the two orders conserve mass under different quadratures. What seems to leak
    # between them only rescales the density.
    correction -= (period.elements.quadrature @ correction @ period.operator.weights) * u
    return Truncation(correction, is_singular, at_walls + corners.error)
