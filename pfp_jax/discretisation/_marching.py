"""A semi-Lagrangian march through the period, on the cells that hold mass.

Where drift outweighs noise, a density is thin and fast. A fixed stencil then needs many cells and
very short steps. Here each cell's mass follows the drift for a long step and is put back on the
mesh; the noise acts in between, at the nodes of Simpson's rule. For noise of variance ε the
splitting errs by O(ε Δt⁴ + ε² Δt²).
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from pfp_jax._runtime import _backend
from pfp_jax._runtime._devices import float64
from pfp_jax.core._coefficients import compiled_for_model
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation import _occupied
from pfp_jax.discretisation._occupied import MAX_DEGREE, Occupied, capacity_for
from pfp_jax.sampling._unroll import unrolled

POINTS = {1: 8, 2: 8, 3: 6}
"""Along each axis of a stencil, by dimension. In 3-D, eight would cost 2.4 times as much."""
_CHUNKS = (2**11, 2**14)
"""The model is evaluated at so many cells at a time, so that it is compiled twice at most. A call
costs as much as some thousand cells, so the larger size serves wherever it can be filled."""
_MAX_SPREAD = 100.0
"""The variance of one step's noise, in squared cells, that a series of MAX_DEGREE can follow."""
_BULK = 1e-3
"""Of the fullest cell's mass. A larger variance is taken in parts where a cell holds this much. In
the tails beyond, where a stretch can make it huge, it is cut down."""
_BRIEF = 0.2
"""The part of a step below which the trapezoidal rule is as accurate as Simpson's on the whole."""
_INSIDE = 1e-9
"""The share of a step by which its ends are avoided, since the forcing may jump there."""


@compiled_for_model
def _follow(
    sde: PeriodicSDE,
    start: Float[Array, ""],
    dt: Float[Array, ""],
    steps: Int[Array, ""],
    x: Float[Array, "dim n"],
) -> Float[Array, "dim n"]:
    """Classical Runge–Kutta steps along the Itô drift."""

    def step(t: Array, columns: list[Array]) -> list[Array]:
        x = jnp.stack(columns)
        a = sde.ito_drift(t + _INSIDE * dt, x)
        b = sde.ito_drift(t + dt / 2, x + dt / 2 * a)
        c = sde.ito_drift(t + dt / 2, x + dt / 2 * b)
        d = sde.ito_drift(t + (1 - _INSIDE) * dt, x + dt * c)
        return list(x + dt / 6 * (a + 2 * b + 2 * c + d))

    for_all = jax.vmap(unrolled(step), in_axes=(None, 0))
    return jnp.stack(jax.lax.fori_loop(0, steps, lambda k, x: for_all(start + k * dt, x), list(x)))


@compiled_for_model
def _covariances(
    sde: PeriodicSDE, t: Float[Array, ""], x: Float[Array, "dim n"]
) -> Float[Array, "dim dim n"]:
    def entries(columns: list[Array]) -> list[Array]:
        return list(sde.covariance(t, jnp.stack(columns)).ravel())

    return jnp.stack(jax.vmap(unrolled(entries))(list(x))).reshape(sde.dim, sde.dim, -1)


def _padded(array: Shaped[np.ndarray, "... n"], size: int, fill: ArrayLike) -> np.ndarray:
    padded = np.full((*array.shape[:-1], size), fill, array.dtype)
    padded[..., : array.shape[-1]] = array
    return padded


def _limited(spreads: Float[np.ndarray, "dim dim n"]) -> Float[np.ndarray, "dim dim n"]:
    return spreads / np.maximum(np.trace(spreads) / _MAX_SPREAD, 1)


@contextlib.contextmanager
def _on_cpu() -> Iterator[None]:
    """The cells are chosen on the host, and the deposit is a serial loop."""
    with float64(), jax.default_device(_backend.cpu_device("Marching a thin density")):
        yield


@dataclass
class Tally:
    """The work of some steps."""

    steps: int = 0
    deposits: int = 0
    evaluations: int = 0
    terms: int = 0
    """Of the diffusion's series, over all cells."""


