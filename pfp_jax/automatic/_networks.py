"""Training a network on and on, until its estimated error meets a tolerance or the budget ends."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.automatic._budget import Budget, evaluation_cost, long_step_cost, step_cost
from pfp_jax.automatic._survey import Survey
from pfp_jax.automatic._verify import draw_cost
from pfp_jax.core._grid import as_bounds
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._log_density import Trainer
from pfp_jax.neural._normalised import evaluate
from pfp_jax.neural._sizes import ROUND, Sizes, sizes_of
from pfp_jax.neural._validation import effort_for
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import longest_wait, settled_chains
from pfp_jax.sampling._path_means import Effort
from pfp_jax.sampling._prepare import Settled

_TRAINING, _SAMPLING, _FINISHING = 0.5, 0.12, 0.15
"""The most of the budget for descending, for the samples, and for the tilt and the constant. The
rest is for the proposal, for compiling, and for the check."""
_FIRST_ROUND, _GROWTH = 2000, 3
"""The steps of the first round; each round is then so many times the last."""
_HOPELESS, _STALLED = 0.4, 0.7
"""From this error, more training would not come near any useful tolerance if a round leaves this
share of the residual. A large error alone may only show how poor the round before was."""
_COMPARED_FRAMES = 32
_WITH_SCOUTS = 2
"""The cost of settling the chains, as a multiple of their own steps."""

_STEP_OVERHEAD, _MULTIPLY_ADD = 1.2e-3, 1.6e-10
"""Seconds for a step of training: a fixed part, and for each weight, point and derivative."""
_PROPOSAL_STEP = 1e-3
"""Seconds for a step of training the proposal's network for one coordinate."""


def _training_cost(sde: PeriodicSDE, sizes: Sizes) -> float:
    """Of one step, which carries a derivative for each direction of the noise."""
    widths = (4 * sde.dim, *sizes.hidden)
    weights = np.dot(widths[:-1], widths[1:]) + sum(widths) * (5 + 2 * sde.dim)
    per_point = _MULTIPLY_ADD * weights * (sde.dim + 3) + evaluation_cost(sde) * (sde.dim + 2)
    return _STEP_OVERHEAD + sizes.batch * float(per_point)


def _sampling_cost(settled: Settled, sizes: Sizes) -> float:
    """Of the samples, each with its draw from the proposal."""
    ensemble, frames = settled.ensemble, sizes.frames
    waiting = longest_wait(settled, frames) / ensemble.clock.dt / 2 * step_cost(ensemble.sde)
    return frames * ensemble.chains * (waiting + draw_cost(ensemble.sde.dim))


def _rounds(first: int, total: int) -> Iterator[int]:
    """At least two, in whole `ROUND`s. The last takes in what would be too short to follow it."""
    steps = max(min(first, total // (1 + _GROWTH)) // ROUND, 1) * ROUND
    while True:
        yield steps
        total, steps = total - steps, _GROWTH * steps
        if total - steps < steps:  # a shorter round would not regain what its high rate undoes
            yield max(total // ROUND, 1) * ROUND
            return


def _logs(trainer: Trainer) -> Float[np.ndarray, "frames chains"]:
    """log u at some samples, but for a constant at each phase."""
    samples = trainer.pool.samples
    return evaluate(trainer.model, samples[:: len(samples) // _COMPARED_FRAMES])


def _distance(
    a: Float[np.ndarray, "frames chains"], b: Float[np.ndarray, "frames chains"]
) -> float:
    """The larger of the relative L1 and L2 distances, from two `_logs`."""
    # 2 tanh((a − b)/2) is the difference of the two densities over their mean.
    differences = 2 * np.tanh((a - b - np.median(a - b, axis=1, keepdims=True)) / 2)
    squared = np.average(differences**2, weights=np.exp(b - b.max()))
    return max(np.abs(differences).mean(), math.sqrt(squared))


def _trainer(
    survey: Survey, key: PRNGKeyArray, budget: Budget, checkpoint: Checkpoint
) -> tuple[Trainer, int]:
    """With as many samples as the budget affords; and how many steps it affords."""
    sde, work, seed = survey.sde, budget.left, _noise.seed_of(key)
    sizes = sizes_of(sde.dim)
    total = max(int(_TRAINING * work / _training_cost(sde, sizes)), 2 * ROUND)
    checkpoint.expect(lambda: {"function": "periodic_density", "affordable steps": total})
    options = {"progress": budget.progress, "checkpoint": checkpoint, **survey.sampling}
    settled = settled_chains(sde, survey.box.T, (*seed, 2), **options)
    budget.spend(_WITH_SCOUTS * settled.ensemble.chains * settled.ensemble.step * step_cost(sde))
    sizes = dataclasses.replace(sizes, steps=min(total, sizes.steps))
    affordable = min(_SAMPLING * work / _sampling_cost(settled, sizes), 1)
    sizes = dataclasses.replace(sizes, steps=round(affordable * sizes.steps))
    budget.spend(_sampling_cost(settled, sizes))
    budget.spend(_PROPOSAL_STEP * sde.dim * sizes.proposal_steps(sde.dim))
    return Trainer(settled, key, sizes, None, budget.progress), total


def networks(
    survey: Survey, key: PRNGKeyArray, tolerance: float, budget: Budget
) -> Iterator[NeuralDensity]:
    """One network, trained in ever longer rounds, each of which starts from the last one's work.

    A round's error is judged by how far it moved the density: at the high rate with which it
    starts, the network forgets most of its errors. That distance is shared between the round's two
    ends in proportion to their residuals. The result is not yet checked against paths.
    """
    sde, finishing = survey.sde, _FINISHING * budget.left
    saver = Checkpoint(*budget.own_checkpoint("network").values())
    trainer, total = _trainer(survey, key, budget, saver)
    rounds = _rounds(_FIRST_ROUND, total)
    if not survey.burn_in.mixed:  # such chains mislead every round alike
        rounds = iter([max(min((1 + _GROWTH) * _FIRST_ROUND, total) // ROUND, 1) * ROUND])
    error, before = math.inf, None
    for steps in rounds:
        reason = f", as its error is about {error:.2g}" if error < math.inf else ""
        budget.say(f"Training a network for {steps} {'more ' if before else ''}steps{reason}.")
        trainer.descend(steps, None, saver)
        budget.spend(steps * _training_cost(sde, trainer.sizes))
        logs, residual = _logs(trainer), trainer.residual
        if before is not None:
            share = max(residual / math.hypot(residual, before[1]), 0.5)
            error = share * _distance(before[0], logs)
            if error <= tolerance or (error > _HOPELESS and residual > _STALLED * before[1]):
                break
        before = logs, residual

    budget.say("Matching the network's moments to those of long paths, and normalising it.")
    per_step, per_draw = long_step_cost(sde), draw_cost(sde.dim)
    affordable = Effort(steps=finishing / 2 / per_step, draws=finishing / 4 / per_draw)
    effort = Effort(*map(min, affordable, effort_for(trainer.steps, sde.dim)))
    u, taken = trainer.finish(as_bounds(survey.box.T), effort)
    budget.spend(taken.steps * per_step + taken.draws * per_draw)
    error = math.hypot(error, u.diagnostics["normalisation_error"])
    yield dataclasses.replace(u, diagnostics=Record(error_estimate=error, **u.diagnostics))
