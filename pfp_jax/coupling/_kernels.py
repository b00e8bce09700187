"""One Euler–Maruyama step of two copies, each of which keeps exactly the law of a lone chain.

The kernels couple the two Gaussian end points, before walls and circles fold them back. Folding
is a fixed map of each copy's own step, so it cannot disturb either law.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import confine, euler_mean, times_noise


class Noise(NamedTuple):
    """All that a step may draw on. Make one with `draw_noise`."""

    first: Sequence[Float[Array, ""]]
    """A standard normal for each Wiener process."""
    second: Sequence[Float[Array, ""]]
    """As many more."""
    log_uniform: Float[Array, ""]
    seed: Sequence[UInt32[Array, ""]]
    """Two words, for a kernel that needs an unknown number of further draws."""


class Pair(NamedTuple):
    """Both copies after a step. Where `met`, they are equal."""

    x: State
    y: State
    met: Bool[Array, ""]


Kernel = Callable[[PeriodicSDE, Time, Time, State, State, Noise], Pair]


def noise_width(sde: PeriodicSDE) -> int:
    return 2 * sde.noise_dim + 3


def noise_from_bits(bits: Sequence[UInt32[Array, "*pairs"]]) -> Noise:
    m = (len(bits) - 3) // 2
    normals = _noise.gaussian(bits, 2 * m)
    return Noise(normals[:m], normals[m:], -_noise.chi_squared(bits[-3]) / 2, list(bits[-2:]))


def draw_noise(sde: PeriodicSDE, key: PRNGKeyArray) -> Noise:
    """The random input of one step of one pair."""
    return noise_from_bits(list(jax.random.bits(key, (noise_width(sde),), jnp.uint32)))


class _Step(NamedTuple):
    """The law of a step's end point: mean + scale · (standard normals)."""

    mean: State
    scale: Float[Array, " dim *m"]

    def sample(self, normals: Any) -> State:
        return self.mean + times_noise(self.scale, normals)

    def whiten(self, offset: State) -> tuple[Float[Array, " m"], Float[Array, " dim"]]:
        """The shortest normals that give an offset, and the factors of the law's volume."""
        if self.scale.ndim == 1:
            return offset * (1 / self.scale), jnp.abs(self.scale)
        # Gram–Schmidt on the rows: for small matrices far faster than a batched library solve.
        rows, normals = self.scale, jnp.zeros_like(self.scale[0])
        lengths: list[Array] = []
        for _ in range(len(offset)):
            length = jnp.sqrt(jnp.sum(rows[0] ** 2))
            direction, amount = rows[0] / length, offset[0] / length
            overlaps = jnp.sum(rows[1:] * direction, axis=1)
            rows, offset = rows[1:] - overlaps[:, None] * direction, offset[1:] - overlaps * amount
            normals, lengths = normals + amount * direction, [*lengths, length]
        return normals, jnp.stack(lengths)

    def log_ratio(self, other: "_Step", offset: State) -> Float[Array, ""]:
        """log(other's density / this one's) at this mean plus an offset."""
        here, volume = self.whiten(offset)
        there, other_volume = other.whiten(offset + (self.mean - other.mean))
        return (jnp.sum(here**2) - jnp.sum(there**2)) / 2 + jnp.sum(jnp.log(volume / other_volume))


def _steps(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State) -> tuple[_Step, _Step]:
    """Both laws, with the second moved by whole turns to lie nearest the first."""
    first, second = (
        _Step(euler_mean(sde, t, dt, z), sde.noise(t, z) * jnp.sqrt(dt)) for z in (x, y)
    )
    nearest = [
        a - axis.shortest(a - b) if isinstance(axis, Circle) else b
        for axis, a, b in zip(sde.axes, first.mean, second.mean, strict=True)
    ]
    return first, second._replace(mean=jnp.stack(nearest))


def _separation(first: _Step, second: _Step) -> Float[Array, " m"]:
    """From the second mean to the first, in standard deviations of a step."""
    return second.whiten(first.mean - second.mean)[0]


