"""Expectations under a neural density, by quasi-random importance sampling."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Shaped

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced
from pfp_jax.core._density import observe
from pfp_jax.core._errors import warn
from pfp_jax.neural._normalised import NormalisedNetwork, moved_inside
from pfp_jax.neural._proposal import quasi_random, sobol_blocks
from pfp_jax.neural._tails import Tails, missed_share
from pfp_jax.neural._units import Phase

Observable = Callable[[Any], Any]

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
    fn: Observable,
    phase: Phase,
    samples: int | None,
) -> Inexact[AnyArray, "..."]:
    """∫ fn(x) u dx. With no `samples`, a plain call takes as many as a rare event needs."""
    width, count = network.units.dim + 1, samples or DEFAULT_SAMPLES
    if not is_traced(network, phase):
        blocks = sobol_blocks(width, max(count, _GROUPS))
        return _plain_expectation(network, tails, fn, phase, blocks, adaptive=samples is None)
    z, weights = network.traced_draws(phase, quasi_random(width, max(count, _GROUPS)))
    total = weights.sum() if network.is_logarithmic else len(weights)
    return contract(weights / total, observe(fn, network.units.unscaled(z)))


def _draws(
    network: NormalisedNetwork, phase: float, uniform: Float[np.ndarray, "n 1+dim"]
) -> tuple[Float[np.ndarray, "n dim"], Bool[np.ndarray, " n"]]:
    """Always n of them, so that an observable is compiled for one shape."""
    z = network.proposal.draw(phase, uniform)
    inside = network.units.contains_scaled(z)
    return (z if inside.all() else moved_inside(z, inside)), inside


def _outputs_and_weights(
    network: NormalisedNetwork,
    phase: float,
    z: Float[np.ndarray, "n dim"],
    wanted: Bool[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The network's output and u/q at the wanted draws, and zero at the others."""
    outputs, weights, z = np.zeros(len(z)), np.zeros(len(z)), z[wanted]
    outputs[wanted] = network.output(phase, z)
    log_q = network.proposal.log_density(phase, z)
    weights[wanted] = network.importance_weights(outputs[wanted], log_q)
    return outputs, weights


def _group_sums(
    weights: Float[np.ndarray, " n"], values: Shaped[np.ndarray, "n entries"]
) -> Inexact[np.ndarray, "groups entries"]:
    pairs = zip(np.split(weights, _GROUPS), np.split(values, _GROUPS), strict=True)
    return np.stack([group_weights @ group_values for group_weights, group_values in pairs])


def _noise(groups: Inexact[np.ndarray, "groups entries"]) -> Float[np.ndarray, " entries"]:
    return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))


def _plain_expectation(
    network: NormalisedNetwork,
    tails: Tails | None,
    fn: Observable,
    phase: float,
    blocks: Iterator[Float[np.ndarray, "n 1+dim"]],
    adaptive: bool,
) -> Inexact[AnyArray, "..."]:
    z, inside = _draws(network, phase, next(blocks))
    count = len(z)
    outputs, weights = _outputs_and_weights(network, phase, z, inside)
    total = weights.sum() if network.is_logarithmic else count
    weights /= total
    witnesses = z[:0] if tails is None else np.asarray(tails.points, float)[:, 1:]

    def observed_at(z: Float[np.ndarray, "n dim"]) -> Shaped[AnyArray, "n+samples ..."]:
        return observe(fn, network.units.unscaled(np.concatenate([z, witnesses])))

    observed = observed_at(z)
    if is_traced(observed):
        return contract(weights, observed[:count])
    values = observed.reshape(len(observed), -1)
    sizes = np.abs(values)
    mean_size = np.abs(weights) @ sizes[:count]
    groups = _GROUPS * _group_sums(weights, values[:count])
    estimate = groups.mean(axis=0)

    # The noise of the total mass cancels in the estimate, so it is taken out of the groups too.
    excess_mass = _GROUPS * weights.reshape(_GROUPS, -1).sum(axis=1) - weights.sum()
    noise = _noise(groups - np.outer(excess_mass, estimate) if network.is_logarithmic else groups)
    if adaptive and (rare := _unresolved(values[:count], noise, mean_size)).any():
        # Further draws are cheap: the network is needed only where the observable is not zero.
        groups, block_sizes = groups[:, rare], [mean_size[rare]]
        for uniform in itertools.islice(blocks, _MAX_BLOCKS - 1):
            z, inside = _draws(network, phase, uniform)
            more = observed_at(z)[:count].reshape(count, -1)[:, rare]
            more_weights = _outputs_and_weights(network, phase, z, inside & more.any(axis=1))[1]
            groups = np.concatenate([groups, _GROUPS * _group_sums(more_weights / total, more)])
            block_sizes.append(np.abs(more_weights / total) @ np.abs(more))
            if np.all(_noise(groups) < _TARGET_NOISE * np.mean(block_sizes, axis=0)):
                break
        estimate[rare], noise[rare] = groups.mean(axis=0), _noise(groups)
        mean_size[rare] = np.mean(block_sizes, axis=0)

    if adaptive and (noise_share := _largest_share(noise, mean_size)) > _POOR_NOISE:
        warn(
            f"This expectation rests on few of the draws, and may be off by "
            f"{noise_share:.0%}. Pass more `samples`, such as 1e7."
        )
    if tails is not None:
        in_tail = outputs < tails.level
        extrapolated = _largest_share(weights[in_tail] @ sizes[:count][in_tail], mean_size)
        missed = missed_share(tails, phase, sizes[count:], mean_size)
        _warn_of_tail(max(extrapolated, missed), network.is_logarithmic)
    return estimate.reshape(observed.shape[1:])[()]


def _unresolved(
    values: Shaped[np.ndarray, "n entries"],
    noise: Float[np.ndarray, " entries"],
    mean_size: Float[np.ndarray, " entries"],
) -> Bool[np.ndarray, " entries"]:
    """The entries that are noisy because they vanish at most draws, as a rare event's does."""
    if not mean_size.any():  # no draw has met the event yet
        return np.ones(len(noise), bool)
    unresolved = noise > _TARGET_NOISE * mean_size
    unresolved[unresolved] = np.count_nonzero(values[:, unresolved], axis=0) < len(values) / 2
    return unresolved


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
