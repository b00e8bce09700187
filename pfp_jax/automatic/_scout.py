"""A first box and spacing for a transient, from a rough cloud of paths that leaves its start.

The model need have no periodic density, so nothing here waits for one. The solver's own errors
correct whatever the cloud gets wrong.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.automatic._transient_options import NoGridServes
from pfp_jax.core._absorbing import absorbing_walls, are_inside
from pfp_jax.core._chart import EndFocus, Ends, Focus
from pfp_jax.core._coefficients import (
    check_finite,
    coefficients,
    lifted_in_float64,
    scattered_phases,
)
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.grid_solvers._backends import run_now
from pfp_jax.grid_solvers._transient import Layout, Side, Transient
from pfp_jax.sampling._streams import cpu_tuning

PerAxis = Float[np.ndarray, " dim"]

_PATHS, _STEPS = 256, 320
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
"""So few steps take milliseconds unoptimised, and XLA would spend half a second on them."""
_FIRST_STEP = 1e-6
"""Of the shortest time that the model suggests."""
_STEP_ERROR, _MAX_AGEING = 0.05, 0.3
"""A step's error as a share of the cloud's width, and its length as a share of the time so far."""
_FEW = 0.04
"""A share of the paths that is too few to describe a cloud."""
_STRAYED = 10
"""Paths this many times further from their start than a wall is are followed no longer."""
_QUANTILES, _SIGMAS = (0.05, 0.16, 0.5, 0.84, 0.95), 1.645
"""The outer ones are this many standard deviations from a Gaussian's middle."""
_TAIL = 0.02
"""Of the tolerance: the mass that the box aims to leave out."""
_NEAR_WALL = 0.3
"""Of the box: a reflecting wall this near becomes its edge."""
_SHARPEST = {1: 16, 2: 3, 3: 1.6}
"""By dimension, how many times narrower than at its widest a density is resolved."""
_SPACING = {1: 0.6, 2: 1.0, 3: 1.1}
"""Of the first grid, in that narrowest width. It is only the one that the next is checked by."""
_CELLS_TO_WALL = {1: 4, 2: 4, 3: 12}
"""From the start. Below 12 a point's stencil meets the wall's, and mass seems to leave at once.
Refining every axis mends that, which is cheap only in one or two dimensions."""
_CELLS_IN_CORE = 4
_FEWEST_CELLS = {1: 64, 2: 24, 3: 16}
_CORE = 3
"""Cells are equal within so many widths of the cloud, or twice the start's distance to a wall."""
_UNEQUAL = 2
"""They grow beyond that only if the box reaches this many times as far."""
_AT_SINGULARITY = 0.04, 0.7
"""In widths of the cloud, the cores of a position and its velocity where the density is singular.
On 54² cells they cut the error in a damped particle's mean time from 3% to 0.02%."""


@dataclass(frozen=True)
class Plan:
    """What a grid is made from, in the model's own units."""

    box: Ends
    spacing: PerAxis
    """At the centre."""
    centre: PerAxis
    """NaN for both ends."""
    core: PerAxis
    far: tuple[Side, ...] = ()

    def layout(self, refinement: float) -> Layout:
        foci, lengths = list[Focus | EndFocus | None](), []
        for (low, high), centre, core in zip(self.box.T, self.centre, self.core, strict=True):
            centre, length = np.clip(centre, low, high), high - low
            if np.isnan(centre):
                foci.append(EndFocus(np.array(core / length)))
                lengths.append(2 * core * np.log1p(length / core))
            elif max(centre - low, high - centre) < _UNEQUAL * core:
                foci.append(None)
                lengths.append(length)
            else:
                foci.append(Focus(np.array((centre - low) / length), np.array(core / length)))
                lengths.append(
                    core * np.ptp(np.arcsinh(np.array([low - centre, high - centre]) / core))
                )
        cells = np.maximum(np.array(lengths) / self.spacing, _FEWEST_CELLS[len(lengths)])
        shape = 2 * np.ceil(refinement * cells / 2)  # even, to miss a singular middle
        return Layout(Grid(self.box.T, shape), tuple(foci), self.far)


class _Cloud(NamedTuple):
    ages: Float[AnyArray, " steps"]
    states: Float[AnyArray, "steps paths dim"]
    alive: Bool[AnyArray, "steps paths"]