def _mirrored(
    normals: Sequence[Array], direction: Float[Array, " m"], skip: Any = False
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """Reflect across the plane normal to a direction, if there is one. Returns `skip` again too.

    XLA stores a quotient but recomputes cheaper values for each coordinate, so `skip` travels
    inside the quotient, as an infinity.
    """
    xi = jnp.stack(list(normals))
    amount = jnp.where(skip, jnp.inf, 2 * jnp.sum(xi * direction)) / jnp.sum(direction**2)
    return jnp.where(jnp.isfinite(amount), xi - amount * direction, xi), amount == jnp.inf


def _finish(
    sde: PeriodicSDE,
    t: Time,
    starts: tuple[State, State],
    ends: tuple[State, State],
    met: Any = False,
) -> Pair:
    x, y = (
        confine(sde, t, end.astype(start.dtype), start)
        for end, start in zip(ends, starts, strict=True)
    )
    if not sde.additive and any(isinstance(axis, Walls) for axis in sde.axes):
        met = met & jnp.all(x == y)  # a wall may send the same point off in two directions
    return Pair(x, y, jnp.asarray(met))


def independent(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """Each copy has its own noise."""
    first, second = _steps(sde, t, dt, x, y)
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(noise.second)))


def synchronous(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """Both copies have the same noise."""
    first, second = _steps(sde, t, dt, x, y)
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(noise.first)))


def reflection(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """The second copy's noise is the first's, mirrored along σ⁻¹(x − y)."""
    first, second = _steps(sde, t, dt, x, y)
    mirrored, _ = _mirrored(noise.first, _separation(first, second))
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(mirrored)))


def maximal(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """The copies meet with the greatest possible probability, the overlap of their two laws.

    The noise must have full rank. If it is additive, copies that do not meet are reflected;
    otherwise the second is drawn by rejection from what is left of its law.
    """
    return Mixture(reflection, jnp.inf)(sde, t, dt, x, y, noise)


class Mixture(eqx.Module):
    """A kernel that is `far` until the means are within `distance` · σ√dt, and maximal there."""

    far: Kernel
    distance: Any = 2.0

    def __call__(
        self, sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise
    ) -> Pair:
        first, second = _steps(sde, t, dt, x, y)
        separation, end = _separation(first, second), first.sample(noise.first)
        squared = jnp.sum(separation**2)
        close = (
            squared < self.distance**2
        )  # false where the noise vanishes, as squared is not finite
        if sde.additive:
            gain = -jnp.sum(jnp.stack(list(noise.first)) * separation) - squared / 2
            mirrored, met = _mirrored(
                noise.first, separation, skip=close & (noise.log_uniform <= gain)
            )
            other = second.sample(mirrored)
        else:
            gain = first.log_ratio(second, times_noise(first.scale, noise.first))
            close = close & jnp.isfinite(first.log_ratio(second, jnp.zeros_like(x)))
            met = close & (noise.log_uniform <= gain)
            other = _leftover(sde, first, second, noise.seed, wanted=close & ~met)
        near = _finish(sde, t, (x, y), (end, jnp.where(met, end, other)), met)
        if sde.additive and self.far is reflection:  # the same step, but for the chance to meet
            return near
        return jax.tree.map(
            lambda a, b: jnp.where(close, a, b), near, self.far(sde, t, dt, x, y, noise)
        )


def _leftover(
    sde: PeriodicSDE, first: _Step, second: _Step, seed: Sequence[Array], wanted: Array
) -> State:
    """A draw from the part of the second law that exceeds the first."""
    width = _noise.words_for("gaussian", sde.noise_dim) + 1

    def attempt(state: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        counter = state[1]
        bits = [_noise.mix(_noise.mix(seed[0] + counter + j) ^ seed[1]) for j in range(width)]
        offset = times_noise(second.scale, _noise.gaussian(bits, sde.noise_dim))
        rejected = -_noise.chi_squared(bits[-1]) / 2 <= second.log_ratio(first, offset)
        # Laws equal to within rounding leave nothing over, and any draw is then as good as exact.
        return (
            rejected & (counter < 2**20),
            counter + width,
            (second.mean + offset).astype(state[2].dtype),
        )

    return lax.while_loop(lambda state: state[0], attempt, (wanted, jnp.uint32(0), second.mean))[2]
