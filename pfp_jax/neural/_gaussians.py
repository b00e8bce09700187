"""Gaussian mixtures: their density, their draws, and their fit by expectation–maximisation."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace

_WIDE_SHARE = 0.1
"""The share of each component that is wider, which keeps importance weights tame in the tails."""
_LEAST_EXPONENT = -80
"""exp of this is still a normal float32, so a density is never zero."""
_LEAST_UNIFORM = 1e-12
"""How near 0 or 1 a float64 may come before its normal quantile is taken; float32 has its own."""

_SAMPLES_PER_COMPONENT = 32
"""Times dim + 2. A proposal need only be rough, and the fit's cost is linear in its samples."""
_EM_STEPS = 15
"""Far from convergence, for the same reason."""
_LEAST_LOG_RESPONSIBILITY = -30
"""Every component keeps some share of every sample, so that none is left empty."""
_JITTER = 1e-8
"""Relative to its diagonal: keeps a singular sample covariance positive definite."""
_LEAST_COVARIANCE = 1e-3
"""Relative to the prior's: no component collapses, however many samples it holds."""


def _monomials(z: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n terms"]:
    """Products of two entries of (z, 1), in which a Gaussian's exponent and moments are linear."""
    extended = np.column_stack([z, np.ones(len(z))])
    rows, columns = np.triu_indices(extended.shape[1])
    return extended[:, rows] * extended[:, columns]


def _normal_quantiles(uniform: Float[AnyArray, "n dim"]) -> Float[AnyArray, "n dim"]:
    if is_traced(uniform):
        least = jnp.finfo(uniform.dtype).epsneg
        return jax.scipy.special.ndtri(jnp.clip(uniform, least, 1 - least))
    return scipy.special.ndtri(np.clip(uniform, _LEAST_UNIFORM, 1 - _LEAST_UNIFORM))


class Gaussians(NamedTuple):
    """A Gaussian mixture. A tenth of each component is wider, to cover the tails."""

    weights: Float[AnyArray, " k"]
    means: Float[AnyArray, "k dim"]
    roots: Float[AnyArray, "k dim dim"]
    """The Cholesky factors of the covariances."""

    @property
    def _widening(self) -> float:
        """The ratio of deviations. It moves the typical distance, √dim, out by 2."""
        return 1 + 2 / math.sqrt(self.means.shape[1])

    def _heights(self, inverse_roots: Float[AnyArray, "k dim dim"]) -> Float[AnyArray, " k"]:
        determinants = namespace(inverse_roots).linalg.det(inverse_roots)
        return self.weights * determinants / (2 * np.pi) ** (self.means.shape[1] / 2)

    def _terms(
        self, monomials: Float[np.ndarray, "n terms"]
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, " k"]]:
        """−½ the squared distance to each component, by one matrix product; and their heights."""
        inverse = np.linalg.inv(self.roots)
        affine = np.concatenate([inverse, -inverse @ self.means[..., None]], axis=2)
        rows, columns = np.triu_indices(self.means.shape[1] + 1)
        halved_diagonal = np.where(rows == columns, 0.5, 1)
        forms = (affine.swapaxes(1, 2) @ affine)[:, rows, columns] * halved_diagonal
        return (monomials @ -forms.T).astype(np.float32), self._heights(inverse)

    def _traced_terms(
        self, z: Float[AnyArray, "n dim"]
    ) -> tuple[Float[AnyArray, "n k"], Float[AnyArray, " k"]]:
        """`_terms` from the offsets themselves, since the monomials would cancel in float32."""
        inverse = jnp.linalg.inv(self.roots)
        whitened = jnp.einsum("kij,nkj->nki", inverse, z[:, None] - self.means)
        return -jnp.sum(whitened**2, axis=-1) / 2, self._heights(inverse)

    def log_density(self, z: Float[AnyArray, "n dim"]) -> Float[AnyArray, " n"]:
        xp, widening, dim = namespace(self, z), self._widening, z.shape[1]
        if is_traced(self, z):
            exponents, heights = self._traced_terms(z)
        else:
            exponents, heights = self._terms(_monomials(z))
        narrow = xp.exp(xp.maximum(exponents, _LEAST_EXPONENT)) @ heights
        wide = xp.exp(xp.maximum(exponents / widening**2, _LEAST_EXPONENT)) @ heights
        return xp.log((1 - _WIDE_SHARE) * narrow + _WIDE_SHARE * (wide / widening**dim))

    def draw(self, uniform: Float[AnyArray, "n 1+dim"]) -> Float[AnyArray, "n dim"]:
        """The first uniform number picks a component, and the others a point of it."""
        xp = namespace(self, uniform)
        weights, means, roots = map(xp.asarray, self)
        shares = xp.cumsum(xp.outer(xp.array([1 - _WIDE_SHARE, _WIDE_SHARE]), weights))
        is_wide, component = xp.divmod(xp.searchsorted(shares[:-1], uniform[:, 0]), len(weights))
        normal = _normal_quantiles(uniform[:, 1:]) * xp.where(is_wide, self._widening, 1)[:, None]
        return means[component] + xp.einsum("nij,nj->ni", roots[component], normal)


def _em_step(
    mixture: Gaussians, monomials: Float[np.ndarray, "n terms"], prior: Float[np.ndarray, "dim dim"]
) -> Gaussians:
    """Each component also counts `dim` imagined samples with the covariance `prior`."""
    exponents, heights = mixture._terms(monomials)
    exponents += np.log(heights).astype(np.float32)
    exponents -= exponents.max(axis=1, keepdims=True)
    responsibilities = np.exp(np.maximum(exponents, _LEAST_LOG_RESPONSIBILITY))
    responsibilities /= responsibilities.sum(axis=1, keepdims=True)

    dim = len(prior)
    rows, columns = np.triu_indices(dim + 1)
    moments = np.empty((len(heights), dim + 1, dim + 1))
    moments[:, rows, columns] = moments[:, columns, rows] = responsibilities.T @ monomials
    counts = moments[:, -1, -1]
    means = moments[:, -1, :-1] / counts[:, None]
    scatter = moments[:, :-1, :-1] - counts[:, None, None] * means[:, :, None] * means[:, None]
    covariances = (scatter + dim * prior) / (counts + dim)[:, None, None]
    covariances += _LEAST_COVARIANCE * prior
    return Gaussians((counts + 1) / (counts + 1).sum(), means, np.linalg.cholesky(covariances))


def fit_gaussians(
    z: Float[np.ndarray, "n dim"], components: int, rng: np.random.Generator
) -> Gaussians:
    dim = z.shape[1]
    z = z[rng.permutation(len(z))[: _SAMPLES_PER_COMPONENT * components * (dim + 2)]]
    covariance = np.atleast_2d(np.cov(z, rowvar=False))
    # The components start on random samples, and share the volume of the whole equally.
    prior = (covariance + _JITTER * np.diag(np.diag(covariance))) / components ** (2 / dim)
    roots = np.broadcast_to(np.linalg.cholesky(prior), (components, dim, dim))
    mixture = Gaussians(np.full(components, 1 / components), z[:components], roots)
    monomials = _monomials(z)
    for _ in range(_EM_STEPS):
        mixture = _em_step(mixture, monomials, prior)
    return mixture
