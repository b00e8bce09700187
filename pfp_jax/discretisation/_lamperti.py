"""Coordinates in which the noise is about 1 everywhere: Lamperti's dy = dx/σ, along each axis.

In them a transition density has one width throughout, even if it spans decades in x. Any smooth
change of variable leaves a likelihood as it is, so this one need not be exact, nor differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._coefficients import scattered_phases
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._transitions import Transitions

_STEPS = 4096
"""Of the table, to each side of the median."""
_QUANTILES, _EXAMPLES = 257, 8
"""The first find the record's extent in y. Over the second σ is averaged."""
_REACH, _LONGEST_WAIT = 7.0, 16.0
"""The table goes so many deviations beyond the record, for a wait of up to so many medians."""
_RANGE, _LEAP = 1e4, 1.6
"""Beyond the record, the table ends where σ is this many times outside its range on the record,
or changes by this factor in one step, as it does just before √x vanishes."""


class Extent(NamedTuple):
    """What a table needs of a record, in shapes that do not depend on its length."""

    quantiles: Float[AnyArray, "quantiles dim"]
    times: Float[AnyArray, " examples"]
    states: Float[AnyArray, "examples dim"]
    wait: Float[AnyArray, ""]

    @classmethod
    def of(cls, record: Transitions) -> "Extent":
        quantiles = np.quantile(record.states, np.linspace(0, 1, _QUANTILES), axis=0)
        some = (scattered_phases(_EXAMPLES) * len(record.times)).astype(int)
        wait = min(record.durations.max(), _LONGEST_WAIT * np.median(record.durations))
        return cls(quantiles, record.times[some], record.states[some], np.array(wait))


