"""The coordinates in which networks work.

A *point* is (phase, z), where the phase is t/T and z = (x − centre)/scale. Plain calls make points
in float64, so that the network can work in float32 whatever the model's units.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Axis, Boundary, Circle, boundaries_of, ends_of

_END_SLACK = 1e-12
"""In units of `scale`: room for float64's rounding, at a state right on an end."""

Phase = Float[AnyArray, ""] | float
Bounds = tuple[tuple[float, float], ...]


class Units(eqx.Module):
    """The map from a model's states to z, and the region in which they lie."""

    centre: Float[AnyArray, " dim"]
    scale: Float[AnyArray, " dim"]
    axes: tuple[Axis, ...] = eqx.field(static=True)
    box: Bounds | None = eqx.field(static=True, default=None)
    """A box to which the density is confined, as in the paper's method."""

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        return boundaries_of(self.axes)

    @property
    def limits(self) -> Float[np.ndarray, "2 dim"]:
        """The least and the greatest x."""
        return ends_of(self.axes) if self.box is None else np.array(self.box).T

    @property
    def ends(self) -> Float[AnyArray, "2 dim"]:
        """The least and the greatest z."""
        return self.scaled(self.limits)

    def scaled(self, x: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch dim"]:
        return (x - self.centre) / self.scale

    def unscaled(self, z: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch dim"]:
        return self.centre + self.scale * z

    def points(self, phase: Phase, x: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch n"]:
        return with_phase(phase, self.scaled(x))

    def states(self, points: Float[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch dim"]:
        return self.unscaled(points[..., 1:])

    def contains(self, x: Float[AnyArray, "*batch dim"]) -> Bool[AnyArray, " *batch"]:
        """Whether states are within the limits. A NaN counts as inside, so that it shows."""
        (low, high), slack = self.limits, _END_SLACK * self.scale
        return ~((x < low - slack) | (x > high + slack)).any(axis=-1)

    def contains_scaled(self, z: Float[AnyArray, "*batch dim"]) -> Bool[AnyArray, " *batch"]:
        """`contains` for z, which in float32 keeps digits that x would lose far from the origin."""
        low, high = self.ends
        return ~((z < low - _END_SLACK) | (z > high + _END_SLACK)).any(axis=-1)

    def wrapped(self, x: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch dim"]:
        """The same states, with each angle in the turn that starts at its lower limit."""
        columns = []
        for index, (axis, start) in enumerate(zip(self.boundaries, self.limits[0], strict=True)):
            column = x[..., index]
            if axis.is_periodic:
                column = Circle(start, start + axis.length).wrap(column)
            columns.append(column)
        return namespace(x).stack(columns, axis=-1)


def with_phase(phase: Phase, z: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, "*batch n"]:
    xp = namespace(phase, z)
    return xp.concatenate([xp.broadcast_to(phase, z.shape[:-1])[..., None], z], axis=-1)
