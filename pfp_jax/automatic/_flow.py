"""Following the drift alone, with a step for each point, to find wells that paths never visit."""

import numpy as np
from jaxtyping import Float

from pfp_jax.core._boundaries import Circle, ends_of
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE

_ITERATIONS = 128
_SCOUTS = 128
_FARTHEST = 500
"""How far from the known mass a well is looked for, in half-widths of its box."""


def relax(
    sde: PeriodicSDE,
    starts: Float[np.ndarray, "n dim"],
    scale: Float[np.ndarray, " dim"],
    longest: float,
) -> Float[np.ndarray, "iterations n dim"]:
    """Linearly implicit Euler steps, which descend a slope of any steepness in a few dozen.

    They are far from accurate, and only propose starts. A point that is lost becomes NaN.
    """
    x, t, trail = starts, np.zeros(len(starts)), []
    centre, (low, high), eye = np.median(starts, axis=0), ends_of(sde.axes), np.eye(sde.dim)
    turning = np.array([isinstance(axis, Circle) for axis in sde.axes])
    low, high = np.where(turning, -np.inf, low), np.where(turning, np.inf, high)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            moves = (1e-4 * scale + 1e-9 * np.abs(x)) * np.where(high - x < x - low, -1, 1)
            probes = x[:, None] + np.vstack([0 * eye[:1], eye]) * moves[:, None]
            drift = coefficients(sde, (t / sde.period % 1)[:, None], probes)[0] / scale
            jacobian = ((drift[:, 1:] - drift[:, :1]) * (scale / moves)[..., None]).swapaxes(1, 2)
            lost = ~(np.abs(jacobian).max(axis=(1, 2)) < 1e100)
            jacobian[lost] = 0
            dt = 1 / np.maximum(1 / longest, 2 * np.linalg.eigvals(jacobian).real.max(axis=1))
            matrix = eye / dt[:, None, None] - jacobian
            step = (np.linalg.pinv(matrix) @ drift[:, 0, :, None])[..., 0] * scale
            allowed = np.where(turning, scale / 4, (np.abs(x - centre) + scale) / 2)
            share = 1 / np.maximum(np.abs(step / allowed).max(axis=1), 1)
            x = np.where(lost[:, None], np.nan, np.clip(x + share[:, None] * step, low, high))
            t = t + np.nan_to_num(share * dt)
            trail.append(x)
    return np.array(trail)


def wells_outside(
    sde: PeriodicSDE,
    box: Float[np.ndarray, "2 dim"],
    scale: Float[np.ndarray, " dim"],
    duration: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "wells dim"]:
    """States outside a box at which scouts, sent out along rays, come together and stay.

    `scale` is the size of a known well. Each scout has a twin a small part of that away.
    """
    centre, half, ends = box.mean(axis=0), np.ptp(box, axis=0) / 2, ends_of(sde.axes)
    if np.array_equal(box, ends):
        return np.empty((0, sde.dim))
    lines = np.array([not isinstance(axis, Circle) for axis in sde.axes])
    rays = np.vstack([np.eye(sde.dim), rng.normal(size=(4 * (sde.dim > 1), sde.dim))]) * lines
    rays = np.vstack([rays, -rays])[np.tile(rays.any(axis=1), 2)]
    rays /= np.abs(rays).max(axis=1, keepdims=True)
    radii = np.repeat(np.geomspace(1, _FARTHEST, np.clip(_SCOUTS // len(rays), 8, 48)), 2)
    reach = half * radii[:, None] + 0.1 * scale * (np.arange(len(radii)) % 2)[:, None]
    starts = np.clip(centre + reach * rays[:, None], *ends)
    longest = max(sde.period / 16, duration / _ITERATIONS)
    trail = relax(sde, starts.reshape(-1, sde.dim), scale, longest).reshape(4, -1, *starts.shape)
    before, after = trail[2:].mean(axis=1) - centre

    axis = np.nan_to_num(np.abs(after) / half * lines).argmax(axis=-1)[:, :-1, None]

    def outermost(array: np.ndarray) -> np.ndarray:
        """The size of each scout's entry in the coordinate that takes it farthest out."""
        entries = (array / half)[:, : len(radii) - 1]
        return np.abs(np.take_along_axis(entries, axis, axis=-1)[..., 0])

    together = outermost(np.diff(after, axis=1)) < 0.3 * outermost(np.diff(starts, axis=1))
    staying = outermost(after - before) < 0.1 * outermost(after)
    trapped = together & staying & (outermost(after) > 1)
    remote = trapped & (outermost(after + centre - starts) < 0.1 * outermost(after))
    if np.any(remote[:, ::2][:, radii[::2] > _FARTHEST / 8].mean(axis=1) > 0.6):
        raise ConvergenceError(
            "The model has no periodic density: its drift has wells without end, and nothing "
            "confines the paths. If a coordinate is an angle, declare it with "
            "axes={i: pfp.Circle(low, high)}."
        )
    wells = trail[-1, -1, :, :-1][trapped]
    # An extinct population is a trap, but not one that anybody asks the density of.
    variance = np.einsum("nii->ni", coefficients(sde, 0.0, np.vstack([centre, wells]))[1])
    return wells[(variance[1:] >= 1e-9 * np.nan_to_num(variance[0])).all(axis=1)]
