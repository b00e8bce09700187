"""The options that `evolve` and `first_passage` share, and the choice between a grid and paths."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._tracing import untraced, without_derivatives
from pfp_jax.core import _checks
from pfp_jax.core._errors import ConvergenceError, TooLargeError, quietly, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Result
from pfp_jax.grid_solvers._backends import Backend

R = TypeVar("R", bound=Result)
Method = Literal["grid", "paths"]

_MOST_DIMENSIONS = 3
_WORSE_THAN_PATHS = 0.01
"""A grid that missed its tolerance, and errs by more than this, is worth a run of paths."""


class NoGridServes(ValueError):
    """A grid cannot hold this law, though paths can."""


class Options(NamedTuple):
    key: PRNGKeyArray | None
    grid: Grid | None
    method: Method | None
    tolerance: float | None
    progress: bool
    focus: Any
    order: int
    max_iterations: int
    backend: Backend | None
    elements: Any
    steps: int | None
    vectors: int | None
    paths: int | None
    dt: float | None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        options = cls(*(arguments[name] for name in cls._fields))
        _checks.choice("method", options.method, (None, "grid", "paths"))
        if options.tolerance is not None:
            _checks.relative_tolerance(options.tolerance)
        if options.key is not None:
            _checks.random_key(options.key)
        return options


def checked_time(name: str, value: Any, may_be_negative: bool = True) -> Any:
    """A float, or one traced number."""
    known = without_derivatives(value)
    if is_traced(known) and np.ndim(value) == 0:
        return value
    check = _checks.finite if may_be_negative else functools.partial(_checks.positive, or_zero=True)
    number = check(name, known)
    return value if is_traced(value) else number


def reason_for_paths(dim: int, options: Options, **only_for_paths: Any) -> str:
    """Why no grid is to be tried, if there is a reason."""
    if dim > _MOST_DIMENSIONS:
        return f"`sde` has dim={dim}, too many for a grid"
    for name, value in ({"paths": options.paths, "dt": options.dt} | only_for_paths).items():
        if value is not None:
            return f"`{name}` was given, which only paths can use"
    return '`method` is "paths"' if options.method == "paths" else ""


def by_best_method(
    options: Options,
    reason: str,
    is_followed: bool,
    on_grid: Callable[[], R],
    by_paths: Callable[[], R],
) -> R:
    """Paths if there is a `reason`. Else a grid, unless it fails and paths do better.

    `is_followed` says whether JAX is tracing any of the problem.
    """
    wants_grid = options.grid is not None or options.method == "grid"
    if reason and wants_grid:
        raise ValueError(f'{reason}. Leave out `grid` and method="grid", and pass a `key`.')
    if reason and options.key is None:
        raise TypeError(f"{reason}, so paths need a `key`. Pass key=jax.random.key(0).")
    is_followed |= is_traced(options.key)
    if reason and is_followed:
        raise TypeError(
            f"{reason}, and paths choose their step from values, so jit, vmap and grad cannot "
            f"trace the call. Make it outside, or trace pfp.sample_paths."
        )
    if not reason and (wants_grid or is_followed or options.key is None):
        return on_grid()
    with untraced(), quietly():
        best = by_paths() if reason else _better(on_grid, by_paths)
    warn(*best.diagnostics["warnings"])
    return best


def _better(on_grid: Callable[[], R], by_paths: Callable[[], R]) -> R:
    def error(result: R) -> float:
        return np.nan_to_num(result.diagnostics["error_estimate"], nan=np.inf)

    try:
        found = on_grid()
    except (ConvergenceError, NoGridServes, TooLargeError):
        return by_paths()
    if not found.diagnostics["warnings"] or error(found) < _WORSE_THAN_PATHS:
        return found
    try:
        return min(found, by_paths(), key=error)
    except (ConvergenceError, TooLargeError):
        return found