class Marcher:
    """Carries masses on one mesh, and counts its work.

    Args:
        mesh: its `layers` are the steps of a period.
        jumps: the phases at which the forcing jumps, where steps must end.
        dt: the longest Runge–Kutta step.
        negligible: a cell is emptied if it holds less than this share of the mean cell's mass.
    """

    def __init__(
        self,
        sde: PeriodicSDE,
        mesh: Grid,
        jumps: Float[np.ndarray, " jumps"],
        dt: float,
        negligible: float,
    ) -> None:
        self.sde, self._model, self.mesh = sde, sde._astype(np.float64), mesh
        self.points = POINTS[mesh.dim]
        self._frame = mesh.shape, edges_of(mesh, sde.axes), self.points
        self._jumps, self._dt, self._negligible = jumps, dt, negligible
        self._tally = Tally()
        self.rims = np.zeros((2, mesh.dim))
        """The most mass that came within a stencil's reach of each edge, in the last period."""

    def _in_chunks(
        self, kernel: Callable[..., Array], cells: Int[np.ndarray, " n"], *arguments: float
    ) -> Float[np.ndarray, "... n"]:
        """What the kernel gives at the centres of these cells."""
        size = _CHUNKS[1] if len(cells) > _CHUNKS[1] else _CHUNKS[0]
        count = -(-len(cells) // size)
        x = self.mesh._centres(_padded(cells, count * size, cells[0])).T
        numbers = [np.asarray(argument) for argument in arguments]
        found = [kernel(self._model, *numbers, chunk) for chunk in np.split(x, count, axis=1)]
        return np.concatenate(found, axis=-1)[..., : len(cells)]

    def take_tally(self) -> Tally:
        done, self._tally = self._tally, Tally()
        return done

    def significant(self, state: Occupied) -> Occupied:
        sizes = np.abs(state.masses)
        kept = sizes > self._negligible * sizes.mean()
        return Occupied(state.cells[kept], state.masses[kept])

    def deposit(self, x: Float[np.ndarray, "n dim"], masses: Float[np.ndarray, " n"]) -> Occupied:
        """Point masses, put on the mesh."""
        mesh, capacity = self.mesh, capacity_for(len(masses))
        places = np.empty((capacity, mesh.dim), np.float32)
        for axis, boundary in enumerate(self.sde.boundaries):
            place = (boundary.fold(x[:, axis]) - mesh.bounds[axis][0]) / mesh.spacing[axis] - 0.5
            places[: len(x), axis] = place
            is_near = place < self.points / 2, place > mesh.shape[axis] - 1 - self.points / 2
            rims = [abs(masses[near].sum()) for near in is_near]
            self.rims[:, axis] = np.maximum(self.rims[:, axis], rims)
        with _on_cpu():
            padded = _padded(masses.astype(np.float32), capacity, 0)
            dense = _occupied.deposit(*self._frame, places, padded, np.int32(len(masses)))
        dense = np.asarray(dense).ravel()
        cells = np.flatnonzero(dense != 0).astype(np.int32)
        self._tally.deposits += len(masses)
        self._tally.steps += 1
        return Occupied(cells, dense[cells])

    def _carry(self, state: Occupied, start: float, duration: float) -> Occupied:
        """Along the drift alone."""
        state, steps = self.significant(state), math.ceil(duration / self._dt)
        x = self._in_chunks(_follow, state.cells, start, duration / steps, steps)
        self._tally.evaluations += 4 * steps * len(state.cells)
        with np.errstate(all="ignore"):  # where the model is not defined, the mass is dropped
            return self.deposit(x.T, state.masses)

    def _spreads(
        self, cells: Int[np.ndarray, " n"], t: float, duration: float
    ) -> Float[np.ndarray, "dim dim #n"]:
        """The covariance that the noise adds, in squared cells."""
        spacing = self.mesh.spacing
        covariances = self._in_chunks(_covariances, cells[: 1 if self.sde.additive else None], t)
        spreads = (covariances * (duration / np.outer(spacing, spacing))[..., None]).astype("f4")
        self._tally.evaluations += spreads.shape[-1]
        return np.where(np.isfinite(np.trace(spreads)), spreads, 0)

    def _reaches(
        self, state: Occupied, spreads: Float[np.ndarray, "dim dim #n"]
    ) -> Int[np.ndarray, "dim n"]:
        """How far the noise takes a share of each cell's mass that is not negligible.

        It is zero where the cells that a deposit touches already lie further out.
        """
        sizes = np.abs(state.masses)
        logarithms = np.log(np.maximum(sizes / np.float32(self._negligible * sizes.mean()), 1))
        reaches = np.sqrt(2 * logarithms * np.diagonal(spreads).T).astype(np.int32)
        return np.where(reaches > self.points // 2, reaches, 0)

    def _diffuse(self, state: Occupied, t: float, duration: float) -> Occupied:
        """By the noise alone, as it is at one time. What it takes to an empty cell is lost."""
        spreads = self._spreads(state.cells, t, duration)
        in_bulk = state.masses > _BULK * state.masses.max()
        parts = max(1, math.ceil(np.max(np.trace(spreads) * in_bulk) / _MAX_SPREAD))
        for _ in range(parts - 1):
            state = self._spread_out(state, spreads / parts, t, duration / parts)
            spreads = self._spreads(state.cells, t, duration)
        return self._spread_out(state, spreads / parts, t, duration / parts)

    def _spread_out(
        self, state: Occupied, spreads: Float[np.ndarray, "dim dim #n"], t: float, duration: float
    ) -> Occupied:
        """By one series, given the `spreads` of the state's cells in that duration."""
        reaches = self._reaches(state, _limited(spreads))
        if reaches.any():
            state = _occupied.with_room(*self._frame[:2], state, reaches)
            spreads = self._spreads(state.cells, t, duration)
        spreads = _limited(spreads)
        count = len(state.cells)
        capacity = capacity_for(count)
        radius, terms = _occupied.diffusion_series(spreads, self.points)
        masses = _occupied.diffuse(
            len(self.sde.noise_shape) < 2,
            _occupied.neighbours_of(*self._frame, _padded(state.cells, capacity, self.mesh.cells)),
            _padded(state.masses.astype(np.float32), capacity, 0),
            spreads if self.sde.additive else _padded(spreads, capacity, 0),
            np.float32(radius),
            _padded(terms.astype(np.float32), MAX_DEGREE + 1, 0),
            np.int32(len(terms)),
        )
        self._tally.terms += count * len(terms)
        return Occupied(state.cells, np.asarray(masses)[:count])

    def _through(self, state: Occupied, start: float, end: float, steps: int) -> Occupied:
        """Equal steps between two times, with no jump of the forcing between them."""
        length = (end - start) / steps
        state = self._diffuse(state, start + _INSIDE * length, length / 6)
        for half in range(1, 2 * steps):
            state = self._carry(state, start + (half - 1) * length / 2, length / 2)
            state = self._diffuse(state, start + half * length / 2, (1 + half % 2) * length / 3)
        state = self._carry(state, end - length / 2, length / 2)
        return self._diffuse(state, end - _INSIDE * length, length / 6)

    def _briefly(self, state: Occupied, start: float, end: float) -> Occupied:
        """For a small part of a step, the trapezoidal rule will do, at half the cost."""
        length = end - start
        state = self._diffuse(state, start + _INSIDE * length, length / 2)
        state = self._carry(state, start, length)
        return self._diffuse(state, end - _INSIDE * length, length / 2)

    def advance(self, state: Occupied, start: float, end: float) -> Occupied:
        """From one phase to a later one."""
        inside = (self._jumps > start + _INSIDE) & (self._jumps < end - _INSIDE)
        phases = np.hstack([start, self._jumps[inside], end])
        with _on_cpu():
            for first, last in itertools.pairwise(phases):
                steps = (last - first) * self.mesh.layers
                times = first * self.sde.period, last * self.sde.period
                if steps < _BRIEF:
                    state = self._briefly(state, *times)
                else:
                    state = self._through(state, *times, math.ceil(steps - _INSIDE))
        return state

    def period(self, state: Occupied, parts: int) -> list[Occupied]:
        """From phase 0, the state after each of so many equal parts of the period."""
        self.rims, states = np.zeros((2, self.mesh.dim)), []
        for part in range(parts):
            state = self.advance(state, part / parts, (part + 1) / parts)
            states.append(state)
        return states
