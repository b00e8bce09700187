"""The pure core of a traced `sample_paths`: one `scan`, which `grad` can pass through."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _traced
from pfp_jax.sampling._absorbing_steps import Marks
from pfp_jax.sampling._advance import BLOCK, Columns, draw_noise, step_chains, where_active
from pfp_jax.sampling._ensemble import CALL_STEPS
from pfp_jax.sampling._exit_log import ExitLog
from pfp_jax.sampling._settling import are_finite
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import full_precision

_SEGMENT_NUMBERS = 2**22
"""Coordinates that a segment may hold, over all its steps and paths: 16 MB, and as much noise."""
_EXITS_JUMP = (
    "pfp.sample_paths cannot be differentiated among absorbing walls: an exit is a jump, which the "
    "slope of a path misses. Differentiate pfp.first_passage, pfp.evolve or pfp.solve on a grid."
)

_Carry = tuple[Columns, ExitLog | None]


def _segment_length(steps: int, numbers_per_step: int) -> int:
    """Reverse mode keeps the start of every segment, and the steps of one. A length of √steps
    balances the two."""
    length = min(math.isqrt(steps), CALL_STEPS, _SEGMENT_NUMBERS // numbers_per_step)
    return max(length, BLOCK)


def _walk(
    sde: PeriodicSDE,
    stepper: Stepper,
    seed: _noise.TracedSeed,
    times: _traced.StepTimes,
    starts: Float[Array, "paths dim"],
    log: ExitLog | None,
    frames: int,
    save_every: int,
) -> tuple[Float[Array, "frames dim paths"], ExitLog | None]:
    """The states at every `save_every`th step, from the same noise as in a plain call.

    The run is cut into spans that begin on a saved step, and each span into equal segments. So
    either a segment saves several states, or several segments pass between two saved ones.
    """
    steps = (frames - 1) * save_every
    longest = _segment_length(steps, starts.size)
    span = save_every * max(1, longest // save_every)
    segments_per_span = -(-span // longest)
    length = -(-span // segments_per_span)
    span_starts = np.arange(0, steps, span, dtype=np.int32)[:, None]
    firsts = span_starts + length * np.arange(segments_per_span, dtype=np.int32)
    ends = np.broadcast_to(np.minimum(span_starts + span, steps), firsts.shape)
    salts = _noise.salts(0, len(starts))

    def step(
        carry: _Carry, inputs: tuple[Array, Array, Array, list[Array]]
    ) -> tuple[_Carry, Columns]:
        (columns, log), (number, t, is_active, drawn) = carry, inputs
        moved = step_chains(sde, stepper, t, times.dt, columns, drawn, differentiable=True)
        if log is not None:
            log = log.noting(Marks.of(sde.dim, moved), jnp.where(is_active, number + 1, -1))
        return (where_active(is_active, moved, columns), log), columns[: sde.dim]

    @jax.checkpoint
    def segment(carry: _Carry, limits: tuple[Array, Array]) -> tuple[_Carry, Array]:
        first, end = limits
        numbers = first + jnp.arange(length, dtype=jnp.int32)
        words = _noise.words(seed, first, length, stepper.width(sde))
        noise = draw_noise(sde, stepper, words, salts)
        carry, visited = lax.scan(step, carry, (numbers, times.at(numbers), numbers < end, noise))
        return carry, jnp.stack([column[::save_every] for column in visited], axis=1)

    columns = tuple(stepper.marked(sde, starts).T)
    (last, log), saved = lax.scan(segment, (columns, log), (firsts.ravel(), ends.ravel()))
    earlier = saved[::segments_per_span].reshape(-1, *starts.T.shape)[: frames - 1]
    return jnp.concatenate([earlier, jnp.stack(last[: sde.dim])[None]]), log


@eqx.filter_jit
def traced_paths(
    sde: PeriodicSDE,
    stepper: Stepper,
    seed: _noise.TracedSeed,
    times: _traced.StepTimes,
    starts: Float[Array, "starts dim"],
    log: ExitLog | None,
    paths: int,
    frames: int,
    save_every: int,
) -> tuple[Float[Array, "paths frames dim"], ExitLog | None, Int[Array, ""], Int[Array, ""]]:
    """The states, the filled log, how many paths blew up, and the status.

    There is one start, or one a path.
    """
    all_starts = jnp.broadcast_to(starts, (paths, sde.dim))
    states, log = _walk(sde, stepper, seed, times, all_starts, log, frames, save_every)
    states = states.transpose(2, 0, 1)
    if log is not None:
        states, ages = _traced.without_derivative(_EXITS_JUMP, (states, log.ages))
        log = log._replace(ages=ages)
    blown_up = jnp.sum(~are_finite(states[:, -1]), dtype=jnp.int32)

    starts = lax.stop_gradient(starts)
    cloud = _traced.cloud_of(starts)._replace(spread=jnp.full(sde.dim, jnp.inf))
    with full_precision():
        is_inaccurate = (blown_up > 0) | _traced.precision_is_short(sde, cloud, times.dt)
        status = _traced.worst(
            _traced.start_status(sde, starts), _traced.status_if(is_inaccurate, Status.INACCURATE)
        )
    return states, log, blown_up, status
