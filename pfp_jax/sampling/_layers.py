"""Sharing a record's samples among a grid's layers, so that each layer is centred on its time.

Irregular samples go to the nearest layer. Regular ones visit only n phases, and nearest layers
would then shift the cycle by up to half of the spacing T/n: when samples fall on the layers'
edges, for instance, or a little after their centres. So each regular sample stands for the stretch
of length T/n around it, and is shared between the two layers that this stretch overlaps. Where a
layer spans a whole number of stretches, the mean phase of its samples is then exactly its centre.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_MOST_PHASES_PER_LAYER = 100
"""Any denser, and nearest layers are off centre by less than 0.5% of their width."""
_BINS_PER_PHASE = 8
"""Binning the phases this finely weakens no harmonic by more than 3%, and no alias passes 0.15."""
_LEAST_COHERENCE = 0.3
"""|mean exp(2πi n phase)| is 1 for samples at n regular phases, and this if their jitter has a
deviation of a quarter of their spacing."""
_CHANCE_COHERENCE = 5.0
"""Over √samples: random phases pass it at one harmonic with a probability of exp(−25)."""
_NEAR_STRONGEST = 0.9
"""The multiples of n are as coherent as n, to within the binning and the noise."""
_LEAST_STRETCH = 1e-5
"""In layers: room for the rounding that builds up in stamps made by repeated addition."""
_SHARE_STEP = 2.0**-12
"""Shares are multiples of this, so that their sums are exact and mere rounding shares nothing."""
_NEARLY_HALF = 0.4
"""A layer that gets this much of a sample has as good a claim to it as the nearest."""


class Shares(NamedTuple):
    """Parts of samples. The first entries are all the samples in order, in their nearest layers."""

    sample: Int[np.ndarray, " parts"]
    layer: Int[np.ndarray, " parts"]
    weight: Float[np.ndarray, " parts"]
    offset: Float[np.ndarray, " parts"]
    """From the layer's centre to the sample, in layers."""

    def occupied(self, layers: int) -> Bool[np.ndarray, " layers"]:
        return np.bincount(self.layer[self.weight >= _NEARLY_HALF], minlength=layers) > 0


def share_among_layers(phases: Float[np.ndarray, " n"], layers: int, rounding: float) -> Shares:
    """`rounding` is the uncertainty of a phase: a sample that near an edge is on it."""
    position = phases * layers
    nearest = np.floor(position + 0.5).astype(np.int64)
    offset = position - nearest
    regular = _regular_phases(phases, layers)
    stretch = layers / regular if regular else np.clip(4 * rounding * layers, _LEAST_STRETCH, 1)
    beyond = np.maximum((np.abs(offset) - 0.5) / stretch + 0.5, 0)
    beyond = np.round(beyond / _SHARE_STEP) * _SHARE_STEP
    shared = np.flatnonzero(beyond)
    side = np.sign(offset[shared]).astype(np.int64)
    return Shares(
        sample=np.concatenate([np.arange(len(phases)), shared]),
        layer=np.concatenate([nearest, nearest[shared] + side]) % layers,
        weight=np.concatenate([1 - beyond, beyond[shared]]),
        offset=np.concatenate([offset, offset[shared] - side]),
    )


def _regular_phases(phases: Float[np.ndarray, " n"], layers: int) -> int | None:
    """The number of equally spaced phases at which the samples cluster, if they do.

    It is read from the phases' spectrum, so gaps, jitter and the order of the samples do no harm.
    """
    most = _MOST_PHASES_PER_LAYER * layers
    bins = _BINS_PER_PHASE * most
    counts = np.bincount(np.round(phases * bins).astype(np.int64) % bins, minlength=bins)
    coherence = np.abs(np.fft.rfft(counts)[layers : most + 1]) / len(phases)
    if coherence.max() < max(_LEAST_COHERENCE, _CHANCE_COHERENCE / math.sqrt(len(phases))):
        return None
    return layers + int(np.argmax(coherence >= _NEAR_STRONGEST * coherence.max()))
