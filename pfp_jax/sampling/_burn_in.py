"""Running chains until they have forgotten their start, and measuring that they have."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, contract, namespace
from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._absorbing import is_quasi_stationary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._advice import if_it_takes, sentences
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._escape import Escape, find_escape
from pfp_jax.sampling._settling import are_finite, survivors
from pfp_jax.sampling._streams import CPU_FILLING_CHAINS, filling_chains, on_cpu

_LEAST_BUDGET = 3e8
"""Steps that a burn-in may always take, however short the run that follows: a few seconds."""
_LEAST_PERIOD_LIMIT = 4
"""Whatever the budget, a burn-in may double once from its first two periods."""
_PERIOD_SLACK = 1e-9
"""So that rounding adds no period to a burn-in that is meant as a whole number of them."""

_CLIPPED_AT = 5
"""Standard deviations, so that a few stray paths cannot decide a mean."""
_LEAST_DEVIATION = 1e-5
"""As a share of the mean. Less than this is float32's rounding, and must not be scaled up."""
_FEATURE_RESOLUTION = 1e-3
"""Features are of order one, and a difference or a scatter below this does not matter."""
_FORGOTTEN = 0.05
"""The correlation across half a burn-in. Across the whole it is then about 0.05², or 0.25%."""
_CORRELATION_NOISE = 3.5
"""Standard errors allowed on top, as the largest of many sample correlations is taken."""
_ALIKE = 4
"""Standard errors by which two samples of one law may differ in their most different feature."""
_KINSHIP = 2
"""Chains that replace one another scatter by about this many times more than independent ones."""

States = Float[AnyArray, "chains dim"]
Mask = Bool[AnyArray, " chains"]
"""Which chains take part. A mask, unlike a selection, has a static shape."""


def _moments(
    values: Float[AnyArray, "chains k"], mask: Mask
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, " k"]]:
    """The mean and the standard deviation."""
    xp, count = namespace(values, mask), mask.sum()
    mean = xp.where(mask[:, None], values, 0).sum(axis=0) / count
    return mean, xp.sqrt((xp.where(mask[:, None], values - mean, 0) ** 2).sum(axis=0) / count)


def _features(sde: PeriodicSDE, states: States, mask: Mask) -> Float[AnyArray, "chains features"]:
    """Bounded functions of the state that show its position and its spread."""
    xp = namespace(states, mask)
    mean, deviation = _moments(states, mask)
    states = xp.where(mask[:, None], states, mean)
    scale = xp.maximum(deviation, _LEAST_DEVIATION * xp.abs(mean))
    z = xp.clip((states - mean) / xp.where(scale > 0, scale, 1), -_CLIPPED_AT, _CLIPPED_AT)
    columns = []
    for index, axis in enumerate(sde.boundaries):
        if axis.is_periodic:
            angle = 2 * np.pi * states[:, index] / axis.length
            columns += [xp.cos(angle), xp.sin(angle), xp.cos(2 * angle), xp.sin(2 * angle)]
        else:
            columns += [z[:, index], xp.abs(z[:, index])]
    return xp.stack(columns, axis=1)


def discrepancy(
    sde: PeriodicSDE, first: States, first_mask: Mask, second: States, second_mask: Mask
) -> Float[AnyArray, ""]:
    """The largest difference between two samples' features, in standard errors."""
    xp = namespace(first, first_mask, second, second_mask)
    both = _features(sde, xp.vstack([first, second]), xp.hstack([first_mask, second_mask]))
    first_mean, first_deviation = _moments(both[: len(first)], first_mask)
    second_mean, second_deviation = _moments(both[len(first) :], second_mask)
    error = xp.sqrt(first_deviation**2 / first_mask.sum() + second_deviation**2 / second_mask.sum())
    if is_quasi_stationary(sde):
        error = _KINSHIP * error
    return (xp.abs(first_mean - second_mean) / (error + _FEATURE_RESOLUTION)).max()


def memory(sde: PeriodicSDE, earlier: States, later: States, mask: Mask) -> Float[AnyArray, ""]:
    """The largest correlation between features of the same chains at two times."""
    xp = namespace(earlier, later, mask)

    def standardised(states: States) -> Float[AnyArray, "chains features"]:
        features = _features(sde, states, mask)
        mean, deviation = _moments(features, mask)
        return xp.where(mask[:, None], (features - mean) / (deviation + _FEATURE_RESOLUTION), 0)

    return xp.abs(contract(standardised(earlier).T, standardised(later))).max() / mask.sum()


