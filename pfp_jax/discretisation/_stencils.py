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
    """The square matrices of one axis. Face j lies after cell j. Unless the axis wraps, the last
    face is the box's edge, and its rows and columns are empty: no flux crosses it but by `Exit`."""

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
    """Stencils of an even order, closed at each end by that edge's rule.

    `sharp` ones keep more order at a wall. They are unstable, and serve only to estimate errors.
    """
    closures = tuple(edge.closure_order(order, sharp) for edge in edges)
    wraps = edges[0].wraps

    def matrix(
        positions: Float[np.ndarray, " n"], weights: Callable[..., np.ndarray], one_sided: bool
    ) -> sparse.csr_array:
        at_centre = int(positions[0] % 1 == 0)  # where a centred stencil has one more cell
        widths = np.full(len(positions), order + at_centre)
        firsts = positions - (widths - 1) / 2
        if not wraps:
            centred = np.round(2 * np.minimum(positions, size - 1 - positions) + 1).astype(int)
            closure = np.where(positions > (size - 1) / 2, closures[1], closures[0]) + at_centre
            widths = np.minimum(widths, np.maximum(centred, closure if one_sided else 0)).clip(
                max=size
            )
            firsts = np.clip(positions - (widths - 1) / 2, 0, size - widths)
        # All rows but the few near an end have the same weights.
        kinds = np.column_stack([firsts - positions, widths])
        rows, columns, entries = [], [], []
        for start, width in np.unique(kinds, axis=0).tolist():
            alike, steps = (
                np.flatnonzero((kinds == (start, width)).all(axis=1)),
                np.arange(int(width)),
            )
            rows.append(np.repeat(alike, len(steps)))
            columns.append((np.round(firsts[alike, None]).astype(int) + steps).ravel() % size)
            entries.append(np.tile(weights(start, len(steps)), len(alike)))
        indices = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
        return sparse.csr_array((np.concatenate(entries), indices), shape=(size, size))

    faces = np.arange(size if wraps else size - 1) + 0.5
    divergence, weights = _divergence(size, len(faces), closures)
    return Stencils(
        value=matrix(faces, lambda *cells: _weights(*cells, 0, averaged=True), one_sided=True),
        slope=matrix(faces, lambda *cells: _weights(*cells, 1, averaged=True), one_sided=True),
        damping=matrix(faces, _damping, one_sided=sharp),
        divergence=divergence,
        derivative=matrix(
            np.arange(size), lambda *cells: _weights(*cells, 1, averaged=False), one_sided=True
        ),
        weights=weights,
    )


def at_wall(count: int) -> Float[np.ndarray, " count"]:
    """Weights for the value at a wall, from the cells beside it, nearest first."""
    return _weights(0.5, count, 0, averaged=False)


def slope_from_zero(count: int) -> Float[np.ndarray, " count"]:
    """The same for the inward slope of a function that is zero at the wall: of x times another."""
    return at_wall(count) / (0.5 + np.arange(count))


def _divergence(
    size: int, faces: int, closures: tuple[int, ...]
) -> tuple[sparse.csr_array, Float[np.ndarray, " size"]]:
    """The matrix, and the quadrature that goes with it."""
    matrix = sparse.lil_array((size, size))
    matrix[np.arange(faces), np.arange(faces)] = 1
    matrix[np.arange(1, faces + 1) % size, np.arange(faces)] = -1
    weights = np.ones(size)
    # F = 0 at the edge is already of second order.
    low, high = (min(closure - 2, (size - 1) // 2) for closure in closures)
    if low:
        at_wall, correction = _wall_closure(low)
        matrix[[0], :low] -= at_wall[None]
        weights[:low] += correction
    if high:
        at_wall, correction = _wall_closure(high)
        matrix[[size - 1], faces - high : faces] += at_wall[None, ::-1]
        weights[size - high :] += correction[::-1]
    return matrix.tocsr(), weights


def _wall_closure(reach: int) -> tuple[Float[np.ndarray, " reach"], Float[np.ndarray, " reach"]]:
    """At a wall the flux vanishes, which is the average of F over a cell centred there. So F at the
    wall follows from F at the next faces, and the midpoint rule gains an end correction."""
    powers = np.arange(reach + 1)[:, None]
    average = (0.5 ** (powers + 1) - (-0.5) ** (powers + 1)) / (powers + 1)
    at_faces = np.arange(1.0, reach + 1) ** powers
    at_wall = np.linalg.solve(np.hstack([average, at_faces]), np.eye(reach + 1)[0])[1:]
    return at_wall, np.cumsum(at_wall[::-1])[::-1] / (1 - at_wall.sum())
