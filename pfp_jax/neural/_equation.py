"""The Fokker–Planck equation at scattered points, in a network's own coordinates.

With Σ = σσᵀ, it reads 𝓓u + c u = 0, where

    𝓓 = ∂ₜ + (f − ∇·Σ)·∇ − ½ Σ:∇²,    c = ∇·f − ½ ∇∇:Σ,

and for φ = log u it reads 𝓓φ + c − ½ |σᵀ∇φ|² = 0. So 𝓓u + c u is −T times
`fokker_planck_residual`, as time is counted in periods here. The coefficients are found beforehand
in float64, so the training kernels never call the model.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._coefficients import in_chunks
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._loop import compiled
from pfp_jax.neural._residual import Coefficients, expanded_coefficients
from pfp_jax.neural._units import Units

_CAP_PERCENTILE = 85
"""A mean is capped here, to tame a coefficient that is singular at a wall."""


class Equation(NamedTuple):
    """The coefficients at some points. Vectors have n = 1 + dim entries, the phase's first."""

    points: Float[AnyArray, "*batch n"]
    velocity: Float[AnyArray, "*batch n"]
    """The coefficients of the first derivatives in 𝓓."""
    directions: Float[AnyArray, "*batch m n"]
    """The columns of σ."""
    reaction: Float[AnyArray, " *batch"]
    """c."""

    @property
    def is_defined(self) -> Bool[np.ndarray, " points"]:
        return np.isfinite(sum(array.reshape(len(array), -1).sum(axis=1) for array in self))


def _coefficients_kernel(
    sde: PeriodicSDE, t: Float[AnyArray, " points"], x: Float[AnyArray, "points dim"]
) -> Coefficients:
    return jax.vmap(lambda t, x: expanded_coefficients(sde, t, x))(t, x)


def equation_at(
    sde: PeriodicSDE,
    units: Units,
    points: Float[np.ndarray, "points n"],
    normals: Float[np.ndarray, "points dim"] | None = None,
) -> Equation:
    """The equation at each point; but where a point has a normal, that the flux along it is zero.

    The flux over u is f − ½ ∇·Σ − ½ Σ∇φ, which has the same form with no second derivatives.
    """
    period, times = sde.period, points[:, 0] * np.float64(sde.period)
    found = in_chunks(compiled(_coefficients_kernel), sde, times, units.states(points))
    drift, divergence, noise, reaction = found
    drift, divergence = drift * (period / units.scale), divergence * (period / units.scale)
    directions, reaction = noise.swapaxes(1, 2) * (period**0.5 / units.scale), reaction * period
    velocity = np.column_stack([np.ones(len(points)), drift - divergence])

    if normals is not None and normals.any():
        on_wall = normals.any(axis=1)
        columns, normal = directions[on_wall], normals[on_wall]
        conormal = np.einsum("nki,nkj,nj->ni", columns, columns, normal)  # Σn
        velocity[on_wall, 0], velocity[on_wall, 1:] = 0, -conormal / 2
        reaction[on_wall] = np.sum((drift - divergence / 2)[on_wall] * normal, axis=1)
        directions[on_wall] = 0

    if directions.shape[1] > sde.dim:  # fewer directions give the same Σ
        directions = np.linalg.qr(np.nan_to_num(directions)).R
    directions = np.pad(directions, ((0, 0), (0, 0), (1, 0)))  # the phase has no noise
    with np.errstate(over="ignore"):  # `is_defined` finds what overflows
        return Equation(*(a.astype(np.float32) for a in (points, velocity, directions, reaction)))


def typical_rate(equation: Equation) -> Float[np.ndarray, ""]:
    """The size of the equation's terms: of c, or of the diffusion where there is little c."""

    def capped_mean(sizes: Float[np.ndarray, " *batch"]) -> float:
        return np.minimum(sizes, np.percentile(sizes, _CAP_PERCENTILE)).mean()

    diffusion = np.sum(np.square(equation.directions), axis=(-2, -1)) / 2
    return np.array(max(capped_mean(np.abs(equation.reaction)), capped_mean(diffusion)), np.float32)
