"""A batch of pairs, stepped in phase, and packed together again as they meet."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import Kernel, Noise, noise_from_bits, noise_width
from pfp_jax.sampling import _noise
from pfp_jax.sampling._ensemble import CALL_STEPS, Clock, Columns, Schedule
from pfp_jax.sampling._streams import Stream, on_cpu
from pfp_jax.sampling._unroll import unrolled

_LOSS_PER_ROUND = 0.06
"""The share of pairs that may meet between two packings; half of it is wasted work."""
EVENTS = ("met/steps", "met/groups", "met/weights")
"""The names, in a checkpoint, of what `Batch.finish` returns."""
_NARROW_COST = 1.5
"""How much more a pair costs in a narrow tile than in a wide one."""


def capacity() -> int:
    """The most pairs on a shard."""
    return 2**17 if on_cpu() else 2**20


def _tile_widths() -> tuple[int, int]:
    """A wide tile fills the vector units; a narrow one serves the last survivors."""
    return (1024, 128) if on_cpu() else (2**16, 2**12)


class Tiles(NamedTuple):
    states: Float[AnyArray, "tiles 2*dim width"]
    salts: UInt32[AnyArray, "tiles width"]
    met_at: Int[AnyArray, "tiles width"]
    """The step at which each pair met, or 0."""


def couple_kernel(
    given: tuple[PeriodicSDE, Kernel, Schedule, Int[Array, ""]], pairs: Tiles
) -> Tiles:
    """Run the first tiles through a schedule."""
    (sde, kernel, schedule, tiles), salts = given, pairs.salts

    def run_tile(tile: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        states, meetings = results
        tile_salts = salts[tile]

        def draw(i: Any) -> Noise:
            return noise_from_bits([_noise.mix(word ^ tile_salts) for word in schedule.words[i]])

        def step(i: Array, carry: tuple[Columns, Array, Noise]) -> tuple[Columns, Array, Noise]:
            columns, met_at, noise = carry

            def one_pair(both: Columns, noise: Noise) -> tuple[Columns, Array]:
                x, y = jnp.stack(both[: sde.dim]), jnp.stack(both[sde.dim :])
                pair = kernel(sde, schedule.times[i], schedule.dt, x, y, noise)
                return (*pair.x, *pair.y), pair.met

            columns, met = jax.vmap(unrolled(one_pair))(columns, noise)
            # The noise is drawn a step early, or XLA would compute it anew for each use.
            return columns, jnp.where(met & (met_at == 0), jnp.int32(i + 1), met_at), draw(i + 1)

        start = (tuple(states[tile]), meetings[tile], draw(0))
        columns, met_at, _ = lax.fori_loop(0, schedule.count, step, start)
        return states.at[tile].set(jnp.stack(columns)), meetings.at[tile].set(met_at)

    states, met_at = lax.fori_loop(0, tiles, run_tile, (pairs.states, pairs.met_at))
    return Tiles(states, salts, met_at)


@dataclass(frozen=True)
class Setup:
    """What all the batches of a run share."""

    sde: PeriodicSDE
    kernel: Kernel
    clock: Clock
    dtype: Any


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
        self._setup, self._seed, self._split = setup, seed, split
        self._stream = stream
        self._model = setup.sde._astype(setup.dtype)
        self._states, self._groups = states.T.astype(setup.dtype), groups
        self._sizes = np.bincount(groups)
        self._weights = np.ones(len(self._sizes))
        self._salts = _noise.salts(0, capacity() * len(stream.devices))
        self._round = 16
        self._events: list[tuple[np.ndarray, ...]] = [(np.empty(0), groups[:0], np.empty(0))]
        self.step = self.live_steps = self.computed_steps = self.blown_up = 0

    @property
    def survival(self) -> float:
        return float(self._weights[self._groups].sum() / max(self._sizes.sum(), 1))

    def run(
        self,
        horizon: int,
        floor: float = 0.0,
        report: Callable[[float, float], Any] | None = None,
        seconds: float = math.inf,
    ) -> None:
        """Step until the horizon or a survival of `floor`, or pause after `seconds`."""
        deadline = time.monotonic() + seconds
        while (
            self.step < horizon
            and (before := self.survival) > floor
            and time.monotonic() < deadline
        ):
            count, live = min(self._round, horizon - self.step), len(self._groups)
            met_at = self._advance(count)
            self.live_steps += int(np.where(met_at > 0, met_at, count).sum())
            broken = (met_at == 0) & ~np.isfinite(self._states).all(axis=0)
            self.blown_up += int(broken.sum())
            gone = (met_at > 0) | broken
            self._note(gone, np.where(broken, np.inf, self.step + met_at.astype(float))[gone])
            self._keep(np.flatnonzero(~gone))
            self.step += count
            if self._split:
                halved = np.bincount(self._groups, minlength=len(self._sizes)) <= self._sizes / 2
                self._weights = np.where(halved, self._weights / 2, self._weights)
                self._keep(np.repeat(np.arange(len(self._groups)), 1 + halved[self._groups]))
            wanted = count * _LOSS_PER_ROUND * live / max(gone.sum(), 0.5 * _LOSS_PER_ROUND * live)
            # A quiet start says little about what follows, so rounds grow only with the age.
            self._round = int(np.clip(wanted, 4, min(CALL_STEPS, 16 + self.step // 8)))
            if report is not None:
                report(before * self._sizes.sum(), self.survival * self._sizes.sum())

    def snapshot(self) -> dict[str, Any]:
        counters = [self.step, self._round, self.live_steps, self.computed_steps, self.blown_up]
        events = zip(*self._events, strict=True)
        return {
            "states": self._states,
            "groups": self._groups,
            "weights": self._weights,
            "counters": np.array(counters),
        } | dict(zip(EVENTS, map(np.concatenate, events), strict=True))

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._states, self._groups, self._weights = map(
            snapshot.__getitem__, ("states", "groups", "weights")
        )
        counters = snapshot["counters"].tolist()
        self.step, self._round, self.live_steps, self.computed_steps, self.blown_up = counters
        self._events = [tuple(snapshot[name] for name in EVENTS)]

    def _keep(self, rows: np.ndarray) -> None:
        self._states, self._groups = self._states[:, rows], self._groups[rows]

    def _note(self, rows: np.ndarray, steps: np.ndarray) -> None:
        self._events.append((steps, self._groups[rows], self._weights[self._groups[rows]]))

    def finish(self) -> tuple[np.ndarray, ...]:
        """The step at which each pair met (infinite if it has not), its group, and its weight."""
        self._note(np.arange(len(self._groups)), np.full(len(self._groups), np.inf))
        return tuple(np.concatenate(part) for part in zip(*self._events, strict=True))

    def _advance(self, count: int) -> Int[np.ndarray, " pairs"]:
        setup, (rows, live), shards = self._setup, self._states.shape, len(self._stream.devices)
        (wide, narrow), share = _tile_widths(), -(-live // shards)
        fits_narrow = _NARROW_COST * -(-share // narrow) * narrow < -(-share // wide) * wide
        width, room = (narrow, 2 * wide) if fits_narrow else (wide, capacity())
        tiles = -(-share // width)
        packed = np.empty((shards, room // width, rows, width), setup.dtype)
        lanes = np.minimum(np.arange(shards * tiles * width), live - 1)  # spares repeat the last
        packed[:, :tiles] = np.moveaxis(
            self._states[:, lanes].reshape(rows, shards, tiles, width), 0, 2
        )
        schedule = setup.clock.schedule(
            self._seed, self.step, self.step, count, noise_width(setup.sde), setup.dtype
        )
        salts = self._salts[: shards * room].reshape(-1, width)
        pairs = Tiles(packed.reshape(-1, rows, width), salts, np.zeros(salts.shape, np.int32))
        given = (self._model, setup.kernel, schedule, np.asarray(tiles, np.int32))
        pairs = self._stream.run(couple_kernel, given, self._stream.put(pairs))
        states = np.asarray(pairs.states).reshape(packed.shape)[:, :tiles]
        self._states = np.moveaxis(states, 2, 0).reshape(rows, -1)[:, :live]
        self.computed_steps += len(lanes) * count
        return np.asarray(pairs.met_at).reshape(shards, -1, width)[:, :tiles].ravel()[:live]
