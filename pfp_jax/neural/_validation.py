"""A check that needs no truth: a network's moments against those of fresh paths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._units import Units
from pfp_jax.sampling._collocation import Snapshots

_GROUPS = 16
"""Of independent chains, whose scatter gives the standard error."""
_PARTS = 8
"""Of the period. More would see briefer errors, but with more noise."""
_CLIP = 3
"""In standard deviations. Bounded moments have an error estimate even under heavy tails."""
_LEAST_SPREAD, _LEAST_ERROR = 1e-12, 1e-6
"""They keep a coordinate or a moment that never varies from dividing by zero."""
_LEAST_VARIANCE = 0.1
"""A moment that hardly varies, such as the mass itself, is measured on this scale instead."""
_LARGEST_WEIGHT = 1e9
"""A diverged network's weights must not overflow float32."""
_POOR_MOMENT, _STANDARD_ERRORS = 0.03, 4
"""A difference is poor beyond their sum. Four allows for its being the largest of hundreds."""
_HOPELESS_MOMENT = 0.5
"""Poor whatever its standard error, which wild importance weights inflate too."""


class MomentCheck(NamedTuple):
    error: float
    """The largest difference, in standard deviations of its moment."""
    z_score: float
    """The largest, in standard errors."""
    passed: bool

    @property
    def diagnostics(self) -> dict[str, float]:
        return {"moment_error": self.error, "moment_z": self.z_score}

    @property
    def warnings(self) -> list[str]:
        if self.passed:
            return []
        return [
            f"The network's moments differ from those of fresh paths by up to {self.error:.2g} "
            f"standard deviations, so the density is inaccurate. Call pfp.train with more steps or "
            f"a larger network."
        ]


def _moments(
    units: Units,
    z: Float[np.ndarray, "n dim"],
    centre: Float[np.ndarray, " dim"],
    spread: Float[np.ndarray, " dim"],
) -> Float[np.ndarray, "n moments"]:
    """1, and bounded stand-ins for the first and second moments."""
    is_angle = [axis.is_periodic for axis in units.boundaries]
    standardised = np.clip((z - centre) / spread, -_CLIP, _CLIP)
    columns = [np.ones(len(z)), np.where(is_angle, np.sin(z), standardised), np.cos(z[:, is_angle])]
    first = np.column_stack(columns).astype(np.float32)
    left, right = np.triu_indices(first.shape[1])
    return first[:, left] * first[:, right]


def _differences(
    network: NormalisedNetwork,
    phase: float,
    states: Float[np.ndarray, "chains dim"],
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "groups moments"], Float[np.ndarray, " moments"]]:
    """At one phase: the network's moments less each group's, and the moments' variances."""
    units, chains = network.units, len(states)
    z = units.scaled(units.wrapped(states))
    centre, spread = z.mean(axis=0), z.std(axis=0) + _LEAST_SPREAD
    of_paths = _moments(units, z, centre, spread) * units.contains_scaled(z)[:, None]

    # Each draw is paired with a random chain. Draws beyond the limits are gone, and count as zero.
    drawn, weights = network.weighted_draws(phase, rng.uniform(size=(chains, units.dim + 1)))
    weights = np.clip(weights * chains, -_LARGEST_WEIGHT, _LARGEST_WEIGHT)
    of_network = np.zeros_like(of_paths)
    rows = rng.permutation(chains)[: len(drawn)]
    of_network[rows] = _moments(units, units.scaled(drawn), centre, spread) * weights[:, None]
    by_group = (of_network - of_paths).reshape(_GROUPS, -1, of_paths.shape[1]).mean(axis=1)
    return by_group, of_paths.var(axis=0)


def compare_moments(
    network: NormalisedNetwork, fresh: Snapshots, rng: np.random.Generator
) -> MomentCheck:
    """In each part of the period, and over all of it."""
    chains = fresh.states.shape[1] // _GROUPS * _GROUPS
    frames = zip(fresh.phases, fresh.states[:, :chains].astype(float), strict=True)
    found = [_differences(network, phase, states, rng) for phase, states in frames]
    by_frame = np.array([differences for differences, _ in found], float)
    variances = np.mean([variance for _, variance in found], axis=0)

    part = (fresh.phases * _PARTS).astype(int)
    averages = [by_frame[part == number].mean(axis=0) for number in np.unique(part)]
    by_group = np.stack([*averages, by_frame.mean(axis=0)], axis=1)
    by_group /= np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    sizes, errors = np.abs(by_group.mean(axis=0)), by_group.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
    within_noise = np.all(sizes - _STANDARD_ERRORS * errors <= _POOR_MOMENT)
    passed = bool(within_noise and sizes.max() < _HOPELESS_MOMENT)
    return MomentCheck(sizes.max(), np.max(sizes / (errors + _LEAST_ERROR)), passed)
