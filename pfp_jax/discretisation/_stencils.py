"""Finite differences along one axis, in flux form, on cells of unit width.

Point values are read as the cell averages of a function F. The difference of F across a cell is
then exactly the derivative of the values, so differencing any approximation of F at the faces
conserves mass. Away from the ends this gives the usual central stencils.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pfp_jax.core._boundaries import Edge

_WALL_WIDTH = 6  # wider one-sided stencils make the operator unstable


@functools.cache
def _weights(
    first: float, width: int, derivative: int, averaged: bool
) -> Float[np.ndarray, " width"]:
    """Weights for the value or slope at 0, from cells centred at `first`, `first` + 1, ..."""
    centres, powers = first + np.arange(width), np.arange(width)[:, None]
    if averaged:
        moments = ((centres + 0.5) ** (powers + 1) - (centres - 0.5) ** (powers + 1)) / (powers + 1)
    else:
        moments = centres**powers
    return np.linalg.solve(moments, np.eye(width)[derivative])


def _damping(_: float, width: int) -> Float[np.ndarray, " width"]:
    """What turns the central value at a face into the one biased to its left: a high difference."""
    first = (1 - width) / 2
    return np.append(_weights(first, width - 1, 0, True), 0) - _weights(first, width, 0, True)


@dataclass(frozen=True)
class Stencils:
    """The matrices of one axis. Faces are those between cells: no flux crosses the box's edge."""

    value: sparse.csr_array
    """Cells to faces: F."""
    slope: sparse.csr_array
    """Cells to faces: F′."""
    damping: sparse.csr_array
    """Cells to faces: upwind minus central, for a flow to the right."""
    divergence: sparse.csr_array
    """Faces to cells."""
    derivative: sparse.csr_array
    """Cells to cells."""
    weights: Float[np.ndarray, " cells"]
    """The quadrature under which every divergence sums to zero."""


@functools.lru_cache(maxsize=64)
def stencils(size: int, order: int, edges: tuple[Edge, Edge], sharp: bool = False) -> Stencils:
    """Stencils of an even order. They narrow near an open edge, and shift inwards near a wall.

    `sharp` ones keep more order at a wall. They are unstable, and serve only to estimate errors.
    """
    wrap = edges[0] == "wrap"
    least = [min(order, _WALL_WIDTH + 2 * sharp) if edge == "wall" else 2 for edge in edges]

    def matrix(
        positions: np.ndarray, weights: Callable[..., np.ndarray], shift: bool
    ) -> sparse.csr_array:
        rows, columns, entries = [], [], []
        for row, position in enumerate(positions):
            odd = int(position % 1 == 0)
            width, first = order + odd, position - (order + odd - 1) / 2
            if not wrap:
                room = round(2 * min(position, size - 1 - position) + 1)
                floor = least[int(position > (size - 1) / 2)] + odd if shift else 0
                width = min(width, max(room, floor), size)
                first = np.clip(position - (width - 1) / 2, 0, size - width)
            rows += [row] * width
            columns += list((round(first) + np.arange(width)) % size)
            entries += list(weights(float(first - position), width))
        return sparse.csr_array((entries, (rows, columns)), shape=(len(positions), size))

    faces = np.arange(size if wrap else size - 1) + 0.5
    divergence, weights = _divergence(size, min(order - 2, 4 + 2 * sharp), edges)
    return Stencils(
        value=matrix(faces, lambda *cells: _weights(*cells, 0, True), shift=True),
        slope=matrix(faces, lambda *cells: _weights(*cells, 1, True), shift=True),
        damping=matrix(faces, _damping, shift=sharp),
        divergence=divergence,
        derivative=matrix(np.arange(size), lambda *cells: _weights(*cells, 1, False), shift=True),
        weights=weights,
    )


def _divergence(
    size: int, reach: int, edges: tuple[Edge, Edge]
) -> tuple[sparse.csr_array, np.ndarray]:
    faces = size if edges[0] == "wrap" else size - 1
    matrix = sparse.lil_array((size, faces))
    matrix[np.arange(faces), np.arange(faces)] = 1
    matrix[np.arange(1, faces + 1) % size, np.arange(faces)] = -1
    weights = np.ones(size)

    # At a wall the flux vanishes, which is the average of F over a cell centred there. So F at
    # the wall follows from F at the next faces, and the midpoint rule gains an end correction.
    reach = min(reach, (size - 1) // 2)
    near = np.arange(reach)
    if reach:
        powers = np.arange(reach + 1)[:, None]
        average = (0.5 ** (powers + 1) - (-0.5) ** (powers + 1)) / (powers + 1)
        at_wall = np.linalg.solve(
            np.hstack([average, (near + 1.0) ** powers]), np.eye(reach + 1)[0]
        )[1:]
        correction = np.cumsum(at_wall[::-1])[::-1] / (1 - at_wall.sum())
        if edges[0] == "wall":
            matrix[[0], :reach] -= at_wall[None]
            weights[near] += correction
        if edges[1] == "wall":
            matrix[[size - 1], faces - reach :] += at_wall[None, ::-1]
            weights[size - 1 - near] += correction
    return matrix.tocsr(), weights
