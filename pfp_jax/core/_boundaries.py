"""The kinds of coordinate: a line, a circle, and an interval between walls.

Each kind has a rule for paths, which says where a step that leaves the interval ends, and a rule
for fluxes, which says what lies at the edges of a grid's box.
"""

import enum
import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core import _checks, _wall_motion
from pfp_jax.core._wall_motion import End

_END_SLACK = 1e-6
"""How near a box's edge must be to an end, as a share of the box: room for float32's rounding."""
_MAX_WALL_ORDER = 6
"""Wider one-sided stencils make the operator unstable."""
_ABSORBS = {None: (False, False), "low": (True, False), "high": (False, True), "both": (True, True)}
_NO_ENDS = (-math.inf, math.inf)

Pair = tuple[AnyArray, AnyArray]
"""Something of the low end, and the same of the high end."""


class Edge(enum.StrEnum):
    """What lies at one end of a grid's axis. Files store these names."""

    OPEN = "open"
    """The model goes on, but the box does not. Nothing is known beyond it."""
    WALL = "wall"
    """The flux is exactly zero."""
    WRAP = "wrap"
    """What leaves comes back in at the other end."""
    ABSORBING = "absorbing"
    """What reaches it is taken out. Where noise acts across it, the density there is zero."""

    @property
    def absorbs(self) -> bool:
        return self is Edge.ABSORBING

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
        if self not in (Edge.WALL, Edge.ABSORBING):
            return 2
        return min(order, _MAX_WALL_ORDER + 2 if sharp else _MAX_WALL_ORDER)


@dataclass(frozen=True)
class Boundary:
    """The range of one coordinate, and what happens at its ends."""

    low: End
    high: End
    is_periodic: ClassVar[bool] = False
    """Whether the two ends are the same point."""

    def __post_init__(self) -> None:
        if is_traced(self.low, self.high):
            raise TypeError(
                f"The ends of {type(self).__name__} are traced (by jit, vmap or grad), but they "
                f"fix the grid and must be plain numbers, unless one of them absorbs. Rescale the "
                f"coordinate so that they are."
            )
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not self.low < self.high:
            raise ValueError(f"{self} needs low < high. Swap or correct the two ends.")

    @property
    def reflects(self) -> bool:
        """Whether a finite end turns paths back."""
        return False

    @property
    def absorbs(self) -> tuple[bool, bool]:
        """Whether the low end takes paths out, and whether the high end does."""
        return False, False

    @property
    def resets(self) -> bool:
        """Whether absorbed paths come back."""
        return False

    @property
    def moves(self) -> bool:
        return callable(self.low) or callable(self.high)

    @property
    def limits(self) -> Pair:
        """The ends, with infinity for one that moves."""
        ends = zip((self.low, self.high), _NO_ENDS, strict=True)
        low, high = (none if callable(end) else end for end, none in ends)
        return low, high

    @property
    def length(self) -> float:
        low, high = self.limits
        return high - low

    def ends_at(self, t: Float[ArrayLike, "..."]) -> Pair:
        """Where the ends are at the times `t`, each in the shape of `t`."""
        return _wall_motion.motion(self.low, t)[0], _wall_motion.motion(self.high, t)[0]

    def speeds_at(self, t: Float[ArrayLike, "..."]) -> Pair:
        """The derivatives of `ends_at`, at the times `t`."""
        return _wall_motion.motion(self.low, t)[1], _wall_motion.motion(self.high, t)[1]

    def contains(self, t: Float[ArrayLike, "..."], x: AnyArray) -> Bool[AnyArray, "..."]:
        """Whether a path can be at `x` at time `t`."""
        return namespace(x).isfinite(x)

    def mirror(self, x: AnyArray) -> AnyArray:
        """The image of `x` in any wall that it has passed through."""
        return x

    def wrap(self, x: AnyArray) -> AnyArray:
        """The point `x`, named by a value between `low` and `high` if it has several."""
        return x

    def fold(self, x: AnyArray) -> AnyArray:
        """The rule for paths: where a step that ends at `x` really ends."""
        return self.wrap(self.mirror(x))

    def clip(self, x: AnyArray) -> AnyArray:
        """The nearest point to `x` at which the model may be evaluated."""
        return x

    def shortest(self, difference: AnyArray) -> AnyArray:
        """The shortest displacement between two points with this `difference`."""
        return difference

    def edges(self, low: float, high: float) -> tuple[Edge, Edge] | None:
        """The rule for fluxes at the ends `low` and `high` of a box; None if it does not fit."""
        return Edge.OPEN, Edge.OPEN


@jax.tree_util.register_static
@dataclass(frozen=True)
class Line(Boundary):
    """The whole real line: the kind of every coordinate that `axes` leaves out."""

    low: float = -math.inf
    high: float = math.inf


