"""Coupling kernels: pure functions `(sde, t, dt, x, y, noise) -> Pair` that step two copies."""

from pfp_jax.coupling._kernels import (
    Mixture,
    Pair,
    draw_noise,
    independent,
    maximal,
    reflection,
    synchronous,
)

__all__ = [
    "Mixture",
    "Pair",
    "draw_noise",
    "independent",
    "maximal",
    "reflection",
    "synchronous",
]
