"""Simple laws near the periodic density, to integrate a network against and to contrast it with."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
from jaxtyping import Float

from pfp_jax.core import _fourier
from pfp_jax.core._boundaries import Circle
from pfp_jax.neural._inputs import Units

_WIDE_SHARE = 0.1


def quasi_random(dim: int, count: int) -> Float[np.ndarray, "at_least_count dim"]:
    """A scrambled Sobol set of the next power of two."""
    from scipy.stats import qmc  # slow to load

    return qmc.Sobol(dim, rng=0).random_base2(math.ceil(math.log2(count)))


def _monomials(z: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n terms"]:
    """Products of two entries of (z, 1), in which a Gaussian's exponent and moments are linear."""
    extended = np.column_stack([z, np.ones(len(z))])
    rows, columns = np.triu_indices(extended.shape[1])
    return extended[:, rows] * extended[:, columns]


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A Gaussian mixture. A tenth of each component is wider, to cover the tails."""

    weights: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k dim"]
    roots: Float[np.ndarray, "k dim dim"]
    """The Cholesky factors of the covariances."""

    @property
    def _widening(self) -> float:
        return 1 + 2 / math.sqrt(self.means.shape[1])

    def _terms(
        self, monomials: np.ndarray
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, " k"]]:
        """−½ the squared distance to each component, and the component's height."""
        dim = self.means.shape[1]
        inverse = np.linalg.inv(self.roots)
        affine = np.concatenate([inverse, -inverse @ self.means[..., None]], axis=2)
        rows, columns = np.triu_indices(dim + 1)
        forms = (affine.swapaxes(1, 2) @ affine)[:, rows, columns] * np.where(
            rows == columns, 0.5, 1
        )
        heights = self.weights * np.linalg.det(inverse) / (2 * np.pi) ** (dim / 2)
        return (monomials @ -forms.T).astype(np.float32), heights

    def log_density(self, z: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, " n"]:
        exponents, heights = self._terms(_monomials(z))
        widening, dim = self._widening, z.shape[1]
        narrow = np.exp(np.maximum(exponents, -80)) @ heights
        wide = np.exp(np.maximum(exponents / widening**2, -80)) @ heights / widening**dim
        return np.log((1 - _WIDE_SHARE) * narrow + _WIDE_SHARE * wide)

    def draw(self, uniform: Float[np.ndarray, "n 1+dim"]) -> Float[np.ndarray, "n dim"]:
        shares = np.cumsum(np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], self.weights))
        wide, k = np.divmod(np.searchsorted(shares[:-1], uniform[:, 0]), len(self.weights))
        normal = scipy.special.ndtri(np.clip(uniform[:, 1:], 1e-12, 1 - 1e-12))
        normal *= np.where(wide, self._widening, 1)[:, None]
        return self.means[k] + np.einsum("nij,nj->ni", self.roots[k], normal)

    def improved(self, monomials: np.ndarray, floor: Float[np.ndarray, "dim dim"]) -> "Gaussians":
        """One step of expectation–maximisation; a few imagined points keep each component wide."""
        exponents, heights = self._terms(monomials)
        exponents += np.log(heights).astype(np.float32)
        shares = np.exp(np.maximum(exponents - exponents.max(axis=1, keepdims=True), -30))
        dim = len(floor)
        rows, columns = np.triu_indices(dim + 1)
        moments = np.empty((len(heights), dim + 1, dim + 1))
        moments[:, rows, columns] = moments[:, columns, rows] = (
            shares / shares.sum(axis=1, keepdims=True)
        ).T @ monomials
        counts = moments[:, -1, -1]
        means = moments[:, -1, :-1] / counts[:, None]
        scatter = moments[:, :-1, :-1] - counts[:, None, None] * means[:, :, None] * means[:, None]
        covariances = (scatter + dim * floor) / (counts + dim)[:, None, None] + 1e-3 * floor
        return Gaussians((counts + 1) / (counts + 1).sum(), means, np.linalg.cholesky(covariances))


def _fit_gaussians(z: np.ndarray, components: int, rng: np.random.Generator) -> Gaussians:
    z = z[rng.permutation(len(z))[: 32 * components * (z.shape[1] + 2)]]
    covariance = np.atleast_2d(np.cov(z, rowvar=False))
    floor = (covariance + 1e-8 * np.diag(np.diag(covariance))) / components ** (2 / z.shape[1])
    roots = np.broadcast_to(np.linalg.cholesky(floor), (components, *floor.shape))
    mixture = Gaussians(np.full(components, 1 / components), z[:components], roots)
    monomials = _monomials(z)
    for _ in range(15):
        mixture = mixture.improved(monomials, floor)
    return mixture


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture for each part of the period, carried along the mean path.

    With no mixtures, it is the uniform law on the cube from −1 to 1.
    """

    path: Float[np.ndarray, "terms dim"]
    mixtures: tuple[Gaussians, ...]

    def _mixture(self, phase: float) -> Gaussians:
        return self.mixtures[int(phase * len(self.mixtures)) % len(self.mixtures)]

    def log_density(self, phase: float, z: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, " n"]:
        if not self.mixtures:
            return np.full(len(z), -z.shape[1] * math.log(2))
        return self._mixture(phase).log_density(z - _fourier.series(self.path, phase))

    def draw(
        self, phase: float, uniform: Float[np.ndarray, "n 1+dim"]
    ) -> Float[np.ndarray, "n dim"]:
        """Map uniform numbers, which may be quasi-random, to draws of z."""
        if not self.mixtures:
            return 2 * uniform[:, 1:] - 1
        return self._mixture(phase).draw(uniform) + _fourier.series(self.path, phase)


def fit_proposal(
    units: Units,
    points: Float[np.ndarray, "times chains n"],
    harmonics: int,
    rng: np.random.Generator,
) -> Proposal:
    """`harmonics` is the length of the mean path's series, and 0 for a steady model."""
    phases, z = points[:, 0, 0].astype(float), points[..., 1:]
    least = 0.05 * z[:, :64].std(axis=1).mean(axis=0)
    path = _fourier.fit(phases, z.mean(axis=1, dtype=float), harmonics, least)
    path *= [not isinstance(axis, Circle) for axis in units.axes]
    parts, components = 16 if harmonics else 1, min(16 * z.shape[2] - 8, 48)
    mixtures = []
    for part in range(parts):
        # Parts overlap a little, so that each mixture covers both ends of its own.
        distance = np.abs(Circle(0, 1).shortest(phases - (part + 0.5) / parts))
        near = distance <= max(0.55 / parts, distance.min())
        offsets = z[near] - _fourier.series(path, phases[near])[:, None]
        mixtures.append(_fit_gaussians(offsets.reshape(-1, z.shape[2]), components, rng))
    return Proposal(path, tuple(mixtures))
