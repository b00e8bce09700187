"""The normalising constant of a log-density network, through the period."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.core import _fourier
from pfp_jax.neural._networks import LogDensity
from pfp_jax.neural._normalised import evaluate
from pfp_jax.neural._proposal import Proposal, quasi_random
from pfp_jax.neural._units import Units, with_phase

_PHASES, _HARMONICS = 32, 12
"""The series has fewer terms than there are phases, so that its misfit shows what it leaves out."""
_SOBOL_POINTS = 2048
"""In each replicate: one chunk of the network's evaluation."""
_REPLICATES_AT_ONCE, _MAX_REPLICATES = 4, 64
"""Four give a usable variance, as it is pooled over the phases. The limit bounds the cost."""
_TARGET_NOISE = 3e-3
"""At one phase, relative. The fit then averages it below the error of a good network."""
_SIGNIFICANT = 2.5
"""In standard errors: a smaller Fourier coefficient is taken for noise."""
_LEAST_EXPONENT = -700
"""exp of this is still a normal float64."""


class Normalisation(NamedTuple):
    log_mass: Float[np.ndarray, " terms"]
    """The Fourier series of log ∫ exp φ dz."""
    error: float
    """The standard error of the series at any one phase."""


def normalise(
    model: LogDensity,
    units: Units,
    proposal: Proposal,
    steady: bool,
    max_replicates: int,
    rng: np.random.Generator,
) -> Normalisation:
    """By importance sampling, from copies of a Sobol set made independent by random shifts."""
    phases, sobol = (np.arange(_PHASES) + 0.5) / _PHASES, quasi_random(units.dim + 1, _SOBOL_POINTS)

    def log_integral(phase: float) -> float:
        uniform = (sobol + rng.uniform(size=sobol.shape[1])) % 1
        z = proposal.draw(phase, uniform)
        z = z[units.contains_scaled(z)]
        log_weights = evaluate(model, with_phase(phase, z)) - proposal.log_density(phase, z)
        return np.logaddexp.reduce(log_weights) - np.log(len(uniform))

    replicates: list[list[float]] = []
    while True:
        for _ in range(_REPLICATES_AT_ONCE):
            replicates.append([log_integral(phase) for phase in phases])
        largest = np.max(replicates)
        integrals = np.exp(np.maximum(np.array(replicates) - largest, _LEAST_EXPONENT))
        mean = integrals.mean(axis=0)
        noise = np.sqrt(np.mean(integrals.var(axis=0, ddof=1) / mean**2) / len(replicates))
        if not noise > _TARGET_NOISE or len(replicates) >= min(max_replicates, _MAX_REPLICATES):
            break

    logs, coefficient_noise = np.log(mean) + largest, noise * np.sqrt(2 / _PHASES)
    harmonics = 0 if steady else _HARMONICS
    series = _fourier.fit(phases, logs, harmonics, _SIGNIFICANT * coefficient_noise)
    squared_bias = np.mean((logs - _fourier.series(series, phases)) ** 2) - noise**2
    variance = np.count_nonzero(series) * noise**2 / _PHASES
    return Normalisation(series, float(np.sqrt(variance + max(squared_bias, 0))))
