"""Keeping the time of each exit of each path."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.sampling._absorbing_steps import Marks
from pfp_jax.sampling._advance import Columns, Recorder, Store


class ExitLog(NamedTuple):
    """A row for each spike that there is room for, and a last one for the exit that ends a path."""

    spikes: Int[AnyArray, "1 chains"]
    """How many there were, with room or without."""
    steps: Int[AnyArray, "rows chains"]
    """The number of the next step."""
    ages: Float[AnyArray, "rows chains"]
    """The share of a step by which the exit came before that."""
    exits: Int[AnyArray, "rows chains"]

    @classmethod
    def empty(cls, room: int, chains: int, dtype: DTypeLike) -> Self:
        shape = (room + 1, chains)
        spikes, steps = np.zeros((1, chains), np.int32), np.zeros(shape, np.int32)
        return cls(spikes, steps, np.zeros(shape, dtype), np.full(shape, -1, np.int32))

    def noting(self, marks: Marks, step: Int[Array, ""]) -> "ExitLog":
        """With the exits that came just before this step. A negative one only pads a loop."""
        (spikes,), room = self.spikes, len(self.exits) - 1
        is_new = marks.is_fresh & (step >= 0)
        row = jnp.where(marks.is_final, room, jnp.where(spikes < room, spikes, -1))
        place = jnp.where(is_new, row, -1), np.arange(len(spikes))

        def put(array: Array, values: Array) -> Array:
            values = values.astype(array.dtype)
            return array.at[place].set(values, mode="drop", wrap_negative_indices=False)

        spikes = self.spikes + (is_new & ~marks.is_final)
        return ExitLog(spikes, *map(put, self[1:], (step, marks.age, marks.exit)))

    def times(self, t0: Float[AnyArray, ""], dt: float) -> Float[AnyArray, "chains rows"]:
        """Infinite where there was no exit."""
        elapsed = (self.steps - self.ages.astype(float)) * dt
        return namespace(self, t0).where(self.exits >= 0, t0 + elapsed, np.inf).T


class ExitLogger(Recorder[tuple[Store, ExitLog]]):
    """Logs exits beside another recorder. Its tag is that one's, and the step's number."""

    sees_marks = True

    recorder: Recorder
    dim: int = eqx.field(static=True)
    room: int = eqx.field(static=True)

    def empty(self, chains: int, dtype: DTypeLike) -> tuple[Store, ExitLog]:
        return self.recorder.empty(chains, dtype), ExitLog.empty(self.room, chains, dtype)

    def note(
        self, opened: tuple[Store, ExitLog], columns: Columns, tag: Int[Array, "2"], row: Array
    ) -> tuple[Store, ExitLog]:
        store, log = opened
        store = self.recorder.note(store, columns[: self.dim], tag[0], row)
        return store, log.noting(Marks.of(self.dim, columns), tag[1])
