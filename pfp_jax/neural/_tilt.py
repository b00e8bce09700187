"""Correcting a trained network's first and second moments, through the period, from long paths.

A residual hardly sees how mass is shared between regions that paths seldom travel between, such
as rest and a spike. Paths see just that, and are cheap. So u is multiplied by exp(θ(t)·g), for
first and second moments g: that is the nearest density in relative entropy that has the paths'
moments. Paths are noisy too, so only a clear error is corrected.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Float

from pfp_jax.core import _fourier
from pfp_jax.neural._networks import LogDensity, Tilt
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._proposal import quasi_random
from pfp_jax.neural._units import with_phase
from pfp_jax.sampling import _path_means
from pfp_jax.sampling._comparison import STEP_BIAS, TARGET_NOISE
from pfp_jax.sampling._path_means import GROUPS, Effort, Means, standard_error
from pfp_jax.sampling._prepare import Settled

_PHASES = 32
_MOST_DRAWS, _LEAST_DRAWS = 2**17, 2**11
"""At each phase. Each phase has its own, so the fit in time averages their noise."""
_MOST_PAIRED = 12
"""With more features than this, only their squares are matched, and not all their products."""
_REACH = 2
"""A feature levels off at this many times its largest size in the samples."""
_FAR_TAIL = 2e-4
"""Of the mass, at each end of each feature, is left out of both the paths and the draws. A network
falls off about there. Under a heavy tail, a tilt would make up for that by distorting the bulk."""
_CLEAR, _LIKELY = 5.0, 2.5
"""In standard errors. One clear part of an error is reason to correct the likely parts too."""
_RIDGE = 1e-3
"""Added to the moments' correlation, which is singular on a circle, where cos² + sin² = 1."""
_ITERATIONS = 8
"""Of L-BFGS. Its variables are whitened, so a small error takes only one or two."""


class _Match(NamedTuple):
    """The tilt at one phase, in combinations of the moments that have unit covariance there."""

    by_group: Means
    """What each group of paths and of draws would have given alone."""
    to_weights: Float[np.ndarray, "1+moments moments"]
    """From those combinations to θ, with the constant that keeps the mass to first order."""
    correlation: Float[np.ndarray, "moments moments"]


def _matched(
    moments: Float[np.ndarray, "n moments"], weights: Float[np.ndarray, " n"], paths: Means
) -> _Match:
    """By minimising log E exp θ·(g − the paths' mean), which is convex."""
    weights = (weights / weights.sum()).astype(np.float32)
    mean, target = weights @ moments, paths.mean(axis=0)
    centred = moments - mean
    scaled = centred * np.sqrt(weights)[:, None]
    covariance = (scaled.T @ scaled).astype(float)
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    variances, axes = np.linalg.eigh(correlation)
    whitening = (axes / np.sqrt(variances + _RIDGE)) @ axes.T / spread[:, None]
    ridge = _RIDGE * (whitening.T * spread**2) @ whitening
    gap = (target - mean) @ whitening
    log_weights = np.log(weights, where=weights > 0, out=np.full_like(weights, -np.inf))

    def dual(size: Float[np.ndarray, " moments"]) -> tuple[float, Float[np.ndarray, " moments"]]:
        exponents = log_weights + centred @ (whitening @ size).astype(np.float32)
        tilted = np.exp(exponents - exponents.max())
        total = tilted.sum(dtype=float)
        value = np.log(total) + exponents.max() + size @ (ridge @ size / 2 - gap)
        return value, (tilted @ centred) @ whitening / total + ridge @ size - gap

    options = {"maxiter": _ITERATIONS, "gtol": TARGET_NOISE / 10}
    size = scipy.optimize.minimize(dual, 0 * gap, jac=True, method="L-BFGS-B", options=options).x
    drawn = GROUPS * (weights.reshape(GROUPS, 1, -1) @ centred.reshape(GROUPS, -1, len(gap)))[:, 0]
    by_group = size + (paths - target - drawn) @ whitening
    return _Match(by_group, np.vstack([-(mean + target) / 2 @ whitening, whitening]), correlation)


