"""A period on the host, with SciPy's sparse factorisations."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, Int
from scipy import sparse

from pfp_jax._runtime._devices import in_threads, memory_limit
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, Operator, SciPyOperator
from pfp_jax.discretisation._period import (
    FROZEN_DISSIPATION,
    Averaged,
    Element,
    Inverse,
    Layer,
    LinearMap,
    Nodal,
    Period,
    Stages,
    cycle_length,
    diagonalised,
    differentiation,
    is_factorised,
    time_average,
)
from pfp_jax.linalg import _scipy_krylov
from pfp_jax.linalg._banded import factorise_banded
from pfp_jax.linalg._scipy_multigrid import SciPyMultigrid
from pfp_jax.linalg._superlu import factorise, trim_heap

T = TypeVar("T")

_MIN_CELLS_FOR_THREADS = 4000
"""Threads pay only once the work on an element outweighs Python's own share of it."""
_SHORTEST_SINGLE_CYCLE = 12
"""For grids on which memory is scarcer than time."""
_SHARP_ORDER, _SHARP_FILL = 4, 4
"""Of the factors of a sharpened period, and how many times larger they are."""
_SHARP_SHARE = 1 / 4
"""Of the memory, which they may take."""


def inverse_bytes(grid: Grid) -> float:
    """For each unknown, of banded factors, of sparse ones, or of multigrid's levels."""
    return {1: 2500, 2: 45 * math.log2(grid.cells), 3: 48}[grid.dim]


def krylov_basis(grid: Grid, unknowns: int, repeated: bool) -> _scipy_krylov.Basis:
    """Single precision serves only beside multigrid, which magnifies no slow mode much."""
    if repeated and not is_factorised(grid):
        return _scipy_krylov.Basis(
            cycle_length(grid, 4 * unknowns, _SHORTEST_SINGLE_CYCLE), single=True
        )
    return _scipy_krylov.Basis(cycle_length(grid, 8 * unknowns), single=False)


def _each(work: Callable[[int], T], indices: Iterable[int], cells: int) -> list[T]:
    return in_threads(work, indices) if cells > _MIN_CELLS_FOR_THREADS else list(map(work, indices))


def _assembled(operator: Operator, fields: Fields) -> sparse.csr_array:
    """By a copy of the operator, which would otherwise keep a large matrix for each term."""
    return replace(operator).matrix(fields)


