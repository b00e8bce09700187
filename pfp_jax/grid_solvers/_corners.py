"""The errors that stencils of no order reveal, because all of them take the density to be smooth.

It is not where a coefficient has a corner or a jump in x, nor at a wall where the noise dies out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._degenerate_walls import (
    beside,
    is_degenerate,
    near_degenerate_wall,
    walls,
)
from pfp_jax.discretisation._drift_jumps import rough_faces
from pfp_jax.discretisation._operator import Fields
from pfp_jax.discretisation._period import Nodal, Period
from pfp_jax.discretisation._periodic_system import Scalar
from pfp_jax.discretisation._windows import difference, largest_nearby

_KINK_ERROR, _MISPLACED_ERROR = 1 / 20, 1 / 4
"""The error as a share of the density's fourth difference, for a jump that is placed or is not."""
_CORNER_ERROR = 1 / 24
"""Of a field's second difference: what a sum over cells misses of its integral, by the
Euler–Maclaurin formula, if a corner lies on a face. On a centre it misses twice that."""
_STEEPER_THAN_LINEAR = 0.4
"""A first cell's value over the second's. It is 1/3 where u grows as the distance from the wall."""
_TOO_STEEP_FOR_L2 = 3**0.25
"""The same for u ~ x^(−1/4). Steeper still, the error in L2 hardly falls, and then is infinite."""
_FASTER_THAN_LINEAR = 2.15
"""A third cell's Σ over the second's: midway between 5/3 for Σ ~ x and its square for Σ ~ x²."""
_MISPLACED_CELLS, _DOUBTFUL_SHARE = 1.5, 0.5
"""How far the first cell's mass may be misplaced, and how much of it is in doubt if Σ ~ x²."""
_POWER_ORDER, _POWER_ERROR = 8, 1.5
"""Between the wall and the first centres, a polynomial misses a fractional power by one to two
times its eighth difference. That of a whole power is zero."""


class Corners(NamedTuple):
    error: Scalar
    """Relative, in L2: what lies at the density's own kinks, or spreads from a misplaced jump."""
    fields: Fields
    """Changed at their corners by as much as the grid may misread them. That tilts the whole
    density, however little of it lies there, so it takes a solve to tell the effect."""


def rough_coefficients(period: Period, u: Nodal, placed: Bool[ArrayLike, ""]) -> Corners:
    """`placed` says whether the drift's jumps act where they lie."""
    xp, grid, fields = period.xp, period.operator.grid, list(period.fields)
    shaped, bends = u.reshape(-1, *grid.shape), xp.zeros(1)
    for axis, (edge, _) in enumerate(period.operator.edges):
        faces = [
            rough_faces(field, grid, period.operator.edges, axis).reshape(shaped.shape)
            for field in period.fields[: 2 * grid.dim]  # the drift and the diagonal of Σ
        ]
        if xp is np and not any(rough.any() for rough in faces):
            continue
        inland = ~_at_degenerate_wall(period, axis)  # a wall has its own estimate
        cells = [(rough | xp.roll(rough, 1, 1 + axis)) & inland for rough in faces]
        at_kink = xp.stack(cells).any(axis=0)
        bends = bends + at_kink * difference(shaped, 4, 1 + axis, edge.wraps)
        for i, rough in enumerate(cells):
            near = largest_nearby(rough, 1, 1 + axis, edge.wraps) & inland
            second = _second_difference(period.fields[i].reshape(shaped.shape), axis, edge.wraps)
            fields[i] = fields[i] + _CORNER_ERROR * (near * second).reshape(u.shape)
    local = _KINK_ERROR * xp.linalg.norm(bends.ravel()) / xp.linalg.norm(u)
    return Corners(xp.where(placed, local, _MISPLACED_ERROR * bends.max() / u.max()), fields)


def _at_degenerate_wall(period: Period, axis: int) -> Bool[AnyArray, " times *shape"]:
    grid, variance = period.operator.grid, period.fields[period.operator.grid.dim + axis]
    near = near_degenerate_wall(variance, grid, period.operator.edges, axis)
    near = period.xp.broadcast_to(near, variance.shape).reshape(-1, *grid.shape)
    return largest_nearby(near, 1, 1 + axis, wraps=False) > 0


def _second_difference(
    values: Float[AnyArray, " times *shape"], axis: int, wraps: bool
) -> Float[AnyArray, " times *shape"]:
    """With its sign, so that it sums to the change of slope at a corner, and to zero at a jump."""
    xp, cells = namespace(values), np.arange(values.shape[1 + axis])
    has_neighbours = wraps | ((cells > 0) & (cells < cells[-1]))
    second = xp.roll(values, 1, 1 + axis) - 2 * values + xp.roll(values, -1, 1 + axis)
    return second * has_neighbours.reshape(-1, *[1] * (values.ndim - 2 - axis))


def degenerate_walls(period: Period, u: Nodal) -> tuple[Bool[AnyArray, ""], Scalar]:
    """Whether the density is steep at any degenerate wall, and the error from all such walls."""
    xp, grid = period.xp, period.operator.grid
    any_singular, total = np.False_, 0.0
    for axis, way in walls(period.operator.edges):
        variance = beside(period.fields[grid.dim + axis], grid, axis, way)
        degenerate = is_degenerate(variance).any()
        slabs = xp.moveaxis(u.reshape(-1, *grid.shape), 1 + axis, 0)[::way]
        first, second = xp.abs(slabs[:2]).reshape(2, len(u), -1).sum(axis=2)
        is_singular = degenerate & (first > _STEEPER_THAN_LINEAR * second).any()
        has_norm = degenerate & (first.sum() < _TOO_STEEP_FOR_L2 * second.sum())
        unlike_polynomial = xp.diff(slabs[: _POWER_ORDER + 1], _POWER_ORDER, 0).ravel()
        in_l2 = _POWER_ERROR * xp.linalg.norm(unlike_polynomial) / xp.linalg.norm(u)
        in_mass = _first_cell_error(slabs, variance)
        any_singular = any_singular | is_singular
        total = total + xp.maximum(xp.where(has_norm, in_l2, 0), xp.where(is_singular, in_mass, 0))
    return any_singular, total


def _first_cell_error(
    slabs: Float[AnyArray, "cells times ..."], variance: Float[AnyArray, "3 ..."]
) -> Scalar:
    """No stencil sees inside the first cell. With noise like √x its mass is right but misplaced,
    which counts in standard deviations; with noise like x the mass itself is in doubt."""
    xp, cells = namespace(slabs), np.arange(len(slabs))
    masses = slabs.reshape(*slabs.shape[:2], -1).sum(axis=2).T
    spreads = xp.sqrt(xp.abs(masses @ cells**2 - (masses @ cells) ** 2 / masses.sum(axis=1)) + 1)
    in_doubt = variance[2].mean() > _FASTER_THAN_LINEAR * variance[1].mean()
    return xp.max(xp.abs(masses[:, 0]) * (_MISPLACED_CELLS / spreads + _DOUBTFUL_SHARE * in_doubt))
