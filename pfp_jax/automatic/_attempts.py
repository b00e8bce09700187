"""Trying one method after another, and keeping the best result and a note of each."""

import math
import re
from typing import Any

from jaxtyping import PRNGKeyArray

from pfp_jax.automatic._budget import Budget
from pfp_jax.automatic._exit_grids import grids_serve
from pfp_jax.automatic._grids import Failure, GridSearch
from pfp_jax.automatic._histogram import histogram
from pfp_jax.automatic._marches import march
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._absorbing import absorbing_walls
from pfp_jax.core._density import Density
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._gridded import GridDensity

_WORK_OF_A_TRIAL = {2: 3.0, 3: 12.0}
"""By dimension: a third of what marching takes at the least. A grid this cheap is worth a try."""
_RESOLVED = 0.05
"""Below this error a grid has found the density's features, and finer ones gain fast."""
_WORK_IF_RESOLVED = 20.0
_OVERRUN = 2
"""Such a grid is given up once it has taken this many times the most that it was to take."""
_MARCHINGS_REACH = 0.003
"""Marching seldom beats a grid whose error is below this."""
_LEAST_WORK_OF_NETWORKS = 60.0
"""With less, a network comes no nearer than a histogram."""
_NETWORKS_REACH = 0.03
"""Nor does a network beat a grid whose error is below this."""
_HISTOGRAMS_REACH = 0.1
"""Nor a histogram a result whose error is below this."""
_OWN_ARGUMENTS = frozenset(
    {"sde", "key", "tolerance", "x0", "budget", "drift", "diffusion", "period", "axes"}
)
"""What the caller can change, in `periodic_density` or in the model."""


class Attempts:
    """The result with the least estimated error so far, and a note of each that was tried."""

    def __init__(self) -> None:
        self.best: Any = None
        self.least_error = math.inf
        self.notes: list[dict[str, Any]] = []

    def add(self, u: Density, **size: Any) -> None:
        error = max(u.diagnostics["error_estimate"], u.diagnostics.get("exit_rate_error", 0))
        self.notes.append({"method": u.settings["method"], **size, "error_estimate": error})
        if self.best is None or error <= self.least_error:
            self.best, self.least_error = u, error

    def add_grid(self, found: GridDensity | Failure) -> None:
        if isinstance(found, Failure):
            note = {"method": "direct", "shape": found.shape, "error_estimate": math.inf}
            self.notes.append(note | {"failure": without_foreign_advice(found.message)})
        else:
            self.add(found, shape=found.grid.shape, nodes=len(found._nodal))


def _worth_of_a_grid(attempts: Attempts, dim: int) -> float:
    """The work up to which the next grid is likely to serve sooner than marching would."""
    if dim == 1 or attempts.least_error < _MARCHINGS_REACH:
        return math.inf
    if any("failure" in note for note in attempts.notes):
        return 0.0
    return _WORK_IF_RESOLVED if attempts.least_error < _RESOLVED else _WORK_OF_A_TRIAL[dim]


def _try_grids(found: Survey, tolerance: float, budget: Budget, attempts: Attempts) -> None:
    """The direct solver while it promises to be quick; then marching; then the solver again."""
    grids = GridSearch(found, tolerance, budget)
    # Marching starts from the paths, and would keep their wrong weights of wells.
    if found.burn_in.mixed and not absorbing_walls(found.sde):
        while grids.has_next:
            worth = _worth_of_a_grid(attempts, found.sde.dim)
            if grids.next_work > worth:
                break
            attempts.add_grid(grids.solve(_OVERRUN * worth))
        if attempts.least_error > max(tolerance, _MARCHINGS_REACH):
            u = march(found, tolerance, budget)
            if u is not None:
                attempts.add(u, shape=u.settings["mesh"], steps=u.settings["steps"])
        if attempts.least_error <= tolerance:
            return
    while grids.has_next and (budget.left > 0 or attempts.best is None):
        attempts.add_grid(grids.solve())


def try_methods(found: Survey, key: PRNGKeyArray, tolerance: float, budget: Budget) -> Attempts:
    """Grids, then networks, then a histogram, each only if it may do better than the last."""
    attempts, dim, burn_in = Attempts(), found.sde.dim, found.burn_in

    def may_gain(reach: float) -> bool:
        return dim > 1 and burn_in.mixed and attempts.least_error > max(tolerance, reach)

    # A grid can tell paths that settle slowly from paths that never do, but that takes several
    # solves, which cost too much in three dimensions.
    if dim <= (2 if burn_in.escape else 3) and grids_serve(found):
        _try_grids(found, tolerance, budget, attempts)
    if attempts.best is None and burn_in.escape:
        raise ConvergenceError(str(burn_in.escape))
    may_train = dim > 3 or (may_gain(_NETWORKS_REACH) and budget.left > _LEAST_WORK_OF_NETWORKS)
    if may_train and not absorbing_walls(found.sde):
        from pfp_jax.automatic._networks import networks  # slow to load

        for network in networks(found, key, tolerance, budget):
            attempts.add(network, **{name: network.settings[name] for name in ("steps", "hidden")})
    if attempts.best is None or (dim <= 3 and may_gain(_HISTOGRAMS_REACH)):
        counted = histogram(found, key, budget)
        attempts.add(counted, shape=counted.grid.shape, steps=counted.settings["steps"])
    return attempts


def without_foreign_advice(message: str) -> str:
    """A method's message, less the sentences about arguments that only that method has."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    kept = [text for text in sentences if _OWN_ARGUMENTS.issuperset(re.findall(r"`(\w+)`", text))]
    return " ".join(kept) or message
