"""Running any number of pairs, as cohorts that each fit on the machine at once."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.coupling._batch import Batch, Meetings, Setup, capacity
from pfp_jax.sampling._streams import local_streams, on_streams

_PAUSE_SECONDS = 1.0
"""How often the streams return to the driver, which may then save or hear Ctrl-C."""
GROUPS = 256
"""Independent groups of pairs, whose scatter gives a fit its error: as many as a byte labels."""
SPLITTING_GROUPS = 32
"""Fewer with splitting, where each group must be too large to die out."""
POOL_BRANCH, TRIAL_BRANCH, PAIRS_BRANCH = 1, 2, 3
"""Appended to a run's seed, for independent noise in each of its parts."""


class Starts:
    """An endless supply of starting points, from an endless series of arrays of them."""

    def __init__(self, arrays: Iterator[Float[np.ndarray, "_ dim"]]) -> None:
        self._arrays, self._spare = arrays, next(arrays)

    def take(self, count: int) -> Float[np.ndarray, "count dim"]:
        parts, size = [self._spare], len(self._spare)
        while size < count:
            parts.append(next(self._arrays))
            size += len(parts[-1])
        rows, self._spare = np.split(np.concatenate(parts), [count])
        return rows


class Work(NamedTuple):
    blown_up: int
    live_steps: int
    """Those of pairs that had yet to meet."""
    computed_steps: int


class BatchSchedule:
    """Cohorts of pairs, one after another, each made of one batch for each stream.

    With a `depth` there is one cohort, and its pairs split until the survival is that low.
    """

    def __init__(
        self, setup: Setup, seed: tuple[int, ...], pairs: int, last_step: int, depth: float | None
    ) -> None:
        self._setup, self._seed, self._pairs, self._depth = setup, seed, pairs, depth
        self._streams = local_streams(setup.dtype, setup.shards)
        self._batches: list[Batch] = []
        self._cohort = 0
        self._floor = depth or 0.0
        self.last_step = last_step
        self.meetings, self.work = Meetings.empty(), Work(0, 0, 0)  # of the finished cohorts

    def _state(self) -> dict[str, ArrayLike]:
        own: dict[str, np.ndarray] = {}
        for stream, batch in zip(self._streams, self._batches, strict=False):
            own |= prefixed(str(stream.number), batch.snapshot())
        return {
            **_hosts.gather_named(own),
            "wave": self._cohort,  # its name in the checkpoint format
            "floor": self._floor,
            "last_step": self.last_step,
            **self.meetings.to_saved(),
            "work": np.array(self.work, np.int64),
        }

    def _restore(self, saved: Mapping[str, np.ndarray]) -> None:
        self._cohort, self._floor = saved["wave"].item(), saved["floor"].item()
        self.last_step = saved["last_step"].item()
        self.meetings, self.work = Meetings.from_saved(saved), Work(*saved["work"].tolist())

    def run(self, starts: tuple[Starts, Starts], progress: bool, checkpoint: Checkpoint) -> None:
        saved = checkpoint.saved("pairs")
        if saved:
            self._restore(saved)
        at_once = capacity() * self._setup.shards
        cohorts = np.array_split(np.arange(self._pairs), math.ceil(self._pairs / at_once))
        first = self._cohort
        if self._depth is None:
            total, unit = float(self._pairs), "pairs"
        else:
            total, unit = self._pairs * -math.log10(self._depth), "pair-decades"
        with (
            progress_bar("coupling", total, unit, progress, sum(map(len, cohorts[:first]))) as bar,
            checkpoint.stage("pairs", self._state) as offer,
        ):

            def report(before: float, after: float) -> None:
                bar.update(min(self._progress(before, after), total - bar.n))

            if first == len(cohorts):
                return
            for number, cohort in enumerate(cohorts):
                # Finished cohorts draw their starts too, so that later ones get the same again.
                states = np.hstack([source.take(len(cohort)) for source in starts])
                if number >= first:
                    self._launch(cohort, states, saved if number == first else {})
                    self._run_cohort(report, offer)

    def _progress(self, before: float, after: float) -> float:
        """In the bar's unit, when one batch's weight of pairs apart has fallen."""
        if self._depth is not None and after > 0:
            return self._pairs / len(self._streams) * math.log10(before / after)
        return (before - after) * jax.process_count()

    def _launch(
        self,
        cohort: Int[np.ndarray, " pairs"],
        states: Float[np.ndarray, "pairs 2*dim"],
        saved: dict[str, np.ndarray],
    ) -> None:
        split = self._depth is not None
        streams = len(self._streams) * jax.process_count()
        groups = cohort % (SPLITTING_GROUPS if split else GROUPS)
        owner = (groups if split else cohort) % streams  # clones stay with their group
        for stream in self._streams:
            own = owner == stream.number
            seed = (*self._seed, PAIRS_BRANCH, int(cohort[0]), stream.number)
            batch = Batch(
                self._setup, stream, seed, states[own], groups[own].astype(np.uint8), split
            )
            if snapshot := under(str(stream.number), saved):
                batch.restore(snapshot)
            self._batches.append(batch)

    def _run_cohort(
        self, report: Callable[[float, float], None], offer: Callable[[], None]
    ) -> None:
        self._run_batches(report, offer)
        if self._floor:  # all groups must be known up to the same time
            latest = max(batch.step for batch in self._batches)
            self.last_step, self._floor = int(_hosts.gather(latest).max()), 0.0
            self._run_batches(report, offer)
        self._collect()

    def _run_batches(
        self, report: Callable[[float, float], None], offer: Callable[[], None]
    ) -> None:
        def is_running() -> bool:
            here = any(batch.is_running(self.last_step, self._floor) for batch in self._batches)
            return bool(_hosts.gather(here).any())

        def run_one(index: int) -> None:
            self._batches[index].run(self.last_step, self._floor, report, _PAUSE_SECONDS)

        while is_running():
            on_streams(run_one, self._streams, self._setup.dtype)
            offer()

    def _collect(self) -> None:
        """Add every process's batches to the finished ones."""
        own: dict[str, np.ndarray] = {}
        for stream, batch in zip(self._streams, self._batches, strict=True):
            own |= prefixed(str(stream.number), batch.finish().to_saved())
        gathered = _hosts.gather_named(own)
        numbers = range(len(self._streams) * jax.process_count())
        finished = [Meetings.from_saved(under(str(number), gathered)) for number in numbers]
        self.meetings = Meetings.joined([self.meetings, *finished])
        work = [(batch.blown_up, batch.live_steps, batch.computed_steps) for batch in self._batches]
        self.work = Work(*np.add(self.work, _hosts.gather(work).sum(axis=(0, 1))).tolist())
        self._cohort += 1
        self._batches = []
