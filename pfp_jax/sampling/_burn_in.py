"""Running chains until they have forgotten their start, and measuring that they have."""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._boundaries import Circle
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._advice import if_it_takes, sentences
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._escape import Escape, find_escape
from pfp_jax.sampling._settling import survivors
from pfp_jax.sampling._streams import CPU_FILLING_CHAINS, filling_chains, on_cpu

_LEAST_BUDGET = 3e8
"""Steps that a burn-in may always take, however short the run that follows: a few seconds."""


def _features(sde: PeriodicSDE, states: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Bounded functions of the state that show its position and its spread."""
    centre, spread = reference.mean(axis=0), reference.std(axis=0)
    z = np.clip((states - centre) / np.maximum(spread, 1e-5 * np.abs(centre) + 1e-300), -5, 5)
    columns = []
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):
            angle = 2 * np.pi * states[:, index] / axis.length
            columns += [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
        else:
            columns += [z[:, index], np.abs(z[:, index])]
    return np.stack(columns, axis=1)


def discrepancy(sde: PeriodicSDE, first: np.ndarray, second: np.ndarray) -> float:
    """The largest difference between two samples' features, in standard errors."""
    a, b = (_features(sde, states, np.concatenate([first, second])) for states in (first, second))
    error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    return float(np.max(np.abs(a.mean(axis=0) - b.mean(axis=0)) / (error + 1e-3)))


def memory(sde: PeriodicSDE, earlier: np.ndarray, later: np.ndarray) -> float:
    """The largest correlation between features of the same chains at two times."""
    a, b = (_features(sde, states, states) for states in (earlier, later))
    a, b = ((f - f.mean(axis=0)) / (f.std(axis=0) + 1e-3) for f in (a, b))
    return float(np.abs(a.T @ b).max() / len(a))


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
    sde, groups = ensemble.sde, {"chains": ensemble} | ({"scouts": scouts} if scouts else {})
    least = 2 if duration is None else math.ceil(duration / sde.period * (1 - 1e-9))
    target, earlier = least // 2, np.empty(0)
    if saved := checkpoint.saved("burn-in"):
        target, earlier = int(saved["target"]), saved["earlier"]
        for name, group in groups.items():
            group.restore(under(name, saved))
    length = ensemble.clock.steps_per_period
    most = max(4, max(budget, _LEAST_BUDGET) / _cost_of_a_step(ensemble) / length)

    def state() -> dict[str, Any]:
        snapshots = [prefixed(name, group.snapshot()) for name, group in groups.items()]
        return functools.reduce(operator.or_, snapshots, {"target": target, "earlier": earlier})

    with (
        progress_bar("burn-in", None, "steps", progress) as bar,
        checkpoint.stage("burn-in", state) as offer,
    ):

        def run_to(periods: int) -> np.ndarray:
            for group in groups.values():
                steps = periods * length - group.step
                group.advance(steps, report=lambda n: (bar.update(n * ensemble.chains), offer()))
            return ensemble.states

        if not earlier.size:
            earlier, target = run_to(target), least
        while True:
            later, alive = run_to(target), survivors(ensemble)
            correlation = memory(sde, earlier[alive], later[alive])
            others = [earlier[alive]]
            if scouts is not None:
                others.append(scouts.states[np.isfinite(scouts.states).all(axis=1)])
            mixed = correlation < 0.05 + 3.5 / math.sqrt(alive.sum()) and all(
                discrepancy(sde, other, later[alive]) < 4 for other in others if len(other) > 1
            )
            if mixed or duration is not None or 2 * target > most:
                break
            earlier, target = later, 2 * target
    time = target * sde.period
    escape = None if mixed else find_escape(sde, earlier[alive], later[alive], time)
    return BurnIn(time, mixed, correlation, escape)
