"""Whether, when and where a step leaves through an absorbing wall, or leaves a region.

Between its two ends a step is taken to be a Brownian bridge. That is exact for constant
coefficients and a wall at constant speed, and so keeps a scheme's second order for additive noise.
Looking only at the ends would leave an error of order √dt.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfp_jax.core._boundaries import Walls
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling._steps import confine, times_noise

Scalar = Float[Array, ""]
Region = Callable[[Time, State], Bool[Array, ""]]
"""Whether a state is inside at a time."""

_PROBE_REACH = 0.72193
"""In units of σ√dt. A random walk u(x) = ∫ φ(y − x) P(survives | x, y) u(y) dy on y > 0 has a
solution that tends to x + ℓ, where ℓ is how far out the wall seems to be. With no probes ℓ is
0.5826, and with probes of this reach it is zero."""


class Step(NamedTuple):
    """A step that paid no heed to what absorbs."""

    t: Time
    dt: Time
    start: State
    move: State
    """To its end, the short way round any circle."""

    def at(self, share: Scalar | float) -> State:
        return self.start + share * self.move


class Chance(NamedTuple):
    """The random numbers that fill in a step between its ends."""

    normal: Scalar
    uniform: Scalar
    normals: Sequence[Scalar]
    """One for each Wiener process."""


class Crossing(NamedTuple):
    share: Scalar
    """Of the step, at which it happens; infinite if it does not."""
    exit: Scalar
    """2i for the low wall of coordinate i, 2i + 1 for its high wall, and 2·dim for a region."""
    place: Scalar
    """Of the wall at that moment."""


def replaced(x: State, index: int, value: Scalar) -> State:
    return jnp.stack([value if i == index else x[i] for i in range(len(x))])


def _covariances(sde: PeriodicSDE, t: Time, x: State, index: int) -> State:
    """One row of Σ."""
    sigma = sde.noise(t, x)
    if sigma.ndim == 1:
        return replaced(jnp.zeros_like(x), index, sigma[index] ** 2)
    return times_noise(sigma, sigma[index])


def hitting_share(before: Scalar, after: Scalar, variance: Scalar, chance: Chance) -> Scalar:
    """When a bridge that is known to reach a wall first does, as a share s of the step.

    `before` and `after` are its ends' distances from the wall. s / (1 − s) is inverse Gaussian,
    and is drawn as one of the two roots of a quadratic in a normal number. With no noise this is
    linear interpolation.
    """
    scale = before + after + jnp.sqrt(variance)
    a, b, c = before / scale, after / scale, variance / scale / scale * chance.normal**2 / 2
    root = a * b + c + jnp.sqrt(c * (c + 2 * a * b))
    is_early = chance.uniform * (root + a * b) <= root
    share = jnp.where(is_early, a * a / (a * a + root), root / (root + b * b))
    return jnp.where(before > 0, share, 0)


def wall_crossing(
    sde: PeriodicSDE, index: int, walls: Walls, step: Step, chi_squared: Scalar, chance: Chance
) -> Crossing:
    """A bridge whose ends are a and b from a wall reaches it with probability exp(−2ab / Σdt)."""
    ends_before, ends_after = walls.ends_at(step.t), walls.ends_at(step.t + step.dt)

    def gaps(side: int) -> list[Any]:
        inward = -1.0 if side else 1.0
        before = jnp.maximum(inward * (step.start[index] - ends_before[side]), 0)
        after = inward * (step.at(1)[index] - ends_after[side])
        return [before, after, inward, ends_before[side], ends_after[side]]

    def nearer(one: list[Any], other: list[Any]) -> list[Any]:
        is_one = one[0] + one[1] < other[0] + other[1]
        return [jnp.where(is_one, a, b) for a, b in zip(one, other, strict=True)]

    sides = [gaps(side) for side in (0, 1) if walls.absorbs[side]]
    before, after, inward, place_before, place_after = functools.reduce(nearer, sides)
    # Each distance counts in units of the noise midway along it. This point is between the two.
    level = (place_before + place_after) / 2 + inward * (before + jnp.abs(after)) / 4
    point = replaced(step.at(0.5), index, walls.clip(level))
    variance = _covariances(sde, step.t + step.dt / 2, point, index)[index] * step.dt
    crosses = (before <= 0) | (after <= 0) | (4 * before * after < variance * chi_squared)
    share = hitting_share(before, jnp.abs(after), variance, chance)
    place = place_before + share * (place_after - place_before)
    return Crossing(jnp.where(crosses, share, jnp.inf), 2 * index + (1 - inward) / 2, place)


def region_crossing(sde: PeriodicSDE, inside: Region, step: Step, chance: Chance) -> Crossing:
    """For a region of which nothing is known but whether a point is in it.

    The step leaves if its end is outside, or either of two probes at ±κσ√dt ξ from its middle.
    Across any boundary they reach as far as the noise does, so they shift it inward by just what
    the steps would miss, with no need for its normal. What remains is of first order in dt.
    """
    t, middle = step.t + step.dt / 2, step.at(0.5)
    reach = _PROBE_REACH * times_noise(sde.noise(t, middle) * jnp.sqrt(step.dt), chance.normals)
    points = ((t, middle + reach), (t, middle - reach), (step.t + step.dt, step.at(1)))
    first, second, end = (inside(s, confine(sde, t, x, step.start)) for s, x in points)
    crosses = ~(first & second & end) & jnp.isfinite(step.move).all()
    zero = jnp.zeros_like(step.start[0])
    return Crossing(jnp.where(crosses, chance.uniform, jnp.inf), zero + 2 * sde.dim, zero)


def earliest(crossings: Sequence[Crossing]) -> Crossing:
    def earlier(one: Crossing, other: Crossing) -> Crossing:
        pairs = zip(one, other, strict=True)
        return Crossing(*(jnp.where(other.share < one.share, b, a) for a, b in pairs))

    return functools.reduce(earlier, crossings)


def is_through(exit: Any, index: int) -> Any:
    """Whether an exit is one of the two walls of a coordinate."""
    return (exit == 2 * index) | (exit == 2 * index + 1)


def state_at(
    sde: PeriodicSDE, indices: Sequence[int], step: Step, crossing: Crossing, chance: Chance
) -> State:
    """A point of the bridge at the crossing's time, given that one coordinate is on its wall."""
    if sde.dim == 1 and indices:
        return jnp.stack([crossing.place])
    share = jnp.minimum(crossing.share, 1)
    t, spread = step.t + step.dt / 2, jnp.sqrt(share * (1 - share) * step.dt)
    free = step.at(share) + times_noise(sde.noise(t, step.start) * spread, chance.normals)
    state = free
    for index in indices:
        row = _covariances(sde, t, step.start, index)
        slopes = jnp.where(row[index] > 0, row / row[index], 0)
        pinned = replaced(free + slopes * (crossing.place - free[index]), index, crossing.place)
        state = jnp.where(is_through(crossing.exit, index), pinned, state)
    return confine(sde, t, state, step.start)
