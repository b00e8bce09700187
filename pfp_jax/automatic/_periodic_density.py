"""The one call that needs nothing but the model."""

import dataclasses
import math
import re
from typing import Any

from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._tracing import untraced
from pfp_jax.automatic import _grids
from pfp_jax.automatic._histogram import histogram
from pfp_jax.automatic._survey import Survey, survey
from pfp_jax.automatic._verify import verify
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._density import Density
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _settling

_LEAST_TOLERANCE = 1e-6
_NETWORKS_REACH = 0.03
"""A network seldom beats a grid whose error is below this."""
_HISTOGRAMS_REACH = 0.1
_OWN_ARGUMENTS = frozenset(
    {"sde", "key", "tolerance", "x0", "drift", "diffusion", "period", "axes"}
)
"""What the caller can change, in this call or in the model."""


def periodic_density(
    sde: PeriodicSDE,
    *,
    key: PRNGKeyArray,
    tolerance: float = 0.01,
    x0: Any = None,
    progress: bool = True,
) -> Density:
    """The time-periodic density of a model, with the box, resolution and method chosen for you.

    A pilot run finds the scales, a time step, the burn-in and the box. Up to three dimensions the
    direct solver then refines its grid; above that, or if no affordable grid will do, networks are
    trained. A density too rough for both gets a histogram. Fresh paths check the answer. Printing
    the result shows what was chosen.

    Args:
        tolerance: the relative L2 error to aim for. A result that misses it comes with a warning.
        x0: where the pilot run starts, one state or several. By default, near the origin.

    Returns:
        A `GridDensity` or a `NeuralDensity`. Its diagnostics hold `error_estimate`, the largest
        `path_difference` with its `path_standard_error`, and `mixed`. Its settings hold `method`,
        `bounds`, `dt`, `burn_in`, the check's own `check_dt`, and all `attempts`, each with its
        size and error, and its `failure` if it did not converge.

    Raises:
        ConvergenceError: if the paths explode, or the model has no periodic density.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    key = _checks.random_key(key)
    if not _LEAST_TOLERANCE <= _checks.positive("tolerance", tolerance) < 1:
        raise ValueError(
            f"`tolerance` is a relative error, from {_LEAST_TOLERANCE:g} to below 1, but got "
            f"{tolerance!r}. Write 0.01 for 1%."
        )
    _checks.dimension(sde.dim)
    sde = sde._checked()
    for name, traced in (("sde", has_tracers(sde)), ("key", is_traced(key)), ("x0", is_traced(x0))):
        if traced:
            raise TypeError(
                f"`{name}` is traced by jit, grad or vmap, where nothing can be chosen from "
                f"values. Call periodic_density outside, then pfp.solve(sde, result.grid) inside."
            )
    with untraced():
        return _periodic_density(sde, key, tolerance, x0, progress)


def _periodic_density(
    sde: PeriodicSDE, key: PRNGKeyArray, tolerance: float, x0: Any, progress: bool
) -> Density:
    seed = _noise.seed_of(key)
    found = survey(sde, seed, x0, progress)
    best, attempts = _best(found, key, tolerance, progress)
    estimate, mixed = best.diagnostics["error_estimate"], found.burn_in.mixed
    allowed = min(max(estimate, tolerance), 1)
    verdict = verify(best, found, allowed, _noise.generator(seed, 1), progress)

    # The solver's warnings have fixed limits, which `tolerance` replaces.
    solved = best.settings["method"] == "direct"
    warnings = list(best.diagnostics["warnings"]) * (not solved or estimate > tolerance)
    if verdict.excess > allowed:
        warnings.append(
            f"The density disagrees with independent paths by {verdict.difference:.2g}, where the "
            f"method estimates its error as {estimate:.2g}. Do not rely on it: compare with "
            f"pfp.monte_carlo, and check that the model is smooth in x."
        )
    if tolerance < (estimate := max(estimate, verdict.excess)) < math.inf:
        warnings.append(_missed(best.settings["method"], estimate, tolerance))
    if solved:
        warnings += _settling.lost_warnings(found.ensemble) + _unmixed(found)
    settings = dict(best.settings) | {
        "automatic": True,
        "seed": seed,
        "tolerance": float(tolerance),
        "bounds": best.grid.bounds if isinstance(best, GridDensity) else best.bounds,
        "dt": found.dt,
        "check_dt": found.ensemble.clock.dt,
        "burn_in": found.burn_in.time,
        "added_walls": [
            (i, a.low, a.high) for i, a in enumerate(found.sde.axes) if a and a != sde.axes[i]
        ],
        "attempts": attempts,
    }
    diagnostics = dict(best.diagnostics) | {
        "error_estimate": estimate,
        "path_difference": verdict.difference,
        "path_standard_error": verdict.standard_error,
        "mixed": mixed and best.diagnostics.get("mixed", True),
        "warnings": warn(*map(_without_foreign_advice, warnings)),
    }
    return dataclasses.replace(best, settings=Record(**settings), diagnostics=Record(**diagnostics))


def _best(
    found: Survey, key: PRNGKeyArray, tolerance: float, progress: bool
) -> tuple[Any, list[dict[str, Any]]]:
    """The result with the least estimated error, and a note of each that was tried."""
    best: Any = None
    attempts, least, dim = [], math.inf, found.sde.dim

    def consider(u: Any, size: dict[str, Any]) -> None:
        nonlocal best, least
        error = u.diagnostics["error_estimate"]
        attempts.append({"method": u.settings["method"], **size, "error_estimate": error})
        if best is None or error <= least:
            best, least = u, error

    # A grid can tell paths that settle slowly from paths that never do, but only a cheap one.
    mixed, spreading = found.burn_in.mixed, found.burn_in.escape
    for u in _grids.solutions(found, tolerance, progress) if dim <= 3 - bool(spreading) else ():
        if isinstance(u, _grids.Failure):
            failure = _without_foreign_advice(u.message)
            attempts.append(
                {
                    "method": "direct",
                    "shape": u.shape,
                    "error_estimate": math.inf,
                    "failure": failure,
                }
            )
        else:
            consider(u, {"shape": u.grid.shape, "nodes": len(u._nodal)})
    if best is None and spreading:
        raise ConvergenceError(str(spreading))
    if best is None or (dim > 1 and mixed and least > max(tolerance, _NETWORKS_REACH)):
        from pfp_jax.automatic._networks import networks  # slow to load

        for network in networks(found, key, tolerance, progress):
            consider(network, {name: network.settings[name] for name in ("steps", "hidden")})
    if 1 < dim <= 3 and mixed and least > max(tolerance, _HISTOGRAMS_REACH):
        counted = histogram(found, key, progress)
        consider(counted, {"shape": counted.grid.shape, "steps": counted.settings["steps"]})
    return best, attempts


def _without_foreign_advice(message: str) -> str:
    """A method's message, less the sentences about arguments that only that method has."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join(s for s in sentences if _OWN_ARGUMENTS.issuperset(re.findall(r"`(\w+)`", s)))


def _missed(method: str, estimate: float, tolerance: float) -> str:
    fix = {
        "direct": "pfp.solve on a larger grid than the result's",
        "neural": "pfp.train for longer, with wider layers",
        "monte-carlo": "pfp.monte_carlo on a finer grid; expectations err far less than values",
    }[method]
    return (
        f"The estimated error is {estimate:.2g}, above `tolerance` = {tolerance:.2g}, at the "
        f"largest size that is tried automatically. Raise `tolerance`, or call {fix}."
    )


def _unmixed(found: Survey) -> list[str]:
    message = (
        f"Paths have not mixed after a time of {found.burn_in.time:.4g}, so the system takes "
        f"longer than that to reach this density, and the weights of its wells rest on the grid "
        f"alone. pfp.floquet gives the rate."
    )
    return [] if found.burn_in.mixed else [message]
