"""Trying one method after another, and keeping the best result and a note of each."""

import math
import re
from typing import Any

from jaxtyping import PRNGKeyArray

from pfp_jax.automatic import _grids
from pfp_jax.automatic._histogram import histogram
from pfp_jax.automatic._survey import Survey
from pfp_jax.core._density import Density
from pfp_jax.core._errors import ConvergenceError

_NETWORKS_REACH = 0.03
"""A network seldom beats a grid whose error is below this."""
_HISTOGRAMS_REACH = 0.1
"""Nor does a histogram beat a result whose error is below this."""
_OWN_ARGUMENTS = frozenset(
    {"sde", "key", "tolerance", "x0", "drift", "diffusion", "period", "axes"}
)
"""What the caller can change, in `periodic_density` or in the model."""


class Attempts:
    """The result with the least estimated error so far, and a note of each that was tried."""

    def __init__(self) -> None:
        self.best: Any = None
        self.least_error = math.inf
        self.notes: list[dict[str, Any]] = []

    def add(self, u: Density, **size: Any) -> None:
        error = u.diagnostics["error_estimate"]
        self.notes.append({"method": u.settings["method"], **size, "error_estimate": error})
        if self.best is None or error <= self.least_error:
            self.best, self.least_error = u, error

    def add_failure(self, failure: _grids.Failure) -> None:
        note = {"method": "direct", "shape": failure.shape, "error_estimate": math.inf}
        self.notes.append(note | {"failure": without_foreign_advice(failure.message)})


def try_methods(found: Survey, key: PRNGKeyArray, tolerance: float, progress: bool) -> Attempts:
    """Grids, then networks, then a histogram, each only if it may do better than the last."""
    attempts, dim, burn_in = Attempts(), found.sde.dim, found.burn_in

    def may_gain(reach: float) -> bool:
        return dim > 1 and burn_in.mixed and attempts.least_error > max(tolerance, reach)

    # A grid can tell paths that settle slowly from paths that never do, but that takes several
    # solves, which cost too much in three dimensions.
    if dim <= (2 if burn_in.escape else 3):
        for u in _grids.solutions(found, tolerance, progress):
            if isinstance(u, _grids.Failure):
                attempts.add_failure(u)
            else:
                attempts.add(u, shape=u.grid.shape, nodes=len(u._nodal))
    if attempts.best is None and burn_in.escape:
        raise ConvergenceError(str(burn_in.escape))
    if attempts.best is None or may_gain(_NETWORKS_REACH):
        from pfp_jax.automatic._networks import networks  # slow to load

        for network in networks(found, key, tolerance, progress):
            attempts.add(network, **{name: network.settings[name] for name in ("steps", "hidden")})
    if dim <= 3 and may_gain(_HISTOGRAMS_REACH):
        counted = histogram(found, key, progress)
        attempts.add(counted, shape=counted.grid.shape, steps=counted.settings["steps"])
    return attempts


def without_foreign_advice(message: str) -> str:
    """A method's message, less the sentences about arguments that only that method has."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    kept = [text for text in sentences if _OWN_ARGUMENTS.issuperset(re.findall(r"`(\w+)`", text))]
    return " ".join(kept) or message
