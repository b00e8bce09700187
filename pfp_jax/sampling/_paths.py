"""Sample paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import TooLargeError, warn
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling, _step_size, _traced
from pfp_jax.sampling._advance import Columns, Recorder
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import Stepper, choose_stepper
from pfp_jax.sampling._traced_paths import traced_paths

_PILOT_CHAINS = 256
"""The pilot run needs only the rates that paths meet, not their law."""
_BYTES_PER_NUMBER = 16
"""A saved coordinate in float32, with the three copies that gathering and reordering make."""


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """`states[path, i]` is the state at `times[i]`."""

    times: Float[AnyArray, " times"]
    states: Float[AnyArray, "paths times dim"]
    settings: Record
    diagnostics: Record

    def __repr__(self) -> str:
        *batch, paths, times, dim = self.states.shape
        title = f"{paths} paths in {dim} dimensions at {times} times"
        if batch:
            title = f"{title}, in a batch of shape {tuple(batch)}"
        return summary(title, self.diagnostics)


class Frames(Recorder[Array]):
    """A recorder that keeps all states in the frame that its tag names."""

    count: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def empty(self, chains: int, dtype: DTypeLike) -> Float[np.ndarray, "frames dim chains"]:
        return np.zeros((self.count, self.dim, chains), dtype)

    def note(self, store: Array, columns: Columns, tag: Int[Array, ""], row: Array) -> Array:
        return store.at[tag].set(jnp.stack(columns), mode="drop", wrap_negative_indices=False)


def frames_of(ensemble: Ensemble) -> Float[np.ndarray, "frames chains dim"]:
    return np.concatenate(ensemble.stores, axis=2).swapaxes(1, 2)[:, : ensemble.chains]


def sample_paths(
    sde: PeriodicSDE,
    x0: Any,
    duration: float,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    t0: Float[ArrayLike, ""] = 0.0,
    dt: float | None = None,
    save_every: int = 1,
    scheme: Any = None,
    increments: str = "gaussian",
    progress: bool = True,
) -> Paths:
    """Solve the SDE from `x0` at time `t0`, until the first saved time that reaches `duration`.

    Given `dt` it works under `jit` and `vmap`, and gives the paths of a plain call. `grad` passes
    through it to the model's parameters, `x0` and `t0`, with the noise held fixed. If the period
    itself is traced, as for a model that is an argument of `jit`, `dt` is not shortened.

    Args:
        x0: one start for all paths, or one for each.
        paths: how many; by default one for each start.
        dt: the longest time step, shortened until whole steps fill a period. By default a pilot
            run picks it.
        save_every: keep one state in this many steps.
        scheme, increments: as in `monte_carlo`. The schemes are accurate in law, not path by path.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    key = _checks.random_key(key)
    duration, save_every = (
        _checks.positive("duration", duration),
        _checks.count("save_every", save_every),
    )
    dt = None if dt is None else _checks.positive("dt", dt)
    if not is_traced(t0):
        t0 = _checks.finite("t0", t0)
    elif np.shape(t0) != ():
        raise ValueError(f"`t0` must be one time, but has shape {np.shape(t0)}. Use jax.vmap.")
    request = _Request(choose_stepper(sde, scheme, increments), t0, duration, save_every)
    if _traced.is_transformed(sde, key, x0, t0):
        _traced.require_choices(dt=dt)
        assert dt is not None
        points = _traced.as_starts("x0", x0, sde)
        return _traced_run(sde, request, points, _path_count(paths, len(points)), key, dt)
    starts = _settling.as_starts("x0", x0, sde)
    return _plain_run(sde, request, starts, _path_count(paths, len(starts)), key, dt, progress)


def _path_count(paths: int | None, starts: int) -> int:
    paths = starts if paths is None else _checks.count("paths", paths)
    if starts not in (1, paths):
        raise ValueError(f"`x0` has {starts} starts for {paths} `paths`. Give 1 or {paths}.")
    return paths


class _Request(NamedTuple):
    """What plain and traced runs have in common."""

    stepper: Stepper
    t0: Float[AnyArray, ""]
    duration: float
    save_every: int

    def frames(self, dt: float) -> int:
        return _settling.steps_for(self.duration, dt * self.save_every) + 1

    def result(
        self,
        states: Float[AnyArray, "paths times dim"],
        seed: _noise.TracedSeed,
        dt: float,
        diagnostics: Record,
    ) -> Paths:
        elapsed = np.arange(states.shape[1]) * self.save_every * dt
        stepper = self.stepper
        settings = Record(seed=seed, dt=dt, scheme=stepper.name, increments=stepper.increments)
        return Paths(self.t0 + elapsed, states, settings, diagnostics)


