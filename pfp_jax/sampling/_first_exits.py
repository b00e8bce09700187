"""Following paths until they first leave, in any dimension, and measuring the step's bias."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, DTypeLike, Float, Int

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._absorbing import resetting_walls
from pfp_jax.core._coefficients import some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._absorbing_steps import Marks
from pfp_jax.sampling._ensemble import CALL_STEPS, Clock, Ensemble
from pfp_jax.sampling._settling import are_finite
from pfp_jax.sampling._streams import filling_chains, on_cpu

_LARGE_BATCH = 16
"""On a CPU, in batches that just fill it: large enough to hide the cost of placing the paths."""
_STAGE_STEPS = (64, 8 * CALL_STEPS)
"""The fewest and the most. In float32 the most still leaves an exit's age good to 0.001 steps."""
_STAGE_GROWTH = 0.3
"""A stage is this share of the time so far, so absorbed paths idle for little of their lives."""
_KEPT_SURVIVORS = 512

States = Float[np.ndarray, "paths dim"]


def without_resets(sde: PeriodicSDE) -> PeriodicSDE:
    """A first passage ends at the first spike."""
    axes = list(sde.axes)
    for index, walls in resetting_walls(sde).items():
        axes[index] = dataclasses.replace(walls, reset=None, refractory=0.0)
    return eqx.tree_at(lambda model: model.axes, sde, tuple(axes))


class Exits(NamedTuple):
    """How each of some independent paths ended."""

    times: Float[np.ndarray, " paths"]
    """Since the start; infinite for a path that is still inside at the horizon, or blew up."""
    exits: Int[np.ndarray, " paths"]
    """Numbered as in `Crossing`; −1 for such a path."""
    blown_up: Bool[np.ndarray, " paths"]
    survivors: dict[float, States]
    """A few of those that are inside, at some times."""

    def joined(self, other: "Exits") -> "Exits":
        times, exits, blown_up = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        larger = max(self, other, key=lambda part: len(part.times))
        return Exits(times, exits, blown_up, larger.survivors)


@dataclass(frozen=True)
class Follower:
    """Runs paths in stages. Between two, those that are still inside are packed into batches of
    two fixed sizes, so that no work goes to the others, and only two kernels are compiled."""

    ensemble: Ensemble
    """Its stepper stops chains that leave."""
    clock: Clock
    dtype: DTypeLike
    progress: bool

    @property
    def least_batch(self) -> int:
        return self.ensemble.shards * filling_chains()

    def _stage(self, states: States, first: int, steps: int) -> Float[np.ndarray, "paths _"]:
        """The marked states, some steps after step `first`."""
        ensemble, done = self.ensemble, []
        while len(states):
            is_many = on_cpu() and len(states) > _LARGE_BATCH / 2 * self.least_batch
            size = self.least_batch * (_LARGE_BATCH if is_many else 1)
            batch, states = states[:size], states[size:]
            ensemble.start(np.resize(batch, (size, batch.shape[1])), self.clock, self.dtype)
            ensemble.step = first
            ensemble.advance(steps)
            done.append(ensemble.marked_states[: len(batch)])
        return np.concatenate(done)

    def follow(self, starts: States, horizon: int) -> Exits:
        """For at most `horizon` steps."""
        count, dim = starts.shape
        found = Exits(np.full(count, np.inf), np.full(count, -1), np.zeros(count, bool), {})
        states, paths, step = starts, np.arange(count), 0
        with progress_bar("first passage", count, "paths", self.progress) as bar:
            while len(paths) and step < horizon:
                steps = min(int(np.clip(_STAGE_GROWTH * step, *_STAGE_STEPS)), horizon - step)
                marked, step = self._stage(states, step, steps), step + steps
                marks = Marks.of(dim, marked.T)
                has_left = marks.is_final
                is_inside = ~has_left & are_finite(marked[:, :dim])
                found.times[paths[has_left]] = (step - marks.age[has_left]) * self.clock.dt
                found.exits[paths[has_left]] = marks.exit[has_left]
                found.blown_up[paths[~has_left & ~is_inside]] = True
                states, paths = marked[is_inside, :dim], paths[is_inside]
                found.survivors[step * self.clock.dt] = some_rows(states, _KEPT_SURVIVORS)
                bar.update(int(np.sum(~is_inside)))
        return found

    def within_budget(
        self, draw: Callable[[int], States], paths: int, horizon: int, budget: float
    ) -> Exits:
        """One batch shows what a path costs. Then come as many more as so many steps pay for."""
        first = self.follow(draw(min(paths, self.least_batch)), horizon)
        cost = np.minimum(first.times / self.clock.dt, horizon).mean() + _STAGE_STEPS[0]
        more = math.floor(min(paths, budget / cost)) - len(first.times)
        return first.joined(self.follow(draw(more), horizon)) if more > 0 else first
