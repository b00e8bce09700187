"""The terms of a likelihood, one for each transition: how they are batched, and refined."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._devices import float64, in_threads
from pfp_jax.core import _checks, _forcing
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import coefficients, has_tracers, is_steady, some_rows
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._transitions import Transitions
from pfp_jax.discretisation._gaussian_transitions import (
    Batch,
    exact_gaussian,
    second_order_gaussian,
)
from pfp_jax.discretisation._grid_transitions import grid_densities, window_operator
from pfp_jax.discretisation._lamperti import Chart
from pfp_jax.discretisation._operator import Operator
from pfp_jax.sampling._streams import cpu_tuning

T = TypeVar("T")
Method = Literal["linear", "grid", "second_order"]
Levels = Int[np.ndarray, " transitions"]
Apply = Callable[..., tuple[AnyArray, Any]]
"""`apply(kernel, *shared, batches)` is `kernel(sde, *shared, batch)` for each of a stack of
batches. The log densities gain a last axis, on which their derivatives may follow them."""

_CELLS = {1: (32, 48, 96, 192), 2: (16, 22, 32, 46, 64)}
"""Along each axis of a window, by dimension and level."""
_GAUSSIAN_LEVELS = 7
"""Each has twice the elements of the one before."""
_LEAST_CELLS = 12
_TOLERANCES = {"linear": 1e-7, "second_order": 1e-3, "grid": 2e-3}
"""Of the change in a log density from one level to the next, whose own error is far smaller."""
_PLANE_TOLERANCE = 2e-2
"""In two dimensions, where each level costs four times as much as the last."""
_MEDIANS, _PERIODS = 4.0, 0.5
"""An element spans at most so many median waits, and so many periods."""
_ROOM = 8
"""The Gaussians are compiled for a power of this many elements, so that few shapes serve."""
_WORTH_COMPILING = 250_000
"""Cells in elements that only fill up. So many cost about as much as compiling another shape."""
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older code generator compiles in half the time
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # every core has a batch already
}
_BATCH, _PLANE_BATCH = 32, 8
"""So many transitions stay within the processor's cache."""


class Terms(NamedTuple):
    logs: Float[AnyArray, "transitions columns"]
    """Each log density, and then any derivatives of it."""
    residuals: Float[AnyArray, "transitions dim"]
    distance: Float[AnyArray, " transitions"]
    skewness: Float[AnyArray, " transitions"]
    is_resolved: Bool[AnyArray, " transitions"]
    """False in a tail beyond the grid's reach, where the Gaussian stands in."""


def is_linear(sde: PeriodicSDE) -> bool:
    """Whether its code is that of a linear model, whatever the values of its parameters."""
    if not sde.additive or any(sde.axes) or _may_jump_in_space(sde.drift, sde.dim):
        return False
    return not _tracing.depends_on(jax.jacfwd(sde.ito_drift, argnums=1), 1, sde.dim)


def _may_jump_in_space(coefficient: Any, dim: int) -> bool:
    jaxpr = _tracing.trace((coefficient,), dim).jaxpr
    return _forcing._jumps_with(jaxpr, [jaxpr.invars[-1]])


def _jump_times(sde: PeriodicSDE, record: Transitions) -> Float[np.ndarray, " jumps"]:
    """Those of the forcing within one period."""
    if has_tracers(sde) or not _forcing.may_jump(sde):
        return np.empty(0)
    signal = functools.partial(_forcing.signal_at, coefficients, sde, some_rows(record.states, 4))
    return sde.period * _forcing.find_jumps(signal, signal(_forcing.sample_phases()))


