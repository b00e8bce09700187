"""Expectations under a neural density, by quasi-random importance sampling."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Shaped

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core._density import observe
from pfp_jax.core._errors import warn
from pfp_jax.core._observable import Function
from pfp_jax.neural._autoregressive import AutoregressiveProposal
from pfp_jax.neural._normalised import Draws, NormalisedNetwork, moved_inside
from pfp_jax.neural._proposal import sobol_blocks
from pfp_jax.neural._tails import Tails, missed_share
from pfp_jax.neural._units import Phase

DEFAULT_SAMPLES = 2**17
"""Even with no gain from the Sobol points, the noise is then about 0.3% of a deviation."""
_GROUPS = 8
"""Each block of draws is cut into this many Sobol sets. Their scatter overstates the error of
their union, which is a Sobol set too."""
_TARGET_NOISE = 3e-3
"""Relative to E|fn|, as are the two limits below. It is about the error of a good network."""
_MAX_BLOCKS = 16
"""Two million draws, which take seconds."""
_LEAST_EFFECTIVE, _MAX_EVEN_BLOCKS = 8e4, 8
"""Draws of equal weight that would be as good, and the most blocks that are taken to reach them."""
_POOR_NOISE = 0.02
_POOR_TAIL = 0.01


class Expectation(NamedTuple):
    """What `NeuralDensity.expect_with_error` returns."""

    mean: Inexact[AnyArray, "..."]
    standard_error: Float[AnyArray, "..."]


def expectation(
    network: NormalisedNetwork,
    tails: Tails | None,
    fn: Function,
    phase: Phase,
    samples: int,
) -> Expectation:
    """∫ fn(x) u dx. From the default `samples`, a plain call adds what a rare event needs."""
    blocks = sobol_blocks(network.units.dim + 1, max(samples, _GROUPS))
    if is_traced(network, phase):
        z, weights = network.traced_draws(phase, next(blocks))
        return _weighted_mean(network, weights, observe(fn, network.units.unscaled(z)))
    adaptive = samples == DEFAULT_SAMPLES
    return _plain_expectation(_Integrand(network, tails, fn, phase), blocks, adaptive)


def _weighted_mean(
    network: NormalisedNetwork, weights: Float[AnyArray, " n"], values: Shaped[AnyArray, "n ..."]
) -> Expectation:
    xp = namespace(weights, values)
    shares = weights / (weights.sum() if network.is_logarithmic else len(weights))
    groups = _group_means(shares, values.reshape(len(values), -1))
    mean = groups.mean(axis=0)
    if network.is_logarithmic:  # the weights were divided by their sum, so its noise cancels
        with np.errstate(invalid="ignore"):  # an observable may be infinite
            groups = groups - mean * _group_means(shares, xp.ones((len(values), 1)))
    return Expectation(*(a.reshape(values.shape[1:])[()] for a in (mean, _standard_error(groups))))


class _Integrand(NamedTuple):
    """fn u/q at one phase, on the host."""

    network: NormalisedNetwork
    tails: Tails | None
    fn: Function
    phase: float

    def rare_part(
        self, uniform: Float[np.ndarray, "n 1+dim"], rare: Bool[np.ndarray, " entries"]
    ) -> tuple[Shaped[np.ndarray, "n rare"], Float[np.ndarray, " n"]]:
        """Some entries of fn at new draws, and u/q wherever one of them is not zero."""
        network = self.network
        z, log_q = network.proposal.draw(self.phase, uniform)
        inside = network.units.contains_scaled(z)
        values = self.observe(moved_inside(z, inside))[: len(z)].reshape(len(z), -1)[:, rare]
        weights, wanted = np.zeros(len(z)), inside & values.any(axis=1)
        outputs = network.output(self.phase, z[wanted])
        weights[wanted] = network.importance_weights(outputs, log_q[wanted])
        return values, weights

    def observe(self, z: Float[np.ndarray, "n dim"]) -> Shaped[AnyArray, "n+samples ..."]:
        """fn at the draws, and after them at the samples that `tails` keeps."""
        if self.tails is not None:
            z = np.concatenate([z, np.asarray(self.tails.points)[:, 1:]])
        return observe(self.fn, self.network.units.unscaled(z))


class _Estimate(NamedTuple):
    """For each entry of an observable."""

    mean: Inexact[np.ndarray, " entries"]
    noise: Float[np.ndarray, " entries"]
    size: Float[np.ndarray, " entries"]
    """E|fn|."""


def _group_means(
    weights: Float[AnyArray, " n"], values: Shaped[AnyArray, "n entries"]
) -> Inexact[AnyArray, "groups entries"]:
    """Each group's own estimate, from weights that are normalised over all the groups."""
    rows = weights.reshape(_GROUPS, -1)
    pairs = zip(rows, values.reshape(*rows.shape, -1), strict=True)
    return _GROUPS * namespace(weights, values).stack([contract(*pair) for pair in pairs])


def _standard_error(groups: Inexact[AnyArray, "groups entries"]) -> Float[AnyArray, " entries"]:
    with np.errstate(invalid="ignore"):  # an observable may be infinite
        return groups.std(axis=0, ddof=1) / math.sqrt(len(groups))


