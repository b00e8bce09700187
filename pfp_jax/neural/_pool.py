"""The samples that a log-density network learns from, and batches of them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._equation import Equation, equation_at
from pfp_jax.neural._inputs import Inputs, Wall, walls_of
from pfp_jax.neural._proposal import FittedProposal
from pfp_jax.neural._units import Units

_OUTSIDE = 1e4
"""Stands for log q where the density is zero, so that such a draw counts for nothing."""
_EXCURSION = 3
"""In standard deviations from the mean at the same phase, in any one feature."""
_LEAST_SPREAD = 1e-6
_WALL_LAYER = 0.1
"""Samples this near a wall, in standard deviations, stand for the density on it."""
ROWS_PER_WALL_ROW = 8
"""A fixed share of each batch lies on walls, so that all batches have one shape."""
_WALL_WEIGHT = 2
"""Whatever their number, those rows together weigh this many times the mass of their layers."""


def emphasis_of(
    inputs: Inputs, points: Float[np.ndarray, "chains n"], frame: Float[np.ndarray, "chains n"]
) -> Float[np.ndarray, " chains"]:
    """How much more often these points are used than others at the phase of the samples `frame`.

    A spike or a phase slip that few samples show can hold most of a variance. So the emphasis is 1,
    and beyond `_EXCURSION` it grows as the square of the distance.
    """
    features, usual = inputs.features(points[:, 1:]), inputs.features(frame[:, 1:])
    distances = (features - usual.mean(axis=0)) / (usual.std(axis=0) + _LEAST_SPREAD)
    return np.maximum(np.max(distances**2, axis=1) / _EXCURSION**2, 1)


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
        proposal: FittedProposal,
        samples: Float[np.ndarray, "times chains n"],
        degenerate: list[Wall],
        rng: np.random.Generator,
        favouring: Inputs | None = None,
    ) -> None:
        """With `favouring`, batches favour the samples at which those inputs are unusual."""
        self._sde, self._units = sde, units
        self.samples, self.draws = samples, samples.copy()
        self.sample_log_q = np.empty(samples.shape[:2], np.float32)
        self.draw_log_q = np.empty_like(self.sample_log_q)
        for i, frame in enumerate(samples):
            phase = float(frame[0, 0])
            z, log_q = proposal.draw(phase, rng.uniform(size=frame.shape))
            inside = units.contains_scaled(z)
            self.draws[i, inside, 1:] = z[inside]
            self.draw_log_q[i] = np.where(inside, log_q, _OUTSIDE)
            self.sample_log_q[i] = proposal.log_density(phase, frame[:, 1:])
        self._log_emphasis = np.zeros((2, *samples.shape[:2]), np.float32)  # at samples and draws
        self._shares = None
        if favouring is not None:
            for i, (frame, draws) in enumerate(zip(samples, self.draws, strict=True)):
                both = [emphasis_of(favouring, points, frame) for points in (frame, draws)]
                self._log_emphasis[:, i] = np.log(both)
            self._log_emphasis -= np.log(np.exp(self._log_emphasis[0]).mean())
            self._shares = np.cumsum(np.exp(self._log_emphasis[0]), dtype=float)
        self._on_walls, self._normals = self._wall_points(degenerate)

    def _wall_points(
        self, degenerate: list[Wall]
    ) -> tuple[Float[np.ndarray, "points n"], Float[np.ndarray, "points dim"]]:
        """Samples moved onto a near wall, and its normal. A degenerate one has no flux to stop."""
        dim = self._sde.dim
        samples = self.samples.reshape(-1, 1 + dim)
        points, normals = [np.empty((0, 1 + dim), np.float32)], [np.empty((0, dim), np.float32)]
        for wall in sorted(walls_of(self._sde), key=lambda wall: wall.side):
            if wall in degenerate:
                continue
            place, column = self._units.ends[wall.side, wall.coordinate], 1 + wall.coordinate
            moved = samples[np.abs(samples[:, column] - place) < _WALL_LAYER]
            moved[:, column] = place
            # A flux over the layer's width is a rate, like the terms of the equation.
            normal = np.eye(dim, dtype=np.float32)[wall.coordinate] / _WALL_LAYER
            points.append(moved)
            normals.append(np.broadcast_to(normal, (len(moved), dim)))
        return np.concatenate(points), np.concatenate(normals)

    def equation(self, rows: int, rng: np.random.Generator) -> Equation:
        """At samples of which none is favoured."""
        samples = self.samples.reshape(self.sample_log_q.size, -1)
        return equation_at(self._sde, self._units, samples[rng.integers(len(samples), size=rows)])

    def some_draws(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "count n"], Float[np.ndarray, " count"]]:
        """At most `count` of the proposal's, with log q at each."""
        size = self.draw_log_q.size
        drawn = rng.choice(size, min(count, size), replace=False)
        drawn = drawn[self.draw_log_q.ravel()[drawn] < _OUTSIDE]
        return self.draws.reshape(size, -1)[drawn], self.draw_log_q.ravel()[drawn]

    def batches(self, count: int, rows: int, rng: np.random.Generator) -> Batch:
        """The equation is asked for at samples alone: in the far tails it only wastes capacity."""
        size, dim = self.sample_log_q.size, self._sde.dim
        wall_rows = rows // ROWS_PER_WALL_ROW if len(self._on_walls) else 0
        picked = drawn = rng.integers(size, size=(count, rows - wall_rows))
        if self._shares is not None:
            picked = np.searchsorted(self._shares, self._shares[-1] * rng.uniform(size=drawn.shape))
        # Favoured samples have the density u × emphasis, so their odds change by that factor.
        at_samples, at_draws = self._log_emphasis.reshape(2, size)
        points = self.samples.reshape(size, -1)[picked]
        normals, weights = np.zeros((count, rows, dim)), np.ones((count, rows), np.float32)
        if wall_rows:
            chosen = rng.integers(len(self._on_walls), size=(count, wall_rows))
            points = np.concatenate([points, self._on_walls[chosen]], axis=1)
            normals[:, -wall_rows:] = self._normals[chosen]
            weights[:, -wall_rows:] = _WALL_WEIGHT * len(self._on_walls) / size * rows / wall_rows

        equation = equation_at(
            self._sde, self._units, points.reshape(-1, 1 + dim), normals.reshape(-1, dim)
        )
        defined = equation.is_defined
        for coefficient in (equation.velocity, equation.directions, equation.reaction):
            coefficient[~defined] = 0
        return Batch(
            equation=jax.tree.map(lambda a: a.reshape(count, rows, *a.shape[1:]), equation),
            weights=weights * defined.reshape(count, rows),
            sample_log_q=self.sample_log_q.ravel()[picked] - at_samples[picked],
            draws=self.draws.reshape(size, -1)[drawn],
            draw_log_q=self.draw_log_q.ravel()[drawn] - at_draws[drawn],
        )
