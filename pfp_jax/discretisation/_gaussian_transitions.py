"""Gaussian transition laws: exact for a linear model, and of second order for any other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._interpolation import gauss
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import INSET, STAGES, radau
from pfp_jax.discretisation._lamperti import Chart, coefficients_in, from_chart, limits_in, to_chart

STOPS = np.concatenate([[0], gauss(STAGES)[0] + 0.5, [1]])
"""Within an element: its start, its Gauss nodes and its end."""

RK4 = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
"""Each stage's time, which is also how far it follows the stage before, and its weight."""
_SPREAD = 3**0.5 / 2
"""In one dimension this makes the differences those of Gauss–Hermite's three-point rule."""
_LEAST_STEP = 1e-3
"""Of a transition's own displacement: the step of the differences while the law is a point."""
_CLEARANCE = 0.3
"""Of a deviation. So near to where the noise dies out, the drift in Lamperti's y is singular."""
_WALL_WEIGHT = 4.0
"""Turns the mass beyond a wall into a skewness that would do about as much harm."""


class Batch(NamedTuple):
    """Transitions that are computed together. Elements of no width fill up the shorter ones."""

    times: Float[AnyArray, "batch elements"]
    """At which the elements start."""
    widths: Float[AnyArray, "batch elements"]
    start: Float[AnyArray, "batch dim"]
    end: Float[AnyArray, "batch dim"]


class Outline(NamedTuple):
    """Where a transition's law goes, in a chart."""

    start: Float[Array, "batch dim"]
    end: Float[Array, "batch dim"]
    """On a circle, the image that is nearest to the final mean."""
    means: Float[Array, "batch elements stops dim"]
    deviations: Float[Array, "batch dim"]
    """The largest on the way."""
    log_slope: Float[Array, " batch"]
    """Of dx/dy at the end."""


class Gaussian(NamedTuple):
    residuals: Float[Array, "batch dim"]
    """The probability below the observed value, in each coordinate."""
    distance: Float[Array, " batch"]
    """Of the observation from the mean, in deviations."""
    skewness: Float[Array, " batch"]
    outline: Outline | None


