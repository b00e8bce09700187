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
_DEFAULT_BATCH = 128
_BATCH_MULTIPLE = 64
"""A batch then has the same size on one, two, four or eight devices."""
_BYTES_PER_NUMBER = 16.0
"""A float64 and one temporary copy of it."""
_SAMPLES_PER_FRAME = 1024
"""One from each chain. There are enough frames for each sample to be used about once."""
MIN_FRAMES, _MAX_FRAMES = 64, 2048
"""Enough to cover the period, and few enough to keep in memory."""
_MAX_PROPOSAL_STEPS = 2000
"""For each of the proposal's networks. Together they take about as many as the density's."""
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
        return int(np.clip(self.steps // dim, least, _MAX_PROPOSAL_STEPS))


def default_size(dim: int) -> tuple[int, tuple[int, ...]]:
    """Steps, and the widths of the hidden layers, at which the benchmarks are measured.

    The first layer grows with the dimension, as it must hold a few features of each coordinate.
    """
    hidden = (48 + 8 * dim, 64, 64)
    if dim == 1:
        return 4000, hidden
    if dim <= 6:
        return 8000, hidden
    return 10_000, hidden


def sizes_of(dim: int, steps: Any = None, batch: Any = None, hidden: Any = None) -> Sizes:
    default_steps, default_hidden = default_size(dim)
    steps = default_steps if steps is None else _checks.count("steps", steps)
    batch = _DEFAULT_BATCH if batch is None else _checks.count("batch", batch)
    hidden = default_hidden if hidden is None else check_hidden(hidden)
    if steps > _MAX_STEPS:
        raise TooLargeError(
            f"`steps` is too large: it counts steps of the optimiser, not of paths, and the limit "
            f"is {_MAX_STEPS:.0e}. The default here is {default_steps}."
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
