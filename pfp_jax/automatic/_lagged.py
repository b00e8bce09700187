"""Exponents from the correlations of slow functions along fresh paths, with their errors.

With l and r the left and right functions, and a delay of D parts of the period, the matrix
E[l(n − D) r(n)ᵀ]⁻¹ E[l(n − D) r(n + 1)ᵀ] carries r across part n. Whatever the functions hold of
faster modes has died away over the delay. So the basis's bias falls exponentially with D, and the
change from one delay to the next measures it.
"""

import collections
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.optimize import linear_sum_assignment

from pfp_jax.automatic._slow_functions import SlowFunctions
from pfp_jax.linalg import _cyclic
from pfp_jax.sampling._averages import STANDARD_ERRORS
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._extrapolation import LEFT_OF_BIAS, bias_of

_GROUPS = 32
_HALVINGS = 32
"""Of the groups, at random. The scatter between the halves' exponents gives their noise."""
_MOST_DELAY = 256
"""In parts. The left functions are kept for so long."""
# Delays, in decay times of a mode.
_SHORTEST = 0.35
"""Over less, too little dies away for the change to measure the bias."""
_LONGEST = 2.5
"""Over more, the mode is lost in noise, and would only make the matrix singular."""
_SEEN_REPULSION = math.sqrt(2) - 1
"""Noise pushes equal eigenvalues apart. Half of the groups have √2 times the noise, and so
show this share of the push on top."""

Sums = Float[np.ndarray, "groups delays parts count 2*count"]


