"""The Floquet spectrum from paths: learn slow functions, then measure how fast they decay."""

import math

import numpy as np

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.automatic import _lagged, _slow_functions
from pfp_jax.automatic._budget import step_cost
from pfp_jax.automatic._lagged import Correlations, Exponents
from pfp_jax.automatic._long_runs import Goal, best_aligned
from pfp_jax.automatic._slow_functions import MOST_PARTS, SlowFunctions
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._coefficients import drift_and_variances
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._results import Record
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.sampling import _extrapolation, _noise, _scales, _settling
from pfp_jax.sampling._extrapolation import Runs

DEFAULT_TOLERANCE = 0.007
"""Of the gap, at 95%, so that it is seldom off by 1%."""

_WORK = 60
"""In the units of a `Budget`: under a minute on two cores."""
_FEATURE_WORK = 4e-9
"""For one feature of one state."""
_LEARNING_SAMPLES, _LEARNING_SHARE = 2**18, 0.15
"""Over all phases; or as many as this share of the work gives."""
_FIRST_DECAY_TIMES = 5e4
"""Of the slowest mode, over all chains, in the first round: an error of about 5%."""
_MAX_GROWTH = 2
"""From round to round. The basis's error is itself noisy, and predicts the length poorly."""
_LEAST_PHASES = 16
"""At which eigenfunctions are fitted. With one for each radian that paths turn, a cubic between
them errs by 2%."""
_FITTING_SAMPLES, _LEAST_FITTING_SAMPLES = 2**18, 2**13
"""For the eigenfunctions: over all phases, and at each."""
_BRIEF_WORK, _MORE_CHAINS = 2e-3, 8
"""Chains come back to the host after each part. If that is sooner than this, more of them run."""
_MAX_HALVINGS = 2
"""Of a step at which chains blow up."""
_POOR_GAP, _POOR_MODE = 0.05, 0.25
"""Relative errors that are warned of, even if no tolerance was asked for."""
_FEATURES_BRANCH = 2
"""Of the seed."""


