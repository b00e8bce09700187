"""Densities that spread over decades, and so need logarithmic axes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity

_CROWDING = 10
"""A linear axis shows little if a quarter of the mass lies within its first tenth."""
_TAIL = 0.005
"""Of the mass, at each end: where the density is taken to begin and to end."""
_MARGIN = 0.15
"""Of the decades between those two, added beyond each."""
_PIXELS, _PROBED_TIMES = 200, 8


def _quantiles(view: GridDensity) -> Float[np.ndarray, "dim 3"]:
    """Each coordinate's low end, lower quartile and high end, through the period."""
    times = view.times[:: max(1, len(view.times) // _PROBED_TIMES)]
    x, masses = map(np.concatenate, zip(*map(view._quadrature, times), strict=True))
    shares, weights = [_TAIL, 0.25, 1 - _TAIL], np.maximum(masses, 0)
    return np.quantile(x, shares, axis=0, weights=weights, method="inverted_cdf").T


def spans_decades(view: GridDensity) -> list[bool]:
    """For each coordinate, whether it is crowded against zero, yet keeps away from it.

    An exponential density is crowded too, but its logarithm has the longer tail on the left.
    """
    return [
        low > 0 and high / quartile > max(_CROWDING, quartile / low)
        for low, quartile, high in _quantiles(view)
    ]


def by_decade(view: GridDensity, is_log: Sequence[bool]) -> GridDensity:
    """The density of log₁₀ of the chosen coordinates, and of the others as they are."""
    bounds = np.array(view.grid.bounds)
    for axis, (low, _, high) in enumerate(_quantiles(view)):
        if not is_log[axis]:
            continue
        if low <= 0:
            raise ValueError(
                f"`log` names a coordinate that reaches {low:.3g}, but a logarithmic axis needs "
                f"positive values. Leave it out."
            )
        ends = np.log10([low, high])
        bounds[axis] = ends + _MARGIN * max(np.ptp(ends), _MARGIN) * np.array([-1, 1])
    grid = Grid(bounds, _PIXELS, _PIXELS if view.dim == 1 else view.grid.layers)
    x = np.where(is_log, 10 ** np.where(is_log, grid.points, 0), grid.points)
    stretch = np.where(is_log, np.log(10) * x, 1).prod(axis=-1)
    times = view.period * np.arange(grid.layers) / grid.layers
    return GridDensity.from_values(
        grid, np.array([view(t, x) * stretch for t in times]), view.period
    )
