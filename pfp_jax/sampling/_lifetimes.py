"""The law of a first-passage time, from a sample of which some paths may never have left."""

import dataclasses
import enum
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.sampling._transient_runs import Estimate

SIGNIFICANT = 3
"""Standard errors."""
_TAIL_PATHS = 200
"""The tail is judged up to the time at which so many are left. They give its power to 7%."""
_SETTLED = 0.1
"""The share by which a rate of escape may still change, and count as constant."""
_POWER_LIKE = 1.4
"""Over a doubling of time, a power law's log S falls as far as over the doubling before, and an
exponential's twice as far. Below this ratio, between the two, the rate of escape is dying away."""
_NUDGE = 1 / 16
"""Of the tail's standard error: a change small enough to carry that error into a moment."""
_WIDTHS = 2.0 ** np.arange(-14, -0.9, 0.5)
"""Of the windows from which a density is estimated, as shares of the time."""
_LEAST_EXITS_IN_WINDOW = 16
"""With fewer, a window's noise is too far from Gaussian for it to overrule a wider one."""

Times = Float[AnyArray, "*times"]


class Decay(enum.StrEnum):
    """How the survival goes on beyond the paths. Files store these names."""

    EXPONENTIAL = "exponential"
    POWER = "power"
    """The survivors spread without bound, and leave ever more rarely."""
    UNSETTLED = "unsettled"
    """The rate of escape was still changing. The last one seen stands in for the rest."""


class Tail(NamedTuple):
    decay: Decay
    exponent: float
    """The rate of an exponential, or α in t^−α."""
    exponent_error: float


def _fall(times: Times, start: float, end: float) -> tuple[float, float]:
    """How far log S falls between two times, and the variance of that."""
    before, after = (max(int(np.sum(times > t)), 1) for t in (start, end))
    return math.log(before / after), 1 / after - 1 / before


