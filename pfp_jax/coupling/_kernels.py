"""One Euler–Maruyama step of two copies, each of which keeps exactly the law of a lone chain.

The kernels couple the two Gaussian end points, before walls and circles fold them back. Folding
is a fixed map of each copy's own step, so it cannot disturb either law.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import confine, euler_mean, times_noise

_EXTRA_WORDS = 3
"""Beside the normals, a step draws one word for its uniform and two for its seed."""
_MOST_REJECTION_WORDS = 2**20
"""Rejection needs about 1/d draws for laws a distance d apart in total variation. It ends here,
where the laws are equal to within float32's rounding, and any draw is as good as exact."""
_ATTEMPTS_PER_WAIT = 32
"""An accelerator waits for the host at each turn of the rejection loop, so a turn makes many
attempts. The loop itself must stay: no fixed number of attempts gives the exact law."""
DEFAULT_SWITCH = 2.0
"""In units of σ√dt. Copies this far apart meet in one maximal step with probability 0.32."""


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
    """Both copies after a step, as a kernel returns them.

    Attributes:
        x, y: their states.
        met: whether they have met, and so are equal.

    Examples:
        >>> def meet_if_near(sde, t, dt, x, y, noise):  # a kernel of your own, though inexact
        ...     x, y, _ = pfp.coupling.synchronous(sde, t, dt, x, y, noise)
        ...     met = jnp.linalg.norm(x - y) < 1e-3
        ...     return pfp.coupling.Pair(x, jnp.where(met, x, y), met)
        >>> sde, x = pfp.models.linear(), jnp.array([1.0])
        >>> noise = pfp.coupling.draw_noise(sde, jax.random.key(0))
        >>> print(meet_if_near(sde, 0.0, 0.01, x, x + 1e-4, noise).met)
        True
    """

    x: State
    y: State
    met: Bool[Array, ""]


Kernel = Callable[[PeriodicSDE, Time, Time, State, State, Noise], Pair]


def noise_width(sde: PeriodicSDE) -> int:
    """How many 32-bit words a step of a pair consumes."""
    return 2 * sde.noise_dim + _EXTRA_WORDS


def _log_uniform(bits: UInt32[Array, " *pairs"]) -> Float[Array, " *pairs"]:
    return -_noise.chi_squared(bits) / 2


def noise_from_bits(bits: Sequence[UInt32[Array, " *pairs"]]) -> Noise:
    *for_normals, for_uniform, first_seed, second_seed = bits
    normals, m = _noise.gaussian(for_normals, len(for_normals)), len(for_normals) // 2
    return Noise(normals[:m], normals[m:], _log_uniform(for_uniform), [first_seed, second_seed])


def draw_noise(sde: PeriodicSDE, key: PRNGKeyArray) -> Noise:
    """The random input of one step of one pair.

    Args:
        sde: the model.
        key: a JAX random key.

    Returns:
        A named tuple. `first` and `second` each hold a standard normal for each Wiener process,
        `log_uniform` is the logarithm of a uniform number, and `seed` is for any further draws.

    Examples:
        >>> noise = pfp.coupling.draw_noise(pfp.models.linear(), jax.random.key(0))
        >>> print(len(noise.first), noise.log_uniform <= 0)
        1 True
    """
    return noise_from_bits(list(jax.random.bits(key, (noise_width(sde),), jnp.uint32)))


class StepLaw(NamedTuple):
    """The law of a step's end point: mean + scale · (standard normals)."""

    mean: State
    scale: Float[Array, " dim *m"]

    def sample(self, normals: Sequence[Array] | Array) -> State:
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
            rows = rows[1:] - overlaps[:, None] * direction
            offset = offset[1:] - overlaps * amount
            normals = normals + amount * direction
            lengths.append(length)
        return normals, jnp.stack(lengths)

    def log_ratio(self, other: "StepLaw", offset: State) -> Float[Array, ""]:
        """log(other's density / this one's) at this mean plus an offset."""
        here, volume = self.whiten(offset)
        there, other_volume = other.whiten(offset + (self.mean - other.mean))
        return (jnp.sum(here**2) - jnp.sum(there**2)) / 2 + jnp.sum(jnp.log(volume / other_volume))


def _steps(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State) -> tuple[StepLaw, StepLaw]:
    """Both laws, with the second moved by whole turns to lie nearest the first."""
    first, second = (
        StepLaw(euler_mean(sde, t, dt, z), sde.noise(t, z) * jnp.sqrt(dt)) for z in (x, y)
    )
    nearest = [
        a - axis.shortest(a - b) if axis.is_periodic else b
        for axis, a, b in zip(sde.boundaries, first.mean, second.mean, strict=True)
    ]
    return first, second._replace(mean=jnp.stack(nearest))


