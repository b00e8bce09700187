"""The equation ∂ₜu − Lu = r over the elements of one period, whichever backend holds them."""

import abc
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, Operator

T = TypeVar("T")
Layer = Float[AnyArray, " cells"]
Stages = Float[AnyArray, "stages cells"]
Nodal = Float[AnyArray, "nodes cells"]
LinearMap = Callable[[Float[AnyArray, "*shape"]], Float[AnyArray, "*shape"]]

KRYLOV_VECTORS = 30
"""GMRES restarts after so many. Most solves need fewer, and each holds all of space and time."""
FROZEN_DISSIPATION = 0.5
"""The share of its upwinding that the second-order operator keeps, to be nearer the real one."""
MAX_CELLS_TO_FACTORISE_IN_3D = 10_000
"""Beyond this even the one time-averaged operator gets multigrid."""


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

    def solve(self, each: Callable[[AnyArray], AnyArray], rhs: Stages, transpose: bool) -> Stages:
        """`each` solves (rate − L) z = w, for one row w to each rate."""
        into, back = (self.back.T, self.into.T) if transpose else (self.into, self.back)
        return (back @ each(into @ rhs)).real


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
        self.is_exact = grid.dim < 3 or grid.cells < MAX_CELLS_TO_FACTORISE_IN_3D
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
    ) -> tuple[Float[AnyArray, "*shape"], Int[AnyArray, ""]]:
        """The solution, and the iterations that it took."""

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

    def step(
        self, element: Element, carried: Layer, transpose: bool, rtol: float, max_iterations: int
    ) -> tuple[Stages, Bool[AnyArray, ""]]:
        """The propagator across one element, and whether its true residual met the tolerance."""
        rhs = element.source(carried, self.elements.stages, transpose)
        atol = rtol * self.xp.linalg.norm(rhs)
        apply = functools.partial(element.apply, transpose=transpose)
        precondition = functools.partial(element.inverse.solve, transpose=transpose)
        if self.xp is np:  # in one dimension SciPy's inverse is exact, and GMRES has nothing to do
            u = precondition(rhs)
            remainder = rhs - apply(u)
            if np.linalg.norm(remainder) <= atol:
                return u, np.True_
        else:
            u, remainder = 0.0, rhs
        u = u + self.gmres(apply, precondition, remainder, atol / 2, max_iterations)[0]
        return u, self.xp.linalg.norm(rhs - apply(u)) <= atol

    def defect(self, u: Nodal, sharp: bool = True) -> Nodal:
        """How Lu changes when the stencils gain two orders: the truncation error in space."""
        finer = self.operator.with_order(self.operator.order + 2, sharp)

        def change(element: Element, own: Stages, *fields: Stages) -> Stages:
            return self.bind(finer, list(fields))(own) - element.space(own)

        return self.map(change, self.by_element(u), *map(self.by_element, self.fields))
