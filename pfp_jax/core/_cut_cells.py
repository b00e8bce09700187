"""Integrals over a grid's cells of a function that may jump or have kinks.

A cell that the function is smooth in gets Gauss's rule. A cell that a jump or a kink cuts is
subdivided, and then the pieces that are still cut, until they are too many or too small. The result
is a set of weights at each cell's Gauss nodes, which owes nothing to the density: one set serves
every time, and a traced density too.

The same steps run in NumPy on just the pieces that there are, or, if the function closes over
traced values, in JAX on arrays of a fixed capacity.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import once_differentiable
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import gauss, lagrange
from pfp_jax.core._observable import Observable

Weights = Inexact[AnyArray, "cells nodes size"]
"""The mean over each cell of the function times each Gauss node's Lagrange polynomial."""

_MARGIN = 1.25
"""A piece counts as cut if a switching function is this many of its own variations from zero, or
fewer. One is enough for a plane or a sphere; the rest is for other curvature."""
_PAIR_OFFSET = 0.5 / math.sqrt(3)
"""Of the two-point Gauss rule's nodes from the centre, in widths."""
_BLOCK_VALUES = 2**22
"""How many numbers the host holds for one block of pieces: 32 MB."""
_ROUNDING_ERRORS = 4
"""The smallest piece is this many rounding errors of a coordinate wide."""


class _Plan(NamedTuple):
    """How far to subdivide."""

    parts: int
    """Along each axis, at each level."""
    levels: int
    capacity: int
    """The most pieces at one level. A level that would have more is not taken."""


_PLANS = {1: _Plan(16, 8, 2**18), 2: _Plan(2, 14, 2**17), 3: _Plan(2, 10, 2**20)}
"""A point is bracketed to 2·10⁻¹⁰ of a cell. A curve or a surface meets the capacity first, with
an error that falls as its power −3/2 or −1; the levels beyond serve one smaller than a cell."""
_TRACED_PLANS = {1: _Plan(16, 8, 2**11), 2: _Plan(2, 10, 2**15), 3: _Plan(2, 4, 2**17)}
"""Smaller, since traced code pays for the whole capacity at every level."""
_PIECES_PER_POINT = 64
"""What one jump on a line takes: it cuts up to 4 pieces, of 16 parts each."""


class _Pieces(NamedTuple):
    """Boxes of one size, each within a cell, in the order of the cells."""

    cell: Int[AnyArray, " n"]
    centre: Float[AnyArray, "n dim"]
    """From the cell's centre, in cell widths."""
    live: Bool[AnyArray, " n"]
    """False for those that only fill a traced array."""
    width: Float[AnyArray, ""]

    def rows(self, index: Int[AnyArray, " _"] | slice) -> "_Pieces":
        return _Pieces(self.cell[index], self.centre[index], self.live[index], self.width)

    def where(self, chosen: Bool[AnyArray, " n"]) -> "_Pieces":
        if isinstance(chosen, jax.Array):
            return self._replace(live=self.live & chosen)
        return self.rows(np.flatnonzero(self.live & chosen))

    def split(self, parts: int) -> "_Pieces":
        xp, dim = namespace(self), self.centre.shape[1]
        offsets = _tensor_points((np.arange(parts) + 0.5) / parts - 0.5, dim)
        centre = (self.centre[:, None] + self.width * offsets).reshape(-1, dim)
        cell, live = (xp.repeat(array, len(offsets)) for array in (self.cell, self.live))
        return _Pieces(cell, centre.astype(self.centre.dtype), live, self.width / parts)


def _tensor_points(line: Float[np.ndarray, " n"], dim: int) -> Float[np.ndarray, "points dim"]:
    return np.array(list(itertools.product(line, repeat=dim)))


