"""Fitting P(τ > t) ≈ C(t) exp(−rt), with C periodic."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize
from jaxtyping import Float

from pfp_jax._runtime._arrays import read_only
from pfp_jax.core import _checks, _fourier
from pfp_jax.core._coefficients import scattered_phases
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.coupling._survival import CouplingTimes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SURVIVORS = 20
_OFFSETS = 200
_MARGINS = (0.5, 1.4)
"""How long after the transient vanishes the fit starts, and its check; in units of 1/rate."""
_MORE_DATA = "Use more `pairs`, a longer `horizon`, or splitting=True."


@dataclass(frozen=True, eq=False, repr=False)
class RateFit(Result):
    """The exponential tail of some coupling times. All times count from the pairs' start.

    The rate is a lower bound on the true rate of convergence, and depends on the coupling.

    Attributes:
        interval: 95% limits of the rate, from sampling error and what may remain of the transient.
        window: the first and last time that the fit used.
        coefficients: of log C, for 1, then cos(jωt) for each j, then sin(jωt).
    """

    rate: float
    interval: tuple[float, float]
    window: tuple[float, float]
    coefficients: Float[np.ndarray, " terms"]
    times: CouplingTimes
    settings: Record
    diagnostics: Record

    def prefactor(self, t: Any) -> Float[np.ndarray, "..."]:
        """C(t)."""
        return np.exp(_fourier.series(self.coefficients, np.asarray(t, float) / self.times.period))

    def survival(self, t: Any) -> Float[np.ndarray, "..."]:
        """The fitted curve C(t) exp(−rt)."""
        return self.prefactor(t) * np.exp(-self.rate * np.asarray(t))

    def tv_bound(self, t: Any) -> Float[np.ndarray, "..."]:
        """2 P(τ > t), which bounds the distance ∫|p − q| between the two copies' laws.

        It is the upper 95% band within the window, and decays beyond it at the lowest rate of the
        interval. Halve it for the distance defined as sup |P(A) − Q(A)|.
        """
        t, lag, end = np.asarray(t, float), self.settings["lag"], self.window[1]
        beyond = lag * np.ceil(np.maximum(t - end, 0) / lag)
        upper = self.times.band(np.minimum(t - beyond, end))[1]
        continued = np.minimum(
            upper * np.exp(-max(self.interval[0], 0) * beyond), self.times.band(end)[1]
        )
        return 2 * np.where(beyond > 0, continued, upper)[()]

    def burn_in(self, tolerance: float) -> float:
        """The time by which `tv_bound` has fallen to a tolerance."""
        tolerance = _checks.positive("tolerance", tolerance)
        if tolerance >= 2:
            return 0.0
        end = self.window[1]
        while self.tv_bound(end) > tolerance:
            if self.interval[0] <= 0:
                raise ValueError(
                    f"The rate may be zero, so no time reaches `tolerance`. {_MORE_DATA}"
                )
            end *= 2
        slack = 1e-6 * end
        root = scipy.optimize.bisect(lambda t: self.tv_bound(t) - tolerance, 0, end, xtol=slack / 2)
        return float(root + slack)

    def plot(self, **options: Any) -> "Figure":
        """The survival curve, its band and the fit; see `pfp.plot.survival`."""
        from pfp_jax.plot import survival  # late, as plot sits above this module

        return survival(self, **options)

    def __repr__(self) -> str:
        title = (
            f"RateFit: rate {self.rate:.5g}, 95% interval ({self.interval[0]:.5g}, "
            f"{self.interval[1]:.5g}), from t={self.window[0]:.4g} to {self.window[1]:.4g}"
        )
        return summary(title, self.diagnostics)


def fit_rate(
    times: CouplingTimes,
    *,
    start: float | None = None,
    periods: int | None = None,
    harmonics: int = 6,
) -> RateFit:
    """log P(τ > t) ≈ log C(t) − rt. Times a period apart share C, so they give the slope r, and
    log C is a Fourier series fitted to what remains.

    Args:
        start: where the tail begins. By default, after the rate has stopped changing.
        periods: k, for the paper's fit: an unweighted line through k + 1 points at each phase
            offset, with the slopes averaged. By default the fit runs until 20 pairs are left, and
            weighs each period by the pairs alive then, which is far more precise.
        harmonics: terms in the series for log C.

    Raises:
        ValueError: if too few pairs survive, or the tail is not exponential.
    """
    _checks.instance("times", times, CouplingTimes, "the result of pfp.coupling_times")
    harmonics = 0 if times.settings["steady"] else _checks.count("harmonics", harmonics, minimum=0)
    periods = None if periods is None else _checks.count("periods", periods)
    start = None if start is None else _checks.positive("start", start, or_zero=True)
    if len(times.times) < 5 * _LEAST_SURVIVORS:
        raise ValueError(
            f"Too few pairs to fit a rate: `times` holds {len(times.times)}. {_MORE_DATA}"
        )
    end = _last_usable_time(times)
    if times.settings["steady"] and periods is None:
        lag = end / 16
    else:  # a short period is too fine a step for a slow decay
        lag = times.period * (1 if periods else max(1, math.floor(end / times.period / 32)))
    warnings: list[str] = []
    if start is None:
        starts, warnings = _tail_starts(times, end, lag)
    else:
        starts = [start]
    start = starts[0]
    if periods is not None:
        end = start + (periods + 1) * lag
    if not (start + lag <= end and times.survival(end) > 0):
        raise ValueError(
            f"Too few survivors: a fit from start={start:.4g} needs them until "
            f"t={max(end, start + lag):.4g}, but they last only until t={times.times[-1]:.4g}. "
            f"{_MORE_DATA} Or lower `start` or `periods`."
        )

    if periods is None:
        rates, influences = _rates_from(times, np.array(starts), end, lag)
    else:
        rates, influences = _unweighted_rate(times, start, periods)
    errors = np.linalg.norm(influences, axis=0)
    rate, error, reach = float(rates[0]), float(errors[0]), times._quantile * errors
    if not error < 0.1 * rate:
        warnings.append(
            f"Few pairs reach the tail: the rate is {rate:.3g} ± {error:.2g}. {_MORE_DATA}"
        )
    return RateFit(
        rate=rate,
        interval=(float(np.min(rates - reach)), float(np.max(rates + reach))),
        window=(float(start), float(end)),
        coefficients=read_only(
            _prefactor_series(times, rate, start, end, harmonics, periods is None)
        ),
        times=times,
        settings=Record(periods=periods, harmonics=harmonics, lag=lag),
        diagnostics=Record(standard_error=error, warnings=warn(*warnings)),
    )


def _last_usable_time(times: CouplingTimes) -> float:
    """The horizon, or the last time with enough survivors for their logarithm to mean something."""
    if times.censored[-_LEAST_SURVIVORS]:
        return times.horizon
    return float(times.times[-_LEAST_SURVIVORS] * (1 - 1e-9))


def _information(times: CouplingTimes, t: np.ndarray) -> np.ndarray:
    """In proportion to the pairs alive, which splitting holds steady."""
    return np.ones_like(t) if times.settings["splitting"] else times.survival(t)


def _rates_from(
    times: CouplingTimes, starts: Float[np.ndarray, " starts"], end: float, lag: float
) -> tuple[Float[np.ndarray, " starts"], Float[np.ndarray, "groups starts"]]:
    """For each start, the mean slope of log survival, and each group's influence on it.

    Slopes are taken over one lag at a time from the start, and weighted by the pairs alive. When C
    is unknown, that one offset holds all the information: the others only add noise.
    """
    early = starts[:, None] + lag * np.arange(math.floor((end - starts[0]) / lag + 1e-9))
    usable = early + lag <= end * (1 + 1e-9)
    t = np.minimum(np.concatenate([early, early[:, -1:] + lag], axis=1), end)
    weights = usable * _information(times, t[:, :-1])
    weights /= weights.sum(axis=1, keepdims=True) * lag
    falls = -np.diff(np.log(times.survival(t)))
    influences = -np.diff(times._influence(t.ravel()).reshape(-1, *t.shape))
    return (weights * falls).sum(axis=1), (weights * influences).sum(axis=2)


def _unweighted_rate(
    times: CouplingTimes, start: float, periods: int
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's estimate."""
    steps = np.arange(periods + 1)
    t = (start + times.period * (steps[:, None] + np.arange(_OFFSETS) / _OFFSETS)).ravel()
    centred = steps - steps.mean()
    weights = np.repeat(-centred / (centred @ centred), _OFFSETS) / (_OFFSETS * times.period)
    return weights[None] @ np.log(times.survival(t)), times._influence(t) @ weights[:, None]


