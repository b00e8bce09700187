"""What the statistics of a solved density share: their checks, and the verdict on their error."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._errors import warn
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._results import Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements
from pfp_jax.grid_solvers._assessment import MAX_ERROR
from pfp_jax.grid_solvers._backends import SolverOptions, reported
from pfp_jax.grid_solvers._equations import route_of
from pfp_jax.grid_solvers._solve import solve

Scalar = Float[AnyArray, ""]


class Estimate(float):
    """A float that also has `error`, an estimate of how far it may be from the truth.

    Arithmetic on it gives a plain float.

    Args:
        value: the number.
        error: its estimated error, in the same unit.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> rate = pfp.entropy_production(sde, u)  # exactly 1/2
        >>> print(abs(rate - 0.5) < rate.error < 1e-3)
        True
    """

    error: float

    def __new__(cls, value: float, error: float = math.nan) -> Self:
        number = super().__new__(cls, value)
        number.error = float(error)
        return number

    def _repr_html_(self) -> str:
        return f"{self:.8g} ± {self.error:.2g}"


def finite_array(name: str, values: Any) -> Float[AnyArray, "*shape"]:
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` must be one or more finite, real numbers in the model's units, but got "
            f"{values!r}."
        )
    return array.astype(float)


def solved(sde: PeriodicSDE, density: GridDensity, method: str) -> GridDensity:
    """A density that solves the model's equations on its own grid."""
    check_density(sde, density)
    refuse_absorbing(sde, method, "See pfp.first_passage and pfp.average.")
    if isinstance(density._timeline, Elements) and density.dim == sde.dim:
        return density
    if density.settings.get("automatic"):
        return solve(sde, density.grid, progress=False)
    raise ValueError(
        f"{method} needs a `density` that solves the model's equations, and this one comes from "
        f"{density.settings.get('method')!r}. Pass pfp.solve(sde, density.grid)."
    )


def too_rough(what: str, relative_error: float) -> str:
    if not math.isfinite(relative_error):
        return f"{what} is not finite. Make the same call outside jit, vmap and grad to see why."
    return (
        f"{what} changes by {relative_error:.2g} of its size on a coarser grid in a smaller box. "
        f"Solve this same model with more cells, more `layers` or wider `bounds`."
    )


def verdict(
    density: GridDensity, relative_error: Scalar, explain: Callable[[float], str]
) -> dict[str, Any]:
    """The diagnostics of a statistic. A traced one warns from the host, as `solve` does."""
    if not is_traced(relative_error):
        error = float(relative_error)
        warnings = () if error <= MAX_ERROR else warn(explain(error))
        return {"relative_error": error, "warnings": warnings}
    error = jax.lax.stop_gradient(relative_error)
    status = jnp.where(error <= MAX_ERROR, np.int32(Status.OK), np.int32(Status.INACCURATE))
    options = SolverOptions(0.0, 0, progress=False, backend=route_of(density))
    status = reported(status, error, lambda error: [explain(float(error))], options)
    status = jnp.where(jnp.isfinite(error), status, np.int32(Status.NOT_CONVERGED))
    return {"relative_error": error, "status": status, "warnings": ()}


def as_number(
    what: str, density: GridDensity, value: AnyArray, rough: AnyArray, floor: Scalar = 0.0
) -> AnyArray:
    """An `Estimate` if it is one concrete number. Below `floor` a value counts as zero."""
    error = abs(value - rough)
    size = abs(value).max() + floor + np.finfo(np.float32).tiny
    ending = verdict(density, error.max() / size, lambda error: too_rough(what, error))
    if "status" in ending:  # reading it also keeps jit from dropping the warning
        return jnp.where(ending["status"] > Status.INACCURATE, jnp.nan, value)
    return value if np.ndim(value) else Estimate(value, error)


def grid_settings(density: GridDensity) -> dict[str, Any]:
    grid = density.grid
    return {"bounds": grid.bounds, "shape": grid.shape, "layers": grid.layers}