def _clear_part(
    matches: list[_Match], basis: Float[np.ndarray, "phases terms"]
) -> Float[np.ndarray, "phases moments"]:
    """The tilt at each phase, without the Fourier terms that may be noise.

    A network errs along slow, collective modes. The principal axes of the moments gather such an
    error in a few terms, where it stands out.
    """
    _, axes = np.linalg.eigh(np.mean([match.correlation for match in matches], axis=0))
    series = np.tensordot(np.linalg.pinv(basis), [match.by_group @ axes for match in matches], 1)
    sizes, errors = series.mean(axis=1), standard_error(series)
    any_is_clear = np.any(np.abs(sizes) > np.hypot(_CLEAR * errors, STEP_BIAS))
    return basis @ np.where(any_is_clear & (np.abs(sizes) > _LIKELY * errors), sizes, 0) @ axes.T


def tilted(
    network: NormalisedNetwork,
    samples: Float[np.ndarray, "times chains n"],
    settled: Settled,
    effort: Effort,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[LogDensity, float, Effort]:
    """The network with any tilt that is called for, that tilt's relative size, and what it took."""
    model, units, ensemble = network.model, network.units, settled.ensemble
    assert isinstance(model, LogDensity)
    inputs = jax.tree.map(np.asarray, model.inputs)
    offsets = inputs.offset(samples[:, :GROUPS]).reshape(-1, len(inputs.mean))
    spread, count = offsets.std(axis=0), offsets.shape[1]
    products = count * (count + 1) // 2 if count <= _MOST_PAIRED else count
    limits = _REACH * np.abs(offsets).max(axis=0) / spread
    ends = np.quantile(offsets, [_FAR_TAIL, 1 - _FAR_TAIL], axis=0)
    tilt = Tilt(np.diag(1 / spread), limits, np.zeros((1, 1 + count + products)))

    looks = _path_means.even_looks(ensemble, _PHASES if inputs.harmonics else 1)
    phases = _path_means.phases_of(ensemble, looks)

    def in_range(
        look: int, z: Float[np.ndarray, "... dim"], weights: Float[np.ndarray, "..."]
    ) -> tuple[Float[np.ndarray, "... moments"], Float[np.ndarray, "..."]]:
        """The moments at these states, and their weights, given that they are within `ends`."""
        offset = inputs.offset(with_phase(phases[look], z).astype(np.float32))
        kept = weights * np.all((ends[0] <= offset) & (offset <= ends[1]), axis=-1)
        with np.errstate(all="ignore"):  # a network may have diverged
            return tilt.moments(offset), kept * (weights.sum() / kept.sum())

    def sums(look: int, x: Float[np.ndarray, "groups n dim"], weights: Means) -> Means:
        moments, weights = in_range(look, units.scaled(x), weights)
        return (weights[:, None].astype(np.float32) @ moments)[:, 0]

    def are_enough(means: Means) -> bool:
        """Whether the means and the deviations are known."""
        first = means[..., :count] - means[..., :count].mean(axis=1, keepdims=True)
        centres = means[..., :count].mean(axis=1, keepdims=True)
        second = tilt.squares(means) - centres * (2 * first + centres)
        variances = second.mean(axis=1, keepdims=True)
        relative = np.concatenate([first / np.sqrt(variances), second / variances / 2], axis=-1)
        return standard_error(relative).max() <= TARGET_NOISE

    paths, steps = _path_means.path_means(
        ensemble, looks, sums, are_enough, effort.steps, settled.burn_in.time, progress
    )
    draws = 2 ** int(np.log2(np.clip(effort.draws / len(looks), _LEAST_DRAWS, _MOST_DRAWS)))
    sobol, taken = quasi_random(units.dim + 1, draws), Effort(steps, draws * len(looks))
    matches = []
    for look, phase in enumerate(phases):
        z, _, weights = network.weighted_draws(phase, (sobol + rng.uniform(size=units.dim + 1)) % 1)
        moments, weights = in_range(look, z, weights)
        if not 0 < weights.sum() < np.inf:  # the network has diverged, as the check will say
            return model, 0.0, taken
        matches.append(_matched(moments, weights, paths[look]))

    basis = _fourier.fourier_basis(phases, (len(phases) - 1) // 2)
    kept = _clear_part(matches, basis)
    if not kept.any():
        return model, 0.0, taken
    at_phases = [match.to_weights @ size for match, size in zip(matches, kept, strict=True)]
    weights = np.linalg.pinv(basis) @ at_phases
    tilt = Tilt(*(jax.numpy.asarray(a, np.float32) for a in (tilt.mixing, limits, weights)))
    size = float(np.sqrt(np.mean(np.sum(kept**2, axis=1))))
    return dataclasses.replace(model, tilt=tilt), size, taken
