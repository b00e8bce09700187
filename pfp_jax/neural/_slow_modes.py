"""Correcting a trained network along the slowest modes, from long paths.

An error along a mode with rate λ leaves a residual of only λ times its size, so that is where a
network's error gathers. It is also where paths are noisiest, so only a clear error is corrected.
The correction multiplies u by exp(θ·g), for first and second moments g: to first order, that is
the nearest density in relative entropy whose moments along those modes are the paths'.
"""

import dataclasses

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from pfp_jax.core import _fourier
from pfp_jax.neural._networks import LogDensity, tilt_features
from pfp_jax.neural._normalised import evaluate
from pfp_jax.neural._pool import Pool

MORE_POOLS = 3
"""Of fresh paths, to measure an error once the first pool has shown it."""
_CLEAR, _LIKELY = 4.0, 2.0
"""In standard errors. An error spreads over modes of like speed, so one clear part of it is reason
to correct the likely parts too."""
_STEP_BIAS = 0.004
"""In standard deviations: less than this may come from the paths' time step."""
_LARGEST = 0.2
"""Beyond this the first order fails, and the network is simply poor."""
_MAX_LOG_WEIGHT = 10
"""A draw where the network has diverged must not overflow the sums."""
_RIDGE = 1e-4
"""Added to the moments' covariance, which is singular on a circle, where cos² + sin² = 1."""


@dataclasses.dataclass(frozen=True)
class Gaps:
    """Moments of the paths less those of the network, from each independent chain."""

    by_chain: Float[np.ndarray, "chains moments"]
    covariance: Float[np.ndarray, "moments moments"]
    """Of the moments themselves."""


def moment_gaps(model: LogDensity, log_mass: Float[np.ndarray, " terms"], pool: Pool) -> Gaps:
    """The pool's draws, weighted by the network, stand for the network."""
    inputs = jax.tree.map(np.asarray, model.inputs)
    total, covariance = np.zeros(1), np.zeros(1)
    for samples, draws, log_q in zip(pool.samples, pool.draws, pool.draw_log_q, strict=True):
        log_weights = evaluate(model, draws) - log_q - _fourier.series(log_mass, samples[0, 0])
        seen, drawn = (tilt_features(inputs, points) for points in (samples, draws))
        centre = seen.mean(axis=0)
        weights = np.exp(np.minimum(log_weights, _MAX_LOG_WEIGHT))[:, None].astype(np.float32)
        total = total + ((seen - centre) - weights * (drawn - centre))
        covariance = covariance + (seen - centre).T @ (seen - centre) / len(seen)
    return Gaps(total / len(pool.samples), covariance / len(pool.samples))


def _by_mode(
    found: list[Gaps],
) -> tuple[
    Float[np.ndarray, "moments modes"], Float[np.ndarray, " modes"], Float[np.ndarray, " modes"]
]:
    """Combinations of the moments with unit variance, the gap along each, and its standard error.

    The directions in which chains scatter most, for their variance, are the slow modes.
    """
    by_chain = np.mean([each.by_chain for each in found], axis=0)
    scatter = np.cov(by_chain, rowvar=False)
    noise, modes = scipy.linalg.eigh(scatter, found[0].covariance + _RIDGE * np.eye(len(scatter)))
    return modes, by_chain.mean(axis=0) @ modes, np.sqrt(np.maximum(noise, 0) / len(by_chain))


def is_clear(found: Gaps) -> bool:
    """Whether the network is clearly wrong, by an amount that a tilt can mend."""
    _, sizes, errors = _by_mode([found])
    clear = np.abs(sizes) > np.hypot(_CLEAR * errors, _STEP_BIAS)
    return bool(clear.any() and np.abs(sizes).max() < _LARGEST)


def corrected(model: LogDensity, found: list[Gaps]) -> tuple[LogDensity, float]:
    """The network with a tilt, and the tilt's size as a relative change of the density."""
    modes, sizes, errors = _by_mode(found)
    sizes = np.where(np.abs(sizes) > _LIKELY * errors, sizes, 0)
    tilt = jax.numpy.asarray(modes @ sizes, np.float32)
    return dataclasses.replace(model, tilt=tilt), float(np.linalg.norm(sizes))
