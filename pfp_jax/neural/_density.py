"""A periodic density held by a network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core import _checks, _fourier
from pfp_jax.core._density import Density, as_observable, as_points, as_time, observe
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.neural import _views
from pfp_jax.neural._inputs import Units
from pfp_jax.neural._loop import compiled
from pfp_jax.neural._networks import LogDensity
from pfp_jax.neural._proposal import Proposal, quasi_random
from pfp_jax.sampling import _noise

_CHUNK = 2048


def _outputs(model: Any, points: Float[Array, "points n"]) -> Float[Array, " points"]:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(model)(points)


def evaluate(model: Any, points: Float[AnyArray, "... n"]) -> Float[AnyArray, "..."]:
    """A network at any number of points, in chunks of one size so that it compiles once."""
    flat = points.reshape(-1, points.shape[-1]).astype(np.float32)
    if is_traced(points):
        return eqx.filter_jit(_outputs)(model, flat).reshape(points.shape[:-1]).astype(points.dtype)
    padded = np.pad(flat, ((0, -len(flat) % _CHUNK if len(flat) else _CHUNK), (0, 0)))
    chunks = padded.reshape(-1, _CHUNK, flat.shape[1])
    parts = [compiled(_outputs)(model, chunk) for chunk in chunks]
    return np.concatenate(parts, dtype=float)[: len(flat)].reshape(points.shape[:-1])


def _rejection_bound(weights: Float[np.ndarray, " n"]) -> float:
    """As high as leaves 0.1% of the mass above it, while one draw in 100 is still accepted."""
    falling = np.sort(np.maximum(weights, 0))[::-1]
    if not 0 < (total := falling.sum()) < np.inf:
        raise ValueError("This network has no mass to sample from. See its warnings.")
    above = (np.cumsum(falling) - falling * np.arange(1, len(falling) + 1)) / total
    accepted = (1 - above) * total / np.maximum(falling * len(falling), 1e-300)
    place = max(np.searchsorted(above, 1e-3, side="right") - 1, np.argmax(accepted >= 0.01))
    if above[place] > 0.01:
        warn(
            f"{above[place]:.0%} of the network's mass lies where paths seldom go, and is missing "
            f"from these samples. Train for more `steps`."
        )
    return float(falling[place])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NeuralDensity(Density):
    """What `pfp.train` returns. It can be called inside `jit`, `vmap` and `grad`.

    The default method covers all space, and uses `bounds` only to draw marginals and slices.
    The paper's method covers the box, and is zero outside it.

    Attributes:
        history: the losses at each of `history["step"]`.
    """

    period: float
    bounds: tuple[tuple[float, float], ...]
    history: Record
    settings: Record
    diagnostics: Record
    _model: Any
    _units: Units
    _proposal: Proposal
    _log_mass: Float[np.ndarray, " terms"]
    """The Fourier series of the logarithm of the network's integral over z."""

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def _is_logarithmic(self) -> bool:
        return isinstance(self._model, LogDensity)

    def _output(self, t: Any, x: Any) -> tuple[AnyArray, AnyArray]:
        """log u or u, whichever the network holds, and where it applies."""
        phase, x = as_time(t) / self.period % 1, as_points(x, self.dim)
        points = self._units.points(phase, self._units.folded(x))
        output, inside = evaluate(self._model, points), self._units.contains(points[..., 1:])
        if self._is_logarithmic:
            output = (
                output - _fourier.series(self._log_mass, phase) - np.log(self._units.scale).sum()
            )
        return output, inside

    def __call__(self, t: Any, x: Any) -> Float[AnyArray, "..."]:
        output, inside = self._output(t, x)
        xp = namespace(output)
        return xp.where(inside, xp.exp(output) if self._is_logarithmic else output, 0.0)[()]

    def log(self, t: Any, x: Any) -> Float[AnyArray, "..."]:
        """log u, which does not underflow in many dimensions; −∞ where u is not positive."""
        output, inside = self._output(t, x)
        xp = namespace(output)
        if not self._is_logarithmic:
            output, inside = xp.log(xp.where(output > 0, output, 1.0)), inside & (output > 0)
        return xp.where(inside, output, -np.inf)[()]

    def _weighted(self, t: float, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the proposal, with weights that sum to an estimate of the integral of u."""
        phase, units = _checks.finite("t", t) / self.period % 1, self._units
        z = self._proposal.draw(phase, uniform)
        z = z[units.contains(z)]
        x, log_q = units.centre + units.scale * z, self._proposal.log_density(phase, z)
        log_volume = np.log(units.scale).sum() - log_q - np.log(len(uniform))
        if self._is_logarithmic:
            return x, np.exp(self.log(t, x) + log_volume)
        return x, self(t, x) * np.exp(log_volume)

    def _quadrature(self, t: float, samples: float = 2**17) -> tuple[np.ndarray, np.ndarray]:
        uniform = quasi_random(self.dim + 1, _checks.count("samples", samples))
        x, weights = self._weighted(t, uniform)
        return x, weights / weights.sum() if self._is_logarithmic else weights

    def expect(self, fn: Callable[[Any], Any], t: Any, *, samples: float = 2**17) -> AnyArray:
        """∫ fn(x) u(t, x) dx for a JAX function of one point, by importance sampling."""
        fn, (x, weights) = as_observable(fn), self._quadrature(t, samples)
        return contract(weights, observe(fn, x))[()]

    def sample(
        self, t: float, count: float, *, key: PRNGKeyArray
    ) -> Float[np.ndarray, "count dim"]:
        """Independent draws from u(t, ·), by rejection from the proposal.

        The bound is set so that the mass above it, which is undersampled, is about 0.1%.
        """
        count = _checks.count("count", count)
        rng = _noise.generator(_noise.seed_of(_checks.random_key(key)))
        kept: list[np.ndarray] = []
        bound = None
        while sum(map(len, kept)) < count:
            x, weights = self._weighted(t, rng.uniform(size=(2**16, self.dim + 1)))
            if bound is None:
                bound = _rejection_bound(weights)
            kept.append(x[rng.uniform(size=len(x)) * bound < weights])
        return np.concatenate(kept)[:count]

    def on_grid(self, grid: Grid) -> GridDensity:
        """The values at the layers and cell centres of a grid."""
        return _views.section(self, {}, grid)

    def slice(self, fixed: Mapping[int, float], shape: Any = 100, layers: int = 32) -> GridDensity:
        """u over the other coordinates, with some held at values: `{2: 1.95, 3: -0.39}`.

        It is not normalised again, and so integrates to the marginal density of those values.
        """
        return _views.section(self, *_views.free_grid(self, fixed, shape, layers))

    def marginal(
        self, axes: Any, shape: Any = 64, layers: int = 32, *, samples: float = 2**16
    ) -> GridDensity:
        """The density of one coordinate, or of several in the order given, over `bounds`.

        Above two dimensions it is a weighted histogram of `samples` draws for each layer.
        """
        return _views.marginal(self, axes, shape, layers, samples, None)

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> GridDensity:
        if t is None:
            return self.marginal(axes)
        return _views.marginal(self, axes, 128 if self.dim <= 2 else 64, 1, 2**20, t)

    def __repr__(self) -> str:
        return self._summary(f"NeuralDensity in {self.dim} dimensions")
