"""Starting an ensemble: checking its starts, and a pilot run that finds its scales."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._coefficients import check_finite, check_periodic, coefficients, scattered_phases
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales
from pfp_jax.sampling._advice import if_it_takes, sentences
from pfp_jax.sampling._ensemble import Clock, Ensemble


def as_starts(name: str, value: Any, sde: PeriodicSDE) -> Float[np.ndarray, "n dim"]:
    """One or several starting points, at which the model must make sense."""
    try:
        points = np.atleast_2d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (sde.dim,) or not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"`{name}` must be a finite point of shape ({sde.dim},), or several of shape "
            f"(n, {sde.dim}), but got {value!r}."
        )
    for index, axis in enumerate(sde.axes):
        if isinstance(axis, Circle):
            points[:, index] = axis.fold(points[:, index])
        elif isinstance(axis, Walls) and np.any(axis.fold(points[:, index]) != points[:, index]):
            raise ValueError(f"`{name}` lies outside {axis} in coordinate {index}. Start inside.")
    phases = scattered_phases(len(points))
    values = coefficients(sde, phases, points)
    check_finite(*values, phases * sde.period, points, f"at `{name}`", "Start somewhere else.")
    check_periodic(sde, points)
    return points


def steps_for(period: float, dt: float) -> int:
    """The fewest equal steps, none longer than dt, that fill a period."""
    return max(1, math.ceil(period / dt * (1 - 1e-6)))


def survivors(ensemble: Ensemble) -> np.ndarray:
    """Which chains are still finite; an error if most are not."""
    finite = np.isfinite(ensemble.states).all(axis=1)
    if finite.mean() < 0.5:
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
    lost = int(np.sum(~np.isfinite(ensemble.states).all(axis=1)))
    if not lost:
        return []
    shorter = f"Pass a smaller `dt` than {ensemble.clock.dt:.3g}. If that does not help, the"
    return [
        f"{lost} of {ensemble.chains} paths blew up (became infinite or NaN), and are missing from "
        f"the result. {if_it_takes('dt', shorter, otherwise='It may be that the')} model lets "
        f"paths escape, or needs pfp.Walls where it stops being defined."
    ]


def check_spread(states: Float[np.ndarray, "times chains dim"]) -> None:
    low, high = np.percentile(states, [25, 75], axis=1)
    flat = (high - low).max(axis=0) <= 1e-11 * np.abs(states).max(axis=(0, 1)) + 1e-32
    if flat.any():
        raise ConvergenceError(
            f"The model has no periodic density: in coordinate {flat.argmax()} the paths end up at "
            f"one value, as no noise reaches it or they are absorbed. Give it noise in "
            f"`diffusion`, or remove it from the model."
        )


def too_stiff(dt: float, most: int) -> ConvergenceError:
    return ConvergenceError(
        f"The model needs time steps below {dt:.3g}, over {most:.0e} a period. Its paths explode "
        f"or it is extremely stiff: check the drift's signs and the `period`. pfp.solve takes no "
        f"time steps."
    )


def _survey(ensemble: Ensemble, steps: int, looks: int) -> _scales.Cloud:
    """Advance, and gather the states met at some times along the way."""
    phases, snapshots = [], []
    for count in np.diff(np.linspace(0, steps, looks + 1).astype(int)):
        ensemble.advance(int(count))
        phases.append(ensemble.clock.times(np.array(ensemble.step)) / ensemble.clock.period)
        snapshots.append(ensemble.states)
    survivors(ensemble)
    return _scales.cloud_of(np.array(phases), np.array(snapshots))


def _start_cloud(sde: PeriodicSDE, starts: np.ndarray) -> _scales.Cloud:
    phases = scattered_phases(8)
    cloud = _scales.cloud_of(phases, np.broadcast_to(starts, (len(phases), *starts.shape)))
    # Starts may share a coordinate, which then has no spread yet, so borrow the noise's.
    noise = np.einsum("nii->i", np.nan_to_num(coefficients(sde, phases, starts[0])[1])) / len(
        phases
    )
    borrowed = np.sqrt(noise * sde.period / 1000)
    borrow = np.ptp(starts, axis=0) < 1e-3 * borrowed
    return cloud._replace(spread=np.where(borrow, borrowed, cloud.spread))


def starting_step(sde: PeriodicSDE, starts: np.ndarray) -> float:
    """A step that is stable at the starts, where the drift may be far steeper than later on."""
    return _scales.stable_step(sde, _start_cloud(sde, starts))


def long_step_warnings(dt: float, advised: float) -> list[str]:
    if dt <= 20 * advised:
        return []
    return [
        sentences(
            f"A time step of {dt:.3g} is long for this model and biases the result.",
            if_it_takes("dt", f"Leave `dt` out, or pass about {advised:.2g}."),
        )
    ]


def pilot(
    ensemble: Ensemble, starts: Float[np.ndarray, "chains dim"], most_steps: int = 10**8
) -> _scales.Cloud:
    """Run until the chains have left their starts behind, at steps that grow as they calm down.

    Returns the states met during a last whole period. No phase is kept between rounds, as any
    state will do for the start of a burn-in.
    """
    sde = ensemble.sde
    cloud = _start_cloud(sde, starts)
    states, allowance, caution = starts, 256, 1.0
    for _ in range(24):
        dt = _scales.stable_step(sde, cloud) / caution
        clock = Clock(sde.period, steps_for(sde.period, max(dt, 1e-15 * sde.period)))
        ensemble.start(states, clock, _scales.precision(sde, cloud, dt))
        steps = min(allowance, clock.steps_per_period)
        try:
            visited = _survey(ensemble, steps, looks=16 if steps == clock.steps_per_period else 2)
            lost = not survivors(ensemble).all()
        except ConvergenceError:
            if caution >= 64:
                raise
            lost = True
        if lost and caution < 64:  # only a blow-up that survives much smaller steps is the model's
            caution *= 8
            continue
        states, cloud = ensemble.states, visited
        if steps == clock.steps_per_period:
            return cloud
        if allowance > 256 and clock.steps_per_period > most_steps:
            break
        allowance *= 4
    raise too_stiff(dt, most_steps)
