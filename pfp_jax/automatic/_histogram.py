"""The last resort in a few dimensions: a histogram, which is coarse but never far wrong."""

import dataclasses
import math

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._arrays import Record
from pfp_jax._errors import quietly
from pfp_jax._grid import Grid
from pfp_jax._gridded import GridDensity
from pfp_jax.automatic._survey import Survey
from pfp_jax.sampling._monte_carlo import monte_carlo

_STEPS = 4e9
_CELLS = 4e5
_LAYERS = 24


def histogram(survey: Survey, key: PRNGKeyArray, progress: bool) -> GridDensity:
    """With cells of the same size, in each coordinate's own spread, along all axes."""
    spans = np.ptp(survey.box, axis=0) / survey.cloud.spread
    shape = np.ceil(spans * (_CELLS / spans.prod()) ** (1 / len(spans)))
    with quietly():
        grid = Grid(survey.box.T, shape, _LAYERS)
        v = monte_carlo(survey.sde, grid, _STEPS, key=key, progress=progress, **survey.sampling)
    # Linear interpolation between averages errs by up to a sixth of each second difference.
    noise, size = v.diagnostics["relative_standard_error"], np.sum(v.values**2)
    bends = [np.sum(np.diff(v.values, 2, axis) ** 2) / size for axis in range(v.values.ndim)]
    blur = math.sqrt(sum(max(bend - 6 * noise**2, 0) for bend in bends)) / 6
    error = math.hypot(noise, blur) + v.diagnostics["mass_outside"]
    return dataclasses.replace(v, diagnostics=Record(error_estimate=error, **v.diagnostics))
