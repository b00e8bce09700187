"""Two runs, with long and with short steps, whose difference measures the steps' bias.

The short steps have a quarter of the long ones' bias, so Richardson's (4 short − long)/3 has none
to leading order. The runs have independent noise, which serves for chaotic paths too.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import DTypeLike, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales, _step_size
from pfp_jax.sampling._advance import Recorder
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import Stepper

SHORTENING = {1: 4, 2: 2}
"""By weak order: the short steps in a long one."""
LEFT_OF_BIAS = 0.15
"""What extrapolation leaves is of the next order: smaller by about the step times the model's
rate, which the choice of a step keeps below this."""
_LONG_RUN_SHARE = 3
"""The short steps run this many times as long. That is about the least work for a given noise."""
_NOISE_BRANCHES = (4, 5)
"""Of the seed, apart from those of a pilot run."""


def bias_of(short: Inexact[AnyArray, "*shape"], long: Inexact[AnyArray, "*shape"]) -> AnyArray:
    """That of the short steps."""
    return (long - short) / 3


def periods_of_runs(periods: Any) -> tuple[Any, Any]:
    """Of the short steps and of the long ones."""
    return periods, (periods + _LONG_RUN_SHARE - 1) // _LONG_RUN_SHARE


def steps_per_long_step(order: int) -> float:
    """Of both runs together, for each long step's worth of the time that the short ones cover."""
    return SHORTENING[order] + 1 / _LONG_RUN_SHARE


def order_on(sde: PeriodicSDE, stepper: Stepper, cloud: _scales.Cloud) -> int:
    """The scheme's weak order, or 1 if paths meet a wall or a jump of the model."""
    if stepper.weak_order == 1 or _scales.jumping(sde, cloud):
        return 1
    if absorbing_walls(sde) and not sde.additive:  # a step is then no Brownian bridge
        return 1
    walls = [i for i, axis in enumerate(sde.boundaries) if axis.reflects]
    return 1 if any(_step_size.is_wall_reached(sde, cloud, i) for i in walls) else 2


class Runs(NamedTuple):
    """The two ensembles of a plain call."""

    short: Ensemble
    long: Ensemble

    @classmethod
    def like(cls, pilot: Ensemble, stepper: Stepper, recorder: Recorder | None = None) -> "Runs":
        seeds = [(*pilot.seed, branch) for branch in _NOISE_BRANCHES]
        return cls(*(Ensemble(pilot.sde, stepper, s, recorder, shards=pilot.shards) for s in seeds))

    def start(
        self, states: Float[np.ndarray, "chains dim"], long_steps: int, order: int, dtype: DTypeLike
    ) -> None:
        """With so many long steps in a period."""
        period = self.short.sde.period
        self.short.start(states, Clock(period, long_steps * SHORTENING[order]), dtype)
        self.long.start(states, Clock(period, long_steps), dtype)

    def for_periods(self, periods: int) -> Iterator[tuple[Ensemble, int]]:
        """Each ensemble with its own number of periods."""
        return zip(self, periods_of_runs(periods), strict=True)


def settling_periods(burn_in: float, period: float) -> int:
    """Chains that have burnt in at another step forget its bias, and their twins, in half that."""
    return math.ceil(burn_in / period / 2)