def _followed(
    sde: PeriodicSDE, starts: Array, t0: Array, duration: Array, gap: Array, noises: Array
) -> _Cloud:
    """By Heun's method, with a step that follows the error of Euler's."""
    drift, noise = (jax.vmap(f, (None, 0)) for f in (sde.ito_drift, sde.noise_matrix))

    def mirrored(x: Array) -> Array:
        return jnp.stack([axis.mirror(x[:, i]) for i, axis in enumerate(sde.boundaries)], axis=1)

    def step(state: tuple, normals: Array) -> tuple[tuple, _Cloud]:
        age, dt, x, alive = state
        dt = jnp.minimum(dt, duration - age)
        t, push, sigma = t0 + age, drift(t0 + age, x), noise(t0 + age, x)
        guess = mirrored(x + push * dt + (sigma * normals[:, None]).sum(axis=2) * jnp.sqrt(dt))
        correction = (drift(t + dt, guess) - push) * dt / 2
        missed = correction**2 + ((noise(t + dt, guess) - sigma) ** 2).sum(axis=2) * dt / 4
        moved = mirrored(guess + correction)
        alive &= are_inside(sde, t + dt, moved).all(axis=1) & jnp.isfinite(missed).all(axis=1)
        x, live = jnp.where(alive[:, None], moved, x), alive[:, None]
        width = x.var(axis=0, where=live) + _STEP_ERROR * (x - starts).mean(axis=0, where=live) ** 2
        error = jnp.sqrt(jnp.nan_to_num(missed.mean(axis=0, where=live) / width).max())
        following = dt * jnp.clip(jnp.sqrt(_STEP_ERROR / error), 0.5, 2)
        following = jnp.minimum(following, jnp.maximum(dt, _MAX_AGEING * (age + dt)))
        return (age + dt, following, x, alive), _Cloud(age + dt, x, alive)

    slopes = jnp.diagonal(jax.vmap(jax.jacfwd(sde.ito_drift, 1), (None, 0))(t0, starts), 0, 1, 2)
    rates = [slopes, (noise(t0, starts) ** 2).sum(axis=2) / gap**2, drift(t0, starts) / gap]
    fastest = jnp.nan_to_num(jnp.abs(jnp.stack(rates)), posinf=0).max()
    dt = _FIRST_STEP / (fastest + 1 / sde.period + 1 / duration)
    return jax.lax.scan(step, (0.0, dt, starts, jnp.ones(len(starts), bool)), noises)[1]


@functools.cache
def _compiled() -> Callable[..., _Cloud]:
    return eqx.filter_jit(_followed, **cpu_tuning(_QUICK_TO_COMPILE))


def _cloud(
    problem: Transient, starts: np.ndarray, gap: PerAxis, rng: np.random.Generator
) -> _Cloud:
    sde = problem.sde
    duration = math.inf if problem.duration is None else problem.duration or sde.period
    times = map(np.array, (problem.t0, duration))
    noises = rng.standard_normal((_STEPS, _PATHS, sde.noise_dim))
    cloud = run_now(_compiled(), lifted_in_float64(sde), starts, *times, gap, noises)
    is_useful = (cloud.alive.mean(axis=1) > _FEW) & (np.diff(cloud.ages, prepend=0) > 0)
    if problem.duration is None:
        travel = np.abs(cloud.states - starts).mean(axis=1)
        is_useful &= (travel < _STRAYED * gap).all(axis=1)
    kept = max(1, int(np.logical_and.accumulate(is_useful).sum()))
    return _Cloud(*(part[:kept] for part in cloud))


def _quantiles(cloud: _Cloud) -> Float[np.ndarray, "quantiles steps dim"]:
    ordered = np.sort(np.where(cloud.alive[..., None], cloud.states, np.inf), axis=1)
    places = np.multiply.outer(_QUANTILES, cloud.alive.sum(axis=1)).astype(int)
    return ordered[np.arange(len(ordered)), places]


def _thinness(cloud: _Cloud, step: int) -> PerAxis:
    """The cloud's width along each axis with the others held, as a share of its whole width."""
    states = cloud.states[step, cloud.alive[step]]
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(states, rowvar=False)))
    np.fill_diagonal(correlations, 1 + _FEW)  # so that a flat cloud is not infinitely thin
    return np.diagonal(np.linalg.inv(correlations)) ** -0.5


def within_walls(sde: PeriodicSDE, t0: float, box: Ends) -> Ends:
    """The box, ending on every absorbing wall and on any other that is near, and round circles."""
    box, lengths = box.copy(), np.ptp(box, axis=0)
    for i, axis in enumerate(sde.boundaries):
        ends = np.array(axis.ends_at(t0))
        for side, way in enumerate((-1, 1)):
            if axis.moves and axis.absorbs[1 - side]:  # it must not squeeze the box flat
                track = way * axis.ends_at(sde.period * scattered_phases(_PATHS))[1 - side]
                box[side, i] = way * max(way * box[side, i], track.max() + np.ptp(track))
            is_near = way * (ends[side] - box[side, i]) < _NEAR_WALL * lengths[i]
            if axis.is_periodic or axis.absorbs[side] or is_near:
                box[side, i] = ends[side]
    return box


