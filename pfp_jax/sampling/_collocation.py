"""Points to train a network on: snapshots of settled chains, and the paper's Algorithm 2."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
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
_CHAINS = 1024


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
    stepper, frames = choose_stepper(sde, None, "gaussian"), Frames(_FRAMES, sde.dim)
    ensemble = Ensemble(sde, stepper, seed, frames, shards=shard_count(checkpoint))
    start = check_start(x0, dt, burn_in)
    return settle(ensemble, box, _CHAINS, start, budget=0, progress=progress, checkpoint=checkpoint)


def snapshots(
    ensemble: Ensemble, count: int, max_wait: float, rng: np.random.Generator, progress: bool
) -> Snapshots:
    """At least `count` snapshots, each after a wait uniform up to `max_wait`, of finite chains."""
    clock, rounds = ensemble.clock, -(-count // _FRAMES)
    waits = rng.integers(1, max(round(max_wait / clock.dt), 1) + 1, (rounds, _FRAMES))
    phases, states = [], []
    with progress_bar(
        "sampling", (waits.sum() + rounds) * ensemble.chains, "steps", progress
    ) as bar:
        for gaps in waits:
            due = ensemble.step + np.cumsum(gaps)

            def tags(numbers: np.ndarray, due: np.ndarray = due) -> np.ndarray:
                return np.where(np.isin(numbers, due), np.searchsorted(due, numbers), -1)

            ensemble.advance(int(gaps.sum()) + 1, tags, lambda n: bar.update(n * ensemble.chains))
            phases.append(clock.times(due) / clock.period)
            states.append(frames_of(ensemble))
    stacked = np.concatenate(states)
    return Snapshots(np.concatenate(phases), stacked[:, np.isfinite(stacked).all(axis=(0, 2))])


def decorrelated(
    settled: Settled, count: int, rng: np.random.Generator, progress: bool
) -> Snapshots:
    """Snapshots all over the period, as far apart as the chains' memory asks and cost allows."""
    clock = settled.ensemble.clock
    wait = min(max(settled.burn_in.time / 3, clock.period / 4), 2400 * clock.dt)
    return snapshots(settled.ensemble, count, max(wait, 4 * clock.period / count), rng, progress)


def collocate(
    settled: Settled,
    bounds: Any,
    count: int,
    alpha: float,
    max_wait: float,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count dim"]]:
    """Algorithm 2 after its burn-in. A path's point outside the box is drawn again."""
    sde, (low, high) = settled.ensemble.sde, np.array(bounds).T
    times, states = rng.uniform(0, sde.period, count), rng.uniform(low, high, (count, sde.dim))
    on_path = rng.uniform(size=count) < alpha
    seen = snapshots(settled.ensemble, max(512, count // 64), max_wait, rng, progress)
    visited = seen.states.astype(float)
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):
            visited[..., index] = Circle(low[index], low[index] + axis.length).fold(
                visited[..., index]
            )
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
    """The paper's Algorithm 2: times within the period, and states within the box.

    Args:
        alpha: the probability that a point lies on a path. The others are uniform.
        max_wait: a path runs for a uniform random time up to this between two points. By default,
            half a period.
        burn_in, dt, x0: as in `monte_carlo`.
    """
    _checks.instance("sde", sde, PeriodicSDE)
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
