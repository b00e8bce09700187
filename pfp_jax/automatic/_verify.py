"""Checking a density against paths that had no part in making it."""

import dataclasses

import numpy as np

from pfp_jax.automatic._budget import Budget, long_step_cost, step_cost
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._density import Density
from pfp_jax.sampling._comparison import LEAST_PHASES, MOST_PHASES, Verdict, compare
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._path_means import GROUPS, Effort

_HALVINGS = 2
"""Of the step, which cut a second-order bias to a sixteenth."""
_FIRST_SHARE = 1 / 3
"""Of the solve's work, for a grid's first comparison, so that one with half the step can follow."""
_PATHS_SHARE = 0.7
"""The most of a comparison's work. What the paths leave goes to a network's draws."""
_POINT_COST = 1e-7
"""Seconds for each coordinate of a point at which a grid's density is compared."""
_DRAW_COST = 3e-7
"""The same for a point that is drawn from a proposal and passed through a network."""


def draw_cost(dim: int) -> float:
    return _DRAW_COST * (dim + 2)


def verify(
    density: Density,
    survey: Survey,
    allowed: float,
    rng: np.random.Generator,
    budget: Budget,
    most_work: float,
) -> Verdict:
    """Compare with the survey's chains as they run on; if they disagree, with shorter steps too.

    Chains that never mixed start again from the density, and so check only that it stays put.
    With little work the verdict's `resolution` is coarse, and only a large error is clear.
    """
    ensemble, burn_in = survey.ensemble, survey.burn_in
    end = budget.spent + most_work
    _, weights = next(density._quadratures(0.0, GROUPS))
    if len(weights) == 1:
        work = min(_FIRST_SHARE * budget.spent, most_work)
        per_step, per_point = step_cost(survey.sde), _POINT_COST * density.dim
    else:  # a network's own estimate is rough, so it needs the sharpest check that there can be
        work, per_step, per_point = most_work, long_step_cost(survey.sde), draw_cost(density.dim)
    draws = max((1 - _PATHS_SHARE) * work / per_point, LEAST_PHASES * weights.size)
    effort = Effort(max(work - draws * per_point, 0) / per_step, draws)
    phases = min(int(draws / weights.size), MOST_PHASES)

    def compared(effort: Effort) -> Verdict:
        if not burn_in.mixed:
            _start_from(density, ensemble, rng)
        given = density._quadratures, ensemble, burn_in.time, effort, budget.progress
        verdict = compare(*given, most_phases=phases, draws_per_step=per_step / per_point)
        budget.spend(verdict.effort.steps * per_step + verdict.effort.draws * per_point)
        return verdict

    verdict = compared(effort)
    for _ in range(_HALVINGS):
        # With fewer samples than before, an error could pass for noise.
        effort = Effort(2 * verdict.effort.steps, max(effort.draws, verdict.effort.draws))
        settling = ensemble.chains * burn_in.time / ensemble.clock.dt * burn_in.mixed
        cost = (effort.steps + settling) * per_step + verdict.effort.draws * per_point
        if verdict.excess <= allowed or cost > end - budget.spent:
            break
        budget.say(f"The paths differ by {verdict.difference:.2g}: halving their time step.")
        _halve_step(survey)
        budget.spend(settling * per_step)
        verdict = compared(effort)
    return verdict


def _halve_step(survey: Survey) -> None:
    """Chains that mix then get half a burn-in, in which they forget the longer step's bias."""
    ensemble, burn_in = survey.ensemble, survey.burn_in
    steps = 2 * ensemble.clock.steps_per_period
    clock = dataclasses.replace(ensemble.clock, steps_per_period=steps)
    ensemble.start(ensemble.states, clock, ensemble.dtype)
    if burn_in.mixed:
        ensemble.advance(round(burn_in.time / clock.period / 2) * steps)


def _start_from(density: Density, ensemble: Ensemble, rng: np.random.Generator) -> None:
    x, weights = density._quadrature(0.0)
    chances = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    ensemble.start(rng.choice(x, ensemble.chains, p=chances), ensemble.clock, ensemble.dtype)
