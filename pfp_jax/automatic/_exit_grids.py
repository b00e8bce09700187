"""What absorbing walls ask of a grid that is chosen for the user."""

import numpy as np
from jaxtyping import Float

from pfp_jax.automatic._survey import OUTWARD, Box, Survey, within_axes
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._coefficients import drift_and_variances, is_steady
from pfp_jax.core._forcing import sample_phases
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._frame import Frame
from pfp_jax.grid_solvers._walled import has_waits_among_walls

LINE_AIM = 1e-6
"""On a line a rate is cheap to get this well, and its response to weak forcing needs that."""
_LINE_UNKNOWNS = 2**16
"""Beyond so many values it is no longer cheap, and only the tolerance counts."""
_LINE_CELLS = (384, 4096)
"""The fewest and the most of a first grid."""
_CELLS_IN_LAYER = 4
"""Within √(Σ/2ω) of the wall, which is as deep as a fast forcing is felt."""
_MARGIN = 0.25
"""Of the paths' own box, beyond a reset or a wall's travel that they may have missed."""


def box_among_walls(survey: Survey) -> Box:
    """The paths' box, made to end on each absorbing wall and to hold each reset."""
    sde, box = survey.sde, survey.box.copy()
    for axis, walls in absorbing_walls(sde).items():
        ends = walls.ends_at(sde.period * (sample_phases() if walls.moves else np.zeros(1)))
        needed = [*np.compress(walls.absorbs, ends, axis=0).ravel(), *[walls.reset] * walls.resets]
        margin = _MARGIN * np.ptp(box[:, axis]) * OUTWARD[:, 0]
        low, high = margin + np.array([min(needed), max(needed)])
        box[:, axis] = min(box[0, axis], low), max(box[1, axis], high)
    return within_axes(sde, box)


def grids_serve(survey: Survey) -> bool:
    sde = survey.sde
    if not absorbing_walls(sde):
        return True
    faults = Frame(sde, Grid(box_among_walls(survey).T, 6)).faults()
    return not (has_waits_among_walls(sde) or any(faults.values()))


def is_line_with_exit(sde: PeriodicSDE) -> bool:
    return sde.dim == 1 and bool(absorbing_walls(sde))


def cells_on_line(survey: Survey, box: Box) -> Float[np.ndarray, "1"]:
    sde, cloud = survey.sde, survey.cloud
    variance = drift_and_variances(sde, cloud.phases, cloud.states)[1].mean()
    layer = np.inf if is_steady(sde) else np.sqrt(variance * sde.period / (4 * np.pi))
    return np.clip(_CELLS_IN_LAYER * np.ptp(box, axis=0) / layer, *_LINE_CELLS)


def aim_of_rate(u: GridDensity, tolerance: float) -> float:
    """For the flux through the walls, and for the tails that the box cuts off."""
    is_cheap = u.dim == 1 and "exit_rate_error" in u.diagnostics and u._nodal.size < _LINE_UNKNOWNS
    return min(tolerance, LINE_AIM) if is_cheap else tolerance
