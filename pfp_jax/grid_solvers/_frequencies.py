"""A W Aᵀ + λ, averaged over time and split by an FFT into one system in space for each frequency.

A W Aᵀ is averaged rather than A alone (Chan's circulant), which matters under strong forcing. At a
frequency where the steps' mean is m and their rate of change r, the system is the average of
(mL − r) W (mL − r)ᴴ + λ. Neighbouring frequencies form a band, and share one system. That
is factorised in one and two dimensions, and otherwise inverted roughly, in a basis of modes.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float, Int

from pfp_jax.core._coefficients import some_rows
from pfp_jax.discretisation._constraints import Constraints, Rows
from pfp_jax.linalg._axis_modes import Modes

Preconditioner = Callable[[Rows], Rows]

_MAX_ROWS_TO_FACTORISE_IN_3D = 2500
"""Beyond this the factors cost more than the iterations that they save."""
WIDEST_BAND = 3.0
"""The ratio of the frequencies that may share a system. It costs a quarter more iterations than a
system for each, where noise damps every wave."""
_SCATTER_LAYERS = 12
"""Enough to show how L varies about its mean."""
RIDGE = 1e-13
"""Of the diagonal: just enough to make the factors exist."""
_TINY = 1e-9
"""Stands in for a symbol that vanishes, at frequency zero or the highest."""


class Bands(NamedTuple):
    """Runs of frequencies whose operators, mL − r, are nearly multiples of one another."""

    spans: list[slice]
    shares: Complex[np.ndarray, "bands 4"]
    """How much each band's system has of L W Lᵀ, L W, W Lᵀ and W."""
    speeds: Float[np.ndarray, " bands"]
    """|r / m| at each band's middle."""
    scales: Float[np.ndarray, " frequencies"]
    """What turns a band's inverse into that of each of its frequencies."""

    @classmethod
    def of(cls, pattern: Constraints, ratio: float) -> Self:
        """Within a band, |r / m| grows by `ratio` at most."""
        turns = np.exp(2j * np.pi * np.arange(pattern.layers // 2 + 1) / pattern.layers)
        means = 1 - pattern.theta + pattern.theta * turns
        rates = (turns - 1) * pattern.timeline.count
        speeds = np.abs(rates) / np.maximum(np.abs(means), _TINY)
        starts = [0]
        for k in range(1, len(speeds)):
            if speeds[k] > ratio * speeds[starts[-1]]:
                starts.append(k)
        ends = np.array([*starts, len(speeds)])
        spans = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
        middles = (ends[:-1] + ends[1:] - 1) // 2
        m, r = means[middles], rates[middles]
        # The average over the band too, or a resonance at its middle would be taken for all of it.
        spread = np.array([speeds[span].var() for span in spans])
        shares = [abs(m) ** 2, -m * r.conj(), -m.conj() * r, abs(r) ** 2 + abs(m) ** 2 * spread]
        sizes = np.maximum(np.abs(means * rates), _TINY)
        scales = np.repeat(sizes[middles], np.diff(ends)) / sizes
        return cls(spans, np.stack(shares, axis=1), speeds[middles], scales)


def factorises(pattern: Constraints) -> bool:
    return pattern.space.grid.dim < 3 or len(pattern.rows) <= _MAX_ROWS_TO_FACTORISE_IN_3D


def is_singular(pattern: Constraints) -> bool:
    """With no open edge the rows sum to zero. Tying one down keeps rounding from growing."""
    return len(pattern.rows) == pattern.space.grid.cells


def scattered_layers(pattern: Constraints) -> Int[np.ndarray, " chosen"]:
    return some_rows(np.arange(pattern.layers), _SCATTER_LAYERS)


def row_scales(pattern: Constraints, order: int) -> Float[np.ndarray, " cells"]:
    """These make stencils of another order conserve mass under A's own quadrature at a wall."""
    return pattern.space.with_order(order).weights / pattern.space.weights


def axis_modes(pattern: Constraints) -> Modes:
    """Those of a diffusion's normal matrix along each axis, which know the rule at its ends."""
    pairs = zip(pattern.space.axes, pattern.box, strict=True)
    diffusions = [(axis.divergence @ axis.slope).toarray()[side] for axis, side in pairs]
    return [np.linalg.eigh(rows @ rows.T)[1] for rows in diffusions]
