"""Running pairs until they meet, wholly in JAX.

Each round is a static number of steps. Only between rounds does a value steer a loop: to stop
when all have met, and to pack the survivors into fewer tiles.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._batch import CPU_TILE
from pfp_jax.coupling._kernels import Kernel, noise_width
from pfp_jax.coupling._tiles import Tiles, advance_tiles, step_pairs
from pfp_jax.sampling import _noise
from pfp_jax.sampling._advance import Schedule
from pfp_jax.sampling._ensemble import Clock
from pfp_jax.sampling._streams import filling_chains, on_cpu

ROUND = 128
"""Steps: many for each wait of an accelerator, and few beside a typical coupling time."""
APART, BLOWN_UP, SPARE = 0, -1, -2
"""The outcomes of a lane other than the step at which its pair met."""
_PACK_AT = 0.75
"""Packing moves every pair, so it waits until this share of the running tiles would do."""
_VECTOR = 16
"""A tile's width is a multiple of the float32 numbers in the widest vector register."""


class Lanes(NamedTuple):
    """Pairs in the order in which they now lie in the tiles, with spares to fill the last tile."""

    states: Float[Array, "2*dim lanes"]
    outcomes: Int[Array, " lanes"]
    numbers: Int[Array, " lanes"]
    """Each pair's place in the first order."""


class Run(NamedTuple):
    lanes: Lanes
    step: Int[Array, ""]
    computed_steps: Float[Array, ""]
    """Of all lanes. A float, as the count soon passes 2³¹."""


def round_schedule(
    clock: Clock, seed: _noise.TracedSeed, step: Array, end: Array, words: int, dtype: DTypeLike
) -> Schedule:
    """For the round from `step`, which idles from `end` on."""
    return Schedule(
        count=jnp.minimum(end - step, ROUND),
        dt=jnp.asarray(clock.dt, dtype),
        times=clock.times(step + jnp.arange(ROUND, dtype=jnp.int32)).astype(dtype),
        words=_noise.words(seed, step, ROUND, words),
    )


def _layout(pairs: int) -> tuple[int, int]:
    """The number of tiles and their width, with few spare lanes."""
    tiles = math.ceil(pairs / CPU_TILE) if on_cpu() else max(1, pairs // filling_chains())
    return tiles, _VECTOR * math.ceil(pairs / tiles / _VECTOR)


def _packed(lanes: Lanes) -> Lanes:
    """With the pairs that are apart first. Counting, unlike sorting, takes linear time."""
    apart = lanes.outcomes == APART
    places = jnp.where(apart, jnp.cumsum(apart), apart.sum() + jnp.cumsum(~apart)) - 1
    order = jnp.zeros_like(places).at[places].set(jnp.arange(len(places)), unique_indices=True)
    return jax.tree.map(lambda array: array[..., order], lanes)


def run_pairs(
    sde: PeriodicSDE,
    kernel: Kernel,
    clock: Clock,
    seed: _noise.TracedSeed,
    states: Float[Array, "pairs 2*dim"],
    last_step: Int[Array, ""],
) -> Run:
    pairs, rows = states.shape
    tiles, width = _layout(pairs)
    salts = jnp.asarray(_noise.salts(0, tiles * width).reshape(tiles, width))
    move = functools.partial(step_pairs, sde, kernel)

    def tiles_needed(run: Run) -> Int[Array, ""]:
        return ((run.lanes.outcomes == APART).sum() + width - 1) // width

    def is_unfinished(run: Run) -> Bool[Array, ""]:
        return (run.step < last_step) & (run.lanes.outcomes == APART).any()

    def take_round(running: int | Array, run: Run) -> Run:
        schedule = round_schedule(clock, seed, run.step, last_step, noise_width(sde), states.dtype)
        tiled = run.lanes.states.reshape(rows, tiles, width).swapaxes(0, 1)
        before = Tiles(tiled, salts, jnp.zeros(salts.shape, jnp.int32))
        after = advance_tiles(move, schedule, running, before, static=True)
        moved, met_at = after.states.swapaxes(0, 1).reshape(rows, -1), after.met_at.ravel()
        unmet = jnp.where(jnp.isfinite(moved).all(axis=0), APART, BLOWN_UP)
        news = jnp.where(met_at > 0, run.step + met_at, unmet)
        outcomes = jnp.where(run.lanes.outcomes == APART, news, run.lanes.outcomes)
        computed = run.computed_steps + running * float(width * ROUND)
        return Run(Lanes(moved, outcomes, run.lanes.numbers), run.step + ROUND, computed)

    def pack_and_run(run: Run) -> Run:
        running = tiles_needed(run)
        return lax.while_loop(
            lambda run: is_unfinished(run) & (tiles_needed(run) > _PACK_AT * running),
            functools.partial(take_round, running),
            run._replace(lanes=_packed(run.lanes)),
        )

    numbers = np.arange(tiles * width, dtype=np.int32)
    lanes = Lanes(
        states=jnp.pad(states, ((0, len(numbers) - pairs), (0, 0)), mode="edge").T,
        outcomes=jnp.where(numbers < pairs, APART, SPARE).astype(jnp.int32),
        numbers=jnp.asarray(numbers),
    )
    body = pack_and_run if tiles > 1 else functools.partial(take_round, 1)
    return lax.while_loop(is_unfinished, body, Run(lanes, jnp.int32(0), jnp.zeros((), float)))
