"""Chains that never settle: finding the coordinate, and telling an angle from a lack of walls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax.core._absorbing import widest_ends
from pfp_jax.core._coefficients import coefficients, scattered_phases, some_rows
from pfp_jax.core._sde import PeriodicSDE

# Over the second half of a run, free diffusion widens a cloud by √2, and a settled one by 1.
# The range is the noisier measure, so less is asked of it.
_DEVIATION_GROWTH = 1.25
_RANGE_GROWTH = 1.15
_DISPLACEMENT = 2
"""Standard deviations by which the cloud's centre must move, far more than sampling noise."""

_SAMPLES = 2048
"""Points along the coordinate in one window of the search for a period."""
_PROBES = 4
"""Times and states from which the search sets out."""
_WINDOWS = 4.0 ** np.arange(-8, 3)
"""As multiples of the distance that paths covered, which may be many turns or less than one."""
# A sinusoid's mean squared change, over its variance, swings between 0 and 4 as the shift grows.
_APART, _ALIKE = 1.0, 0.05
_REPEATS = 1e-6
"""The same measure for a true period: a thousandth of the amplitude, as `pfp.Circle` requires."""
_CONSTANT = 1e-9
"""A coefficient that varies by less than this share of its size varies only by rounding."""

_Profile = Callable[[Float[np.ndarray, " n"]], Float[np.ndarray, "n channels"]]


@dataclass(frozen=True)
class Escape:
    """Paths were still spreading or drifting along a coordinate when a burn-in ended."""

    coordinate: int
    time: float
    repeats_every: float | None
    """The coefficients' period in that coordinate, if they vary along it and have one."""

    def __str__(self) -> str:
        """The finding and its likely cure, for a warning or an error."""
        finding = (
            f"The model seems to have no periodic density: after a time of {self.time:.4g} its "
            f"paths are still spreading or drifting along coordinate {self.coordinate}."
        )
        if self.repeats_every is None:
            return (
                f"{finding} Check that the drift confines them. If that coordinate has limits "
                f"that reflect, or a threshold and a reset as an integrate-and-fire neuron has, "
                f"declare them in `axes` with pfp.Walls."
            )
        return (
            f"{finding} The coefficients repeat in it every {self.repeats_every:.6g}, so if it is "
            f"an angle, give the model axes={{{self.coordinate}: "
            f"pfp.Circle(0, {self.repeats_every:.6g})}}."
        )


def are_escaping(
    sde: PeriodicSDE, earlier: Float[np.ndarray, "n dim"], later: Float[np.ndarray, "m dim"]
) -> Bool[np.ndarray, " dim"]:
    """Along which lines paths spread or drift, while their age doubles or more."""
    deviation = later.std(axis=0)
    widens = deviation > _DEVIATION_GROWTH * earlier.std(axis=0)
    widens &= np.ptp(later, axis=0) > _RANGE_GROWTH * np.ptp(earlier, axis=0)
    moves = np.abs(later.mean(axis=0) - earlier.mean(axis=0)) > _DISPLACEMENT * deviation
    unbounded = np.isinf(widest_ends(sde)).any(axis=0)
    return (widens | moves) & unbounded


def find_escape(
    sde: PeriodicSDE,
    earlier: Float[np.ndarray, "chains dim"],
    later: Float[np.ndarray, "chains dim"],
    time: float,
) -> Escape | None:
    """From the states at the middle and at the end of a run that lasted `time`."""
    escapes = are_escaping(sde, earlier, later)
    if not escapes.any():
        return None
    index = int(escapes.argmax())
    covered = np.ptp([earlier[:, index], later[:, index]])
    return Escape(index, time, _period_along(sde, index, some_rows(later, _PROBES), covered))


def _period_along(
    sde: PeriodicSDE, index: int, states: Float[np.ndarray, "probes dim"], covered: float
) -> float | None:
    """The least shift of a coordinate that leaves the coefficients unchanged.

    Coefficients that ignore the coordinate have none: they fit a voltage that is reset as well as
    they fit an angle.
    """

    def profile(shifts: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n channels"]:
        moved = states + shifts[:, None, None] * np.eye(sde.dim)[index]
        values = coefficients(sde, scattered_phases(len(states)), moved)
        return np.hstack([value.reshape(len(shifts), -1) for value in values])

    for window in covered * _WINDOWS:  # the shortest first, as a long one could find a multiple
        with np.errstate(all="ignore"):
            period = _period_within(profile, window)
        if period is not None:
            return period
    return None


def _period_within(profile: _Profile, window: float) -> float | None:
    """A period that fits twice or more into the window."""
    from scipy import optimize  # slow to load, and only a failed run needs it

    spacing, half = window / _SAMPLES, _SAMPLES // 2
    shifts = spacing * np.arange(_SAMPLES)
    values = profile(shifts)
    deviation = values.std(axis=0)
    varies = deviation > _CONSTANT * np.abs(values).max(axis=0)
    if not (np.isfinite(values).all() and varies.any()):
        return None
    scaled = values[:, varies] / deviation[varies]

    def change(shifted: Float[np.ndarray, "half varying"]) -> float:
        return float(np.mean((shifted - scaled[:half]) ** 2, axis=0).max())

    def change_after(shift: float) -> float:
        return change(profile(shifts[:half] + shift)[:, varies] / deviation[varies])

    changes = np.array([change(scaled[lag : lag + half]) for lag in range(half)])
    has_left = np.maximum.accumulate(changes) > _APART
    is_minimum = (changes <= np.roll(changes, 1)) & (changes <= np.roll(changes, -1))
    returns = np.flatnonzero(has_left & is_minimum & (changes < _ALIKE))
    if not len(returns):
        return None
    best = optimize.minimize_scalar(
        lambda lag: change_after(lag * spacing), bounds=(returns[0] - 1, returns[0] + 1)
    )
    return float(best.x * spacing) if best.fun < _REPEATS else None
