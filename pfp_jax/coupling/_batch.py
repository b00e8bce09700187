"""A batch of pairs, stepped in phase in rounds, and packed together again as they meet."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import Kernel, noise_width
from pfp_jax.coupling._tiles import Tiles, couple_kernel
from pfp_jax.sampling import _noise
from pfp_jax.sampling._ensemble import CALL_STEPS, Clock
from pfp_jax.sampling._streams import Stream, on_cpu

_LOSS_PER_ROUND = 0.06
"""The share of pairs that may meet between two packings; half of it is wasted work."""
_FIRST_ROUND = 16
"""Steps, before anything is known of how fast the pairs meet."""
_SHORTEST_ROUND = 4
"""Steps, so that packing does not outweigh stepping."""
_AGE_PER_ROUND = 8
"""A quiet start says little about what follows, so a round adds at most an eighth to the age."""
CPU_TILE = 1024
"""Pairs: enough to fill a core's vector units, and few enough to stay in its cache."""
_NARROW_TILE = 128
"""For the last survivors."""
_NARROW_COST = 1.5
"""How much more a pair costs in a narrow tile than in a wide one."""
_ACCELERATOR_WIDTHS = (2**12, 2**15, 2**17, 2**18, 2**19, 2**20)
"""An accelerator steps all its pairs as one tile. Spare lanes cost little until it is full, so
only the large widths lie close together."""
_ACCELERATOR_ROUNDS = (32, 512)
"""Steps. Its loops are static, so a round has one of these lengths, each of which is compiled."""


def capacity() -> int:
    """The most pairs on a shard. It bounds the memory; checkpoints depend on it."""
    return 2**17 if on_cpu() else _ACCELERATOR_WIDTHS[-1]


def tiling(pairs: int) -> tuple[int, int]:
    """For a shard's pairs, the tiles' width, and the room in the array that holds them.

    There are few answers, since each is compiled.
    """
    if not on_cpu():
        width = min(width for width in _ACCELERATOR_WIDTHS if width >= pairs)
        return width, width
    narrow_cost = _NARROW_COST * math.ceil(pairs / _NARROW_TILE) * _NARROW_TILE
    if narrow_cost < math.ceil(pairs / CPU_TILE) * CPU_TILE:  # never so beyond two wide tiles
        return _NARROW_TILE, 2 * CPU_TILE
    return CPU_TILE, capacity()


def _schedule_length(steps: int) -> int:
    """The length of the compiled loop for a round of about so many steps."""
    if on_cpu():  # which stops early at no cost
        return CALL_STEPS
    short, long = _ACCELERATOR_ROUNDS
    return long if steps >= long else short


@dataclass(frozen=True)
class Setup:
    """What all the batches of a run share."""

    sde: PeriodicSDE
    kernel: Kernel
    clock: Clock
    dtype: type[np.floating]
    shards: int


class Meetings(NamedTuple):
    """How some pairs ended."""

    steps: Float[np.ndarray, " pairs"]
    """The step at which each met; infinite if it has not, or if it blew up."""
    groups: Int[np.ndarray, " pairs"]
    weights: Float[np.ndarray, " pairs"]

    @classmethod
    def empty(cls) -> "Meetings":
        return cls(np.empty(0), np.empty(0, np.uint8), np.empty(0))

    @classmethod
    def joined(cls, parts: Iterable["Meetings"]) -> "Meetings":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def from_saved(cls, saved: Mapping[str, np.ndarray]) -> "Meetings":
        return cls(*(saved[f"met/{name}"] for name in cls._fields))

    def to_saved(self) -> dict[str, np.ndarray]:
        """Under their names in a checkpoint."""
        return {f"met/{name}": array for name, array in self._asdict().items()}


