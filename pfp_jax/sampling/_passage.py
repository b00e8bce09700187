"""First passage by paths: the runs, their errors, and what they warn of."""

import math
from typing import NamedTuple

import numpy as np

from pfp_jax.core._absorbing import exits_of
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.sampling import _settling
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._escape import are_escaping
from pfp_jax.sampling._first_exits import Exits, Follower
from pfp_jax.sampling._lifetimes import Decay, Lifetimes, judge_tail, tail_end
from pfp_jax.sampling._step_size import STEP_BIAS
from pfp_jax.sampling._transient_runs import COARSENING, Estimate, Journey, Notes, bias_of, refined

_PATHS = 2**18
"""By default: they give the mean of an exponential time to 0.2%."""
_STEPS = 4e8
"""By default, over all paths: some seconds. As much again may go to the longest lives."""
_NOISY = 0.05
"""A relative standard error of the mean that deserves a warning."""
_WINDOWS_PER_PERIOD = 16
_DECILES = np.arange(1, 10) / 10


class _Run(NamedTuple):
    law: Lifetimes
    dt: float
    paths: int


def _is_spreading(journey: Journey, found: Exits, end: float) -> bool:
    """Whether the survivors were still moving out along a line, as the tail was judged."""
    times = np.array(list(found.survivors))
    earlier, later = (times[np.abs(np.log(times / t)).argmin()] for t in (end / 4, end))
    clouds = found.survivors[earlier], found.survivors[later]
    return min(map(len, clouds)) > 1 and bool(are_escaping(journey.sde, *clouds).any())


def _law(journey: Journey, found: Exits, horizon: float) -> Lifetimes:
    sde, kept = journey.sde, np.flatnonzero(~found.blown_up)
    if len(kept) < _settling.LEAST_SURVIVING * len(found.times):
        raise ConvergenceError(
            f"{found.blown_up.sum()} of {len(found.times)} paths blew up (became infinite or NaN) "
            f"before they left. Check the drift's signs, and that walls keep the paths where the "
            f"model is defined; or pass a shorter `dt`."
        )
    kept = kept[np.argsort(found.times[kept], kind="stable")]
    times, codes = found.times[kept], found.exits[kept]
    known = [2 * index + (end == "high") for index, end in exits_of(sde)]
    known += [] if journey.region is None else [2 * sde.dim]
    exits = np.where(codes < 0, -1, np.searchsorted(known, codes)).astype(np.int32)
    end = tail_end(times, horizon)
    late = np.bincount(exits[(exits >= 0) & (times > end / 2)], minlength=len(known))
    tail = judge_tail(times, horizon, sde.period, _is_spreading(journey, found, end))
    widest = math.inf if is_steady(sde) else sde.period / _WINDOWS_PER_PERIOD
    return Lifetimes(times, exits, late / max(late.sum(), 1), horizon, widest, *tail)


def _biases(fine: _Run, coarse: _Run, order: int) -> dict[str, Estimate]:
    """Of the mean, as a share of it; and of the survival, at the decile where that is largest."""
    left = fine.law.times[fine.law.exits >= 0]
    times = np.quantile(left, _DECILES) if len(left) else np.array([fine.law.horizon])
    mean = fine.law.moment(1)
    with np.errstate(invalid="ignore"):
        bias, error = bias_of(mean, coarse.law.moment(1), order)
    return {
        "mean": Estimate(bias / mean.value, error / mean.value),
        "survival": bias_of(fine.law.seen_survival(times), coarse.law.seen_survival(times), order),
    }


def passage_by_paths(journey: Journey, horizon: float | None) -> tuple[Lifetimes, Notes]:
    sde, stepper = journey.sde, journey.stepper
    advice = journey.advice(horizon or math.inf)
    ensemble = Ensemble(sde, stepper, journey.seed)
    steps_per_period = COARSENING * _settling.steps_for(sde.period / COARSENING, advice.dt)

    def run(shortening: float, before: _Run | None) -> _Run:
        clock = Clock(sde.period, round(steps_per_period * shortening), journey.t0)
        follower = Follower(ensemble, clock, advice.precision(clock.dt), journey.progress)
        paths, budget = (_PATHS, _STEPS) if journey.paths is None else (journey.paths, math.inf)
        span = horizon if before is None else before.law.horizon
        steps = int(_STEPS / follower.least_batch)
        if span is not None:
            steps = _settling.steps_for(span, clock.dt)
        if before is not None and shortening < 1:
            paths, budget = before.paths, math.inf
        found = follower.within_budget(journey.draw, paths, steps, budget)
        return _Run(_law(journey, found, steps * clock.dt), clock.dt, len(found.times))

    (law, dt, paths), biases, warnings = refined(journey, advice, run, _biases)
    mean, variance = law.moment(1), law.moment(2)
    bias = {name: float(np.nan_to_num(np.abs(value)).max()) for name, (value, _) in biases.items()}
    errors = {
        "survival_error": 1 / len(law.times) ** 0.5 + bias["survival"],
        "mean_error": _relative_error(mean) + bias["mean"],
        "variance_error": _relative_error(variance) + 2 * bias["mean"],
        "share_error": 2 * law.shares.standard_error.max() + bias["survival"],
    }
    diagnostics = {
        "error_estimate": max(errors.values()),
        **errors,
        "standard_error": mean.standard_error,
        "relative_bias": biases["mean"].value,
        "censored": law.censored,
        "blown_up": paths - len(law.times),
    }
    warnings = _tail_warnings(law) + warnings + journey.lost(paths - len(law.times), paths, dt)
    return law, Notes(journey.settings(paths, dt) | {"horizon": law.horizon}, diagnostics, warnings)


def _relative_error(moment: Estimate) -> float:
    """Two standard errors; none for a moment that is infinite, and no bound if it is unknown."""
    if math.isinf(moment.value):
        return 0.0
    return 2 * moment.standard_error / moment.value if moment.value > 0 else math.inf


def _tail_warnings(law: Lifetimes) -> list[str]:
    mean, error = law.moment(1)
    inside = f"{law.censored:.2%} of the paths were inside at the `horizon` of {law.horizon:.4g}"
    if not law.has_moment(2):
        which = "variance is" if law.has_moment(1) else "mean and the variance are"
        return [
            f"The {which} infinite, as far as paths can tell: the survivors wander off without "
            f"bound, and the survival falls only as the power {law.exponent:.2f} of the time. "
            f"{inside}. They may never leave, and are missing from the shares."
        ]
    if math.isnan(mean):
        return [
            f"The mean is unknown, and may be infinite: {inside}, and none was leaving. Check that "
            f"paths can reach an exit. A rare escape needs a longer `horizon`, or a grid."
        ]
    if law.decay is Decay.UNSETTLED and law.censored > STEP_BIAS * law.exponent * mean:
        return [
            f"{inside}, and their rate of escape had not settled. The mean and the variance assume "
            f"that it stays as it was, and may be far off. Pass a longer `horizon`."
        ]
    if error > _NOISY * mean:
        return [
            f"The mean is good only to {error / mean:.0%}, as {np.sum(law.exits >= 0)} paths left. "
            f"Pass more `paths` or a longer `horizon`, or use a grid."
        ]
    return []
