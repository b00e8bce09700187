"""How fine a grid should be: a first guess from paths, and then from each solution's error."""

import math

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._survey import Box, Survey
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._gridded import GridDensity
from pfp_jax.sampling._scales import secants, variances

PerAxis = Float[np.ndarray, " dim"]

FEWEST_CELLS = {1: 128, 2: 32, 3: 20}
"""Along each axis, by dimension. Fewer would save little beside the pilot run's time."""
FEWEST_LAYERS = 12
"""The most that two time elements serve, and no period has fewer than two."""
_SPACING = 0.8
"""Of the first grid, in widths of the density. At order 8 that is good to about a percent."""
_LAYERS_PER_WIDTH = 0.75
"""For each of its own widths that the density travels in a period."""
_TRACK_STRIDE = 4
"""That way is measured at one look in this many, so that sampling noise adds little to it."""
_NARROW_PHASES = 90
"""The percentile of the cloud's precision over the period, which ignores its briefest squeeze."""
_RIDGE = 1e-12
"""Keeps the covariance of a flat cloud invertible."""
_NARROWEST_WELL = 1 / 8
"""As a share of the cloud's width. If it is narrower still, refinement will find out."""
_BORROWED_SPREAD = 1 / 100
"""A coordinate whose own noise explains less of its width than this is spread by the others."""

_PLANNED_ORDER = 5
"""The order of convergence to plan with, unless the last two grids show a lower one."""
_LOWEST_ORDER = {1: 1, 2: 3, 3: 3}
_MAX_FACTOR = {1: 8, 2: 2, 3: 2}
"""Both keep one refinement from multiplying the cells by more than 8."""
_LEAST_FACTOR = 1.1
"""A smaller refinement says nothing about the order."""
_ROUGHNESS_ORDER = 6
"""The differences whose size shares a refinement among the axes, like the error's leading term."""
_TIME_STRIDE = 4
"""They are taken at one time in this many."""
_STALLED_ORDER = 0.2
_MAX_STALLS = 2
"""After so many refinements in a row below that order, the error is not the spacing's."""
_SLOW_CELLS, _SLOW_UNKNOWNS = 2**15, 2**18
"""On a line, a density that is infinite at a wall is refined only to this many cells, and values
in all. Its error falls more slowly than the spacing, so ten times the cells would gain little."""
_NO_RIPPLES = 0.01
"""Negative mass, as a share of the tolerance."""


def first_resolution(survey: Survey, box: Box) -> tuple[PerAxis, int]:
    """The number of cells along each axis, not yet rounded, and of layers."""
    widths = _widths(survey)
    cells = np.maximum(np.ptp(box, axis=0) / (_SPACING * widths), FEWEST_CELLS[survey.sde.dim])
    centres = survey.states.mean(axis=1)
    moves = np.diff(centres[::_TRACK_STRIDE], axis=0, append=centres[:1]) / widths
    is_line = [not axis.is_periodic for axis in survey.sde.boundaries]  # an angle has no mean
    travelled = np.linalg.norm(moves[:, is_line], axis=1).sum()
    return cells, max(FEWEST_LAYERS, round(_LAYERS_PER_WIDTH * travelled))


def _widths(survey: Survey) -> PerAxis:
    """The density's narrowest scale along each axis, roughly: that of a well, or of the cloud."""
    sde, cloud = survey.sde, survey.cloud
    covariances = np.array(
        [np.atleast_2d(np.cov(x / cloud.spread, rowvar=False)) for x in survey.states]
    )
    precisions = variances(np.linalg.inv(covariances + _RIDGE * np.eye(sde.dim)))
    whole = cloud.spread / np.sqrt(np.percentile(precisions, _NARROW_PHASES, axis=0))
    pull = np.maximum(-secants(sde, cloud)[0].diagonal(axis1=1, axis2=2), 0).mean(axis=0)
    variance = variances(coefficients(sde, cloud.phases, cloud.states)[1]).mean(axis=0)
    with np.errstate(all="ignore"):
        well = np.sqrt(variance / (2 * pull))  # as for an Ornstein–Uhlenbeck process
    has_own_noise = well > _BORROWED_SPREAD * whole
    return np.where(has_own_noise, np.clip(well, _NARROWEST_WELL * whole, whole), whole)


class Refinement:
    """Plans each finer grid from the order of convergence that the last two have shown."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._last_excess, self._last_factor, self._stalls = math.inf, 2.0, 0

    def factors(self, u: GridDensity, excess: float, cells: PerAxis, nodes: int) -> PerAxis | None:
        """By how much to multiply the cells to divide the error by `excess`; None to give up."""
        order = math.log(self._last_excess / excess) / math.log(self._last_factor)
        self._stalls = self._stalls + 1 if order < _STALLED_ORDER else 0
        if self._stalls == _MAX_STALLS:
            return None
        factors = _factors(u, excess, np.clip(order, _LOWEST_ORDER[u.dim], _PLANNED_ORDER))
        if order < 1 and self._is_singular(u):
            room = min(_SLOW_CELLS, _SLOW_UNKNOWNS / nodes) / cells
            if room < _LEAST_FACTOR:
                return None
            factors = np.minimum(factors, room)
        self._last_excess, self._last_factor = excess, max(factors.max(), _LEAST_FACTOR)
        return factors

    def _is_singular(self, u: GridDensity) -> bool:
        """A grid that is merely too coarse gains slowly too, but it ripples."""
        ripples = u.diagnostics["negative_mass"] >= _NO_RIPPLES * self._tolerance
        return u.dim == 1 and Edge.WALL in u._edges[0] and not ripples


def roughness(layers: Float[np.ndarray, " layers *shape"]) -> PerAxis:
    """The size of the high differences along each axis."""
    axes = range(1, layers.ndim)
    return np.array([np.linalg.norm(np.diff(layers, _ROUGHNESS_ORDER, axis=i)) for i in axes])


def _factors(u: GridDensity, excess: float, order: float) -> PerAxis:
    sizes = roughness(u._nodal[::-_TIME_STRIDE])
    wanted = (excess * sizes / sizes.max()) ** (1 / order)
    return np.maximum(wanted * min(1, _MAX_FACTOR[u.dim] / wanted.max()), 1)
