"""The one call that needs nothing but the model."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._devices import single_threaded_blas
from pfp_jax._runtime._tracing import untraced
from pfp_jax.automatic._attempts import Attempts, try_methods, without_foreign_advice
from pfp_jax.automatic._budget import Budget, step_cost
from pfp_jax.automatic._survey import Survey, survey
from pfp_jax.automatic._verify import Verdict, verify
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._density import Density, Points
from pfp_jax.core._errors import warn
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._identity import digest, model_digest
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _settling
from pfp_jax.sampling._streams import SHARDS_SETTING, shard_count

_LEAST_TOLERANCE = 1e-10
_MAX_DIMENSIONS_WITH_EXITS = 4
"""Networks have no rule for absorbing walls, and beyond this a histogram is too coarse."""
_COMPILING = 2.0
"""The pilot run's work, apart from its steps."""
_CHECK_SHARE = 0.05
"""Of the budget: what the check may take when the solve has left less."""


@keeps_names
def periodic_density(
    sde: PeriodicSDE,
    *,
    key: PRNGKeyArray,
    tolerance: float = 0.01,
    x0: Points | None = None,
    budget: float | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> Density:
    """The time-periodic density of a model, with the box, resolution and method chosen for you.

        ∂ₜu = −∇·(fu) + ½∇∇:(Σu),    u(t + T) = u(t),    ∫u dx = 1,    Σ = σσᵀ.

    A pilot run finds the scales, a time step, the burn-in and the box. Up to three dimensions the
    direct solver then refines its grid, or a thin density is marched along the drift on the cells
    that hold its mass. Above that, networks are trained. A density too rough for all these gets a
    histogram. Fresh paths check the answer. Printing the result shows what was chosen.

    With walls that reset, `exit_rate` reads the firing rate from the result, and the tolerance
    holds for that too. With walls that only absorb, the result is the quasi-stationary density.

    Args:
        sde: the model. It may not be traced: under `jit`, `vmap` or `grad`, use `solve`.
        key: from `jax.random.key`. It seeds the paths, and so fixes the answer.
        tolerance: the relative L2 error to aim for. A result that misses it comes with a warning.
        x0: where the pilot run starts, one state or several. By default, near the origin.
        budget: the most work to do, in units of about a second on two CPU cores: by default 180 up
            to three dimensions, and 360 above. It is counted and not timed, so a key still fixes
            the answer.
        checkpoint: a file in which to keep each finished grid. The same call then goes on from it.
        checkpoint_every: the seconds between the saves of a network or a histogram, which keep
            files of their own beside that one.
        progress: whether to say what is tried next, and why.

    Returns:
        A `GridDensity` or a `NeuralDensity`. Its diagnostics hold `error_estimate`, the largest
        `path_difference` with its `path_standard_error`, `mixed` and `work`. Its settings hold
        `method`, `bounds`, `dt`, `burn_in`, the check's own `check_dt`, and all `attempts`, each
        with its size and error, and its `failure` if it did not converge.

    Raises:
        ConvergenceError: if the paths explode, or the model has no periodic density.

    Examples:
        For dX = (sin t − X) dt + dW the mean is (sin t − cos t) / 2.

        >>> u = pfp.periodic_density(pfp.models.linear(), key=jax.random.key(0))
        >>> print(f"{u.expect(lambda x: x[0], t=0.0):.2f}, by {u.settings['method']}")
        -0.50, by direct
    """
    _checks.instance("sde", sde, PeriodicSDE)
    if sde.dim > _MAX_DIMENSIONS_WITH_EXITS:
        method = f"Above {_MAX_DIMENSIONS_WITH_EXITS} dimensions, pfp.periodic_density"
        refuse_absorbing(sde, method, "Use pfp.average, pfp.sample_paths or pfp.first_passage.")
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
    with untraced(), single_threaded_blas():
        store = Checkpoint(checkpoint, checkpoint_every)
        work = Budget(budget, sde.dim, progress, store)
        store.expect(
            lambda: _identity(sde, key, x0) | {"tolerance": tolerance, "budget": work.total}
        )
        return _periodic_density(sde, key, tolerance, x0, work)


def _identity(sde: PeriodicSDE, key: PRNGKeyArray, x0: Points | None) -> dict[str, Any]:
    """What fixes the pilot run, which a resumed call repeats."""
    starts = None if x0 is None else _settling.as_starts("x0", x0, sde)
    anchors = np.ones(sde.dim) if starts is None else starts
    return {
        "method": "periodic_density",
        "model": model_digest(sde, anchors),
        "seed": _noise.seed_of(key),
        "x0": None if starts is None else digest(starts),
        SHARDS_SETTING: shard_count(),
    }


def _periodic_density(
    sde: PeriodicSDE, key: PRNGKeyArray, tolerance: float, x0: Points | None, budget: Budget
) -> Density:
    seed = _noise.seed_of(key)
    found = survey(sde, seed, x0, budget.progress)
    budget.spend(_COMPILING + found.steps * step_cost(found.sde))
    attempts = try_methods(found, key, tolerance, budget)
    most_work = min(budget.spent, max(budget.left, _CHECK_SHARE * budget.total))
    best = attempts.best
    allowed = min(max(attempts.least_error, tolerance), 1)
    verdict = verify(best, found, allowed, _noise.generator(seed, 1), budget, most_work)
    warnings = _warnings(attempts, found, verdict, allowed, tolerance)
    settings = dict(best.settings) | {
        "automatic": True,
        "seed": seed,
        "tolerance": float(tolerance),
        "budget": budget.total,
        "bounds": best.grid.bounds if isinstance(best, GridDensity) else best.bounds,
        "dt": found.dt,
        "check_dt": found.ensemble.clock.dt,
        "burn_in": found.burn_in.time,
        "added_walls": _added_walls(sde, found.sde),
        "attempts": attempts.notes,
    }
    diagnostics = (
        dict(best.diagnostics)
        | verdict.diagnostics
        | {
            "error_estimate": max(attempts.least_error, verdict.excess),
            "path_difference": verdict.difference,
            "path_standard_error": verdict.standard_error,
            "work": budget.spent,
            "mixed": found.burn_in.mixed and best.diagnostics.get("mixed", True),
            "warnings": warn(*map(without_foreign_advice, warnings)),
        }
    )
    return dataclasses.replace(best, settings=Record(**settings), diagnostics=Record(**diagnostics))


def _added_walls(given: PeriodicSDE, used: PeriodicSDE) -> list[tuple[int, float, float]]:
    pairs = enumerate(zip(given.boundaries, used.boundaries, strict=True))
    return [(index, new.low, new.high) for index, (old, new) in pairs if new != old]


def _warnings(
    attempts: Attempts, found: Survey, verdict: Verdict, allowed: float, tolerance: float
) -> list[str]:
    method, estimate, warnings = attempts.best.settings["method"], attempts.least_error, []
    # The direct solver's warnings have fixed limits, which `tolerance` replaces.
    if method != "direct" or estimate > tolerance:
        warnings += attempts.best.diagnostics["warnings"]
    if verdict.excess > allowed:
        warnings.append(
            f"The density disagrees with independent paths by {verdict.difference:.2g}, where the "
            f"method estimates its error as {estimate:.2g}. Do not rely on it: compare with "
            f"pfp.monte_carlo, and check that the model is smooth in x."
        )
    estimate = max(estimate, verdict.excess)
    if tolerance < estimate < math.inf:
        warnings.append(_missed(method, estimate, tolerance))
    if method in ("direct", "marching"):  # the others report on paths of their own
        warnings += _settling.lost_warnings(found.ensemble)
        if not found.burn_in.mixed:
            warnings.append(
                f"Paths have not mixed after a time of {found.burn_in.time:.4g}, so the system "
                f"takes longer than that to reach this density, and the weights of its wells rest "
                f"on the grid alone. pfp.floquet gives the rate."
            )
    return warnings


def _missed(method: str, estimate: float, tolerance: float) -> str:
    fix = {
        "direct": "pfp.solve on a larger grid than the result's",
        "marching": "pfp.monte_carlo, whose expectations need no fine grid",
        "neural": "pfp.train for longer, with wider layers",
        "monte-carlo": "pfp.monte_carlo on a finer grid; expectations err far less than values",
    }[method]
    return (
        f"The estimated error is {estimate:.2g}, above `tolerance` = {tolerance:.2g}, at the "
        f"largest size that the budget and the memory allow. Raise `tolerance` or `budget`, or "
        f"call {fix}."
    )
