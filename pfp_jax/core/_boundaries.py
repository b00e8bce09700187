"""Coordinates that are not the whole line."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace


@dataclass(frozen=True)
class _Interval:
    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not self.low < self.high:
            raise ValueError(f"{self} needs low < high. Swap or correct the two ends.")

    @property
    def length(self) -> float:
        return self.high - self.low


@dataclass(frozen=True)
class Circle(_Interval):
    """An angle: `low` and `high` are the same point."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.isinf(self.length):
            raise ValueError(f"{self} needs finite ends. Leave a line out of `axes`.")

    def fold(self, x: AnyArray) -> AnyArray:
        """The same angle, between `low` and `high`."""
        return x - self.length * namespace(x).floor((x - self.low) / self.length)

    def shortest(self, difference: AnyArray) -> AnyArray:
        """A difference of angles, taken the short way round."""
        return difference - self.length * namespace(difference).round(difference / self.length)


@dataclass(frozen=True)
class Walls(_Interval):
    """An interval with reflecting ends. An infinite end has no wall."""

    def fold(self, x: AnyArray) -> AnyArray:
        """The mirror image of `x` between the walls; points inside are not touched."""
        xp = namespace(x)
        if math.isfinite(self.length):
            image = self.high - xp.abs(
                Circle(self.low, self.high + self.length).fold(x) - self.high
            )
            return xp.where((x < self.low) | (x > self.high), image, x)
        if math.isfinite(self.low):
            return xp.where(x < self.low, 2 * self.low - x, x)
        if math.isfinite(self.high):
            return xp.where(x > self.high, 2 * self.high - x, x)
        return x


Axis = Circle | Walls | None
"""The kind of one coordinate; None is the line."""


def ends_of(axes: tuple[Axis, ...]) -> Float[np.ndarray, "2 dim"]:
    """The least and the greatest value of each coordinate."""
    return np.array([(-np.inf, np.inf) if a is None else (a.low, a.high) for a in axes]).T


def folded(axes: tuple[Axis, ...], x: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n dim"]:
    """The states, brought between the walls and onto the circles."""
    return np.stack([c if a is None else a.fold(c) for a, c in zip(axes, x.T, strict=True)], axis=1)