@dataclass(frozen=True)
class Plan:
    """How a record's transitions are computed at each level of refinement."""

    record: Transitions
    method: Method
    operators: tuple[Operator, ...]
    """Of a window, by level."""
    has_chart: bool
    tolerance: float
    longest: float
    """Of an element."""
    period: float
    jumps: Float[np.ndarray, " jumps"]

    @property
    def finest(self) -> int:
        return (len(self.operators) or _GAUSSIAN_LEVELS) - 1

    def _elements(self, transition: int, level: int) -> Float[np.ndarray, "2 elements"]:
        """Their starts and widths. They meet at the jumps, and differ from level to level."""
        duration = self.record.durations[transition]
        t0, cuts = self.record.times[self.record.ends[transition] - 1], [0.0, duration]
        for first in (self.jumps - t0) % self.period:
            inner = np.arange(first, duration, self.period)
            cuts += list(inner[np.minimum(inner, duration - inner) > 1e-9 * duration])
        cuts, edges = sorted(cuts), [0.0]
        for low, high in itertools.pairwise(cuts):
            count = int(np.ceil((high - low) / self.longest))
            count = count + level * -(-count // 4) if self.operators else count * 2**level
            edges += [low + (high - low) * (k + 1) / count for k in range(count)]
        return np.array([t0 + np.array(edges[:-1]), np.diff(edges)])

    def batches(self, chosen: Int[np.ndarray, " n"], levels: Levels) -> list["Group"]:
        """Transitions of like length go together, since they take the same number of steps."""
        chosen, groups = chosen[np.argsort(self.record.durations[chosen], kind="stable")], []
        for level in np.unique(levels[chosen]).tolist():
            members = chosen[levels[chosen] == level]
            elements = [self._elements(i, level) for i in members]
            counts = np.array([part.shape[1] for part in elements])
            operator = self.operators[level] if self.operators else None
            cells, most = operator.grid.cells if operator else 1, counts.max()
            tops = [most]
            for count in np.unique(counts)[::-1]:
                if np.sum(counts <= count) * (tops[-1] - count) * cells > _WORTH_COMPILING:
                    tops.append(count)
            for top, below in zip(tops, [*tops[1:], 0], strict=True):
                rows = np.flatnonzero((below < counts) & (counts <= top))
                batches = self._stacked(members[rows], [elements[row] for row in rows], top)
                groups.append(Group(members[rows], operator, int(top), batches))
        return groups

    def _stacked(self, members: Int[np.ndarray, " n"], elements: list, most: int) -> Batch:
        room = _ROOM
        while room < most:
            room *= _ROOM
        padded = np.zeros((2, len(members), room))
        for row, part in enumerate(elements):
            padded[0, row], padded[:, row, : part.shape[1]] = part[0, 0], part
        size = (
            _PLANE_BATCH if self.method == "grid" and self.record.states.shape[1] == 2 else _BATCH
        )
        rows = (
            np.arange(-(-len(members) // size) * size).clip(max=len(members) - 1).reshape(-1, size)
        )
        ends, states = self.record.ends[members[rows]], self.record.states
        return Batch(padded[0, rows], padded[1, rows], states[ends - 1], states[ends])


class Group(NamedTuple):
    """Batches of one shape. The last is filled up with copies."""

    transitions: Int[np.ndarray, " n"]
    operator: Operator | None
    elements: int
    """The most that any of them has."""
    batches: Batch


def plan_for(
    sde: PeriodicSDE,
    record: Transitions,
    method: Method | None,
    grid: Grid | None,
    tolerance: float | None,
) -> Plan:
    refuse_absorbing(sde, "A likelihood")
    _checks.choice("method", method, (None, "linear", "grid", "second_order"))
    if method in (None, "linear") and is_linear(sde):
        method = "linear"
    elif method == "linear":
        raise ValueError(
            '`method` is "linear", but the drift is not affine in x, the noise depends on x, or '
            "there are `axes`. Leave `method` out."
        )
    method = method or ("grid" if sde.dim in _CELLS else "second_order")
    if method == "grid" and sde.dim not in _CELLS:
        raise ValueError(
            f'`method` is "grid", which reaches 2 dimensions, but `sde` has dim={sde.dim}. Leave '
            f"`method` out."
        )
    cells = [(n,) * sde.dim for n in _CELLS[sde.dim]] if method == "grid" else []
    if grid is not None:
        _check_grid(sde, record, grid)
        cells = list(dict.fromkeys(tuple(map(min, level, grid.shape)) for level in cells))
        if len(cells) == 1:  # there must be a coarser one to check it against
            cells.insert(0, tuple(2 * n // 3 for n in cells[0]))
    if tolerance is None:
        tolerance = _PLANE_TOLERANCE if cells and sde.dim == 2 else _TOLERANCES[method]
    period = np.inf if is_traced(sde.period) or is_steady(sde) else sde.period
    longest = min(_MEDIANS * np.median(record.durations), _PERIODS * period)
    has_chart = bool(cells) and not (sde.additive or _may_jump_in_space(sde.diffusion, sde.dim))
    tolerance, jumps = _checks.positive("tolerance", tolerance), _jump_times(sde, record)
    operators = tuple(window_operator(sde.axes, n, len(sde.noise_shape) == 2) for n in cells)
    return Plan(record, method, operators, has_chart, tolerance, longest, period, jumps)


def _check_grid(sde: PeriodicSDE, record: Transitions, grid: Grid) -> None:
    edges_of(grid, sde.axes)
    if min(grid.shape) < _LEAST_CELLS:
        raise ValueError(
            f"`grid` needs {_LEAST_CELLS} or more cells along each axis, but has {grid.shape}."
        )
    (low, high), is_line = np.transpose(grid.bounds), [not a.is_periodic for a in sde.boundaries]
    outside = ((record.states < low) | (record.states > high)) & is_line
    if outside.any():
        raise ValueError(
            f"The `bounds` of `grid` leave out {record.describe(outside.any(axis=1).argmax())}. "
            f"Widen them, or leave `grid` out."
        )


def evaluate(apply: Apply, plan: Plan, chart: Chart, groups: list[Group]) -> Terms:
    """The terms of the groups' transitions, in the order of the record."""
    parts = [_evaluate_group(apply, plan, chart, group) for group in groups]
    order = np.argsort(np.concatenate([group.transitions for group in groups]))
    return jax.tree.map(lambda *columns: namespace(columns).concatenate(columns)[order], *parts)


def _evaluate_group(apply: Apply, plan: Plan, chart: Chart, group: Group) -> Terms:
    kernel = exact_gaussian if plan.method == "linear" else second_order_gaussian
    logs, gaussian = apply(kernel, chart, group.batches)
    xp = namespace(logs)
    residuals, is_resolved = gaussian.residuals, xp.ones(logs.shape[:2], bool)
    if group.operator:
        batches, outline, used = group.batches, gaussian.outline, np.s_[:, :, : group.elements]
        batches = batches._replace(times=batches.times[used], widths=batches.widths[used])
        both = batches, outline._replace(means=outline.means[used])
        exact, (inside, floor, is_resolved) = apply(grid_densities, chart, group.operator, both)
        # Below its floor a window knows only that the density is lower still.
        value = xp.minimum(logs[..., :1], floor[..., None])
        tail = xp.concatenate([value, logs[..., 1:]], axis=-1)
        logs = xp.where(is_resolved[..., None], exact, tail)
        residuals = xp.where(is_resolved[..., None], inside, residuals)
    terms = Terms(logs, residuals, gaussian.distance, gaussian.skewness, is_resolved)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(group.transitions)], terms)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, with the options that suit one batch. JAX starts at the first call."""
    jitted = functools.cache(lambda: eqx.filter_jit(function, **cpu_tuning(_CPU_OPTIONS)))
    return lambda *arguments: jitted()(*arguments)


def one_by_one(call: Callable[..., tuple[AnyArray, Any]]) -> Apply:
    """An `Apply` on the host, from its action on one batch."""

    def apply(*arguments: Any) -> tuple[AnyArray, Any]:
        *shared, batches = arguments
        leaves, structure = jax.tree.flatten(batches)

        def run(batch: tuple[np.ndarray, ...]) -> tuple[AnyArray, Any]:
            with float64(), jax.default_matmul_precision("highest"):
                return jax.device_get(call(*shared, jax.tree.unflatten(structure, batch)))

        first, *others = zip(*leaves, strict=True)
        found = [run(first), *in_threads(run, others)]  # the first compiles for all
        return jax.tree.map(lambda *parts: np.stack(parts), *found)

    return apply


class Refined(NamedTuple):
    levels: Levels
    """At which each transition meets the tolerance, or the last but one."""
    terms: Terms
    """At the level above."""
    changes: Float[np.ndarray, " transitions"]
    """Between the two."""


def refine(apply: Apply, plan: Plan, chart: Chart, levels: Levels, terms: Terms) -> Refined:
    """Raise the level of each transition until the next one agrees with it, from the `terms` at
    the `levels` given."""
    levels, terms = levels.copy(), jax.tree.map(np.copy, terms)
    chosen, changes = np.arange(len(levels)), np.zeros(len(levels))
    while len(chosen):
        finer = evaluate(apply, plan, chart, plan.batches(chosen, levels + 1))
        with np.errstate(invalid="ignore"):
            changes[chosen] = np.abs(finer.logs[:, 0] - terms.logs[chosen, 0])
        # Far out in a tail, the same error in the variance makes a far larger one in the density.
        allowed = plan.tolerance * (1 if plan.operators else 1 + finer.distance**2)
        agrees = (changes[chosen] <= allowed) & terms.is_resolved[chosen]
        for column, new in zip(terms, finer, strict=True):
            column[chosen] = new
        chosen = chosen[~agrees & (levels[chosen] + 1 < plan.finest)]
        levels[chosen] += 1
    return Refined(levels, terms, changes)