def over_elements(
    step: Callable[[Any, Any], tuple[Any, Any]],
    skip: Callable[[Any], Any],
    state: Any,
    widths: Float[Array, "elements batch"],
    rows: Any,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan`, where an element that only fills up costs nothing and gives `skip(state)`."""

    def either(state: Any, pair: tuple[Array, Any]) -> tuple[Any, Any]:
        return jax.lax.cond(pair[0], step, lambda state, _: (state, skip(state)), state, pair[1])

    return jax.lax.scan(either, state, (widths.max(axis=1) > 0, rows), reverse=reverse)


def _judged(offset: Float[Array, " dim"], covariance: Float[Array, "dim dim"]) -> tuple[Array, ...]:
    """The log density, the residuals and the distance."""
    root = jnp.linalg.cholesky(covariance)
    z = jax.scipy.linalg.solve_triangular(root, offset, lower=True)
    log = -(z @ z) / 2 - jnp.log(np.sqrt(2 * np.pi) * root.diagonal()).sum()
    return log, ndtr(offset / jnp.sqrt(covariance.diagonal())), jnp.sqrt(z @ z)


def exact_gaussian(
    sde: PeriodicSDE, _: Chart, batch: Batch
) -> tuple[Float[Array, " batch"], Gaussian]:
    """The log densities of a linear model.

    Radau collocation gives the flow Φ(end, s) from each node s of an element. The element then
    adds ∫ Φ f ds to the mean, and ∫ Φ Σ Φᵀ ds to the covariance.
    """
    dim, (nodes, integrate) = sde.dim, radau(STAGES)

    @jax.vmap
    def advance(moments: tuple[Array, Array], x: Array, t0: Array, width: Array) -> tuple:
        t = t0 + width * np.maximum(1 - nodes, INSET)
        slopes = jax.vmap(jax.jacfwd(sde.ito_drift, argnums=1), (0, None))(t, x)
        coupling = width * jnp.einsum("kj,jba->kajb", integrate.copy(), slopes)
        system = jnp.eye(STAGES * dim) - coupling.reshape(STAGES * dim, -1)
        flows = jnp.linalg.solve(system, jnp.tile(jnp.eye(dim), (STAGES, 1)))
        flows, weights = flows.reshape(STAGES, dim, dim).mT, width * integrate[-1].copy()
        drift, noise = jax.vmap(lambda t: (sde.ito_drift(t, x), sde.covariance(t, x)))(t)
        shift, covariance = flows[-1] @ moments[0], flows[-1] @ moments[1] @ flows[-1].T
        shift += jnp.einsum("k,kab,kb->a", weights, flows, drift)
        return shift, covariance + jnp.tensordot(weights, flows @ noise @ flows.mT, 1)

    size = len(batch.start)
    (shift, covariance), _ = over_elements(
        lambda moments, row: (advance(moments, batch.start, *row), None),
        lambda _: None,
        (jnp.zeros((size, dim)), jnp.zeros((size, dim, dim))),
        batch.widths.T,
        (batch.times.T, batch.widths.T),
    )
    logs, residuals, distance = jax.vmap(_judged)(batch.end - batch.start - shift, covariance)
    return logs, Gaussian(residuals, distance, jnp.zeros(size), None)


class _Moments(NamedTuple):
    mean: Float[Array, " dim"]
    covariance: Float[Array, "dim dim"]
    third: Float[Array, " dim"]
    """Each coordinate's third cumulant, roughly. It only says how far from Gaussian the law is."""


def _rates(
    evaluate: Callable[[Array], tuple[Array, Array]], moments: _Moments, least: Array, h: Array
) -> _Moments:
    """m′ = f + ½P:∇²f and P′ = AP + PAᵀ + Σ + ½P:∇²Σ, by differences as wide as the law.

    P = Σⱼ aⱼbⱼᵀ with aⱼ along axis j, which needs no square root of a P that may be singular.
    """
    mean, covariance, third = moments
    dim, steps = len(mean), jnp.sqrt(jnp.abs(covariance.diagonal()) + least**2)
    a, b = jnp.diag(steps), covariance / steps[:, None]
    ways = _SPREAD * jnp.concatenate([a + b, a - b, 2 * b])
    drift, noise = evaluate(mean + jnp.concatenate([ways, -ways, jnp.zeros((1, dim))]))

    def differences(values: Array) -> tuple[Array, Array]:
        ahead, behind = values[:-1].reshape(2, 3, dim, *values.shape[1:])
        return (ahead - behind) / (4 * _SPREAD), (ahead + behind - 2 * values[-1]) / (
            4 * _SPREAD**2
        )

    (slope, bend), (noise_slope, noise_bend) = differences(drift), differences(noise)
    jacobian, own = (slope[0] + slope[1]).T / steps, np.arange(dim)
    spreading = (jacobian[:, :, None] * covariance).sum(axis=1)
    skewing = steps * noise_slope[2, own, own, own] + steps**2 * bend[2, own, own]
    rates = _Moments(
        drift[-1] + (bend[0] - bend[1]).sum(axis=0) / 2,
        spreading + spreading.T + noise[-1] + (noise_bend[0] - noise_bend[1]).sum(axis=0) / 2,
        3 * (skewing + jacobian.diagonal() * third),
    )
    # Where the step is too long for the model, slowing it keeps the step stable, to eighth order.
    stiffness = h**2 * jnp.abs(jacobian * jacobian.T).sum()
    return jax.tree.map(lambda rate: rate * (1 + stiffness**4) ** -0.125, rates)


def second_order_gaussian(
    sde: PeriodicSDE, chart: Chart, batch: Batch
) -> tuple[Float[Array, " batch"], Gaussian]:
    """The log densities of Gaussians in the chart, whose moments take RK4 steps between stops."""
    start, end = to_chart(chart, jnp.stack([batch.start, batch.end]))
    low, high = limits_in(chart, sde)
    room = _CLEARANCE * jnp.sqrt(batch.widths.sum(axis=1, keepdims=True))
    room = jnp.minimum(room, (high - low) / 4) * np.array([axis is not None for axis in chart])
    least = _LEAST_STEP * (jnp.abs(end - start) + _LEAST_STEP**2 * jnp.abs(start))
    least = jnp.where(least > 0, least, _LEAST_STEP**3)

    @jax.vmap
    def cross(moments: _Moments, own: tuple[Array, ...], t0: Array, width: Array) -> tuple:
        room, least = own

        def step(moments: _Moments, span: Array) -> tuple[_Moments, Array]:
            def stage(sums: tuple[_Moments, _Moments], row: Array) -> tuple[tuple, None]:
                def evaluate(y: Array) -> tuple[Array, Array]:
                    mapped = from_chart(chart, list(jnp.clip(y, low + room, high - room).T))
                    local = jnp.clip(span[0] + span[1] * row[0], INSET, 1 - INSET)
                    return coefficients_in(sde, t0 + width * local, mapped)

                rates = _rates(evaluate, moved(moments, sums[1], row[0]), least, h)
                return (moved(sums[0], rates, row[1]), rates), None

            def moved(moments: _Moments, rates: _Moments, share: Array) -> _Moments:
                return jax.tree.map(lambda value, rate: value + share * h * rate, moments, rates)

            h = width * span[1]
            (after, _), _ = jax.lax.scan(stage, (moments, moments), jnp.asarray(RK4.copy()))
            return after, stop(after)

        after, stops = jax.lax.scan(step, moments, jnp.column_stack([STOPS[:-1], np.diff(STOPS)]))
        return after, jnp.concatenate([stop(moments)[None], stops])

    def stop(moments: _Moments) -> Float[Array, "2 dim"]:
        return jnp.stack([moments.mean, moments.covariance.diagonal()])

    (mean, covariance, third), stops = over_elements(
        lambda moments, row: cross(moments, (room, least), *row),
        lambda moments: jax.vmap(stop)(moments)[:, None].repeat(len(STOPS), axis=1),
        _Moments(start, jnp.zeros((*start.shape, sde.dim)), jnp.zeros_like(start)),
        batch.widths.T,
        (batch.times.T, batch.widths.T),
    )
    offset = jnp.stack(
        [axis.shortest((end - mean)[:, i]) for i, axis in enumerate(sde.boundaries)], 1
    )
    logs, residuals, distance = jax.vmap(_judged)(offset, covariance)
    log_slope = jnp.log(from_chart(chart, list(end.T))[1]).sum(axis=1)

    deviation = jnp.sqrt(covariance.diagonal(axis1=1, axis2=2))
    half_turn = np.array(
        [axis.length / 2 if axis.is_periodic else np.inf for axis in sde.boundaries]
    )
    beyond = ndtr(-jnp.minimum(jnp.minimum(mean - low, high - mean), half_turn) / deviation)
    skewness = jnp.maximum(jnp.abs(third) / deviation**3, _WALL_WEIGHT * beyond).max(axis=1)
    widest = jnp.sqrt(stops[..., 1, :].max(axis=(0, 2)))
    outline = Outline(start, mean + offset, stops[..., 0, :].swapaxes(0, 1), widest, log_slope)
    notes = jax.lax.stop_gradient(Gaussian(residuals, distance, skewness, outline))
    return logs - log_slope, notes
