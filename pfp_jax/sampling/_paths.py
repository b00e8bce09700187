"""Sample paths."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pfp_jax._runtime._arrays import read_only
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling, _step_size
from pfp_jax.sampling._advance import Columns, Recorder
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import choose_stepper


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """`states[path, i]` is the state at `times[i]`."""

    times: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "paths times dim"]
    settings: Record
    diagnostics: Record

    def __repr__(self) -> str:
        paths, times, dim = self.states.shape
        return summary(f"{paths} paths in {dim} dimensions at {times} times", self.diagnostics)


class Frames(Recorder[Array]):
    """A recorder that keeps all states in the frame that its tag names."""

    count: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def empty(self, chains: int, dtype: Any) -> np.ndarray:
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
    t0: float = 0.0,
    dt: float | None = None,
    save_every: int = 1,
    scheme: Any = None,
    increments: str = "gaussian",
    progress: bool = True,
) -> Paths:
    """Solve the SDE from `x0` at time `t0`, until the first saved time that reaches `duration`.

    Args:
        x0: one start for all paths, or one for each.
        paths: how many; by default one for each start.
        dt: the longest time step, shortened until whole steps fill a period. By default a pilot
            run picks it.
        save_every: keep one state in this many steps.
        scheme, increments: as in `monte_carlo`. The schemes are accurate in law, not path by path.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    starts = _settling.as_starts("x0", x0, sde)
    paths = len(starts) if paths is None else _checks.count("paths", paths)
    if len(starts) not in (1, paths):
        raise ValueError(f"`x0` has {len(starts)} starts for {paths} `paths`. Give 1 or {paths}.")
    duration, t0 = _checks.positive("duration", duration), _checks.finite("t0", t0)
    save_every = _checks.count("save_every", save_every)
    seed = _noise.seed_of(_checks.random_key(key))
    stepper = choose_stepper(sde, scheme, increments)
    if dt is None:
        cloud = _settling.pilot(
            Ensemble(sde, stepper, (*seed, 1)), np.resize(starts, (256, sde.dim))
        )
        dt = min(
            _step_size.accurate_step(sde, cloud, stepper.weak_order),
            _settling.starting_step(sde, starts),
        )
    else:
        cloud = _scales.cloud_of(np.array([t0 / sde.period]), starts[None])
        cloud = cloud._replace(spread=np.full(sde.dim, np.inf))
    clock = Clock(sde.period, _settling.steps_for(sde.period, _checks.positive("dt", dt)), t0)
    frames = _settling.steps_for(duration, clock.dt * save_every) + 1
    fix = "Raise `save_every`, or ask for fewer `paths` or a shorter `duration`."
    numbers, what = frames * paths * sde.dim, f"Keeping {frames * paths:,} states"
    require_memory(16 * numbers, what, fix)

    ensemble = Ensemble(sde, stepper, seed, Frames(frames, sde.dim))
    dtype = _scales.precision(sde, cloud, clock.dt)
    _checks.require_device_memory(np.dtype(dtype).itemsize * numbers / ensemble.shards, what, fix)
    ensemble.start(np.resize(starts, (paths, sde.dim)), clock, dtype)
    steps = (frames - 1) * save_every + 1
    with progress_bar("paths", steps, "steps", progress) as bar:
        ensemble.advance(steps, lambda n: np.where(n % save_every, -1, n // save_every), bar.update)
    states = frames_of(ensemble).swapaxes(0, 1)

    blown_up = int(np.sum(~np.isfinite(states[:, -1]).all(axis=1)))
    message = (
        f"{blown_up} of {paths} paths blew up, and end in infinity or NaN. "
        f"Pass a smaller `dt` than {clock.dt:.3g}, or check the model."
    )
    return Paths(
        read_only(t0 + np.arange(frames) * save_every * clock.dt),
        read_only(states),
        Record(seed=seed, dt=clock.dt, scheme=stepper.name, increments=increments),
        Record(blown_up=blown_up, warnings=warn(message) if blown_up else ()),
    )
