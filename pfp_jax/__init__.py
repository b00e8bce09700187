"""Time-periodic densities and convergence rates of periodically forced SDEs."""

from pfp_jax import models
from pfp_jax._axes import Circle, Walls
from pfp_jax._density import Density
from pfp_jax._errors import AccuracyWarning, ConvergenceError, TooLargeError
from pfp_jax._grid import Grid
from pfp_jax._gridded import GridDensity
from pfp_jax._sde import PeriodicSDE
from pfp_jax.sampling._histogram import histogram
from pfp_jax.sampling._monte_carlo import monte_carlo
from pfp_jax.sampling._paths import sample_paths