def _scattered(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """A Kronecker sequence in the unit cube, from the roots of the first primes."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    return (0.5 + np.outer(np.arange(count), np.sqrt(list(itertools.islice(primes, dim))))) % 1


class CutCells:
    """The integrals of one observable on one grid, with `order` Gauss nodes along each axis."""

    def __init__(self, observable: Observable, grid: Grid, order: int) -> None:
        self._observable, self._grid, self._order = observable, grid, order
        self._xp: Any = jnp if observable.is_traced else np
        self._plan, self.outputs = self._choose_plan(), observable.size
        cells = np.arange(grid.cells)
        self._cells = _Pieces(cells, np.zeros((grid.cells, grid.dim)), cells >= 0, np.ones(()))
        self.is_cut = self._is_cut(self._cells)

    def _choose_plan(self) -> _Plan:
        observable, grid = self._observable, self._grid
        if grid.dim > 3:  # only a histogram has so many, and its own blur is the larger error
            return _Plan(2, 0, grid.cells)
        parts, levels, capacity = (_TRACED_PLANS if observable.is_traced else _PLANS)[grid.dim]
        farthest = np.max(np.abs(grid.bounds).max(axis=1) / grid.spacing)
        least_width = _ROUNDING_ERRORS * np.finfo(observable.precision).eps * farthest
        levels = max(0, min(levels, int(-math.log(least_width, parts))))
        if grid.dim == 1:
            capacity += _PIECES_PER_POINT * observable.switch_count
        family = parts**grid.dim
        return _Plan(parts, levels, family * math.ceil(max(capacity, grid.cells) / family))

    def _points(
        self, pieces: _Pieces, offsets: Float[AnyArray, "*n k dim"]
    ) -> Float[AnyArray, "n k dim"]:
        """The states at offsets from each piece's centre, given in its own widths."""
        grid, xp = self._grid, namespace(pieces)
        index = xp.stack(xp.unravel_index(pieces.cell, grid.shape), axis=-1)
        within = pieces.centre[:, None] + pieces.width * offsets
        return np.array(grid.bounds)[:, 0] + (index[:, None] + 0.5 + within) * np.array(
            grid.spacing
        )

    def _blocks(self, pieces: _Pieces, values_each: int) -> list[_Pieces]:
        if self._observable.is_traced:
            return [pieces]
        step = max(1, _BLOCK_VALUES // values_each)
        return [pieces.rows(slice(i, i + step)) for i in range(0, len(pieces.cell), step)]

    def _is_cut(self, pieces: _Pieces) -> Bool[AnyArray, " n"]:
        """Whether a switching function may vanish in each, judged at its centre and its faces."""
        observable, dim = self._observable, self._grid.dim
        if observable.hides_switches or not observable.switch_count:
            return np.full(len(pieces.cell), observable.hides_switches)
        probes, found = np.vstack([np.zeros(dim), np.eye(dim) / 2, -np.eye(dim) / 2]), []
        for block in self._blocks(pieces, len(probes) * observable.switch_count):
            g = abs(observable.map(observable.switches, self._points(block, probes)))
            with np.errstate(invalid="ignore"):
                changes = abs(g[:, 1:] - g[:, :1])
                variation = self._xp.fmax(changes[:, :dim], changes[:, dim:]).sum(axis=1)
                found.append((g[:, 0] < _MARGIN * variation).any(axis=1))
        return self._xp.concatenate(found)

    def weights(self) -> Weights:
        observable, dim = self._observable, self._grid.dim
        nodes, shares = gauss(self._order)
        values = observable(self._points(self._cells, _tensor_points(nodes, dim)))
        shares = _tensor_points(shares, dim).prod(axis=1)
        total = self._xp.where(self.is_cut[:, None, None], 0, shares[:, None] * values)
        if not observable.is_traced:
            total, cut = self._subdivide(total)
            return self._add(total, cut, are_cut=True)
        if observable.is_smooth:
            return total
        total, cut = self._subdivide_traced(total)
        return self._add(total, cut, are_cut=True) + self._moving_jumps(cut, total)

    def _subdivide(self, total: Weights) -> tuple[Weights, _Pieces]:
        """Add the pieces that turn out smooth to the total, and return those still cut."""
        parts, levels, capacity = self._plan
        cut = self._cells.where(self.is_cut)
        for _ in range(levels):
            if not 0 < len(cut.cell) * parts**self._grid.dim <= capacity:
                break
            pieces = cut.split(parts)
            is_cut = self._is_cut(pieces)
            total, cut = self._add(total, pieces.where(~is_cut)), pieces.where(is_cut)
        return total, cut

    def _subdivide_traced(self, total: Weights) -> tuple[Weights, _Pieces]:
        parts, levels, capacity = self._plan
        most_parents = capacity // parts**self._grid.dim

        def gathered(pieces: _Pieces, size: int) -> _Pieces:
            """With the live ones first, in arrays of the given length."""
            (rows,) = jnp.nonzero(pieces.live, size=size, fill_value=0)
            return pieces.rows(rows)._replace(live=jnp.arange(size) < pieces.live.sum())

        def level(state: tuple[Weights, _Pieces], _: None) -> tuple[tuple[Weights, _Pieces], None]:
            total, cut = state
            fits = cut.live.sum() <= most_parents
            pieces = gathered(cut, most_parents).split(parts)
            is_cut = self._is_cut(pieces)
            total = self._add(total, pieces.where(fits & ~is_cut))
            finer = pieces._replace(live=pieces.live & is_cut)
            return (total, jax.tree.map(functools.partial(jnp.where, fits), finer, cut)), None

        cells = jax.tree.map(jnp.asarray, self._cells._replace(live=self.is_cut))
        return jax.lax.scan(level, (total, gathered(cells, capacity)), length=levels)[0]

    def _add(self, total: Weights, pieces: _Pieces, are_cut: bool = False) -> Weights:
        """Add the pieces' integrals, from a symmetric pair of points along each axis.

        In a smooth piece the pair is Gauss's. In cut ones its spacing is scattered, so that their
        errors cancel even along a jump that is parallel to the grid.
        """
        dim, observable = self._grid.dim, self._observable
        signs = _tensor_points(np.array([-1.0, 1.0]), dim)
        for block in self._blocks(pieces, max(2, self._order) ** dim * max(observable.size, dim)):
            count = len(block.cell)
            reach = _scattered(count, dim) / 2 if are_cut else np.full((count, dim), _PAIR_OFFSET)
            values = observable(self._points(block, reach[:, None] * signs))
            pairs = block.centre[..., None] + block.width * reach[..., None] * np.array([-1, 1])
            total = self._spread(total, block, pairs, values / len(signs))
        return total

    def _spread(
        self,
        total: Weights,
        pieces: _Pieces,
        positions: Float[AnyArray, "n dim k"],
        values: Inexact[AnyArray, "n points size"],
    ) -> Weights:
        """Share values at a tensor grid of positions in each piece among its cell's nodes."""
        xp, (count, dim, k) = self._xp, positions.shape
        basis = lagrange(gauss(self._order)[0], positions)
        values = xp.where(pieces.live[:, None, None], values, 0) * pieces.width**dim
        for axis in range(dim):
            values = values.reshape(count, self._order**axis, k, 1, -1)
            values = sum(values[:, :, j] * basis[:, None, axis, j, :, None] for j in range(k))
        values = values.reshape(count, *total.shape[1:])
        if xp is jnp:
            return total.at[pieces.cell].add(values)
        cells, starts = np.unique(pieces.cell, return_index=True)
        total[cells] += np.add.reduceat(values, starts)
        return total

    def _moving_jumps(self, cut: _Pieces, like: Weights) -> Weights:
        """Zero, with the derivative that the weights owe to jumps that move, as a threshold's does.

        Differentiating the samples misses it, since each stays on its own side.
        """
        observable, shape, dtype = self._observable, like.shape, like.dtype
        places = [i for i, constant in enumerate(observable.constants) if is_traced(constant)]

        def rebuilt(traced: Sequence[Array]) -> Observable:
            replaced = dict(enumerate(observable.constants)) | dict(
                zip(places, traced, strict=True)
            )
            return observable.with_constants(list(replaced.values()))

        @jax.custom_jvp
        def zero(traced: list[Array], cut: _Pieces) -> Weights:
            return jnp.zeros(shape, dtype)

        @zero.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Weights, Weights]:
            if observable.hides_switches:
                raise TypeError(_no_derivative("it may jump inside a loop or a callback"))
            refusal = _no_derivative(
                "it has a jump or a kink, and only first derivatives follow those"
            )
            traced, cut = once_differentiable(refusal, primals[0]), primals[1]
            centres = self._points(cut, np.zeros((1, self._grid.dim)))[:, 0]
            _, rates = jax.jvp(
                lambda traced: jax.vmap(rebuilt(traced).switches)(centres), (traced,), tangents[:1]
            )
            swept = self._swept(rebuilt(traced), cut, centres, rates)
            nothing = jnp.zeros(shape, dtype)
            return nothing, self._spread(nothing, cut, cut.centre[..., None], swept[:, None])

        return zero([observable.constants[i] for i in places], cut)

    def _swept(
        self,
        observable: Observable,
        cut: _Pieces,
        centres: Float[Array, "n dim"],
        rates: Float[Array, "n switches"],
    ) -> Inexact[Array, "n size"]:
        """The mean of −v·∇f over each piece, counting only the jumps of f, which move with v.

        On the nearest zero of a switching function g, v = −ġ ∇g/|∇g|². Lengths are in pieces.
        """
        dim, widths = self._grid.dim, cut.width * np.array(self._grid.spacing)
        g = jax.vmap(observable.switches)(centres)
        normals = jax.vmap(jax.jacfwd(observable.switches))(centres) * widths
        lengths = jnp.linalg.norm(normals, axis=-1)
        usable = jnp.isfinite(g) & jnp.isfinite(lengths) & (lengths > 0) & cut.live[:, None]
        nearest = jnp.argmin(jnp.where(usable, abs(g) / lengths, jnp.inf), axis=1)
        chosen = usable & (jnp.arange(g.shape[1]) == nearest[:, None])
        backwards = jnp.where(chosen[..., None], normals / lengths[..., None] ** 2, 0)
        backwards = (backwards * jnp.where(chosen, rates, 0)[..., None]).sum(axis=1)

        above, below = (observable(self._points(cut, side * np.eye(dim))) for side in (0.5, -0.5))
        slopes = jax.vmap(jax.jacfwd(observable.value))(centres) * widths
        jumps = above - below - jnp.where(jnp.isfinite(slopes), slopes, 0).swapaxes(1, 2)
        return (backwards[..., None] * jnp.where(jnp.isfinite(jumps), jumps, 0)).sum(axis=1)


def _no_derivative(cause: str) -> str:
    return (
        f"`fn` cannot be differentiated so with respect to a value that it closes over: {cause}. "
        f"Smooth it, as with jax.nn.sigmoid((x[0] - a) / width), or use jax.lax.stop_gradient."
    )