def _at_singularities(
    problem: Transient, plan: Plan, middle: PerAxis, widths: PerAxis, gap: PerAxis
) -> Plan:
    """With small cells where an absorbing wall has no noise across it and paths graze it. The
    density there goes as the distance to the power 1/6, and as the root of the velocity."""
    sde, dim = problem.sde, problem.sde.dim
    spacing, centre, core = (a.copy() for a in (plan.spacing, plan.centre, plan.core))
    for i, walls in absorbing_walls(sde).items():
        ends = np.compress(walls.absorbs, walls.ends_at(problem.t0))
        points = middle + np.vstack([np.zeros(dim), np.diag(widths * (np.arange(dim) != i))])
        points[:, i] = ends[0]
        drift, covariance = coefficients(sde, scattered_phases(_PATHS)[:, None], points)
        speed, *others = drift[..., i].mean(axis=0)
        changes = np.nan_to_num(others - speed)
        if covariance[..., i, i].any() or not changes.any():
            continue
        growth = spacing[i] / max(abs(middle[i] - ends).min(), widths[i])
        core[i] = min(_AT_SINGULARITY[0] * widths[i], gap[i])
        spacing[i] = core[i] * min(growth, 1 / _CELLS_IN_CORE)
        centre[i] = ends[0] if len(ends) == 1 else np.nan
        j = int(abs(changes).argmax())
        if abs(speed) < _CORE * abs(changes[j]) and not sde.boundaries[j].is_periodic:
            centre[j] = middle[j] - speed / changes[j] * widths[j]
            core[j] = _AT_SINGULARITY[1] * widths[j]
            spacing[j] *= core[j] / np.hypot(core[j], abs(centre[j] - middle[j]) + widths[j] / 2)
    return replace(plan, spacing=spacing, centre=centre, core=core)


def scout(problem: Transient, tolerance: float) -> tuple[Plan, float]:
    """A plan, and the time after the start from which it aims to resolve the density."""
    sde, t0, dim, rng = problem.sde, problem.t0, problem.sde.dim, np.random.default_rng(0)
    starts = problem.start.draw(sde, t0, _PATHS, rng).astype(float)
    check_finite(*coefficients(sde, t0 / sde.period, starts), t0, starts, "at the start", "")
    gap = np.full(dim, np.inf)  # from the start to the nearest absorbing wall
    for i, axis in enumerate(sde.boundaries):
        for end in np.compress(axis.absorbs, axis.ends_at(t0)):
            gap[i] = min(gap[i], np.median(abs(starts[:, i] - end)))
    cloud = _cloud(problem, starts, gap, rng)
    lowest, lower, middle, upper, highest = _quantiles(cloud)
    widths = (upper - lower) / 2
    widest = widths.max(axis=0)
    if not (widest > 0).all():
        raise NoGridServes(
            f"No noise reaches coordinate {np.argmin(widest)}, so from a point it has no density "
            f"for a grid to hold. Start from a density, or pass a `key` for paths."
        )

    reach = math.sqrt(-2 * math.log(_TAIL * tolerance)) / _SIGMAS
    low = np.minimum((middle - reach * (middle - lowest)).min(axis=0), starts.min(axis=0))
    high = np.maximum((middle + reach * (highest - middle)).max(axis=0), starts.max(axis=0))
    box = within_walls(sde, t0, np.stack([low - widest / 2, high + widest / 2]))
    sizes = np.minimum(widest, np.ptp(box, axis=0) / 4)
    spreading = np.std(cloud.states - starts, axis=1) >= sizes / _SHARPEST[dim]
    is_wide = (spreading | ~spreading.any(axis=0)).all(axis=1)
    if problem.duration is None:  # nothing matters before the first exits
        is_wide = cloud.alive.mean(axis=1) < 1 - _FEW
    first = int(np.argmax(is_wide)) if is_wide.any() else len(is_wide) - 1
    narrowest = np.minimum(widths[first:].min(axis=0), sizes) * _thinness(cloud, first)
    narrowest = np.minimum(narrowest, np.where(widths[0] > sizes / 100, widths[0], np.inf))
    spacing = np.minimum(
        _SPACING[dim] * np.maximum(narrowest, sizes / 100), gap / _CELLS_TO_WALL[dim]
    )

    centre = np.median(middle, axis=0)
    core = (abs(middle - centre) + _CORE * widths).max(axis=0)
    is_close = 2 * gap < core
    centre = np.where(is_close, np.median(starts, axis=0), centre)
    core = np.where(
        [axis.is_periodic for axis in sde.boundaries], np.inf, np.minimum(core, 2 * gap)
    )
    plan = Plan(box, spacing, centre, core)
    plan = _at_singularities(problem, plan, np.median(middle, axis=0), sizes, gap)
    return plan, float(cloud.ages[first])
