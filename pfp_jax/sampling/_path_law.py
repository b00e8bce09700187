"""The law of X(t), read from the states of many paths at some times."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core._density import Time
from pfp_jax.core._errors import warn
from pfp_jax.core._observable import Function, Observable

_STENCIL = 4
_ON_FRAME = 1e-4
"""The share of the gap between two frames within which a time is that of a frame."""
_DRAWN_PATHS = 8192
"""Enough for a picture."""
_SHOWN = (0.001, 0.999)
"""The quantiles that a picture spans."""
_PAIRS = 2**22
"""Of a point and a path, in one batch of a kernel estimate: 16 MB for each coordinate."""
_LEAST_SPREAD = 1e-6
"""As a share of the states' size, so that paths from one point still have a kernel."""


class Kind(NamedTuple):
    """How a kernel meets the ends of one coordinate."""

    wraps: bool
    low_image: int
    """The sign of its image in the low wall: −1 if the density vanishes there, 0 if no wall is."""
    high_image: int


def _kernel_sum(
    kinds: tuple[Kind, ...], states: Array, present: Array, ends: Array, points: Array
) -> Float[Array, " points"]:
    """The mean over all paths of a standard Gaussian about each, with its images in the walls."""

    def at(point: Float[Array, " dim"]) -> Array:
        exponent, factor = jnp.zeros_like(present), present
        for i, kind in enumerate(kinds):
            gap, (low, high) = point[i] - states[i], ends[:, i]
            if kind.wraps:
                gap -= (high - low) * jnp.round(gap / (high - low))
            for sign, wall in zip(kind[1:], (low, high), strict=True):
                if sign:
                    depths = (point[i] - wall) * (states[i] - wall)
                    factor *= 1 + sign * jnp.exp(-2 * jnp.maximum(depths, 0))
            exponent += gap**2 / 2
        return (factor * jnp.exp(-exponent)).mean()

    return jax.lax.map(at, points, batch_size=max(_PAIRS // len(present), 1))


_compiled_kernel_sum = jax.jit(_kernel_sum, static_argnums=0)


def kernel_estimate(
    kinds: tuple[Kind, ...],
    states: Float[AnyArray, "paths dim"],
    ends: Float[AnyArray, "2 dim"],
    x: Float[AnyArray, "points dim"],
    widening: float = 1.0,
) -> Float[AnyArray, " points"]:
    """A density, with Scott's bandwidth. States that are NaN count, but add nothing.

    Along lines the kernel has the sample's correlations, and the sample is shrunk to keep its
    covariance, so a Gaussian law has no bias.
    """
    xp, dim = namespace(states, ends, x), len(kinds)
    present = _are_present(states)
    count = xp.maximum(present.sum(), 2)
    states = xp.where(present[:, None], states.astype(float), 0)
    centre = states.sum(axis=0) / xp.maximum(present.sum(), 1)
    offsets = xp.where(present[:, None], states - centre, 0)
    is_line = np.array([not any(kind) for kind in kinds])
    covariance = (
        contract(offsets.T, offsets)
        / count
        * (np.outer(is_line, is_line) | np.eye(dim, dtype=bool))
    )
    spread = xp.sqrt(xp.diag(covariance))
    least = _LEAST_SPREAD * xp.where(spread + abs(centre) > 0, spread + abs(centre), 1)
    share = xp.minimum(widening * count ** (-1 / (dim + 4)), 1)
    scale = share * xp.linalg.cholesky(covariance + xp.diag(least**2))
    whiten = xp.linalg.inv(scale).T
    shrunk = offsets * xp.where(is_line, xp.sqrt(1 - share**2), 1)
    walls = xp.where(is_line, 0, (ends - centre) / xp.diag(scale))
    whitened = (
        contract(shrunk, whiten).T,
        present.astype(float),
        walls,
        contract(x - centre, whiten),
    )
    sums = _compiled_kernel_sum(kinds, *whitened)
    wraps = np.array([kind.wraps for kind in kinds])
    is_outside = (((x < ends[0]) | (x > ends[1])) & ~wraps).any(axis=1)
    volume = (2 * np.pi) ** (dim / 2) * xp.diag(scale).prod()
    xp = namespace(sums)
    return xp.where(is_outside, 0, xp.asarray(sums) / volume)


def _are_present(states: Float[AnyArray, "... dim"]) -> Bool[AnyArray, "..."]:
    return ~namespace(states).isnan(states[..., 0])


class PathLaw(eqx.Module):
    """Between frames, what is read is interpolated by a cubic in time."""

    times: Float[AnyArray, " frames"]
    states: Float[AnyArray, "frames paths dim"]
    """NaN for a path that is absorbed, held at a reset, or lost."""
    masses: Float[AnyArray, " frames"]
    ends: Float[AnyArray, "frames 2 dim"]
    reach: Float[AnyArray, ""]
    """The longest time that a cubic can span."""
    kinds: tuple[Kind, ...] = eqx.field(static=True)

    def _stencil(self, t: Float[AnyArray, "*times"]) -> tuple[AnyArray, AnyArray]:
        """Frames and their weights, along a new last axis."""
        xp, times = namespace(self.times, t), self.times
        t = xp.asarray(t)[..., None]
        first = xp.clip(xp.searchsorted(times, t) - _STENCIL // 2, 0, len(times) - _STENCIL)
        frames = first + np.arange(_STENCIL)
        nodes, same = xp.asarray(times)[frames], np.eye(_STENCIL, dtype=bool)
        gaps = nodes[..., :, None] - nodes[..., None, :] + same
        weights = xp.where(same, 1, (t - nodes)[..., None, :] / gaps).prod(axis=-1)
        if not is_traced(weights):
            is_hit = abs(t - nodes) <= _ON_FRAME * np.diff(nodes).min(axis=-1, keepdims=True)
            is_between = ~is_hit.any(axis=-1, keepdims=True)
            if np.any(is_between & (np.ptp(nodes, axis=-1, keepdims=True) > self.reach)):
                warn(_BETWEEN_FRAMES)
            weights = np.where(is_between, weights, is_hit)
        return frames, weights

    def _blend(self, t: Time, read: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
        """`read(states, ends)`, interpolated to a time."""
        frames, weights = self._stencil(t)
        xp = namespace(self.states, frames)
        used = [k for k in range(_STENCIL) if is_traced(weights) or weights[k]]
        states, ends = xp.asarray(self.states), xp.asarray(self.ends)
        return sum(weights[k] * read(states[frames[k]], ends[frames[k]]) for k in used)

    def mass(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]:
        frames, weights = self._stencil(t)
        xp = namespace(self.masses, weights)
        return xp.clip((xp.asarray(self.masses)[frames] * weights).sum(axis=-1), 0, 1)

    def expect(self, fn: Function, t: Time) -> Inexact[AnyArray, "..."]:
        observable = Observable.of(fn, len(self.kinds), in_float64=not is_traced(self, t))

        def mean(states: AnyArray, _: AnyArray) -> AnyArray:
            xp, present = namespace(states), _are_present(states)[:, None]
            # An absent path borrows a state, as a NaN would spoil a derivative.
            usable = xp.where(present, states, xp.nan_to_num(states[xp.argmax(present)]))
            values = observable(usable.astype(float))
            return namespace(values, present).where(present, values, 0).mean(axis=0)

        return self._blend(t, mean).reshape(observable.shape)[()]

    def _smoothed(self, t: Time, axes: Sequence[int], x: AnyArray, paths: int | None) -> AnyArray:
        kinds, columns = tuple(self.kinds[axis] for axis in axes), np.array(axes)

        def estimate(states: AnyArray, ends: AnyArray) -> AnyArray:
            points = x.reshape(-1, len(axes))
            return kernel_estimate(kinds, states[:paths, columns], ends[:, columns], points)

        values = self._blend(t, estimate).reshape(x.shape[:-1])
        return namespace(values).maximum(values, 0)[()]

    def density(self, t: Time, x: Float[AnyArray, "... dim"]) -> Float[AnyArray, "..."]:
        return self._smoothed(t, range(len(self.kinds)), x, None)

    def marginal(self, t: float, axes: tuple[int, ...], x: np.ndarray) -> np.ndarray:
        return self._smoothed(t, axes, x, _DRAWN_PATHS)

    def box(self, t: float) -> Float[np.ndarray, "2 dim"]:
        """The same at all times, but for a wall that moves."""
        some = np.asarray(self.states[:, : max(_DRAWN_PATHS * _STENCIL // len(self.times), 1)])
        low, high = np.nanquantile(some, _SHOWN, axis=(0, 1))
        margin = np.where(high > low, high - low, 1) / 10
        ends = self.ends[np.abs(self.times - t).argmin()]
        return np.clip([low - margin, high + margin], *ends)


_BETWEEN_FRAMES = (
    "The paths were not kept near this time, so what is read is interpolated across too long a gap "
    'and may be far off. Read at `settings["times"]`, or pass the times that you need as `times`.'
)
