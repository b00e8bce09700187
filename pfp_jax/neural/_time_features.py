"""What a log-density network sees of time: a few harmonics, and whatever else the forcing has."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax.core import _fourier
from pfp_jax.core._coefficients import coefficients, some_rows
from pfp_jax.core._forcing import find_jumps, sample_phases, signal_at, typical_sizes
from pfp_jax.core._sde import PeriodicSDE

HARMONICS = 4
_FADING_RATE = 30
_MOST_JUMPS = 16
"""More than this in a period are taken for a rough but continuous forcing."""
_MOST_TONES, _HIGHEST_TONE = 4, 256


def time_features(
    phase: Float[Array, ""], harmonics: int, tones: tuple[int, ...], jumps: tuple[float, ...]
) -> list[Float[Array, " _"]]:
    """The first harmonics, each faster tone, and for each jump a bump that starts with a kink.

    Higher harmonics enter more weakly, so that a new network varies slowly in time.
    """
    damping = np.tile(1 / np.arange(1, harmonics + 1, dtype=np.float32), 2)
    parts = [_fourier.fourier_basis(phase, harmonics)[1:] * damping]
    if tones:
        angles = phase * (2 * np.pi * np.array(tones, np.float32))
        parts += [jnp.cos(angles) / HARMONICS, jnp.sin(angles) / HARMONICS]
    if jumps:
        since = phase - np.array(jumps, np.float32)
        age = since - jnp.floor(since)
        parts.append(_FADING_RATE * age * jnp.exp(1 - _FADING_RATE * age) * (1 - age))
    return parts


def _tones(samples: Float[np.ndarray, "phases channels"]) -> tuple[int, ...]:
    """The strongest harmonics at which the spectrum rises again, by more than jumps explain."""
    spectra = np.abs(np.fft.rfft(samples / typical_sizes(samples), axis=0)) / len(samples)
    strength, numbers = spectra.max(axis=1), np.arange(HARMONICS + 1, _HIGHEST_TONE + 1)
    lowest_before = np.minimum.accumulate(np.maximum(strength[1:-1], strength[2:]))[numbers - 3]
    beyond = np.arange(_HIGHEST_TONE + 1, 4 * _HIGHEST_TONE)
    from_jumps = np.max(beyond * strength[beyond]) / numbers  # their spectrum falls as 1/k
    found = numbers[strength[numbers] > np.maximum(3 * lowest_before, 2 * from_jumps).clip(0.02)]
    return tuple(sorted(found[np.argsort(-strength[found])[:_MOST_TONES]].tolist()))


def jumps_and_tones(
    sde: PeriodicSDE, states: Float[np.ndarray, "n dim"]
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The phases at which the coefficients jump, and their fast tones, at a few of the states."""
    signal: Callable[..., Any] = functools.partial(
        signal_at, coefficients, sde, some_rows(states, 4)
    )
    samples = signal(sample_phases())
    jumps = np.unique(find_jumps(signal, samples).round(7) % 1)
    return tuple(jumps.tolist()) if len(jumps) <= _MOST_JUMPS else (), _tones(samples)