def _settled_runs(found: Survey, slow: SlowFunctions) -> tuple[Runs, list[Correlations], int]:
    """The two ensembles, their empty sums, and the order of their bias."""
    pilot, period = found.ensemble, found.sde.period
    order = _extrapolation.order_on(found.sde, pilot.stepper, found.cloud)
    per_part = _settling.steps_for(period / slow.parts, _extrapolation.SHORTENING[order] * found.dt)
    settling = _extrapolation.settling_periods(found.burn_in.time, period)
    is_brief = per_part * step_cost(found.sde) * pilot.chains < _BRIEF_WORK
    chains = pilot.chains * (_MORE_CHAINS if is_brief else 1)
    starts = np.resize(pilot.states[_settling.survivors(pilot)], (chains, found.sde.dim))
    runs = Runs.like(pilot, pilot.stepper)
    for halvings in range(_MAX_HALVINGS + 1):
        options = slow.parts * per_part * 2**halvings + slow.parts * np.arange(per_part // 2 + 1)
        runs.start(starts, int(options[best_aligned(found, options)]), order, pilot.dtype)
        with np.errstate(invalid="ignore"):
            sums = [Correlations(run, slow, settling) for run in runs]
        if not any(map(_settling.blown_up, runs)):
            break
    return runs, sums, order


def _measure(
    found: Survey, slow: SlowFunctions, wanted: int, tolerance: float | None, progress: bool
) -> tuple[Exponents, Runs, int]:
    """In rounds, until the gap meets the tolerance or the work is spent."""
    runs, (short, long), order = _settled_runs(found, slow)
    steps = runs.long.clock.steps_per_period * _extrapolation.steps_per_long_step(order)
    features = slow.parts * slow.right.shape[2]
    work = runs.short.chains * (steps * step_cost(found.sde) + features * _FEATURE_WORK)
    goal = Goal.within(_WORK, tolerance, DEFAULT_TOLERANCE)
    first = _FIRST_DECAY_TIMES / runs.short.chains / abs(slow.exponents[0].real)
    periods = math.ceil(min(first, goal.work / work))
    with progress_bar("Floquet", None, "periods", progress) as bar, np.errstate(invalid="ignore"):
        while periods > short.periods:
            for sums, end in zip(
                (short, long), _extrapolation.periods_of_runs(periods), strict=True
            ):
                while sums.periods < end:
                    sums.add_period()
                    bar.update()
            for run in runs:
                _settling.survivors(run)
            exponents = _lagged.estimate(slow, short, long, wanted)
            wanted_periods = goal.next_periods(periods, exponents.relative_gap_error, work)
            periods = min(wanted_periods, _MAX_GROWTH * periods)
    return exponents, runs, order


def _phases(found: Survey, parts: int) -> int:
    """A power of two, enough to follow the paths as they turn."""
    sde, cloud = found.sde, found.cloud
    drift = drift_and_variances(sde, cloud.phases, cloud.states)[0]
    rates = [_scales.linearise(sde, cloud)[0].imag.max(axis=1)]
    rates += [
        2 * np.pi / axis.length * drift[:, i]
        for i, axis in enumerate(sde.boundaries)
        if axis.is_periodic
    ]
    radians = sde.period * np.sqrt(np.mean(np.square(rates), axis=1)).max()
    return 2 ** math.ceil(math.log2(np.clip(radians, max(parts, _LEAST_PHASES), MOST_PARTS)))


def _warnings(exponents: Exponents, wanted: int, tolerance: float | None) -> list[str]:
    found, error = [], exponents.relative_gap_error
    if error > (tolerance or _POOR_GAP):
        found.append(
            f"The gap's relative error is about {error:.2g}, after all the steps that are taken "
            f"automatically. Pass a `tolerance` of {error / 3:.1g}, which allows more."
            if tolerance is None
            else f"The gap's relative error is about {error:.2g}, above `tolerance` = "
            f"{tolerance:.2g}, which is out of reach. Raise it, or average runs with other keys."
        )
    is_poor = exponents.total_errors[1:] > _POOR_MODE * np.abs(exponents.values[1:])
    good = 1 + int(np.argmax(np.append(is_poor, True)))
    if good < wanted:
        found.append(
            f"Exponent {good + 1} is too fast, or too like its neighbours, for paths to measure: "
            f"it is missing, or its error exceeds {_POOR_MODE:.0%}. Ask for {good + 1} `modes`."
        )
    return found


def spectrum_from_paths(
    found: Survey, modes: int, tolerance: float | None, progress: bool
) -> Spectrum:
    """It carries its warnings, but has not issued them."""
    pilot, period, burn_in = found.ensemble, found.sde.period, found.burn_in
    if not burn_in.mixed:
        raise ConvergenceError(
            f"Paths have not mixed after a time of {burn_in.time:.4g}, so they cannot measure the "
            f"gap, which is likely below {1 / burn_in.time:.1g} or within a few times that. Only a "
            f"grid, in up to three dimensions, reaches such rare crossings."
        )
    rng = _noise.generator(pilot.seed, _FEATURES_BRANCH)
    periods = _LEARNING_SHARE * _WORK / step_cost(found.sde) / pilot.clock.steps_per_period
    slow = _slow_functions.learn(pilot, modes - 1, min(_LEARNING_SAMPLES, periods), rng)
    exponents, runs, order = _measure(found, slow, modes - 1, tolerance, progress)

    phases = _phases(found, slow.parts)
    samples = max(_FITTING_SAMPLES / phases, _LEAST_FITTING_SAMPLES)
    snapshots = _slow_functions.track(pilot, phases, samples)
    backward = _slow_functions.eigenfunctions(
        slow, exponents.vectors(), exponents.undelayed, snapshots, phases, period, rng
    )
    noise, basis, step = exponents.errors[0, :, 0] / period
    lost = _settling.lost_warnings(max(runs, key=_settling.blown_up))
    return Spectrum(
        exponents=np.append(0, exponents.values / period),
        forward=(),
        backward=tuple(backward),
        errors=np.append(0, exponents.total_errors / period),
        settings=Record(
            method="regression",
            modes=len(backward),
            seed=pilot.seed,
            dt=runs.long.clock.dt,
            order=order,
            burn_in=burn_in.time,
            chains=runs.short.chains,
            steps=sum(run.step * run.chains for run in runs),
            parts=slow.parts,
            features=slow.right.shape[2],
        ),
        diagnostics=Record(
            gap_error=exponents.gap_error / period,
            noise_error=noise,
            basis_error=basis,
            step_error=step,
            warnings=_warnings(exponents, modes - 1, tolerance) + lost,
        ),
    )
