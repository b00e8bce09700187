"""Means and deviations at eight phases: of long paths, of an exact density, and of an answer.

They are of each coordinate, or on a circle of its cosine and its sine.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp

from .cache import cached
from .case import TURN, Case, Run

PHASES = 8
_EIGHTHS = np.arange(PHASES) / PHASES
_GROUPS = 32
"""The paths are dealt into groups, whose scatter gives the standard errors."""
_INSIDE = 1e-9
"""A step reads the drift this far inside its ends, where the forcing may jump."""


class Moments(NamedTuple):
    phases: np.ndarray
    """As shares of the period. They are the first axis of the next two."""
    mean: np.ndarray
    deviation: np.ndarray
    noise: float = 0.0
    """The largest standard error of either, in deviations."""
    winding: np.ndarray | None = None
    """Of paths: the mean velocity around each circle and, below it, its standard error."""


def true_moments(case: Case) -> Moments:
    if case.exact is None:
        return by_paths(case.sde, case.run)
    x = pfp.Grid(case.bounds, (20_000, 300, 64)[case.sde.dim - 1]).points.reshape(-1, case.sde.dim)
    seen, means, deviations = _seen(case.sde, x, np), [], []
    for t in _EIGHTHS * case.sde.period:
        weights = case.exact(t, x)
        means.append(np.average(seen, axis=0, weights=weights))
        deviations.append(np.average((seen - means[-1]) ** 2, axis=0, weights=weights) ** 0.5)
    return Moments(_EIGHTHS, np.array(means), np.array(deviations))


def moment_errors(case: Case, u: pfp.Density, truth: Moments | None = None) -> np.ndarray:
    """The errors of `u` in deviations, by phase, then mean or deviation, then coordinate."""
    truth = truth or true_moments(case)
    centre, unit = truth.mean.mean(axis=0), truth.deviation.mean(axis=0)

    def powers(x: Any) -> Any:
        z = (_seen(case.sde, x, jnp) - centre) / unit
        return jnp.stack([z, z**2])

    times = truth.phases * case.sde.period
    first, second = np.stack([u.expect(powers, t) for t in times], axis=1)
    mean, deviation = centre + unit * first, unit * np.sqrt(np.abs(second - first**2))
    errors = np.stack([mean - truth.mean, deviation - truth.deviation], axis=1)
    return errors / truth.deviation[:, None]


def moment_error(case: Case, u: pfp.Density, truth: Moments | None = None) -> float:
    """The largest error in a mean or a deviation, in deviations."""
    return float(np.abs(moment_errors(case, u, truth)).max())


def by_paths(sde: pfp.PeriodicSDE, run: Run) -> Moments:
    first, second, speeds = cached(sde, run, lambda: _integrate(sde, run))
    mean = first.mean(axis=0)
    deviation = np.sqrt(second.mean(axis=0) - mean**2)
    variances = second - 2 * mean * first + mean**2
    scatter = np.std([first / deviation, variances / (2 * deviation**2)], axis=1, ddof=1).max()
    winding = np.array([speeds.mean(axis=0), speeds.std(axis=0, ddof=1) / _GROUPS**0.5])
    return Moments(_EIGHTHS, mean, deviation, float(scatter) / _GROUPS**0.5, winding)


def _seen(sde: pfp.PeriodicSDE, x: Any, xp: Any) -> Any:
    columns = []
    for i, axis in enumerate(sde.axes):
        if isinstance(axis, pfp.Circle):
            columns += [wave(x[..., i] * TURN / axis.length) for wave in (xp.cos, xp.sin)]
        else:
            columns.append(x[..., i])
    return xp.stack(columns, axis=-1)


def _step(sde: pfp.PeriodicSDE, run: Run, t: Any, x: Any, kicks: Any) -> Any:
    """Strang's splitting: half the noise, the drift by RK4, and the other half.

    With additive noise its weak order is 2, and the leading error is small with the noise.
    """
    dt = sde.period / run.steps

    def kicked(t: Any, x: Any, kick: Any) -> Any:
        x = x + sum(
            column * k
            for column, k in zip(sde.noise_matrix(t, x).T, kick * (dt / 2) ** 0.5, strict=True)
        )
        return jnp.abs(x) if run.positive else x

    x = kicked(t, x, kicks[0])
    a = sde.ito_drift(t + _INSIDE * dt, x)
    b = sde.ito_drift(t + dt / 2, x + a * dt / 2)
    c = sde.ito_drift(t + dt / 2, x + b * dt / 2)
    d = sde.ito_drift(t + (1 - _INSIDE) * dt, x + c * dt)
    return kicked(t + dt, x + (a + 2 * b + 2 * c + d) * dt / 6, kicks[1])


def _integrate(sde: pfp.PeriodicSDE, run: Run) -> tuple[np.ndarray, ...]:
    """For each group: the first and the second moments by phase, and the winding velocities."""
    stride = run.steps // PHASES
    step = jax.vmap(functools.partial(_step, sde, run), (None, -1, -1), -1)

    @jax.jit
    def advance(x: Any, phase: Any, bits: Any) -> Any:
        def one(x: Any, now: Any) -> Any:
            return step(now[0], x, _three_point(now[1])), None

        times = (phase * stride + jnp.arange(stride)) * sde.period / run.steps
        return jax.lax.scan(one, x, (times, bits))[0]

    rng = np.random.default_rng(0)
    x = np.outer(run.start, np.ones(run.paths))
    sums = np.zeros((2, _GROUPS, PHASES, _seen(sde, x.T, np).shape[-1]))
    with jax.enable_x64(True):
        for period in range(-run.burn_in, run.periods):
            if period == 0:
                start = np.asarray(x)
            for phase in range(PHASES):
                if period >= 0:
                    seen = _seen(sde, np.asarray(x).T, np).reshape(_GROUPS, -1, sums.shape[-1])
                    sums[:, :, phase] += seen.mean(axis=1), (seen**2).mean(axis=1)
                shape = (stride, 2, sde.noise_dim, run.paths)
                x = advance(x, phase, rng.integers(6, size=shape, dtype=np.uint8))
    speeds = (np.asarray(x) - start).reshape(sde.dim, _GROUPS, -1).mean(axis=2).T
    circles = [isinstance(axis, pfp.Circle) for axis in sde.axes]
    return *(sums / run.periods), speeds[:, circles] / (run.periods * sde.period)


def _three_point(die: Any) -> Any:
    """±√3 with chance 1/6 each, or 0: the first five moments of a Gaussian."""
    return jnp.where(die == 0, 3**0.5, jnp.where(die == 1, -(3**0.5), 0.0))
