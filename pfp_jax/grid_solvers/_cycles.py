"""All later periods of a transient at once, by projecting the period's map P on a few vectors.

The first vector has unit mass, and the others have none. So the first row of G = I − P is what
leaves by the exits, which is right in relative terms however little it is.

Arnoldi's vectors come first: n of them give n periods exactly, and any number if few modes outlast
a period. If many do, the search starts again with Davidson's: residuals, smoothed by a long
implicit step of the averaged operator. Their first is the occupation ρ = Σ Pⁿu, and they are
orthogonal in L²(1/ρ). In that norm P is a contraction, and so its projection cannot grow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.discretisation._course import Pieces, after_cycles, highest_term, points
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._period import Layer, time_average
from pfp_jax.grid_solvers._flow import Flow, at_points
from pfp_jax.grid_solvers._opening import TINY, Reader, Scalar, constant, weight_of

_LADDER = np.append(0, 2.0 ** np.arange(60))
"""The numbers of periods at which one projection is compared with the next."""
ARNOLDI_VECTORS = 20
"""They suffice unless modes take ten periods or more to part."""
_LONGEST_SMOOTHING = 1e9
"""In periods. A longer step would be singular but for rounding."""
_LEAST_OCCUPATION = 1e-14
"""Of its peak, where the norm divides by it."""
_PATIENCE, _ROUGHLY = 16, 1e-3
"""Once the error is this small, so many vectors must halve it, or it is rounding's."""
_GROWN = 1e3
"""No density grows by this factor, so a projection that does is far from converged."""
_NOISE = 0.01
"""A state whose mass is less than this share of its absolute values is what errors have left."""
_TILT = 0.8
"""The largest share by which the two parts of a traced state differ from its half."""


class Cycles(NamedTuple):
    pieces: Pieces
    loss: Float[AnyArray, "vectors vectors"]
    start: Float[AnyArray, " vectors"]
    vectors: Int[AnyArray, ""]
    error: Scalar
    """Of the projection."""
    time_errors: Float[AnyArray, " elements"]


class _Space(NamedTuple):
    """Rows from `count` on are still zero, but for the next vector of the basis."""

    count: Int[AnyArray, ""]
    basis: Float[AnyArray, "capacity+1 cells"]
    metric: Layer
    """The weights of the inner product, in which each vector has unit length."""
    lost: Float[AnyArray, " capacity"]
    """The mass of (I − P)v for each vector v."""
    rest: Float[AnyArray, "capacity cells"]
    """(I − P)v, less that multiple of the first vector."""
    ladder: Float[AnyArray, "rungs capacity"]
    change: Scalar
    errors: Float[AnyArray, " _"]
    """After each vector, the latest first: the larger of its change and the one before."""


