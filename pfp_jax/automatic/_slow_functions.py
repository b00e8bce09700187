"""Learning, from paths, a few functions that span the slow modes.

The features at the end of each part of the period are regressed on those at its start: extended
dynamic mode decomposition. The leading eigenvectors of the product of those matrices then show
along which directions the next, better features should bend.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float, Inexact

from pfp_jax.core._coefficients import some_rows
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._fitted import Basis, Circles, FittedFunction, embed
from pfp_jax.linalg import _cyclic
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._settling import are_finite, survivors

MOST_PARTS = 128
"""Of the period. The pilot run's steps in a period are a multiple of this."""
LEAST_SAMPLES = 2**14
"""At each phase. Noise alone then gives eigenvalues of √(features / samples), below 0.2."""

_KEPT = 0.35
"""The share of itself that each wanted mode should keep over any part: about e⁻¹, where a
regression has little bias from its basis and not yet much noise."""
_LEAST_KEPT = 0.25
"""Less is hard to tell from noise."""
_SPARE_MODES = 14
"""Beyond those wanted. Modes that are nearly as slow must be among them, to be told apart."""
_MOST_PAIRS = 210
"""All products of two among 20 inputs. Of more inputs, the most correlated pairs are taken."""
_UNITS_PER_INPUT, _MOST_UNITS = 32, 192
_AIMED_SHARE = 2 / 3
"""Of the units. The others bend along the inputs, where they may find a mode that was missed."""
_AIMED_MODES = 6
"""The mean rank of the slow function along which a unit bends."""
_SLOPES = (0.5, 4.0)
"""Of the units, in standard deviations: from nearly a polynomial to nearly a step."""
_RIDGE = 1e-4
"""Of each feature's own square: well above the rounding of sums in float32."""
_SETTING_SAMPLES = 2**13
"""Enough to place the units."""
_SHOWN_STATES = 512

Track = Float[np.ndarray, "snapshots chains dim"]
"""States at equal times, through whole periods and one more snapshot."""


