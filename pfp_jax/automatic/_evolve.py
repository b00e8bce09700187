"""The law at later times, from any start."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.automatic._question import Errors, Marginals, Question
from pfp_jax.automatic._transient_grids import answer, checked
from pfp_jax.automatic._transient_options import (
    Method,
    Options,
    by_best_method,
    checked_time,
    reason_for_paths,
)
from pfp_jax.automatic._transient_paths import journey_of, records_of
from pfp_jax.automatic._transient_results import END_SLACK, Evolution
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import resetting_walls
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._grid import Grid
from pfp_jax.core._names import keeps_names
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._start import Start
from pfp_jax.grid_solvers._backends import Backend
from pfp_jax.grid_solvers._grid_evolution import GridLaw, differences, evolved, snapshots
from pfp_jax.grid_solvers._grid_passage import marginals_of
from pfp_jax.sampling._evolution import evolution_by_paths

_JUDGED_SHARE = 1 / 4
"""Of the duration: from then on a given grid is judged, since none resolves a point at once."""
_EARLY_PROBES, _LATER_PROBES = 16, 6
"""Errors are measured at so many edges of the opening, and twice so many later times."""
_PATH_SPREAD, _MOST_PATHS = 2.5, 2**19
"""For a `tolerance`: two standard errors with room for the bias, and the most paths to keep."""


class _Densities(Question[GridLaw]):
    solve = staticmethod(evolved)

    def __init__(self, duration: Float[ArrayLike, ""]) -> None:
        self._duration = without_derivatives(duration)
        self._since = _JUDGED_SHARE * self._duration

    def planned(self, since: float) -> None:
        self._since = min(since, self._duration)

    def _later_ages(self) -> Float[AnyArray, " probes"]:
        """From `_since` to the end, both evenly and geometrically."""
        xp, shares = namespace(self._duration), np.linspace(0, 1, _LATER_PROBES)
        even = self._since + (self._duration - self._since) * shares
        return xp.concatenate([even, self._since ** (1 - shares) * self._duration**shares])

    def compare(self, fine: GridLaw, coarse: GridLaw) -> tuple[Errors, Any]:
        xp, edges = namespace(fine), fine.course.opening.edges * fine.cells.period
        last = xp.searchsorted(edges, xp.minimum(self._since, edges[-1]))
        early = edges[xp.round(np.linspace(0, 1, _EARLY_PROBES) * last).astype(int)]
        ages = xp.concatenate([xp.minimum(early, self._since), self._later_ages()])
        errors, order = differences(fine, coarse, fine.t0 + ages), xp.argsort(ages)
        return {"space_error": errors[_EARLY_PROBES:].max()}, xp.stack([ages, errors])[:, order]

    def marginals(self, found: GridLaw) -> Marginals:
        return marginals_of(found.cells.grid, snapshots(found, found.t0 + self._later_ages()))


@keeps_names
def evolve(
    sde: PeriodicSDE,
    start: Any,
    duration: Float[ArrayLike, ""],
    t0: Float[ArrayLike, ""] = 0.0,
    *,
    key: PRNGKeyArray | None = None,
    grid: Grid | None = None,
    method: Method | None = None,
    tolerance: float | None = None,
    progress: bool = True,
    focus: Any = None,
    order: int = 8,
    max_iterations: int = 1000,
    backend: Backend | None = None,
    elements: int | Sequence[float] | None = None,
    steps: int | None = None,
    vectors: int | None = None,
    paths: int | None = None,
    dt: float | None = None,
    times: Float[ArrayLike, " times"] | Sequence[float] | None = None,
) -> Evolution:
    """The density at later times, from a given start.

        ∂ₜu = −∇·(fu) + ½∇∇:(Σu),    u(t0) = start,    t0 ≤ t ≤ t0 + duration.

    The model need have no periodic density. Up to three dimensions a grid is used, and time and
    memory stop growing with the duration once the slowest modes are known. It has derivatives with
    respect to the model, its absorbing walls, the start and the times, and on a given `grid` it
    works under `jax.jit` and `jax.vmap`. Paths serve more dimensions, walls that reset, and
    whatever no affordable grid does.

    Args:
        sde: the model.
        start: a state; an array of equally likely states; a density, which is read at t0; or a
            JAX function of x that is proportional to a density. It is cut off at the walls.
        duration: how long to follow it.
        t0: the time of the start, which sets the phase of the forcing.
        key: for paths. A grid needs none.
        grid: the cells. An end of its box on the side of an absorbing wall is moved to that wall.
            By default the box and the cells are chosen.
        method: "grid" or "paths", to allow only that one.
        tolerance: the relative L2 error to aim for: by default 1e-5, 1e-3 and 1e-2 in one, two and
            three dimensions. On a given grid it sets the time steps. For paths it is the error of
            a mean, beside the spread of what is averaged.
        progress: whether to show a progress bar.
        focus: for a given grid, `{axis: (centre, width)}`. Cells are smallest within the width of
            the centre, and beyond it grow in proportion to the distance. The centre may be "ends".
        order, max_iterations, backend, elements: as for `solve`.
        steps, vectors: on a grid, the most time steps at the start, and the most vectors that stand
            for all later periods. A traced call has room for about 90 and 64.
        paths, dt: how many paths, and their longest step. By default the step is shortened until
            its measured bias is within 0.3% or the noise.
        times: at which paths are to be read. By default they are kept for all times, in 134 MB.

    Returns:
        An `Evolution`. On a grid its `error_estimate` is the largest of `space_error`, `time_error`
        and `mass_outside`. They leave out the first moments, when a point start is narrower than
        any cell; `error(t)` covers those too. From paths it is that of means, and the density is a
        kernel estimate with its own `density_error`.

    Examples:
        For dX = (sin t − X) dt + dW from X = 1, the mean is (3e⁻ᵗ + sin t − cos t) / 2.

        >>> flow = pfp.evolve(pfp.models.linear(), start=1.0, duration=2.0, tolerance=1e-3)
        >>> print(f"{flow.expect(lambda x: x[0], t=2.0):.3f}")
        0.866
    """
    options = Options.among(locals())
    _checks.instance("sde", sde, PeriodicSDE)
    sde, t0 = sde._checked(), checked_time("t0", t0)
    duration = checked_time("duration", duration, may_be_negative=False)
    origin = Start.of(start, sde, t0)
    span: dict[str, Any] = {"t0": t0, "duration": duration, "period": sde.period, "dim": sde.dim}

    def on_grid() -> Evolution:
        asked = checked(sde, origin, t0, duration, options)
        law, errors, records = answer(_Densities(duration), asked)
        return Evolution(**span, _law=law, _errors=errors, **records)

    def by_paths() -> Evolution:
        journey = journey_of(sde, origin, span["t0"], options, _PATH_SPREAD, _MOST_PATHS)
        length = _checks.positive("duration", duration)
        wanted = _checked_times(times, journey.t0, length)
        law, errors, notes = evolution_by_paths(journey, length, wanted)
        return Evolution(**span, _law=law, _errors=errors, **records_of(options, notes))

    reason = reason_for_paths(sde.dim, options, times=times)
    if resetting_walls(sde):
        reason = "`sde` has a wall with a `reset`, which pfp.evolve follows only by paths"
    is_followed = has_tracers(sde) or is_traced(origin.arrays, t0, duration)
    return by_best_method(options, reason, is_followed, on_grid, by_paths)


def _checked_times(times: Any, t0: float, duration: float) -> Float[np.ndarray, " times"] | None:
    if times is None:
        return None
    wanted = np.array([_checks.finite("times", t) for t in np.ravel(times)])
    if not len(wanted) or np.any(abs(wanted - t0 - duration / 2) > (0.5 + END_SLACK) * duration):
        raise ValueError(
            f"`times` must lie from t0 = {t0:.7g} to t0 + duration = {t0 + duration:.7g}, but got "
            f"{times!r}. They are the model's own times."
        )
    return np.clip(wanted, t0, t0 + duration)
