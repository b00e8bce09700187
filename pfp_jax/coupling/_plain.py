"""The plain call: it chooses what was left out, then drives batches of pairs from the host."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import coefficients, is_steady
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._identity import model_digest
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling import _signatures
from pfp_jax.coupling._batch import Batch, Setup, capacity, tiling
from pfp_jax.coupling._request import (
    EULER,
    LEAST_EIGENVALUE,
    STEP_FACTOR,
    Request,
    degenerate_noise,
)
from pfp_jax.coupling._schedule import POOL_BRANCH, TRIAL_BRANCH, BatchSchedule, Starts
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.coupling._tiles import bytes_per_pair
from pfp_jax.sampling import _burn_in, _noise, _scales, _settling, _step_size
from pfp_jax.sampling._advice import sentences
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._streams import SHARDS_SETTING, local_streams, on_streams, shard_count

_POOL_UNIT, _LARGEST_POOL = 1024, 4096
"""The pilot's chains, which later sample the periodic measure. Each size of pool is compiled."""
_RATE_BIAS = 0.001
"""Euler's steps raise a rate r by the fraction r dt/2, and the chosen step keeps that to this."""
_MOST_REFINEMENT = 20
"""The trial's rate is rough, so it may shorten the step by no more than this factor."""
_HORIZON_PERIODS, _HORIZON_STEPS = 100, 200_000
"""The default horizon is the longer: a model's period may say nothing of how fast it mixes."""
_TRIAL_PAIRS = 128
"""One narrow tile. They give the rate to about a sixth."""
_TRIAL_FLOOR = 0.1
"""The trial stops at this survival, just after the eighth that its rate needs."""


def sample(request: Request, checkpoint: Checkpoint, progress: bool) -> CouplingTimes:
    sde, seed, shards = request.sde, _noise.seed_of(request.key), shard_count(checkpoint)
    points = np.concatenate(request.starts)
    settings = request.settings() | {"seed": seed, "model": model_digest(sde, points)}
    options = {name: getattr(request, name) for name in ("dt", "horizon", "depth", "burn_in")}
    checkpoint.expect(
        lambda: {"function": "coupling_times", **settings, **options, SHARDS_SETTING: shards}
    )

    pool = Ensemble(sde, EULER, (*seed, POOL_BRANCH), shards=shards)
    chains = min(_LARGEST_POOL, _POOL_UNIT * math.ceil(request.pairs / _POOL_UNIT))
    cloud = _settling.pilot(pool, np.resize(points, (chains, sde.dim)))
    _check_rank(sde, cloud)
    accurate = STEP_FACTOR * _step_size.accurate_step(sde, cloud, 1)
    advised = min(accurate, _settling.starting_step(sde, points))
    setup, horizon = _choose_step_and_horizon(request, cloud, advised, shards)
    _require_device_memory(setup, request.pairs)
    settings |= _signatures_of(request, setup, checkpoint)

    warnings, burn_in = [], None
    if request.y0 is None:
        pool.start(pool.states, setup.clock, setup.dtype)
        settled = _burn_in.burn_in(pool, request.burn_in, 0, progress, None, checkpoint)
        warnings, burn_in = settled.warnings, settled.time
        second = _periodic_draws(pool, settled.time)
    else:
        second = itertools.repeat(request.y0)
    dt, depth = setup.clock.dt, request.depth if request.splitting else None
    schedule = BatchSchedule(setup, seed, request.pairs, _settling.steps_for(horizon, dt), depth)
    schedule.run((Starts(itertools.repeat(request.x0)), Starts(second)), progress, checkpoint)

    warnings += _blow_up_warnings(pool if request.y0 is None else None, schedule.work.blown_up, dt)
    warnings += _settling.long_step_warnings(dt, advised / 2)
    settings |= {"dt": dt, "burn_in": burn_in, "steady": is_steady(sde)}
    return _result(schedule, setup, Record(**settings), warnings)


def _result(
    schedule: BatchSchedule, setup: Setup, settings: Record, warnings: list[str]
) -> CouplingTimes:
    (steps, groups, weights), work, dt = schedule.meetings, schedule.work, setup.clock.dt
    order, censored = np.argsort(steps, kind="stable"), np.isinf(steps)
    return CouplingTimes(
        times=np.minimum(steps, schedule.last_step)[order] * dt,
        censored=censored[order],
        weights=weights[order] / settings["pairs"],
        horizon=schedule.last_step * dt,
        period=setup.sde.period,
        settings=settings,
        diagnostics=Record(
            censored=censored.sum(),
            blown_up=work.blown_up,
            pair_steps=work.live_steps,
            efficiency=work.live_steps / work.computed_steps,
            warnings=warn(*warnings),
        ),
        _groups=groups[order],
    )