class Batch:
    """Pairs that started together. Each has a weight, and belongs to an independent group.

    With `split`, a group whose pairs have halved doubles each survivor and halves its weight.
    """

    def __init__(
        self,
        setup: Setup,
        stream: Stream,
        seed: tuple[int, ...],
        states: Float[np.ndarray, "pairs 2*dim"],
        groups: Int[np.ndarray, " pairs"],
        split: bool = False,
    ) -> None:
        self._setup, self._stream, self._seed, self._split = setup, stream, seed, split
        self._model = setup.sde._astype(setup.dtype)
        self._states: Float[np.ndarray, "2*dim live"] = states.T.astype(setup.dtype)
        self._groups: Int[np.ndarray, " live"] = groups
        self._group_sizes = np.bincount(groups)
        self._group_weights = np.ones(len(self._group_sizes))
        self._salts = _noise.salts(0, capacity() * len(stream.devices))
        self._round = _FIRST_ROUND
        self._meetings = [Meetings.empty()]
        self.step = self.live_steps = self.computed_steps = self.blown_up = 0

    @property
    def survival(self) -> float:
        """The share of the first pairs' weight that is still apart."""
        return float(self._group_weights[self._groups].sum() / max(self._group_sizes.sum(), 1))

    def is_running(self, last_step: int, floor: float) -> bool:
        return self.step < last_step and self.survival > floor

    def run(
        self,
        last_step: int,
        floor: float = 0.0,
        report: Callable[[float, float], None] | None = None,
        seconds: float = math.inf,
    ) -> None:
        """Step until `last_step` or a survival of `floor`, or pause after `seconds`.

        After each round, `report` gets the weight that was apart before it and after it.
        """
        deadline, pairs = time.monotonic() + seconds, self._group_sizes.sum()
        survival = self.survival
        while self.step < last_step and survival > floor and time.monotonic() < deadline:
            steps = self._round if on_cpu() else _schedule_length(self._round)
            self._run_round(min(steps, last_step - self.step))
            before, survival = survival, self.survival
            if report is not None:
                report(before * pairs, survival * pairs)

    def _run_round(self, count: int) -> None:
        live = len(self._groups)
        met_at = self._advance(count)
        met = met_at > 0
        blown_up = ~met & ~np.isfinite(self._states).all(axis=0)
        gone = met | blown_up
        self.live_steps += int(np.where(met, met_at, count).sum())
        self.blown_up += int(blown_up.sum())
        self._record(gone, np.where(met, self.step + met_at.astype(float), np.inf)[gone])
        self._keep(np.flatnonzero(~gone))
        self.step += count
        if self._split:
            self._split_halved_groups()

        least_loss = _LOSS_PER_ROUND * live / 2  # so that a round at most doubles
        wanted = count * _LOSS_PER_ROUND * live / max(gone.sum(), least_loss)
        longest = min(CALL_STEPS, _FIRST_ROUND + self.step // _AGE_PER_ROUND)
        self._round = int(np.clip(wanted, _SHORTEST_ROUND, longest))

    def _split_halved_groups(self) -> None:
        left = np.bincount(self._groups, minlength=len(self._group_sizes))
        halved = left <= self._group_sizes / 2
        self._group_weights = np.where(halved, self._group_weights / 2, self._group_weights)
        copies = np.where(halved[self._groups], 2, 1)
        self._keep(np.repeat(np.arange(len(self._groups)), copies))

    def snapshot(self) -> dict[str, np.ndarray]:
        counters = [self.step, self._round, self.live_steps, self.computed_steps, self.blown_up]
        return {
            "states": self._states,
            "groups": self._groups,
            "weights": self._group_weights,
            "counters": np.array(counters),
            **Meetings.joined(self._meetings).to_saved(),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._states, self._groups = snapshot["states"], snapshot["groups"]
        self._group_weights = snapshot["weights"]
        counters = snapshot["counters"].tolist()
        self.step, self._round, self.live_steps, self.computed_steps, self.blown_up = counters
        self._meetings = [Meetings.from_saved(snapshot)]

    def _keep(self, rows: Int[np.ndarray, " kept"]) -> None:
        self._states, self._groups = self._states[:, rows], self._groups[rows]

    def _record(self, which: Bool[np.ndarray, " live"], steps: Float[np.ndarray, " n"]) -> None:
        groups = self._groups[which]
        self._meetings.append(Meetings(steps, groups, self._group_weights[groups]))

    def finish(self) -> Meetings:
        """Of every pair, with those that are still apart."""
        live = len(self._groups)
        self._record(np.ones(live, bool), np.full(live, np.inf))
        return Meetings.joined(self._meetings)

    def _advance(self, count: int) -> Int[np.ndarray, " live"]:
        """Take `count` steps, and return the one at which each pair met, or 0."""
        setup, shards = self._setup, len(self._stream.devices)
        rows, live = self._states.shape
        share = math.ceil(live / shards)
        width, room = tiling(share)
        tiles = math.ceil(share / width)

        lanes = np.minimum(np.arange(shards * tiles * width), live - 1)  # spares repeat the last
        packed = np.empty((shards, room // width, rows, width), setup.dtype)
        by_row = self._states[:, lanes].reshape(rows, shards, tiles, width)
        packed[:, :tiles] = np.moveaxis(by_row, 0, 2)
        salts = self._salts[: shards * room].reshape(-1, width)
        pairs = Tiles(packed.reshape(-1, rows, width), salts, np.zeros(salts.shape, np.int32))

        words, length = noise_width(setup.sde), _schedule_length(self._round)
        schedule = setup.clock.schedule(
            self._seed, self.step, self.step, count, words, setup.dtype, length
        )
        given = (self._model, setup.kernel, schedule, np.asarray(tiles, np.int32))
        pairs = self._stream.run(couple_kernel, given, self._stream.put(pairs))

        states = np.asarray(pairs.states).reshape(packed.shape)[:, :tiles]
        self._states = np.moveaxis(states, 2, 0).reshape(rows, -1)[:, :live]
        self.computed_steps += len(lanes) * count
        return np.asarray(pairs.met_at).reshape(shards, -1, width)[:, :tiles].ravel()[:live]
