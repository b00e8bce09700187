"""Running any number of pairs as waves of batches, one batch for each stream."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.coupling._batch import EVENTS, Batch, Setup, capacity
from pfp_jax.sampling._streams import local_streams, on_streams, shard_count

_PAUSE_SECONDS = 1.0
GROUPS = {False: 256, True: 32}
"""Independent groups without and with splitting, where each must be too large to die out."""


class Rows:
    """Hands out the rows of an endless series of arrays."""

    def __init__(self, arrays: Iterator[np.ndarray]) -> None:
        self._arrays, self._spare = arrays, next(arrays)

    def take(self, count: int) -> np.ndarray:
        parts, size = [self._spare], len(self._spare)
        while size < count:
            parts.append(next(self._arrays))
            size += len(parts[-1])
        rows, self._spare = np.split(np.concatenate(parts), [count])
        return rows


class Waves:
    """Waves of one batch for each stream. With a `depth`, there is one, and its pairs split."""

    def __init__(
        self, setup: Setup, seed: tuple[int, ...], pairs: int, last_step: int, depth: float | None
    ) -> None:
        self._setup, self._seed, self._pairs, self._depth = setup, seed, pairs, depth
        self._streams = local_streams(setup.dtype)
        self._batches: list[Batch] = []
        self._wave, self._floor, self.last_step = 0, depth or 0.0, last_step
        self.events: tuple[np.ndarray, ...] = (np.empty(0), np.empty(0, np.uint8), np.empty(0))
        """The step, the group and the weight of each pair of the finished waves."""
        self._work = np.zeros(3, np.int64)

    @property
    def work(self) -> dict[str, Any]:
        blown_up, live, computed = self._work.tolist()
        return {"blown_up": blown_up, "pair_steps": live, "efficiency": live / computed}

    def _state(self) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for stream, batch in zip(self._streams, self._batches, strict=False):
            own |= prefixed(str(stream.number), batch.snapshot())
        place = {"wave": self._wave, "floor": self._floor, "last_step": self.last_step}
        finished = dict(zip(EVENTS, self.events, strict=True))
        return _hosts.gather_named(own) | place | finished | {"work": self._work}

    def run(self, sources: tuple[Rows, Rows], progress: bool, checkpoint: Checkpoint) -> None:
        if saved := checkpoint.saved("pairs"):
            self._wave, self._floor, self.last_step = (
                saved[name].item() for name in ("wave", "floor", "last_step")
            )
            self.events, self._work = tuple(saved[name] for name in EVENTS), saved["work"]
        waves = np.array_split(
            np.arange(self._pairs), -(-self._pairs // (capacity() * shard_count()))
        )
        total = self._pairs * (-math.log10(self._depth) if self._depth else 1)
        unit, done = "pair-decades" if self._depth else "pairs", sum(map(len, waves[: self._wave]))
        with (
            progress_bar("coupling", total, unit, progress, done) as bar,
            checkpoint.stage("pairs", self._state) as offer,
        ):

            def report(before: float, after: float) -> None:
                done = (before - after) * jax.process_count()
                if self._depth and after:
                    done = self._pairs / len(self._streams) * math.log10(before / after)
                bar.update(min(done, total - bar.n))

            for number, wave in enumerate(waves if self._wave < len(waves) else []):
                states = np.hstack([source.take(len(wave)) for source in sources])
                if number == self._wave:
                    self._launch(wave, states, saved if saved and saved["wave"] == number else {})
                    self._run_together(report, offer)
                    if self._floor:  # all groups must be known up to the same time
                        latest = max(batch.step for batch in self._batches)
                        self.last_step, self._floor = int(_hosts.gather(latest).max()), 0.0
                        self._run_together(report, offer)
                    self._collect()

    def _launch(self, wave: np.ndarray, states: np.ndarray, saved: dict[str, np.ndarray]) -> None:
        split = self._depth is not None
        groups = (wave % GROUPS[split]).astype(np.uint8)
        streams = len(self._streams) * jax.process_count()
        owner = (groups if split else wave).astype(int) % streams  # clones stay with their group
        for stream in self._streams:
            own, seed = owner == stream.number, (*self._seed, 3, int(wave[0]), stream.number)
            self._batches.append(Batch(self._setup, stream, seed, states[own], groups[own], split))
            if snapshot := under(str(stream.number), saved):
                self._batches[-1].restore(snapshot)

    def _run_together(
        self, report: Callable[[float, float], None], offer: Callable[[], None]
    ) -> None:
        """Run every stream, returning here now and then to save, and so that Ctrl-C is heard."""

        def is_running(batch: Batch) -> bool:
            return batch.step < self.last_step and batch.survival > self._floor

        while _hosts.gather(any(map(is_running, self._batches))).any():
            on_streams(
                lambda i: self._batches[i].run(self.last_step, self._floor, report, _PAUSE_SECONDS),
                self._streams,
                self._setup.dtype,
            )
            offer()

    def _collect(self) -> None:
        own: dict[str, Any] = {}
        for stream, batch in zip(self._streams, self._batches, strict=True):
            own |= prefixed(str(stream.number), dict(zip(EVENTS, batch.finish(), strict=True)))
        gathered, streams = (
            _hosts.gather_named(own),
            range(len(self._streams) * jax.process_count()),
        )
        self.events = tuple(
            np.concatenate([earlier, *(gathered[f"{stream}/{name}"] for stream in streams)])
            for name, earlier in zip(EVENTS, self.events, strict=True)
        )
        work = [(batch.blown_up, batch.live_steps, batch.computed_steps) for batch in self._batches]
        self._work = self._work + _hosts.gather(work).sum(axis=(0, 1))
        self._wave, self._batches = self._wave + 1, []
