"""Finding the phases at which a model's forcing jumps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._sde import PeriodicSDE

_SAMPLES = 8192

Signal = Callable[[np.ndarray], Float[np.ndarray, "phases channels"]]
"""Some of a model's coefficients, as a function of the phase."""


def signal_at(
    evaluate: Callable[..., Any],
    sde: PeriodicSDE,
    states: Float[np.ndarray, "n dim"],
    phases: np.ndarray,
) -> Float[AnyArray, "phases channels"]:
    """The coefficients at a few states, which show how the forcing varies over the period."""
    drift, covariance = evaluate(sde, phases[:, None], states)
    return namespace(drift).concatenate(
        [a.reshape(len(phases), -1) for a in (drift, covariance)], axis=1
    )


def sample_phases() -> Float[np.ndarray, " samples"]:
    return (np.arange(_SAMPLES) + 0.382) / _SAMPLES


def typical_sizes(samples: np.ndarray) -> np.ndarray:
    """Each channel's typical variation, floored so that rounding never looks like a jump."""
    size = np.abs(samples - samples.mean(axis=0)).mean(axis=0)
    return np.maximum(size, 0.02 * np.abs(samples).max(axis=0)) + 1e-300


def find_jumps(signal: Signal, samples: np.ndarray) -> np.ndarray:
    """The phases at which the signal jumps, found by bisection from outlying differences."""
    size = typical_sizes(samples)

    def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs((a - b) / size).max(axis=1)

    steps = (np.roll(samples, -1, axis=0) - samples) / size
    # A jump stands out from the differences on both sides of it; a slope does not.
    excess = np.minimum(*(np.abs(steps - np.roll(steps, side, axis=0)) for side in (1, -1)))
    low = sample_phases()[excess.max(axis=1) > 1e-4]
    if not len(low):
        return low
    width, left, right = 1 / _SAMPLES, signal(low), signal(low + 1 / _SAMPLES)
    while width > 1e-13:
        width /= 2
        middle = signal(low + width)
        later = gap(middle, left) < gap(middle, right)
        low = low + width * later
        left, right = (
            np.where(later[:, None], middle, left),
            np.where(later[:, None], right, middle),
        )
    return low[gap(left, right) > 1e-5] % 1
