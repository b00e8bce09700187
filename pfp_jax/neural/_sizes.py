"""How large a log-density network is, how long it trains, and on how many samples."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import TooLargeError
from pfp_jax.neural._loop import round_up
from pfp_jax.neural._pool import ROWS_PER_WALL_ROW
from pfp_jax.neural._recipe import check_hidden

ROUND = 100
"""Steps between two looks at the held-out loss."""
_MAX_STEPS = 10**7
"""Hours of training. A larger number is most likely meant for the steps of paths."""
_BATCH_MULTIPLE = 64
"""A batch then has the same size on one, two, four or eight devices."""
_BYTES_PER_NUMBER = 16.0
"""A float64 and one temporary copy of it."""
_SAMPLES_PER_FRAME = 1024
"""One from each chain. There are enough frames for each sample to be used about once."""
MIN_FRAMES, _MAX_FRAMES = 64, 2048
"""Enough to cover the period, and few enough to keep in memory."""
_MAX_PROPOSAL_STEPS, _ALL_PROPOSAL_STEPS = 2000, 10_000
"""For each of the proposal's networks, and for all. A short run gives them as many as it takes."""
_MIN_PROPOSAL_STEPS = 600
"""Unless the whole run is a trial. The misfits of all the coordinates multiply in each importance
weight, so in many dimensions a hasty proposal spoils every integral."""


@dataclass(frozen=True)
class Sizes:
    steps: int
    batch: int
    hidden: tuple[int, ...]

    @property
    def frames(self) -> int:
        """Snapshots of the chains."""
        return int(np.clip(self.steps * self.batch // _SAMPLES_PER_FRAME, MIN_FRAMES, _MAX_FRAMES))

    def proposal_steps(self, dim: int) -> int:
        least = np.clip(self.steps // 2, ROUND, _MIN_PROPOSAL_STEPS)
        share = min(self.steps, _ALL_PROPOSAL_STEPS) // dim
        return int(np.clip(share, least, _MAX_PROPOSAL_STEPS))


def _default_sizes(dim: int) -> Sizes:
    """Those at which the benchmarks are measured.

    The first layer grows with the dimension, as it must hold a few features of each coordinate.
    The depth is for thin, curved ridges, which a line cannot have. In two and three dimensions a
    point costs little beside the optimiser's own work, so a run takes more of them.
    """
    first = 48 + 8 * dim
    if dim == 1:
        return Sizes(steps=4000, batch=128, hidden=(first, 64, 64))
    steps, batch = (32_000, 256) if dim <= 3 else (24_000, 128)
    return Sizes(steps, batch, hidden=(first, 64, 64, 64))


def sizes_of(dim: int, steps: Any = None, batch: Any = None, hidden: Any = None) -> Sizes:
    default = _default_sizes(dim)
    steps = default.steps if steps is None else _checks.count("steps", steps)
    batch = default.batch if batch is None else _checks.count("batch", batch)
    hidden = default.hidden if hidden is None else check_hidden(hidden)
    if steps > _MAX_STEPS:
        raise TooLargeError(
            f"`steps` is too large: it counts steps of the optimiser, not of paths, and the limit "
            f"is {_MAX_STEPS:.0e}. The default here is {default.steps}."
        )
    # Roughly, in numbers: the activations with their derivatives, a round's coefficients, and the
    # weights with the optimiser's matrices.
    activations = 4 * batch * (dim + 2) * sum(hidden)
    coefficients = ROUND * batch * (dim + 2) * dim
    weights = 8 * max(hidden) ** 2
    needed = _BYTES_PER_NUMBER * (activations + coefficients + weights)
    require_memory(needed, "A step of training", "Pass pfp.train a smaller `batch` or `hidden`.")
    # A batch's rows on walls, and the rest, must each divide among the devices.
    multiple = math.lcm(_BATCH_MULTIPLE, ROWS_PER_WALL_ROW * jax.device_count())
    return Sizes(round_up(steps, ROUND), round_up(batch, multiple), hidden)
