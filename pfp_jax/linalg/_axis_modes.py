"""An approximate inverse of a positive definite stencil matrix, where factors would cost too much.

Products of modes along each axis, which are nearly sines, nearly diagonalise a diffusion. So the
matrix is scaled to a unit diagonal, and then divided by its diagonal in that basis. Among the
smoothest modes, where drift matters most, it is also inverted exactly. All the work is in dense
products, and serves NumPy and JAX alike.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, contract, namespace
from pfp_jax.linalg._stencil_matrix import Offset, StencilMatrix

Modes = Sequence[Float[np.ndarray, "size size"]]
"""For each axis, orthonormal columns from the smoothest to the roughest."""

_COARSE_MODES = 512
"""In all. Twice as many saved 2 iterations in 42, and took five times as long to set up."""


def _along_axes(
    values: Inexact[AnyArray, " batch *shape"], matrices: Sequence[Float[np.ndarray, "size new"]]
) -> Inexact[AnyArray, " batch *new"]:
    xp = namespace(values)
    values = xp.moveaxis(values, 0, -1)
    for matrix in matrices:  # each product takes the first axis, and leaves its own last
        values = contract(xp.moveaxis(values, 0, -1), matrix)
    return values


def _sandwich(
    matrix: StencilMatrix, pairs: Callable[[int, int], Float[np.ndarray, "size pairs"]]
) -> Inexact[AnyArray, "*pairs"]:
    """pᵀ M q for pairs of products of modes, summed over one axis at a time.

    `pairs(axis, step)` holds one mode of each pair at a cell, times the other a step further on.
    """
    xp, terms = namespace(matrix.entries), dict(zip(matrix.offsets, matrix.entries, strict=True))
    for axis in reversed(range(len(matrix.shape))):
        summed: dict[Offset, AnyArray] = {}
        for offset, values in terms.items():
            product = xp.moveaxis(contract(values, pairs(axis, offset[axis])), -1, 0)
            summed[offset[:axis]] = summed.get(offset[:axis], 0) + product
        terms = summed
    return terms[()]


def _coarse(modes: Modes) -> Modes:
    count = round(_COARSE_MODES ** (1 / len(modes)))
    return [columns[:, :count] for columns in modes]


class AxisModes(NamedTuple):
    scales: Float[AnyArray, "*shape"]
    diagonal: Float[AnyArray, "*shape"]
    """Of the scaled matrix, in the basis of the modes."""
    coarse: Inexact[AnyArray, "coarse coarse"]
    """The inverse among the smoothest modes."""

    @classmethod
    def of(cls, matrix: StencilMatrix, modes: Modes) -> Self:
        """The matrix's entries must be zero where they lead out of the grid."""
        xp, dim, smooth = namespace(matrix.entries), len(modes), _coarse(modes)
        scales = matrix.diagonal().real ** -0.5
        moved = [
            xp.roll(scales, np.negative(o).tolist(), tuple(range(dim))) for o in matrix.offsets
        ]
        scaled = matrix.with_entries(matrix.entries.real * scales * xp.stack(moved))

        def own_pairs(axis: int, step: int) -> np.ndarray:
            return modes[axis] * np.roll(modes[axis], -step, axis=0)

        def all_pairs(axis: int, step: int) -> np.ndarray:
            products = smooth[axis][:, :, None] * np.roll(smooth[axis], -step, axis=0)[:, None]
            return products.reshape(len(products), -1)

        counts = [columns.shape[1] for columns in smooth]
        coarse = _sandwich(matrix, all_pairs).reshape(np.repeat(counts, 2).tolist())
        coarse = coarse.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
        inverse = xp.linalg.inv(coarse.reshape(np.prod(counts), -1))
        return cls(scales, _sandwich(scaled, own_pairs), (inverse + inverse.conj().T) / 2)

    def solve(
        self, rhs: Inexact[AnyArray, "n cells"], modes: Modes
    ) -> Inexact[AnyArray, "n cells"]:
        shaped, smooth = rhs.reshape(-1, *self.scales.shape), _coarse(modes)
        fine = _along_axes(self.scales * shaped, modes) / self.diagonal
        fine = self.scales * _along_axes(fine, [columns.T for columns in modes])
        coarse = _along_axes(shaped, smooth)
        coarse = contract(coarse.reshape(len(rhs), -1), self.coarse.T).reshape(coarse.shape)
        return (fine + _along_axes(coarse, [columns.T for columns in smooth])).reshape(rhs.shape)
