"""Following the drift alone, with a step for each point, to find wells that paths never visit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax.core._absorbing import widest_ends
from pfp_jax.core._coefficients import coefficients, drift_and_variances, lifted_in_float64
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._scales import variances

LONG_STEP = 1 / 16
"""As a share of the period: a step that still sees the forcing go round."""

_ITERATIONS = 128
_PROBE, _LEAST_PROBE = 1e-4, 1e-9
"""The step of a finite difference: as a share of the scale, and at least of the state itself."""
_OVERFLOWING = 1e100
"""A slope whose powers would overflow in the linear algebra."""

_SCOUTS = 128
_RADII = (8, 48)
"""The fewest and the most distances at which scouts start along one ray."""
_OBLIQUE_RAYS = 4
"""In random directions, beside those along the axes."""
_FARTHEST = 500
"""How far from the known mass a well is looked for, in half-widths of its box."""
_COMPARED_PATHS = 64
_NEXT_TO = 0.05
"""Of the distance between the paths' quartiles: a scout this near to one of them has joined it."""
_TWIN_GAP = 0.1
"""Between a scout and its twin, as a share of a known well's size."""
_TOGETHER = 0.3
"""Neighbours are in one well if their gap has shrunk to this share."""
_AT_REST = 0.1
"""A scout has stayed if it moved by less than this share of its distance from the centre."""
_REMOTE = _FARTHEST / 8
_MOSTLY = 0.6
"""If this share of the remote scouts on a ray rest where they began, the wells never end."""
_NOISELESS = 1e-9
"""As a share of the variance at the centre."""


def _linearised(
    sde: PeriodicSDE,
    t: Float[np.ndarray, " n"],
    x: Float[np.ndarray, "n dim"],
    moves: Float[np.ndarray, "n dim"],
    scale: Float[np.ndarray, " dim"],
) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, "n dim dim"]]:
    """The drift and its Jacobian in units of `scale`, by differences over `moves`."""
    probes = x[:, None] + np.vstack([np.zeros(sde.dim), np.eye(sde.dim)]) * moves[:, None]
    drift = drift_and_variances(sde, (t / sde.period % 1)[:, None], probes)[0] / scale
    slopes = (drift[:, 1:] - drift[:, :1]) * (scale / moves)[..., None]
    return drift[:, 0], slopes.swapaxes(1, 2)


class Moment(NamedTuple):
    """Points that each keep their own time."""

    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, "n dim"]


def relax(
    sde: PeriodicSDE,
    starts: Float[np.ndarray, "n dim"],
    scale: Float[np.ndarray, " dim"],
    max_step: float,
) -> Iterator[Moment]:
    """Linearly implicit Euler steps, which descend a slope of any steepness in a few dozen.

    They are far from accurate, and only propose starts. A point that is lost becomes NaN.
    """
    sde = lifted_in_float64(sde)
    centre, (low, high) = np.median(starts, axis=0), widest_ends(sde)
    is_angle = np.array([axis.is_periodic for axis in sde.boundaries])
    low, high = np.where(is_angle, -np.inf, low), np.where(is_angle, np.inf, high)

    @np.errstate(all="ignore")
    def advance(t: Float[np.ndarray, " n"], x: Float[np.ndarray, "n dim"]) -> Moment:
        away_from_wall = np.where(high - x < x - low, -1, 1)
        moves = (_PROBE * scale + _LEAST_PROBE * np.abs(x)) * away_from_wall
        drift, jacobian = _linearised(sde, t, x, moves, scale)
        lost = ~(np.abs(jacobian).max(axis=(1, 2)) < _OVERFLOWING)
        jacobian[lost] = 0
        # A longer implicit step would turn an unstable direction into a stable one.
        dt = 1 / np.maximum(1 / max_step, 2 * np.linalg.eigvals(jacobian).real.max(axis=1))
        matrix = np.eye(sde.dim) / dt[:, None, None] - jacobian
        step = (np.linalg.pinv(matrix) @ drift[..., None])[..., 0] * scale
        # A trust region, so that no step leaps over a well or right round a circle.
        allowed = np.where(is_angle, scale / 4, (np.abs(x - centre) + scale) / 2)
        share = 1 / np.maximum(np.abs(step / allowed).max(axis=1), 1)
        x = np.where(lost[:, None], np.nan, np.clip(x + share[:, None] * step, low, high))
        return Moment(t + np.nan_to_num(share * dt), x)

    moment = Moment(np.zeros(len(starts)), starts)
    for _ in range(_ITERATIONS):
        moment = advance(*moment)
        yield moment