class Projection:
    def __init__(
        self,
        flow: Flow,
        read: Reader,
        elements: Elements,
        u: Layer,
        periods: Scalar,
        tolerance: float,
    ) -> None:
        """From the state at the start of a period, for so many `periods`, which may be infinite."""
        xp, weights = flow.xp, flow.operator.weights
        self._flow, self._read, self._elements, self._tolerance = flow, read, elements, tolerance
        u = xp.where(u @ weights > _NOISE * (abs(u) @ weights) + TINY, u, abs(u) + TINY)
        self._mass, self._u = u @ weights, u / (u @ weights)
        self._rungs = xp.clip(xp.floor(constant(periods)), int(xp is not np), _LADDER.copy())
        self._fields = flow.fields(elements)
        self._advance = flow.propagator(elements, self._fields)

    def _used(self, space: _Space) -> int:
        """JAX works on whole arrays, and NumPy on the rows that are filled."""
        return int(space.count) if self._flow.xp is np else len(space.lost)

    def _reduced(self, space: _Space) -> tuple[Float[AnyArray, "m m"], Float[AnyArray, " m"]]:
        """G, and the state."""
        xp, m = self._flow.xp, self._used(space)
        is_spare = np.arange(m) >= space.count
        measures = space.basis[1:m] * space.metric
        loss = xp.concatenate([space.lost[None, :m], measures @ space.rest[:m].T])
        loss = xp.where(is_spare[:, None], np.eye(m), loss) + TINY * np.eye(m)
        return loss, xp.where(is_spare, 0, xp.append(1, measures @ (self._u - space.basis[0])))

    def _sizes(self, space: _Space, *states: AnyArray) -> list[Float[AnyArray, " rungs"]]:
        """In L2, from their coordinates."""
        basis = constant(space.basis[: self._used(space)])
        products, states = basis @ basis.T, tuple(y[:, : len(basis)] for y in states)
        return [abs(((y @ products) * y).sum(axis=1)) ** 0.5 for y in states]

    def _scales(self, space: _Space, ladder: AnyArray) -> Float[AnyArray, " rungs"]:
        """What an error at each rung is measured against."""
        xp, (sizes,) = self._flow.xp, self._sizes(space, ladder)
        least = xp.linalg.norm(constant(space.basis[0]))
        return xp.clip(sizes, least, _GROWN * least) / weight_of(self._mass)

    def _changes(self, space: _Space, new: AnyArray) -> Float[AnyArray, " rungs"]:
        xp, old, new = self._flow.xp, constant(space.ladder), constant(new)
        changes = self._sizes(space, new - old)[0] / self._scales(space, new)
        # A small part that outlives the rest counts for its share of the mean time.
        lifetime = (self._rungs * abs(new[:, 0])).max() + 1 / constant(self._mass)
        changes *= xp.maximum(1, self._rungs / lifetime)
        return xp.where(abs(new[:, 0]) > _GROWN, _GROWN, changes)

    def _orthogonal(self, space: _Space, z: Layer) -> Layer:
        others = space.basis[1 : self._used(space)]
        for _ in range(2):  # classical Gram–Schmidt is stable only when done twice
            z = z - (z @ self._flow.operator.weights) * space.basis[0]
            z = z - (others @ (space.metric * z)) @ others
            z = z / (z @ (space.metric * z) + TINY) ** 0.5
        return z

    def _smoothed(self, z: Layer, periods: Scalar) -> Layer:
        """Roughly the sum of Pⁿz over so many periods."""
        length = self._flow.xp.clip(periods, 1, _LONGEST_SMOOTHING)
        mean = [row[None] for row in time_average(self._elements.quadrature, self._fields)]
        step = self._flow.propagator(Elements(length * np.arange(2), stages=1), mean)
        return z + length * step(z)[0]

    def _arnoldi_vector(self, space: _Space, _: Int[AnyArray, ""]) -> Layer:
        return self._orthogonal(space, space.rest[space.count - 1])

    def _davidson_vector(self, space: _Space, worst: Int[AnyArray, ""]) -> Layer:
        """Every other one is left rough, in case the averaged operator misleads."""
        xp, m = self._flow.xp, self._used(space)
        residual = xp.where(space.count == 1, self._u, space.ladder[worst, :m] @ space.rest[:m])
        residual = self._orthogonal(space, residual)

        def smoothed() -> Layer:
            return self._orthogonal(space, self._smoothed(residual, self._rungs[worst]))

        return _loops.branch(xp, space.count % 2 == 1, lambda: residual, smoothed)

    def _unfinished(self, space: _Space) -> Bool[AnyArray, ""]:
        recent, earlier = space.errors[:_PATIENCE].min(), space.errors[_PATIENCE:].min()
        has_stalled = (earlier < _ROUGHLY) & (recent > earlier / 2) & (space.errors[0] < _ROUGHLY)
        return (space.errors[0] > self._tolerance) & ~has_stalled

    def _extend(self, space: _Space, is_arnoldi: bool) -> tuple[_Space, tuple[AnyArray, AnyArray]]:
        flow, xp, index = self._flow, self._flow.xp, space.count
        vector = space.basis[index]
        path = self._advance(vector)
        lost = self._elements.quadrature @ flow.operator.exit_rates(self._fields, path).sum(axis=1)
        rest = vector - path[-1]
        rest = rest - (rest @ flow.operator.weights) * space.basis[0]
        space = space._replace(
            count=index + 1,
            lost=_loops.assign(space.lost, index, lost),
            rest=_loops.assign(space.rest, index, rest),
        )
        loss, state = self._reduced(space)
        if is_arnoldi:  # only Davidson's vectors are made from the ladder
            loss, state = constant(loss), constant(state)
        ladder = after_cycles(loss, state, self._rungs)
        ladder = xp.pad(ladder, ((0, 0), (0, len(space.lost) - ladder.shape[1])))
        changes = self._changes(space, ladder)
        is_exact = is_arnoldi & (space.count > self._rungs[-1])
        error = xp.where(is_exact, 0, xp.maximum(space.change, changes.max()))
        errors = xp.append(error, space.errors[:-1])
        space = space._replace(ladder=ladder, change=changes.max(), errors=errors)

        find = self._arnoldi_vector if is_arnoldi else self._davidson_vector
        is_wanted = self._unfinished(space) & (space.count < len(space.lost))
        following = _loops.branch(
            xp, is_wanted, lambda: find(space, changes.argmax()), lambda: xp.zeros_like(vector)
        )
        space = space._replace(basis=_loops.assign(space.basis, index + 1, following))
        fields, u = at_points(self._fields, vector, path)
        shape = len(self._elements), len(points()), -1
        unresolved = constant(highest_term() @ u.reshape(shape))
        return space, (self._read(flow.operator, fields, u).reshape(shape), unresolved)

    def _time_errors(
        self, space: _Space, values: AnyArray, unresolved: AnyArray
    ) -> Float[AnyArray, " elements"]:
        """The largest at any rung: of the state, and of the rates of exit, which may vary through
        a period by more than the state does."""
        xp, exits = self._flow.xp, len(self._flow.operator.exits)
        ladder = constant(space.ladder[:, : len(values)])
        products = xp.einsum("iec,jec->eij", unresolved, unresolved)
        squares = ((ladder @ products) * ladder).sum(axis=2)
        in_state = abs(squares) ** 0.5 / self._scales(space, ladder)
        rates = xp.einsum("ki,iep->ekp", ladder, constant(values[..., :exits].sum(axis=-1)))
        peaks = abs(rates).max(axis=(0, 2)) + TINY
        shares = self._mass * xp.minimum(1, peaks * (1 + self._rungs))
        in_rates = abs(rates @ highest_term()) / peaks * weight_of(shares)
        # The tilted parts of a traced state start out rougher than their sum.
        return xp.maximum(in_state, in_rates)[:, int(xp is not np) :].max(axis=1)

    def _search(self, is_arnoldi: bool, capacity: int, report: Callable[[], object]) -> Cycles:
        xp, weights, first = self._flow.xp, self._flow.operator.weights, self._u
        metric = xp.ones_like(first)
        if not is_arnoldi:
            first = self._smoothed(first, self._rungs[-1])
            first = first / (first @ weights)
            # Nothing is known of values that are smaller than the ripples.
            floor = xp.maximum(_LEAST_OCCUPATION * first.max(), -first.min())
            metric = constant(weights / (abs(first) + floor))

        def extend(space: _Space) -> tuple[_Space, tuple[AnyArray, AnyArray]]:
            report()
            return self._extend(space, is_arnoldi)

        empty = _Space(
            count=np.int32(0),
            basis=_loops.assign(xp.zeros((capacity + 1, len(first))), 0, first),
            metric=metric / constant(first @ (metric * first)),
            lost=xp.zeros(capacity),
            rest=xp.zeros((capacity, len(first))),
            ladder=xp.zeros((len(_LADDER), capacity)),
            change=xp.zeros(()),
            errors=xp.full(capacity + _PATIENCE, np.inf),
        )
        space, (values, unresolved) = _loops.collect(xp, self._unfinished, extend, empty, capacity)
        pieces = Pieces(xp.asarray(self._elements.edges), self._mass * xp.moveaxis(values, 0, 2))
        errors = space.errors[0], self._time_errors(space, values, unresolved)
        return Cycles(pieces, *self._reduced(space), space.count, *errors)

    def run(self, capacity: int, report: Callable[[], object] = lambda: None) -> Cycles:
        """With at most so many vectors in all."""
        xp, most = self._flow.xp, len(self._u) - 1
        found = self._search(True, min(capacity, ARNOLDI_VECTORS, most), report)
        room = min(capacity - ARNOLDI_VECTORS, most)
        if room < 2:
            return found
        size = max(room, ARNOLDI_VECTORS)

        def again() -> Cycles:
            other = self._search(False, room, report)
            return other._replace(vectors=found.vectors + other.vectors)

        is_wanted = found.error > self._tolerance
        if xp is np:
            return again() if is_wanted else found
        found = _padded(found, size)
        other = lax.cond(
            _loops.any_in_batch(is_wanted), lambda: _padded(again(), size), lambda: found
        )
        return jax.tree.map(functools.partial(jnp.where, is_wanted), other, found)


