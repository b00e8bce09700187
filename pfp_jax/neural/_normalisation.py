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
_LEAST_POINTS, _MOST_POINTS = 2**11, 2**16
"""In each replicate. Larger Sobol sets gain more than further replicates would."""
_REPLICATES = 4
"""They give a usable variance, as it is pooled over the phases."""
_MOST_NOISE, _LEAST_NOISE = 3e-3, 2e-4
"""At one phase, relative. Between them the aim is the network's residual, which the fit in time
then averages to well below the network's error."""
_SIGNIFICANT = 3
"""In standard errors: a smaller Fourier coefficient is taken for noise."""
_LEAST_EXPONENT = -700
"""exp of this is still a normal float64."""


class Normalisation(NamedTuple):
    log_mass: Float[np.ndarray, " terms"]
    """The Fourier series of log ∫ exp φ dz."""
    error: float
    """The standard error of the series at any one phase."""
    draws: int


def normalise(
    model: LogDensity,
    units: Units,
    proposal: Proposal,
    steady: bool,
    residual: float,
    most_draws: float,
    rng: np.random.Generator,
) -> Normalisation:
    """By importance sampling, from copies of a Sobol set made independent by random shifts."""
    phases, points, draws = (np.arange(_PHASES) + 0.5) / _PHASES, _LEAST_POINTS, 0
    target = np.clip(residual, _LEAST_NOISE, _MOST_NOISE)

    def log_integral(phase: float, sobol: Float[np.ndarray, "points 1+dim"]) -> float:
        uniform = (sobol + rng.uniform(size=sobol.shape[1])) % 1
        z, log_q = proposal.draw(phase, uniform)
        inside = units.contains_scaled(z)
        log_weights = evaluate(model, with_phase(phase, z[inside])) - log_q[inside]
        return np.logaddexp.reduce(log_weights) - np.log(len(uniform))

    while True:
        sobol = quasi_random(units.dim + 1, points)
        found = np.array([[log_integral(at, sobol) for at in phases] for _ in range(_REPLICATES)])
        draws, largest = draws + found.size * points, found.max()
        integrals = np.exp(np.maximum(found - largest, _LEAST_EXPONENT))
        mean = integrals.mean(axis=0)
        noise = np.sqrt(np.mean(integrals.var(axis=0, ddof=1) / mean**2) / _REPLICATES)
        most = min((most_draws - draws) / found.size, _MOST_POINTS)
        if not noise > target or 2 * points > most:
            break
        points = 2 ** int(np.log2(min(2 * points * (noise / target) ** 2, most)))

    logs, coefficient_noise = np.log(mean) + largest, noise * np.sqrt(2 / _PHASES)
    harmonics = 0 if steady else _HARMONICS
    series = _fourier.fit(phases, logs, harmonics, _SIGNIFICANT * coefficient_noise)
    squared_bias = np.mean((logs - _fourier.series(series, phases)) ** 2) - noise**2
    variance = np.count_nonzero(series) * noise**2 / _PHASES
    return Normalisation(series, float(np.sqrt(variance + max(squared_bias, 0))), draws)
