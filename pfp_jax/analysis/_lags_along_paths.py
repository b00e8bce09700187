"""Correlations and spectra along fresh paths, in any dimension."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.analysis import _lags_from_samples as _samples
from pfp_jax.analysis._lag_question import Answer, Question
from pfp_jax.automatic._budget import step_cost
from pfp_jax.automatic._long_runs import Goal, best_aligned
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._observable import Observable
from pfp_jax.sampling import _extrapolation, _settling
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._extrapolation import Runs
from pfp_jax.sampling._paths import Frames, frames_of

_DEFAULT_TOLERANCE = {"lags": 0.005, "frequencies": 0.03}
_WORK, _SAMPLE_WORK = 15, 1.5e-7
"""In the units of a `Budget`: the most by default, and that of looking at one state."""
_GROUPS = 32
_MOST_LAGS, _MOST_LOOKS = 2**13, 2**15
"""On each side, and in a period."""
_BLOCK_SAMPLES = 2**24
"""Of all chains, with the lags on both sides: a few hundred MB. A long block gets fewer chains."""
_LEAST_LOOKS = 16
"""In a period, to average over its phases."""
_RADIANS = 0.7
"""Between looks, at the highest frequency. A spline then follows its wave to 10⁻³."""
_MEMORY = 2
"""The longest lag of a spectrum, in burn-in times. It doubles if the correlation outlasts it."""
_STENCIL = 4
"""Looks that give one phase."""
_FRAMES, _FRAME_VALUES = 128, 2**23
"""Looks that come to the host together, unless they would hold more numbers than this."""

Observe = Callable[[Float[np.ndarray, "looks chains dim"]], Inexact[np.ndarray, "2 looks chains"]]


def _observer(observable: Observable) -> Observe:
    compiled = jax.jit(jax.vmap(jax.vmap(observable.value, out_axes=1), out_axes=1))

    def observe(states: np.ndarray) -> np.ndarray:
        with float64():
            return np.asarray(compiled(states))

    return observe


class _Products:
    """Sums over one ensemble's paths, a block of whole periods at a time."""

    def __init__(
        self, question: Question, observe: Observe, run: Ensemble, looks: int, lags: int
    ) -> None:
        self._question, self._observe, self._run, self._lags = question, observe, run, lags
        self._stride = run.clock.steps_per_period // looks
        self.periods_per_block = math.ceil(max(2 * lags, _FRAMES) / looks)
        self._reading = np.full(looks, 1 / looks)
        if question.t is not None and not is_steady(run.sde):
            rows, weights = Layers(looks, _STENCIL).stencil(question.t / run.sde.period)
            self._reading = np.bincount(rows, weights, looks)
        self.blocks = 0
        self._sums = np.zeros((_GROUPS, 2 * lags + 1), complex)
        self._means, self._squares = np.zeros((2, looks, _GROUPS), complex), np.zeros(2)
        run.advance(-lags % looks * self._stride)  # so that each block begins at phase zero
        self._held = self._look(2 * lags)

    def _next_frames(self, count: int) -> Inexact[np.ndarray, "2 count chains"]:
        run, stride, first = self._run, self._stride, self._run.step
        run.advance(
            count * stride, lambda n: np.where((n - first) % stride, -1, (n - first) // stride)
        )
        values = self._observe(frames_of(run))[:, :count]
        if not np.isfinite(values).all():
            _settling.survivors(run)
            raise ConvergenceError(
                "Some paths blew up, or `fn` or `other` is not finite along them. Check both with "
                "pfp.average, and declare pfp.Walls where the model stops being defined."
            )
        return values

    def _look(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's deviation from each look's mean, and each group's own mean."""
        assert isinstance(self._run.recorder, Frames)
        deviations, means, frames = [], [], self._run.recorder.count
        for first in range(0, count, frames):
            values = self._next_frames(min(frames, count - first))
            means.append(values.reshape(*values.shape[:2], _GROUPS, -1).mean(axis=-1))
            single = np.complex64 if np.iscomplexobj(values) else np.float32
            deviations.append((values - means[-1].mean(axis=-1, keepdims=True)).astype(single))
        return np.concatenate(deviations, axis=1), np.concatenate(means, axis=1)

    def add_block(self) -> None:
        lags, looks, periods = self._lags, len(self._reading), self.periods_per_block
        new = self._look(periods * looks)
        both, means = (np.concatenate(pair, axis=1) for pair in zip(self._held, new, strict=True))
        self._held = both[:, -2 * lags :], means[:, -2 * lags :]
        weights = np.tile(self._reading / periods, periods).astype(np.float32)
        for group, (f, g) in enumerate(np.split(both.swapaxes(1, 2), _GROUPS, axis=1)):
            self._sums[group] += _samples.lagged_sums(f[:, lags:-lags] * weights, g)
        self._means += means[:, lags:-lags].reshape(2, periods, looks, _GROUPS).mean(axis=1)
        self._squares += [np.mean(abs(z[:, ::_GROUPS]) ** 2) for z in new[0]]
        self.blocks += 1

    def sampled(self) -> _samples.Sampled:
        question, chains, looks = self._question, self._run.chains, len(self._reading)
        shares = _samples.replicates(np.full((_GROUPS, 1), self.blocks))
        # Centring each look costs one chain's worth.
        curves = _samples.replicates(self._sums) / shares * _GROUPS / (chains - 1)
        curves = curves if np.iscomplexobj(self._held[0]) else curves.real
        f, g = (_samples.replicates(means.T) / shares for means in self._means)
        waves = np.exp(2j * np.pi * np.outer(np.arange(looks) / looks, question.orders))
        first = (f * self._reading) @ waves
        if question.t is not None:
            turned = np.exp(2j * np.pi * question.orders * question.t / self._run.sde.period)
            first = (f @ self._reading)[:, None] * turned
        spread = math.sqrt(np.prod(self._squares / self.blocks))
        spacing = self._stride * self._run.clock.dt
        return _samples.Sampled(spacing, curves, first * (g @ waves.conj()) / looks, spread)


def _timetable(question: Question, found: Survey, order: int, reach: float) -> tuple[int, int, int]:
    """The looks in a period, the long steps between two, and the lags on each side."""
    period, dt = found.sde.period, _extrapolation.SHORTENING[order] * found.dt
    longest = period / max(_LEAST_LOOKS, 4 * question.harmonics)
    if question.is_spectrum:
        longest = min(longest, _RADIANS / abs(question.points(period)).max())
    shortest = max(reach / (_MOST_LAGS - _samples.SPARE_LAGS), period / _MOST_LOOKS)
    if shortest > longest and not question.is_spectrum:
        raise ValueError(
            f"`lags` reach {reach:.4g}, but paths resolve only up to {_MOST_LAGS * longest:.4g}. "
            f"Ask for shorter ones, or pass a `grid`. pfp.floquet gives the rate of the last decay."
        )
    if shortest > longest:
        raise ValueError(
            f"`frequencies` and the forcing reach {abs(question.points(period)).max():.4g}, but "
            f"paths with a memory of {reach:.3g} resolve only up to {_RADIANS / shortest:.4g}. "
            f"Ask for lower ones and fewer `harmonics`, or pass a `grid`."
        )
    least = _settling.steps_for(period, np.clip(dt, shortest, longest))
    stride = _settling.steps_for(period / least, dt)
    options = least + np.arange(least // 4 + 1)
    looks = int(options[best_aligned(found, stride * options)])
    lags = math.ceil(reach * looks / period) + _samples.SPARE_LAGS
    return looks, stride, max(lags, _samples.LEAST_LAGS)


def _extrapolated(question: Question, short: _Products, long: _Products, period: float) -> Answer:
    """Without the step's bias, of which the errors keep what may be left."""
    plain, rough = short.sampled(), long.sampled()
    curves, lines = (
        a - _extrapolation.bias_of(a, b) for a, b in zip(plain[1:3], rough[1:3], strict=True)
    )
    answer = _samples.answer_from(question, plain._replace(curves=curves, lines=lines), period)
    biased = _samples.answer_from(question, plain, period).moments
    errors = jax.tree.map(
        lambda error, a, b: error + _extrapolation.LEFT_OF_BIAS * abs(a - b),
        answer.errors,
        answer.moments,
        biased,
    )
    return answer._replace(errors=errors)


def _measure(question: Question, found: Survey, reach: float, goal: Goal, progress: bool) -> Answer:
    """In rounds, until the goal is met or the correlation proves to outlast `reach`."""
    sde, pilot = found.sde, found.ensemble
    order = _extrapolation.order_on(sde, pilot.stepper, found.cloud)
    looks, stride, lags = _timetable(question, found, order, reach)
    starts = pilot.marked_states[_settling.survivors(pilot)]
    chains = min(pilot.chains, _BLOCK_SAMPLES // (4 * lags + looks)) // _GROUPS * _GROUPS
    frames = Frames(int(np.clip(_FRAME_VALUES // (chains * sde.dim), 1, _FRAMES)), sde.dim)
    runs = Runs.like(pilot, pilot.stepper, frames)
    runs.start(np.resize(starts, (chains, starts.shape[1])), looks * stride, order, pilot.dtype)
    for run in runs:
        run.advance(
            _extrapolation.settling_periods(found.burn_in.time, sde.period)
            * run.clock.steps_per_period
        )
    observe = _observer(question.observable(sde.dim))
    short, long = (_Products(question, observe, run, looks, lags) for run in runs)
    steps = stride * _extrapolation.steps_per_long_step(order)
    work = short.periods_per_block * looks * chains * (steps * step_cost(sde) + _SAMPLE_WORK)
    blocks = 1
    with progress_bar("paths", None, "blocks", progress) as bar:
        while blocks > short.blocks:
            for sums, end in zip(
                (short, long), _extrapolation.periods_of_runs(blocks), strict=True
            ):
                while sums.blocks < end:
                    sums.add_block()
                    bar.update()
            answer = _extrapolated(question, short, long, sde.period)
            if not answer.diagnostics.get("decayed", True):
                break
            blocks = goal.next_periods(
                blocks, question.relative_errors(answer, sde.period).max(), work
            )
    answer.settings.update(
        method="paths",
        seed=pilot.seed,
        dt=runs.long.clock.dt,
        burn_in=found.burn_in.time,
        chains=chains,
        duration=short.blocks * short.periods_per_block * sde.period,
    )
    answer.diagnostics.update(mixed=found.burn_in.mixed, warnings=found.burn_in.warnings)
    return answer


def along_paths(
    question: Question, found: Survey, tolerance: float | None, progress: bool
) -> Answer:
    goal = Goal.within(_WORK, tolerance, _DEFAULT_TOLERANCE[question.name])
    if not question.is_spectrum:
        return _measure(question, found, abs(question.asked).max(), goal, progress)
    reach = _MEMORY * found.burn_in.time
    answer = _measure(question, found, reach, goal, progress)
    if answer.diagnostics["decayed"] or not found.burn_in.mixed:
        return answer
    try:
        return _measure(question, found, 2 * reach, goal, progress)
    except ValueError:  # it is beyond reach, and the first answer warns of its own fault
        return answer