def track(ensemble: Ensemble, parts: int, samples: float) -> Track:
    """Advance by whole periods, until each of their `parts` has so many samples."""
    states = [ensemble.states]
    for _ in range(parts * math.ceil(samples / ensemble.chains)):
        ensemble.advance(ensemble.clock.steps_per_period // parts)
        states.append(ensemble.states)
    return np.array(states)[:, survivors(ensemble)]


def circles_of(ensemble: Ensemble) -> Circles:
    return tuple(axis.length if axis.is_periodic else None for axis in ensemble.sde.boundaries)


def _pooled(circles: Circles, snapshots: Track) -> Float[np.ndarray, "inputs n"]:
    return embed(circles, snapshots.reshape(-1, len(circles)))


def _ridged(gram: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """The constant needs no ridge, and with one the other features would not be centred."""
    return gram + np.diag(np.append(0, _RIDGE * gram.diagonal()[1:] + _RIDGE**2 * gram[0, 0]))


def _regress(
    features: Float[np.ndarray, "features n"], targets: Inexact[np.ndarray, "k n"]
) -> Inexact[np.ndarray, "k features"]:
    gram = _ridged((features @ features.T).astype(float))
    return np.linalg.solve(gram, features @ targets.T).T


def _units(
    coordinates: Float[np.ndarray, "k polynomials"],
    chances: Float[np.ndarray, " k"],
    polynomials: Float[np.ndarray, "polynomials n"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count polynomials"]:
    """Each bends across one of the coordinates or a mixture of two, where some sample lies."""
    chosen = rng.choice(len(coordinates), (count, 2), p=chances / chances.sum())
    mixture = rng.normal(size=(count, 2))
    mixture[::2, 1] = 0
    directions = np.einsum("um,ump->up", mixture, coordinates[chosen])
    values = directions @ polynomials
    directions[:, 0] -= values[np.arange(count), rng.integers(values.shape[1], size=count)]
    slopes = rng.permutation(np.geomspace(*_SLOPES, count))
    return directions * (slopes / (values.std(axis=1) + _RIDGE))[:, None]


def new_basis(
    inputs: Float[np.ndarray, "inputs n"],
    slow: Float[np.ndarray, "k n"] | None,
    rng: np.random.Generator,
) -> Basis:
    """For these samples, aimed at the values that some `slow` functions take on them."""
    size, (first, second) = len(inputs), np.triu_indices(len(inputs))
    centre, scale = inputs.mean(axis=1), inputs.std(axis=1)
    scale = np.where(scale > 0, scale, 1)
    few = some_rows(np.arange(inputs.shape[1]), _SETTING_SAMPLES)
    z = (inputs[:, few] - centre[:, None]) / scale[:, None]
    strongest = np.argsort(-np.abs(z @ z.T)[first, second], kind="stable")[:_MOST_PAIRS]
    pairs = np.array([first, second])[:, np.sort(strongest)]
    basis = Basis(centre, scale, pairs, np.empty((0, 0), np.float32))
    polynomials = basis.polynomials(inputs[:, few])
    count = min(_UNITS_PER_INPUT * size, _MOST_UNITS)
    aimed = 0 if slow is None else round(_AIMED_SHARE * count)
    units = [
        _units(np.eye(size, len(polynomials), 1), np.ones(size), polynomials, count - aimed, rng)
    ]
    if slow is not None:
        chances = np.exp(-np.arange(len(slow)) / _AIMED_MODES)
        units.append(_units(_regress(polynomials, slow[:, few]), chances, polynomials, aimed, rng))
    return basis._replace(weights=np.vstack(units).astype(np.float32))


class SlowFunctions(NamedTuple):
    """At the start of each part of the period: the constant, then functions by rising rate.

    The first m of `right` span about m backward eigenfunctions. Those of `left` span the forward
    ones, divided by the density.
    """

    circles: Circles
    bases: Sequence[Basis]
    left: Float[np.ndarray, "parts count features"]
    right: Float[np.ndarray, "parts count features"]
    exponents: Complex[np.ndarray, " count-1"]
    """With the period as the unit of time. The basis biases their rates, mostly upwards."""
    kept: Float[np.ndarray, " count-1"]
    """The least share of itself that each keeps over a part."""

    @property
    def parts(self) -> int:
        return len(self.bases)

    def values(
        self, part: int, states: Float[np.ndarray, "n dim"]
    ) -> Float[np.ndarray, "2 count n"]:
        """Left and right. They are zero for a chain that has blown up."""
        features = self.bases[part](embed(self.circles, states))
        both = np.stack([self.left[part], self.right[part]])
        return np.where(are_finite(states), both @ features, 0)


def _decompose(
    circles: Circles, bases: Sequence[Basis], snapshots: Track, count: int
) -> SlowFunctions:
    parts, features = len(bases), bases[0](embed(circles, snapshots[0]))
    grams, crosses = np.zeros((2, parts, len(features), len(features)))
    for number, states in enumerate(snapshots[1:]):
        following = bases[(number + 1) % parts](embed(circles, states))
        grams[number % parts] += features @ features.T
        crosses[number % parts] += features @ following.T
        features = following
    samples = grams[0, 0, 0]
    roots = [np.linalg.cholesky(_ridged(gram / samples)) for gram in grams]
    whiten = np.array([scipy.linalg.lapack.dtrtri(root, lower=True)[0] for root in roots])
    after = np.roll(whiten, -1, axis=0).swapaxes(1, 2)
    factors = (whiten @ crosses @ after)[:, 1:, 1:] / samples
    count = min(count, factors.shape[1])
    right, triangles = _cyclic.leading_frames(factors, count)
    left = _cyclic.leading_frames(factors[::-1].swapaxes(1, 2), count)[0][-np.arange(parts)]
    within = right.swapaxes(1, 2) @ factors @ np.roll(right, -1, axis=0)

    def with_constant(frames: Float[np.ndarray, "parts _ count"]) -> np.ndarray:
        functions = frames.swapaxes(1, 2) @ whiten[:, 1:]
        return np.concatenate([whiten[:, :1], functions], axis=1).astype(np.float32)

    kept = np.abs(triangles.diagonal(axis1=1, axis2=2)).min(axis=0)
    exponents = _cyclic.log_eigenvalues(within)
    return SlowFunctions(circles, bases, with_constant(left), with_constant(right), exponents, kept)


def _improved(
    slow: SlowFunctions, snapshots: Track, count: int, rng: np.random.Generator
) -> SlowFunctions:
    bases = []
    for part in range(slow.parts):
        states = snapshots[part : -1 : slow.parts].reshape(-1, len(slow.circles))
        states = some_rows(states, LEAST_SAMPLES)
        bases.append(new_basis(embed(slow.circles, states), slow.values(part, states)[1, 1:], rng))
    return _decompose(slow.circles, bases, snapshots, count)


def learn(
    ensemble: Ensemble, wanted: int, samples: float, rng: np.random.Generator
) -> SlowFunctions:
    """Cut the period until `wanted` modes outlive each part, then improve the features twice."""
    circles, parts, count = circles_of(ensemble), 1, wanted + _SPARE_MODES
    while True:
        snapshots = track(ensemble, parts, LEAST_SAMPLES)
        bases = [
            new_basis(_pooled(circles, snapshots[j:-1:parts]), None, rng) for j in range(parts)
        ]
        slow = _decompose(circles, bases, snapshots, count)
        kept = slow.kept[:wanted].min()
        if kept > _KEPT or parts == MOST_PARTS:
            break
        parts = min(parts * (2 if kept > _LEAST_KEPT else 4), MOST_PARTS)
    slow = _improved(slow, snapshots, count, rng)
    if samples / parts > LEAST_SAMPLES:
        snapshots = track(ensemble, parts, samples / parts)
    slow = _improved(slow, snapshots, count, rng)
    if slow.kept[0] < _LEAST_KEPT:
        raise ConvergenceError(
            f"Paths forget their past within 1/{MOST_PARTS} of the period, at least at some "
            f"phases, which is too fast to measure. For a model that does not depend on time, "
            f"give it a shorter `period`. Under forcing this slow, the gap is near the mean over t "
            f"of the gaps of the model frozen at t, each with a short `period`."
        )
    return slow


def eigenfunctions(
    slow: SlowFunctions,
    vectors: Complex[np.ndarray, "modes parts count"],
    exponents: Complex[np.ndarray, " modes"],
    snapshots: Track,
    phases: int,
    period: float,
    rng: np.random.Generator,
) -> list[FittedFunction]:
    """The constant and the modes at more `phases`, by regressing back from the end of each part:
    q(t, x) = exp(−λδ) E[q(t + δ, X) | x]. The exponents have the period as their unit of time."""
    bases: list[Basis] = []
    coefficients, squares, dim = [], 0.0, len(slow.circles)
    for phase in reversed(range(phases)):
        part, within = divmod((phase + 1) % phases, phases // slow.parts)
        if not within:
            ends = snapshots[phase + 1 :: phases].reshape(-1, dim)
            values = vectors[:, part] @ slow.values(part, ends)[1, : vectors.shape[2]]
        targets = np.exp(-exponents / phases)[:, None] * values
        inputs = _pooled(slow.circles, snapshots[phase:-1:phases])
        real = np.hstack([targets.real, targets.imag]).reshape(-1, targets.shape[1])
        bases.append(new_basis(inputs, (targets.real + targets.imag), rng))
        features = bases[-1](inputs)
        fitted = _regress(features, real.astype(np.float32)).reshape(len(targets), 2, -1)
        coefficients.append(fitted[:, 0] + 1j * fitted[:, 1])
        values = coefficients[-1].astype(np.complex64) @ features
        squares += np.mean(np.abs(values) ** 2, axis=1) / phases
    modes = np.stack(coefficients[::-1], axis=1) / np.sqrt(squares)[:, None, None]
    constant = np.broadcast_to(np.eye(1, modes.shape[2]), modes.shape[1:])
    centres, scales, pairs, weights = map(np.array, zip(*bases[::-1], strict=True))
    stacked = Basis(centres, scales, pairs, weights.astype(float))
    shown = snapshots[:phases, :_SHOWN_STATES]
    return [
        FittedFunction(
            period, shown, stacked, mode if np.imag(mode).any() else mode.real, slow.circles
        )
        for mode in (constant, *modes)
    ]
