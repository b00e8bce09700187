"""What a plain call would have raised or warned of, as the status of a traced one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import StepLaw
from pfp_jax.coupling._request import LEAST_EIGENVALUE, STEP_FACTOR
from pfp_jax.sampling import _scales, _traced
from pfp_jax.sampling._settling import LEAST_SURVIVING
from pfp_jax.sampling._traced import status_if, worst


def of_arguments(
    sde: PeriodicSDE,
    x0: Float[Array, "_ dim"],
    y0: Float[Array, "_ dim"] | None,
    times_are_valid: Bool[Array, ""],
) -> Int[Array, ""]:
    is_valid = times_are_valid
    if y0 is not None and y0.shape == x0.shape:
        is_valid &= (x0 != y0).any()
    starts = x0 if y0 is None else jnp.vstack([x0, y0])
    return worst(status_if(~is_valid, Status.NOT_FINITE), _traced.start_status(sde, starts))


def of_run(
    sde: PeriodicSDE,
    dt: Float[Array, ""],
    ends: Float[Array, "n dim"],
    blown_up: Float[Array, ""],
    mixed: Bool[Array, ""],
) -> Int[Array, ""]:
    """From the states at which the first copies stopped, and the share of pairs that blew up."""
    cloud = _traced.cloud_of(ends)
    # A plain call holds dt against half of the step that it would have chosen.
    is_biased = _traced.steps_are_biased(sde, cloud, dt / (STEP_FACTOR / 2), order=1)
    is_blurred = _traced.precision_is_short(sde, cloud, dt)
    return worst(
        status_if((blown_up > 0) | ~mixed | is_biased | is_blurred, Status.INACCURATE),
        status_if(_is_degenerate(sde, cloud), Status.NOT_CONVERGED),
        status_if(blown_up > 1 - LEAST_SURVIVING, Status.NOT_FINITE),
    )


def _is_degenerate(sde: PeriodicSDE, cloud: _scales.Cloud) -> Bool[Array, ""]:
    """Whether at every state some coordinate's noise is a combination of the others'."""

    def has_full_rank(t: Float[Array, ""], x: Float[Array, " dim"]) -> Bool[Array, ""]:
        sigma = sde.noise(t, x)
        lengths = StepLaw(x, sigma).whiten(x)[1]
        return (lengths**2 > LEAST_EIGENVALUE * jnp.diagonal(sde.covariance(t, x))).all()

    t = jnp.asarray(cloud.phases * sde.period, cloud.states.dtype)
    return ~jax.vmap(has_full_rank)(t, cloud.states).any()
