"""Sampling coupling times."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._coefficients import coefficients, is_steady
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._identity import code_digest, model_digest
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling import _kernels
from pfp_jax.coupling._batch import Batch, Setup, capacity
from pfp_jax.coupling._schedule import SPLITTING_GROUPS, BatchSchedule, Starts
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.sampling import _burn_in, _noise, _scales, _settling, _step_size
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import local_streams, on_streams, shard_count

_FAR = {
    "reflection": _kernels.reflection,
    "independent": _kernels.independent,
    "synchronous": _kernels.synchronous,
    "maximal": _kernels.reflection,
}
_EULER = Stepper("euler", "gaussian")
_LEAST_GROUP_FOR_SPLITTING = 16
_SCOUTS = 128


def coupling_times(
    sde: PeriodicSDE,
    x0: Any,
    y0: Any = None,
    pairs: float = 10**5,
    *,
    key: PRNGKeyArray,
    coupling: str | _kernels.Kernel = "reflection",
    switch: float | None = None,
    dt: float | None = None,
    t0: float = 0.0,
    horizon: float | None = None,
    splitting: bool = False,
    depth: float = 1e-12,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> CouplingTimes:
    """Sample τ, the time at which two coupled Euler–Maruyama chains meet. 2 P(τ > t) bounds the
    total variation distance between their laws.

    Args:
        x0, y0: the two starts, at time `t0`. Without `y0`, the second copy starts from a draw of
            the periodic measure.
        coupling: "reflection", "independent" or "synchronous", which act until the copies are
            close and then give way to maximal coupling; "maximal" throughout; or a kernel like
            those in `pfp.coupling`, used as it is.
        switch: how close, in units of σ√dt. The default is 2, or no limit for reflection with
            additive noise, which loses nothing by trying to meet at every step.
        dt: the longest time step. By default a pilot run picks it.
        horizon: pairs that have not met by then are censored. By default, 100 periods or
            200,000 steps, whichever is longer.
        splitting: keep about `pairs` pairs alive by cloning survivors with weights, until the
            survival is down to `depth`. A few thousand pairs are then plenty.
        checkpoint, checkpoint_every: as in `monte_carlo`.

    Returns:
        Times for `fit_rate`. Their diagnostics hold `censored`, `blown_up`, `pair_steps` (those
        of live pairs) and `efficiency` (their share of all the steps computed).
    """
    _checks.instance("sde", sde, PeriodicSDE)
    starts = [
        _settling.as_starts(name, z, sde)
        for name, z in (("x0", x0), ("y0", y0))
        if name == "x0" or z is not None
    ]
    if len(starts) == 2 and np.array_equal(starts[0], starts[1]):
        raise ValueError("`x0` and `y0` are the same point, so they have met already. Move one.")
    pairs = _check_pairs(pairs, splitting, depth)
    seed = _noise.seed_of(_checks.random_key(key))
    kernel, switch = _choose_kernel(sde, coupling, switch)
    dt = None if dt is None else _checks.positive("dt", dt)
    horizon = None if horizon is None else _checks.positive("horizon", horizon)
    t0 = _checks.finite("t0", t0)
    settings = {
        "pairs": pairs,
        "seed": seed,
        "coupling": coupling if isinstance(coupling, str) else "custom",
        "switch": switch,
        "t0": t0,
        "x0": starts[0].squeeze().tolist(),
        "y0": None if y0 is None else starts[1].squeeze().tolist(),
        "splitting": bool(splitting),
        "model": model_digest(sde, np.concatenate(starts)),
    }
    saver = Checkpoint(checkpoint, checkpoint_every)
    options = {
        "dt": dt,
        "horizon": horizon,
        "depth": depth,
        "shards (cores or devices)": shard_count(),
    }
    saver.expect(lambda: {"function": "coupling_times"} | settings | options)
    if callable(coupling):
        saver.expect(lambda: {"kernel": _kernel_digest(sde, coupling)})

    pool = Ensemble(sde, _EULER, (*seed, 1))
    cloud = _settling.pilot(
        pool, np.resize(np.concatenate(starts), (min(4096, 1024 * -(-pairs // 1024)), sde.dim))
    )
    _check_rank(sde, cloud)
    advised = min(
        4 * _step_size.accurate_step(sde, cloud, 1),
        _settling.starting_step(sde, np.concatenate(starts)),
    )

    def setup_for(dt: float) -> Setup:
        clock = Clock(sde.period, _settling.steps_for(sde.period, dt), t0)
        return Setup(sde, kernel, clock, _scales.precision(sde, cloud, clock.dt))

    setup = setup_for(dt or advised)
    limit = horizon or max(100 * sde.period, 200_000 * setup.clock.dt)
    if dt is None or horizon is None:
        scouts = np.hstack(
            [np.resize(z, (_SCOUTS, sde.dim)) for z in (starts[0], [*starts, cloud.states][1])]
        )
        rate = _scout(setup, (*seed, 2), scouts, limit, insist=horizon is None)
        if dt is None:  # Euler's steps raise a rate r by the fraction r dt/2
            setup = setup_for(float(np.clip(0.002 / rate, advised / 20, advised)))

    warnings: list[str] = []
    if y0 is None:
        pool.start(pool.states, setup.clock, setup.dtype)
        settled = _burn_in.burn_in(pool, None, 0, progress, None, saver)
        warnings, second = settled.warnings, _harvests(pool, settled.time)
    else:
        second = itertools.repeat(starts[1])
    sources = Starts(itertools.repeat(starts[0])), Starts(second)
    last_step = _settling.steps_for(limit, setup.clock.dt)
    schedule = BatchSchedule(setup, seed, pairs, last_step, depth if splitting else None)
    schedule.run(sources, progress, saver)
    steps, groups, weights = schedule.meetings
    last_step, (blown_up, live, computed) = schedule.last_step, schedule.work
    work = {"blown_up": blown_up, "pair_steps": live, "efficiency": live / computed}

    censored = np.isinf(steps)
    if y0 is None and (lost := int(np.sum(~_settling.survivors(pool)))):
        warnings.append(
            f"{lost} of the {pool.chains} paths that sample the periodic measure blew up, and "
            f"gave no starts. Pass a smaller `dt` than {setup.clock.dt:.3g}, or check the model."
        )
    if work["blown_up"]:
        warnings.append(
            f"{work['blown_up']} pairs blew up (became infinite or NaN), and count as never "
            f"meeting. Pass a smaller `dt` than {setup.clock.dt:.3g}, or check the model."
        )
    warnings += _settling.long_step_warnings(setup.clock.dt, advised / 2)
    order = np.argsort(steps, kind="stable")
    return CouplingTimes(
        times=np.minimum(steps, last_step)[order] * setup.clock.dt,
        censored=censored[order],
        weights=weights[order] / pairs,
        horizon=last_step * setup.clock.dt,
        period=sde.period,
        settings=Record(**settings, dt=setup.clock.dt, steady=is_steady(sde)),
        diagnostics=Record(censored=censored.sum(), **work, warnings=warn(*warnings)),
        _groups=groups[order],
    )


def _check_pairs(pairs: float, splitting: bool, depth: float) -> int:
    pairs = _checks.count(
        "pairs", pairs, SPLITTING_GROUPS * _LEAST_GROUP_FOR_SPLITTING if splitting else 1
    )
    if not _checks.positive("depth", depth) < 1:
        raise ValueError(f"`depth` is a probability and must be below 1, but got {depth!r}.")
    if splitting and pairs > capacity():
        raise ValueError(
            f"With splitting, all `pairs` stay alive together, and at most {capacity()} can. "
            f"A few thousand give a rate to 1%."
        )
    kept = pairs * (1 - math.log2(depth) / 2 if splitting else 1)
    require_memory(80 * kept, f"Keeping {kept:,.0f} times", "Ask for fewer `pairs`.")
    return pairs


def _choose_kernel(
    sde: PeriodicSDE, coupling: Any, switch: float | None
) -> tuple[_kernels.Kernel, float | None]:
    if (callable(coupling) or coupling == "maximal") and switch is not None:
        raise ValueError("`switch` has no effect on this `coupling`. Leave it out.")
    if callable(coupling):
        return coupling, None
    far = _FAR[_checks.choice("coupling", coupling, _FAR)]
    always = coupling == "maximal" or (coupling == "reflection" and sde.additive)
    switch = (math.inf if always else 2.0) if switch is None else _checks.positive("switch", switch)
    return _kernels.Mixture(far, np.asarray(switch, np.float32)), switch


def _kernel_digest(sde: PeriodicSDE, kernel: _kernels.Kernel) -> str:
    t, x = np.zeros((), np.float32), np.zeros(sde.dim, np.float32)
    noise = _kernels.draw_noise(sde, jax.random.key(0))
    return code_digest(kernel, sde._astype(np.float32), t, t, x, x, noise)


def _check_rank(sde: PeriodicSDE, cloud: _scales.Cloud) -> None:
    covariance = np.nan_to_num(coefficients(sde, cloud.phases, cloud.states)[1])
    level = np.sqrt(np.einsum("nii->ni", covariance)) + 1e-150
    if np.linalg.eigvalsh(covariance / level[:, :, None] / level[:, None, :])[:, 0].max() < 1e-7:
        raise ValueError(
            "The noise of `sde` is degenerate: it does not reach every direction, so two copies "
            "cannot meet in a step. Use pfp.floquet, which gives the exact rate in up to three "
            "dimensions."
        )


def _scout(
    setup: Setup, seed: tuple[int, ...], states: np.ndarray, limit: float, insist: bool
) -> float:
    """A rough rate from a few pairs. With `insist`, an error if most never meet."""
    stream = local_streams(setup.dtype)[0]
    scouts = Batch(setup, stream, seed, states, np.zeros(len(states), np.uint8))
    last_step = _settling.steps_for(limit, setup.clock.dt)
    on_streams(lambda _: scouts.run(last_step, floor=0.1), [stream], setup.dtype)
    steps = np.sort(scouts.finish()[0])
    met = int(np.isfinite(steps).sum())
    if insist and met < len(steps) / 2:
        cause = f"{scouts.blown_up} blew up, so pass a smaller `dt`. " * bool(scouts.blown_up)
        raise ConvergenceError(
            f"Only {met} of {len(steps)} trial pairs met by t={limit:.4g}. {cause}The model mixes "
            f"very slowly or not at all, or this `coupling` does not bring its copies together. "
            f"Try reflection or pfp.floquet, or pass a `horizon` to run anyway."
        )
    median, late = np.minimum(steps[[len(steps) // 2, len(steps) * 7 // 8]], last_step)
    return (
        math.log(4) / max(late - median, 1) / setup.clock.dt if met > len(steps) / 2 else 1 / limit
    )


def _harvests(pool: Ensemble, burn_in: float) -> Iterator[Float[np.ndarray, "chains dim"]]:
    """Draws of the periodic measure, as far apart as the burn-in found that the chains forget."""
    while True:
        yield pool.states[_settling.survivors(pool)]
        pool.advance(math.ceil(burn_in / pool.clock.period / 2) * pool.clock.steps_per_period)
