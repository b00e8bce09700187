"""Points to train a network on: snapshots of settled chains, and the paper's Algorithm 2."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._boundaries import Circle
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _traced
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._paths import Frames, frames_of
from pfp_jax.sampling._prepare import Settled, check_start, settle
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._streams import shard_count

_FRAMES = 64
"""Snapshots that the device holds between two visits by the host."""
_CHAINS = 1024
"""Enough for the test of mixing to resolve a correlation of about a tenth."""
_WAITS_PER_BURN_IN = 3
"""The mean wait is then a sixth of the burn-in, roughly the time in which a chain forgets."""
_LEAST_WAIT = 0.25
"""As a share of the period, so that a few snapshots reach all phases."""
_MOST_WAITING_STEPS = 2400
"""Bounds the cost of a snapshot where the chains forget slowly. Above 2-D it falls as 1/dim."""
_LEAST_SWEEP = 4
"""The longest waits of all the snapshots add up to this many periods, so they go round twice."""
_LEAST_SNAPSHOTS = 512
"""A snapshot's points share its time, so it takes this many to cover the period finely."""
_POINTS_PER_SNAPSHOT = 64
"""At most: a sixteenth of the chains, which leaves enough in a box that holds part of the mass."""


class Snapshots(NamedTuple):
    """Independent chains, all seen at the same random times."""

    phases: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "times chains dim"]


def settled_chains(
    sde: PeriodicSDE,
    bounds: Any,
    seed: tuple[int, ...],
    *,
    x0: Any,
    dt: float | None,
    burn_in: float | None,
    progress: bool,
    checkpoint: Checkpoint,
) -> Settled:
    """Chains that are ready for `snapshots`."""
    box = Grid(bounds, 1, layers=1)
    edges_of(box, sde.axes)
    ensemble = watched_ensemble(sde, seed, shard_count(checkpoint))
    start = check_start(x0, dt, burn_in)
    return settle(ensemble, box, _CHAINS, start, budget=0, progress=progress, checkpoint=checkpoint)