def tail_end(times: Times, horizon: float) -> float:
    """The last time at which enough of the sorted sample is left to judge by."""
    return min(float(times[-min(_TAIL_PATHS, max(len(times) // 8, 1))]), horizon)


def judge_tail(times: Times, horizon: float, period: float, is_spreading: bool) -> Tail:
    """From the last two doublings of time, in whole periods if there is room for that."""
    quarter = tail_end(times, horizon) / 4
    quarter = quarter // period * period or quarter
    early, early_variance = _fall(times, quarter, 2 * quarter)
    late, late_variance = _fall(times, 2 * quarter, 4 * quarter)
    noise = SIGNIFICANT * math.sqrt(late_variance + 4 * early_variance)
    is_dying_away = late + noise < 2 * early and late < _POWER_LIKE * early
    has_died_away = times[0] < quarter and np.isfinite(times[times > quarter]).sum() <= SIGNIFICANT
    if is_spreading and (is_dying_away or has_died_away):
        return Tail(Decay.POWER, late / math.log(2), math.sqrt(late_variance) / math.log(2))
    rest = times[times > 2 * quarter]
    exits = int(np.isfinite(rest).sum())
    if not exits:
        return Tail(Decay.UNSETTLED, 0.0, 0.0)
    exposure = float(np.sum(np.minimum(rest, horizon) - 2 * quarter))
    is_settled = abs(late - 2 * early) <= noise + _SETTLED * late
    decay = Decay.EXPONENTIAL if is_settled else Decay.UNSETTLED
    return Tail(decay, exits / exposure, math.sqrt(exits) / exposure)


class Lifetimes(eqx.Module):
    """The sample up to a horizon, and a fitted `Tail` beyond it. Its curves may be traced."""

    times: Float[AnyArray, " paths"]
    """In order; infinite for those still inside at the horizon."""
    exits: Int[AnyArray, " paths"]
    """Numbered from 0; −1 for those."""
    late_shares: Float[AnyArray, " exits"]
    """How the tail is shared among the exits."""
    horizon: Float[AnyArray, ""]
    widest: Float[AnyArray, ""]
    """Of the windows that still follow the forcing."""
    decay: Decay = eqx.field(static=True)
    exponent: Float[AnyArray, ""]
    exponent_error: Float[AnyArray, ""]

    @property
    def censored(self) -> Float[AnyArray, ""]:
        return (self.exits < 0).mean()

    def _tail(self, t: Times) -> Times:
        """The share of the censored paths that is left."""
        xp = namespace(self, t)
        late = xp.maximum(t, self.horizon)
        span = xp.log(late / self.horizon) if self.decay is Decay.POWER else late - self.horizon
        return xp.exp(-self.exponent * xp.where(self.exponent > 0, span, 0))

    def _left(self, t: Times, by: AnyArray, late_share: AnyArray) -> Times:
        """The share of all paths that has left by then, by the exits of the paths marked `by`."""
        xp = namespace(self, t)
        counts = xp.concatenate([xp.zeros(1, int), xp.cumsum(by)])
        seen = counts[xp.searchsorted(self.times, xp.minimum(t, self.horizon), "right")]
        return seen / len(self.times) + late_share * self.censored * (1 - self._tail(t))

    def survival(self, t: Times) -> Times:
        return 1 - self._left(t, self.exits >= 0, 1)

    def rates(self, t: Times) -> Float[AnyArray, "*times exits"]:
        columns = [self._rate(t, exit) for exit in range(len(self.late_shares))]
        return namespace(columns).stack(columns, axis=-1)

    def _rate(self, t: Times, exit: int) -> Times:
        """A difference of fourth order, over the widest window at each time that agrees with all
        narrower ones within their noise (Lepski's rule)."""
        xp, paths = namespace(self, t), len(self.times)
        is_readable = (t > 0) & xp.isfinite(t)
        t = xp.where(is_readable, t, self.horizon)[..., None]
        widths = xp.minimum(_WIDTHS * t, self.widest)
        ends = t + xp.stack([-2 * widths, -widths, widths, 2 * widths])
        left = self._left(ends, self.exits == exit, self.late_shares[exit])
        inner, outer = left[2] - left[1], left[3] - left[0]
        values = (8 * inner - outer) / (12 * widths)
        # A path in the inner window counts 7 times, and one in only the outer −1 times.
        errors = xp.sqrt(abs(48 * inner + outer) / paths) / (12 * widths)
        slack = xp.where(inner * paths < _LEAST_EXITS_IN_WINDOW, np.inf, SIGNIFICANT * errors)
        lowest = xp.maximum.accumulate(values - slack, axis=-1)
        highest = xp.minimum.accumulate(values + slack, axis=-1)
        agrees = xp.cumprod((lowest <= values) & (values <= highest), axis=-1)
        # The last to agree has as much bias as the noise allows, so step back by a doubling.
        chosen = agrees.sum(axis=-1, keepdims=True) - xp.where(agrees[..., -1:], 1, 3)
        value = xp.take_along_axis(values, xp.maximum(chosen, 0), axis=-1)[..., 0]
        return xp.where(is_readable, value, 0)

    def seen_survival(self, t: Times) -> Estimate:
        """At times up to the horizon."""
        value = self.survival(t)
        return Estimate(value, np.sqrt(np.abs(value * (1 - value)) / len(self.times)))

    @property
    def shares(self) -> Estimate:
        """Paths that wander off may never leave, so they count only towards the error."""
        paths, exits = len(self.times), np.arange(len(self.late_shares))
        seen = (self.exits == exits[:, None]).mean(axis=1)
        if self.decay is Decay.POWER or not self.exponent:
            return Estimate(seen, np.sqrt(seen * (1 - seen) / paths) + self.censored / 2)
        value = seen + self.censored * self.late_shares
        return Estimate(value, np.sqrt(np.abs(value * (1 - value)) / (paths * seen.sum())))

    def has_moment(self, order: int) -> bool:
        least = order + SIGNIFICANT * self.exponent_error
        return self.decay is not Decay.POWER or self.exponent > least

    def _beyond(self, order: int) -> float:
        """E τ^order, for the first or second order, among the paths that outlive the horizon."""
        if self.decay is Decay.POWER:
            return self.horizon**order * self.exponent / (self.exponent - order)
        wait = 1 / self.exponent if self.exponent else math.nan
        return (self.horizon + wait) ** order + (order - 1) * wait**2

    def _terms(self, order: int) -> Float[np.ndarray, " paths"]:
        """Each path's contribution to the mean (order 1) or to the variance (order 2)."""
        times = np.where(self.exits < 0, self._beyond(1), self.times)
        if order == 1:
            return times
        spread = np.where(self.exits < 0, self._beyond(2) - self._beyond(1) ** 2, 0)
        return (times - times.mean()) ** 2 + spread

    def moment(self, order: int) -> Estimate:
        """The mean (order 1) or the variance (order 2); NaN if nothing was leaving at the end."""
        if not self.has_moment(order):
            return Estimate(math.inf, math.nan)
        terms = self._terms(order)
        nudged = dataclasses.replace(self, exponent=self.exponent + _NUDGE * self.exponent_error)
        by_tail = (terms.mean() - nudged._terms(order).mean()) / _NUDGE
        return Estimate(terms.mean(), math.hypot(terms.std() / len(terms) ** 0.5, by_tail))
