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
from pfp_jax.grid_solvers._angles import principal_angles
from pfp_jax.grid_solvers._constraints import fokker_planck_matrix
from pfp_jax.grid_solvers._floquet import floquet
from pfp_jax.grid_solvers._observables import current, harmonics, mean_velocity
from pfp_jax.grid_solvers._project import project
from pfp_jax.grid_solvers._solve import solve
from pfp_jax.sampling._boxes import monte_carlo_at
from pfp_jax.sampling._collocation import collocation_points
from pfp_jax.sampling._histogram import histogram
from pfp_jax.sampling._monte_carlo import monte_carlo
from pfp_jax.sampling._paths import sample_paths

if TYPE_CHECKING:
    from pfp_jax import plot
    from pfp_jax.neural._density import NeuralDensity
    from pfp_jax.neural._recipe import Recipe
    from pfp_jax.neural._train import train

__all__ = [
    "AccuracyWarning",
    "Circle",
    "ConvergenceError",
    "Density",
    "Grid",
    "GridDensity",
    "NeuralDensity",
    "PeriodicSDE",
    "Recipe",
    "TooLargeError",
    "Walls",
    "collocation_points",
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
    "monte_carlo_at",
    "plot",
    "principal_angles",
    "project",
    "sample_paths",
    "solve",
    "train",
]


_LATE = {
    "NeuralDensity": "neural._density",
    "Recipe": "neural._recipe",
    "train": "neural._train",
}


def __getattr__(name: str) -> Any:
    """Load on first use what needs Matplotlib or optax, so that other jobs do not pay for them."""
    if name == "plot":
        return importlib.import_module("pfp_jax.plot")
    if name in _LATE:
        return getattr(importlib.import_module(f"pfp_jax.{_LATE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
