"""Stretched coordinates, in which a density that spans decades is of one width throughout."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._boundaries import Axis, Walls
from pfp_jax.core._sde import PeriodicSDE, State, Time


class Stretch(NamedTuple):
    """y = asinh((x − centre) / scale): linear near the centre, and a logarithm far from it."""

    centre: float
    scale: float

    def forward(self, x: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        return namespace(x, *self).arcsinh((x - self.centre) / self.scale)

    def inverse(self, y: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        return self.centre + self.scale * namespace(y, *self).sinh(y)

    def slope(self, y: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """dy/dx."""
        return 1 / (self.scale * namespace(y, *self).cosh(y))


Stretches = tuple[Stretch | None, ...]
"""For each coordinate; None leaves it as it is."""


def to_mesh(stretches: Stretches, x: Float[AnyArray, "... dim"]) -> Float[AnyArray, "... dim"]:
    columns = [s.forward(x[..., i]) if s else x[..., i] for i, s in enumerate(stretches)]
    return namespace(columns).stack(columns, axis=-1)


def from_mesh(stretches: Stretches, y: Float[AnyArray, "... dim"]) -> Float[AnyArray, "... dim"]:
    columns = [s.inverse(y[..., i]) if s else y[..., i] for i, s in enumerate(stretches)]
    return namespace(columns).stack(columns, axis=-1)


def slopes(stretches: Stretches, y: Float[AnyArray, "... dim"]) -> Float[AnyArray, "... dim"]:
    """dy/dx along each axis. Their product turns a density in y into one in x."""
    xp = namespace(y)
    columns = [
        s.slope(y[..., i]) if s else xp.ones_like(y[..., i]) for i, s in enumerate(stretches)
    ]
    return xp.stack(columns, axis=-1)


class _Stretched(eqx.Module):
    """A model's coefficients in y, by Itô's formula."""

    sde: PeriodicSDE
    stretches: Stretches

    def drift(self, t: Time, y: State) -> State:
        x, slope = from_mesh(self.stretches, y), slopes(self.stretches, y)
        is_stretched = jnp.array([s is not None for s in self.stretches])
        curvature = jnp.where(is_stretched, -jnp.tanh(y) * slope**2, 0)
        variances = (self.sde.noise_matrix(t, x) ** 2).sum(axis=1)
        return slope * self.sde.ito_drift(t, x) + curvature * variances / 2

    def noise(self, t: Time, y: State) -> Float[Array, " dim *m"]:
        sigma = self.sde.noise(t, from_mesh(self.stretches, y))
        return (slopes(self.stretches, y) * sigma.T).T


def _stretched_axis(axis: Axis, stretch: Stretch | None) -> Axis:
    if axis is None or stretch is None:
        return axis
    return Walls(float(stretch.forward(axis.low)), float(stretch.forward(axis.high)))


def stretched_model(sde: PeriodicSDE, stretches: Stretches) -> PeriodicSDE:
    """The equation that Y obeys."""
    if not any(stretches):
        return sde
    model = _Stretched(sde, stretches)
    axes = tuple(map(_stretched_axis, sde.axes, stretches))
    return PeriodicSDE(model.drift, model.noise, sde.period, sde.dim, axes=axes)
