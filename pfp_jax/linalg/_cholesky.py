"""Cholesky factors of sparse Hermitian matrices, by the multifrontal method.

Dense products do all the work, which makes them several times faster than SuperLU's, both to make
and to apply to many right-hand sides.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, DTypeLike

from pfp_jax.linalg._nested_dissection import Dissection

_SMALLEST_BLOCK = 32
"""Rows of a matrix that is left to LAPACK, whose triangular routines are slower than products."""
_NEGLIGIBLE = 1e-15
"""Beside a unit diagonal. Smaller fill would lead to subnormal numbers, which are slow."""


def _inverse_factor(matrix: Complex[np.ndarray, "n n"]) -> Complex[np.ndarray, "n n"]:
    """C⁻¹, where C Cᴴ is the matrix and C is lower triangular. It reads only that triangle."""
    if len(matrix) <= _SMALLEST_BLOCK:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half, inverse = len(matrix) // 2, np.zeros_like(matrix)
    inverse[:half, :half] = first = _inverse_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ first.conj().T
    inverse[half:, half:] = second = _inverse_factor(matrix[half:, half:] - below @ below.conj().T)
    inverse[half:, :half] = -second @ (below @ first)
    return inverse


class Cholesky:
    """The factors of a positive definite matrix, made in double precision and kept in `dtype`.

    Rounding the finished factors costs only the square root of the matrix's condition number.

    Attributes:
        scales: for each slot, what gives the matrix a unit diagonal.
        panels: for each batch and member, the own columns of the inverse of its elimination.
    """

    def __init__(
        self, dissection: Dissection, entries: Complex[np.ndarray, " entries"], dtype: DTypeLike
    ) -> None:
        rows, columns = dissection.slots[dissection.rows], dissection.slots[dissection.columns]
        scales, on_diagonal = np.zeros(dissection.size), rows == columns
        scales[rows[on_diagonal]] = entries[on_diagonal].real ** -0.5
        entries = entries * (scales[rows] * scales[columns])
        self.dissection, self.scales = dissection, scales.astype(np.finfo(dtype).dtype)
        self.panels = [np.zeros((*b.slots.shape, b.width), dtype) for b in dissection.batches]
        panel_of = {
            number: panel
            for batch, panels in zip(dissection.batches, self.panels, strict=True)
            for number, panel in zip(batch.members, panels, strict=True)
        }
        updates: list[np.ndarray] = []
        for number, front in enumerate(dissection.fronts):
            own, panel = len(front.own), panel_of[number]
            dense = np.zeros((own + len(front.border),) * 2, entries.dtype)
            dense.ravel()[front.targets] = entries[front.sources]
            for places in front.children:
                flat = places[:, None] * len(dense) + places
                np.add.at(dense.ravel(), flat.ravel(), updates.pop().ravel())
            panel[:own, :own] = inverse = _inverse_factor(dense[:own, :own])
            below = dense[own:, :own] @ inverse.conj().T
            panel[panel.shape[1] :][: len(below), :own] = below @ -inverse
            update = below @ below.conj().T
            updates.append(np.subtract(dense[own:, own:], update, out=update))
        for panels in self.panels:
            parts = panels.view(self.scales.dtype)
            parts *= np.abs(parts) > _NEGLIGIBLE


def solve_together(
    factors: Sequence[Cholesky], counts: Sequence[int], rhs: Complex[np.ndarray, "n cells"]
) -> Complex[np.ndarray, "n cells"]:
    """Each of the factors serves its count of rows in turn. They have one dissection and one
    type, so that a front's cells are gathered once for all."""
    dissection, dtype, n = factors[0].dissection, factors[0].panels[0].dtype, len(rhs)
    spans = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])]
    scales = np.repeat(np.stack([factor.scales for factor in factors], axis=1), counts, axis=1)
    x = np.zeros((dissection.size, n), dtype)
    x[dissection.slots] = rhs.T
    x *= scales

    def times(panels: list[np.ndarray], given: np.ndarray) -> np.ndarray:
        product = np.empty((*panels[0].shape[:2], n), dtype)
        for panel, span in zip(panels, spans, strict=True):
            np.matmul(panel, given[..., span], out=product[..., span])
        return product

    steps = list(zip(dissection.batches, *(factor.panels for factor in factors), strict=True))
    for batch, *panels in steps:
        own = x[batch.own].reshape(len(batch.members), batch.width, n)
        product = times(panels, own)
        own[:] = product[:, : batch.width]
        summed = batch.summation @ product.reshape(-1, n).view(scales.dtype)
        x[batch.reached] = x.take(batch.reached, axis=0) + summed.view(dtype)
    np.conjugate(x, out=x)  # so that the way back needs the panels' transposes, not their adjoints
    for batch, *panels in reversed(steps):
        given = x.take(batch.slots, axis=0)
        x[batch.own] = times([panel.mT for panel in panels], given).reshape(-1, n)
    x *= scales
    return np.conjugate(x, out=x).take(dissection.slots, axis=0).T
