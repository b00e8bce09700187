"""Fitting P(τ > t) ≈ C(t) exp(−rt), with C periodic."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize
from jaxtyping import ArrayLike, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _checks, _fourier
from pfp_jax.core._coefficients import scattered_phases
from pfp_jax.core._concrete import as_plain
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.coupling import _tail
from pfp_jax.coupling._survival import CouplingTimes, usable
from pfp_jax.coupling._tail import MORE_DATA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_PAIRS = 5 * _tail.LEAST_SURVIVORS
"""So that the survival can fall fivefold before the pairs run out."""
_LAGS = 32
"""The window is cut into about this many lags, or half as many for a steady model."""
_USEFUL_ERROR = 0.1
"""A rate whose standard error is a larger share of it comes with a warning."""
_PREFACTOR_SAMPLES = 4096
"""Times at which log C is fitted: hundreds for each of its terms."""
_BURN_IN_PRECISION = 1e-6
"""Relative to the time searched."""


@dataclass(frozen=True, eq=False, repr=False)
class RateFit(Result):
    """The result of `fit_rate`: P(τ > t) ≈ C(t) exp(−rt), with t counted from the pairs' start.

    Attributes:
        rate: r. It is a lower bound on the true rate of convergence, and depends on the coupling.
        interval: 95% limits of the rate, from sampling error and what may remain of the transient.
        window: the first and last time that the fit used.
        coefficients: of log C, for 1, then cos(jωt) for each j, then sin(jωt).
        times: the coupling times that were fitted.
        settings, diagnostics: the fit's choices, and the rate's `standard_error`.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 10**5, key=key, dt=0.01)
        >>> fit = pfp.fit_rate(times)
        >>> print(f"{fit.burn_in(0.015):.0f}")  # log(4 / (0.015 √π))
        5
    """

    rate: float
    interval: tuple[float, float]
    window: tuple[float, float]
    coefficients: Float[np.ndarray, " terms"]
    times: CouplingTimes
    settings: Record
    diagnostics: Record

    def prefactor(self, t: Float[ArrayLike, "..."]) -> Float[AnyArray, "..."]:
        """C at the times `t`. Like `survival`, it works under `jit` and `vmap`."""
        fit, xp = self._for_evaluation, namespace(self, t)
        return xp.exp(_fourier.series(fit.coefficients, xp.asarray(t, float) / fit.times.period))

    def survival(self, t: Float[ArrayLike, "..."]) -> Float[AnyArray, "..."]:
        """The fitted curve C(t) exp(−rt), at the times `t`."""
        fit, xp = self._for_evaluation, namespace(self, t)
        return fit.prefactor(t) * xp.exp(-fit.rate * xp.asarray(t, float))

    @property
    def _for_evaluation(self) -> "RateFit":
        return self if is_traced(self) else self._on_host

    @functools.cached_property
    def _on_host(self) -> "RateFit":
        return as_plain("fit", self)

    def tv_bound(self, t: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        """2 P(τ > t), which bounds the distance ∫|p − q| between the copies' laws at `t`.

        It is the upper 95% band within the window, and decays beyond it at the lowest rate of the
        interval. Halve it for the distance defined as sup |P(A) − Q(A)|.
        """
        _checks.not_traced("t", t, "The bound is computed on the host; only `survival` traces.")
        fit, t = self._on_host, np.asarray(t, float)
        lag, end, lowest_rate = fit.settings["lag"], fit.window[1], max(fit.interval[0], 0)
        beyond = lag * np.ceil(np.maximum(t - end, 0) / lag)
        upper = fit.times.band(np.minimum(t - beyond, end))[1]
        continued = np.minimum(upper * np.exp(-lowest_rate * beyond), fit.times.band(end)[1])
        return 2 * np.where(beyond > 0, continued, upper)[()]

    def burn_in(self, tolerance: float) -> float:
        """The time by which `tv_bound` has fallen to `tolerance`."""
        tolerance = _checks.positive("tolerance", tolerance)
        if tolerance >= 2:
            return 0.0
        end = self._on_host.window[1]
        while self.tv_bound(end) > tolerance:
            if self.interval[0] <= 0:
                raise ValueError(
                    f"The rate may be zero, so no time reaches `tolerance`. {MORE_DATA}"
                )
            end *= 2
        slack = _BURN_IN_PRECISION * end
        root = scipy.optimize.bisect(lambda t: self.tv_bound(t) - tolerance, 0, end, xtol=slack / 2)
        return float(root + slack)

    def plot(self, **options: Any) -> "Figure":
        """The survival curve, its band and the fit. `options` go to `pfp.plot.survival`."""
        from pfp_jax.plot import survival  # late, as plot sits above this module

        return survival(self, **options)

    def __repr__(self) -> str:
        if is_traced(self):
            return summary("RateFit, traced", self.diagnostics)
        if np.ndim(self.rate):
            title = f"RateFit, in a batch of shape {np.shape(self.rate)}"
            return summary(title, {"rate": self.rate, **self.diagnostics})
        (low, high), (start, end) = self.interval, self.window
        title = (
            f"RateFit: rate {self.rate:.5g}, 95% interval ({low:.5g}, {high:.5g}), from "
            f"t={start:.4g} to {end:.4g}"
        )
        return summary(title, self.diagnostics)


def fit_rate(
    times: CouplingTimes,
    *,
    start: float | None = None,
    periods: int | None = None,
    harmonics: int = 6,
) -> RateFit:
    """The exponential rate r of the tail of some coupling times.

        P(τ > t) ≈ C(t) exp(−rt),   with C periodic

    Times a period apart share C, so they give r, and log C is a Fourier series fitted to what
    remains. The rate is a lower bound on the gap that `floquet` gives.

    Args:
        times: from `coupling_times`.
        start: where the tail begins. By default, after the rate has stopped changing.
        periods: k, for the paper's fit: an unweighted line through k + 1 points at each phase
            offset, with the slopes averaged. By default the fit runs until 20 pairs are left, and
            weighs each period by the pairs alive then, which is far more precise.
        harmonics: terms in the series for log C.

    Returns:
        A `RateFit`, with the `rate` and its 95% `interval`.

    Raises:
        TypeError: under `jit` or `vmap`, or for a batch. A result that came out of them is fine.
        ValueError: if too few pairs survive, or the tail is not exponential.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §5.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 10**5, key=key, dt=0.01)
        >>> print(f"{pfp.fit_rate(times).rate:.1f}")  # here the bound is the true rate
        1.0
    """
    _checks.instance("times", times, CouplingTimes, "the result of pfp.coupling_times")
    _checks.not_traced(
        "times",
        times,
        "fit_rate chooses its window from the data: return the times from the transformed "
        "function, and fit them outside. Their `survival` does trace.",
    )
    times, warnings = usable("times", times)
    harmonics = 0 if times.settings["steady"] else _checks.count("harmonics", harmonics, minimum=0)
    periods = None if periods is None else _checks.count("periods", periods)
    start = None if start is None else _checks.positive("start", start, or_zero=True)
    if len(times.times) < _LEAST_PAIRS:
        raise ValueError(
            f"Too few pairs to fit a rate: `times` holds {len(times.times)}. {MORE_DATA}"
        )
    end = _tail.last_usable_time(times)
    lag = _lag(times, end, periods)
    if start is None:
        starts, doubts = _tail.tail_starts(times, end, lag)
        warnings += doubts
    else:
        starts = [start]
    start = starts[0]
    if periods is not None:
        end = start + (periods + 1) * lag
    if not (start + lag <= end and times.survival(end) > 0):
        raise ValueError(
            f"Too few survivors: a fit from start={start:.4g} needs them until "
            f"t={max(end, start + lag):.4g}, but they last only until t={times.times[-1]:.4g}. "
            f"{MORE_DATA} Or lower `start` or `periods` here."
        )

    if periods is None:
        rates = _tail.weighted_rates(times, np.array(starts), end, lag)
    else:
        rates = _tail.unweighted_rate(times, start, periods)
    rate, error = float(rates.values[0]), float(rates.errors[0])
    reach = times._quantile * rates.errors
    if not error < _USEFUL_ERROR * rate:
        warnings.append(
            f"Few pairs reach the tail: the rate is {rate:.3g} ± {error:.2g}. {MORE_DATA}"
        )
    return RateFit(
        rate=rate,
        interval=(float(np.min(rates.values - reach)), float(np.max(rates.values + reach))),
        window=(float(start), float(end)),
        coefficients=_prefactor_series(times, rate, start, end, harmonics, periods is None),
        times=times,
        settings=Record(periods=periods, harmonics=harmonics, lag=lag),
        diagnostics=Record(standard_error=error, warnings=warn(*warnings)),
    )


def _lag(times: CouplingTimes, end: float, periods: int | None) -> float:
    """The interval over which slopes are taken: whole periods, unless the model is steady."""
    if periods is not None:
        return float(times.period)
    if times.settings["steady"]:
        return 2 * end / _LAGS
    # One short period would be too fine a step for a slow decay.
    return float(times.period * max(1, math.floor(end / times.period / _LAGS)))


def _prefactor_series(
    times: CouplingTimes, rate: float, start: float, end: float, harmonics: int, weighted: bool
) -> Float[np.ndarray, " terms"]:
    t = start + (end - start) * scattered_phases(_PREFACTOR_SAMPLES)
    # Whole periods are weighed alike within themselves, or the late phases would be neglected.
    whole = start + (t - start) // times.period * times.period if harmonics else t
    root = np.sqrt(_tail.information(times, whole)) if weighted else np.ones_like(t)
    residual = np.log(times.survival(t)) + rate * t
    basis = _fourier.fourier_basis(t / times.period, harmonics)
    return np.linalg.lstsq(basis * root[:, None], residual * root)[0]