def _as_real(matrix: Inexact[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows parts"]:
    """With real and imaginary parts in neighbouring columns."""
    return np.ascontiguousarray(matrix).view(float)


class _BandedInverse:
    """In one dimension an element's matrix is banded, so it can be factorised whole."""

    def __init__(self, operator: Operator, fields: Fields, width: float) -> None:
        stages, cells = fields[0].shape
        (rows, columns), entries = operator.entries(fields)
        # The unknowns go cell by cell. L joins the cells at each stage, and ∂ₜ a cell's stages.
        own = np.arange(stages * cells, dtype=np.int32).reshape(cells, stages)
        rows = np.concatenate([own[rows], own.repeat(stages, axis=1)], axis=None)
        columns = np.concatenate([own[columns], np.tile(own, stages)], axis=None)
        in_time = np.tile(differentiation(stages).ravel() / width, cells)
        whole = np.concatenate([-entries, in_time], axis=None), (rows, columns)
        self._factors = factorise_banded(sparse.coo_array(whole, shape=(own.size, own.size)))

    def solve(self, rhs: Stages, transpose: bool = False) -> Stages:
        return self._factors.solve(rhs.T.ravel(), transpose).reshape(-1, len(rhs)).T


class _Factors:
    """Of shift − L for each of some shifts, to solve for one row each."""

    def __init__(self, matrix: sparse.csr_array, shifts: Inexact[np.ndarray, " shifts"]) -> None:
        self._factors = [factorise(s * sparse.eye_array(matrix.shape[0]) - matrix) for s in shifts]

    def solve(
        self, rhs: Inexact[np.ndarray, "shifts cells"], transpose: bool = False
    ) -> np.ndarray:
        def for_shift(index: int) -> np.ndarray:
            return self._factors[index].solve(rhs[index], transpose)

        return np.array(_each(for_shift, range(len(rhs)), cells=rhs.shape[1]))


class _FrozenInverse:
    """Of a low-order operator, with its coefficients frozen at their mean over the element."""

    def __init__(self, low_order: Operator, fields: Fields, width: float) -> None:
        stages, grid = len(fields[0]), low_order.grid
        rates = diagonalised(stages).rates / width
        mean = functools.partial(time_average, radau(stages)[1][-1], fields)
        self._shifted: Inverse
        if grid.dim == 2:
            share = FROZEN_DISSIPATION if low_order.order == 2 else 1
            frozen = low_order.with_less_dissipation(mean(), share)
            self._shifted = _Factors(low_order.matrix(frozen), rates)
        else:
            bare, matrix = replace(low_order), low_order.matrix(mean())
            self._shifted = SciPyMultigrid(
                matrix, grid.shape, rates, again=lambda: _assembled(bare, mean())
            )

    def solve(self, rhs: Stages, transpose: bool = False) -> Stages:
        """In real products, since NumPy would make complex copies of real operands."""
        into, back = diagonalised(len(rhs)).oriented(transpose)
        rows = (rhs.T @ _as_real(into.T)).view(into.dtype).T
        return _as_real(back.conj()) @ _as_real(self._shifted.solve(rows, transpose).T).T


class _SciPyAveraged(Averaged):
    def __init__(self, operator: Operator, fields: Fields) -> None:
        super().__init__(operator)
        self._matrix = _assembled(self.operator, fields)

    def diagonal(self) -> Layer:
        return self._matrix.diagonal()

    def magnitude(self, u: Nodal) -> Nodal:
        return (abs(self._matrix) @ u.T).T

    def inverse(self, ridge: Float[ArrayLike, ""]) -> Inverse:
        grid = self.operator.grid
        if self.is_exact:
            return factorise(ridge * sparse.eye_array(grid.cells) - self._matrix)
        return SciPyMultigrid(self._matrix, grid.shape, np.atleast_1d(ridge), self._matrix.copy)


class SciPyPeriod(Period):
    """Elements with the same width and coefficients share their factors."""

    xp = np

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        super().__init__(operator, elements, fields)
        self._parts = self._built(operator.with_order(2))
        sharp_bytes = _SHARP_FILL * inverse_bytes(operator.grid) * fields[0].size
        self.can_sharpen = (
            operator.grid.dim == 2
            and operator.order >= _SHARP_ORDER
            and sharp_bytes < _SHARP_SHARE * memory_limit()
        )

    def sharpen(self) -> None:
        self.can_sharpen, self.is_sharp = False, True
        self._parts = []  # the old factors go first
        self._parts = self._built(self.operator.with_order(_SHARP_ORDER))

    def _built(self, low_order: Operator) -> list[Element]:
        grid, names = self.operator.grid, list(map(self._name, range(len(self.elements))))
        distinct = {name: index for index, name in enumerate(names)}
        # Assembling multigrid's levels leaves as much again in gaps, which no large array fits.
        tidy = (lambda: None) if is_factorised(grid) else trim_heap
        tidy()
        parts = _each(functools.partial(self._build, low_order), distinct.values(), grid.cells)
        tidy()
        built = dict(zip(distinct, parts, strict=True))
        return [built[name] for name in names]

    def _own_fields(self, index: int) -> Fields:
        stages = self.elements.stages
        return [field[index * stages : (index + 1) * stages] for field in self.fields]

    def _name(self, index: int) -> bytes:
        digest = hashlib.sha1(f"{self.elements.widths[index]:.10e}".encode(), usedforsecurity=False)
        for field in self._own_fields(index):
            if field.strides[0]:  # or else it is one row, repeated throughout the period
                digest.update(np.ascontiguousarray(field).data)
        return digest.digest()

    def _build(self, low_order: Operator, index: int) -> Element:
        fields, width = self._own_fields(index), self.elements.widths[index]
        space = SciPyOperator(self.operator, fields)
        if self.operator.grid.dim == 1:
            return Element(width, space, _BandedInverse(self.operator, fields, width))
        return Element(width, space, _FrozenInverse(low_order, fields, width))

    def map(self, work: Callable[..., Stages], *arrays: Float[np.ndarray, "elements ..."]) -> Nodal:
        result = np.empty(arrays[0].shape)

        def fill(index: int) -> None:
            result[index] = work(self._parts[index], *(array[index] for array in arrays))

        _each(fill, range(len(self._parts)), self.operator.grid.cells)
        return result.reshape(-1, self.operator.grid.cells)

    def scan(
        self,
        step: Callable[[T, Element, Any], tuple[T, tuple[np.ndarray, ...]]],
        carry: T,
        rows: Float[np.ndarray, "elements ..."],
        reverse: bool,
    ) -> tuple[T, tuple[np.ndarray, ...]]:
        indices, stacks = range(len(self._parts)), list[np.ndarray]()
        for index in reversed(indices) if reverse else indices:
            carry, outputs = step(carry, self._parts[index], rows[index])
            if not stacks:
                stacks = [np.empty((len(indices), *np.shape(output))) for output in outputs]
            for stack, output in zip(stacks, outputs, strict=True):
                stack[index] = output
        return carry, tuple(stacks)

    def bind(self, operator: Operator, fields: Fields) -> SciPyOperator:
        return SciPyOperator(operator, fields)

    def averaged(self) -> Averaged:
        return _SciPyAveraged(self.operator, time_average(self.elements.quadrature, self.fields))

    def gmres(
        self,
        apply: LinearMap,
        precondition: LinearMap,
        rhs: Float[np.ndarray, "*shape"],
        atol: Any,
        max_iterations: Any,
        report: Callable[[], object] = lambda: None,
        repeated: bool = False,
    ) -> tuple[Float[np.ndarray, "*shape"], Int[Any, ""]]:
        basis = krylov_basis(self.operator.grid, rhs.size, repeated)
        limits = float(atol), int(max_iterations), basis
        return _scipy_krylov.gmres(apply, precondition, rhs, *limits, report)