@jax.tree_util.register_static
@dataclass(frozen=True)
class Circle(Boundary):
    """An angle: a coordinate whose two ends are the same point.

    Paths and probability that leave at one end come back in at the other. The drift and the noise
    must repeat around the circle, and each method checks that they do.

    Args:
        low, high: the ends, as finite plain numbers. They are static under JAX's transformations.

    Examples:
        >>> circle = pfp.Circle(0, 360)
        >>> rotor = pfp.PeriodicSDE(lambda t, x: 10.0, 5.0, period=1.0, dim=1, axes={0: circle})
        >>> print(f"{circle.wrap(370.0):.0f}, {circle.shortest(350.0):.0f}")
        10, -10
    """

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


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False)
class Walls(Boundary):
    """An interval whose ends reflect or absorb. An infinite end has no wall.

    A path that reaches an absorbing end is taken out. With a `reset` it is put back there, and
    held for the `refractory` time, while its other coordinates go on evolving. Where no noise acts
    across the wall, it absorbs only what moves outward.

    Walls that only reflect are static under JAX's transformations. Once an end absorbs, their
    numbers are parameters of the model: they may be traced, and new values compile nothing.

    Args:
        low, high: the ends. An absorbing one may be a function of t, with the model's period.
        absorbing: "low", "high" or "both". Any other finite end reflects.
        reset: the value, between the walls, at which absorbed paths start again.
        refractory: how long they wait there.

    Examples:
        An integrate-and-fire neuron, whose threshold moves:

        >>> walls = pfp.Walls(-jnp.inf, lambda t: 1 + 0.1 * jnp.cos(t), absorbing="high", reset=0.0)
        >>> neuron = pfp.PeriodicSDE(lambda t, v: 0.8 - v, 0.3, 2 * jnp.pi, 1, axes={0: walls})
        >>> print(f"{walls.ends_at(0.0)[1]:.2f}")
        1.10
    """

    absorbing: Literal["low", "high", "both"] | None = None
    reset: Any = None
    refractory: Any = 0.0
    _parameters: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        _checks.choice("absorbing", self.absorbing, _ABSORBS)
        for name, absorbs in zip(("low", "high"), self.absorbs, strict=True):
            self._set_end(name, absorbs)
        object.__setattr__(
            self, "refractory", _wall_motion.as_number("refractory", self.refractory)
        )
        if self.resets:
            if self.absorbing is None:
                raise ValueError(
                    '`reset` needs a wall that absorbs. Pass absorbing="low", "high" or "both".'
                )
            object.__setattr__(self, "reset", _wall_motion.as_number("reset", self.reset))
        elif is_traced(self.refractory) or self.refractory != 0:
            raise ValueError("`refractory` is the wait before a reset. Pass `reset` as well.")
        parameters = []  # the pytree's leaves
        if self.absorbing is None:
            super().__post_init__()
        else:
            parameters = [name for name in ("low", "high") if not _is_infinite(getattr(self, name))]
            parameters += ["reset", "refractory"] if self.resets else []
        object.__setattr__(self, "_parameters", tuple(parameters))
        known = without_derivatives(self)
        for is_broken, message in known.broken_rules(*known.limits):
            if not is_traced(is_broken) and is_broken:
                raise ValueError(f"In {self}: {message}.")

    def _set_end(self, name: str, absorbs: bool) -> None:
        end = _wall_motion.as_end(name, getattr(self, name))
        if callable(end) and not absorbs:
            raise ValueError(
                f"`{name}` of Walls is a function, but only an absorbing end may move. Name it in "
                f"`absorbing`, or change to a coordinate in which the reflecting wall stands still."
            )
        if absorbs and _is_infinite(end):
            raise ValueError(
                f"`absorbing` is {self.absorbing!r}, but `{name}` is {end}, where there is no "
                f"wall. Make that end finite, or name the other."
            )
        object.__setattr__(self, name, end)

    def broken_rules(self, low: AnyArray, high: AnyArray) -> list[tuple[AnyArray, str]]:
        """For ends at `low` and `high`: whether each rule is broken, and what to say if it is."""
        xp = namespace(self, low, high)
        rules = [(low < high, "the walls meet or cross, but need low < high. Correct the ends")]
        if self.resets:
            outside = "`reset` lies on or beyond the threshold, or outside the walls. Put it inside"
            waits = (self.refractory >= 0) & xp.isfinite(self.refractory)
            rules.append((self._between(low, self.reset, high), outside))
            rules.append((waits, "`refractory` must be a finite time, zero or positive"))
        return [(xp.logical_not(holds), message) for holds, message in rules]

    @property
    def absorbs(self) -> tuple[bool, bool]:
        return _ABSORBS[self.absorbing]

    @property
    def resets(self) -> bool:
        return self.reset is not None

    @property
    def mirrors(self) -> tuple[bool, bool]:
        """Whether the low end reflects, and whether the high end does."""
        ends = zip((self.low, self.high), self.absorbs, strict=True)
        low, high = (not absorbs and not _is_infinite(end) for end, absorbs in ends)
        return low, high

    @property
    def reflects(self) -> bool:
        return any(self.mirrors)

    @property
    def reflecting_ends(self) -> list[AnyArray]:
        return list(itertools.compress((self.low, self.high), self.mirrors))

    def _between(self, low: AnyArray, x: AnyArray, high: AnyArray) -> Bool[AnyArray, "..."]:
        above = x > low if self.absorbs[0] else x >= low
        return above & (x < high if self.absorbs[1] else x <= high)

    def contains(self, t: Float[ArrayLike, "..."], x: AnyArray) -> Bool[AnyArray, "..."]:
        low, high = self.ends_at(t)
        return self._between(low, x, high)

    def mirror(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self)
        if all(self.mirrors):  # images in two walls repeat with twice their distance
            unfolded = Circle(self.low, self.high + self.length).wrap(x)
            image = self.high - xp.abs(unfolded - self.high)
            return xp.where((x < self.low) | (x > self.high), image, x)
        if self.mirrors[0]:
            return xp.where(x < self.low, 2 * self.low - x, x)
        if self.mirrors[1]:
            return xp.where(x > self.high, 2 * self.high - x, x)
        return x

    def clip(self, x: AnyArray) -> AnyArray:
        return namespace(x, self.limits).clip(x, *self.limits)

    def edges(self, low: float, high: float) -> tuple[Edge, Edge] | None:
        """The rule for fluxes at the ends `low` and `high` of a box; None if it does not fit.

        A box is static, and a wall may move or be traced. So an absorbing end is the box's edge
        wherever the box ends, as is a traced reflecting one: a grid solver stretches the box.
        """
        slack, found = _END_SLACK * (high - low), []
        for side, end in enumerate(without_derivatives(self.limits)):
            overshoot = high - end if side else end - low
            if self.absorbs[side]:
                found.append(Edge.ABSORBING)
            elif is_traced(end) or abs(overshoot) <= slack:
                found.append(Edge.WALL)
            elif overshoot < 0:
                found.append(Edge.OPEN)
            else:
                return None
        return found[0], found[1]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """For JAX: the parameters of walls that absorb, and all that is static."""
        static = dict(vars(self))
        leaves = [static.pop(name) for name in self._parameters]
        leaves = [np.array(leaf) if type(leaf) is float else leaf for leaf in leaves]
        return leaves, tuple(sorted(static.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        """For JAX: the walls with these `static` fields and `leaves`, which are not checked."""
        walls = object.__new__(cls)
        vars(walls).update(static)
        vars(walls).update(zip(walls._parameters, leaves, strict=True))
        return walls

    def __repr__(self) -> str:
        if self.absorbing is None:  # files and checkpoints hold digests of this text
            return f"Walls(low={self.low!r}, high={self.high!r})"
        text = f"low={_shown(self.low)}, high={_shown(self.high)}, absorbing={self.absorbing!r}"
        if self.resets:
            text += f", reset={_shown(self.reset)}, refractory={_shown(self.refractory)}"
        return f"Walls({text})"


def _is_infinite(end: End) -> bool:
    return isinstance(end, float) and math.isinf(end)


def _shown(value: End) -> str:
    if callable(value):
        return "<function of t>"
    if is_traced(value):
        return "<traced>"
    is_number = isinstance(value, float) or getattr(value, "shape", None) == ()
    return f"{float(value):.9g}" if is_number else repr(value)


Axis = Circle | Walls | None
"""One entry of a model's `axes`, where None stands for the line."""


def boundaries_of(axes: tuple[Boundary | None, ...]) -> tuple[Boundary, ...]:
    return tuple(axis or Line() for axis in axes)


def ends_of(axes: tuple[Boundary | None, ...]) -> Float[np.ndarray, "2 dim"]:
    """The least and the greatest value of each coordinate. A wall that moves sets no limit."""
    return np.array([axis.limits for axis in boundaries_of(axes)]).T


def folded(
    axes: tuple[Boundary | None, ...], x: Float[AnyArray, "... dim"]
) -> Float[AnyArray, "... dim"]:
    """The states, brought between the walls and onto the circles."""
    columns = [axis.fold(x[..., i]) for i, axis in enumerate(boundaries_of(axes))]
    return namespace(columns).stack(columns, axis=-1)
