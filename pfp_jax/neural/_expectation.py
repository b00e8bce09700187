"""Expectations under a neural density, by quasi-random importance sampling."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Shaped

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced
from pfp_jax.core._density import observe
from pfp_jax.core._errors import warn
from pfp_jax.core._observable import Function
from pfp_jax.neural._normalised import NormalisedNetwork, moved_inside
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
_POOR_NOISE = 0.02
_POOR_TAIL = 0.01


def expectation(
    network: NormalisedNetwork,
    tails: Tails | None,
    fn: Function,
    phase: Phase,
    samples: int,
) -> Inexact[AnyArray, "..."]:
    """∫ fn(x) u dx. From the default `samples`, a plain call adds what a rare event needs."""
    blocks = sobol_blocks(network.units.dim + 1, max(samples, _GROUPS))
    if is_traced(network, phase):
        z, weights = network.traced_draws(phase, next(blocks))
        total = weights.sum() if network.is_logarithmic else len(weights)
        return contract(weights / total, observe(fn, network.units.unscaled(z)))
    adaptive = samples == DEFAULT_SAMPLES
    return _plain_expectation(_Integrand(network, tails, fn, phase), blocks, adaptive)


class _Integrand(NamedTuple):
    """fn u/q at one phase, on the host."""

    network: NormalisedNetwork
    tails: Tails | None
    fn: Function
    phase: float

    def draw(
        self, uniform: Float[np.ndarray, "n 1+dim"]
    ) -> tuple[Float[np.ndarray, "n dim"], Bool[np.ndarray, " n"]]:
        """Draws of z, and which were within the limits. All n stay, so `fn` meets one shape."""
        z = self.network.proposal.draw(self.phase, uniform)
        inside = self.network.units.contains_scaled(z)
        return (z if inside.all() else moved_inside(z, inside)), inside

    def weigh(
        self, z: Float[np.ndarray, "n dim"], wanted: Bool[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The network's output and u/q at the wanted draws, and zero at the others."""
        outputs, weights, z = np.zeros(len(z)), np.zeros(len(z)), z[wanted]
        outputs[wanted] = self.network.output(self.phase, z)
        log_q = self.network.proposal.log_density(self.phase, z)
        weights[wanted] = self.network.importance_weights(outputs[wanted], log_q)
        return outputs, weights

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
    weights: Float[np.ndarray, " n"], values: Shaped[np.ndarray, "n entries"]
) -> Inexact[np.ndarray, "groups entries"]:
    """Each group's own estimate, from weights that are normalised over the whole block."""
    by_group = weights.reshape(_GROUPS, -1)
    return _GROUPS * np.einsum("gn,gne->ge", by_group, values.reshape(*by_group.shape, -1))


def _standard_error(groups: Inexact[np.ndarray, "groups entries"]) -> Float[np.ndarray, " entries"]:
    with np.errstate(invalid="ignore"):  # an observable may be infinite
        return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))


def _plain_expectation(
    integrand: _Integrand, blocks: Iterator[Float[np.ndarray, "n 1+dim"]], adaptive: bool
) -> Inexact[AnyArray, "..."]:
    network, tails = integrand.network, integrand.tails
    z, inside = integrand.draw(next(blocks))
    count = len(z)
    outputs, weights = integrand.weigh(z, inside)
    total = weights.sum() if network.is_logarithmic else count
    weights /= total
    observed = integrand.observe(z)
    if is_traced(observed):
        return contract(weights, observed[:count])

    values = observed.reshape(len(observed), -1)
    sizes, groups = np.abs(values), _group_means(weights, values[:count])
    # Where the weights are divided by their sum, the noise of that sum cancels.
    masses = _group_means(weights, np.ones((count, 1))) if network.is_logarithmic else 1
    with np.errstate(invalid="ignore"):  # a group of a few draws may have none inside
        noise = _standard_error(groups / masses)
    estimate = _Estimate(
        groups.mean(axis=0), noise, _group_means(np.abs(weights), sizes[:count]).mean(axis=0)
    )

    if adaptive:
        rare = _is_rare(values[:count], estimate)
        if rare.any():
            refined = _refine(integrand, blocks, total, rare, groups[:, rare], estimate.size[rare])
            for whole, part in zip(estimate, refined, strict=True):
                whole[rare] = part
        _warn_of_noise(_largest_share(estimate.noise, estimate.size))
    if tails is not None:
        in_tail = outputs < tails.level
        extrapolated = _largest_share(weights[in_tail] @ sizes[:count][in_tail], estimate.size)
        missed = missed_share(tails, integrand.phase, sizes[count:], estimate.size)
        _warn_of_tail(max(extrapolated, missed), network.is_logarithmic)
    return estimate.mean.reshape(observed.shape[1:])[()]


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

    `total`, `groups` and `size` are from the first block.
    """
    sizes = [size]
    for uniform in itertools.islice(blocks, _MAX_BLOCKS - 1):
        z, inside = integrand.draw(uniform)
        values = integrand.observe(z)[: len(z)].reshape(len(z), -1)[:, rare]
        _, weights = integrand.weigh(z, inside & values.any(axis=1))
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
