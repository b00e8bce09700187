"""Starting an ensemble: checking its starts, and a pilot run that finds its scales."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._absorbing import check_ever_inside
from pfp_jax.core._boundaries import folded
from pfp_jax.core._coefficients import check_finite, check_periodic, coefficients, scattered_phases
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales, _step_size
from pfp_jax.sampling._advice import if_it_takes, sentences
from pfp_jax.sampling._ensemble import Clock, Ensemble

STEP_SLACK = 1e-6
"""A step may be this share too long, so that rounding in period / dt adds no step."""
LEAST_SURVIVING = 0.5
"""The share of chains that must stay finite, or the rest no longer stand for the model."""

_START_PHASES = 8
"""Starts have no time yet, so each is tried at this many."""
_FIRST_MOMENT = 1e-3
"""The share of a period whose noise lends a spread to starts that have none."""
_NO_SPREAD = 1e-3
"""Starts have none if their range is below this share of the lent one."""
_COLLAPSED = 1e-11
"""Paths have met if their quartiles agree to this share of their size: nearly float64's limit."""
_COLLAPSED_AT_ZERO = 1e-32
"""The same for paths that die out at zero, a little above float32's smallest normal number."""

# A pilot run goes in rounds, each with a step of its own, until one of them fills a period.
_ROUNDS = 24
"""More than the rounds can need to grow to any number of steps that is allowed."""
_FIRST_ROUND_STEPS = 256
"""Few, since a steep start sets a step that is soon far too short."""
_ROUND_GROWTH = 4
_SHORTENING = 8
"""After a blow-up, a round starts again with steps this many times shorter."""
_MOST_SHORTENING = _SHORTENING**2
"""Only a blow-up that survives steps this much shorter is the model's own."""
_SNAPSHOTS_IN_PERIOD = 16
_SNAPSHOTS_IN_PART = 2
_LEAST_STEP = 1e-15
"""As a share of the period: any shorter is lost in float64's rounding of the time."""


def as_points_of(name: str, value: Any, sde: PeriodicSDE) -> Float[np.ndarray, "n dim"]:
    """One or several concrete states within the walls, brought onto the circles."""
    try:
        points = np.atleast_2d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (sde.dim,) or not len(points) or not np.isfinite(points).all():
        raise not_points(name, value, sde.dim)
    check_ever_inside(name, sde, points)
    return folded(sde.axes, points)


def not_points(name: str, value: object, dim: int) -> ValueError:
    return ValueError(
        f"`{name}` must be a finite point of shape ({dim},), or several of shape (n, {dim}), but "
        f"got {value!r}."
    )


def as_starts(name: str, value: Any, sde: PeriodicSDE) -> Float[np.ndarray, "n dim"]:
    """One or several starting points, at which the model must make sense."""
    points = as_points_of(name, value, sde)
    check_model_at(sde, points, f"at `{name}`", "Start somewhere else.")
    return points


def check_model_at(
    sde: PeriodicSDE, points: Float[np.ndarray, "n dim"], where: str, fix: str
) -> None:
    """That its coefficients are finite and periodic there."""
    phases = scattered_phases(len(points))
    check_finite(*coefficients(sde, phases, points), phases * sde.period, points, where, fix)
    check_periodic(sde, points)


def steps_for(period: float, dt: float) -> int:
    """The fewest equal steps, none longer than dt, that fill a period."""
    return max(1, math.ceil(period / dt * (1 - STEP_SLACK)))


def are_finite(states: Float[AnyArray, "... dim"]) -> Bool[AnyArray, "..."]:
    return namespace(states).isfinite(states).all(axis=-1)


def blown_up(ensemble: Ensemble) -> int:
    return int(np.sum(~are_finite(ensemble.states)))


def survivors(ensemble: Ensemble) -> Bool[np.ndarray, " chains"]:
    """Which chains are still finite; an error if most are not."""
    finite = are_finite(ensemble.states)
    if finite.mean() < LEAST_SURVIVING:
        either = if_it_takes("dt", "Unless you chose too long a `dt`, the", otherwise="Either the")
        elsewhere = if_it_takes("x0", ", or start elsewhere with `x0`")
        raise ConvergenceError(
            f"{np.sum(~finite)} of {len(finite)} paths blew up (became infinite or NaN) with time "
            f"steps of {ensemble.clock.dt:.3g}. {either} model explodes and has no periodic "
            f"density, so check the drift's signs; or it leaves the region where it is defined, "
            f"so declare pfp.Walls{elsewhere}."
        )
    return finite


