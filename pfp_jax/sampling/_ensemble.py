"""Many independent chains, stepped together in phase by a driver on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, DTypeLike, Float, Int, PyTree, Shaped

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise
from pfp_jax.sampling._absorbing_steps import among_walls, free_states
from pfp_jax.sampling._advance import Chains, Recorder, Schedule, Store, advance_kernel
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import local_streams, on_cpu, on_streams, shard_count

T = TypeVar("T")

CALL_STEPS = 2048
"""The most steps in one call of a kernel: long enough to hide the call, short enough for Ctrl-C."""
STRETCH = 4 * CALL_STEPS
"""Streams meet only this often, so that one's hiccup does not stall the others."""
_STATIC_LENGTHS = (32, 256, CALL_STEPS)
"""The lengths of an accelerator's loops. Each is compiled, and a run pads only the shortest."""

Tagger = Callable[[Int[np.ndarray, " steps"]], Int[np.ndarray, "steps ..."]]
"""From step numbers to a recorder's tags."""


@dataclass(frozen=True)
class Clock:
    """Time as a whole number of steps within the period, so that it never drifts."""

    period: float
    steps_per_period: int
    origin: float = 0.0

    @property
    def dt(self) -> float:
        return self.period / self.steps_per_period

    def times(self, steps: Int[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        return (self.origin + steps % self.steps_per_period * self.dt) % self.period

    def schedule(
        self,
        seed: tuple[int, ...],
        step: int,
        drawn: int,
        count: int,
        width: int,
        dtype: DTypeLike,
        length: int = CALL_STEPS,
    ) -> Schedule:
        """For `count` steps from `step`, after `drawn` steps' worth of the seed's noise."""
        return Schedule(
            count=np.asarray(count, np.int32),
            dt=np.asarray(self.dt, dtype),
            times=self.times(step + np.arange(length)).astype(dtype),
            words=_noise.words(seed, drawn, length, width),
        )


def _lengths() -> tuple[int, ...]:
    """Of the schedules that the kernel is compiled for. A CPU stops early at no cost."""
    return (CALL_STEPS,) if on_cpu() else _STATIC_LENGTHS


def _cut_into_calls(steps: int) -> list[int]:
    """Counts that fill the longest schedules first."""
    counts = []
    for length in reversed(_lengths()):
        calls, steps = divmod(steps, length)
        counts += [length] * calls
    return [*counts, steps] if steps else counts


class Ensemble:
    """The driver of `advance_kernel`: chains shared among the shards, with their clock.

    Unless the stepper says otherwise, a chain that is absorbed for good is replaced by a copy of
    another in its shard, so that the ensemble keeps the law of the survivors.
    """

    # Set by `start`.
    chains: int
    dtype: DTypeLike
    _chains: list[Chains]

    def __init__(
        self,
        sde: PeriodicSDE,
        stepper: Stepper,
        seed: tuple[int, ...],
        recorder: Recorder | None = None,
        idle_tag: Int[ArrayLike, "..."] | tuple[int, ...] = -1,
        shards: int | None = None,
    ) -> None:
        self.sde, self.stepper, self.seed, self.recorder = (
            sde,
            among_walls(sde, stepper),
            seed,
            recorder,
        )
        self.idle_tag = np.asarray(idle_tag, np.int32)
        self.shards = shards or shard_count()
        self._drawn = 0  # steps' worth of noise used so far; restarts never reuse any
        self._is_blank = False  # whether it has stores, and has noted nothing in them

    def start(
        self, states: Float[np.ndarray, "chains dim"], clock: Clock, dtype: DTypeLike
    ) -> None:
        """Place the chains at step 0 of a clock, with empty stores. They may bring their marks."""
        states = self.stepper.marked(self.sde, states)
        keeps_stores = self._is_blank and (len(states), dtype) == (self.chains, self.dtype)
        self.clock, self.dtype = clock, dtype
        self.step, self.chains = 0, len(states)
        self._streams = local_streams(dtype, self.shards)
        (self._model,) = on_streams(lambda _: self.sde._lifted(dtype), self._streams[:1], dtype)
        self._width = self.stepper.width(self.sde)
        self._chains_per_shard = -(-self.chains // self.shards)

        def place(index: int) -> Chains:
            stream = self._streams[index]
            size = self._chains_per_shard * len(stream.devices)
            first = stream.number * size
            rows = np.arange(first, first + size) % self.chains  # spare chains repeat the first
            columns = tuple(states[rows].T.astype(dtype))
            placed = stream.put(Chains(columns, _noise.salts(first, size), None))
            return placed._replace(store=self._chains[index].store) if keeps_stores else placed

        self._chains = self._on_each_stream(place)
        if not keeps_stores:
            self.clear()

    def _on_each_stream(self, work: Callable[[int], T]) -> list[T]:
        return on_streams(work, self._streams, self.dtype)

    def clear(self) -> None:
        """Empty the recorder's stores."""
        if self.recorder is None:
            return
        empty = self.recorder.empty(self._chains_per_shard, self.dtype)
        self.fill(jax.tree.map(lambda a: np.broadcast_to(a, (self.shards, *a.shape)), empty))
        self._is_blank = True

    def fill(self, stores: PyTree) -> None:
        """Give the recorder these `stores`."""

        def filled(index: int) -> Chains:
            stream = self._streams[index]
            own = slice(*len(stream.devices) * (stream.number + np.arange(2)))
            store = stream.put(jax.tree.map(lambda a: a[own].reshape(-1, *a.shape[2:]), stores))
            return self._chains[index]._replace(store=store)

        self._chains, self._is_blank = self._on_each_stream(filled), False

    @property
    def marked_states(self) -> Float[np.ndarray, "chains _"]:
        """Of all processes, which must therefore all ask."""
        local = [np.stack(chains.columns, axis=1) for chains in self._chains]
        return _hosts.gather(local).reshape(-1, local[0].shape[1])[: self.chains].astype(float)

    @property
    def states(self) -> Float[np.ndarray, "chains dim"]:
        return self.marked_states[:, : self.sde.dim]

    @property
    def free_states(self) -> Float[np.ndarray, "chains dim"]:
        """A sample of the density, which leaves out the chains that are held at a reset."""
        return free_states(self.sde, self.marked_states)

    def part_of_stores(self, select: Callable[[Store], AnyArray]) -> list[np.ndarray]:
        """One array from each shard's store, of all processes. They may be views, and while one is
        kept `advance` has to copy its store."""
        local: Any = [np.asarray(select(chains.store)) for chains in self._chains]
        by_stream = local if jax.process_count() == 1 else np.concatenate(_hosts.gather(local))
        parts = self.shards // len(by_stream)
        return [shard for store in by_stream for shard in np.split(store, parts)]

    @property
    def stores(self) -> PyTree[Shaped[np.ndarray, "shards ..."]]:
        """Of all processes. Shards are padded with spare chains until they are equal."""

        def gather(*local: AnyArray) -> Shaped[np.ndarray, "shards ..."]:
            gathered = _hosts.gather([np.asarray(store) for store in local])
            return gathered.reshape(self.shards, -1, *gathered.shape[3:])

        return jax.tree.map(gather, *(chains.store for chains in self._chains))

    def snapshot(self) -> dict[str, Any]:
        """All but the stores."""
        return {
            "states": self.marked_states.astype(self.dtype),
            "counters": np.array([self.step, self._drawn, self.clock.steps_per_period]),
            "origin": self.clock.origin,
        }

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        step, self._drawn, steps_per_period = snapshot["counters"].tolist()
        clock = Clock(self.sde.period, steps_per_period, float(snapshot["origin"]))
        self.start(snapshot["states"], clock, snapshot["states"].dtype.type)
        self.step = step

    def advance(
        self,
        steps: int,
        tags: Tagger | None = None,
        report: Callable[[int], object] = lambda _: None,
        stretch: int = STRETCH,
    ) -> None:
        """Take steps, and `report` how many after each `stretch`. With no tags, note nothing."""
        self._is_blank &= tags is None
        for done in range(0, steps, stretch):
            taken = min(steps - done, stretch)
            schedules = [self._next_schedule(count, tags) for count in _cut_into_calls(taken)]
            self._on_each_stream(functools.partial(self._run, schedules))
            report(taken)

    def _next_schedule(self, count: int, tags: Tagger | None) -> Schedule:
        length = min(length for length in _lengths() if length >= count)
        schedule = self.clock.schedule(
            self.seed, self.step, self._drawn, count, self._width, self.dtype, length
        )
        if tags is None:
            chosen = np.broadcast_to(self.idle_tag, (length, *self.idle_tag.shape))
        else:
            chosen = tags(self.step + np.arange(length)).astype(np.int32)
        self.step += count
        self._drawn += count
        return schedule._replace(tags=chosen)

    def _run(self, schedules: list[Schedule], index: int) -> None:
        stream = self._streams[index]
        for schedule in schedules:
            given = (self._model, self.stepper, self.recorder, schedule)
            self._chains[index] = stream.run(advance_kernel, given, self._chains[index])