def traced_cycles(
    flow: Flow, read: Reader, u: Layer, periods: Scalar, tolerance: float, capacity: int
) -> Cycles:
    """The sum of the projections of two lopsided parts of the state.

    Vectors serve only the modes that their start holds. A symmetric or a periodic state lacks
    some that its derivatives have, and each of its parts has them all.
    """
    grid = flow.operator.grid
    low, high = np.transpose(grid.bounds)
    turns = (grid.points.reshape(-1, grid.dim) - low) / (high - low)
    tilt = _TILT * np.sin(2 * np.pi * turns + 1 + np.arange(grid.dim)).mean(axis=1)

    def project(part: Layer) -> Cycles:
        return Projection(flow, read, flow.elements, part, periods, tolerance).run(capacity)

    both = lax.map(project, u * np.array([1 + tilt, 1 - tilt]) / 2)
    return Cycles(
        Pieces(both.pieces.edges[0], jnp.concatenate(list(both.pieces.values), axis=2)),
        block_diag(*both.loss),
        both.start.ravel(),
        both.vectors.max(),
        both.error.max(),
        both.time_errors.max(axis=0),
    )


def _padded(cycles: Cycles, size: int) -> Cycles:
    """With spare vectors, which are zero and vanish in one period."""
    spare, (edges, values) = (0, size - len(cycles.start)), cycles.pieces
    return cycles._replace(
        pieces=Pieces(edges, jnp.pad(values, ((0, 0), (0, 0), spare, (0, 0)))),
        loss=jnp.pad(cycles.loss, spare) + np.diag(np.arange(size) >= len(cycles.start)),
        start=jnp.pad(cycles.start, spare),
    )
