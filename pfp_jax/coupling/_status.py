"""What a plain call would have raised or warned of, as the status of a traced one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfp_jax.core._coefficients import (
    periodicity_mismatch,
    scattered_phases,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import StepLaw
from pfp_jax.coupling._request import LEAST_EIGENVALUE, STEP_FACTOR
from pfp_jax.sampling import _scales, _step_size
from pfp_jax.sampling._settling import LEAST_SURVIVING, are_finite

_CLOUD_SIZE = 64
"""States at which a run is judged. Every run of a batch under vmap pays for them."""
_SQUARINGS = 3
"""‖J⁸‖^⅛ bounds the spectral radius, and exceeds that of a normal matrix by under dim^(1/16)."""


def of_arguments(
    sde: PeriodicSDE,
    x0: Float[Array, "_ dim"],
    y0: Float[Array, "_ dim"] | None,
    times_are_valid: Bool[Array, ""],
) -> Int[Array, ""]:
    starts = x0 if y0 is None else jnp.vstack([x0, y0])
    drift, covariance = traced_coefficients(sde, scattered_phases(len(starts)), starts)
    checks = [times_are_valid, *(jnp.isfinite(a).all() for a in (starts, drift, covariance))]
    for column, axis in zip(starts.T, sde.boundaries, strict=True):
        checks.append((axis.clip(column) == column).all())
    if y0 is not None and y0.shape == x0.shape:
        checks.append((x0 != y0).any())
    return jnp.select(
        [~jnp.array(checks).all(), periodicity_mismatch(sde, starts)],
        [Status.NOT_FINITE.value, Status.NOT_PERIODIC.value],
        Status.OK.value,
    )


def of_run(
    sde: PeriodicSDE,
    dt: Float[Array, ""],
    x0: Float[Array, "_ dim"],
    ends: Float[Array, "n dim"],
    blown_up: Float[Array, ""],
    mixed: Bool[Array, ""],
) -> Int[Array, ""]:
    """From the states at which the first copies stopped, and the share of pairs that blew up."""
    states = some_rows(ends, _CLOUD_SIZE)
    states = jnp.where(are_finite(states)[:, None], states, x0[0])
    cloud = _scales.Cloud(scattered_phases(len(states)), states, _scales.spread_of(states[None]))
    drift, covariance = map(jnp.nan_to_num, traced_coefficients(sde, cloud.phases, states))
    move = _scales.typical_move((drift, covariance), dt)
    blurred = _scales.rounding_blurs(cloud, move, jnp.inf, float(jnp.finfo(states.dtype).eps))

    drift_slopes, noise_slopes = _scales.secants(sde, cloud)
    drift_rate = _spectral_radius(drift_slopes * cloud.spread[:, None] / cloud.spread)
    noise_rate = _scales.noise_rates(noise_slopes)
    steps_per_time = jnp.maximum(
        _step_size.steps_for_local_rates(
            sde, cloud, (drift, covariance), drift_rate, noise_rate, 1
        ),
        _step_size.LEAST_STEPS_PER_PERIOD[1] / sde.period,
    )
    is_long = dt * steps_per_time > _step_size.LONG_STEP * STEP_FACTOR / 2

    is_inaccurate = (blown_up > 0) | ~mixed | blurred.any() | is_long
    return jnp.select(
        [blown_up > 1 - LEAST_SURVIVING, _is_degenerate(sde, cloud), is_inaccurate],
        [Status.NOT_FINITE.value, Status.NOT_CONVERGED.value, Status.INACCURATE.value],
        Status.OK.value,
    )


def _spectral_radius(matrices: Float[Array, "n dim dim"]) -> Float[Array, " n"]:
    """By Gelfand's formula, since not every accelerator can find eigenvalues."""
    size = jnp.linalg.norm(matrices, axis=(1, 2))
    power = matrices / jnp.where(size > 0, size, 1)[:, None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return size * jnp.linalg.norm(power, axis=(1, 2)) ** (0.5**_SQUARINGS)


def _is_degenerate(sde: PeriodicSDE, cloud: _scales.Cloud) -> Bool[Array, ""]:
    """Whether at every state some coordinate's noise is a combination of the others'."""

    def has_full_rank(t: Float[Array, ""], x: Float[Array, " dim"]) -> Bool[Array, ""]:
        sigma = sde.noise(t, x)
        lengths = StepLaw(x, sigma).whiten(x)[1]
        return (lengths**2 > LEAST_EIGENVALUE * jnp.diagonal(sde.covariance(t, x))).all()

    t = jnp.asarray(cloud.phases * sde.period, cloud.states.dtype)
    return ~jax.vmap(has_full_rank)(t, cloud.states).any()
