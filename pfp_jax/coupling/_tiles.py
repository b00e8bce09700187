"""The inner loop: many pairs, laid out in tiles, through a run of steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE, Time
from pfp_jax.coupling._kernels import Kernel, Noise, noise_from_bits, noise_width
from pfp_jax.sampling import _noise
from pfp_jax.sampling._advance import Columns, Schedule, where_active
from pfp_jax.sampling._streams import full_precision
from pfp_jax.sampling._unroll import unrolled


class Tiles(NamedTuple):
    """Pairs in groups of one width. A tile takes all its steps before the next takes any."""

    states: Float[AnyArray, "tiles 2*dim width"]
    """The first copy's coordinates, then the second's."""
    salts: UInt32[AnyArray, "tiles width"]
    met_at: Int[AnyArray, "tiles width"]
    """The step at which each pair met, counted from 1; or 0."""


_Carry = tuple[Columns, Int[Array, " width"], Noise]
_Move = Callable[[Time, Time, Columns, Noise], tuple[Columns, Bool[Array, " width"]]]


def bytes_per_pair(sde: PeriodicSDE, itemsize: int) -> int:
    """On a device: the states thrice, the noise twice, and both copies' σ if it varies."""
    varying = 0 if sde.additive else 2 * sde.dim * sde.noise_dim
    return itemsize * (3 * 2 * sde.dim + 2 * noise_width(sde) + varying)


def step_pairs(
    sde: PeriodicSDE, kernel: Kernel, t: Time, dt: Time, columns: Columns, noise: Noise
) -> tuple[Columns, Bool[Array, " width"]]:
    """One step of every pair of a tile: the kernel, unrolled, under `vmap`."""

    def one_pair(both: Columns, noise: Noise) -> tuple[Columns, Bool[Array, ""]]:
        x, y = jnp.stack(both[: sde.dim]), jnp.stack(both[sde.dim :])
        pair = kernel(sde, t, dt, x, y, noise)
        return (*pair.x, *pair.y), pair.met

    with full_precision():
        return jax.vmap(unrolled(one_pair))(columns, noise)


def advance_tiles(
    move: _Move, schedule: Schedule, tiles: int | Int[Array, ""], pairs: Tiles, *, static: bool
) -> Tiles:
    """Run the first tiles through a schedule.

    With `static`, the loop runs to the end of the schedule's arrays and idles after its count.
    """

    def run_tile(tile: Array, pairs: Tiles) -> Tiles:
        salts = pairs.salts[tile]

        def draw(i: Array | int) -> Noise:
            return noise_from_bits([_noise.hashed(word, salts) for word in schedule.words[i]])

        def step(i: Array, carry: _Carry) -> _Carry:
            columns, met_at, noise = carry
            moved, met = move(schedule.times[i], schedule.dt, columns, noise)
            if static:
                is_active = i < schedule.count
                moved, met = where_active(is_active, moved, columns), met & is_active
            met_at = jnp.where(met & (met_at == 0), jnp.int32(i + 1), met_at)
            # The noise is drawn a step early, or XLA would compute it anew for each use.
            return moved, met_at, draw(i + 1)

        start = (tuple(pairs.states[tile]), pairs.met_at[tile], draw(0))
        steps = len(schedule.times) if static else schedule.count
        columns, met_at, _ = lax.fori_loop(0, steps, step, start)
        return pairs._replace(
            states=pairs.states.at[tile].set(jnp.stack(columns)),
            met_at=pairs.met_at.at[tile].set(met_at),
        )

    return lax.fori_loop(0, tiles, run_tile, pairs)


def couple_kernel(
    given: tuple[PeriodicSDE, Kernel, Schedule, Int[Array, ""]], pairs: Tiles
) -> Tiles:
    """One round of a plain call. Its counts of steps and of tiles are traced, to compile once.

    A CPU stops its loops at the counts. An accelerator would wait for the host at every turn of
    such a loop, so there the trip counts are static. Only one of the two is compiled.
    """
    sde, kernel, schedule, tiles = given
    move = jax.jit(functools.partial(step_pairs, sde, kernel))  # so that it is traced once
    return lax.platform_dependent(
        pairs,
        cpu=functools.partial(advance_tiles, move, schedule, tiles, static=False),
        default=functools.partial(advance_tiles, move, schedule, len(pairs.salts), static=True),
    )
