"""What to tell the user when a solution on a grid cannot be trusted."""

import numpy as np

from pfp_jax.core._grid import Grid
from pfp_jax.grid_solvers._assessment import MAX_STRAY_MASS, Errors
from pfp_jax.grid_solvers._exit_rates import RateErrors
from pfp_jax.linalg._superlu import SINGULAR

MORE_ELEMENTS = (
    "Time is not refined under jit or vmap, or when `elements` is given. Pass a larger number of "
    '`elements`, or those that a plain call chose: elements=result.settings["elements"].'
)
_ROUNDING_LIFETIME = 1e6
"""In periods. With a mode as slow as this, a solve that stalls has most likely met rounding."""


def _separated_wells(amplification: float) -> str:
    return (
        f"The slowest mode lasts {amplification:.1g} periods or more, so the weights of separated "
        f"wells are lost in rounding, or are not unique. Add noise, or put walls around one well."
    )


def not_converged(residual: float, needed: float, iterations: int, amplification: float) -> str:
    if np.isnan(residual):
        return SINGULAR
    remedy = (
        "Raise `max_iterations`. If it stalls, the grid is too coarse for the density: refine its "
        "`shape`, or lower `order`."
    )
    if amplification > _ROUNDING_LIFETIME:
        remedy = _separated_wells(amplification)
    return (
        f"The solve did not converge: residual {residual:.2g} after {iterations} iterations, where "
        f"{needed:.2g} was needed. {remedy}"
    )


def _cut_off(errors: Errors, grid: Grid) -> str:
    if errors.in_outer_wells > max(MAX_STRAY_MASS, 2 * errors.tails.sum()):
        return (
            f"The box cuts off mass: the drift has wells beyond its edges, which hold roughly "
            f"{errors.in_outer_wells:.1g} of it. Widen the grid's `bounds`. If the wells never "
            f"end, the model has no periodic density, unless they repeat exactly and the "
            f"coordinate is an angle, to be declared in `axes`."
        )
    side, axis = divmod(int(errors.tails.argmax()), grid.dim)
    return (
        f"The box cuts off mass: roughly {errors.mass_outside:.1g} of it would lie outside, most "
        f"of that {('below', 'above')[side]} {grid.bounds[axis][side]:g} in coordinate {axis}. "
        f"Widen the grid's `bounds` there. If no box is wide enough, the model has no periodic "
        f"density."
    )


def messages(
    errors: Errors, grid: Grid, fixed_elements: bool, of_rates: RateErrors | None = None
) -> list[str]:
    """Why a solve failed, or else each of its warnings."""
    if not errors.converged:
        ended = errors.residual, errors.needed_residual, errors.iterations, errors.amplification
        return [not_converged(*ended)]
    faults, (in_space, in_time, _), found = errors.faults, errors.parts, []
    if faults.separated_wells:
        found.append(_separated_wells(errors.amplification))
    if faults.cut_off:
        found.append(_cut_off(errors, grid))
    if faults.coarse_in_space:
        axis = int(np.argmax(errors.roughness))
        found.append(
            f"The grid is too coarse: the error is about {in_space:.2g} and the negative mass "
            f"{errors.negative_mass:.2g}. Raise its `shape`, first from {grid.shape[axis]} to "
            f"{2 * grid.shape[axis]} cells along coordinate {axis}, or tighten its `bounds`."
        )
    remedy = MORE_ELEMENTS if fixed_elements else "Raise the grid's `layers`."
    if faults.coarse_in_time:
        found.append(
            f"The period is not resolved: the error in time is about {in_time:.2g}. {remedy}"
        )
    return found if found or of_rates is None else of_rates.messages(remedy)