class Lamperti(NamedTuple):
    """One axis, tabulated at equal steps of y around y = 0."""

    table: Float[Array, "3 nodes"]
    """x, x′ and x″/x′."""
    step: Float[Array, ""]
    limits: Float[Array, " 2"]
    """Of y: at a wall, where the noise dies out, or at the table's end."""

    def inverse(self, y: Float[Array, "*shape"]) -> Float[Array, " 3 *shape"]:
        position = jnp.clip(y / self.step + _STEPS, 0, 2 * _STEPS)
        node = jnp.minimum(position.astype(int), 2 * _STEPS - 1)
        share = position - node
        x, slope, bend = (c[node] + share * (c[node + 1] - c[node]) for c in self.table)
        return jnp.stack([x - share * (1 - share) * self.step**2 * slope * bend / 2, slope, bend])

    def forward(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        y = self.step * jnp.interp(x, self.table[0], np.arange(-_STEPS, _STEPS + 1.0))
        rough, slope, _ = self.inverse(y)
        return y + (x - rough) / slope


Chart = tuple[Lamperti | None, ...]
"""For each coordinate; None leaves it as it is."""


def _tabulate(sde: PeriodicSDE, axis: int, extent: Extent) -> Lamperti:
    seen, (low, high) = extent.quantiles[:, axis], sde.boundaries[axis].limits

    def noise(x: Array) -> Array:
        variances = jax.vmap(sde.covariance)(extent.times, extent.states.at[:, axis].set(x))
        return jnp.sqrt(variances[:, axis, axis].mean())

    on_record = jax.vmap(noise)(seen)
    is_noisy = on_record.min() > 0
    constant = (jnp.ptp(seen) + (jnp.ptp(seen) == 0)) / jnp.sqrt(extent.wait)
    on_record = jnp.where(is_noisy, on_record, constant)
    span = jnp.sum(2 * jnp.diff(seen) / (on_record[1:] + on_record[:-1]))
    step = (1.5 * span + _REACH * jnp.sqrt(extent.wait)) / _STEPS

    def walk(h: Array) -> tuple[Array, ...]:
        """By the Adams–Bashforth–Moulton pair of third order, and straight on past the end."""

        def advance(state: tuple[Array, ...], _: None) -> tuple[tuple, tuple]:
            x, slope, before, goes_on = state
            ahead = x + h * (3 * slope - before) / 2
            new = jnp.where(is_noisy, noise(jnp.clip(ahead, low, high)), constant)
            is_tame = (new > on_record.min() / _RANGE) & (new < on_record.max() * _RANGE)
            is_smooth = jnp.abs(jnp.log(new / slope)) < np.log(_LEAP)
            goes_on &= is_tame & (is_smooth | ((ahead > seen[0]) & (ahead < seen[-1])))
            new, before = jnp.where(goes_on, new, slope), jnp.where(goes_on, before, slope)
            x = x + h * (5 * new + 8 * slope - before) / 12
            return (x, new, slope, goes_on), (x, new, goes_on)

        before = jnp.where(is_noisy, noise(centre - h * slope), constant)
        state = centre, slope, jnp.where(before > 0, before, slope), jnp.array(True)
        return jax.lax.scan(advance, state, length=_STEPS)[1]

    centre, slope = seen[_QUANTILES // 2], on_record[_QUANTILES // 2]
    *halves, valid = jax.vmap(walk)(jnp.array([-step, step]))
    x, slopes = (
        jnp.concatenate([half[0, ::-1], middle[None], half[1]])
        for half, middle in zip(halves, (centre, slope), strict=True)
    )
    table = jnp.stack([x, slopes, jnp.asarray(jnp.gradient(slopes)) / (step * slopes)])
    lamperti = Lamperti(table, step, valid.sum(axis=1) * jnp.array([-step, step]))
    walls = jnp.clip(jnp.array([low, high]), x[0], x[-1])
    walls, held = lamperti.forward(jnp.stack([walls, seen[np.array([0, -1])]]))
    limits = jnp.clip(
        lamperti.limits, jnp.array([walls[0], held[1]]), jnp.array([held[0], walls[1]])
    )
    return lamperti._replace(limits=limits)


def chart_for(sde: PeriodicSDE, extent: Extent) -> Chart:
    """A circle is left as it is."""
    extent = jax.tree.map(jnp.asarray, extent)
    axes = enumerate(sde.boundaries)
    return tuple(None if axis.is_periodic else _tabulate(sde, i, extent) for i, axis in axes)


def to_chart(chart: Chart, x: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    return jnp.stack([a.forward(x[..., i]) if a else x[..., i] for i, a in enumerate(chart)], -1)


def from_chart(chart: Chart, columns: list[Float[Array, "..."]]) -> Float[Array, "3 ... dim"]:
    """x, x′ and x″/x′, from the coordinates of y, which broadcast against each other."""
    parts = [
        axis.inverse(y) if axis else jnp.stack([y, jnp.ones_like(y), jnp.zeros_like(y)])
        for axis, y in zip(chart, columns, strict=True)
    ]
    return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)


def limits_in(chart: Chart, sde: PeriodicSDE) -> Float[Array, "2 dim"]:
    """The range of y. A circle is unrolled."""
    own = [(-np.inf, np.inf) if axis.is_periodic else axis.limits for axis in sde.boundaries]
    pairs = zip(chart, own, strict=True)
    return jnp.stack([axis.limits if axis else jnp.array(ends) for axis, ends in pairs], axis=1)


def coefficients_in(
    sde: PeriodicSDE, t: Float[Array, ""], mapped: Float[Array, "3 points dim"]
) -> tuple[Float[Array, "points dim"], Float[Array, "points dim dim"]]:
    """The drift and Σ of Y by Itô's formula, at points that `from_chart` has mapped. Where the
    model is undefined no path goes, and they are zero."""
    x, slope, bend = mapped
    drift, covariance = jax.vmap(lambda x: (sde.ito_drift(t, x), sde.covariance(t, x)))(x)
    covariance = covariance / (slope[:, :, None] * slope[:, None, :])
    drift = drift / slope - bend * covariance.diagonal(axis1=1, axis2=2) / 2
    is_defined = jnp.isfinite(drift).all(axis=1, keepdims=True)
    return jnp.where(is_defined, drift, 0), jnp.where(is_defined[..., None], covariance, 0)
