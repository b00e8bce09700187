"""Coupling times, and the survival curve P(τ > t) that they estimate."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from pfp_jax.core._results import Record, Result, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CouplingTimes(Result):
    """When each pair met, counted from its start.

    Attributes:
        times: one for each pair, in rising order. A censored pair has the horizon.
        censored: which pairs had not met by the horizon.
        weights: each pair's share of the probability. They are equal, unless pairs were split.
    """

    times: Float[np.ndarray, " pairs"]
    censored: Bool[np.ndarray, " pairs"]
    weights: Float[np.ndarray, " pairs"]
    horizon: float
    period: float
    settings: Record
    diagnostics: Record
    _groups: Int[np.ndarray, " pairs"]
    """Labels of groups that share no ancestor, so that their scatter is an honest error."""

    def _first_survivor(self, t: Any) -> np.ndarray:
        return np.searchsorted(self.times[~self.censored], t, side="right")

    def _known(self, t: Any, values: np.ndarray) -> np.ndarray:
        return np.where((np.asarray(t) > self.horizon) & self.censored.any(), np.nan, values)[()]

    @functools.cached_property
    def _tail(self) -> np.ndarray:
        """The weight from each pair on, summed from the light end to keep its digits."""
        return np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)

    def survival(self, t: Any) -> Float[np.ndarray, "..."]:
        """P(τ > t). Past the horizon it is NaN, if any pair was censored there."""
        return self._known(t, self._tail[self._first_survivor(t)] / self._tail[0])

    def _influence(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, "groups n"]:
        """Each group's part in the error of log survival; the squares add to its variance."""
        count, order = int(self._groups.max()) + 1, np.argsort(t)
        passed = np.searchsorted(
            self._first_survivor(t[order]), np.arange(len(self.times)), side="right"
        )
        slot = self._groups.astype(np.int64) * (len(t) + 1) + passed
        binned = np.bincount(slot, self.weights, count * (len(t) + 1)).reshape(count, -1)
        tails = np.cumsum(binned[:, ::-1], axis=1)[:, ::-1]
        with np.errstate(invalid="ignore"):
            shares = tails / tails.sum(axis=0)
        return (shares[:, 1:] - shares[:, :1])[:, np.argsort(order)] * np.sqrt(
            count / max(count - 1, 1)
        )

    @property
    def _quantile(self) -> float:
        """Standard errors in a 95% interval, when they are measured from the groups."""
        return float(scipy.special.stdtrit(max(int(self._groups.max()), 1), 0.975))

    def band(self, t: Any) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        """Pointwise 95% limits of `survival(t)`: binomial, or from the groups if split."""
        if self.settings["splitting"]:
            error = np.linalg.norm(self._influence(np.ravel(t).astype(float)), axis=0).reshape(
                np.shape(t)
            )
            factor = np.exp(self._quantile * error)
            return self.survival(t) / factor, np.minimum(self.survival(t) * factor, 1)
        gone = self._first_survivor(t)
        left = len(self.times) - gone
        lower = np.where(left > 0, scipy.special.betaincinv(left, gone + 1, 0.025), 0.0)
        upper = np.where(gone > 0, scipy.special.betaincinv(left + 1, gone, 0.975), 1.0)
        return self._known(t, lower), self._known(t, upper)

    def plot(self, **options: Any) -> "Figure":
        """The survival curve with its band; see `pfp.plot.survival`."""
        from pfp_jax.plot import survival  # late, as plot sits above this module

        return survival(self, **options)

    def __repr__(self) -> str:
        title = "CouplingTimes of {pairs} pairs, by {coupling} coupling".format(**self.settings)
        return summary(title, self.diagnostics)
