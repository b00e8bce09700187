"""The model."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import is_traced
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Axis, Boundary, Circle, Walls, boundaries_of

Time = Float[ArrayLike, ""]
State = Float[Array, "dim"]


class PeriodicSDE(eqx.Module):
    """dX = f(t, X) dt + σ(t, X) dW, with f and σ periodic in t.

    Args:
        drift: f, a function `(t, x)` giving shape `(dim,)`. Time comes first.
        diffusion: σ (not σσᵀ/2), a constant or a function `(t, x)`, giving a scalar, a `(dim,)`
            diagonal or a `(dim, m)` matrix. It may be degenerate.
        period: the period T. For a model that does not depend on time, any natural time scale.
        dim: the number of coordinates.
        interpretation: "ito" or "stratonovich".
        axes: maps a coordinate to its `Circle` or `Walls`; the others are lines.

    Either function may be a pytree with parameters (an Equinox module or a
    `jax.tree_util.Partial`). New values of those cause no recompilation.
    """

    drift: Any
    diffusion: Any
    _period: Any
    dim: int = eqx.field(static=True)
    interpretation: str = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)
    noise_shape: tuple[int, ...] = eqx.field(static=True)
    additive: bool = eqx.field(static=True)
    _fingerprint: str = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        period: Time,
        dim: int,
        *,
        interpretation: Literal["ito", "stratonovich"] = "ito",
        axes: Mapping[int, Circle | Walls] | tuple[Axis, ...] | None = None,
    ) -> None:
        if not callable(drift):
            raise TypeError(f"`drift` must be a function drift(t, x), but got {drift!r}.")
        self.dim = dim = _checks.count("dim", dim)
        self._period = period if is_traced(period) else np.array(_checks.positive("period", period))
        self.interpretation = _checks.choice(
            "interpretation", interpretation, ("ito", "stratonovich")
        )
        self.axes = _axis_tuple(axes, dim)
        self.drift = _tracing.as_pytree(drift)
        self.diffusion = _diffusion_pytree(diffusion)
        _tracing.output_shape(
            "drift", self.drift, dim, lambda s: s == (dim,) or (dim, s) == (1, ()), "shape (dim,)"
        )
        self.noise_shape = _tracing.output_shape(
            "diffusion",
            self.diffusion,
            dim,
            lambda s: s == () or (s[0] == dim and len(s) <= 2 and 0 not in s),
            "a scalar, shape (dim,) or shape (dim, m)",
        )
        self.additive = not _tracing.depends_on(self.diffusion, 1, dim)
        self._fingerprint = _tracing.fingerprint((self.drift, self.diffusion), dim)

    @property
    def period(self) -> Any:
        """T: a float, or a tracer inside a JAX transformation."""
        return self._period if is_traced(self._period) else float(self._period)

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """`axes`, with an object for each line too."""
        return boundaries_of(self.axes)

    @property
    def noise_dim(self) -> int:
        """The number of independent Wiener processes."""
        return self.noise_shape[1] if len(self.noise_shape) == 2 else self.dim

    def noise(self, t: Time, x: State) -> Float[Array, " dim *m"]:
        """σ as a matrix, or as its diagonal when it was given as a scalar or a diagonal."""
        sigma = _tracing.call(self.diffusion, t, x)
        return sigma if sigma.ndim == 2 else jnp.broadcast_to(sigma, (self.dim,))

    def noise_matrix(self, t: Time, x: State) -> Float[Array, "dim m"]:
        sigma = self.noise(t, x)
        return sigma if sigma.ndim == 2 else jnp.diag(sigma)

    def covariance(self, t: Time, x: State) -> Float[Array, "dim dim"]:
        """Σ = σσᵀ."""
        sigma = self.noise_matrix(t, x)
        return jnp.matmul(sigma, sigma.T, precision="highest")

    def ito_drift(self, t: Time, x: State) -> State:
        """The drift of the Itô equation with the same law."""
        return self._drift_as("ito", t, x)

    def stratonovich_drift(self, t: Time, x: State) -> State:
        """The drift of the Stratonovich equation with the same law."""
        return self._drift_as("stratonovich", t, x)

    def _drift_as(self, interpretation: str, t: Time, x: State) -> State:
        drift = _tracing.call(self.drift, t, x).reshape(self.dim)
        if self.additive or interpretation == self.interpretation:
            return drift
        slopes = jax.jacfwd(self.noise_matrix, argnums=1)(t, x)
        shift = jnp.sum(slopes * self.noise_matrix(t, x).T, axis=(1, 2)) / 2
        return drift + shift if interpretation == "ito" else drift - shift

    def _astype(self, dtype: Any) -> Self:
        """The same model with copies of its parameters, in the given precision."""
        floats, rest = eqx.partition(self, eqx.is_inexact_array)
        return eqx.combine(jax.tree.map(lambda leaf: np.array(leaf, dtype), floats), rest)

    def __repr__(self) -> str:
        axes = {index: axis for index, axis in enumerate(self.axes) if axis is not None}
        return (
            f"{type(self).__name__}(dim={self.dim}, period={self._period}, "
            f"interpretation={self.interpretation!r}, axes={axes})"
        )


def _diffusion_pytree(diffusion: Any) -> Any:
    try:
        tree = _tracing.as_pytree(diffusion)
    except (TypeError, ValueError):
        tree = np.array(np.nan)
    if isinstance(tree, np.ndarray) and not np.isfinite(tree).all():
        raise ValueError(
            f"`diffusion` must be a function diffusion(t, x) or a finite scalar, vector or matrix, "
            f"but got {diffusion!r}."
        )
    return tree


def _axis_tuple(axes: Any, dim: int) -> tuple[Axis, ...]:
    if isinstance(axes, tuple) and len(axes) == dim:
        axes = dict(enumerate(axes))
    axes = {} if axes is None else axes
    if not isinstance(axes, Mapping) or not all(
        index in range(dim) and isinstance(axis, Axis) for index, axis in axes.items()
    ):
        raise ValueError(
            f"`axes` must map coordinates from 0 to {dim - 1} to pfp.Circle or pfp.Walls, as in "
            f"{{0: pfp.Circle(0, 1)}}, but got {axes!r}."
        )
    return tuple(axes.get(index) for index in range(dim))
