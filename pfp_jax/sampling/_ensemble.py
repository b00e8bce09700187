"""Many independent chains, stepped together in phase."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from pfp_jax._arrays import AnyArray
from pfp_jax._sde import PeriodicSDE
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import compiled, on_streams, stream_devices
from pfp_jax.sampling._unroll import unrolled

CALL_STEPS = 2048
"""The most steps in one call of a kernel: long enough to hide the call, short enough for Ctrl-C."""

Columns = tuple[Float[Array, "chains"], ...]
"""States as one array for each coordinate, the layout that XLA vectorises best."""


class Schedule(NamedTuple):
    """What each of the next `count` steps needs, prepared on the host."""

    count: Int[AnyArray, ""]
    dt: Float[AnyArray, ""]
    times: Float[AnyArray, "steps"]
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

    def times(self, steps: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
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


class Recorder(Protocol):
    """A pytree that notes the state before each step. A negative tag means: note nothing."""

    def empty(self, chains: int, dtype: Any) -> Array: ...
    def __call__(self, store: Array, columns: Columns, tag: Int[Array, "..."]) -> Array: ...


def advance_kernel(
    given: tuple[PeriodicSDE, Stepper, Recorder | None, Schedule, UInt32[Array, "chains"]],
    columns: Columns,
    store: Array | None,
) -> tuple[Columns, Array | None]:
    """Step every chain through a schedule. The count is traced, so a new dt compiles nothing."""
    sde, stepper, recorder, schedule, salts = given

    def draw(i: Any) -> list[Array]:
        return stepper.draw(sde, [_noise.mix(word ^ salts) for word in schedule.words[i]])

    def ahead(i: Any) -> list[Array]:
        """XLA recomputes a value for each use, so costly noise is drawn early and carried."""
        return draw(i) if stepper.increments == "gaussian" else []

    def step(i: Array, carry: tuple[Columns, Any, list[Array]]) -> tuple[Columns, Any, list[Array]]:
        columns, store, drawn = carry
        if recorder is not None:
            store = recorder(store, columns, schedule.tags[i])

        def one_chain(x: Columns, drawn: list[Array]) -> Columns:
            return tuple(stepper(sde, schedule.times[i], schedule.dt, jnp.stack(x), drawn))

        return jax.vmap(unrolled(one_chain))(columns, drawn or draw(i)), store, ahead(i + 1)

    return lax.fori_loop(0, schedule.count, step, (columns, store, ahead(0)))[:2]


class Ensemble:
    """The driver of `advance_kernel`: chains shared among the streams, with their clock."""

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
        devices = stream_devices()
        self.devices = devices[: np.gcd(len(devices), len(states))]
        self._model = self.sde._astype(dtype)
        shares = np.split(states.astype(dtype), len(self.devices))
        self._salts = np.split(_noise.salts(0, len(states)), len(self.devices))
        self._columns = self._each(lambda s: tuple(jnp.array(column) for column in shares[s].T))
        self.clear()

    def _each(self, work: Callable[[int], Any]) -> list[Any]:
        return on_streams(work, self.devices, self.dtype)

    def clear(self) -> None:
        recorder, share = self.recorder, self.chains // len(self.devices)
        self.stores = self._each(lambda _: recorder and recorder.empty(share, self.dtype))

    @property
    def states(self) -> Float[np.ndarray, "chains dim"]:
        return np.concatenate([np.stack(columns, axis=1) for columns in self._columns], dtype=float)

    def advance(
        self,
        steps: int,
        tags: Callable[[np.ndarray], np.ndarray] | None = None,
        report: Callable[[int], Any] = lambda _: None,
    ) -> None:
        """Take steps. `tags` maps step numbers to the recorder's tags; the default is idle."""
        # Streams meet only every few calls, so that one's hiccup does not stall the others.
        for start in range(0, steps, 4 * CALL_STEPS):
            stretch = min(steps - start, 4 * CALL_STEPS)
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

    def _run(self, schedules: list[Schedule], stream: int) -> Columns:
        for schedule in schedules:
            given = (self._model, self.stepper, self.recorder, schedule, self._salts[stream])
            self._columns[stream], self.stores[stream] = jax.block_until_ready(
                compiled(advance_kernel)(given, self._columns[stream], self.stores[stream])
            )
        return self._columns[stream]