def _check_size(states: int, dim: int, device_bytes_per_number: float) -> None:
    what = f"Keeping {states:,} states"
    fix = "Raise `save_every`, or ask for fewer `paths` or a shorter `duration`."
    require_memory(_BYTES_PER_NUMBER * states * dim, what, fix)
    _checks.require_device_memory(device_bytes_per_number * states * dim, what, fix)


def _plain_run(
    sde: PeriodicSDE,
    request: _Request,
    starts: Float[np.ndarray, "starts dim"],
    paths: int,
    key: PRNGKeyArray,
    dt: float | None,
    progress: bool,
) -> Paths:
    seed, stepper, save_every = _noise.seed_of(key), request.stepper, request.save_every
    if dt is None:
        pilots = np.resize(starts, (_PILOT_CHAINS, sde.dim))
        cloud = _settling.pilot(Ensemble(sde, stepper, (*seed, 1)), pilots)
        accurate = _step_size.accurate_step(sde, cloud, stepper.weak_order)
        dt = min(accurate, _settling.starting_step(sde, starts))
    else:
        cloud = _scales.cloud_of(np.array([request.t0 / sde.period]), starts[None])
        cloud = cloud._replace(spread=np.full(sde.dim, np.inf))  # as yet unknown
    clock = Clock(sde.period, _settling.steps_for(sde.period, dt), request.t0)
    frames, dtype = request.frames(clock.dt), _scales.precision(sde, cloud, clock.dt)
    ensemble = Ensemble(sde, stepper, seed, Frames(frames, sde.dim))
    _check_size(frames * paths, sde.dim, np.dtype(dtype).itemsize / ensemble.shards)

    def tags(numbers: Int[np.ndarray, " steps"]) -> Int[np.ndarray, " steps"]:
        return np.where(numbers % save_every == 0, numbers // save_every, -1)

    ensemble.start(np.resize(starts, (paths, sde.dim)), clock, dtype)
    steps = (frames - 1) * save_every + 1  # a state is noted before its step
    with progress_bar("paths", steps, "steps", progress) as bar:
        ensemble.advance(steps, tags, bar.update)
    states = frames_of(ensemble).swapaxes(0, 1)

    blown_up, warnings = int(np.sum(~_settling.are_finite(states[:, -1]))), []
    if blown_up:
        warnings.append(
            f"{blown_up} of {paths} paths blew up, and end in infinity or NaN. "
            f"Pass a smaller `dt` than {clock.dt:.3g}, or check the model."
        )
    diagnostics = Record(blown_up=blown_up, warnings=warn(*warnings))
    return request.result(states, seed, clock.dt, diagnostics)


def _traced_run(
    sde: PeriodicSDE,
    request: _Request,
    starts: Float[Array, "starts dim"],
    paths: int,
    key: PRNGKeyArray,
    dt: float,
) -> Paths:
    clock = None
    if not is_traced(sde.period):  # or else the number of saved times would depend on its value
        clock = Clock(sde.period, _settling.steps_for(sde.period, dt), request.t0)
        dt = clock.dt
    frames = request.frames(dt)
    steps = (frames - 1) * request.save_every
    if steps > _traced.MAX_STEPS:
        raise TooLargeError(
            f"`duration` is too large: it takes {steps:,} steps, and a traced call at most "
            f"{_traced.MAX_STEPS:,}. Shorten it, lengthen `dt`, or make a plain call."
        )
    _check_size(frames * paths, sde.dim, _BYTES_PER_NUMBER)
    if clock is None:
        times = _traced.step_times(request.t0, dt, cycle=steps)
    else:
        times = _traced.times_of(clock, steps)
    model, seed = sde._astype(_traced.working_dtype()), _noise.traced_seed_of(key)
    states, blown_up, status = traced_paths(
        model, request.stepper, seed, times, starts, paths, frames, request.save_every
    )
    return request.result(states, seed, dt, Record(blown_up=blown_up, status=status, warnings=()))
