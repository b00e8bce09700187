"""The samples that a log-density network learns from, and batches of them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._boundaries import Walls
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._equation import Equation, equation_at
from pfp_jax.neural._proposal import Proposal
from pfp_jax.neural._units import Units

_OUTSIDE = 1e4
"""Stands for log q where the density is zero, so that such a draw counts for nothing."""
_WALL_LAYER = 0.1
"""Samples this near a wall, in standard deviations, stand for the density on it."""


class Batch(NamedTuple):
    """Rows of the equation, at samples and then on walls; and draws of the proposal q."""

    equation: Equation
    weights: Float[AnyArray, "... rows"]
    sample_log_q: Float[AnyArray, "... samples"]
    draws: Float[AnyArray, "... samples n"]
    draw_log_q: Float[AnyArray, "... samples"]


class Pool:
    """Samples from paths, and for each a draw of the proposal at the same phase."""

    def __init__(
        self,
        sde: PeriodicSDE,
        units: Units,
        proposal: Proposal,
        samples: Float[np.ndarray, "times chains n"],
        silent: list[tuple[int, int]],
        rng: np.random.Generator,
    ) -> None:
        self._sde, self._units = sde, units
        self.samples, self.draws = samples, samples.copy()
        self.sample_log_q = np.empty(samples.shape[:2], np.float32)
        self.draw_log_q = np.empty_like(self.sample_log_q)
        for i, frame in enumerate(samples):
            phase = float(frame[0, 0])
            z = proposal.draw(phase, rng.uniform(size=frame.shape))
            inside = units.contains_scaled(z)
            self.draws[i, inside, 1:] = z[inside]
            self.draw_log_q[i] = np.where(inside, proposal.log_density(phase, z), _OUTSIDE)
            self.sample_log_q[i] = proposal.log_density(phase, frame[:, 1:])
        self._on_walls, self._normals = self._wall_points(silent)

    def _wall_points(self, silent: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
        """Samples moved onto a near wall. Where the noise dies out, there is no flux to stop."""
        flat = self.samples.reshape(-1, self.samples.shape[-1])
        points, normals = [flat[:0]], [flat[:0, 1:]]
        for (side, index), wall in np.ndenumerate(self._units.ends):
            if isinstance(self._sde.axes[index], Walls) and (index, side) not in silent:
                points.append(flat[np.abs(flat[:, 1 + index] - wall) < _WALL_LAYER])
                points[-1][:, 1 + index] = wall
                normal = np.eye(self._sde.dim, dtype=np.float32)[index] / _WALL_LAYER
                normals.append(np.broadcast_to(normal, points[-1][:, 1:].shape))
        return np.concatenate(points), np.concatenate(normals)

    def batches(self, count: int, rows: int, rng: np.random.Generator) -> Batch:
        """The equation is asked for at samples alone: in the far tails it only wastes capacity."""
        size, extra = self.sample_log_q.size, rows // 8 * bool(len(self._on_walls))
        samples, draws = (a.reshape(size, -1) for a in (self.samples, self.draws))
        picked = rng.integers(size, size=(count, rows - extra))
        parts, weights = [samples[picked]], [np.ones(picked.shape)]
        normals = np.zeros((count, rows, self._sde.dim))
        if extra:
            chosen = rng.integers(len(self._on_walls), size=(count, extra))
            normals[:, -extra:] = self._normals[chosen]
            parts.append(self._on_walls[chosen])
            weights.append(np.full(chosen.shape, 2 * len(self._on_walls) / size * rows / extra))
        points = np.concatenate(parts, axis=1).reshape(count * rows, -1)
        equation = equation_at(self._sde, self._units, points, normals.reshape(len(points), -1))
        defined = equation.is_defined
        for array in equation[1:]:
            array[~defined] = 0
        return Batch(
            jax.tree.map(lambda a: a.reshape(count, rows, *a.shape[1:]), equation),
            np.concatenate(weights, axis=1, dtype=np.float32) * defined.reshape(count, rows),
            self.sample_log_q.ravel()[picked],
            draws[picked],
            self.draw_log_q.ravel()[picked],
        )
