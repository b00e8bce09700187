"""The check of a trained network against fresh paths."""

import dataclasses

from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.sampling._comparison import compare
from pfp_jax.sampling._path_means import Effort
from pfp_jax.sampling._prepare import Settled

_FULL_EFFORT = Effort(steps=1.2e10, draws=2**24)
"""The steps are shared among the coordinates. It takes about a minute, but only a model with rare
excursions, slow modes or many dimensions needs it all."""
_FULL_TRAINING = 4000
"""Steps. A shorter run is a trial, and its effort falls as the square of its length."""
_POOR_EXCESS = 0.01


def effort_for(training_steps: int, dim: int) -> Effort:
    share = min(training_steps / _FULL_TRAINING, 1) ** 2
    return Effort(share * _FULL_EFFORT.steps / max(dim, 4), share * _FULL_EFFORT.draws)


def checked(
    density: NeuralDensity, settled: Settled, effort: Effort, progress: bool
) -> NeuralDensity:
    """With the check's findings among its diagnostics, and all its warnings issued."""
    verdict = compare(
        density._quadratures, settled.ensemble, settled.burn_in.time, effort, progress
    )
    warnings = list(density.diagnostics["warnings"])
    if verdict.excess > _POOR_EXCESS:
        warnings.append(
            f"The network's moments differ from those of fresh paths by up to "
            f"{verdict.difference:.2g} standard deviations, so the density is inaccurate. Call "
            f"pfp.train with more steps or a larger network."
        )
        if "drift" in settled.jumping:
            warnings.append(
                "`drift` jumps in x, which the network cannot learn however long it trains. Smooth "
                "the jump, as tanh does, or use pfp.solve or pfp.monte_carlo."
            )
    found = verdict.diagnostics | dict(density.diagnostics) | {"warnings": warn(*warnings)}
    return dataclasses.replace(density, diagnostics=Record(**found))
