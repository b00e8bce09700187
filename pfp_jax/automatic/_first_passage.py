"""The time until a path first reaches an absorbing wall."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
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
from pfp_jax.automatic._transient_results import FirstPassage
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import exits_of
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._grid import Grid
from pfp_jax.core._names import keeps_names
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._start import Start
from pfp_jax.grid_solvers._backends import Backend
from pfp_jax.grid_solvers._grid_passage import Passage, differences, passage, with_means
from pfp_jax.grid_solvers._transient import March
from pfp_jax.sampling._first_exits import without_resets
from pfp_jax.sampling._passage import passage_by_paths

_PATH_SPREAD, _MOST_PATHS = 7, 2**23
"""For a `tolerance`: two standard errors of an exponential time's variance, with room for the bias;
and the most paths to run."""


class _Exits(Question[Passage]):
    goes_far = True
    beyond_box = (
        "Widen the grid's `bounds`. If paths spread without limit, the mean may be infinite: leave "
        "out `grid`, and it is found out."
    )
    solve = staticmethod(passage)

    def __init__(self, start: Start) -> None:
        self._from_points = start.points is not None

    def compare(self, fine: Passage, coarse: Passage) -> tuple[Errors, Any]:
        return differences(fine, coarse, self._from_points), None

    def marginals(self, found: Passage) -> Marginals:
        return found.marginals

    def never(self, found: Passage) -> float:
        return found.curves.never

    @staticmethod
    def completed(march: March, found: Passage) -> Passage:
        if not is_traced(found.mean) and np.isinf(found.mean):
            return found
        return with_means(march, found)


@keeps_names
def first_passage(
    sde: PeriodicSDE,
    start: Any,
    t0: Float[ArrayLike, ""] = 0.0,
    *,
    region: Callable[..., Any] | None = None,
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
    horizon: float | None = None,
) -> FirstPassage:
    """The distribution of the time at which a path first escapes.

        τ = inf{s > 0: X(t0 + s) is on an absorbing wall, or outside `region`}.

    Up to three dimensions P(τ > s) is the mass that is left on a grid. A slow escape then costs
    what a quick one does, and is right in relative terms. It has derivatives with respect to the
    model, its walls, the start and t0, and on a given `grid` it works under `jax.jit` and
    `jax.vmap`. Paths serve more dimensions, regions, and whatever no affordable grid does. A reset
    plays no part, as it comes after the exit.

    Args:
        sde: the model, with `Walls` that absorb unless a `region` is given.
        start: a state, an array of equally likely states, a density or a function, as in `evolve`.
        t0: the time of the start, which sets the phase of the forcing.
        region: a JAX function of x, or of t and x with the model's period, that is True inside.
        key: for paths. A grid needs none.
        grid: the cells. By default the box and the cells are chosen.
        method: "grid" or "paths", to allow only that one.
        tolerance: the error to aim for, with the defaults of `evolve`. It is absolute for the
            survival and the shares, and relative for the mean, the variance and the density.
        progress: whether to show a progress bar.
        focus, order, max_iterations, backend, elements, steps, vectors: for a grid, as in `evolve`.
        paths, dt: how many paths, and their longest step, as in `evolve`.
        horizon: how long paths are followed. Beyond it their rate of escape is extrapolated.

    Returns:
        A `FirstPassage`, whose times count from t0. Its `error_estimate` is the largest of
        `survival_error`, `mean_error`, `variance_error` and `share_error`, and on a grid of
        `density_error`, `time_error` and `mass_outside` too.

    Examples:
        With unit drift and noise, the mean time from 0 to ±1 is tanh 1 = 0.76159.

        >>> walls = pfp.Walls(-1.0, 1.0, absorbing="both")
        >>> sde = pfp.PeriodicSDE(lambda t, x: 1.0, 1.0, period=1.0, dim=1, axes={0: walls})
        >>> print(f"{pfp.first_passage(sde, start=0.0, tolerance=1e-3).mean:.3f}")
        0.762
    """
    options = Options.among(locals())
    _checks.instance("sde", sde, PeriodicSDE)
    sde, t0 = sde._checked(), checked_time("t0", t0)
    exits = exits_of(sde) + (() if region is None else ((None, "region"),))
    if not exits:
        raise ValueError(
            "`sde` has no absorbing wall to reach. Pass a `region`, or give it one, as in "
            'axes={0: pfp.Walls(-math.inf, 1.0, absorbing="high")}.'
        )
    sde = without_resets(sde)
    origin = Start.of(start, sde, t0)
    known: dict[str, Any] = {"t0": t0, "period": sde.period, "exits": exits, "dim": sde.dim}

    def on_grid() -> FirstPassage:
        found, _, records = answer(_Exits(origin), checked(sde, origin, t0, None, options))
        moments = {"mean": found.mean[()], "variance": found.variance[()], "shares": found.shares}
        return FirstPassage(**known, **moments, _curves=found.curves, _means=found.means, **records)

    def by_paths() -> FirstPassage:
        journey = journey_of(sde, origin, known["t0"], options, _PATH_SPREAD, _MOST_PATHS, region)
        span = None if horizon is None else _checks.positive("horizon", horizon)
        law, notes = passage_by_paths(journey, span)
        moments = {"mean": law.moment(1).value, "variance": law.moment(2).value}
        records = records_of(options, notes)
        return FirstPassage(**known, **moments, shares=law.shares.value, _curves=law, **records)

    reason = reason_for_paths(sde.dim, options, region=region, horizon=horizon)
    is_followed = has_tracers(sde) or is_traced(origin.arrays, t0)
    return by_best_method(options, reason, is_followed, on_grid, by_paths)
