"""Time-periodic densities and convergence rates of periodically forced SDEs."""

import importlib
from typing import TYPE_CHECKING, Any

from pfp_jax import coupling, models
from pfp_jax._axes import Circle, Walls
from pfp_jax._density import Density
from pfp_jax._errors import AccuracyWarning, ConvergenceError, TooLargeError
from pfp_jax._grid import Grid
from pfp_jax._gridded import GridDensity
from pfp_jax._sde import PeriodicSDE
from pfp_jax.coupling._fit import fit_rate
from pfp_jax.coupling._times import coupling_times
from pfp_jax.grid_solvers._constraints import fokker_planck_matrix
from pfp_jax.grid_solvers._floquet import floquet
from pfp_jax.grid_solvers._observables import current, harmonics, mean_velocity
from pfp_jax.grid_solvers._project import project
from pfp_jax.grid_solvers._solve import solve
from pfp_jax.sampling._histogram import histogram
from pfp_jax.sampling._monte_carlo import monte_carlo
from pfp_jax.sampling._paths import sample_paths

if TYPE_CHECKING:
    from pfp_jax import plot

__all__ = [
    "AccuracyWarning",
    "Circle",
    "ConvergenceError",
    "Density",
    "Grid",
    "GridDensity",
    "PeriodicSDE",
    "TooLargeError",
    "Walls",
    "coupling",
    "coupling_times",
    "current",
    "fit_rate",
    "floquet",
    "fokker_planck_matrix",
    "harmonics",
    "histogram",
    "mean_velocity",
    "models",
    "monte_carlo",
    "plot",
    "project",
    "sample_paths",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Load `pfp.plot` on first use, so that batch jobs do not pay for Matplotlib."""
    if name == "plot":
        return importlib.import_module("pfp_jax.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
