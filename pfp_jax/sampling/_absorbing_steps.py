"""Time steps among absorbing walls. A chain that reaches one is reset, stopped, or replaced.

Its state is followed by its `Marks`, which remember its latest exit and any refractory time.
"""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._absorbing import absorbing_walls, resetting_walls
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling import _crossings, _noise
from pfp_jax.sampling._crossings import Chance, Region, Scalar, Step, is_through, replaced
from pfp_jax.sampling._noise import Bits
from pfp_jax.sampling._steps import Columns, Stepper, euler_maruyama_step

FAMILY_SIZE = 1024
"""Chains that replace one another have a bias of about one over their number: here 0.1%."""
_MARGIN = 1e-4
"""An exit is kept this share of a step from either end, so that it belongs to one step alone."""
_DONORS = 4
"""Chains that are tried as the replacement of an absorbed one. If a tenth are absorbed in each
step, one search in 10,000 fails; that chain takes its step again."""


class Marks(NamedTuple):
    """What chains carry beside their states, as numbers of the same type."""

    exit: AnyArray
    """The latest, numbered as in `Crossing`; −1 before the first."""
    age: AnyArray
    """The steps since then."""
    phase: AnyArray
    """Its time over the period."""
    final: AnyArray
    """1 if no reset followed it, and else 0."""
    waits: Sequence[AnyArray]
    """The refractory time that is left, for each coordinate that is reset."""

    @classmethod
    def of(cls, dim: int, columns: Any) -> Self:
        """From the state and its marks, one after the other along the first axis."""
        exit, age, phase, final, *waits = (columns[i] for i in range(dim, len(columns)))
        return cls(exit, age, phase, final, waits)

    @property
    def is_fresh(self) -> Bool[AnyArray, "..."]:
        """Whether the exit was in the last step."""
        return self.age < 1

    @property
    def is_held(self) -> Bool[AnyArray, "..."]:
        nobody = namespace(self).zeros(np.shape(self.age), bool)
        return functools.reduce(operator.or_, [wait > 0 for wait in self.waits], nobody)

    @property
    def is_final(self) -> Bool[AnyArray, "..."]:
        return self.final > 0


class _Held:
    """A model in which some coordinates are free for only a share of a step, and else held."""

    def __init__(self, sde: PeriodicSDE, waits: Sequence[Scalar], dt: Time) -> None:
        held = dict(zip(resetting_walls(sde), waits, strict=True))
        self._sde = sde
        self.shares = {index: jnp.clip(1 - wait / dt, 0, 1) for index, wait in held.items()}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sde, name)

    def _scaled(self, rows: Array, rescale: Any = lambda share: share) -> Array:
        for index, share in self.shares.items():
            rows = replaced(rows, index, rows[index] * rescale(share))
        return rows

    def ito_drift(self, t: Time, x: State) -> State:
        return self._scaled(self._sde.ito_drift(t, x))

    def stratonovich_drift(self, t: Time, x: State) -> State:
        return self._scaled(self._sde.stratonovich_drift(t, x))

    def noise(self, t: Time, x: State) -> Float[Array, " dim *m"]:
        return self._scaled(self._sde.noise(t, x), jnp.sqrt)

    noise_matrix, covariance = PeriodicSDE.noise_matrix, PeriodicSDE.covariance


def _take(items: Iterator[Array], count: int) -> list[Array]:
    return list(itertools.islice(items, count))


