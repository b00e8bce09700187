"""The kinds of coordinate: a line, a circle, and an interval between walls.

Each kind has a rule for paths, which says where a step that leaves the interval ends, and a rule
for fluxes, which says what lies at the edges of a grid's box.
"""

import enum
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace

_END_SLACK = 1e-6
"""How near a box's edge must be to an end, as a share of the box: room for float32's rounding."""
_MAX_WALL_ORDER = 6
"""Wider one-sided stencils make the operator unstable."""


class Edge(enum.StrEnum):
    """What lies at one end of a grid's axis. Files store these names."""

    OPEN = "open"
    """The model goes on, but the box does not. Nothing is known beyond it."""
    WALL = "wall"
    """The flux is exactly zero."""
    WRAP = "wrap"
    """What leaves comes back in at the other end."""

    @property
    def wraps(self) -> bool:
        return self is Edge.WRAP

    @property
    def is_open(self) -> bool:
        return self is Edge.OPEN

    def closure_order(self, order: int, sharp: bool = False) -> int:
        """The order that stencils keep at this end, by turning one-sided.

        At an open edge they narrow instead, as the density is negligible there. `sharp` allows
        two orders more than is stable.
        """
        if self is not Edge.WALL:
            return 2
        return min(order, _MAX_WALL_ORDER + 2 if sharp else _MAX_WALL_ORDER)


@dataclass(frozen=True)
class Boundary:
    """The range of one coordinate, and what happens at its ends."""

    low: float
    high: float
    is_periodic: ClassVar[bool] = False
    """Whether the two ends are the same point."""
    reflects: ClassVar[bool] = False
    """Whether a finite end turns paths back."""

    def __post_init__(self) -> None:
        if is_traced(self.low, self.high):
            raise TypeError(
                f"The ends of {type(self).__name__} are traced (by jit, vmap or grad), but they "
                f"fix the grid and must be plain numbers. Rescale the coordinate so that they are."
            )
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not self.low < self.high:
            raise ValueError(f"{self} needs low < high. Swap or correct the two ends.")

    @property
    def length(self) -> float:
        return self.high - self.low

    def mirror(self, x: AnyArray) -> AnyArray:
        """The image of `x` in any wall that it has passed through."""
        return x

    def wrap(self, x: AnyArray) -> AnyArray:
        """The same point, named by a value between `low` and `high` if it has several."""
        return x

    def fold(self, x: AnyArray) -> AnyArray:
        """The rule for paths: where a step that ends at `x` really ends."""
        return self.wrap(self.mirror(x))

    def clip(self, x: AnyArray) -> AnyArray:
        """The nearest point to `x` at which the model may be evaluated."""
        return x

    def shortest(self, difference: AnyArray) -> AnyArray:
        """The shortest displacement between two points with this difference."""
        return difference

    def edges(self, low: float, high: float) -> tuple[Edge, Edge] | None:
        """The rule for fluxes at the ends of a box; None if the box does not fit."""
        return Edge.OPEN, Edge.OPEN


@dataclass(frozen=True)
class Line(Boundary):
    """The whole real line: the kind of every coordinate that `axes` leaves out."""

    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Circle(Boundary):
    """An angle: `low` and `high` are the same point."""

    is_periodic = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.isinf(self.length):
            raise ValueError(f"{self} needs finite ends. Leave a line out of `axes`.")

    def wrap(self, x: AnyArray) -> AnyArray:
        return x - self.length * namespace(x).floor((x - self.low) / self.length)

    def shortest(self, difference: AnyArray) -> AnyArray:
        return difference - self.length * namespace(difference).round(difference / self.length)

    def edges(self, low: float, high: float) -> tuple[Edge, Edge] | None:
        if abs(high - low - self.length) <= _END_SLACK * (high - low):
            return Edge.WRAP, Edge.WRAP
        return (Edge.OPEN, Edge.OPEN) if high - low < self.length else None


@dataclass(frozen=True)
class Walls(Boundary):
    """An interval with reflecting ends. An infinite end has no wall."""

    reflects = True

    def mirror(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        if math.isfinite(self.length):  # images in two walls repeat with twice their distance
            unfolded = Circle(self.low, self.high + self.length).wrap(x)
            image = self.high - xp.abs(unfolded - self.high)
            return xp.where((x < self.low) | (x > self.high), image, x)
        if math.isfinite(self.low):
            return xp.where(x < self.low, 2 * self.low - x, x)
        if math.isfinite(self.high):
            return xp.where(x > self.high, 2 * self.high - x, x)
        return x

    def clip(self, x: AnyArray) -> AnyArray:
        return namespace(x).clip(x, self.low, self.high)

    def edges(self, low: float, high: float) -> tuple[Edge, Edge] | None:
        slack = _END_SLACK * (high - low)
        if low < self.low - slack or high > self.high + slack:
            return None
        return (
            Edge.WALL if low <= self.low + slack else Edge.OPEN,
            Edge.WALL if high >= self.high - slack else Edge.OPEN,
        )


Axis = Circle | Walls | None
"""One entry of a model's `axes`, where None stands for the line."""


def boundaries_of(axes: tuple[Boundary | None, ...]) -> tuple[Boundary, ...]:
    return tuple(axis or Line() for axis in axes)


def ends_of(axes: tuple[Boundary | None, ...]) -> Float[np.ndarray, "2 dim"]:
    """The least and the greatest value of each coordinate."""
    return np.array([(axis.low, axis.high) for axis in boundaries_of(axes)]).T


def folded(
    axes: tuple[Boundary | None, ...], x: Float[AnyArray, "... dim"]
) -> Float[AnyArray, "... dim"]:
    """The states, brought between the walls and onto the circles."""
    columns = [axis.fold(x[..., i]) for i, axis in enumerate(boundaries_of(axes))]
    return namespace(x).stack(columns, axis=-1)