def _signatures_of(request: Request, setup: Setup, checkpoint: Checkpoint) -> dict[str, Any]:
    """Also refuses a checkpoint that was made with another custom kernel."""
    sde = request.sde
    region = _signatures.region_of(sde, request.starts)
    found = {"model_signature": _signatures.model_signature(sde, region).tolist()}
    if request.coupling == "custom":
        region = jax.tree.map(lambda array: array.astype(setup.dtype), region)

        def measure(_: int) -> list[float]:
            model = sde._astype(setup.dtype)
            return _signatures.kernel_signature(model, request.kernel, region).tolist()

        stream = local_streams(setup.dtype, setup.shards)[0]
        with jax.default_device(stream.devices[0]):
            (signature,) = on_streams(measure, [stream], setup.dtype)
        found["kernel_signature"] = signature
        rounded = np.round(signature, _signatures.KERNEL_DECIMALS).tolist()
        checkpoint.expect(lambda: {"a `coupling` kernel of signature": rounded})
    return found


def _require_device_memory(setup: Setup, pairs: int) -> None:
    _, room = tiling(min(math.ceil(pairs / setup.shards), capacity()))
    _checks.require_device_memory(
        room * bytes_per_pair(setup.sde, np.dtype(setup.dtype).itemsize),
        f"`pairs`, with room for {room:,} at once,",
        "Run several jobs with fewer `pairs` and different keys, and merge them.",
    )


def _check_rank(sde: PeriodicSDE, cloud: _scales.Cloud) -> None:
    covariance = np.nan_to_num(coefficients(sde, cloud.phases, cloud.states)[1])
    level = np.sqrt(np.einsum("nii->ni", covariance))
    level = np.where(level > 0, level, 1)
    correlation = covariance / level[:, :, None] / level[:, None, :]
    if np.linalg.eigvalsh(correlation)[:, 0].max() < LEAST_EIGENVALUE:
        raise degenerate_noise()


def _choose_step_and_horizon(
    request: Request, cloud: _scales.Cloud, advised: float, shards: int
) -> tuple[Setup, float]:
    sde = request.sde

    def setup_for(dt: float) -> Setup:
        clock = Clock(sde.period, _settling.steps_for(sde.period, dt), request.t0)
        return Setup(sde, request.kernel, clock, _scales.precision(sde, cloud, clock.dt), shards)

    setup = setup_for(request.dt or advised)
    horizon = request.horizon or max(_HORIZON_PERIODS * sde.period, _HORIZON_STEPS * setup.clock.dt)
    if request.dt is None or request.horizon is None:
        rate = _trial_rate(request, setup, cloud, horizon)
        if request.dt is None:
            unbiased = 2 * _RATE_BIAS / rate
            setup = setup_for(float(np.clip(unbiased, advised / _MOST_REFINEMENT, advised)))
    return setup, horizon


def _trial_rate(request: Request, setup: Setup, cloud: _scales.Cloud, horizon: float) -> float:
    """A rough rate from a few pairs. If most never meet, the user must have set the horizon."""
    starts = request.x0, cloud.states if request.y0 is None else request.y0
    states = np.hstack([np.resize(points, (_TRIAL_PAIRS, setup.sde.dim)) for points in starts])
    stream = local_streams(setup.dtype, setup.shards)[0]
    seed = (*_noise.seed_of(request.key), TRIAL_BRANCH)
    trial = Batch(setup, stream, seed, states, np.zeros(_TRIAL_PAIRS, np.uint8))
    last_step = _settling.steps_for(horizon, setup.clock.dt)
    on_streams(lambda _: trial.run(last_step, _TRIAL_FLOOR), [stream], setup.dtype)

    steps = np.sort(trial.finish().steps)
    met = int(np.isfinite(steps).sum())
    if met > _TRIAL_PAIRS / 2:  # the survival falls fourfold from a half to an eighth
        half, eighth = np.minimum(steps[[_TRIAL_PAIRS // 2, _TRIAL_PAIRS * 7 // 8]], last_step)
        return math.log(4) / max(eighth - half, 1) / setup.clock.dt
    if request.horizon is None and met < _TRIAL_PAIRS / 2:
        raise ConvergenceError(
            sentences(
                f"Only {met} of {_TRIAL_PAIRS} trial pairs met by t={horizon:.4g}.",
                f"{trial.blown_up} blew up, so pass a smaller `dt`." if trial.blown_up else "",
                "The model mixes very slowly or not at all, or this `coupling` does not bring its "
                "copies together. Try reflection or pfp.floquet, or pass a `horizon` to run "
                "anyway.",
            )
        )
    return 1 / horizon


def _periodic_draws(pool: Ensemble, burn_in: float) -> Iterator[Float[np.ndarray, "chains dim"]]:
    """Draws of the periodic measure, as far apart as the burn-in found that the chains forget."""
    periods = max(1, math.ceil(burn_in / pool.clock.period / 2))
    while True:
        yield pool.states[_settling.survivors(pool)]
        pool.advance(periods * pool.clock.steps_per_period)


def _blow_up_warnings(pool: Ensemble | None, pairs: int, dt: float) -> list[str]:
    warnings, fix = [], f"Pass a smaller `dt` than {dt:.3g}, or check the model."
    if pool is not None and (lost := int(np.sum(~_settling.survivors(pool)))):
        warnings.append(
            f"{lost} of the {pool.chains} paths that sample the periodic measure blew up, and "
            f"gave no starts. {fix}"
        )
    if pairs:
        warnings.append(
            f"{pairs} pairs blew up (became infinite or NaN), and count as never meeting. {fix}"
        )
    return warnings
