"""How much of an expectation lies beyond the open edges of a density's box.

The density is continued past each edge as exp(−∫ p dr/r), where r is the distance from its mean.
The exponent p(r) ∝ r^γ is fitted inside the box: γ is 0 for a power law, 1 for an exponential and
2 for a Gaussian. This is only good to a small factor, so it warns and corrects nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Edges, Grid

_MOST_LOST = 0.01
"""The share of an expectation that may lie outside in silence. An automatic box, at 4.6 standard
deviations of a Gaussian, loses 0.3% of the sixth moment."""
_WINDOW = 0.01
"""A box that was chosen by hand and leaves out more of the mass than this is a window."""
_BANDS = np.array([(3 / 8, 1 / 2), (3 / 4, 7 / 8), (7 / 8, 1)])
"""Where the density is read, in r, which is 0 at the mean and 1 at the edge."""
_STEPS = 1 + np.append(0, np.geomspace(0.01, 3, 15))
"""In r. Reaching to 4 finds three quarters of what an integrand like r⁻² leaves outside."""
_MIDDLES = (_STEPS[1:] + _STEPS[:-1]) / 2
_RAYS = 8
"""From each edge, where it is more than a point."""
_NEGLIGIBLE = 1e-12
"""A probability that is lost in the solvers' rounding."""


class Tails(NamedTuple):
    """Points beyond each open edge, and the probability that each stands for."""

    grid: Grid
    ends: Int[np.ndarray, "edges 2"]
    """The axis and the side of each edge."""
    points: Float[np.ndarray, "edges n dim"]
    masses: Float[np.ndarray, "edges n"]
    is_automatic: bool

    def warnings(
        self, values: Inexact[np.ndarray, "points size"], sizes: Float[np.ndarray, " size"]
    ) -> list[str]:
        """A message if a function with these values here, and E|fn| inside, loses too much."""
        values = np.where(np.isfinite(values), abs(values), 0)  # it need not be defined out there
        lost = np.einsum("en,enm->em", self.masses, values.reshape(*self.masses.shape, len(sizes)))
        whole = sizes + lost.sum(axis=0)
        shares = lost / np.where(whole > 0, whole, np.inf)
        if not np.any(shares.sum(axis=0) > _MOST_LOST):
            return []
        worst = shares[:, shares.sum(axis=0).argmax()]
        axis, side = self.ends[worst.argmax()]
        if self.is_automatic:
            fix = "Lower `tolerance`, which widens the box, or call pfp.solve on a wider grid."
        else:
            fix = "Widen the grid's `bounds` there."
        return [
            f"The expectation of `fn` leans on the edge of the box: roughly {worst.sum():.0%} of "
            f"it, or more if the tail is heavy, lies outside and is left out, most of that "
            f"{('below', 'above')[side]} {self.grid.bounds[axis][side]:.4g} in coordinate {axis}. "
            f"{fix} If the result keeps growing, the expectation is infinite."
        ]


def _continued(profile: Float[np.ndarray, " cells"], reach: float) -> Float[np.ndarray, " steps"]:
    """The mass between the `_STEPS`, from that of each cell counted from the edge inwards.

    The mean is `reach` cells from the edge. It is zero if nothing but ripples gets that far.
    """
    outside_in = np.append(0, np.cumsum(profile))
    ends = np.interp((1 - _BANDS) * reach, np.arange(len(outside_in)), outside_in)
    masses = ends[:, 0] - ends[:, 1]
    ripples = -np.minimum(profile[: int(reach)], 0).sum()
    if masses.min() <= 0 or masses[-1] <= max(ripples, _NEGLIGIBLE):
        return np.zeros(len(_MIDDLES))
    radii, levels = np.log(_BANDS.mean(axis=1)), np.log(masses / np.diff(_BANDS)[:, 0])
    inner, outer = -np.diff(levels) / np.diff(radii)
    inner_radius, outer_radius = (radii[1:] + radii[:-1]) / 2
    if outer <= max(inner, 0):  # a tail seldom flattens, whereas noise and ripples do
        exponent, growth = max(inner, 0), 0.0
    elif inner <= 0:
        exponent, growth = outer, 2.0
    else:
        exponent, growth = outer, min(np.log(outer / inner) / (outer_radius - inner_radius), 2)
    r = np.append(radii[-1], np.log(_MIDDLES))
    exponents = exponent * np.exp(growth * ((r[1:] + r[:-1]) / 2 - outer_radius))
    beyond = np.exp(levels[-1] - np.cumsum(exponents * np.diff(r))) * np.diff(_STEPS)
    return np.where(beyond > _NEGLIGIBLE, beyond, 0)


def tails_of(
    grid: Grid,
    edges: Edges,
    masses: Float[np.ndarray, "*shape"],
    *,
    is_counted: bool,
    is_automatic: bool,
) -> Tails:
    """Continue a density past its box. A deliberate window gets tails without mass.

    Args:
        masses: the probability of each cell.
        is_counted: whether the masses lack exactly what is outside, as a histogram's do.
        is_automatic: whether the box was chosen for the user, and so is never meant as a window.
    """
    ends, centres = np.argwhere(np.array(edges) == Edge.OPEN), grid.axes
    rays, inside = _RAYS if grid.dim > 1 else 1, masses.sum()
    points = np.empty((len(ends), len(_MIDDLES), rays, grid.dim))
    beyond = np.zeros((len(ends), len(_MIDDLES)))
    for edge, (axis, side) in enumerate(ends):
        slabs = np.moveaxis(masses, axis, 0).reshape(grid.shape[axis], -1)
        # Rays leave from quantiles of the mass in the outermost cells.
        face = np.cumsum(np.abs(slabs[-side]))
        chosen = np.searchsorted(face[:-1], (np.arange(rays) + 0.5) / rays * face[-1])
        cells = np.unravel_index(chosen, (*grid.shape[:axis], 1, *grid.shape[axis + 1 :]))
        points[edge] = np.stack([x[i] for x, i in zip(centres, cells, strict=True)], axis=-1)
        if inside > 0 and face[-1] > 0:
            profile = slabs.sum(axis=1)
            mean = centres[axis] @ profile / inside
            distance = grid.bounds[axis][side] - mean
            from_edge = profile[::-1] if side else profile
            beyond[edge] = _continued(from_edge, abs(distance) / grid.spacing[axis])
            points[edge, ..., axis] = mean + distance * _MIDDLES[:, None]
    missing = max(1 - inside, 0)
    if is_counted and beyond.sum() > missing:
        beyond *= missing / beyond.sum()
    if max(missing, beyond.sum()) > _WINDOW and not is_automatic:
        beyond[:] = 0
    listed = points.reshape(len(ends), len(_MIDDLES) * rays, grid.dim)
    return Tails(grid, ends, listed, np.repeat(beyond / rays, rays, axis=1), is_automatic)
