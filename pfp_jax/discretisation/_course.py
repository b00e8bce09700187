"""Numbers read from a solution at all times from its start, in a fixed amount of memory.

The opening is stored element by element. After it, the solution at the start of cycle n is
V (I − G)ⁿ y for a few vectors V, and what each of those does in one cycle is stored. So a time
10⁹ cycles on takes 30 squarings of a small matrix. G is kept, and not I − G, as it may be tiny.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.polynomial import legendre

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._interpolation import lagrange
from pfp_jax.discretisation._elements import STAGES, radau

_BITS = 120
"""Of the largest number of cycles, which float32 can still hold."""
_BLOWN_UP = 1e6
"""A model of too few vectors may grow. Its powers are held at this size, to stay finite."""


@functools.cache
def _points() -> Float[np.ndarray, " points"]:
    return np.append(0, radau(STAGES)[0])


def points() -> Float[np.ndarray, " points"]:
    """Where an element's values lie, as shares of it: at its start, and at its nodes."""
    return _points().copy()


def running_integral() -> Float[np.ndarray, "points points"]:
    """From an element's start to each of its points, by the collocation's own rule."""
    return np.pad(radau(STAGES)[1], ((1, 0), (1, 0)))


@functools.cache
def _highest_term() -> Float[np.ndarray, " points"]:
    coefficients = np.linalg.inv(legendre.legvander(2 * _points() - 1, STAGES))
    return coefficients[-1] / np.sqrt(2 * STAGES + 1)


def highest_term() -> Float[np.ndarray, " points"]:
    """Weights for the root mean square of the last Legendre term: the error within an element."""
    return _highest_term().copy()


class Pieces(NamedTuple):
    """A function of time that is a polynomial on each element. Some may have no width."""

    edges: Float[AnyArray, " elements+1"]
    values: Float[AnyArray, "elements points ..."]

    def at(self, time: Float[ArrayLike, "*times"]) -> Float[AnyArray, "..."]:
        xp = namespace(self, time)
        edges, values = xp.asarray(self.edges), xp.asarray(self.values)
        time = xp.asarray(time)
        element = xp.minimum(xp.searchsorted(edges[1:], time), len(values) - 1)
        width = edges[element + 1] - edges[element]
        weights = lagrange(points(), (time - edges[element]) / xp.where(width > 0, width, 1))
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
        return (weights * values[element]).sum(axis=time.ndim)

    @property
    def times(self) -> Float[AnyArray, "elements points"]:
        return self.edges[:-1, None] + (self.edges[1:] - self.edges[:-1])[:, None] * points()

    def to_come(self) -> Self:
        """The integral from each time to the last edge."""
        xp, rule = namespace(self), running_integral()
        within = xp.einsum("e,pq,eq...->ep...", xp.diff(self.edges), rule[-1] - rule, self.values)
        later = xp.cumsum(within[:0:-1, :1], axis=0)[::-1]
        return self._replace(values=within + xp.concatenate([later, xp.zeros_like(within[:1, :1])]))


def after_cycles(
    loss: Float[AnyArray, "m m"], start: Float[AnyArray, " m"], cycles: Float[AnyArray, "*times"]
) -> Float[AnyArray, "*times m"]:
    """(I − loss)ⁿ start for whole numbers n, by squaring."""
    xp = namespace(loss, start, cycles)
    product = functools.partial(xp.matmul, **({} if xp is np else {"precision": "highest"}))
    cycles = xp.minimum(cycles, 2.0 ** (_BITS - 1))

    def take_bit(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        y, power, left = state
        y = y - (left % 2)[..., None] * product(y, power.T)
        grows = (left.max() > 1) & (xp.abs(power).max() < _BLOWN_UP)
        power = xp.where(grows, 2 * power - product(power, power), power)
        return xp.clip(y, -(_BLOWN_UP**2), _BLOWN_UP**2), power, left // 2

    def turn(_: int, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        is_left = xp is np or _loops.any_in_batch(jax.lax.stop_gradient(state[2]).any())
        return _loops.branch(xp, is_left, lambda: take_bit(state), lambda: state)

    first = xp.zeros((*cycles.shape, len(loss))) + start
    bits = int(cycles.max(initial=0)).bit_length() if xp is np else _BITS
    return _loops.for_loop(xp, bits, turn, (first, loss, cycles))[0]


class Course(NamedTuple):
    """Time counts from the start, in periods."""

    opening: Pieces
    """With values of shape (elements, points, columns)."""
    cycle: Pieces
    """With values of shape (elements, points, vectors, columns)."""
    loss: Float[AnyArray, "vectors vectors"]
    start: Float[AnyArray, " vectors"]

    def at(self, time: Float[ArrayLike, "*times"]) -> Float[AnyArray, "*times columns"]:
        xp, end, length = namespace(self, time), self.opening.edges[-1], self.cycle.edges[-1]
        is_early = xp.asarray(time <= end)
        early = self.opening.at(xp.where(is_early, time, end))
        if xp is np and is_early.all():
            return early
        later = xp.where(is_early, 0, xp.minimum((time - end) / length, 2.0**_BITS))
        cycles = xp.floor(later)
        shapes = self.cycle.at((later - cycles) * length)
        late = (after_cycles(self.loss, self.start, cycles)[..., None] * shapes).sum(axis=-2)
        return xp.where(is_early[..., None], early, late)

    def map(self, linear: Callable[[AnyArray], AnyArray]) -> Self:
        """With other columns: a linear function of the last axis."""
        opening, cycle = (part._replace(values=linear(part.values)) for part in self[:2])
        return self._replace(opening=opening, cycle=cycle)

    @property
    def first(self) -> Float[AnyArray, " columns"]:
        return self.opening.values[0, 0]

    def to_come(self) -> Self:
        """The integral from each time to infinity, of a solution that dies out."""
        opening, cycle = self.opening.to_come(), self.cycle.to_come()
        in_one = cycle.values[0, 0]
        in_all = namespace(self).linalg.solve(self.loss.T, in_one)
        return self._replace(
            opening=opening._replace(values=opening.values + self.start @ in_all),
            cycle=cycle._replace(values=cycle.values + (in_all - in_one)),
        )
