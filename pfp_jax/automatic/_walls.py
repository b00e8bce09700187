"""Walls that a model implies but does not declare: values of a coordinate that no path crosses."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pfp_jax.core._absorbing import widest_ends
from pfp_jax.core._boundaries import Walls, folded
from pfp_jax.core._coefficients import drift_and_variances, scattered_phases
from pfp_jax.core._sde import PeriodicSDE

Points = Float[np.ndarray, "n dim"]
Values = Float[np.ndarray, " n"]

_DISTANCES = np.append(0, 2.0 ** np.arange(-10, 40, 0.25))
"""At which a coordinate is scanned, as multiples of the starts' size: the units are unknown."""
_NEARBY = 32
"""Up to this distance, the coefficients show their ordinary size."""
_ZOOM_POINTS = 256
_ZOOMS = 8
"""Each narrows a bracket by 127 or more, so that together they reach float64's rounding."""
_DIGITS = 13
"""A wall's place is rounded to these, so that 0 and 1 come out exactly."""
_VANISHED = 1e-9
"""The share of its ordinary size below which a coefficient counts as zero."""
_TRIALS = 256
"""Times and states at which a wall must hold."""
_GRID_DIMENSIONS = 3


class _Ray:
    """One coordinate, followed outwards from the starts, downwards (side 0) or upwards (side 1)."""

    def __init__(self, sde: PeriodicSDE, starts: Points, index: int, side: int) -> None:
        self._sde, self._starts, self._index = sde, starts, index
        self._size = np.abs(starts[:, index]).max() or 1
        self._direction = 1 if side else -1
        self._origin = starts[np.argmax(self._direction * starts[:, index])]
        self._scan = self._origin[index] + self._direction * self._size * _DISTANCES

    def _at(self, values: Values, points: Points, phases: Values | float) -> tuple[Values, Values]:
        """The coordinate's drift and variance at the points, once it is given these values."""
        moved = np.where(np.arange(self._sde.dim) == self._index, values[:, None], points)
        drift, variance = drift_and_variances(self._sde, phases, moved)
        return drift[:, self._index], variance[:, self._index]

    def _variance(self, values: Values) -> Values:
        return self._at(values, self._origin, scattered_phases(1)[0])[1]

    def _zoom(self, bracket: Callable[[Values], tuple[int, int] | None]) -> float | None:
        """The place that `bracket` points to, among the variances at ever closer values."""
        values = self._scan
        for _ in range(_ZOOMS):
            ends = bracket(self._variance(values))
            if ends is None:
                break
            values = np.linspace(values[ends[0]], values[ends[1]], _ZOOM_POINTS)
        if values is self._scan:
            return None
        is_zero = abs(values[0]) < 10 ** (1 - _DIGITS) * self._size
        return 0.0 if is_zero else float(f"{values[0]:.{_DIGITS}g}")

    def _vanishing(self, value: float, points: Points) -> tuple[bool, bool]:
        """Whether the drift, and the noise, are zero at the points when they have this value."""
        points, phases = np.resize(points, (_TRIALS, self._sde.dim)), scattered_phases(_TRIALS)
        nearby = np.resize(self._scan[_DISTANCES <= _NEARBY], _TRIALS)
        ordinary = self._at(nearby, self._origin, phases)
        there = self._at(np.full(_TRIALS, value), points, phases)
        drift, noise = (
            np.fmax.reduce(abs(found)) <= _VANISHED * np.nan_to_num(abs(usual), posinf=0).max()
            for found, usual in zip(there, ordinary, strict=True)
        )
        return drift, noise

    def end_of_model(self) -> float | None:
        """The last value at which the noise is defined."""

        def before_first_nan(variance: Values) -> tuple[int, int] | None:
            first = int(np.isnan(variance).argmax())
            return (first - 1, first) if first else None

        return self._zoom(before_first_nan)

    def degenerate_end(self) -> float | None:
        """Where the noise dies out and the model ends, as √x does at zero."""
        end = self.end_of_model()
        return end if end is not None and self._vanishing(end, self._starts)[1] else None

    def invariant_level(self) -> float | None:
        """Where the noise and the drift both vanish, as those of a population do at zero."""

        def around_first_dip(variance: Values) -> tuple[int, int] | None:
            middle = variance[1:-1]
            dips = np.flatnonzero((middle < variance[:-2]) & (middle <= variance[2:]))
            return (dips[0], dips[0] + 2) if len(dips) else None

        level = self._zoom(around_first_dip)
        if level is None:
            return None
        # No other coordinate may push a path across, wherever it is.
        sizes = np.abs(self._starts).max(axis=0)
        spread = np.random.default_rng(0).standard_cauchy((_TRIALS, self._sde.dim))
        others = folded(self._sde.axes, self._origin + np.where(sizes > 0, sizes, 1) * spread)
        return level if all(self._vanishing(level, others)) else None


def _open_ends(sde: PeriodicSDE) -> list[tuple[int, int]]:
    """The coordinate and the side of each end that lies at infinity."""
    ends = widest_ends(sde).T
    sides = itertools.product(range(sde.dim), (0, 1))
    return [(index, side) for index, side in sides if math.isinf(ends[index][side])]


def _with_wall(sde: PeriodicSDE, index: int, side: int, wall: float) -> Walls:
    axis = sde.boundaries[index]
    end: dict[str, Any] = {"high" if side else "low": wall}
    return dataclasses.replace(
        axis if isinstance(axis, Walls) else Walls(-math.inf, math.inf), **end
    )


def with_natural_walls(sde: PeriodicSDE, starts: Points) -> PeriodicSDE:
    """Add a wall where true paths never cross, but a time step or a grid's stencil would."""
    for index, side in _open_ends(sde):
        ray = _Ray(sde, starts, index, side)
        wall = ray.degenerate_end()
        if wall is None and sde.dim <= _GRID_DIMENSIONS:  # only a grid needs this kind
            wall = ray.invariant_level()
        if wall is not None:
            axes = (*sde.axes[:index], _with_wall(sde, index, side, wall), *sde.axes[index + 1 :])
            sde = sde._with_axes(axes)
    return sde


def missing_wall(sde: PeriodicSDE, starts: Points) -> str:
    """Advice, if the model ends where its noise goes on. The rule there is the user's choice."""
    for index, side in _open_ends(sde):
        end = _Ray(sde, starts, index, side).end_of_model()
        if end is not None:
            low, high = _with_wall(sde, index, side, end).limits
            ends = f"{low:.{_DIGITS}g}, {high:.{_DIGITS}g}".replace("inf", "math.inf")
            return (
                f"Here `diffusion` is not defined {('below', 'above')[side]} {end:g} in coordinate "
                f"{index}, yet does not vanish there. If paths reflect, give the model "
                f"axes={{{index}: pfp.Walls({ends})}}."
            )
    return ""