class AbsorbingStepper(Stepper):
    """A scheme, and what becomes of a chain after an exit that no reset follows.

    It is stopped there, or replaced by a copy of another chain of its family. The second is
    Fleming and Viot's system, whose law tends to the quasi-stationary one as the family grows.
    """

    absorbed: Literal["stopped", "replaced"] = eqx.field(static=True, default="replaced")
    family_size: int | None = eqx.field(static=True, default=None)
    """Families are runs of so many chains, independent of each other. By default, a whole shard."""
    region: Region | None = None
    """Chains are absorbed when they leave it."""

    @property
    def weak_order(self) -> int:
        return super().weak_order if self.region is None else 1

    def marked(self, sde: PeriodicSDE, states: Float[AnyArray, "chains _"]) -> AnyArray:
        if states.shape[1] > sde.dim:
            return states
        xp, blank = namespace(states), [-1, 1, 0, 0, *[0] * len(resetting_walls(sde))]
        return xp.hstack([states, xp.tile(xp.array(blank, states.dtype), (len(states), 1))])

    def _counts(self, sde: PeriodicSDE) -> tuple[int, int, int]:
        """Of the scheme's steps, and of the further normal and χ² numbers, that a step takes."""
        fills_in = sde.dim > 1 or self.region is not None
        steps = 2 if resetting_walls(sde) else 1
        return steps, 1 + sde.noise_dim * fills_in, len(absorbing_walls(sde))

    def width(self, sde: PeriodicSDE) -> int:
        steps, normals, walls = self._counts(sde)
        return steps * super().width(sde) + _noise.words_for("gaussian", normals) + walls + 1

    def draw(self, sde: PeriodicSDE, bits: Sequence[Bits]) -> list[Array]:
        (steps, normals, walls), words = self._counts(sde), iter(bits)
        drawn = _noise.gaussian(_take(words, _noise.words_for("gaussian", normals)), normals)
        drawn += map(_noise.chi_squared, _take(words, walls))
        drawn.append(_noise.uniform(next(words)))
        for _ in range(steps):
            drawn += super().draw(sde, _take(words, super().width(sde)))
        return drawn

    def _free_step(self, sde: Any, t: Time, dt: Time, x: State, drawn: Sequence[Array]) -> State:
        end = self.unabsorbed(sde, t, dt, x, drawn)
        if self.scheme != "weak2":
            return end
        # Its stages look beyond the wall, where a model such as √x may be undefined.
        xi: Any = drawn[: sde.noise_dim]
        return jnp.where(jnp.isfinite(end).all(), end, euler_maruyama_step(sde, t, dt, x, xi))

    def __call__(
        self, sde: PeriodicSDE, t: Time, dt: Time, state: Array, drawn: Sequence[Array]
    ) -> Array:
        """A whole step; then, after a reset, the rest of it again from there, with fresh noise."""
        x, marks = state[: sde.dim], Marks.of(sde.dim, state)
        (steps, normal_count, wall_count), numbers = self._counts(sde), iter(drawn)
        (normal, *normals), chi_squared = _take(numbers, normal_count), _take(numbers, wall_count)
        chance, inputs = Chance(normal, next(numbers), normals), list(numbers)
        first_inputs, second_inputs = inputs[: len(inputs) // steps], inputs[len(inputs) // steps :]

        held: Any = _Held(sde, marks.waits, dt)
        end = self._free_step(held, t, dt, x, first_inputs)
        move = [axis.shortest(end[i] - x[i]) for i, axis in enumerate(sde.boundaries)]
        step, walls, crossings = Step(t, dt, x, jnp.stack(move)), absorbing_walls(sde), []
        for (index, axis), number in zip(walls.items(), chi_squared, strict=True):
            found = _crossings.wall_crossing(held, index, axis, step, number, chance)
            if axis.resets:  # it was free for the last part of the step
                later = 1 - held.shares[index] * (1 - found.share)
                found = found._replace(share=jnp.where(found.share <= 1, later, jnp.inf))
            crossings.append(found)
        if self.region is not None:
            crossings.append(_crossings.region_crossing(held, self.region, step, chance))
        crossing = _crossings.earliest(crossings)

        share = jnp.clip(crossing.share, _MARGIN, 1 - _MARGIN)
        waits = [wait - share * dt for wait in marks.waits]
        resets = [is_through(crossing.exit, index) for index in resetting_walls(sde)]
        final = jnp.where(functools.reduce(operator.or_, resets, False), 0, 1).astype(x.dtype)
        exited = Marks(crossing.exit, 1 - share, (t + share * dt) / sde.period, final, waits)
        there = _crossings.state_at(held, list(walls), step, crossing, chance)
        if marks.waits:
            restarted, exited = self._after_reset(sde, dt, there, exited, second_inputs)
            there = jnp.where(exited.is_final, there, restarted)
        waits = [wait - dt for wait in marks.waits]
        aged = marks._replace(age=marks.age + 1, waits=waits)
        after = jnp.where(crossing.share <= 1, _joined(there, exited), _joined(end, aged))
        if self.absorbed == "stopped":
            after = jnp.where(marks.is_final, _joined(x, aged), after)
        return after.astype(state.dtype)

    def _after_reset(
        self, sde: PeriodicSDE, dt: Time, x: State, marks: Marks, drawn: Sequence[Array]
    ) -> tuple[State, Marks]:
        """From the moment of an exit to the end of its step."""
        waits, rest = [], marks.age * dt
        for (index, walls), wait in zip(resetting_walls(sde).items(), marks.waits, strict=True):
            fired = is_through(marks.exit, index)
            x = replaced(x, index, jnp.where(fired, walls.reset, x[index]))
            waits.append(jnp.where(fired, walls.refractory, wait))
        end = self._free_step(_Held(sde, waits, rest), marks.phase * sde.period, rest, x, drawn)
        # One that is beyond a wall again waits on it, and leaves as the next step begins.
        end = jnp.stack([axis.clip(end[i]) for i, axis in enumerate(sde.boundaries)])
        return end, marks._replace(waits=[wait - rest for wait in waits])

    def interact(
        self, sde: PeriodicSDE, before: Columns, after: Columns, drawn: Sequence[Array]
    ) -> Columns:
        if self.absorbed == "stopped" or absorbing_walls(sde).keys() == resetting_walls(sde).keys():
            return after
        marks, size = Marks.of(sde.dim, after), self.family_size or len(after[0])
        is_absorbed = marks.is_fresh & marks.is_final
        can_give = functools.reduce(
            operator.and_, map(jnp.isfinite, after[: sde.dim]), ~is_absorbed
        )
        own = jnp.arange(len(after[0]), dtype=jnp.int32).reshape(-1, size)
        donors = jnp.where(is_absorbed.reshape(own.shape), -1, own)
        offered = jnp.where(can_give.reshape(own.shape), own, -1)
        # Each looks the same random distance ahead, so that no donor is taken twice in one try.
        _, normals, walls = self._counts(sde)
        for uniform in drawn[normals + walls][np.arange(_DONORS) % len(after[0])]:
            distance = jnp.ceil(uniform * (size - 1)).astype(jnp.int32)
            donors = jnp.where(donors < 0, jnp.roll(offered, distance, axis=1), donors)
        donors = donors.ravel()

        def copied(old: Sequence[Array], new: Sequence[Array]) -> list[Array]:
            taken = [
                column.at[jnp.maximum(donors, 0)].get(mode="promise_in_bounds") for column in new
            ]
            return [jnp.where(donors < 0, a, b) for a, b in zip(old, taken, strict=True)]

        waits = copied(Marks.of(sde.dim, before).waits, marks.waits)
        return (*copied(before[: sde.dim], after[: sde.dim]), *marks[:-1], *waits)


def _joined(x: State, marks: Marks) -> Array:
    waits = [jnp.maximum(wait, 0) for wait in marks.waits]
    return jnp.stack([*x, *marks[:-1], *waits])


def among_walls(sde: PeriodicSDE, stepper: Stepper, **options: Any) -> Stepper:
    """The stepper itself if nothing absorbs, and else one that knows the rules."""
    if isinstance(stepper, AbsorbingStepper) or not (absorbing_walls(sde) or options.get("region")):
        return stepper
    if stepper.increments != "gaussian":
        raise ValueError(
            f"`increments` {stepper.increments!r} cannot serve absorbing walls, where only "
            f"Gaussian steps give the chance of a crossing. Leave `increments` at its default."
        )
    return AbsorbingStepper(stepper.scheme, stepper.increments, **options)


def free_states(
    sde: PeriodicSDE, marked: Float[AnyArray, "chains _"]
) -> Float[AnyArray, "chains dim"]:
    """The states, with those of other chains in place of any that are held at a reset."""
    states = marked[:, : sde.dim]
    if not resetting_walls(sde):
        return states
    xp, is_held = namespace(marked), Marks.of(sde.dim, marked.T).is_held
    free_first = xp.argsort(is_held, stable=True)
    others = free_first[xp.arange(len(states)) % xp.maximum((~is_held).sum(), 1)]
    return xp.where(is_held[:, None], states[others], states)


def present_states(
    sde: PeriodicSDE, marked: Float[np.ndarray, "chains _"]
) -> Float[np.ndarray, "chains dim"]:
    """The states, with NaN for the chains that are stopped, held at a reset, or blown up."""
    states = marked[:, : sde.dim]
    is_present = np.isfinite(states).all(axis=1)
    if marked.shape[1] > sde.dim:
        marks = Marks.of(sde.dim, marked.T)
        is_present &= ~marks.is_final & ~marks.is_held
    return np.where(is_present[:, None], states, np.nan)