def _are_among_paths(
    scouts: Moment, period: float, paths: Float[np.ndarray, "looks chains dim"]
) -> Bool[np.ndarray, " n"]:
    """Whether each is next to a path at its own phase. The looks end the period's equal parts."""
    look = np.round(scouts.t / period % 1 * len(paths)).astype(int) - 1
    nearby = paths[look, :_COMPARED_PATHS]
    lower, upper = np.quantile(paths[-1, :_COMPARED_PATHS], [0.25, 0.75], axis=0)
    return (np.abs(nearby - scouts.x[:, None]) < _NEXT_TO * (upper - lower)).all(axis=2).any(axis=1)


def _rays(
    is_line: Bool[np.ndarray, " dim"], rng: np.random.Generator
) -> Float[np.ndarray, "rays dim"]:
    """Directions, both ways, that turn no angle and end on the surface of the unit cube."""
    dim = len(is_line)
    oblique = rng.normal(size=(_OBLIQUE_RAYS if dim > 1 else 0, dim))
    rays = np.where(is_line, np.vstack([np.eye(dim), oblique]), 0)
    rays = rays[rays.any(axis=1)]
    rays /= np.abs(rays).max(axis=1, keepdims=True)
    return np.vstack([rays, -rays])


def wells_outside(
    sde: PeriodicSDE,
    paths: Float[np.ndarray, "looks chains dim"],
    box: Float[np.ndarray, "2 dim"],
    scale: Float[np.ndarray, " dim"],
    duration: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "wells dim"]:
    """States outside the paths' box at which scouts, sent out along rays, come together and stay.

    `scale` is the size of a known well. Each scout has a twin a small part of that away.
    """
    centre, half, ends = box.mean(axis=0), np.ptp(box, axis=0) / 2, widest_ends(sde)
    if np.array_equal(box, ends):
        return np.empty((0, sde.dim))
    is_line = np.array([not axis.is_periodic for axis in sde.boundaries])
    rays = _rays(is_line, rng)
    radii = np.repeat(np.geomspace(1, _FARTHEST, np.clip(_SCOUTS // len(rays), *_RADII)), 2)
    reach = half * radii[:, None]
    reach[1::2] += _TWIN_GAP * scale
    starts = np.clip(centre + reach * rays[:, None], *ends)
    max_step = max(LONG_STEP * sde.period, duration / _ITERATIONS)
    trail, have_joined = [], np.zeros(starts.shape[:-1], bool).ravel()
    for scouts in relax(sde, starts.reshape(-1, sde.dim), scale, max_step):
        have_joined |= _are_among_paths(scouts, sde.period, paths)
        if have_joined.all():  # from here on they can find only what the paths have
            return np.empty((0, sde.dim))
        trail.append(scouts.x)
    # Means over the last two quarters of the way smooth out the forcing.
    quarters = np.reshape(trail, (4, -1, *starts.shape))
    before, after = quarters[2:].mean(axis=1) - centre

    # The last scout of each ray has no next neighbour, and is left out.
    axis = np.nan_to_num(np.abs(after) / half * is_line).argmax(axis=-1)[:, :-1, None]

    def outermost(array: Float[np.ndarray, "rays _ dim"]) -> Float[np.ndarray, "rays scouts"]:
        """The size of each scout's entry in the coordinate that takes it farthest out."""
        entries = (array / half)[:, : len(radii) - 1]
        return np.abs(np.take_along_axis(entries, axis, axis=-1)[..., 0])

    distance = outermost(after)
    together = outermost(np.diff(after, axis=1)) < _TOGETHER * outermost(np.diff(starts, axis=1))
    trapped = together & (outermost(after - before) < _AT_REST * distance) & (distance > 1)
    trapped_at_start = trapped & (outermost(after + centre - starts) < _AT_REST * distance)
    remote = trapped_at_start[:, ::2][:, radii[::2] > _REMOTE]
    if np.any(remote.mean(axis=1) > _MOSTLY):
        raise ConvergenceError(
            "The model has no periodic density: its drift has wells without end, and nothing "
            "confines the paths. If a coordinate is an angle, declare it with "
            "axes={i: pfp.Circle(low, high)}."
        )
    wells = quarters[-1, -1, :, :-1][trapped]
    # An extinct population is a trap, but not one that anybody asks the density of.
    variance = variances(coefficients(sde, 0.0, np.vstack([centre, wells]))[1])
    return wells[(variance[1:] >= _NOISELESS * np.nan_to_num(variance[0])).all(axis=1)]
