"""What the methods that run paths to a tolerance choose alike: for how long, and on which steps."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Int

from pfp_jax.automatic._survey import Survey
from pfp_jax.core import _forcing
from pfp_jax.core._coefficients import coefficients, some_rows

_REACH = 20
"""A tolerance that was asked for may take this many times the usual work."""
_MAX_GROWTH = 8
"""Of a run from one round to the next, as a short run's error predicts little."""
_MARGIN = 1.15
"""On the predicted length. The noise is itself known only to about a tenth."""
_ON_A_STEP = 1e-6
"""In steps: a jump this near to a step's end is on it."""
_JUMP_PROBES = 2
"""States at which the forcing is looked at."""


class Goal(NamedTuple):
    """When a run ends. Its work may be in any unit."""

    tolerance: float
    work: float
    """The most that it takes, unless `reach` applies."""
    reach: float
    """The most that it takes if that is predicted to meet the tolerance."""
    stops_early: bool = True
    """Whether it ends once it meets the tolerance."""

    @classmethod
    def within(cls, work: float, asked: float | None, default: float) -> Self:
        """For the tolerance that the user asked for, if any."""
        return cls(default, work, work) if asked is None else cls(asked, work, _REACH * work)

    def next_periods(self, periods: int, error: float, work_per_period: float) -> int:
        """The run's length after the next round; no more than now if the run is over."""
        most, needed = self.work / work_per_period, periods * (error / self.tolerance) ** 2
        if self.stops_early and needed <= periods:
            return periods
        if self.stops_early and needed * work_per_period < self.reach:
            most = min(_MARGIN * needed, self.reach / work_per_period)
        return math.ceil(min(most, _MAX_GROWTH * periods))


def best_aligned(found: Survey, steps_per_period: Int[ArrayLike, " options"]) -> int:
    """The first of the options whose steps end nearest to the forcing's jumps.

    A jump within a step leaves an error that changes erratically with the step, and so cannot be
    extrapolated away.
    """
    if not _forcing.may_jump(found.sde):
        return 0
    probes = some_rows(found.cloud.states, _JUMP_PROBES)
    signal = functools.partial(_forcing.signal_at, coefficients, found.sde, probes)
    places = np.outer(
        steps_per_period, _forcing.find_jumps(signal, signal(_forcing.sample_phases()))
    )
    return int(np.maximum(np.abs(places - np.round(places)), _ON_A_STEP).sum(axis=1).argmin())
