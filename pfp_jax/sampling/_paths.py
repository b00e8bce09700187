"""Sample paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import absorbing_walls, are_inside, check_inside, resetting_walls
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import TooLargeError, warn
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import Record, Result, Status, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling, _step_size, _traced
from pfp_jax.sampling._absorbing_steps import among_walls
from pfp_jax.sampling._advance import Columns, Recorder, changed_if
from pfp_jax.sampling._ensemble import CALL_STEPS, Clock, Ensemble
from pfp_jax.sampling._exit_log import ExitLog, ExitLogger
from pfp_jax.sampling._steps import Stepper, choose_stepper
from pfp_jax.sampling._traced_paths import traced_paths
from pfp_jax.sampling._transient_step import PILOT_CHAINS, transient_step

_BYTES_PER_NUMBER = 16
"""A saved coordinate in float32, with the three copies that gathering and reordering make."""
_HELD_NUMBERS = 2**20
"""Coordinates that the devices hold between two visits by the host. So few stay in the cache, and
a run of another length compiles nothing."""
_ROOM_FOR_SPIKES = 64
"""On each path, at first. It is a size of compiled code, and so grows by powers of two."""


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """The result of `sample_paths`.

    Exits and spikes are None unless the model has absorbing walls. An absorbed path stays at the
    point where it left. Walls are numbered 2i for the low end of coordinate i, and 2i + 1 for its
    high end.

    Attributes:
        times: those at which the states were saved.
        states: `states[path, i]` is the state at `times[i]`.
        exit_times, exits: when each path was absorbed for good, and by which wall; inf and −1 if
            it was not.
        spike_times, spike_walls: a row for each path, of the times at which it was reset and the
            walls that did it, padded with inf and −1.
        settings: the `seed`, `dt`, `scheme` and `increments`.
        diagnostics: how many paths have `blown_up`; among walls, how many were `absorbed`, and the
            number of `spikes`.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> paths = pfp.sample_paths(sde, [0.0], 2 * np.pi, key=key, paths=4096, dt=2 * np.pi / 100)
        >>> print(f"{paths.times[-1]:.2f} {paths.states[:, -1].mean():.1f}")
        6.28 -0.5
    """

    times: Float[AnyArray, " times"]
    states: Float[AnyArray, "paths times dim"]
    settings: Record
    diagnostics: Record
    exit_times: Float[AnyArray, " paths"] | None = None
    exits: Int[AnyArray, " paths"] | None = None
    spike_times: Float[AnyArray, "paths spikes"] | None = None
    spike_walls: Int[AnyArray, "paths spikes"] | None = None

    @property
    def alive(self) -> Bool[AnyArray, "paths times"]:
        """Whether each path has yet to be absorbed, at each of the `times`."""
        if self.exit_times is None:
            return np.ones(self.states.shape[:-1], bool)
        return self.times[..., None, :] < self.exit_times[..., None]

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

    def note_on_cpu(self, store: Array, columns: Columns, tag: Int[Array, ""], row: Array) -> Array:
        def keep(store: Array) -> Array:
            for i, column in enumerate(columns):
                start = tag, np.int32(i), np.int32(0)
                store = lax.dynamic_update_slice(store, column[None, None], start)
            return store

        return changed_if((tag >= 0) & (tag < self.count), keep, store)


def _by_chain(ensemble: Ensemble) -> Any:
    """Stores whose last axis is the chains, with the shards joined along it."""
    joined = jax.tree.map(lambda store: np.concatenate(store, axis=-1), ensemble.stores)
    return jax.tree.map(lambda store: store[..., : ensemble.chains], joined)


def frames_of(ensemble: Ensemble) -> Float[np.ndarray, "frames chains dim"]:
    return _by_chain(ensemble).swapaxes(1, 2)


@keeps_names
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
    max_spikes: int | None = None,
    progress: bool = True,
) -> Paths:
    """Paths of dX = f(t, X) dt + σ(t, X) dW, from X(t0) = x0.

    Given `dt` it works under `jit` and `vmap`, and gives the paths of a plain call. `grad` passes
    through it to the model's parameters, `x0` and `t0`, with the noise held fixed. If the period
    itself is traced, as for a model that is an argument of `jit`, `dt` is not shortened.
    Paths among absorbing walls have no derivative, since an exit is a jump.

    Args:
        sde: the model.
        x0: one start for all paths, or one for each.
        duration: the paths end at the first saved time that is this long after `t0`, or longer.
        key: a JAX random key.
        paths: how many; by default one for each start.
        t0: the time of the start.
        dt: the longest time step, shortened until whole steps fill a period. By default a pilot
            run picks it.
        save_every: keep one state in this many steps.
        scheme, increments: as in `monte_carlo`. The schemes are accurate in law, not path by path.
        max_spikes: for walls that reset, how many spike times to keep for each path. By default a
            plain call keeps all, and a traced one 64.
        progress: whether to show a progress bar on a long run.

    Returns:
        `Paths`, whose `states[path, i]` is the state at `times[i]`. The first is the start.

    References:
        Kloeden and Platen, "Numerical Solution of Stochastic Differential Equations", 1992.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> paths = pfp.sample_paths(sde, [0.0], 2 * np.pi, key=key, paths=4096, dt=2 * np.pi / 100)
        >>> paths.states.shape
        (4096, 101, 1)
        >>> print(f"{paths.states[:, -1].var():.1f}")  # the variance tends to 1/2
        0.5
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
    max_spikes = None if max_spikes is None else _checks.count("max_spikes", max_spikes, minimum=0)
    stepper = among_walls(sde, choose_stepper(sde, scheme, increments), absorbed="stopped")
    request = _Request(stepper, t0, duration, save_every, max_spikes if resetting_walls(sde) else 0)
    if _traced.is_transformed(sde, key, x0, t0):
        _traced.require_choices(dt=dt)
        assert dt is not None
        points = _traced.as_starts("x0", x0, sde)
        if absorbing_walls(sde):
            points = jnp.where(are_inside(sde, t0, points), points, jnp.nan)
        return _traced_run(sde, request, points, _path_count(paths, len(points)), key, dt)
    starts = _settling.as_starts("x0", x0, sde)
    if absorbing_walls(sde):
        check_inside("x0", sde, t0, starts)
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
    max_spikes: int | None

    @property
    def room(self) -> int:
        return _ROOM_FOR_SPIKES if self.max_spikes is None else self.max_spikes

    def frames(self, dt: float) -> int:
        return _settling.steps_for(self.duration, dt * self.save_every) + 1

    def result(
        self,
        states: Float[AnyArray, "paths times dim"],
        seed: _noise.TracedSeed,
        dt: float,
        log: ExitLog | None,
        diagnostics: dict[str, Any],
    ) -> Paths:
        elapsed = np.arange(states.shape[1]) * self.save_every * dt
        stepper = self.stepper
        settings = Record(seed=seed, dt=dt, scheme=stepper.name, increments=stepper.increments)
        if log is None:
            return Paths(self.t0 + elapsed, states, settings, Record(**diagnostics))
        times, walls = log.times(self.t0, dt), log.exits.T
        counts = Record(absorbed=(walls[:, -1] >= 0).sum(), spikes=log.spikes.sum(), **diagnostics)
        exits = times[:, -1], walls[:, -1], times[:, :-1], walls[:, :-1]
        return Paths(self.t0 + elapsed, states, settings, counts, *exits)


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
    seed, stepper = _noise.seed_of(key), request.stepper
    if dt is None and absorbing_walls(sde):
        dt, cloud = transient_step(sde, stepper, (*seed, 1), starts, request.t0, request.duration)
    elif dt is None:
        pilots = np.resize(starts, (PILOT_CHAINS, sde.dim))
        cloud = _settling.pilot(Ensemble(sde, stepper, (*seed, 1)), pilots)
        accurate = _step_size.accurate_step(sde, cloud, stepper.weak_order)
        dt = min(accurate, _settling.starting_step(sde, starts))
    else:
        cloud = _scales.cloud_of(np.array([request.t0 / sde.period]), starts[None])
        cloud = cloud._replace(spread=np.full(sde.dim, np.inf))  # as yet unknown
    clock = Clock(sde.period, _settling.steps_for(sde.period, dt), request.t0)
    dtype = _scales.precision(sde, cloud, clock.dt)
    starts = np.broadcast_to(starts, (paths, sde.dim))
    states, log = _follow(sde, request, starts, seed, clock, dtype, progress)
    if log is not None and request.max_spikes is None:
        most = int(log.spikes.max())
        if most > request.room:  # the same noise gives the same paths
            roomier = request._replace(max_spikes=2 ** (most - 1).bit_length())
            states, log = _follow(sde, roomier, starts, seed, clock, dtype, progress)
        assert log is not None
        log = ExitLog(log.spikes, *(array[np.r_[:most, -1]] for array in log[1:]))

    blown_up, warnings = int(np.sum(~_settling.are_finite(states[:, -1]))), []
    if blown_up:
        warnings.append(
            f"{blown_up} of {paths} paths blew up, and end in infinity or NaN. "
            f"Pass a smaller `dt` than {clock.dt:.3g}, or check the model."
        )
    diagnostics = {"blown_up": blown_up, "warnings": warn(*warnings)}
    return request.result(states, seed, clock.dt, log, diagnostics)