def _enough_draws(
    integrand: _Integrand, blocks: Iterator[Float[np.ndarray, "n 1+dim"]], adaptive: bool
) -> Draws:
    """One block, or as many more as make up for uneven weights."""
    draw = functools.partial(integrand.network.weighted_draws, integrand.phase)
    found = [draw(next(blocks))]
    # A mixture's draws gain more from being quasi-random than they lose by their weights.
    if adaptive and isinstance(integrand.network.proposal, AutoregressiveProposal):
        weights = found[0].weights
        effective = weights.sum() ** 2 / np.sum(weights**2)
        while len(found) * effective < _LEAST_EFFECTIVE and len(found) < _MAX_EVEN_BLOCKS:
            found += [draw(next(blocks)) for _ in found]
    return Draws(*map(np.concatenate, zip(*found, strict=True)))


def _plain_expectation(
    integrand: _Integrand, blocks: Iterator[Float[np.ndarray, "n 1+dim"]], adaptive: bool
) -> Expectation:
    network, tails = integrand.network, integrand.tails
    z, outputs, weights = _enough_draws(integrand, blocks, adaptive)
    count, observed = len(z), integrand.observe(z)
    found = _weighted_mean(network, weights, observed[:count])
    if is_traced(observed):
        return found

    total = weights.sum() if network.is_logarithmic else count
    values, weights = observed.reshape(len(observed), -1), weights / total
    sizes = np.abs(values)
    mean, noise = (np.array(a).ravel() for a in found)
    estimate = _Estimate(mean, noise, np.abs(weights) @ sizes[:count])
    if adaptive:
        rare = _is_rare(values[:count], estimate)
        if rare.any():
            blocks_drawn = count // DEFAULT_SAMPLES
            parts = (np.split(a, blocks_drawn) for a in (weights, values[:count, rare]))
            groups = blocks_drawn * np.vstack(list(map(_group_means, *parts)))
            refined = _refine(
                integrand, blocks, total / blocks_drawn, rare, groups, estimate.size[rare]
            )
            for whole, part in zip(estimate, refined, strict=True):
                whole[rare] = part
        _warn_of_noise(_largest_share(estimate.noise, estimate.size))
    if tails is not None:
        in_tail = outputs < tails.level
        extrapolated = _largest_share(weights[in_tail] @ sizes[:count][in_tail], estimate.size)
        missed = missed_share(tails, integrand.phase, sizes[count:], estimate.size)
        _warn_of_tail(max(extrapolated, missed), network.is_logarithmic)
    return Expectation(*(a.reshape(observed.shape[1:])[()] for a in estimate[:2]))


def _is_rare(
    values: Shaped[np.ndarray, "n entries"], estimate: _Estimate
) -> Bool[np.ndarray, " entries"]:
    """The entries that are noisy because they vanish at most draws, as a rare event's does."""
    if not estimate.size.any():  # no draw has met the event yet
        return np.ones(values.shape[1], bool)
    rare = estimate.noise > _TARGET_NOISE * estimate.size
    rare[rare] = np.count_nonzero(values[:, rare], axis=0) < len(values) / 2
    return rare


def _refine(
    integrand: _Integrand,
    blocks: Iterator[Float[np.ndarray, "n 1+dim"]],
    total: float,
    rare: Bool[np.ndarray, " entries"],
    groups: Inexact[np.ndarray, "groups rare"],
    size: Float[np.ndarray, " rare"],
) -> _Estimate:
    """The rare entries, from further blocks. The network is needed only where they are not zero.

    `total`, `groups` and `size` are from the first blocks; `total` is one block's sum of weights.
    """
    sizes = [size]
    for uniform in itertools.islice(blocks, _MAX_BLOCKS - 1):
        values, weights = integrand.rare_part(uniform, rare)
        groups = np.concatenate([groups, _group_means(weights / total, values)])
        sizes.append(np.abs(weights / total) @ np.abs(values))
        if np.all(_standard_error(groups) < _TARGET_NOISE * np.mean(sizes, axis=0)):
            break
    return _Estimate(groups.mean(axis=0), _standard_error(groups), np.mean(sizes, axis=0))


def _warn_of_noise(share: float) -> None:
    if share > _POOR_NOISE:
        warn(
            f"This expectation rests on few of the draws, and may be off by {share:.0%}. Pass more "
            f"`samples`, such as 1e7."
        )


def _largest_share(
    parts: Float[np.ndarray, " entries"], wholes: Float[np.ndarray, " entries"]
) -> float:
    usable = (wholes > 0) & np.isfinite(wholes)
    return float(np.max(parts[usable] / wholes[usable], initial=0))


def _warn_of_tail(share: float, covers_all_space: bool) -> None:
    if share <= _POOR_TAIL:
        return
    if covers_all_space:
        place = "far out in the tails, where the network had too few samples to learn from"
        fix = "Average the observable over long paths from pfp.sample_paths instead."
    else:
        place = "outside the box, where this network is zero"
        fix = "Call pfp.train with wider `bounds`."
    warn(
        f"About {share:.0%} of this expectation lies {place}. Under a heavy tail its error can be "
        f"several times that, or its true value infinite. {fix}"
    )
