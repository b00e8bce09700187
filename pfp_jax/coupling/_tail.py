"""The slope of log survival, its error, and where the exponential tail begins."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.coupling._survival import CouplingTimes

MORE_DATA = "Run coupling_times with more `pairs`, a longer `horizon`, or splitting=True."
LEAST_SURVIVORS = 20
"""With fewer, the logarithm of their number errs by over a fifth, and is biased."""
_TRUSTED_SURVIVORS = 10 * LEAST_SURVIVORS
"""A fluke among fewer pairs than this must not overrule all the earlier starts."""
_JUST_BEFORE = 1 - 1e-9
"""Scales a time so that a pair which met exactly then is still apart, whatever the rounding."""
_OFFSETS = 200
"""The phases at which the paper's fit takes a slope."""
_LEAST_FALL = 0.8
"""A survival that stays above this has hardly left the transient."""
_CENSORED_BY_THE_HORIZON = 0.25
"""If more pairs than this are censored, it is the horizon that cut the tail short."""
_CANDIDATES_PER_E_FOLD, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 2.5, 10, 40
"""Candidate starts lie evenly in log survival. Closer ones would repeat nearly the same test."""
_AGREEMENT = 1.55
"""Widens each 95% limit to about three standard errors, as many later starts are compared."""
_MARGINS = (0.5, 1.4)
"""How long after the transient vanishes the fit starts, and its check; in units of 1/rate."""
_LATE_SHARE = 0.4
"""A transient that takes up more than this share of the fall in log survival casts doubt."""


class Rates(NamedTuple):
    values: Float[np.ndarray, " starts"]
    influences: Float[np.ndarray, "groups starts"]
    """Each group's part in the error of each rate; the squares add to its variance."""

    @property
    def errors(self) -> Float[np.ndarray, " starts"]:
        return np.linalg.norm(self.influences, axis=0)


def last_usable_time(times: CouplingTimes) -> float:
    """The horizon, or the last time with enough survivors for their logarithm to mean something."""
    if times.censored[-LEAST_SURVIVORS]:
        return float(times.horizon)
    return float(times.times[-LEAST_SURVIVORS] * _JUST_BEFORE)


def information(times: CouplingTimes, t: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """In proportion to the pairs alive, which splitting holds steady."""
    return np.ones_like(t) if times.settings["splitting"] else times.survival(t)


def weighted_rates(
    times: CouplingTimes, starts: Float[np.ndarray, " starts"], end: float, lag: float
) -> Rates:
    """For each start, the mean slope of log survival.

    Slopes are taken over one lag at a time from the start, and weighted by the pairs alive. When C
    is unknown, that one offset holds all the information: the others only add noise.
    """
    rounding = 1 - _JUST_BEFORE
    early = starts[:, None] + lag * np.arange(math.floor((end - starts[0]) / lag + rounding))
    usable = early + lag <= end * (1 + rounding)
    t = np.minimum(np.concatenate([early, early[:, -1:] + lag], axis=1), end)
    weights = np.where(usable, information(times, t[:, :-1]), 0.0)
    weights /= weights.sum(axis=1, keepdims=True) * lag
    falls = -np.diff(np.log(times.survival(t)))
    influences = -np.diff(times._influence(t.ravel()).reshape(-1, *t.shape))
    return Rates((weights * falls).sum(axis=1), (weights * influences).sum(axis=2))


def unweighted_rate(times: CouplingTimes, start: float, periods: int) -> Rates:
    """The paper's estimate: the least-squares slope at each phase offset, averaged."""
    steps = np.arange(periods + 1)
    t = (start + times.period * (steps[:, None] + np.arange(_OFFSETS) / _OFFSETS)).ravel()
    centred = steps - steps.mean()
    weights = np.repeat(-centred / (centred @ centred), _OFFSETS) / (_OFFSETS * times.period)
    return Rates(weights[None] @ np.log(times.survival(t)), times._influence(t) @ weights[:, None])


def tail_starts(times: CouplingTimes, end: float, lag: float) -> tuple[list[float], list[str]]:
    """Two starts after the first whose rate agrees with that from every later one, and warnings.

    A transient too small to detect can still be as large as the error bar. So the rate comes from
    a little later, and its interval must also hold that of a much later start.
    """
    _require_a_tail(times, end, lag)
    starts = _candidates(times, end - lag)
    rates = weighted_rates(times, starts, end, lag)
    first = _first_agreeing(times, starts, rates, end)
    if first is None:
        raise ValueError(
            f"No exponential tail: the rate of decay keeps changing, from {rates.values[0]:.3g} at "
            f"t={starts[0]:.3g} to {rates.values[-1]:.3g} at t={starts[-1]:.3g}, or the survival "
            f"falls too little to tell. Either the transient outlasts the data, or the model does "
            f"not mix exponentially. {MORE_DATA} Pass `start` to fit anyway."
        )
    # The margins must leave the last quarter of the remaining candidates to fit.
    latest = max(starts[first], starts[(first + 3 * len(starts)) // 4 - 1])
    margins = np.array(_MARGINS) / max(rates.values[first], 1 / end)
    chosen = np.minimum(starts[first] + margins, latest)

    warnings = []
    last_changing = starts[max(first - 1, 0)]
    if times.survival(last_changing) < times.survival(end) ** _LATE_SHARE:
        warnings.append(
            f"The tail may not be exponential: its rate still changed at t={last_changing:.3g}, "
            f"not long before the pairs ran out. {MORE_DATA}"
        )
    return chosen.tolist(), warnings


def _require_a_tail(times: CouplingTimes, end: float, lag: float) -> None:
    if end > lag and times.survival(end - lag) <= _LEAST_FALL:
        return
    if times.censored.mean() > _CENSORED_BY_THE_HORIZON:
        raise ValueError(
            f"No exponential tail: {times.survival(end):.0%} of the pairs are still apart at the "
            f"horizon, t={end:.4g}. Run coupling_times with a longer `horizon` or another "
            f"`coupling`."
        )
    raise ValueError(
        f"Too few survivors: they are gone by t={end:.4g}, which leaves no whole period "
        f"({times.period:.4g}) after the transient. Run coupling_times with splitting=True, or "
        f"more `pairs`."
    )


def _candidates(times: CouplingTimes, latest: float) -> Float[np.ndarray, " starts"]:
    """The times at which the survival passes evenly spaced levels of its logarithm."""
    fall = -math.log(times.survival(latest))
    count = int(np.clip(_CANDIDATES_PER_E_FOLD * fall, _FEWEST_CANDIDATES, _MOST_CANDIDATES))
    levels = np.exp(-np.linspace(0, fall, count + 1)[1:])
    passed = np.searchsorted(-times._tail[1:], -levels * times._tail[0])
    return np.unique(np.minimum(times.times[np.minimum(passed, len(times.times) - 1)], latest))


def _first_agreeing(
    times: CouplingTimes, starts: Float[np.ndarray, " starts"], rates: Rates, end: float
) -> int | None:
    """A start counts only if two more follow it, and the survival has an e-fold left to fall."""
    survivors = len(times.times) - times._first_survivor(starts)
    trusted = int(np.sum(survivors > _TRUSTED_SURVIVORS))
    testable = times.survival(starts[:-2]) > math.e * times.survival(end)
    for i in np.flatnonzero(testable).tolist():
        later = slice(i + 1, max(trusted, i + 3))
        changes = Rates(
            rates.values[later] - rates.values[i],
            rates.influences[:, later] - rates.influences[:, [i]],
        )
        if np.all(np.abs(changes.values) <= _AGREEMENT * times._quantile * changes.errors):
            return i
    return None
