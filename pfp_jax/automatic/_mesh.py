"""Planning a mesh for a thin density: how thin it is, and which axes to stretch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._survey import Box, Survey, box_around
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._stretch import Stretch, Stretches, slopes, stretched_model, to_mesh
from pfp_jax.sampling._scales import Cloud, cloud_of, secants
from pfp_jax.sampling._settling import are_finite

_PATHS = 48
_LOOKS = 1024
"""The paths are looked at this often, over at least two periods."""
_STEPS_PER_LOOK = 2
"""Where the period allows. The drift's slopes change little over two accurate steps."""
_DOUBLINGS = 6
"""The time between looks is built up from a step that is shorter by so many halvings."""
_VARIANCES = (1e-12, 16)
"""In the cloud's own: the limits of a local variance, which chaos would stretch without end."""
_TRIMMED = 99
"""The percentile at which local sharpness is cut off, so that a few paths cannot decide."""
_GAIN = 1.5
"""An axis is stretched only if that divides its cells by this much."""
_SCALES = np.geomspace(1e-8, 1, 33)
"""The scales of a stretch that are tried, as shares of the paths' range."""


class Plan(NamedTuple):
    stretches: Stretches
    sde: PeriodicSDE
    """In the stretched coordinates, as is the rest."""
    box: Box
    widths: Float[np.ndarray, " dim"]
    """Of the density's sharper features, as the deviations of a Gaussian."""
    rate: float
    """At which the drift turns or squeezes them."""


def _trails(survey: Survey) -> tuple[Float[np.ndarray, " looks"], Float[np.ndarray, "looks n dim"]]:
    """Some paths as they run on for whole periods, and the phase of each look."""
    ensemble = survey.ensemble
    length = ensemble.clock.steps_per_period
    periods = max(2, _STEPS_PER_LOOK * _LOOKS // length)
    steps = np.linspace(0, periods * length, _LOOKS + 1).round().astype(int)
    states = []
    for count in np.diff(steps):
        ensemble.advance(int(count))
        states.append(ensemble.states[:_PATHS])
    trails = np.array(states)
    return steps[1:] / length, trails[:, are_finite(trails).all(axis=0)]


def _sharpness(
    sde: PeriodicSDE,
    phases: Float[np.ndarray, " looks"],
    trails: Float[np.ndarray, "looks n dim"],
    spread: Float[np.ndarray, " dim"],
) -> Float[np.ndarray, "looks n dim"]:
    """The diagonal of C⁻¹, where C′ = JC + CJᵀ + Σ along each path.

    For weak noise the density is a mixture of Gaussians with these covariances, so that no feature
    is sharper.
    """
    looks, paths, dim = trails.shape
    cloud = Cloud(np.repeat(phases % 1, paths), trails.reshape(-1, dim), spread)
    dt = np.diff(phases).mean() * sde.period / 2**_DOUBLINGS
    half = secants(sde, cloud)[0].swapaxes(1, 2) * dt / 2
    covariance = coefficients(sde, cloud.phases, cloud.states)[1] / np.outer(spread, spread)
    flow = np.linalg.solve(np.eye(dim) - half, np.eye(dim) + half)
    noise = np.nan_to_num(covariance) * dt
    for _ in range(_DOUBLINGS):
        flow, noise = flow @ flow, flow @ noise @ flow.swapaxes(1, 2) + noise
    local, found = np.eye(dim), []
    for f, q in zip(*(a.reshape(looks, paths, dim, dim) for a in (flow, noise)), strict=True):
        sizes, directions = np.linalg.eigh(f @ local @ f.swapaxes(1, 2) + q)
        sizes = np.clip(sizes, *_VARIANCES)[:, None]
        local = (directions * sizes) @ directions.swapaxes(1, 2)
        found.append((directions**2 / sizes).sum(axis=-1))
    return np.array(found) / spread**2


def _width(sharpness: Float[np.ndarray, " n"]) -> float:
    """The mean that decides an error of sixth order in the spacing."""
    largest = np.percentile(sharpness, _TRIMMED)
    return float(np.mean(np.minimum(sharpness / largest, 1) ** 3) ** (-1 / 6) / largest**0.5)


def _best_stretch(
    ends: Float[np.ndarray, "2"], x: Float[np.ndarray, " n"], sharpness: Float[np.ndarray, " n"]
) -> Stretch | None:
    """The one that needs the fewest cells between the ends, if it saves enough."""

    def cells(stretch: Stretch) -> float:
        slope = stretch.slope(stretch.forward(x))
        return np.ptp(stretch.forward(ends)) / _width(sharpness / slope**2)

    sharpest = x[sharpness >= np.percentile(sharpness, 90)]
    centres = [*ends, np.median(sharpest), np.clip(0, *ends)]
    tried = [Stretch(float(c), float(s)) for c in centres for s in _SCALES * np.ptp(ends)]
    best = min(tried, key=cells)
    return best if _GAIN * cells(best) < np.ptp(ends) / _width(sharpness) else None


def plan_mesh(survey: Survey) -> Plan:
    sde, (phases, trails) = survey.sde, _trails(survey)
    sharpness = _sharpness(sde, phases, trails, survey.cloud.spread)
    settled = slice(_LOOKS // 2, None, 3)
    x, sharpness = (a[settled].reshape(-1, sde.dim) for a in (trails, sharpness))
    ends = np.array([survey.states.min(axis=(0, 1)), survey.states.max(axis=(0, 1))])
    stretches = tuple(
        None if axis.is_periodic else _best_stretch(ends[:, i], x[:, i], sharpness[:, i])
        for i, axis in enumerate(sde.boundaries)
    )
    model, states = stretched_model(sde, stretches), to_mesh(stretches, survey.states)
    sharpness = sharpness / slopes(stretches, to_mesh(stretches, x)) ** 2
    widths = np.array([_width(column) for column in sharpness.T])
    cloud = cloud_of(np.arange(1, len(states) + 1) / len(states), states)
    rates = np.abs(np.linalg.eigvals(secants(model, cloud)[0])).max(axis=1)
    return Plan(stretches, model, box_around(model, states), widths, np.mean(rates**4) ** 0.25)