def snapshots(
    ensemble: Ensemble, count: int, max_wait: float, rng: np.random.Generator, progress: bool
) -> Snapshots:
    """At least `count` snapshots, each after a wait uniform up to `max_wait`, of finite chains."""
    clock, rounds = ensemble.clock, -(-count // _FRAMES)
    longest = max(round(max_wait / clock.dt), 1)
    waits = rng.integers(1, longest + 1, (rounds, _FRAMES))
    phases, states = [], []
    work = (waits.sum() + rounds) * ensemble.chains
    with progress_bar("sampling", work, "steps", progress) as bar:
        for round_waits in waits:
            due = ensemble.step + np.cumsum(round_waits)
            phases.append(clock.times(due) / clock.period)
            states.append(states_at(ensemble, due, int(due[-1]) + 1))
            bar.update((round_waits.sum() + 1) * ensemble.chains)
    stacked = np.concatenate(states)
    return Snapshots(np.concatenate(phases), stacked[:, np.isfinite(stacked).all(axis=(0, 2))])


def watched_ensemble(
    sde: PeriodicSDE, seed: tuple[int, ...], shards: int | None = None
) -> Ensemble:
    """One that `states_at` can look at, without the cost of a call for each look."""
    stepper = choose_stepper(sde, None, "gaussian")
    return Ensemble(sde, stepper, seed, Frames(_FRAMES, sde.dim), shards=shards)


def states_at(
    ensemble: Ensemble, due: Int[np.ndarray, " looks"], end: int
) -> Float[np.ndarray, "looks chains dim"]:
    """Advance to step `end`, and keep the states at some earlier steps."""
    states = []
    for first in range(0, len(due), _FRAMES):
        some = due[first : first + _FRAMES]
        last = end if some[-1] == due[-1] else int(some[-1]) + 1  # a state is noted before its step
        ensemble.advance(last - ensemble.step, functools.partial(_frame_numbers, some))
        states.append(frames_of(ensemble)[: len(some)])
    return np.concatenate(states)


def _frame_numbers(
    due: Int[np.ndarray, " frames"], steps: Int[np.ndarray, " steps"]
) -> Int[np.ndarray, " steps"]:
    return np.where(np.isin(steps, due), np.searchsorted(due, steps), -1)


def longest_wait(settled: Settled, count: int) -> float:
    """Between `count` snapshots: as long as the chains' memory asks and cost allows."""
    clock, dim = settled.ensemble.clock, settled.ensemble.sde.dim
    wanted = max(settled.burn_in.time / _WAITS_PER_BURN_IN, _LEAST_WAIT * clock.period)
    affordable = min(wanted, _MOST_WAITING_STEPS * min(2 / dim, 1) * clock.dt)
    return max(affordable, _LEAST_SWEEP * clock.period / count)


def decorrelated(
    settled: Settled, count: int, rng: np.random.Generator, progress: bool
) -> Snapshots:
    """Snapshots all over the period."""
    return snapshots(settled.ensemble, count, longest_wait(settled, count), rng, progress)


def collocate(
    settled: Settled,
    bounds: Any,
    count: int,
    alpha: float,
    max_wait: float,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count dim"]]:
    """The loop of the paper's Algorithm 2, "Data collocation sampling", after its burn-in.

    With probability α a point is a path's state after a wait uniform up to T_max (`max_wait`), and
    otherwise it is uniform in the box D (`bounds`). Many paths stand in for the paper's one, and
    only their states inside the box are drawn from.
    """
    sde, (low, high) = settled.ensemble.sde, np.array(bounds).T
    # xᵢ ~ U(D) for every point, and cᵢ ≤ α for those that a path's state replaces.
    times, states = rng.uniform(0, sde.period, count), rng.uniform(low, high, (count, sde.dim))
    on_path = rng.uniform(size=count) < alpha

    # X after each wait Tᵢ ~ U(0, T_max).
    wanted = max(_LEAST_SNAPSHOTS, count // _POINTS_PER_SNAPSHOT)
    seen = snapshots(settled.ensemble, wanted, max_wait, rng, progress)
    visited = seen.states.astype(float)
    for index, axis in enumerate(sde.boundaries):
        if axis.is_periodic:  # the box may start elsewhere on the circle
            from_box = Circle(low[index], low[index] + axis.length)
            visited[..., index] = from_box.wrap(visited[..., index])
    inside = np.argwhere(((visited >= low) & (visited < high)).all(axis=2))
    if len(inside) < on_path.sum():
        raise ValueError(
            f"The paths spend only {len(inside) / math.prod(visited.shape[:2]):.2%} of their time "
            f"within `bounds`. Move or widen the box."
        )
    frame, chain = rng.choice(inside, on_path.sum(), replace=False).T
    times[on_path], states[on_path] = seen.phases[frame] * sde.period, visited[frame, chain]
    return times, states


def check_alpha(alpha: Any) -> float:
    if not _checks.positive("alpha", alpha, or_zero=True) <= 1:
        raise ValueError(f"`alpha` is a probability and must be at most 1, but got {alpha!r}.")
    return float(alpha)


def collocation_points(
    sde: PeriodicSDE,
    bounds: Any,
    count: float = 10**4,
    *,
    key: PRNGKeyArray,
    alpha: float = 0.7,
    max_wait: float | None = None,
    burn_in: float | None = None,
    dt: float | None = None,
    x0: Any = None,
    progress: bool = True,
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count dim"]]:
    """Points to train a network on, most of them where paths go: the paper's Algorithm 2.

    With probability α a point is the time and state of a settled path. Otherwise it is uniform over
    the period and the box.

    Args:
        sde: the model.
        bounds: the box, as `(low, high)` for each coordinate.
        count: how many points.
        key: a JAX random key.
        alpha: the probability α that a point lies on a path.
        max_wait: a path runs for a uniform random time up to this between two points. By default,
            half a period.
        burn_in, dt, x0, progress: as in `monte_carlo`.

    Returns:
        Times within the period, of shape `(count,)`, and states within the box, `(count, dim)`.

    Raises:
        ValueError: if the paths hardly visit the box.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §4.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> times, states = pfp.collocation_points(sde, [(-4, 4)], key=key, alpha=1)
        >>> print(f"{np.var(states[:, 0] - (np.sin(times) - np.cos(times)) / 2):.1f}")
        0.5
    """
    _checks.instance("sde", sde, PeriodicSDE)
    refuse_absorbing(sde, "pfp.collocation_points")
    key = _checks.random_key(key)
    if _traced.is_transformed(sde, key, bounds, x0):
        instead = "Draw the points outside and pass them in, or trace pfp.sample_paths."
        raise _traced.refuse("collocation_points", instead)
    count, alpha = _checks.count("count", count), check_alpha(alpha)
    max_wait = sde.period / 2 if max_wait is None else _checks.positive("max_wait", max_wait)
    seed = _noise.seed_of(key)
    settled = settled_chains(
        sde, bounds, seed, x0=x0, dt=dt, burn_in=burn_in, progress=progress, checkpoint=Checkpoint()
    )
    box = Grid(bounds, 1).bounds
    points = collocate(settled, box, count, alpha, max_wait, _noise.generator(seed, 1), progress)
    warn(*settled.warnings)
    return points
