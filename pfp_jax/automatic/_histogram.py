"""The last resort in a few dimensions: a histogram, which is coarse but never far wrong."""

import dataclasses
import math

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax.automatic._survey import Survey
from pfp_jax.core._errors import quietly
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.sampling._monte_carlo import monte_carlo

_STEPS = 4e9
_CELLS = 4e5
_LAYERS = 24
"""Together, about 10⁷ bins with 400 steps for each."""


def histogram(survey: Survey, key: PRNGKeyArray, progress: bool) -> GridDensity:
    """With cells of the same size, in each coordinate's own spread, along all axes."""
    spans = np.ptp(survey.box, axis=0) / survey.cloud.spread
    shape = np.ceil(spans * (_CELLS / spans.prod()) ** (1 / len(spans)))
    with quietly():
        grid = Grid(survey.box.T, shape, _LAYERS)
        v = monte_carlo(survey.sde, grid, _STEPS, key=key, progress=progress, **survey.sampling)
    found = v.diagnostics
    error = math.hypot(found["relative_standard_error"], found["blur"]) + found["mass_outside"]
    return dataclasses.replace(v, diagnostics=Record(error_estimate=error, **found))
