"""The equation ∂ₜu − Lu = r over the elements of one period, whichever backend holds them."""

import abc
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax._runtime._devices import memory_limit
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, Operator

T = TypeVar("T")
Layer = Float[AnyArray, " cells"]
Stages = Float[AnyArray, "stages cells"]
Nodal = Float[AnyArray, "nodes cells"]
LinearMap = Callable[[Float[AnyArray, "*shape"]], Float[AnyArray, "*shape"]]

KRYLOV_VECTORS = 30
"""Most solves need fewer, so GMRES may restart after so many. Each holds all of space and time."""
FROZEN_DISSIPATION = 0.5
"""The share of its upwinding that the second-order operator keeps, to be nearer the real one."""
_MAX_CELLS_TO_FACTORISE_IN_3D = 10_000
"""Beyond this even the one time-averaged operator gets multigrid."""
_BASIS_BYTES, _BASIS_SHARE = 2e9, 1 / 8
"""GMRES may fill so much before it restarts, or this share of the memory if that is less."""
_LONGEST_CYCLE = {1: 100, 2: 1000, 3: 1000}
"""By dimension. A line has few slow modes; elsewhere orthogonalising comes to cost too much."""


def is_factorised(grid: Grid) -> bool:
    """Whether the time-averaged operator gets exact factors."""
    return grid.dim < 3 or grid.cells < _MAX_CELLS_TO_FACTORISE_IN_3D


