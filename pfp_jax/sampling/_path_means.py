"""Means of functions at chosen phases, from groups of chains that are independent of each other.

The groups' scatter gives a standard error, however correlated each chain is with its own past.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._absorbing import resetting_walls
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._collocation import states_at
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._settling import survivors

GROUPS = 128
"""With fewer, the largest of thousands of differences would owe much to the noise in its error."""
_STEPS_PER_LOOK = 10
"""A look at the chains on the host costs about as much as this many of their steps."""
_LEAST_PERIODS, _PERIODS_AT_ONCE = 2, 8
_PAUSE = 1 / 8
"""Between two periods that are looked at, as a share of the burn-in, so that each tells something
new. It is left out where it would cost over `_PAUSE_COST` times as much as those periods."""
_PAUSE_COST = 3

Means: TypeAlias = Float[np.ndarray, "*phases groups functions"]
Summary: TypeAlias = Callable[
    [int, Float[np.ndarray, "groups n dim"], Float[np.ndarray, "groups n"]], Means
]
"""From a look's number, states and weights, to each group's weighted sums of some functions."""


class Effort(NamedTuple):
    """The most that a comparison of a density with paths may take."""

    steps: float
    """Of paths, over all chains."""
    draws: float
    """From a density that is integrated by sampling, over all phases."""


def standard_error(means: Means) -> Float[np.ndarray, "*phases functions"]:
    return means.std(axis=-2) / np.sqrt(max(means.shape[-2] - 1, 1))


def even_looks(ensemble: Ensemble, count: int) -> Int[np.ndarray, " looks"]:
    """Numbers of steps from now that cut a period into nearly equal parts."""
    return np.unique(np.arange(count) * ensemble.clock.steps_per_period // count)


def phases_of(ensemble: Ensemble, looks: Int[np.ndarray, " looks"]) -> Float[np.ndarray, " looks"]:
    return ensemble.clock.times(ensemble.step + looks) / ensemble.clock.period


def watch_periods(
    ensemble: Ensemble, looks: Int[np.ndarray, " looks"], periods: int = 1, pause: int = 0
) -> Float[np.ndarray, "periods looks chains dim"]:
    """Advance by whole periods, with `pause` more before each that is looked at."""
    length = ensemble.clock.steps_per_period
    starts = ensemble.step + length * (pause + (1 + pause) * np.arange(periods))
    states = states_at(ensemble, (starts[:, None] + looks).ravel(), int(starts[-1]) + length)
    return states.reshape(periods, len(looks), *states.shape[1:])


def period_cost(ensemble: Ensemble, looks: int) -> int:
    """In steps, over all chains."""
    return ensemble.chains * (ensemble.clock.steps_per_period + _STEPS_PER_LOOK * looks)


class PathMeans(NamedTuple):
    means: Means
    steps: float
    """What they cost."""


def path_means(
    ensemble: Ensemble,
    looks: Int[np.ndarray, " looks"],
    summary: Summary,
    are_enough: Callable[[Means], bool],
    most_steps: float,
    burn_in: float,
    progress: bool,
) -> PathMeans:
    """Period after period, until the means `are_enough` or the steps run out."""
    clock, chains = ensemble.clock, ensemble.chains // GROUPS * GROUPS
    watched, unwatched = period_cost(ensemble, len(looks)), period_cost(ensemble, 0)
    affordable = min(_PAUSE_COST * watched, max(most_steps / _PERIODS_AT_ONCE - watched, 0))
    pause = int(min(_PAUSE * burn_in / clock.period, affordable / unwatched))
    cost = watched + pause * unwatched
    most_periods, periods, sums = max(int(most_steps / cost), _LEAST_PERIODS), 0, np.zeros(1)
    with progress_bar("comparing with paths", most_periods, "periods", progress) as bar:
        while periods < most_periods:
            seen = watch_periods(
                ensemble, looks, min(_PERIODS_AT_ONCE, most_periods - periods), pause
            )
            alive, by_look = survivors(ensemble)[:chains], seen.transpose(1, 2, 0, 3)[:, :chains]
            groups = (_grouped(ensemble.sde, x, alive) for x in by_look)
            sums = sums + np.array([summary(i, *group) for i, group in enumerate(groups)])
            periods += len(seen)
            bar.update(len(seen))
            if are_enough(sums / periods):
                break
    return PathMeans(sums / periods, periods * cost)


def _grouped(
    sde: PeriodicSDE,
    states: Float[np.ndarray, "chains periods dim"],
    alive: Bool[np.ndarray, " chains"],
) -> tuple[Float[np.ndarray, "groups n dim"], Float[np.ndarray, "groups n"]]:
    """A chain that has blown up has no weight, and takes the states of one that has not."""
    if not alive.all():
        states = np.where(alive[:, None, None], states, states[alive.argmax()])
    weights = np.repeat(alive * (GROUPS / alive.sum()), states.shape[1]).reshape(GROUPS, -1)
    for index, walls in resetting_walls(sde).items():  # a density leaves out those held there
        is_free = states[..., index] != states.dtype.type(walls.reset)
        free = weights * is_free.reshape(GROUPS, -1)
        weights = free * (weights.sum() / free.sum())
    return states.reshape(*weights.shape, -1), weights
