"""Cutting the period into elements that resolve a model's forcing, with an edge at each jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._coefficients import (
    coefficients,
    has_tracers,
    is_steady,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._forcing import (
    Signal,
    find_jumps,
    find_largest_jumps,
    may_jump,
    sample_phases,
    signal_at,
    typical_sizes,
)
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import lagrange
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import INSET, STAGES, STEADY, Elements, radau

_PROBED_CELLS = 12
"""The forcing is watched at this many cells, spread through the grid."""
_FORCING_TOLERANCE = 1e-4
"""An element that misses less of the forcing's variation is left to the density's own error."""
_MAX_ELEMENTS = 128
"""Beyond this the forcing is noise, or jumps too often, and the rest is reported as missed."""


class Timing(NamedTuple):
    elements: Elements
    forcing_error: Float[AnyArray, ""]
    """The share of the forcing that they do not resolve."""


def element_count(layers: int) -> int:
    """Polynomials need about a third more nodes than a Fourier series to resolve the same waves."""
    return max(2, -(-4 * layers // (3 * STAGES)))


def _signal(sde: PeriodicSDE, grid: Grid) -> Signal:
    states = some_rows(grid.points.reshape(-1, grid.dim), _PROBED_CELLS)
    evaluate = traced_coefficients if has_tracers(sde) else coefficients

    def signal(phases: Float[AnyArray, " phases"]) -> Float[AnyArray, "phases channels"]:
        values = signal_at(evaluate, sde, states, phases)
        xp = namespace(values)
        return xp.where(xp.isfinite(values), values, 0)  # the check of the whole grid reports those

    return signal


def _missed_forcing(
    elements: Elements, signal: Signal, samples: Float[AnyArray, "phases channels"]
) -> Float[AnyArray, " elements"]:
    """How much of the forcing each element's nodes miss, as a share of its whole variation."""
    xp = namespace(samples)
    at_nodes = signal(elements.inner_nodes).reshape(len(elements), elements.stages, -1)
    element, local = elements.locate(sample_phases())
    basis = lagrange(radau(elements.stages)[0], local)
    if is_traced(element):
        missed = jnp.abs((basis[..., None] * at_nodes[element]).sum(axis=1) - samples)
        totals = jax.ops.segment_sum(missed, element, len(elements))
    else:
        starts = np.searchsorted(element, np.arange(len(elements) + 1))
        spans = enumerate(map(slice, starts[:-1], starts[1:]))
        totals = xp.stack(
            [xp.abs(basis[s] @ at_nodes[e] - samples[s]).sum(axis=0) for e, s in spans]
        )
    return (totals / typical_sizes(samples)).max(axis=1) / len(samples)


def _timing(elements: Elements, errors: Float[AnyArray, " elements"]) -> Timing:
    return Timing(elements, namespace(errors).where(errors < _FORCING_TOLERANCE, 0, errors).sum())


def _is_inside(jumps: Float[AnyArray, " n"]) -> Bool[AnyArray, " n"]:
    """A jump at the period's end has its edge already."""
    return (jumps > INSET / 2) & (jumps < 1 - INSET / 2)


def fitted_timing(sde: PeriodicSDE, grid: Grid, layers: int) -> Timing:
    """As many elements as a concrete model's forcing needs, and at least those of `layers`."""
    if is_steady(sde):
        return Timing(STEADY, 0.0)
    signal = _signal(sde, grid)
    samples = signal(sample_phases())
    jumps = find_jumps(signal, samples)
    inner = np.unique(jumps[_is_inside(jumps)])[:_MAX_ELEMENTS]
    elements = Elements((0.0, *inner.tolist(), 1.0), jumps=len(jumps) > 0)
    shares = elements.widths * element_count(layers)
    elements = elements.split(np.ceil(shares.round(6)).clip(1))  # rounding must not add an element
    while True:
        errors = _missed_forcing(elements, signal, samples)
        if errors.max() < _FORCING_TOLERANCE or len(elements) > _MAX_ELEMENTS:
            return _timing(elements, errors)
        elements = elements.split(np.where(errors < _FORCING_TOLERANCE, 1, 2))


def fixed_timing(sde: PeriodicSDE, grid: Grid, given: int | tuple[float, ...]) -> Timing:
    """Elements with the given edges, or so many of them. The model may be traced."""
    signal, jumps = _signal(sde, grid), may_jump(sde)
    samples = signal(sample_phases())
    if isinstance(given, tuple):
        elements = Elements(given, jumps=jumps)
    elif jumps and given > 1:
        elements = Elements(_edges_on_jumps(signal, samples, given))
    else:
        elements = Elements((0.0, 1.0), jumps=jumps).split(given)
    return _timing(elements, _missed_forcing(elements, signal, samples))


def _edges_on_jumps(
    signal: Signal, samples: Float[AnyArray, "phases channels"], count: int
) -> tuple[float, ...] | Float[Array, " count+1"]:
    if not is_traced(samples):
        jumps = find_jumps(signal, samples)
        jumps = np.unique(jumps[_is_inside(jumps)])[: count - 1]
        breaks = np.pad(jumps, (0, count - 1 - len(jumps)), constant_values=1)
        return tuple(_divided(breaks).tolist())
    found, is_jump = find_largest_jumps(signal, samples, count)
    return _divided(jnp.sort(jnp.where(is_jump & _is_inside(found), found, 1))[:-1])


def _divided(breaks: Float[AnyArray, " count-1"]) -> Float[AnyArray, " count+1"]:
    """Edges that include the breaks, with the longest element as short as it can be.

    The breaks rise, and those equal to 1 are spare. Each spare edge goes to the interval whose
    pieces are longest, which is the highest-averages rule for sharing out seats.
    """
    xp, count = namespace(breaks), len(breaks) + 1
    starts = xp.concatenate([xp.zeros(1), breaks])
    lengths = xp.diff(starts, append=1.0)
    pieces_so_far = np.arange(count)
    # Every interval's first piece outranks all others, as no length exceeds 1.
    claims = lengths[:, None] / np.maximum(pieces_so_far, 1) + (pieces_so_far == 0)
    claims = xp.where(lengths[:, None] > 0, claims, 0)
    interval, piece = xp.divmod(xp.sort(xp.argsort(-claims.ravel())[:count]), count)
    pieces = (interval[:, None] == interval).sum(axis=1)
    return xp.append(starts[interval] + lengths[interval] * piece / pieces, 1.0)
