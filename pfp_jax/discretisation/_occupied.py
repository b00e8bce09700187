"""Moving and diffusing mass that occupies only some cells of a mesh.

The kernels take arrays padded to a capacity, so that they are compiled for few sizes.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped
from scipy import special

from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Edges
from pfp_jax.core._interpolation import lagrange

MAX_DEGREE = 128
"""Of the polynomial that stands for the exponential of the diffusion."""
_SERIES_ERROR = 1e-4
"""Of that polynomial, relative to what the step changes: far below the stencil's own error."""

_LEAST_CAPACITY = 2**12
"""A call costs about as much as so many cells."""

_compiled = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})


class Occupied(NamedTuple):
    """The cells that hold mass, by their flat indices in increasing order, and their masses."""

    cells: Int[np.ndarray, " n"]
    masses: Float[np.ndarray, " n"]


def capacity_for(count: int) -> int:
    """The least of a few sizes that has room for so many cells, and one more."""
    power = 2 ** int(count).bit_length()
    return max(_LEAST_CAPACITY, 3 * power // 4 if count < 3 * power // 4 else power)


def _folded(
    index: Int[np.ndarray, "..."], size: int, edges: tuple[Edge, Edge]
) -> Int[np.ndarray, "..."]:
    """The cell that stands for an index beyond the mesh. Beyond an open edge it stays outside."""
    for edge, beyond, end in zip(edges, (index < 0, index >= size), (0, size), strict=True):
        if edge.wraps:
            index = np.where(beyond, index + size - 2 * end, index)
        elif not edge.is_open:
            index = np.where(beyond, 2 * end - 1 - index, index)
    return index


def with_room(
    shape: tuple[int, ...], edges: Edges, state: Occupied, reaches: Int[np.ndarray, "dim n"]
) -> Occupied:
    """The state, with the empty cells that lie within each cell's reach along an axis."""
    is_kept = np.zeros(math.prod(shape), bool)
    is_kept[state.cells] = True
    for axis, (length, reach) in enumerate(zip(shape, reaches, strict=True)):
        stride, cells = math.prod(shape[axis + 1 :]), state.cells
        index = cells // stride % length
        for distance in range(1, min(reach.max(), length) + 1):
            cells, index, reach = (array[reach >= distance] for array in (cells, index, reach))
            for shift in (-distance, distance):
                other = _folded(np.arange(length) + shift, length, edges[axis]).clip(0, length - 1)
                is_kept[cells + ((other - np.arange(length)) * stride)[index]] = True
    masses = np.zeros(len(is_kept), np.float32)
    masses[state.cells] = state.masses
    cells = np.flatnonzero(is_kept).astype(np.int32)
    return Occupied(cells, masses[cells])


def _offsets(points: int) -> Int[np.ndarray, " points"]:
    """Of a cell's neighbours along one axis."""
    return np.r_[-points // 2 : 0, 1 : points // 2 + 1]


@functools.partial(_compiled, static_argnums=(0, 1, 2))
def deposit(
    shape: tuple[int, ...],
    edges: Edges,
    points: int,
    places: Float[Array, "capacity dim"],
    masses: Float[Array, " capacity"],
    count: Int[Array, ""],
) -> Float[Array, "*shape"]:
    """Share each mass among the cells around its place, which is given in cells.

    This is the transpose of Lagrange interpolation, and so keeps the total mass and its moments
    below the order `points`, however coarse the mesh. What lands beyond an open edge is lost.
    """
    dim, halo = len(shape), points // 2
    is_inside = ((places >= -0.5) & (places <= np.array(shape) - 0.5)).all(axis=1)
    places = jnp.where(is_inside[:, None], places, 0)
    corners = jnp.floor(places).astype(np.int32) + 1
    weights = lagrange(np.arange(1 - halo, 1 + halo, dtype=np.float32), places - jnp.floor(places))
    masses = jnp.where(is_inside, masses, 0)

    def add(i: Array, total: Array) -> Array:
        """XLA's scatter is nine times slower on a CPU than this loop."""
        corner, share = tuple(corners[i]), masses[i]
        for axis in range(dim):
            share = share[..., None] * weights[i, axis]
        window = lax.dynamic_slice(total, corner, share.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(total, window + share, corner, allow_negative_indices=False)

    total = lax.fori_loop(0, count, add, jnp.zeros(np.add(shape, 2 * halo), np.float32))
    for axis, (size, ends) in enumerate(zip(shape, edges, strict=True)):
        if not all(edge.is_open for edge in ends):
            outside = np.r_[-halo:0, size : size + halo]
            inside = _folded(outside, size, ends)
            before = (slice(None),) * axis
            moved = total[*before, outside + halo]
            total = total.at[*before, inside + halo].add(moved)
    return total[(slice(halo, -halo),) * dim]


@functools.cache
def _central_differences(points: int) -> tuple[Float[np.ndarray, " points"], ...]:
    """The neighbours' weights in the first and in the second derivative."""
    offsets, reach = _offsets(points), points // 2
    signed = (-1.0) ** (offsets + 1) * special.comb(points, reach + offsets)
    first = signed / special.comb(points, reach) / offsets
    return first.astype(np.float32), (2 * first / offsets).astype(np.float32)


def diffusion_series(
    spreads: Float[np.ndarray, "dim dim n"], points: int
) -> tuple[float, Float[np.ndarray, " terms"]]:
    """A bound ρ on the decay rates, and the Chebyshev series of exp on [−ρ, 0]."""
    second, is_odd = _central_differences(points)[1], _offsets(points) % 2 == 1
    fastest = second[is_odd].sum()  # of ½∂², at two cells a wave
    radius = max(float(fastest * np.trace(spreads).max()), float(np.finfo(np.float32).eps))
    terms = special.ive(np.arange(MAX_DEGREE + 1), radius / 2)
    terms[1:] *= 2
    terms = terms[: max(2, np.sum(terms > _SERIES_ERROR * min(radius, 1)))]
    return radius, terms / terms.sum()  # so that no mass is made or lost


@functools.partial(_compiled, static_argnums=(0, 1, 2))
def neighbours_of(
    shape: tuple[int, ...], edges: Edges, points: int, cells: Int[Array, " capacity"]
) -> list[Int[Array, "points capacity"]]:
    """For each axis, the rows of each cell's neighbours.

    Padding has a cell beyond the mesh. The last row is padding, and stands for every empty cell.
    """
    empty, size, found = len(cells) - 1, math.prod(shape), []
    rows = jnp.full(size + 1, empty, np.int32)
    rows = rows.at[jnp.where(cells < size, cells, size + 1)].set(
        jnp.arange(empty + 1, dtype=np.int32)
    )
    for axis, length in enumerate(shape):
        stride, index = math.prod(shape[axis + 1 :]), np.arange(length)
        other = _folded(index + _offsets(points)[:, None], length, edges[axis])
        shifts = np.where((other >= 0) & (other < length), (other - index) * stride, size)
        shift = jnp.asarray(shifts, np.int32)[:, cells // stride % length]
        found.append(_take(rows, jnp.where(cells < size, jnp.minimum(cells + shift, size), size)))
    return found


def _take(values: Shaped[Array, " n"], rows: Int[Array, "*rows"]) -> Shaped[Array, "*rows"]:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


@functools.partial(_compiled, static_argnums=0)
def diffuse(
    is_diagonal: bool,
    neighbours: list[Int[Array, "points capacity"]],
    masses: Float[Array, " capacity"],
    spreads: Float[Array, "dim dim #capacity"],
    radius: Float[Array, ""],
    terms: Float[Array, " max_terms"],
    count: Int[Array, ""],
) -> Float[Array, " capacity"]:
    """exp(½ ∂ᵢ∂ⱼ Cᵢⱼ) applied to the masses, where C is `spreads`, in squared cells."""
    dim, (first, second) = len(neighbours), _central_differences(len(neighbours[0]))

    def differences(weights: Float[np.ndarray, " points"], values: Array, axis: int) -> Array:
        values = lax.optimization_barrier(values)  # or XLA works it out anew for each neighbour
        pairs = zip(weights, neighbours[axis], strict=True)
        parts = (weight * (_take(values, rows) - values) for weight, rows in pairs)
        return functools.reduce(jnp.add, parts)

    def shifted(values: Array) -> Array:
        """The operator, with [−ρ, 0] mapped to [−1, 1]."""
        total = sum(differences(second, spreads[i, i] * values, i) for i in range(dim)) / 2
        for i, j in itertools.combinations(range(0 if is_diagonal else dim), 2):
            total = total + differences(first, differences(first, spreads[i, j] * values, j), i)
        return values + 2 / radius * total

    def add_term(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        before, last, total = state
        following = jnp.where(k > 1, 2, 1) * shifted(last) - before
        return last, following, total + terms[k] * following

    return lax.fori_loop(1, count, add_term, (0 * masses, masses, terms[0] * masses))[2]