def _follow(
    sde: PeriodicSDE,
    request: _Request,
    starts: Float[np.ndarray, "paths dim"],
    seed: tuple[int, ...],
    clock: Clock,
    dtype: DTypeLike,
    progress: bool,
) -> tuple[Float[np.ndarray, "paths times dim"], ExitLog | None]:
    frames, absorbs = request.frames(clock.dt), absorbing_walls(sde)
    held = int(np.clip(_HELD_NUMBERS // starts.size, 1, CALL_STEPS))
    recorder: Recorder = Frames(held, sde.dim)
    steps = (frames - 1) * request.save_every + 1  # a state is noted before its step
    if absorbs:
        _check_steps(steps, "a log of exits", "Shorten it, or lengthen `dt`.")
        recorder = ExitLogger(recorder, sde.dim, request.room)
    ensemble = Ensemble(sde, request.stepper, seed, recorder)
    kept, on_devices = ((count + request.room) * len(starts) for count in (frames, held))
    _check_size(kept, sde.dim, np.dtype(dtype).itemsize * on_devices / kept / ensemble.shards)

    def tags(numbers: Int[np.ndarray, " steps"]) -> Int[np.ndarray, "steps ..."]:
        saved, since = np.divmod(numbers, request.save_every)
        frame = np.where(since == 0, saved % held, -1)
        return np.stack([frame, numbers], axis=1) if absorbs else frame

    states = np.empty((frames, sde.dim, len(starts)), dtype)
    ensemble.start(starts, clock, dtype)
    with progress_bar("paths", steps, "steps", progress) as bar:
        for first in range(0, frames, held):
            end = min((first + held) * request.save_every, steps)
            ensemble.advance(end - ensemble.step, tags, bar.update)
            _copy_frames(ensemble, states[first : first + held])
    return states.transpose(2, 0, 1), _by_chain(ensemble)[1] if absorbs else None


def _copy_frames(ensemble: Ensemble, into: Float[np.ndarray, "frames dim chains"]) -> None:
    """The first frames of a recorder whose store is its frames, or starts with them."""
    shards = ensemble.part_of_stores(lambda store: jax.tree.leaves(store)[0])
    width = shards[0].shape[-1]
    for number, shard in enumerate(shards):
        own = into[..., number * width : (number + 1) * width]
        own[...] = shard[: len(into), :, : own.shape[-1]]


def _check_steps(steps: int, what: str, fix: str) -> None:
    if steps > _traced.MAX_STEPS:
        raise TooLargeError(
            f"`duration` is too large: it takes {steps:,} steps, and {what} at most "
            f"{_traced.MAX_STEPS:,}. {fix}"
        )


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
    _check_steps(steps, "a traced call", "Shorten it, lengthen `dt`, or make a plain call.")
    _check_size(frames * paths, sde.dim, _BYTES_PER_NUMBER)
    if clock is None:
        times = _traced.step_times(request.t0, dt, cycle=steps)
    else:
        times = _traced.times_of(clock, steps)
    model, seed = sde._astype(_traced.working_dtype()), _noise.traced_seed_of(key)
    log = ExitLog.empty(request.room, paths, starts.dtype) if absorbing_walls(sde) else None
    states, log, blown_up, status = traced_paths(
        model, request.stepper, seed, times, starts, log, paths, frames, request.save_every
    )
    if log is not None and request.max_spikes is None:
        is_short = _traced.status_if(log.spikes.max() > request.room, Status.INACCURATE)
        status = _traced.worst(status, is_short)
    diagnostics = {"blown_up": blown_up, "status": status, "warnings": ()}
    return request.result(states, seed, dt, log, diagnostics)
