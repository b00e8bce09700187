"""Coupling times, and the survival curve P(τ > t) that they estimate."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.core._results import Record, Result, Status, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAIL_PROBABILITY = 0.025
"""On each side of a 95% interval."""
HORIZON_SLACK = 2e-6
"""How far short of the time asked for a horizon may fall, by the rounding of its steps."""

_FAILURES = {
    Status.NOT_CONVERGED: "the noise is degenerate, so that two copies cannot meet",
    Status.NOT_FINITE: "an argument was invalid, or most pairs blew up",
    Status.NOT_PERIODIC: "the model is not periodic",
}
_ASK_A_PLAIN_CALL = "Call coupling_times once outside jit and vmap for the cause and its cure."


@dataclass(frozen=True, eq=False, repr=False)
class CouplingTimes(Result):
    """The result of `coupling_times`: when each pair met, counted from its start.

    Attributes:
        times: one for each pair, in rising order. A censored pair has the horizon.
        censored: which pairs had not met by the horizon.
        weights: each pair's share of the probability. They are equal, unless pairs were split.
        horizon: the time at which the run ended.
        period: the model's.
        settings, diagnostics: the run's choices, and the counts that `coupling_times` lists.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 10**5, key=key, dt=0.01)
        >>> low, high = times.band(2.0)
        >>> print(f"{low:.2f} to {high:.2f}")  # erf(1 / √(e⁴ − 1)) = 0.153
        0.1... to 0.1...
    """

    times: Float[AnyArray, "*batch pairs"]
    censored: Bool[AnyArray, "*batch pairs"]
    weights: Float[AnyArray, "*batch pairs"]
    horizon: float | Float[AnyArray, " *batch"]
    period: float | Float[AnyArray, " *batch"]
    settings: Record
    diagnostics: Record
    _groups: Int[AnyArray, "*batch pairs"]
    """Labels of groups that share no ancestor, so that their scatter is an honest error."""

    def survival(self, t: Float[ArrayLike, "..."]) -> Float[AnyArray, "..."]:
        """P(τ > t). Past the horizon it is NaN, if any pair was censored there.

        It works under `jit` and `vmap`. For a batch, the batch's axes come before those of `t`.
        """
        if is_traced(self, t) or self.times.ndim > 1:
            return self._survival_in_jax(jnp.asarray(t))
        times = self._on_host
        return times._known(t, times._tail[times._first_survivor(t)] / times._tail[0])

    def _survival_in_jax(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        @functools.partial(jnp.vectorize, signature="(n),(n),(n),()->(m)")
        def of_one(times: Array, censored: Array, weights: Array, horizon: Array) -> Array:
            tail = jnp.append(jnp.cumsum(weights[::-1])[::-1], 0)
            first = jnp.searchsorted(jnp.where(censored, jnp.inf, times), t.ravel(), side="right")
            return _unless_unknown(t.ravel(), tail[first] / tail[0], horizon, censored)

        flat = of_one(self.times, self.censored, self.weights, self.horizon)
        return flat.reshape(self.times.shape[:-1] + t.shape)

    def band(
        self, t: Float[ArrayLike, "..."]
    ) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        """Pointwise 95% limits of `survival` at `t`: binomial, or from the groups if split."""
        _checks.not_traced("t", t, "The band is computed on the host; only `survival` traces.")
        times, t = self._on_host, np.asarray(t, float)
        if times.settings["splitting"]:
            error = np.linalg.norm(times._influence(t.ravel()), axis=0).reshape(t.shape)
            factor, survival = np.exp(times._quantile * error), times.survival(t)
            return survival / factor, np.minimum(survival * factor, 1)
        # Clopper and Pearson's exact limits.
        gone = times._first_survivor(t)
        left = len(times.times) - gone
        lower = scipy.special.betaincinv(left, gone + 1, _TAIL_PROBABILITY)
        upper = scipy.special.betaincinv(left + 1, gone, 1 - _TAIL_PROBABILITY)
        lower, upper = np.where(left > 0, lower, 0.0), np.where(gone > 0, upper, 1.0)
        return times._known(t, lower), times._known(t, upper)

    @functools.cached_property
    def _on_host(self) -> "CouplingTimes":
        """In NumPy's float64, which all the private methods below need."""
        is_plain = isinstance(self.horizon, float) and isinstance(self.times, np.ndarray)
        return self if is_plain and self.times.dtype == np.float64 else as_plain("times", self)

    def _first_survivor(self, t: Float[ArrayLike, "..."]) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.times[~self.censored], np.asarray(t), side="right")

    def _known(
        self, t: Float[ArrayLike, "..."], values: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        return _unless_unknown(np.asarray(t), values, self.horizon, self.censored)[()]

    @functools.cached_property
    def _tail(self) -> Float[np.ndarray, " pairs+1"]:
        """The weight from each pair on, summed from the light end to keep its digits."""
        return np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)

    def _influence(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, "groups n"]:
        """Each group's part in the error of log survival; the squares add to its variance."""
        groups, order = int(self._groups.max()) + 1, np.argsort(t)
        # How many of the times each pair outlasts, and each group's weight for each such number.
        pairs = np.arange(len(self.times))
        outlasted = np.searchsorted(self._first_survivor(t[order]), pairs, side="right")
        slot = self._groups.astype(np.int64) * (len(t) + 1) + outlasted
        binned = np.bincount(slot, self.weights, groups * (len(t) + 1)).reshape(groups, -1)
        tails = np.cumsum(binned[:, ::-1], axis=1)[:, ::-1]
        with np.errstate(invalid="ignore"):
            shares = tails / tails.sum(axis=0)
        unbiased = np.sqrt(groups / max(groups - 1, 1))
        return (shares[:, 1:] - shares[:, :1])[:, np.argsort(order)] * unbiased

    @property
    def _quantile(self) -> float:
        """Standard errors in a 95% interval, when they are measured from the groups."""
        freedom = max(int(self._groups.max()), 1)
        return float(scipy.special.stdtrit(freedom, 1 - _TAIL_PROBABILITY))

    def plot(self, **options: Any) -> "Figure":
        """The survival curve with its band. `options` go to `pfp.plot.survival`."""
        from pfp_jax.plot import survival  # late, as plot sits above this module

        return survival(self, **options)

    def __repr__(self) -> str:
        title = "CouplingTimes of {pairs} pairs, by {coupling} coupling".format(**self.settings)
        if batch := np.shape(self.times)[:-1]:
            title += f", in a batch of shape {batch}"
        return summary(title, self.diagnostics)


def _unless_unknown(
    t: Float[AnyArray, "..."],
    values: Float[AnyArray, "..."],
    horizon: float | Float[AnyArray, ""],
    censored: Bool[AnyArray, " pairs"],
) -> Float[AnyArray, "..."]:
    """NaN past a horizon that censored any pair. A run with invalid arguments has no horizon."""
    is_known = (t <= horizon * (1 + HORIZON_SLACK)) | ~censored.any()
    return namespace(t, values, horizon).where(is_known, values, np.nan)


def usable(name: str, times: CouplingTimes) -> tuple[CouplingTimes, list[str]]:
    """On the host, with what a traced run could not say: an error if it failed, or a warning."""
    times = as_plain(name, times)
    status = Status(times.diagnostics.get("status", Status.OK))
    if status in _FAILURES:
        raise ValueError(
            f"`{name}` has the status {status.name}: {_FAILURES[status]}. {_ASK_A_PLAIN_CALL}"
        )
    if status == Status.OK:
        return times, []
    return times, [
        f"The coupling times have the status {status.name}: pairs blew up, the step is long, "
        f"float32 blurs it, or the burn-in was short. {_ASK_A_PLAIN_CALL}"
    ]