def lost_warnings(ensemble: Ensemble) -> list[str]:
    lost = blown_up(ensemble)
    if not lost:
        return []
    shorter = f"Pass a smaller `dt` than {ensemble.clock.dt:.3g}. If that does not help, the"
    return [
        f"{lost} of {ensemble.chains} paths blew up (became infinite or NaN), and are missing from "
        f"the result. {if_it_takes('dt', shorter, otherwise='It may be that the')} model lets "
        f"paths escape, or needs pfp.Walls where it stops being defined."
    ]


def long_step_warnings(dt: float, advised: float) -> list[str]:
    if dt <= _step_size.LONG_STEP * advised:
        return []
    return [
        sentences(
            f"A time step of {dt:.3g} is long for this model and biases the result.",
            if_it_takes("dt", f"Leave `dt` out, or pass about {advised:.2g}."),
        )
    ]


def check_spread(states: Float[np.ndarray, "times chains dim"]) -> None:
    """Refuse paths that have collapsed onto one value of a coordinate."""
    low, high = np.percentile(states, [25, 75], axis=1)
    size = np.abs(states).max(axis=(0, 1))
    collapsed = (high - low).max(axis=0) <= _COLLAPSED * size + _COLLAPSED_AT_ZERO
    if collapsed.any():
        raise ConvergenceError(
            f"The model has no periodic density: in coordinate {collapsed.argmax()} the paths end "
            f"up at one value, as no noise reaches it or they are absorbed. Give it noise in "
            f"`diffusion`, or remove it from the model."
        )


def too_stiff(dt: float, max_steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"The model needs time steps below {dt:.3g}, over {max_steps:.0e} a period. Its paths "
        f"explode or it is extremely stiff: check the drift's signs and the `period`. pfp.solve "
        f"takes no time steps."
    )


def start_cloud(sde: PeriodicSDE, starts: Float[np.ndarray, "n dim"]) -> _scales.Cloud:
    phases = scattered_phases(_START_PHASES)
    cloud = _scales.cloud_of(phases, np.broadcast_to(starts, (len(phases), *starts.shape)))
    # Starts may share a coordinate, which then has no spread yet, so borrow the noise's.
    covariance = np.nan_to_num(coefficients(sde, phases, starts[0])[1])
    borrowed = np.sqrt(_scales.variances(covariance).mean(axis=0) * sde.period * _FIRST_MOMENT)
    has_no_spread = np.ptp(starts, axis=0) < _NO_SPREAD * borrowed
    return cloud._replace(spread=np.where(has_no_spread, borrowed, cloud.spread))


def starting_step(sde: PeriodicSDE, starts: Float[np.ndarray, "n dim"]) -> float:
    """A step that is stable at the starts, where the drift may be far steeper than later on."""
    return _step_size.stable_step(sde, start_cloud(sde, starts))


def _visit(
    ensemble: Ensemble, steps: int, count: int
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count chains dim"]]:
    """Advance, and keep the phases and the states at `count` times along the way."""
    phases, snapshots = [], []
    for part in np.diff(np.linspace(0, steps, count + 1).astype(int)):
        ensemble.advance(int(part))
        phases.append(ensemble.clock.times(np.array(ensemble.step)) / ensemble.clock.period)
        snapshots.append(ensemble.free_states)
    return np.array(phases), np.array(snapshots)


def pilot(
    ensemble: Ensemble, starts: Float[np.ndarray, "chains dim"], max_steps: int = 10**8
) -> _scales.Cloud:
    """Run until the chains have left their starts behind, at steps that grow as they calm down.

    Returns the states met during a last whole period, which may take up to `max_steps`. No phase
    is kept between rounds, as any state will do for the start of a burn-in.
    """
    sde = ensemble.sde
    states, cloud = starts, start_cloud(sde, starts)
    round_steps, shortening = _FIRST_ROUND_STEPS, 1
    for _ in range(_ROUNDS):
        dt = _step_size.stable_step(sde, cloud) / shortening
        clock = Clock(sde.period, steps_for(sde.period, max(dt, _LEAST_STEP * sde.period)))
        ensemble.start(states, clock, _scales.precision(sde, cloud, dt))
        fills_period = clock.steps_per_period <= round_steps
        if fills_period:
            phases, snapshots = _visit(ensemble, clock.steps_per_period, _SNAPSHOTS_IN_PERIOD)
        else:
            phases, snapshots = _visit(ensemble, round_steps, _SNAPSHOTS_IN_PART)
        if shortening < _MOST_SHORTENING and not are_finite(snapshots[-1]).all():
            shortening *= _SHORTENING
            continue
        survivors(ensemble)
        states, cloud = snapshots[-1], _scales.cloud_of(phases, snapshots)
        if fills_period:
            return cloud
        if round_steps > _FIRST_ROUND_STEPS and clock.steps_per_period > max_steps:
            break
        round_steps *= _ROUND_GROWTH
    raise too_stiff(dt, max_steps)