def _tail_starts(times: CouplingTimes, end: float, lag: float) -> tuple[list[float], list[str]]:
    """Two starts after the first whose rate agrees with that from every later one, and warnings.

    A transient too small to detect can still be as large as the error bar. So the rate comes from
    a little later, and its interval must also hold that of a much later start.
    """
    if end <= lag or times.survival(end - lag) > 0.8:
        if times.censored.mean() > 0.25:
            raise ValueError(
                f"No exponential tail: {times.survival(end):.0%} of the pairs are still "
                f"apart at the horizon, t={end:.4g}. Use a longer `horizon` or another `coupling`."
            )
        raise ValueError(
            f"Too few survivors: they are gone by t={end:.4g}, which leaves no whole period "
            f"({times.period:.4g}) after the transient. Use splitting=True, or more `pairs`."
        )
    fall = -math.log(times.survival(end - lag))
    levels = np.exp(-np.linspace(0, fall, int(np.clip(2.5 * fall, 10, 40)) + 1)[1:])
    passed = np.searchsorted(-times._tail[1:], -levels * times._tail[0])
    starts = np.unique(np.minimum(times.times[np.minimum(passed, len(times.times) - 1)], end - lag))
    rates, influences = _rates_from(times, starts, end, lag)
    survival = times.survival(starts)
    # A fluke among the last few pairs must not overrule all the earlier starts.
    trusted = int(np.sum(len(times.times) - times._first_survivor(starts) > 10 * _LEAST_SURVIVORS))
    for i in np.flatnonzero(survival[:-2] > math.e * times.survival(end)).tolist():
        later = slice(i + 1, max(trusted, i + 3))
        errors = np.linalg.norm(influences[:, later] - influences[:, [i]], axis=0)
        if np.all(np.abs(rates[later] - rates[i]) <= 1.55 * times._quantile * errors):
            latest = max(starts[i], starts[(i + 3 * len(starts)) // 4 - 1])
            chosen = np.minimum(starts[i] + np.array(_MARGINS) / max(rates[i], 1 / end), latest)
            k = max(i - 1, 0)
            message = (
                f"The tail may not be exponential: its rate still changed at t={starts[k]:.3g}, "
                f"not long before the pairs ran out. {_MORE_DATA}"
            )
            late = survival[k] < times.survival(end) ** 0.4
            return chosen.tolist(), [message] if late else []
    raise ValueError(
        f"No exponential tail: the rate of decay keeps changing, from {rates[0]:.3g} at "
        f"t={starts[0]:.3g} to {rates[-1]:.3g} at t={starts[-1]:.3g}, or the survival falls too "
        f"little to tell. Either the transient outlasts the data, or the model does not mix "
        f"exponentially. {_MORE_DATA} Pass `start` to fit anyway."
    )


def _prefactor_series(
    times: CouplingTimes, rate: float, start: float, end: float, harmonics: int, weighted: bool
) -> np.ndarray:
    t = start + (end - start) * scattered_phases(4096)
    # Whole periods are weighed alike within themselves, or the late phases would be neglected.
    whole = start + (t - start) // times.period * times.period if harmonics else t
    root = np.sqrt(_information(times, whole)) if weighted else np.ones_like(t)
    residual = np.log(times.survival(t)) + rate * t
    waves = _fourier.fourier_basis(t / times.period, harmonics)
    return np.linalg.lstsq(waves * root[:, None], residual * root)[0]
