"""Many independent chains, stepped together in phase."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped, UInt32

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import local_streams, on_streams, shard_count
from pfp_jax.sampling._unroll import unrolled

BLOCK = 8
"""Steps whose noise is drawn, and whose states are counted, together. Long simple loops run
fastest, and XLA would compute noise that is drawn within a step anew for each use."""
CALL_STEPS = 2048
"""The most steps in one call of a kernel: long enough to hide the call, short enough for Ctrl-C."""
STRETCH = 4 * CALL_STEPS
"""Streams meet only this often, so that one's hiccup does not stall the others."""

Columns = tuple[Float[Array, " chains"], ...]
"""States as one array for each coordinate, the layout that XLA vectorises best."""


class Schedule(NamedTuple):
    """What each of the next `count` steps needs, prepared on the host."""

    count: Int[AnyArray, ""]
    dt: Float[AnyArray, ""]
    times: Float[AnyArray, " steps"]
    words: UInt32[AnyArray, "steps width"]
    tags: Int[AnyArray, "steps ..."] = None


@dataclass(frozen=True)
class Clock:
    """Time as a whole number of steps within the period, so that it never drifts."""

    period: float
    steps_per_period: int
    origin: float = 0.0

    @property
    def dt(self) -> float:
        return self.period / self.steps_per_period

    def times(self, steps: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return (self.origin + steps % self.steps_per_period * self.dt) % self.period

    def schedule(
        self, seed: tuple[int, ...], step: int, drawn: int, count: int, width: int, dtype: Any
    ) -> Schedule:
        """For `count` steps from `step`, after `drawn` steps' worth of the seed's noise."""
        return Schedule(
            count=np.asarray(count, np.int32),
            dt=np.asarray(self.dt, dtype),
            times=self.times(step + np.arange(CALL_STEPS)).astype(dtype),
            words=_noise.words(seed, drawn, CALL_STEPS, width),
        )


class Recorder(eqx.Module):
    """Notes the state before each step. A negative tag means: note nothing.

    Within a block of steps it works on whatever `open` makes of the store.
    """

    @abc.abstractmethod
    def empty(self, chains: int, dtype: Any) -> np.ndarray:
        """One shard's store."""

    @abc.abstractmethod
    def __call__(self, opened: Any, columns: Columns, tag: Int[Array, "..."], row: Array) -> Any:
        """Note the states at step `row` of a block."""

    def open(self, store: Array) -> Any:
        return store

    def close(self, opened: Any) -> Array:
        return opened


class Chains(NamedTuple):
    columns: Columns
    salts: UInt32[AnyArray, " chains"]
    store: AnyArray | None


def advance_kernel(
    given: tuple[PeriodicSDE, Stepper, Recorder | None, Schedule], chains: Chains
) -> Chains:
    """Step every chain through a schedule. The count is traced, so a new dt compiles nothing."""
    sde, stepper, recorder, schedule = given

    def block(number: Array, carry: tuple[Columns, Any]) -> tuple[Columns, Any]:
        (columns, store), first = carry, number * BLOCK
        words = lax.dynamic_slice_in_dim(schedule.words, first, BLOCK)
        noise = stepper.draw(sde, [_noise.mix(word[:, None] ^ chains.salts) for word in words.T])

        def step(row: Array, carry: tuple[Columns, Any]) -> tuple[Columns, Any]:
            (columns, opened), i = carry, first + row
            if recorder is not None:
                opened = recorder(opened, columns, schedule.tags[i], row)

            def one_chain(x: Columns, drawn: list[Array]) -> Columns:
                return tuple(stepper(sde, schedule.times[i], schedule.dt, jnp.stack(x), drawn))

            return jax.vmap(unrolled(one_chain))(columns, [rows[row] for rows in noise]), opened

        start = columns, recorder and recorder.open(store)
        columns, opened = lax.fori_loop(0, jnp.minimum(schedule.count - first, BLOCK), step, start)
        return columns, recorder and recorder.close(opened)

    blocks = (schedule.count + BLOCK - 1) // BLOCK
    columns, store = lax.fori_loop(0, blocks, block, (chains.columns, chains.store))
    return Chains(columns, chains.salts, store)


class Ensemble:
    """The driver of `advance_kernel`: chains shared among the shards, with their clock."""

    def __init__(
        self,
        sde: PeriodicSDE,
        stepper: Stepper,
        seed: tuple[int, ...],
        recorder: Recorder | None = None,
        idle_tag: Any = -1,
    ) -> None:
        self.sde, self.stepper, self.seed, self.recorder = sde, stepper, seed, recorder
        self.idle_tag = np.asarray(idle_tag, np.int32)
        self._drawn = 0  # steps' worth of noise used so far; restarts never reuse any

    def start(self, states: Float[np.ndarray, "chains dim"], clock: Clock, dtype: Any) -> None:
        """Place the chains at step 0 of a clock, with empty stores."""
        self.clock, self.dtype, self.step, self.chains = clock, dtype, 0, len(states)
        self._streams, self.shards = local_streams(dtype), shard_count()
        self._model, self._share = self.sde._astype(dtype), -(-len(states) // self.shards)

        def place(index: int) -> Chains:
            stream = self._streams[index]
            size = self._share * len(stream.devices)
            rows = np.arange(stream.number * size, (stream.number + 1) * size) % len(states)
            salts = _noise.salts(stream.number * size, size)
            return stream.put(Chains(tuple(states[rows].T.astype(dtype)), salts, None))

        self._chains = self._each(place)
        self.clear()

    def _each(self, work: Callable[[int], Any]) -> list[Any]:
        return on_streams(work, self._streams, self.dtype)

    def clear(self) -> None:
        if self.recorder is not None:
            empty = [self.recorder.empty(self._share, self.dtype)] * len(self._streams[0].devices)
            self._chains = self._each(
                lambda i: self._chains[i]._replace(
                    store=self._streams[i].put(np.concatenate(empty))
                )
            )

    @property
    def states(self) -> Float[np.ndarray, "chains dim"]:
        """Of all processes, which must therefore all ask."""
        local = [np.stack(chains.columns, axis=1) for chains in self._chains]
        return _hosts.gather(local).reshape(-1, self.sde.dim)[: self.chains].astype(float)

    @property
    def stores(self) -> Shaped[np.ndarray, "shards ..."]:
        """Of all processes. Shards are padded with spare chains until they are equal."""
        gathered = _hosts.gather([np.asarray(chains.store) for chains in self._chains])
        return gathered.reshape(self.shards, -1, *gathered.shape[3:])

    def snapshot(self) -> dict[str, Any]:
        """All but the stores."""
        return {
            "states": self.states.astype(self.dtype),
            "counters": np.array([self.step, self._drawn, self.clock.steps_per_period]),
            "origin": self.clock.origin,
        }

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        step, self._drawn, length = snapshot["counters"].tolist()
        clock = Clock(self.sde.period, length, float(snapshot["origin"]))
        self.start(snapshot["states"], clock, snapshot["states"].dtype.type)
        self.step = step

    def advance(
        self,
        steps: int,
        tags: Callable[[np.ndarray], np.ndarray] | None = None,
        report: Callable[[int], Any] = lambda _: None,
    ) -> None:
        """Take steps. `tags` maps step numbers to the recorder's tags; the default is idle."""
        for start in range(0, steps, STRETCH):
            stretch = min(steps - start, STRETCH)
            counts = [min(stretch - done, CALL_STEPS) for done in range(0, stretch, CALL_STEPS)]
            schedules = [self._next_schedule(count, tags) for count in counts]
            self._each(functools.partial(self._run, schedules))
            report(stretch)

    def _next_schedule(self, count: int, tags: Callable[..., np.ndarray] | None) -> Schedule:
        width = self.stepper.width(self.sde)
        schedule = self.clock.schedule(self.seed, self.step, self._drawn, count, width, self.dtype)
        idle = np.broadcast_to(self.idle_tag, (CALL_STEPS, *self.idle_tag.shape))
        chosen = idle if tags is None else tags(self.step + np.arange(CALL_STEPS)).astype(np.int32)
        self.step += count
        self._drawn += count
        return schedule._replace(tags=chosen)

    def _run(self, schedules: list[Schedule], index: int) -> None:
        for schedule in schedules:
            given = (self._model, self.stepper, self.recorder, schedule)
            self._chains[index] = self._streams[index].run(
                advance_kernel, given, self._chains[index]
            )