def _separation(first: StepLaw, second: StepLaw) -> Float[Array, " m"]:
    """From the second mean to the first, in standard deviations of a step."""
    return second.whiten(first.mean - second.mean)[0]


def _mirrored(
    normals: Sequence[Array], direction: Float[Array, " m"], skip: Bool[ArrayLike, ""] = False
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
    met: Bool[ArrayLike, ""] = False,
) -> Pair:
    """Fold both end points back between the walls and onto the circles."""
    refuse_absorbing(sde, "A kernel of pfp.coupling", "Use pfp.floquet for the rates.")
    x, y = (
        confine(sde, t, end.astype(start.dtype), start)
        for end, start in zip(ends, starts, strict=True)
    )
    if not sde.additive and any(axis.reflects for axis in sde.boundaries):
        met = met & jnp.all(x == y)  # a wall may send the same point off in two directions
    return Pair(x, y, jnp.asarray(met))


def independent(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """A step in which each copy has its own noise: ξ and ξ′ are independent.

    Args:
        sde: the model.
        t, dt: the step runs from t to t + dt.
        x, y: the two copies' states at t.
        noise: from `draw_noise`.

    Returns:
        The `Pair` at t + dt. It has not `met`, which takes `maximal`, or a `Mixture`.

    Examples:
        >>> sde, x, y = pfp.models.linear(), jnp.array([1.0]), jnp.array([-1.0])
        >>> noise = pfp.coupling.draw_noise(sde, jax.random.key(0))
        >>> pair = pfp.coupling.independent(sde, 0.0, 0.01, x, x, noise)
        >>> print(pair.x[0] == pair.y[0])  # even copies that start together part
        False
    """
    first, second = _steps(sde, t, dt, x, y)
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(noise.second)))


def synchronous(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """A step in which both copies have the same noise: ξ′ = ξ.

    Args:
        sde: the model.
        t, dt: the step runs from t to t + dt.
        x, y: the two copies' states at t.
        noise: from `draw_noise`.

    Returns:
        The `Pair` at t + dt. It has not `met`, which takes `maximal`, or a `Mixture`.

    Examples:
        >>> sde, x, y = pfp.models.linear(), jnp.array([1.0]), jnp.array([-1.0])
        >>> noise = pfp.coupling.draw_noise(sde, jax.random.key(0))
        >>> pair = pfp.coupling.synchronous(sde, 0.0, 0.01, x, y, noise)
        >>> print(f"{pair.x[0] - pair.y[0]:.3f}")  # the noise cancels, and leaves 2 (1 − dt)
        1.980
    """
    first, second = _steps(sde, t, dt, x, y)
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(noise.first)))


