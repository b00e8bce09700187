"""A histogram as the data of a projection: its values, its weights, and how they changed."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._grid import Edges
from pfp_jax.discretisation._windows import largest_nearby

Layered = Float[AnyArray, " layers *shape"]
Scalar = Float[AnyArray, ""]

_WEIGHT_FLOOR = 1e-5
"""Of the largest weight. It lets empty cells move too."""
_WEIGHT_RATIO = 4
"""CG stalls unless the weights of neighbours are kept within a fixed ratio."""
_NOISE_ALLOWANCE, _CHANGE_ALLOWANCE = 1.5, 0.03
"""The data may move by this multiple of their noise, and by this share for the grid's own error."""
_MAX_MASS_CHANGE, _MAX_NEGATIVE_MASS = 0.02, 0.01
"""Shares of the mass. Noisy data may leave half their noise as negative mass."""


def centre_values(averages: Layered, edges: Edges) -> Layered:
    """A bin's average exceeds the value at its centre by 1/24 of each second difference."""
    xp, values = namespace(averages), averages
    for axis, wraps in enumerate([True, *(low.wraps for low, _ in edges)]):  # time comes first
        curvature = xp.roll(averages, 1, axis) - 2 * averages + xp.roll(averages, -1, axis)
        if not wraps:
            size = averages.shape[axis]
            curvature = curvature.take(np.clip(np.arange(size), 1, size - 2), axis)
        values = values - curvature / 24
    return values


def variance_weights(values: Layered) -> Float[AnyArray, " cells"]:
    """A count's variance is proportional to its mean."""
    xp = namespace(values)
    mean = xp.maximum(values.mean(axis=0), 0)
    weights = mean / xp.where(mean.max() > 0, mean.max(), 1) + _WEIGHT_FLOOR
    for _ in range(math.ceil(-math.log(_WEIGHT_FLOOR, _WEIGHT_RATIO))):
        nearby = weights
        for axis in range(weights.ndim):
            nearby = largest_nearby(nearby, 1, axis, wraps=False)
        weights = xp.maximum(weights, nearby / _WEIGHT_RATIO)
    return weights.ravel()


class Changes(NamedTuple):
    """What the projection did to the data."""

    relative: Scalar
    noise: Scalar
    """The data's own relative standard error."""
    mass: Scalar
    mean_mass_change: Scalar
    largest_mass_change: Scalar
    """Over the layers."""
    negative_mass: Scalar

    @classmethod
    def between(cls, u: Layered, v: Layered, error: Layered | None, volume: float) -> Self:
        xp, space = namespace(u, v), tuple(range(1, u.ndim))
        peak = xp.abs(v).max()

        def size(values: Layered) -> Scalar:
            return xp.linalg.norm(values.ravel() / peak)

        shifts = (u - v).sum(axis=space) * volume
        return cls(
            relative=size(u - v) / size(v),
            noise=xp.zeros(()) if error is None else size(error) / size(v),
            mass=v.sum(axis=space).mean() * volume,
            mean_mass_change=shifts.mean(),
            largest_mass_change=shifts[xp.abs(shifts).argmax()],
            negative_mass=xp.maximum(-u, 0).sum(axis=space).mean() * volume,
        )

    @property
    def are_noise(self) -> Bool[AnyArray, ""]:
        """Whether sampling noise explains them."""
        xp = namespace(self)
        return (
            (self.relative <= xp.hypot(_NOISE_ALLOWANCE * self.noise, _CHANGE_ALLOWANCE))
            & (xp.abs(self.mean_mass_change) <= _MAX_MASS_CHANGE * self.mass)
            & (self.negative_mass <= xp.maximum(_MAX_NEGATIVE_MASS, self.noise / 2) * self.mass)
        )

    @property
    def diagnostics(self) -> dict[str, Scalar]:
        return {
            "relative_change": self.relative,
            "mass_change": self.largest_mass_change,
            "negative_mass": self.negative_mass,
        }

    def messages(self) -> list[str]:
        if self.are_noise:
            return []
        return [
            f"The grid does not resolve the density: projection moved the data by "
            f"{self.relative:.1%} against a sampling noise of {self.noise:.1%}, changed its mass "
            f"by {self.mean_mass_change / self.mass:+.1%}, and left "
            f"{self.negative_mass / self.mass:.1%} of it negative. Sample on a grid with a finer "
            f"`shape` or more `layers`. If that does not help, the samples do not follow this SDE: "
            f"check the step and the burn-in that made them."
        ]
