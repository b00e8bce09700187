"""What a log-density network sees of time: a few harmonics, and whatever else the forcing has."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax.core import _fourier
from pfp_jax.core._coefficients import coefficients, some_rows
from pfp_jax.core._forcing import find_jumps, sample_phases, signal_at, typical_sizes
from pfp_jax.core._sde import PeriodicSDE

HARMONICS = 4
"""The network's nonlinearity makes the next few from these."""
_FADING_RATE = 30
"""Per period. A jump's bump peaks this soon after it, on a scale that the harmonics lack."""
_PROBE_STATES = 4
"""Several, since a forcing may vanish at any one state."""
_MAX_JUMPS = 16
"""More than this in a period are taken for a rough but continuous forcing."""
_JUMP_DIGITS = 7
"""Phases that float32 cannot tell apart are one jump."""
_MAX_FAST_HARMONICS, _HIGHEST_HARMONIC = 4, 256
"""Each is two more inputs, and a faster one would have too few snapshots in each of its cycles."""
_RISE, _ABOVE_JUMPS, _LEAST_STRENGTH = 3, 2, 0.02
"""A fast harmonic stands this many times above the spectrum's dip before it, and above what jumps
explain, and is at least this share of the forcing."""


def time_features(
    phase: Float[Array, ""],
    harmonics: int,
    fast_harmonics: tuple[int, ...],
    jumps: tuple[float, ...],
) -> list[Float[Array, " _"]]:
    """The first harmonics, each fast one, and for each jump a bump that starts with a kink.

    Higher harmonics enter more weakly, so that a new network varies slowly in time.
    """
    damping = np.tile(1 / np.arange(1, harmonics + 1, dtype=np.float32), 2)
    parts = [_fourier.fourier_basis(phase, harmonics)[1:] * damping]
    if fast_harmonics:
        angles = phase * (2 * np.pi * np.array(fast_harmonics, np.float32))
        parts += [jnp.cos(angles) / HARMONICS, jnp.sin(angles) / HARMONICS]
    if jumps:
        since = phase - np.array(jumps, np.float32)
        age = since - jnp.floor(since)
        parts.append(_FADING_RATE * age * jnp.exp(1 - _FADING_RATE * age) * (1 - age))
    return parts


def _fast_harmonics(samples: Float[np.ndarray, "phases channels"]) -> tuple[int, ...]:
    """The strongest harmonics at which the spectrum rises again, by more than jumps explain."""
    spectra = np.abs(np.fft.rfft(samples / typical_sizes(samples), axis=0)) / len(samples)
    strength = spectra.max(axis=1)
    candidates = np.arange(HARMONICS + 1, _HIGHEST_HARMONIC + 1)

    # Harmonics are taken in pairs, as a symmetric forcing lacks every other one. Entry j is the
    # pair (j + 1, j + 2), so the last that lies wholly below harmonic k is entry k − 3.
    pairs = np.maximum(strength[1:-1], strength[2:])
    dip_before = np.minimum.accumulate(pairs)[candidates - 3]
    # The spectrum of jumps falls as 1/k, and the next two octaves show its size.
    beyond = np.arange(_HIGHEST_HARMONIC + 1, 4 * _HIGHEST_HARMONIC)
    from_jumps = np.max(beyond * strength[beyond]) / candidates

    threshold = np.maximum(_RISE * dip_before, _ABOVE_JUMPS * from_jumps).clip(_LEAST_STRENGTH)
    found = candidates[strength[candidates] > threshold]
    strongest = found[np.argsort(-strength[found])[:_MAX_FAST_HARMONICS]]
    return tuple(sorted(strongest.tolist()))


def jumps_and_fast_harmonics(
    sde: PeriodicSDE, states: Float[np.ndarray, "n dim"]
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The phases at which the coefficients jump, and their fast harmonics, at a few states."""
    signal = functools.partial(signal_at, coefficients, sde, some_rows(states, _PROBE_STATES))
    samples = signal(sample_phases())
    jumps = np.unique(find_jumps(signal, samples).round(_JUMP_DIGITS) % 1)
    kept = tuple(jumps.tolist()) if len(jumps) <= _MAX_JUMPS else ()
    return kept, _fast_harmonics(samples)