def cycle_length(grid: Grid, bytes_per_iteration: float, shortest: int = KRYLOV_VECTORS) -> int:
    """The iterations between restarts of GMRES: as many as fit. Weak damping leaves hundreds of
    slow, rotating modes, and with short cycles it would stall, forgetting them each time."""
    room = min(_BASIS_BYTES, _BASIS_SHARE * memory_limit())
    return int(np.clip(room // bytes_per_iteration, shortest, _LONGEST_CYCLE[grid.dim]))


class Inverse(Protocol):
    def solve(
        self, rhs: Inexact[AnyArray, "..."], transpose: bool = False
    ) -> Inexact[AnyArray, "..."]: ...


@functools.cache
def differentiation(stages: int) -> Float[np.ndarray, "stages stages"]:
    """∂ₜ at the nodes of an element of unit width, for a polynomial that starts from zero."""
    return np.linalg.inv(radau(stages)[1])


class Diagonalised(NamedTuple):
    """`differentiation` = Re(back · diag(rates) · into), with one of each conjugate pair.

    With coefficients that are frozen in time, it splits the stages into one system for each rate.
    """

    rates: Complex[np.ndarray, " pairs"]
    into: Complex[np.ndarray, "pairs stages"]
    back: Complex[np.ndarray, "stages pairs"]

    def oriented(self, transpose: bool) -> tuple[Complex[np.ndarray, "..."], ...]:
        """The matrices to apply before and after solving (rate − L) z = w for each row w."""
        return (self.back.T, self.into.T) if transpose else (self.into, self.back)


@functools.cache
def diagonalised(stages: int) -> Diagonalised:
    rates, vectors = np.linalg.eig(differentiation(stages))
    kept, copies = rates.imag >= 0, np.where(rates.imag > 0, 2, 1)
    return Diagonalised(rates[kept], np.linalg.inv(vectors)[kept], (vectors * copies)[:, kept])


def time_average(weights: Float[AnyArray, " times"], fields: Fields) -> Fields:
    return [weights @ field for field in fields]


class Element(NamedTuple):
    """The collocation equations of one element, Du − Lu = r + inflow ⊗ u(start)."""

    width: Float[AnyArray, ""]
    space: Callable[..., Stages]
    """L at its nodes."""
    inverse: Inverse
    """Of D − L, roughly."""

    def apply(self, u: Stages, transpose: bool = False) -> Stages:
        derivative = differentiation(len(u)) / self.width
        return (derivative.T if transpose else derivative) @ u - self.space(u, transpose)

    def source(self, carried: Layer, stages: int, transpose: bool) -> Stages:
        """What the previous element adds to the right-hand side; the next one, if transposed."""
        inflow = (
            np.eye(stages)[-1] if transpose else differentiation(stages).sum(axis=1) / self.width
        )
        return inflow[:, None] * carried


def handed_on(
    u: Float[AnyArray, "*elements stages cells"],
    widths: Float[AnyArray, "*elements"],
    transpose: bool,
) -> Float[AnyArray, "*elements cells"]:
    """What each element carries to the next; to the previous one, if transposed."""
    if not transpose:
        return u[..., -1, :]
    return (
        differentiation(u.shape[-2]).sum(axis=1) @ u / namespace(widths).asarray(widths)[..., None]
    )


class Averaged(abc.ABC):
    """L averaged over the period: at full order in one dimension, and else at second order."""

    def __init__(self, operator: Operator) -> None:
        grid = operator.grid
        self.operator = operator if grid.dim == 1 else operator.with_order(2)
        self.is_exact = is_factorised(grid)
        """Whether `inverse` is exact, or one cycle of multigrid."""

    @abc.abstractmethod
    def diagonal(self) -> Layer: ...

    @abc.abstractmethod
    def magnitude(self, u: Nodal) -> Nodal:
        """The product of u with the absolute values of the matrix."""

    @abc.abstractmethod
    def inverse(self, ridge: Float[ArrayLike, ""]) -> Inverse:
        """Of ridge − L."""


class Period(abc.ABC):
    """All the elements of a period. A backend says how to go through them, and how to solve."""

    xp: ModuleType
    """NumPy or `jax.numpy`."""
    can_sharpen = is_sharp = False

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        self.operator, self.elements, self.fields = operator, elements, fields

    @abc.abstractmethod
    def map(self, work: Callable[..., Stages], *arrays: Float[AnyArray, "elements ..."]) -> Nodal:
        """`work(element, *rows)` for all elements at once."""

    @abc.abstractmethod
    def scan(
        self,
        step: Callable[[T, Element, Any], tuple[T, tuple[AnyArray, ...]]],
        carry: T,
        rows: Float[AnyArray, "elements ..."],
        reverse: bool,
    ) -> tuple[T, tuple[AnyArray, ...]]:
        """`step(carry, element, row)` for one element after another, as in `jax.lax.scan`."""

    @abc.abstractmethod
    def bind(self, operator: Operator, fields: Fields) -> Callable[..., Stages]:
        """An operator's action at the times of some fields."""

    @abc.abstractmethod
    def averaged(self) -> Averaged: ...

    @abc.abstractmethod
    def gmres(
        self,
        apply: LinearMap,
        precondition: LinearMap,
        rhs: Float[AnyArray, "*shape"],
        atol: Float[ArrayLike, ""],
        max_iterations: Int[ArrayLike, ""],
        report: Callable[[], object] = lambda: None,
        repeated: bool = False,
    ) -> tuple[Float[AnyArray, "*shape"], Int[AnyArray, ""]]:
        """The solution, and the iterations that it took.

        `repeated` says that the caller solves over the whole period, and tries again on the true
        residual if it needs to. To save memory the solve may then stop short of `atol`.
        """

    def sharpen(self) -> None:
        """If it `can_sharpen`, give the elements inverses of higher order. They cost several times
        as much, but keep in step with ripples that circle for many periods under weak damping."""
        raise NotImplementedError

    def by_element(self, u: Nodal) -> Float[AnyArray, "elements stages cells"]:
        return u.reshape(len(self.elements), self.elements.stages, -1)

    def apply(self, u: Nodal, transpose: bool = False) -> Nodal:
        """(∂ₜ − L)u, where the last element leads to the first."""

        def equations(element: Element, own: Stages, carried: Layer) -> Stages:
            return element.apply(own, transpose) - element.source(carried, len(own), transpose)

        pieces = self.by_element(u)
        ends = handed_on(pieces, self.elements.widths, transpose)
        return self.map(equations, pieces, self.xp.roll(ends, -1 if transpose else 1, axis=0))

    def march(self, sources: Nodal, start: Layer, transpose: bool = False) -> Nodal:
        """A rough solution from a start, by each element's approximate inverse in turn."""

        def step(carried: Layer, element: Element, source: Stages) -> tuple[Layer, tuple[Stages]]:
            rhs = source + element.source(carried, len(source), transpose)
            u = element.inverse.solve(rhs, transpose)
            return handed_on(u, element.width, transpose), (u,)

        _, (path,) = self.scan(step, start, self.by_element(sources), reverse=transpose)
        return path.reshape(sources.shape)

    def defect(self, u: Nodal, sharp: bool = True, fields: Fields | None = None) -> Nodal:
        """How Lu changes when the stencils gain two orders, and take other `fields` if given."""
        finer = self.operator.with_order(self.operator.order + 2, sharp)

        def change(element: Element, own: Stages, *fields: Stages) -> Stages:
            return self.bind(finer, list(fields))(own) - element.space(own)

        return self.map(change, self.by_element(u), *map(self.by_element, fields or self.fields))
