"""Coupling kernels: pure functions `(sde, t, dt, x, y, noise) -> Pair` for one step of two copies."""

from pfp_jax.coupling._kernels import (
    Mixture,
    Noise,
    Pair,
    draw_noise,
    independent,
    maximal,
    reflection,
    synchronous,
)

__all__ = [
    "Mixture",
    "Noise",
    "Pair",
    "draw_noise",
    "independent",
    "maximal",
    "reflection",
    "synchronous",
]
