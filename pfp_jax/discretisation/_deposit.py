"""Putting a start on a grid, as the transpose of reading a backward solution there.

Whatever is later asked of the start is then that backward solution, interpolated to high order.
"""

import functools
import itertools
import string

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Polynomial, legendre

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Circle, Edge
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import stencil
from pfp_jax.discretisation._operator import Operator
from pfp_jax.discretisation._period import Layer

_POINTS = 8
"""Along each axis, as for reading a density."""
_WIGGLED_CELLS, _KEPT_DEGREE, _RIDGE = 10, 4, 1e-8
"""With these the filter leaves an error of third order, and magnifies nothing over fivefold."""
_MODEL_CELLS, _MODEL_DRIFTS, _MODEL_WIDTH = 25, (-0.03, 0.0, 0.03), 20
"""The wiggles are those of Σ = 2 on unit cells, with such drifts and solutions this wide."""


def _wiggle(order: int, edge: Edge, drift: float, exact: Polynomial) -> Float[np.ndarray, " n"]:
    """The error beside a wall of a backward solution that should be this polynomial."""
    size, near = 2 * _MODEL_CELLS, slice(_MODEL_CELLS)
    operator = Operator(Grid([(0, size)], size), ((edge, Edge.OPEN),), order, correlated=False)
    fields = operator.fields(np.full((1, size, 1), drift), np.full((1, size, 1, 1), 2.0))
    adjoint = operator.matrix([field[0] for field in fields]).toarray().T
    x, weights = operator.grid.axes[0], operator.weights
    defect = adjoint @ (weights * exact(x)) - weights * (drift * exact.deriv() + exact.deriv(2))(x)
    return (np.linalg.solve(adjoint[near, near], defect[near]) / weights[near])[:_WIGGLED_CELLS]


@functools.cache
def _wall_filter(order: int, edge: Edge) -> Float[np.ndarray, "n n"]:
    """One-sided stencils are accurate, but their transposes are not: a backward solution wiggles
    in the first cells, in a few fixed shapes. This fits those shapes and takes them out."""
    powers = range(1 if edge.absorbs else 2, 4)  # it vanishes at the wall, or its slope does
    cases = itertools.product(
        _MODEL_DRIFTS, [Polynomial([0, 1 / _MODEL_WIDTH]) ** p for p in powers]
    )
    shapes = np.transpose([_wiggle(order, edge, *case) for case in cases])
    shapes /= np.linalg.norm(shapes, axis=0).max()
    smooth = legendre.legvander(np.linspace(-1, 1, _WIGGLED_CELLS), _KEPT_DEGREE)
    rough = shapes - smooth @ np.linalg.lstsq(smooth, shapes)[0]
    fit = np.linalg.solve(rough.T @ rough + _RIDGE * np.eye(rough.shape[1]), rough.T)
    return np.eye(_WIGGLED_CELLS) - shapes @ fit


def unwiggled(operator: Operator, values: AnyArray, transpose: bool = False) -> AnyArray:
    """A backward solution, filtered beside each wall. Its last axis is the cells."""
    xp, grid = namespace(values), operator.grid
    shaped = values.reshape(*values.shape[:-1], *grid.shape)
    for axis, ends in enumerate(operator.edges):
        for way, edge in zip((1, -1), ends, strict=True):
            if edge.is_open or edge.wraps or grid.shape[axis] < 2 * _WIGGLED_CELLS:
                continue
            matrix = _wall_filter(operator.order, edge).copy()
            lines = xp.moveaxis(shaped, axis - grid.dim, -1)[..., ::way]
            near = lines[..., :_WIGGLED_CELLS] @ (matrix if transpose else matrix.T)
            lines = xp.concatenate([near, lines[..., _WIGGLED_CELLS:]], axis=-1)
            shaped = xp.moveaxis(lines[..., ::way], -1, axis - grid.dim)
    return shaped.reshape(values.shape)


def shares_along(
    operator: Operator, axis: int, y: Float[AnyArray, " n"]
) -> Float[AnyArray, "n size"]:
    """The weights that interpolate to each place along an axis."""
    grid, edges = operator.grid, operator.edges[axis]
    (low, high), size = grid.bounds[axis], grid.shape[axis]
    y = Circle(low, high).wrap(y) if edges[0].wraps else y
    position, is_open = (y - low) / grid.spacing[axis] - 0.5, [edge.is_open for edge in edges]
    cells, weights = stencil(position, size, _POINTS, edges[0].wraps, is_open)
    return sum(
        (cells[:, k, None] == np.arange(size)) * weights[:, k, None] for k in range(cells.shape[1])
    )


def from_cells(operator: Operator, masses: Layer) -> Layer:
    """The start that acts on any smooth function as these masses at the cell centres do."""
    return unwiggled(operator, masses, transpose=True) / operator.weights


def from_points(operator: Operator, y: Float[AnyArray, "n dim"]) -> Layer:
    """The same for a unit mass at each of some points."""
    letters = string.ascii_lowercase[: operator.grid.dim]
    shares = [shares_along(operator, axis, y[:, axis]) for axis in range(operator.grid.dim)]
    rule = ",".join(f"n{letter}" for letter in letters) + "->" + letters
    return from_cells(operator, namespace(y).einsum(rule, *shares, optimize=True).ravel())


def from_nodes(
    operator: Operator, offsets: Float[np.ndarray, " n"], masses: Float[AnyArray, "cells nodes"]
) -> Layer:
    """The same for masses at every combination of `offsets` from each centre, in cell widths."""
    xp, grid = namespace(masses), operator.grid
    masses = masses.reshape(*grid.shape, *[len(offsets)] * grid.dim)
    for axis, (centres, h) in enumerate(zip(grid.axes, grid.spacing, strict=True)):
        pairs = xp.moveaxis(masses, (axis, grid.dim), (-2, -1))
        shares = shares_along(operator, axis, (centres[:, None] + h * offsets).ravel())
        masses = xp.moveaxis(pairs.reshape(*pairs.shape[:-2], -1) @ shares, -1, axis)
    return from_cells(operator, masses.ravel())
