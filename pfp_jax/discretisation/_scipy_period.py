"""A period on the host, with SciPy's sparse factorisations."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy import sparse

from pfp_jax._runtime._devices import in_threads
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, Operator, SciPyOperator
from pfp_jax.discretisation._period import (
    FROZEN_DISSIPATION,
    KRYLOV_VECTORS,
    Averaged,
    Element,
    Inverse,
    Layer,
    LinearMap,
    Nodal,
    Period,
    Stages,
    diagonalised,
    differentiation,
    time_average,
)
from pfp_jax.linalg import _scipy_krylov
from pfp_jax.linalg._algebraic_multigrid import AlgebraicMultigrid
from pfp_jax.linalg._superlu import factorise, factorise_banded

T = TypeVar("T")

_MIN_CELLS_FOR_THREADS = 4000
"""Threads pay only once the work on an element outweighs Python's own share of it."""


class _BandedInverse:
    """In one dimension an element's matrix is banded, so it can be factorised whole."""

    def __init__(self, operator: Operator, fields: Fields, width: float) -> None:
        stages, cells = fields[0].shape
        space = sparse.block_diag([operator.matrix([f[j] for f in fields]) for j in range(stages)])
        whole = sparse.kron(differentiation(stages) / width, sparse.eye_array(cells)) - space
        by_cell = np.arange(stages * cells).reshape(stages, cells).T.ravel()
        self._factors = factorise_banded(whole.tocsr()[by_cell][:, by_cell])

    def solve(self, rhs: Stages, transpose: bool = False) -> Stages:
        return self._factors.solve(rhs.T.ravel(), transpose).reshape(-1, len(rhs)).T


class _FrozenInverse:
    """Of the second-order operator, with its coefficients frozen at their mean over the element."""

    def __init__(self, low_order: Operator, fields: Fields, width: float) -> None:
        stages, cells = fields[0].shape
        mean = time_average(radau(stages)[1][-1], fields)
        frozen = low_order.matrix(low_order.with_less_dissipation(mean, FROZEN_DISSIPATION))
        invert = factorise if low_order.grid.dim == 2 else AlgebraicMultigrid
        rates = diagonalised(stages).rates / width
        self._inverses = [invert(rate * sparse.eye_array(cells) - frozen) for rate in rates]
        # SuperLU lets go of the GIL, and pyamg does not.
        self._threaded = invert is factorise and cells > _MIN_CELLS_FOR_THREADS

    def solve(self, rhs: Stages, transpose: bool = False) -> Stages:
        def each(rows: np.ndarray) -> list[np.ndarray]:
            def for_rate(index: int) -> np.ndarray:
                return self._inverses[index].solve(rows[index], transpose)

            indices = range(len(rows))
            return in_threads(for_rate, indices) if self._threaded else list(map(for_rate, indices))

        return diagonalised(len(rhs)).solve(each, rhs, transpose)


class _SciPyAveraged(Averaged):
    def __init__(self, operator: Operator, fields: Fields) -> None:
        super().__init__(operator)
        self._matrix = self.operator.matrix(fields)
        self._absolute = abs(self._matrix)

    def diagonal(self) -> Layer:
        return self._matrix.diagonal()

    def magnitude(self, u: Nodal) -> Nodal:
        return (self._absolute @ u.T).T

    def inverse(self, ridge: Float[ArrayLike, ""]) -> Inverse:
        shifted = ridge * sparse.eye_array(self.operator.grid.cells) - self._matrix
        return factorise(shifted) if self.is_exact else AlgebraicMultigrid(shifted)


class SciPyPeriod(Period):
    """Elements with the same width and coefficients share their factors."""

    xp = np

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        super().__init__(operator, elements, fields)
        self._low_order = operator.with_order(2)
        names = [self._name(index) for index in range(len(elements))]
        distinct = {name: index for index, name in enumerate(names)}
        built = dict(zip(distinct, self._each(self._build, distinct.values()), strict=True))
        self._parts = [built[name] for name in names]

    def _each(self, work: Callable[[int], T], indices: Iterable[int]) -> list[T]:
        if self.operator.grid.cells > _MIN_CELLS_FOR_THREADS:
            return in_threads(work, indices)
        return [work(index) for index in indices]

    def _own_fields(self, index: int) -> Fields:
        stages = self.elements.stages
        return [field[index * stages : (index + 1) * stages] for field in self.fields]

    def _name(self, index: int) -> bytes:
        digest = hashlib.sha1(f"{self.elements.widths[index]:.10e}".encode(), usedforsecurity=False)
        for field in self._own_fields(index):
            digest.update(np.ascontiguousarray(field).data)
        return digest.digest()

    def _build(self, index: int) -> Element:
        fields, width = self._own_fields(index), self.elements.widths[index]
        space = SciPyOperator(self.operator, fields)
        if self.operator.grid.dim == 1:
            return Element(width, space, _BandedInverse(self.operator, fields, width))
        return Element(width, space, _FrozenInverse(self._low_order, fields, width))

    def map(self, work: Callable[..., Stages], *arrays: Float[np.ndarray, "elements ..."]) -> Nodal:
        result = np.empty(arrays[0].shape)

        def fill(index: int) -> None:
            result[index] = work(self._parts[index], *(array[index] for array in arrays))

        self._each(fill, range(len(self._parts)))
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
    ) -> tuple[Float[np.ndarray, "*shape"], Int[Any, ""]]:
        limits = float(atol), int(max_iterations), KRYLOV_VECTORS
        return _scipy_krylov.gmres(apply, precondition, rhs, *limits, report)
