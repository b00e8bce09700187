"""Simple laws near the periodic density, to integrate a network against and to contrast it with."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _fourier
from pfp_jax.core._boundaries import Circle
from pfp_jax.neural._autoregressive import BATCH, AutoregressiveProposal, Drawn, fit_autoregressive
from pfp_jax.neural._gaussians import Gaussians, fit_gaussians
from pfp_jax.neural._inputs import SCALING_CHAINS, mean_path_threshold
from pfp_jax.neural._units import Phase, Units

MIXTURE_DIMENSIONS = 3
"""Above this, no affordable mixture covers a density of coupled, nonlinear coordinates."""
_PARTS = 16
"""Of the period, each with its own mixture, to follow the density's changes of shape."""
_PART_REACH = 0.55
"""In widths of a part. Above ½ the parts overlap, so a mixture covers both ends of its own."""
_FIRST_COMPONENTS, _COMPONENTS_PER_DIMENSION = 8, 16
"""A curved ridge takes many components to cover, but every draw's density costs all of them."""


def sobol_blocks(dim: int, size: int) -> Iterator[Float[np.ndarray, "at_least_size dim"]]:
    """One scrambled Sobol sequence, in blocks of the next power of two."""
    from scipy.stats import qmc  # slow to load

    sequence, size = qmc.Sobol(dim, rng=0), 2 ** math.ceil(math.log2(size))
    while True:
        yield sequence.random(size)


def quasi_random(dim: int, count: int) -> Float[np.ndarray, "at_least_count dim"]:
    return next(sobol_blocks(dim, count))


class UniformProposal(NamedTuple):
    """The uniform law on the cube of z from −1 to 1."""

    def draw(self, phase: Phase, uniform: Float[AnyArray, "n 1+dim"]) -> Drawn:
        z = 2 * uniform[:, 1:] - 1
        return z, np.full(len(z), -z.shape[1] * math.log(2))


class MixtureProposal(NamedTuple):
    """A Gaussian mixture for each part of the period, carried along the mean path."""

    mean_path: Float[AnyArray, "terms dim"]
    """The Fourier series of the mean of z."""
    mixtures: Gaussians
    """Stacked along a leading axis, one for each part."""

    def _mixture(self, phase: Phase) -> Gaussians:
        xp, parts = namespace(self, phase), len(self.mixtures.weights)
        part = xp.asarray(phase * parts).astype(np.int32) % parts
        return Gaussians(*(xp.asarray(array)[part] for array in self.mixtures))

    def log_density(self, phase: Phase, z: Float[AnyArray, "n dim"]) -> Float[AnyArray, " n"]:
        return self._mixture(phase).log_density(z - _fourier.series(self.mean_path, phase))

    def draw(self, phase: Phase, uniform: Float[AnyArray, "n 1+dim"]) -> Drawn:
        """Map uniform numbers, which may be quasi-random, to draws."""
        mixture = self._mixture(phase)
        offsets = mixture.draw(uniform)
        return offsets + _fourier.series(self.mean_path, phase), mixture.log_density(offsets)


FittedProposal = MixtureProposal | AutoregressiveProposal
Proposal = FittedProposal | UniformProposal


def fit_proposal(
    units: Units,
    points: Float[np.ndarray, "times chains n"],
    emphasis: Float[np.ndarray, "times chains"],
    harmonics: int,
    steps: int,
    rng: np.random.Generator,
) -> FittedProposal:
    """Gaussian mixtures where they serve, as they need no training; or else small networks.

    Args:
        emphasis: how much each sample counts for those networks.
        harmonics: the length of the mean path's series, and 0 for a steady model.
        steps: of training, for each of those networks.
    """
    phases, z = points[:, 0, 0].astype(float), points[..., 1:]
    threshold = mean_path_threshold(z[:, :SCALING_CHAINS])
    mean_path = _fourier.fit(phases, z.mean(axis=1, dtype=float), harmonics, threshold)
    is_angle = np.array([axis.is_periodic for axis in units.boundaries])
    mean_path[:, is_angle] = 0  # an angle has no mean
    if units.dim > MIXTURE_DIMENSIONS:
        chances = emphasis.ravel() / emphasis.sum()
        favoured = rng.choice(points.reshape(len(chances), -1), steps * BATCH, p=chances)
        return fit_autoregressive(favoured, mean_path, is_angle, steps, rng)
    parts = _PARTS if harmonics else 1
    components = _FIRST_COMPONENTS + _COMPONENTS_PER_DIMENSION * (units.dim - 1)
    mixtures = []
    for part in range(parts):
        distance = np.abs(Circle(0, 1).shortest(phases - (part + 0.5) / parts))
        near = distance <= max(_PART_REACH / parts, distance.min())
        offsets = z[near] - _fourier.series(mean_path, phases[near])[:, None]
        mixtures.append(fit_gaussians(offsets.reshape(-1, units.dim), components, rng))
    return MixtureProposal(mean_path, Gaussians(*map(np.stack, zip(*mixtures, strict=True))))
