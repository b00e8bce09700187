"""After training: the normalising constant, and a check that needs no truth."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.core import _fourier
from pfp_jax.core._boundaries import Circle
from pfp_jax.neural._normalised import NormalisedNetwork, evaluate
from pfp_jax.neural._proposal import Proposal, quasi_random
from pfp_jax.neural._units import Units

_GROUPS = 16
_PARTS = 8
POOR_RESIDUAL = 0.05
_POOR_MOMENT = 0.03
_POOR_MASS = 0.02


class Mass(NamedTuple):
    log_series: Float[np.ndarray, " terms"]
    error: float
    """The standard error of the series at any one phase."""


def integrate(
    model: Any, units: Units, proposal: Proposal, steady: bool, most: int, rng: np.random.Generator
) -> Mass:
    """log ∫ exp φ dz through the period, by importance sampling.

    Each of 32 phases gets from 4 to about `most` Sobol sets, made independent by random shifts.
    """
    phases, sobol = (np.arange(32) + 0.5) / 32, quasi_random(len(units.axes) + 1, 2048)

    def log_integral(phase: float) -> float:
        uniform = (sobol + rng.uniform(size=sobol.shape[1])) % 1
        z = proposal.draw(phase, uniform)
        z = z[units.contains_scaled(z)]
        logs = evaluate(model, np.insert(z, 0, phase, axis=1)) - proposal.log_density(phase, z)
        return np.logaddexp.reduce(logs) - np.log(len(uniform))

    rows: list[list[float]] = []
    while True:
        rows += [[log_integral(phase) for phase in phases] for _ in range(4)]
        top = np.max(rows)
        integrals = np.exp(np.maximum(np.array(rows) - top, -700))
        mean = integrals.mean(axis=0)
        noise = np.sqrt(np.mean(integrals.var(axis=0, ddof=1) / mean**2) / len(rows))
        if not noise > 3e-3 or len(rows) >= min(most, 64):
            break
    logs, each = np.log(mean) + top, noise * np.sqrt(2 / len(phases))
    series = _fourier.fit(phases, logs, 0 if steady else 12, 2.5 * each)
    misfit = np.mean((logs - _fourier.series(series, phases)) ** 2) - noise**2
    variance = np.count_nonzero(series) * noise**2 / len(phases) + max(misfit, 0)
    return Mass(series, float(np.sqrt(variance)))


def _moments(units: Units, z: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """1, and bounded stand-ins for the first and second moments."""
    on_circle = [isinstance(axis, Circle) for axis in units.axes]
    first = np.column_stack(
        [
            np.ones(len(z)),
            np.where(on_circle, np.sin(z), np.clip((z - centre) / spread, -3, 3)),
            np.cos(z[:, on_circle]),
        ]
    ).astype(np.float32)
    rows, columns = np.triu_indices(first.shape[1])
    return first[:, rows] * first[:, columns]


def compare_moments(
    network: NormalisedNetwork,
    phases: np.ndarray,
    fresh: Float[np.ndarray, "times chains dim"],
    rng: np.random.Generator,
) -> tuple[dict[str, float], list[str]]:
    """The network's moments against those of fresh paths, in each part of the period and overall.

    Differences are in standard deviations of the moment. Their errors come from the scatter of
    independent groups of chains.
    """
    units, chains = network.units, fresh.shape[1] // _GROUPS * _GROUPS
    gaps, variances = [], []
    for phase, x in zip(phases, fresh[:, :chains].astype(float), strict=True):
        z = units.points(phase, units.wrapped(x))[:, 1:]
        centre, spread, inside = z.mean(axis=0), z.std(axis=0) + 1e-12, units.contains_scaled(z)
        seen = _moments(units, z, centre, spread) * inside[:, None]
        drawn, weights = network.weighted_draws(phase, rng.uniform(size=(chains, units.dim + 1)))
        expected = np.zeros_like(seen)
        rows = rng.permutation(chains)[: len(drawn)]
        moments = _moments(units, units.points(phase, drawn)[:, 1:], centre, spread)
        expected[rows] = moments * np.clip(weights * chains, -1e9, 1e9)[:, None]
        gaps.append((expected - seen).reshape(_GROUPS, -1, seen.shape[1]).mean(axis=1))
        variances.append(seen.var(axis=0))
    part = (phases * _PARTS).astype(int)
    chosen = [part == number for number in np.unique(part)] + [np.ones(len(part), bool)]
    by_group = np.stack([np.array(gaps, float)[rows].mean(axis=0) for rows in chosen], axis=1)
    by_group /= np.sqrt(np.maximum(np.mean(variances, axis=0), 0.1))
    gap, error = np.abs(by_group.mean(axis=0)), by_group.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
    found = {"moment_error": gap.max(), "moment_z": np.max(gap / (error + 1e-6))}
    if np.all(gap - 4 * error <= _POOR_MOMENT) and gap.max() < 0.5:
        return found, []
    return found, [
        f"The network's moments differ from those of fresh paths by up to {gap.max():.2g} standard "
        f"deviations, so the density is inaccurate. Call pfp.train with more steps or a larger "
        f"network."
    ]


def mass_warnings(mass: Mass) -> list[str]:
    message = (
        f"The normalising constant is uncertain by {mass.error:.1%}: the network has mass where "
        f"the paths seldom go. Call pfp.train with more `steps`."
    )
    return [] if mass.error <= _POOR_MASS else [message]
