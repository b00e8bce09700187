"""The long run of a plain `average`: in rounds, until its errors meet the goal."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.automatic._long_runs import Goal, best_aligned
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.sampling import _extrapolation, _settling
from pfp_jax.sampling._averages import Estimates
from pfp_jax.sampling._extrapolation import SHORTENING, Runs
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._sums import Summer, Sums, Timetable

_FIRST_STEPS = 1e7
"""A first round takes at least so many, to see rare events and to measure its own noise."""
_ALLOWED_BIAS = 1.5
"""In tolerances. What extrapolation leaves of that much takes under half of the interval."""
_MAX_SHORTENINGS = 3
_MAX_SHORTENING = 8
"""Of the step at one time, since a bias that is large does not follow its order."""
_MOST_EXTRA_STEPS, _MOST_TRIED = 0.5, 2000
"""The share and the number by which a period's steps may grow, to end where the forcing jumps."""


def _aligned_timetable(found: Survey, dt: float, most_layers: int) -> Timetable:
    period = found.sde.period
    least = Timetable.of(period, dt, most_layers).looks
    more = least + np.arange(min(math.ceil(_MOST_EXTRA_STEPS * least), _MOST_TRIED))
    options = [Timetable.of(period, period / looks, most_layers) for looks in more]
    return options[best_aligned(found, np.array([option.looks for option in options]))]


class Averaging:
    """The two runs with their sums, which start from a pilot run's chains."""

    def __init__(
        self,
        found: Survey,
        stepper: Stepper,
        summer: Summer,
        order: int,
        chains: int,
        most_layers: int,
    ) -> None:
        self._found, self._stepper, self._summer = found, stepper, summer
        self._order, self._chains, self._most_layers = order, chains, most_layers
        self._settling = _extrapolation.settling_periods(found.burn_in.time, found.sde.period)
        self._shortenings = 0

    def _start(self, timetable: Timetable) -> None:
        pilot, self.timetable = self._found.ensemble, timetable
        self._summer = dataclasses.replace(self._summer, layers=timetable.layers)
        self.runs = Runs.like(pilot, self._stepper, self._summer)
        starts = np.resize(self._found.states[-1], (self._chains, pilot.sde.dim))
        self.runs.start(starts, timetable.looks, self._order, pilot.dtype)

    @property
    def _steps_per_period(self) -> float:
        return self._chains * self.timetable.looks * _extrapolation.steps_per_long_step(self._order)

    @property
    def steps(self) -> int:
        """Those that count, of both runs and all chains."""
        runs = self.runs.for_periods(self._periods)
        return sum(self._chains * periods * run.clock.steps_per_period for run, periods in runs)

    def _state(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {"progress": [*self.timetable, self._periods, self._shortenings]}
        for name, run in self.runs._asdict().items():
            arrays |= prefixed(name, run.snapshot() | run.stores._asdict())
        return arrays

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        *timetable, self._periods, self._shortenings = saved["progress"].tolist()
        self._start(Timetable(*timetable))
        for name, run in self.runs._asdict().items():
            run.restore(own := under(name, saved))
            run.fill(Sums(own["totals"], tuple(own["angles"])))

    def _begin(self, timetable: Timetable, goal: Goal) -> None:
        self._start(timetable)
        self._periods = math.ceil(min(_FIRST_STEPS, goal.work) / self._steps_per_period)

    def _advance(self, report: Callable[[int], object]) -> Estimates:
        for run, periods in self.runs.for_periods(self._periods):
            length = run.clock.steps_per_period
            first, stride = self._settling * length, length // self.timetable.looks

            def tags(steps: np.ndarray, first: int = first, stride: int = stride) -> np.ndarray:
                return self.timetable.tags(stride, steps - first)

            run.advance(first + periods * length + 1 - run.step, tags, report)
        short, long = (np.concatenate(run.stores.totals, axis=-1) for run in self.runs)
        with np.errstate(all="ignore"):
            return self._summer.estimates(short, long, self.runs.long.clock.dt)

    def _shortening(self, estimates: Estimates, tolerance: float) -> float:
        """By how much the step should be divided. More than 1 if it blows up or is biased."""
        if any(map(_settling.blown_up, self.runs)):
            return SHORTENING[self._order]
        excess = estimates.relative_bias / (_ALLOWED_BIAS * tolerance)
        return min((2 * excess) ** (1 / self._order), _MAX_SHORTENING) if excess > 1 else 1

    def run(
        self, goal: Goal, dt: float, may_shorten: bool, checkpoint: Checkpoint, progress: bool
    ) -> Estimates:
        """With long steps of at most `dt`. The goal's work is in steps."""
        if saved := checkpoint.saved("averaging"):
            self._restore(saved)
        elif may_shorten:
            self._begin(_aligned_timetable(self._found, dt, self._most_layers), goal)
        else:
            self._begin(Timetable.of(self._found.sde.period, dt, self._most_layers), goal)
        with (
            progress_bar("average", None, "steps", progress) as bar,
            checkpoint.stage("averaging", self._state) as offer,
        ):

            def report(taken: int) -> None:
                bar.update(taken * self._chains)
                offer()

            while True:
                estimates = self._advance(report)
                shortening = self._shortening(estimates, goal.tolerance)
                if may_shorten and shortening > 1 and self._shortenings < _MAX_SHORTENINGS:
                    self._shortenings += 1
                    dt = self.runs.long.clock.dt / shortening
                    self._begin(_aligned_timetable(self._found, dt, self._most_layers), goal)
                    continue
                self._check(estimates)
                periods = goal.next_periods(
                    self._periods, estimates.relative_error, self._steps_per_period
                )
                if periods <= self._periods:
                    break
                self._periods = periods
        return estimates

    def _check(self, estimates: Estimates) -> None:
        for run in self.runs:
            _settling.survivors(run)
        if not np.isfinite(estimates.relative_error):
            raise ConvergenceError(
                f"`fn` is infinite or NaN at states that the paths visit, in "
                f"{np.dtype(self.runs.short.dtype)}. Guard it with jnp.where, or rescale it."
            )
