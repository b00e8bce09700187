"""A model's coefficients on a grid, as the fields of the operator, with the period as unit time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._coefficients import (
    check_finite,
    check_periodic,
    coefficients,
    compiled_for_model,
    periodicity_mismatch,
    traced_coefficients,
)
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._drift_jumps import all_jumps_fit, place_jumps
from pfp_jax.discretisation._operator import Fields, Operator

_SINGULAR_POINT = (
    "Move the `bounds` or change the `shape` so that no cell centre lies there (an odd number of "
    "cells puts one in the middle of the box)."
)


def checked_fields(
    sde: PeriodicSDE, operator: Operator, phases: Float[np.ndarray, " times"], placed: bool = True
) -> Fields:
    """Of a concrete model, which must be finite and periodic. With `placed`, see `place_jumps`."""
    fields = concrete_fields(sde, operator, phases, placed)
    check_periodic(sde, operator.grid.points.reshape(-1, operator.grid.dim))
    return fields


def concrete_fields(
    sde: PeriodicSDE, operator: Operator, phases: Float[np.ndarray, " times"], placed: bool = True
) -> Fields:
    """The same for a model that is known to be periodic."""
    grid = operator.grid
    points, times = grid.points.reshape(-1, grid.dim), phases[:, None] * sde.period
    drift, covariance = coefficients(sde, phases[:, None], points)
    check_finite(drift, covariance, times, points, "on the grid", _SINGULAR_POINT)
    if placed:
        drift = place_jumps(sde, grid, phases, drift)
    drift *= sde.period
    covariance *= sde.period
    return operator.fields(drift, covariance)


_arranged = jax.jit(Operator.fields, static_argnums=0)


@compiled_for_model
def traced_fields(
    sde: PeriodicSDE, operator: Operator, phases: Float[AnyArray, " times"], placed: bool = True
) -> Fields:
    """The same for JAX to follow. `traced_checks` stands in for the checks."""
    grid = operator.grid
    drift, covariance = traced_coefficients(sde, phases[:, None], grid.points.reshape(-1, grid.dim))
    if placed:
        drift = place_jumps(sde, grid, phases, drift)
    return _arranged(operator, drift * sde.period, covariance * sde.period)


class TracedChecks(NamedTuple):
    status: Int[Array, ""]
    """Stands for the error that `checked_fields` would raise."""
    placed: Bool[Array, ""]
    """False if the drift has more jumps than a traced call can place."""


@compiled_for_model
def traced_checks(sde: PeriodicSDE, grid: Grid, phases: Float[AnyArray, " times"]) -> TracedChecks:
    points = grid.points.reshape(-1, grid.dim)
    drift, covariance = traced_coefficients(sde, phases[:, None], points)
    finite = jnp.isfinite(drift).all() & jnp.isfinite(covariance).all()
    faults = {Status.NOT_FINITE: ~finite, Status.NOT_PERIODIC: periodicity_mismatch(sde, points)}
    status = jnp.select(list(faults.values()), [np.int32(code) for code in faults])
    return TracedChecks(status, all_jumps_fit(sde, grid, drift))
