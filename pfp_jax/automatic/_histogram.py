"""The last resort in a few dimensions: a histogram, which is coarse but never far wrong."""

import dataclasses
import math

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax.automatic._budget import Budget, step_cost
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
_CELLS_ALONG_AXIS = 1024
"""On a line, more would add noise and remove no blur."""
_COUNTING = 2e-9
"""The work of adding a step to its bin."""
_LEAST_SHARE = 0.05
"""Of the budget, even if it is spent, so that there is an answer."""


def histogram(survey: Survey, key: PRNGKeyArray, budget: Budget) -> GridDensity:
    """With cells of the same size, in each coordinate's own spread, along all axes."""
    cost = step_cost(survey.sde) + _COUNTING
    steps = min(_STEPS, max(budget.left, _LEAST_SHARE * budget.total) / cost)
    spans = np.ptp(survey.box, axis=0) / survey.cloud.spread
    # The noise and the blur stay in balance if the cells grow as this power of the steps.
    cells = min(_CELLS, _CELLS_ALONG_AXIS ** len(spans)) * (steps / _STEPS) ** (
        len(spans) / (len(spans) + 4)
    )
    grid = Grid(survey.box.T, np.ceil(spans * (cells / spans.prod()) ** (1 / len(spans))), _LAYERS)
    budget.say(f"counting {steps:.1g} steps of paths, as no other method has served")
    options = survey.sampling | budget.own_checkpoint("histogram")
    with quietly():
        v = monte_carlo(
            survey.sde, grid, round(steps), key=key, progress=budget.progress, **options
        )
    budget.spend(steps * cost)
    found = v.diagnostics
    error = math.hypot(found["relative_standard_error"], found["blur"]) + found["mass_outside"]
    return dataclasses.replace(v, diagnostics=Record(error_estimate=error, **found))