def have_mixed(sde: PeriodicSDE, earlier: States, later: States) -> Bool[AnyArray, ""]:
    """Whether the same chains at two times, a whole number of periods apart, are independent
    samples of one law."""
    alive = are_finite(later)
    allowed = _FORGOTTEN + _CORRELATION_NOISE / alive.sum() ** 0.5
    have_forgotten = memory(sde, earlier, later, alive) < allowed
    return have_forgotten & (discrepancy(sde, earlier, alive, later, alive) < _ALIKE)


def scouts_agree(sde: PeriodicSDE, scouts: States, states: States) -> Bool[AnyArray, ""]:
    """Whether chains from elsewhere have reached the same law, if enough are left to tell."""
    alive = are_finite(scouts)
    with np.errstate(all="ignore"):
        agree = discrepancy(sde, scouts, alive, states, are_finite(states)) < _ALIKE
    return agree | (alive.sum() <= 1)


@dataclass(frozen=True)
class BurnIn:
    """How a burn-in ended."""

    time: float
    mixed: bool
    memory: float
    """The correlation between the states at its middle and at its end."""
    escape: Escape | None
    """Set if the chains seem never to settle."""

    @property
    def warnings(self) -> list[str]:
        if self.mixed:
            return []
        if self.escape is not None:
            longer = if_it_takes("burn_in", "If it is only slow, raise `burn_in`.")
            return [sentences("The chains have not mixed.", str(self.escape), longer)]
        use = if_it_takes("burn_in", "Raise `burn_in`, or use", otherwise="Use")
        return [
            f"The chains have not mixed: after a burn-in of {self.time:.4g} they still depend on "
            f"where they started (correlation {self.memory:.2f}), so the result does too. {use} "
            f"pfp.solve if crossings between wells are rare. A model that does not confine its "
            f"paths has no periodic density."
        ]


def _cost_of_a_step(ensemble: Ensemble) -> int:
    """In chains. Those that only fill an accelerator must not shorten its burn-in."""
    if on_cpu():
        return ensemble.chains
    rounds = -(-ensemble.chains // (ensemble.shards * filling_chains()))
    return min(ensemble.chains, rounds * ensemble.shards * CPU_FILLING_CHAINS)


def burn_in(
    ensemble: Ensemble,
    duration: float | None,
    budget: float,
    progress: bool,
    scouts: Ensemble | None,
    checkpoint: Checkpoint,
) -> BurnIn:
    """Advance by whole periods, for `duration` or else until the chains have forgotten their past.

    The run doubles until the states at its middle and end are uncorrelated and alike in law, or
    it has used `budget` steps. `scouts`, started elsewhere, must arrive at the same law.
    """
    sde, groups = ensemble.sde, {"chains": ensemble}
    if scouts is not None:
        groups["scouts"] = scouts
    first_end = 2 if duration is None else math.ceil(duration / sde.period * (1 - _PERIOD_SLACK))
    periods, earlier = first_end // 2, np.empty(0)  # the periods to run to, and the last states
    if saved := checkpoint.saved("burn-in"):
        periods, earlier = int(saved["target"]), saved["earlier"]
        for name, group in groups.items():
            group.restore(under(name, saved))
    steps_per_period = ensemble.clock.steps_per_period
    affordable = max(budget, _LEAST_BUDGET) / _cost_of_a_step(ensemble) / steps_per_period
    max_periods = max(_LEAST_PERIOD_LIMIT, affordable)

    def state() -> dict[str, Any]:
        arrays = {"target": periods, "earlier": earlier}
        for name, group in groups.items():
            arrays |= prefixed(name, group.snapshot())
        return arrays

    with (
        progress_bar("burn-in", None, "steps", progress) as bar,
        checkpoint.stage("burn-in", state) as offer,
    ):

        def report(taken: int) -> None:
            bar.update(taken * ensemble.chains)
            offer()

        def run() -> Float[np.ndarray, "chains dim"]:
            for group in groups.values():
                group.advance(periods * steps_per_period - group.step, report=report)
            return ensemble.states

        if not earlier.size:
            earlier, periods = run(), first_end
        while True:
            later, alive = run(), survivors(ensemble)
            mixed = bool(have_mixed(sde, earlier, later))
            if scouts is not None:
                mixed &= bool(scouts_agree(sde, scouts.states, later))
            if mixed or duration is not None or 2 * periods > max_periods:
                break
            earlier, periods = later, 2 * periods
    time = periods * sde.period
    escape = None if mixed else find_escape(sde, earlier[alive], later[alive], time)
    return BurnIn(time, mixed, float(memory(sde, earlier, later, alive)), escape)
