"""Figures of results. Each function returns a Matplotlib figure, and can draw into an `ax`."""

from pfp_jax.plot._densities import animate, error_map, heat_map, surface
from pfp_jax.plot._rates import prefactor, survival

__all__ = ["animate", "error_map", "heat_map", "prefactor", "surface", "survival"]
