"""The Fokker–Planck equation at scattered points, in a network's own coordinates.

With Σ = σσᵀ, it reads 𝓛u + c u = 0, where

    𝓛 = ∂ₜ + (f − ∇·Σ)·∇ − ½ Σ:∇²,    c = ∇·f − ½ ∇∇:Σ,

and for φ = log u it reads 𝓛φ + c − ½ |σᵀ∇φ|² = 0. The coefficients are found beforehand in
float64, so the training kernels never call the model.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._coefficients import in_chunks
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._residual import Coefficients, expanded_coefficients
from pfp_jax.neural._units import Units


class Equation(NamedTuple):
    """The coefficients at some points, with time counted in periods."""

    points: Float[AnyArray, "... n"]
    velocity: Float[AnyArray, "... n"]
    directions: Float[AnyArray, "... m n"]
    growth: Float[AnyArray, "..."]
    """c."""

    @property
    def is_defined(self) -> Bool[np.ndarray, " points"]:
        return np.isfinite(sum(a.reshape(len(a), -1).sum(axis=1) for a in self))


@eqx.filter_jit
def _coefficients(
    sde: PeriodicSDE, t: Float[AnyArray, " points"], x: Float[AnyArray, "points dim"]
) -> Coefficients:
    return jax.vmap(lambda t, x: expanded_coefficients(sde, t, x))(t, x)


def _in_units(sde: PeriodicSDE, units: Units, points: np.ndarray) -> list[np.ndarray]:
    times = points[:, 0] * np.float64(sde.period)
    drift, spreading, noise, growth = in_chunks(_coefficients, sde, times, units.states(points))
    period, scale = sde.period, units.scale
    noise = noise.swapaxes(1, 2) * (period**0.5 / scale)
    return [drift * (period / scale), spreading * (period / scale), noise, growth * period]


def equation_at(
    sde: PeriodicSDE,
    units: Units,
    points: Float[np.ndarray, "points n"],
    normals: Float[np.ndarray, "points dim"] | None = None,
) -> Equation:
    """The equation at each point; but where a point has a normal, that the flux along it is zero.

    The flux over u is f − ½ ∇·Σ − ½ Σ∇φ, which has the same form with no second derivatives.
    """
    drift, spreading, directions, growth = _in_units(sde, units, points)
    velocity = np.column_stack([np.ones(len(points)), drift - spreading])
    if normals is not None and (rows := normals.any(axis=1)).any():
        across = np.einsum("nki,nkj,nj->ni", directions[rows], directions[rows], normals[rows])
        velocity[rows] = np.pad(-across / 2, ((0, 0), (1, 0)))
        growth[rows] = np.sum((drift - spreading / 2)[rows] * normals[rows], axis=1)
        directions[rows] = 0
    if directions.shape[1] > sde.dim:  # fewer directions give the same Σ
        directions = np.linalg.qr(np.nan_to_num(directions)).R
    arrays = points, velocity, np.pad(directions, ((0, 0), (0, 0), (1, 0))), growth
    with np.errstate(over="ignore"):
        return Equation(*(array.astype(np.float32) for array in arrays))


def typical_rate(equation: Equation) -> Float[np.ndarray, ""]:
    """The size of the equation's terms: of c, or of the diffusion where there is little c."""
    sizes = np.abs(equation.growth), np.sum(np.square(equation.directions), axis=(-2, -1)) / 2
    # The cap tames a coefficient that is singular at a wall.
    return np.array(max(np.minimum(a, np.percentile(a, 85)).mean() for a in sizes), np.float32)
