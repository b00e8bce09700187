"""Figures of results. Each function returns a Matplotlib figure, and can draw into an `ax`."""

from pfp_jax.plot._averages import through_period
from pfp_jax.plot._densities import animate, error_map, heat_map, surface
from pfp_jax.plot._fits import fitted_record
from pfp_jax.plot._passages import passage
from pfp_jax.plot._rates import prefactor, survival
from pfp_jax.plot._spectra import eigenfunction, exponents
from pfp_jax.plot._statistics import correlation, cycle, power_spectrum

__all__ = [
    "animate",
    "correlation",
    "cycle",
    "eigenfunction",
    "error_map",
    "exponents",
    "fitted_record",
    "heat_map",
    "passage",
    "power_spectrum",
    "prefactor",
    "surface",
    "survival",
    "through_period",
]
