"""The Fokker–Planck operator of any function, by automatic differentiation.

With Σ = σσᵀ and the Itô drift f, the product rule turns the divergence form into

    −∂ₜu − ∇·(fu) + ½ ∇∇:(Σu) = −∂ₜu − (f − ∇·Σ)·∇u + ½ Σ:∇²u − cu,    c = ∇·f − ½ ∇∇:Σ,

in which the derivatives of u stand apart from those of the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._sde import PeriodicSDE, State, Time


class Coefficients(NamedTuple):
    """f, ∇·Σ, σ and c at one time and state."""

    drift: Float[Array, " dim"]
    covariance_divergence: Float[Array, " dim"]
    noise: Float[Array, "dim m"]
    reaction: Float[Array, ""]


def expanded_coefficients(sde: PeriodicSDE, t: Time, x: State) -> Coefficients:
    def covariance_divergence(x: State) -> State:
        if sde.additive:
            return jnp.zeros_like(x)
        return jnp.einsum("ijj->i", jax.jacfwd(sde.covariance, argnums=1)(t, x))

    def transport(x: State) -> State:
        return sde.ito_drift(t, x) - covariance_divergence(x) / 2

    reaction = jnp.trace(jax.jacfwd(transport)(x))
    return Coefficients(
        sde.ito_drift(t, x), covariance_divergence(x), sde.noise_matrix(t, x), reaction
    )


def fokker_planck_residual(
    sde: PeriodicSDE,
    u: Callable[[Time, State], Float[ArrayLike, ""]],
    t: Time,
    x: Float[ArrayLike, " dim"],
) -> Float[Array, ""]:
    """𝓛u = −∂ₜu − ∇·(fu) + ½ ∇∇:(Σu) at one point, by `jax.hessian`.

    Here f is the Itô drift and Σ = σσᵀ. It is zero where u solves the Fokker–Planck equation, and
    is what the rows of `pfp.fokker_planck_matrix` approximate. Its mean square is the loss L₁ of
    the paper's Algorithm 1. It says nothing of the flux through a wall.

    Args:
        sde: the model.
        u: a twice differentiable JAX function `u(t, x)` that gives one number, such as a network
            or a `NeuralDensity`.
        t: one time.
        x: one state, of shape `(dim,)`. Use `jax.vmap` for many points.

    Returns:
        𝓛u at `(t, x)`, one number.

    Examples:
        dX = −X dt + dW has a density proportional to exp(−x²), and not to exp(−x²/2).

        >>> sde = pfp.PeriodicSDE(lambda t, x: -x, 1.0, period=1.0, dim=1)
        >>> for width in (1, 2):
        ...     u = lambda t, x: jnp.exp(-x[0] ** 2 / width)
        ...     print(f"{pfp.kernels.fokker_planck_residual(sde, u, 0.0, [0.0]):.1f}")
        0.0
        0.5
    """
    _checks.instance("sde", sde, PeriodicSDE)
    refuse_absorbing(sde, "pfp.kernels.fokker_planck_residual")
    if not callable(u):
        raise TypeError(f"`u` must be a function u(t, x), but got {type(u).__name__}.")
    x = jnp.asarray(x)
    if jnp.ndim(t) != 0 or x.shape != (sde.dim,):
        raise ValueError(
            f"`t` must be one time and `x` one state of shape ({sde.dim},), but they have shapes "
            f"{jnp.shape(t)} and {x.shape}. Use jax.vmap for many points."
        )
    dtype = jnp.result_type(t, x, float)
    t, x = jnp.asarray(t, dtype), x.astype(dtype)

    def scalar(t: Time, x: State) -> Float[Array, ""]:
        value = jnp.asarray(u(t, x))
        if value.size != 1:
            raise ValueError(f"`u(t, x)` must give one number, but gives shape {value.shape}.")
        return value.reshape(())

    with jax.default_matmul_precision("highest"):
        drift, covariance_divergence, noise, reaction = expanded_coefficients(sde, t, x)
        value, (time_derivative, gradient) = jax.value_and_grad(scalar, argnums=(0, 1))(t, x)
        hessian = jax.hessian(scalar, argnums=1)(t, x)
        advection = (drift - covariance_divergence) @ gradient
        diffusion = jnp.sum(noise @ noise.T * hessian) / 2
    return -time_derivative - advection + diffusion - reaction * value