class Correlations:
    """The sums over one ensemble's paths, for each group of its chains."""

    def __init__(self, ensemble: Ensemble, slow: SlowFunctions, settling: int) -> None:
        """The first `settling` periods do not count."""
        self._ensemble, self._slow, self.delays = ensemble, slow, delays_for(slow)
        count, longest = slow.right.shape[1], int(self.delays[-1])
        self._past: collections.deque[np.ndarray] = collections.deque(maxlen=longest + 1)
        self._totals = np.zeros((_GROUPS, len(self.delays), slow.parts, count, 2 * count))
        self._part = self.periods = 0
        filling = math.ceil(longest / slow.parts)
        ensemble.advance(max(settling - filling, 0) * ensemble.clock.steps_per_period)
        self._look()
        for _ in range(filling * slow.parts):
            self._cross_part()

    def _look(self) -> None:
        values = self._slow.values(self._part, self._ensemble.states)
        left, self._right = values.reshape(2, values.shape[1], _GROUPS, -1).swapaxes(1, 2)
        self._past.appendleft(left)

    def _cross_part(self) -> None:
        self._ensemble.advance(self._ensemble.clock.steps_per_period // self._slow.parts)
        self._part = (self._part + 1) % self._slow.parts
        self._look()

    def add_period(self) -> None:
        for part in range(self._slow.parts):
            lefts = np.stack([self._past[delay] for delay in self.delays], axis=1)
            before = self._right
            self._cross_part()
            rights = np.concatenate([before, self._right], axis=1).swapaxes(1, 2)
            self._totals[:, :, part] += lefts @ rights[:, None]
        self.periods += 1

    @property
    def means(self) -> Sums:
        return self._totals / self.periods


def delays_for(slow: SlowFunctions) -> Int[np.ndarray, " delays"]:
    """0, 1, 2, 4, …, as far as the slowest mode lasts."""
    lasts = _LONGEST * slow.parts / max(-slow.exponents[0].real, np.finfo(float).eps)
    doublings = math.floor(math.log2(np.clip(lasts, 1, _MOST_DELAY)))
    return np.append(0, 2 ** np.arange(doublings + 1))


def _factors(
    sums: Float[np.ndarray, "*batch parts count 2*count"], modes: int
) -> Float[np.ndarray, "*batch parts modes+1 modes+1"]:
    """For the constant and the first modes."""
    before, after = (half[..., : modes + 1, : modes + 1] for half in np.split(sums, 2, axis=-1))
    return np.linalg.solve(before, after)


def _exponents(
    sums: Float[np.ndarray, "*batch parts count 2*count"], modes: int
) -> Complex[np.ndarray, "*batch modes"]:
    return _cyclic.log_eigenvalues(_factors(sums, modes)[..., 1:, 1:])


def _folded(exponents: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    return exponents - 2j * np.pi * np.round(exponents.imag / (2 * np.pi))


def _changes(
    exponents: Complex[np.ndarray, " n"], others: Complex[np.ndarray, " m"]
) -> Complex[np.ndarray, " n"]:
    """From each exponent to its partner among the others; infinite if it has none."""
    differences = _folded(others - exponents[:, None])
    rows, columns = linear_sum_assignment(np.abs(differences) ** 2)
    changes = np.full(len(exponents), np.inf, complex)
    changes[rows] = differences[rows, columns]
    return changes


def _parts(values: Complex[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
    return np.stack([values.real, values.imag], axis=-1)


def _total(errors: Float[np.ndarray, "modes 3 _"]) -> Float[np.ndarray, " modes"]:
    return np.linalg.norm(errors, axis=(1, 2))


class Exponents(NamedTuple):
    """With the period as the unit of time."""

    values: Complex[np.ndarray, " modes"]
    errors: Float[np.ndarray, "modes 3 2"]
    """From noise, from the basis and from the step; of the real and of the imaginary part."""
    undelayed: Complex[np.ndarray, " modes"]
    """Each one's partner among those of `factors`."""
    factors: Float[np.ndarray, "parts count count"]

    @property
    def total_errors(self) -> Float[np.ndarray, " modes"]:
        return _total(self.errors)

    @property
    def gap_error(self) -> float:
        return _total(self.errors[..., :1])[0]

    @property
    def relative_gap_error(self) -> float:
        return self.gap_error / abs(self.values[0].real)

    def vectors(self) -> Complex[np.ndarray, "modes parts count"]:
        """The backward eigenfunctions, as combinations of the right functions."""
        return np.array([_cyclic.eigenvector(self.factors, value) for value in self.undelayed])


def estimate(
    slow: SlowFunctions, short: Correlations, long: Correlations, wanted: int
) -> Exponents:
    """The slowest modes, each from the delay at which its error is least. Those that die too
    fast to be measured are left out."""
    sums = short.means - bias_of(short.means, long.means)
    halves = np.random.default_rng(0).permuted(
        np.tile(np.arange(_GROUPS) % 2, (_HALVINGS, 1)), axis=1
    )
    draws = np.vstack([halves, 1 - halves])
    decay_per_part = -slow.exponents.real / slow.parts
    counts = [max(int(np.sum(decay_per_part * max(d, 1) < _LONGEST)), 1) for d in short.delays]
    undelayed = shorter = _exponents(sums[:, 0].sum(axis=0), counts[0])
    values, errors = undelayed.copy(), np.full((len(undelayed), 3, 2), np.inf)
    for index in range(1, len(short.delays)):
        count, total = counts[index], sums[:, index].sum(axis=0)
        found = _exponents(total, count)
        found = undelayed[:count] + _changes(undelayed[:count], found)
        resampled = _exponents(np.tensordot(draws, sums[:, index], 1), count)
        scatter = _parts(np.array([_changes(found, others) for others in resampled]))
        push = scatter.mean(axis=0) / _SEEN_REPULSION
        noise = np.hypot(STANDARD_ERRORS * scatter.std(axis=0), push)
        basis = abs(_parts(found - shorter[:count]))
        step = abs(_parts(_changes(found, _exponents(short.means[:, index].sum(axis=0), count))))
        new = np.stack([noise, basis, LEFT_OF_BIAS * step], axis=1)
        # A delay that was too short for a mode stands only until a longer one is there.
        was_short = -undelayed[:count].real * short.delays[index - 1] / slow.parts < _SHORTEST
        is_better = was_short | (_total(new) < _total(errors[:count]))
        values[:count][is_better] = (found - push[:, 0])[is_better]
        errors[:count][is_better] = new[is_better]
        shorter = found
    # A poor estimate of a faster mode must not push a good one out.
    chosen = np.argsort(_total(errors[..., :1]) - values.real, kind="stable")[:wanted]
    chosen = chosen[np.lexsort((-values[chosen].imag, -values[chosen].real))]
    folded = _folded(values[chosen])
    partners = undelayed[chosen] + 2j * np.pi * np.round(
        (folded - values[chosen]).imag / (2 * np.pi)
    )
    return Exponents(folded, errors[chosen], partners, _factors(sums[:, 0].sum(axis=0), counts[0]))
