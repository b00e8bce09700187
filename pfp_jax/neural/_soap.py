"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariance.

Residual losses are badly conditioned, and this takes far fewer steps on them than Adam does.
Optax does not have it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from pfp_jax._runtime._arrays import AnyArray

_MOMENTUM, _MEMORY = 0.95, 0.99
"""Adam's β₁ and β₂. The covariances forget at the same rate as the second moments."""
_REFRESH = 20
"""Steps between updates of the eigenbases, which change slowly except in the first few."""
_WIDEST = 512
"""The eigenvectors of a wider layer would cost more than they save."""
_EPSILON = 1e-12
"""Below Adam's usual 10⁻⁸, so that the small gradients along weak directions are scaled up too."""
_RELATIVE_SHIFT, _LEAST_SHIFT = 1e-7, 1e-30
"""Of a covariance's spectrum, so that the iteration leaves its null space as it was."""


class _Moments(NamedTuple):
    first: Float[AnyArray, "*shape"]
    second: Float[AnyArray, "*shape"]
    """In the eigenbasis."""
    covariances: tuple[Float[AnyArray, "n n"], ...]
    bases: tuple[Float[AnyArray, "n n"], ...]
    """One for the rows and one for the columns; none for an array that takes plain Adam steps."""


class _State(NamedTuple):
    steps: Int[Array, ""]
    moments: list[_Moments]


def _start(weights: Float[Array, " *shape"]) -> _Moments:
    is_preconditioned = weights.ndim == 2 and max(weights.shape) <= _WIDEST
    sizes = weights.shape if is_preconditioned else ()
    return _Moments(
        np.zeros(weights.shape, weights.dtype),
        np.zeros(weights.shape, weights.dtype),
        tuple(np.zeros((n, n), weights.dtype) for n in sizes),
        tuple(np.eye(n, dtype=weights.dtype) for n in sizes),
    )


def _step(
    gradient: Float[Array, " *shape"], old: _Moments, count: Int[Array, ""]
) -> tuple[Float[Array, " *shape"], _Moments]:
    def in_eigenbasis(a: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
        return old.bases[0].T @ a @ old.bases[1] if old.bases else a

    first = optax.incremental_update(gradient, old.first, 1 - _MOMENTUM)
    second = optax.incremental_update(in_eigenbasis(gradient) ** 2, old.second, 1 - _MEMORY)
    mean, mean_square = in_eigenbasis(first) / (1 - _MOMENTUM**count), second / (1 - _MEMORY**count)
    step = mean / (jnp.sqrt(mean_square) + _EPSILON)
    if not old.bases:
        return step, old._replace(first=first, second=second)
    products = (gradient @ gradient.T, gradient.T @ gradient)
    covariances = optax.incremental_update(products, old.covariances, 1 - _MEMORY)
    return old.bases[0] @ step @ old.bases[1].T, _Moments(first, second, covariances, old.bases)


def _refreshed(old: _Moments) -> _Moments:
    """One step of orthogonal iteration, which keeps each eigenvector near its old column."""
    bases = []
    for covariance, basis in zip(old.covariances, old.bases, strict=True):
        shift = _RELATIVE_SHIFT * jnp.trace(covariance) + _LEAST_SHIFT
        bases.append(jnp.linalg.qr(covariance @ basis + shift * basis)[0])
    return old._replace(bases=tuple(bases))


def scale_by_soap() -> optax.GradientTransformation:
    def init(parameters: optax.Params) -> _State:
        return _State(jnp.zeros((), jnp.int32), list(map(_start, jax.tree.leaves(parameters))))

    def update(
        gradients: optax.Updates, state: _State, params: optax.Params | None = None
    ) -> tuple[optax.Updates, _State]:
        leaves, structure = jax.tree.flatten(gradients)
        count = state.steps + 1
        pairs = [_step(*pair, count) for pair in zip(leaves, state.moments, strict=True)]
        moments = lax.cond(
            (count % _REFRESH == 0) | (count < _REFRESH),
            lambda moments: list(map(_refreshed, moments)),
            lambda moments: moments,
            [moments for _, moments in pairs],
        )
        return jax.tree.unflatten(structure, [step for step, _ in pairs]), _State(count, moments)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
