"""The inner loop: many pairs, laid out in tiles, through a run of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import Kernel, Noise, noise_from_bits
from pfp_jax.sampling import _noise
from pfp_jax.sampling._ensemble import Columns, Schedule
from pfp_jax.sampling._unroll import unrolled


class Tiles(NamedTuple):
    """Pairs in groups of one width. A tile takes all its steps before the next takes any."""

    states: Float[AnyArray, "tiles 2*dim width"]
    """The first copy's coordinates, then the second's."""
    salts: UInt32[AnyArray, "tiles width"]
    met_at: Int[AnyArray, "tiles width"]
    """The step at which each pair met, counted from 1; or 0."""


_Carry = tuple[Columns, Int[Array, " width"], Noise]


def couple_kernel(
    given: tuple[PeriodicSDE, Kernel, Schedule, Int[Array, ""]], pairs: Tiles
) -> Tiles:
    """Run the first tiles through a schedule."""
    sde, kernel, schedule, tiles = given

    def run_tile(tile: Array, pairs: Tiles) -> Tiles:
        tile_salts = pairs.salts[tile]

        def draw(i: Array | int) -> Noise:
            return noise_from_bits([_noise.mix(word ^ tile_salts) for word in schedule.words[i]])

        def step(i: Array, carry: _Carry) -> _Carry:
            columns, met_at, noise = carry

            def one_pair(both: Columns, noise: Noise) -> tuple[Columns, Bool[Array, ""]]:
                x, y = jnp.stack(both[: sde.dim]), jnp.stack(both[sde.dim :])
                pair = kernel(sde, schedule.times[i], schedule.dt, x, y, noise)
                return (*pair.x, *pair.y), pair.met

            columns, met = jax.vmap(unrolled(one_pair))(columns, noise)
            met_at = jnp.where(met & (met_at == 0), jnp.int32(i + 1), met_at)
            # The noise is drawn a step early, or XLA would compute it anew for each use.
            return columns, met_at, draw(i + 1)

        start = (tuple(pairs.states[tile]), pairs.met_at[tile], draw(0))
        columns, met_at, _ = lax.fori_loop(0, schedule.count, step, start)
        return pairs._replace(
            states=pairs.states.at[tile].set(jnp.stack(columns)),
            met_at=pairs.met_at.at[tile].set(met_at),
        )

    return lax.fori_loop(0, tiles, run_tile, pairs)
