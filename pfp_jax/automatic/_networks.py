"""Training ever larger networks until their estimated error meets a tolerance."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax.automatic._survey import LOOKS, Survey
from pfp_jax.core._errors import quietly
from pfp_jax.core._results import Record
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._log_density import default_size
from pfp_jax.neural._train import train

_ROUNDS = ((0.5, 1.0), (1.0, 1.0), (3.0, 1.5))
"""The steps and the widths of each network, as multiples of the defaults."""
_HOPELESS = 0.4
"""An error from which the next, larger network would not come near any useful tolerance."""
_LOOK_STRIDE = 5
"""Networks are compared at one look in this many: an odd number, to miss a forcing's symmetries."""


def _distance(first: NeuralDensity, second: NeuralDensity, survey: Survey) -> float:
    """The larger of the relative L1 and L2 distances, from samples of the density."""
    pairs = [
        [u.log((look + 1) / LOOKS * u.period, survey.states[look]) for u in (first, second)]
        for look in range(0, LOOKS, _LOOK_STRIDE)
    ]
    a, b = np.concatenate(pairs, axis=1)
    # 2 tanh((a − b)/2) is the difference of the two densities over their mean.
    differences, weights = 2 * np.tanh((a - b) / 2), np.exp(b - b.max())
    return max(np.abs(differences).mean(), np.sqrt(np.average(differences**2, weights=weights)))


def networks(
    survey: Survey, key: PRNGKeyArray, tolerance: float, progress: bool
) -> Iterator[NeuralDensity]:
    """Each network's error is judged by its distance from the one before, which is independent.

    That distance is shared between the two in proportion to their residuals.
    """
    steps, hidden = default_size(survey.sde.dim)
    previous = None
    # Chains that have not mixed mislead every network alike, so one of the default size will do.
    rounds = _ROUNDS if survey.burn_in.mixed else _ROUNDS[1:2]
    for number, (length, width) in enumerate(rounds):
        with quietly():
            u = train(
                survey.sde,
                survey.box.T,
                key=jax.random.fold_in(key, number),
                steps=round(length * steps),
                hidden=tuple(round(width * size) for size in hidden),
                progress=progress,
                **survey.sampling,
            )
        error = math.inf
        if previous is not None:
            own, other = (network.diagnostics["residual"] for network in (u, previous))
            share = max(own / math.hypot(own, other), 0.5)
            error = math.hypot(
                share * _distance(previous, u, survey), u.diagnostics["normalisation_error"]
            )
        yield dataclasses.replace(u, diagnostics=Record(error_estimate=error, **u.diagnostics))
        if error <= tolerance or (previous is not None and error > _HOPELESS):
            return
        previous = u
