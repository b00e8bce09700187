"""The kernels that step many chains together, for plain and traced calls alike."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int, PyTree, Shaped, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE, Time
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import Columns as Columns
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._unroll import unrolled

BLOCK = 8
"""The most steps whose noise is drawn, and whose states are counted, together. Long simple loops
run fastest, and XLA would compute noise that is drawn within a step anew for each use."""
_CACHED_WORDS = 2**15
"""Of noise in a block on a CPU. With what is made of them, they stay in the second cache."""

Store: TypeAlias = PyTree
"""What a recorder has noted so far."""
Tag = Int[Array, "..."]
"""What a recorder is to do at one step. If it is negative: nothing."""
Opened = TypeVar("Opened")


class Schedule(NamedTuple):
    """What each of the next `count` steps needs. The arrays may go on, to fill whole blocks."""

    count: Int[AnyArray, ""]
    dt: Float[AnyArray, ""]
    times: Float[AnyArray, " steps"]
    words: UInt32[AnyArray, "steps width"]
    tags: Int[AnyArray, "steps ..."] = None


class Recorder(eqx.Module, Generic[Opened]):
    """Notes the state before each step.

    Within a block of steps it works on whatever `open` makes of the store.
    """

    sees_marks: ClassVar[bool] = False
    """Whether its columns go on, after the coordinates, with those of `Stepper.marked`."""

    @abc.abstractmethod
    def empty(self, chains: int, dtype: DTypeLike) -> Store:
        """One shard's store."""

    @abc.abstractmethod
    def note(self, opened: Opened, columns: Columns, tag: Tag, row: Int[Array, ""]) -> Opened:
        """Note the states at step `row` of a block, with no branch that depends on a value."""

    def note_on_cpu(
        self, opened: Opened, columns: Columns, tag: Tag, row: Int[Array, ""]
    ) -> Opened:
        """The same, where a branch that skips work costs next to nothing."""
        return self.note(opened, columns, tag, row)

    def open(self, store: Store, rows: int) -> Opened:
        return store

    def close(self, opened: Opened) -> Store:
        return opened

    def close_on_cpu(self, opened: Opened) -> Store:
        return self.close(opened)


def changed_if(condition: Bool[Array, ""], change: Callable[[Store], Store], store: Store) -> Store:
    """A loop of one pass or none changes the store in place, where `lax.cond` would copy it."""
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, kept: change(kept), store)


class Chains(NamedTuple):
    columns: Columns
    salts: UInt32[AnyArray, " chains"]
    store: Store


Given = tuple[PeriodicSDE, Stepper, Recorder | None, Schedule]
_Move = Callable[[Time, Time, Columns, list[Array]], Columns]


def draw_noise(
    sde: PeriodicSDE,
    stepper: Stepper,
    words: UInt32[Array, "steps width"],
    salts: UInt32[AnyArray, " chains"],
) -> list[Shaped[Array, "steps chains"]]:
    """Each of a step's random inputs, for every step and chain."""
    return stepper.draw(sde, [_noise.hashed(word[:, None], salts) for word in words.T])


def step_chains(
    sde: PeriodicSDE,
    stepper: Stepper,
    t: Time,
    dt: Time,
    columns: Columns,
    drawn: Sequence[Shaped[Array, " chains"]],
    *,
    differentiable: bool = False,
) -> Columns:
    """One step of every chain: the plain step of one path, unrolled, under `vmap`."""

    def one_chain(x: Columns, drawn: Sequence[Array]) -> Columns:
        return tuple(stepper(sde, t, dt, jnp.stack(x), drawn))

    moved = jax.vmap(unrolled(one_chain, differentiable=differentiable))(columns, drawn)
    return stepper.interact(sde, columns, moved, drawn)


def where_active(is_active: Array, moved: Columns, columns: Columns) -> Columns:
    """The moved states, unless the step only pads a loop to its static length."""
    return tuple(jnp.where(is_active, new, old) for new, old in zip(moved, columns, strict=True))


def _block(
    given: Given,
    move: _Move,
    first: Int[Array, ""],
    salts: UInt32[Array, " chains"],
    carry: tuple[Columns, Opened],
    *,
    length: int,
    static: bool,
) -> tuple[Columns, Opened]:
    """Draw the noise of a block of steps from step `first`, and take them."""
    sde, stepper, recorder, schedule = given
    words = lax.dynamic_slice_in_dim(schedule.words, first, length)
    noise = draw_noise(sde, stepper, words, salts)

    def step(row: Array, carry: tuple[Columns, Opened]) -> tuple[Columns, Opened]:
        columns, opened = carry
        i = first + row
        is_active = i < schedule.count
        shown = columns if recorder is None or recorder.sees_marks else columns[: sde.dim]
        if recorder is not None and static:
            tag = jnp.where(is_active, schedule.tags[i], -1)
            opened = recorder.note(opened, shown, tag, row)
        elif recorder is not None:
            opened = recorder.note_on_cpu(opened, shown, schedule.tags[i], row)
        moved = move(schedule.times[i], schedule.dt, columns, [rows[row] for rows in noise])
        return where_active(is_active, moved, columns) if static else moved, opened

    rows = length if static else jnp.minimum(schedule.count - first, length)
    return lax.fori_loop(0, rows, step, carry)


def _cached_block(words_per_step: int) -> int:
    """The longest block that divides `BLOCK` and stays in the cache, but at least two steps."""
    length = BLOCK
    while length > 2 and length * words_per_step > _CACHED_WORDS:
        length //= 2
    return length


def _advance(given: Given, move: _Move, chains: Chains, *, static: bool) -> Chains:
    """With `static`, loops run to the end of the schedule's arrays and idle after its count."""
    _, _, recorder, schedule = given
    length = BLOCK if static else _cached_block(len(chains.salts) * schedule.words.shape[1])
    take = functools.partial(_block, given, move, length=length, static=static)

    def block(number: Array, carry: tuple[Columns, Store]) -> tuple[Columns, Store | None]:
        columns, store = carry
        opened = None if recorder is None else recorder.open(store, length)
        columns, opened = take(number * length, chains.salts, (columns, opened))
        if recorder is None:
            return columns, None
        return columns, recorder.close(opened) if static else recorder.close_on_cpu(opened)

    blocks = len(schedule.times) // length if static else (schedule.count + length - 1) // length
    columns, store = lax.fori_loop(0, blocks, block, (chains.columns, chains.store))
    return Chains(columns, chains.salts, store)


def advance_statically(given: Given, chains: Chains) -> Chains:
    """Step every chain through a schedule, in loops whose trip counts are static."""
    sde, stepper, _, _ = given
    return _advance(given, functools.partial(step_chains, sde, stepper), chains, static=True)


def advance_kernel(given: Given, chains: Chains) -> Chains:
    """Step every chain through a schedule. Its count is traced, so a new dt compiles nothing.

    A CPU stops its loops at the count. An accelerator would wait for the host at every turn of
    such a loop, so there the trip counts are static. Only one of the two is compiled.
    """
    sde, stepper, _, _ = given
    move = jax.jit(functools.partial(step_chains, sde, stepper))  # so that it is traced once
    return lax.platform_dependent(
        chains,
        cpu=functools.partial(_advance, given, move, static=False),
        default=functools.partial(_advance, given, move, static=True),
    )
