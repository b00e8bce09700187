"""What paths show of the tails that a network leaves out.

A network falls off where its training samples give out, or at the edge of its box, whatever the
true density does. That loses little mass, but under a heavy tail it loses much of a moment. So a
density keeps the samples of paths that lay out there, and tries each observable on them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._boundaries import Circle
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._pool import Pool
from pfp_jax.neural._proposal import quasi_random
from pfp_jax.neural._units import Units
from pfp_jax.sampling._collocation import Snapshots

_TAIL_MASS = 1e-5
"""The outermost mass of a network, in which even a long run has only a few training samples."""
_SHOULDER_MASS, _SIGNIFICANT = 1e-4, 3.0
"""A network starts to fall short before that. If its outermost 10⁻⁴ holds too many samples, by
this many standard errors, then their excess counts as missed too."""
_LEVEL_PHASES, _LEVEL_DRAWS = 8, 2048
"""Enough for the proposal's wide components to put some draws in that tail."""
_SEARCHED_SHARE = 0.05
"""The tail is sought among the samples that the proposal finds least likely, to save time."""
_MISSED, _TYPICAL = 256, 1024
"""How many samples are kept. Fixed sizes give all densities of a model the same shapes."""
_FEWEST_WITNESSES = 3
"""One or two samples fall in the tail of a perfect network by chance."""
_WINDOWS = (1 / 2, 1 / 16)
"""In periods, to either side of the time asked for. The whole period has the most samples, but
the motion of the mean can swamp a tail there."""


class Tails(NamedTuple):
    level: Float[AnyArray, ""]
    """The log u below which the network is extrapolating; −∞ for a network on a box."""
    points: Float[AnyArray, "samples n"]
    """Samples of paths: first those that the network misses, then any."""
    weights: Float[AnyArray, " missed"]
    """The probability for which each of the first kind stands; zero for padding."""


def _levels(network: NormalisedNetwork, masses: tuple[float, ...]) -> list[float]:
    """The values of log u below which the network has these masses, over the period."""
    uniform = quasi_random(network.units.dim + 1, _LEVEL_PHASES * _LEVEL_DRAWS)
    logs, weights = [], []
    for part, block in enumerate(np.split(uniform, _LEVEL_PHASES)):
        phase = (part + 0.5) / _LEVEL_PHASES
        draws = network.weighted_draws(phase, block)
        logs.append(draws.outputs)
        weights.append(draws.weights)
    order = np.argsort(np.concatenate(logs))
    rising, mass_below = np.concatenate(logs)[order], np.cumsum(np.concatenate(weights)[order])
    return [rising[mass_below <= mass * mass_below[-1:]].max(initial=-np.inf) for mass in masses]


def _tails(
    level: float,
    points: Float[np.ndarray, "samples n"],
    missed: Float[np.ndarray, " samples"],
    rng: np.random.Generator,
) -> Tails:
    """`missed` is the share of each sample that the network does not account for."""
    candidates = np.flatnonzero(missed)
    kept = rng.permutation(candidates)[:_MISSED]
    rows = rng.integers(len(points), size=_MISSED + _TYPICAL)
    rows[: len(kept)] = kept
    weights = np.zeros(_MISSED)
    weights[: len(kept)] = missed[kept] * len(candidates) / max(len(kept), 1) / len(points)
    return Tails(np.array(level, float), points[rows].astype(np.float32), weights)


def tails_of_pool(network: NormalisedNetwork, pool: Pool, rng: np.random.Generator) -> Tails:
    """For a log-density network: the samples at which it is all but zero."""
    tail, shoulder = _levels(network, (_TAIL_MASS, _SHOULDER_MASS))
    log_q = pool.sample_log_q.ravel()
    points = pool.samples.reshape(len(log_q), -1)
    outer = np.flatnonzero(log_q <= np.quantile(log_q, _SEARCHED_SHARE))
    outputs = network.output(points[outer, 0], points[outer, 1:])
    missed = np.zeros(len(points))
    seen, expected = np.sum(outputs < shoulder), _SHOULDER_MASS * len(points)
    if seen > expected + _SIGNIFICANT * np.sqrt(expected):
        missed[outer[outputs < shoulder]] = 1 - expected / seen
    missed[outer[outputs < tail]] = 1
    return _tails(tail, points, missed, rng)


def tails_outside_box(units: Units, fresh: Snapshots, rng: np.random.Generator) -> Tails:
    """For the paper's network: the samples that its box leaves out."""
    x = units.wrapped(fresh.states.astype(float))
    points = units.points(fresh.phases[:, None], x).reshape(-1, units.dim + 1)
    return _tails(-np.inf, points, np.where(units.contains(x), 0.0, 1.0).ravel(), rng)


def missed_share(
    tails: Tails,
    phase: float,
    sizes: Float[np.ndarray, "samples entries"],
    mean_size: Float[np.ndarray, " entries"],
) -> float:
    """The largest share of any entry's E|fn| that paths show beyond the network's reach.

    Args:
        sizes: |fn| at the `points`.
        mean_size: the network's own E|fn| at this phase.
    """
    count, share = len(tails.weights), 0.0
    distances = np.abs(Circle(0, 1).shortest(np.asarray(tails.points)[:, 0] - phase))
    sizes = np.where(np.isnan(sizes), 0, sizes)
    for window in _WINDOWS:
        near = distances <= window
        if not near[count:].any():
            continue
        witnesses = near[:count] & (np.asarray(tails.weights) > 0)
        terms = np.asarray(tails.weights)[witnesses, None] * sizes[:count][witnesses]
        missed = terms.sum(axis=0) / near[count:].mean()
        # The samples are at other phases than `phase`, where the observable may be larger.
        present = np.maximum(mean_size, sizes[count:][near[count:]].mean(axis=0))
        seen = np.count_nonzero(terms, axis=0) >= _FEWEST_WITNESSES
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = 1 / (1 + present[seen] / missed[seen])
        share = max(share, shares.max(initial=0))
    return share
