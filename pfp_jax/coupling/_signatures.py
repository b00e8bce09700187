"""A few numbers that tell one model, or one custom kernel, from another.

They are averages of values at fixed points. Values, unlike code, stay the same from one process or
release of JAX to the next; and unlike a digest, they can be computed under `jit` and compared to
within rounding.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._boundaries import folded
from pfp_jax.core._coefficients import (
    coefficients,
    has_tracers,
    scattered_phases,
    traced_coefficients,
)
from pfp_jax.core._identity import digest
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.coupling._kernels import Kernel, Noise, noise_from_bits, noise_width
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import euler_mean, times_noise
from pfp_jax.sampling._streams import full_precision

_RADII = np.array([0.3, 1.0, 3.0])
"""Of the boxes in which the model is read, in units of the region's half-width."""
_MODEL_POINTS = 64
"""In each box. Every model of a batch under vmap pays for them."""
_MODEL_TOLERANCE = 2e-5
"""Relative. Far above float32's rounding of an average, and far below any sampling error."""
_KERNEL_POINTS = 2048
"""So that one pair treated differently moves an average by more than the tolerance."""
KERNEL_DECIMALS = 4
"""To which two signatures of a kernel must agree."""
_SEPARATIONS = (0.03, 100.0)
"""In a step's deviations: from copies that nearly always meet, to several periods' diffusion."""
_PROBE_STEP = 1e-3
"""In periods. It is fixed, since runs with different steps may be merged."""
_LARGEST = 1e30
"""Larger values are cut to this, so that float32 and float64 agree on them."""


def _uniform(label: int, *shape: int) -> Float[np.ndarray, "..."]:
    """Fixed numbers between −1 and 1, from bits that NumPy promises never to change."""
    return np.random.Philox(label).random_raw(shape) / 2**63 - 1


def _bounded(values: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    xp = namespace(values)
    return xp.arcsinh(xp.clip(xp.nan_to_num(values), -_LARGEST, _LARGEST))


class Region(eqx.Module):
    """A box that holds the starts, widened by how far the noise carries a path in one period."""

    centre: Float[AnyArray, " dim"]
    half_width: Float[AnyArray, " dim"]

    def points(self, sde: PeriodicSDE, unit: Float[np.ndarray, "... dim"]) -> AnyArray:
        """From points of the box [−1, 1] to points at which the model is defined."""
        points = self.centre + self.half_width * unit
        columns = [axis.clip(points[..., i]) for i, axis in enumerate(sde.boundaries)]
        return namespace(points).stack(columns, axis=-1)


def _evaluate(sde: PeriodicSDE, phases: np.ndarray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    if not (has_tracers(sde) or is_traced(x)):
        return coefficients(sde, phases, x)
    with full_precision():
        return traced_coefficients(sde, phases, x)


def region_of(sde: PeriodicSDE, starts: Sequence[Float[AnyArray, "_ dim"]]) -> Region:
    points = namespace(starts).concatenate(starts)
    low, high = points.min(axis=0), points.max(axis=0)
    covariance = _evaluate(sde, scattered_phases(_MODEL_POINTS), points[0])[1]
    xp = namespace(covariance, points, sde.period)
    variance = xp.nan_to_num(xp.diagonal(covariance, axis1=1, axis2=2), posinf=0).mean(axis=0)
    half_width = (high - low) / 2 + xp.sqrt(variance * sde.period)
    return Region((low + high) / 2, xp.where(half_width > 0, half_width, 1))


def model_signature(sde: PeriodicSDE, region: Region) -> Float[AnyArray, " 14"]:
    """Positive numbers: two for each coefficient in each box, the region's size, and the axes."""
    unit = _RADII[:, None, None] * _uniform(0, len(_RADII), _MODEL_POINTS, sde.dim)
    drift, covariance = _evaluate(sde, scattered_phases(_MODEL_POINTS), region.points(sde, unit))
    xp, width = namespace(drift, covariance, region), region.half_width
    parts = []
    for rates in (drift / width, covariance / width / width[:, None]):
        values = _bounded(rates * sde.period).reshape(len(_RADII), -1)
        weights, size = _uniform(1, *values.shape), xp.abs(values)
        parts.append(((1 + weights) * size).mean(axis=1))
        parts.append((weights * values + size).mean(axis=1))  # sees a change of sign
    axes = int(digest(sde.boundaries), 16) / 2**64
    return xp.concatenate([*parts, xp.stack([xp.exp(xp.log(width).mean()), axes])])


@eqx.filter_jit
def kernel_signature(sde: PeriodicSDE, kernel: Kernel, region: Region) -> Float[Array, " 5"]:
    """What the kernel does to pairs near and far apart, and the values of its own parameters."""
    dtype = region.centre.dtype
    dt = jnp.asarray(_PROBE_STEP * sde.period, dtype)

    def outcome(t: Time, x: State, offset: Array, noise: Noise) -> Float[Array, " 4"]:
        y = folded(sde.axes, x + times_noise(sde.noise(t, x) * jnp.sqrt(dt), offset))
        pair = kernel(sde, t, dt, x, y, noise)
        moves = []
        for start, end in ((x, pair.x), (y, pair.y)):
            deviation = jnp.sqrt(jnp.diagonal(sde.covariance(t, start)) * dt)
            move = end - folded(sde.axes, euler_mean(sde, t, dt, start))
            moves.append(jnp.nan_to_num(jnp.tanh(move / deviation)))
        return jnp.stack([pair.met, moves[0].mean(), moves[1].mean(), (moves[0] * moves[1]).mean()])

    count = _KERNEL_POINTS
    t = jnp.asarray(scattered_phases(count) * sde.period, dtype)
    x = region.points(sde, _uniform(2, count, sde.dim)).astype(dtype)
    offsets = np.geomspace(*_SEPARATIONS, count)[:, None] * _uniform(3, count, sde.noise_dim)
    noise = noise_from_bits(list(jnp.asarray(_noise.words((0,), 0, count, noise_width(sde)).T)))
    with full_precision():
        outcomes = jax.vmap(outcome)(t, x, offsets.astype(dtype), noise)
    averages = (outcomes * (2 + _uniform(4, *outcomes.shape))).mean(axis=0)

    leaves = [leaf for leaf in jax.tree.leaves(kernel) if _is_numeric(leaf)]
    parameters = sum(
        (
            _bounded(jnp.ravel(jnp.asarray(leaf)).real.astype(dtype))
            * (2 + _uniform(5 + i, np.size(leaf)))
        ).mean()
        for i, leaf in enumerate(leaves)
        if np.size(leaf)
    )
    return jnp.append(averages, parameters)


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    return isinstance(leaf, int | float)


def same_model(first: Sequence[float], second: Sequence[float]) -> bool:
    return bool(np.allclose(first, second, rtol=_MODEL_TOLERANCE, atol=0))


def same_kernel(first: Sequence[float], second: Sequence[float]) -> bool:
    return bool(np.allclose(first, second, rtol=0, atol=10.0**-KERNEL_DECIMALS))