def reflection(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """A step in which the second copy's noise is the mirror image of the first's.

        ξ′ = ξ − 2 (e · ξ) e,   with e the unit vector along σ⁻¹(x − y)

    Args:
        sde: the model.
        t, dt: the step runs from t to t + dt.
        x, y: the two copies' states at t.
        noise: from `draw_noise`.

    Returns:
        The `Pair` at t + dt. It has not `met`, which takes `maximal`, or a `Mixture`.

    References:
        Lindvall and Rogers, "Coupling of multidimensional diffusions by reflection", Annals of
        Probability 14, 1986.

    Examples:
        >>> sde, x, y = pfp.models.linear(), jnp.array([1.0]), jnp.array([-1.0])
        >>> noise = pfp.coupling.draw_noise(sde, jax.random.key(0))
        >>> pair = pfp.coupling.reflection(sde, 0.0, 0.01, x, y, noise)
        >>> print(f"{pair.x[0] / pair.y[0]:.3f}")  # mirror images stay so
        -1.000
    """
    first, second = _steps(sde, t, dt, x, y)
    mirrored, _ = _mirrored(noise.first, _separation(first, second))
    return _finish(sde, t, (x, y), (first.sample(noise.first), second.sample(mirrored)))


def maximal(sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise) -> Pair:
    """A step in which the copies meet with the greatest possible probability.

        P(met) = ∫ min(p, q),   where p and q are the laws of their two end points

    The noise must have full rank. If it is additive, copies that do not meet are reflected;
    otherwise the second is drawn by rejection from what is left of its law.

    Args:
        sde: the model.
        t, dt: the step runs from t to t + dt.
        x, y: the two copies' states at t.
        noise: from `draw_noise`.

    Returns:
        The `Pair` at t + dt.

    Examples:
        >>> sde, x, y = pfp.models.linear(), jnp.array([0.1]), jnp.array([-0.1])
        >>> def meets(key):
        ...     noise = pfp.coupling.draw_noise(sde, key)
        ...     return pfp.coupling.maximal(sde, 0.0, 0.01, x, y, noise).met
        >>> met = jax.jit(jax.vmap(meets))(jax.random.split(jax.random.key(0), 10**4))
        >>> print(f"{np.mean(met):.1f}")  # two Gaussians 2σ apart overlap by 0.32
        0.3
    """
    return Mixture(reflection, jnp.inf)(sde, t, dt, x, y, noise)


class Mixture(eqx.Module):
    """A kernel that is another while the copies are apart, and `maximal` once they are close.

    Attributes:
        far: the other kernel.
        distance: how close the means of the two steps must be, in units of σ√dt.

    Examples:
        >>> sde, x, y = pfp.models.linear(), jnp.array([1.0]), jnp.array([-1.0])
        >>> noise = pfp.coupling.draw_noise(sde, jax.random.key(0))
        >>> kernel = pfp.coupling.Mixture(pfp.coupling.synchronous, distance=3.0)
        >>> print(kernel(sde, 0.0, 0.01, x, y, noise).met, kernel(sde, 0.0, 0.01, x, x, noise).met)
        False True
    """

    far: Kernel
    distance: Float[ArrayLike, ""] = DEFAULT_SWITCH

    def __call__(
        self, sde: PeriodicSDE, t: Time, dt: Time, x: State, y: State, noise: Noise
    ) -> Pair:
        """The `Pair` after a step. `sde`, `t`, `dt`, `x`, `y` and `noise` are as in `maximal`."""
        first, second = _steps(sde, t, dt, x, y)
        separation, end = _separation(first, second), first.sample(noise.first)
        squared = jnp.sum(separation**2)
        # False where the noise vanishes, as `squared` is then not finite.
        close = squared < self.distance**2
        # The first copy's end point serves both with probability min(1, ratio of the densities).
        if sde.additive:
            log_ratio = -jnp.sum(jnp.stack(list(noise.first)) * separation) - squared / 2
            mirrored, met = _mirrored(
                noise.first, separation, skip=close & (noise.log_uniform <= log_ratio)
            )
            other = second.sample(mirrored)
        else:
            log_ratio = first.log_ratio(second, times_noise(first.scale, noise.first))
            close = close & jnp.isfinite(first.log_ratio(second, jnp.zeros_like(x)))
            met = close & (noise.log_uniform <= log_ratio)
            other = _residual_draw(sde, first, second, noise.seed, wanted=close & ~met)
        near = _finish(sde, t, (x, y), (end, jnp.where(met, end, other)), met)
        if sde.additive and self.far is reflection:  # the same step, but for the chance to meet
            return near
        far = self.far(sde, t, dt, x, y, noise)
        return jax.tree.map(lambda a, b: jnp.where(close, a, b), near, far)


class _Rejection(NamedTuple):
    pending: Bool[Array, ""]
    words_used: UInt32[Array, ""]
    draw: State


def _residual_draw(
    sde: PeriodicSDE,
    first: StepLaw,
    second: StepLaw,
    seed: Sequence[UInt32[Array, ""]],
    wanted: Bool[Array, ""],
) -> State:
    """A draw from the part of the second law that exceeds the first, by rejection."""
    width = _noise.words_for("gaussian", sde.noise_dim) + 1

    def attempt(state: _Rejection) -> _Rejection:
        used = state.words_used
        bits = [_noise.mix(_noise.mix(seed[0] + used + j) ^ seed[1]) for j in range(width)]
        offset = times_noise(second.scale, _noise.gaussian(bits, sde.noise_dim))
        rejected = _log_uniform(bits[-1]) <= second.log_ratio(first, offset)
        draw = (second.mean + offset).astype(state.draw.dtype)
        return _Rejection(rejected & (used < _MOST_REJECTION_WORDS), used + width, draw)

    def attempt_if_pending(_: Array, state: _Rejection) -> _Rejection:
        return jax.tree.map(functools.partial(jnp.where, state.pending), attempt(state), state)

    def many_attempts(state: _Rejection) -> _Rejection:
        return lax.fori_loop(0, _ATTEMPTS_PER_WAIT, attempt_if_pending, state)

    until_accepted = functools.partial(lax.while_loop, lambda state: state.pending)
    return lax.platform_dependent(
        _Rejection(wanted, jnp.uint32(0), second.mean),
        cpu=functools.partial(until_accepted, attempt),
        default=functools.partial(until_accepted, many_attempts),
    ).draw
