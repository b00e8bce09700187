"""Fitting a model to a record, by maximum likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._progress import progress_bar
from pfp_jax._runtime._tracing import untraced
from pfp_jax.analysis import _ascent
from pfp_jax.analysis._ascent import Bounds, Curvature, Vector
from pfp_jax.analysis._likelihood import doubts, impossible_observation, no_density
from pfp_jax.analysis._model_fit import ModelFit
from pfp_jax.analysis._parameters import Family, labels, read_bounds, read_guess
from pfp_jax.analysis._transition_terms import (
    Levels,
    Method,
    Plan,
    Refined,
    Terms,
    compiled,
    evaluate,
    one_by_one,
    plan_for,
    refine,
)
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import check_periodic
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._transitions import read_transitions
from pfp_jax.discretisation._lamperti import Chart, Extent, chart_for
from pfp_jax.sampling._noise import seed_of

_GAUSSIAN_GOAL, _GRID_GOAL = 1e-3, 0.05
"""How near the optimiser comes to the maximum, in standard errors. A Newton step does the rest."""
_LAST_STEP = 0.1
"""The longest that this step may be. Its own error is then a few hundredths of that."""
_GAUSSIAN_DIFFERENCE, _GRID_DIFFERENCE = 1e-5, 4e-3
"""For the Hessian, in standard errors times √samples, which is about its relative error. The second
is long because a grid's gradient makes small jumps as its steps change."""
_OUTLIER_CHANCE, _GRID_TAIL = 1e-9, 1e-6
"""A right model meets the first once in 10⁵ long records. A grid's residuals reach the second."""
_ITERATIONS = 12
"""Of the optimiser, before the scores are whitened anew."""


def fit_model(
    model: Callable[..., PeriodicSDE],
    guess: Mapping[str, Any],
    times: Any,
    states: Any,
    *,
    key: PRNGKeyArray | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    unit: Any = None,
    origin: Any = None,
    method: Method | None = None,
    tolerance: float | None = None,
    grid: Grid | None = None,
    max_iterations: int = 200,
    progress: bool = True,
) -> ModelFit:
    """The θ that maximises `log_likelihood(model(**θ), times, states)`, with its standard errors.

    A Gaussian approximation gives the start. At the maximum each transition is refined, and the
    search goes on if that moves the estimates.

    Args:
        model: a function from parameters to a `PeriodicSDE`, which JAX can differentiate.
        guess: a number or an array for each parameter that is to be fitted.
        times, states, unit, origin, method, tolerance, grid: as for `log_likelihood`.
        key: for the paths behind the fit's picture. The estimates do not depend on it.
        bounds: `(low, high)` for any of the parameters, with None for no limit.
        max_iterations: of the optimiser, on each of the approximation and the likelihood itself.
        progress: whether slow work shows a bar.

    Returns:
        A `ModelFit`, with `parameters`, `standard_errors`, `log_likelihood`, `aic`, `sde` and
        `plot()`. It warns of a parameter that the data cannot fix, or that ends at a bound.

    Raises:
        ValueError: if the record is too short, or the guess finds an observation impossible.
        ConvergenceError: if no maximum is found. It gives the parameters that were reached.

    Examples:
        >>> def model(noise):
        ...     return pfp.models.linear(-1.0, 0.0, noise)  # dX = −X dt + noise dW
        >>> times = 10.0 * np.arange(41)  # so far apart that each state is N(0, noise²/2)
        >>> fit = pfp.fit_model(model, {"noise": 1.0}, times, np.resize([0, 1, -1, 2], 41))
        >>> print(f"{fit.parameters['noise']:.2f} ± {fit.standard_errors['noise']:.2f}")
        1.73 ± 0.19
    """
    seed = seed_of(_checks.random_key(jax.random.key(0) if key is None else key))
    iterations = _checks.count("max_iterations", max_iterations)
    with untraced(), float64(), progress_bar("fit", None, "iterations", progress) as bar:
        family, start = read_guess(model, guess)
        limits, sde = read_bounds(bounds, family.shapes, start), family(start)
        record = read_transitions(times, states, sde.dim, unit, origin)
        if len(record.ends) <= len(start):
            raise ValueError(
                f"`states` has too few samples: its {len(record.ends)} steps from one sample to "
                f"the next cannot fix {len(start)} parameters. Give more, or fit fewer."
            )
        if fault := impossible_observation(sde, record):
            raise ValueError(f"{fault} If the parameters are to blame, change `guess`.")
        check_periodic(sde, record.states)
        search = _Search(
            family, lambda sde: plan_for(sde, record, method, grid, tolerance), limits, bar
        )
        point = search.approximate(start, iterations)
        fit = search.result(*search.maximise(point, iterations), seed)
    warn(*fit.diagnostics["warnings"])
    return fit


@compiled
def _with_scores(family: Family, point: Array, kernel: Any, *arguments: Any) -> tuple[Array, Any]:
    def logs(point: Array) -> tuple[Array, Any]:
        found = kernel(family(point), *arguments)
        return found[0], found

    scores, (values, notes) = jax.jacfwd(logs, has_aux=True)(point)
    return jnp.column_stack([values, scores]), notes


@compiled
def _chart_at(family: Family, point: Array, extent: Extent) -> Chart:
    return chart_for(family(point), extent)


class _Likelihood:
    """As a function of the parameters, with all choices fixed at those for one point."""

    def __init__(self, search: "_Search", plan: Plan, point: Vector, levels: Levels) -> None:
        self.plan, self._search, self._known = plan, search, {}  # type: ignore[var-annotated]
        self.levels, self._groups = levels, plan.batches(np.arange(len(levels)), levels)
        self._chart: Chart = (None,) * plan.record.states.shape[1]
        if plan.has_chart:
            self._chart = _chart_at(search.family, point, Extent.of(plan.record))

    def _apply(self, point: Vector) -> Any:
        self._search.bar.update()
        self._search.evaluations += 1
        return one_by_one(functools.partial(_with_scores, self._search.family, point.copy()))

    def terms(self, point: Vector) -> Terms:
        if (name := point.tobytes()) not in self._known:
            self._known[name] = evaluate(self._apply(point), self.plan, self._chart, self._groups)
        return self._known[name]

    def __call__(self, point: Vector) -> np.ndarray:
        return self.terms(point).logs

    def refined(self, point: Vector) -> Refined:
        return refine(self._apply(point), self.plan, self._chart, self.levels, self.terms(point))


@dataclasses.dataclass
class _Search:
    family: Family
    plan_for: Callable[[PeriodicSDE], Plan]
    bounds: Bounds
    bar: tqdm
    evaluations: int = 0

    def approximate(self, guess: Vector, iterations: int) -> Vector:
        """The maximum of the Gaussian likelihood, or as near as the optimiser comes."""
        point = guess
        for limit in _rounds(iterations):
            plan = self.plan_for(self.family(point))
            goal = _LAST_STEP if plan.operators else _GAUSSIAN_GOAL
            plan = dataclasses.replace(plan, operators=())
            gaussian = _Likelihood(self, plan, point, np.zeros(len(plan.record.ends), int))
            if (lost := ~np.isfinite(gaussian(point)).all(axis=1)).any():
                raise ValueError(f"{no_density(plan, lost)} Try another `guess`.")
            before, point = point, _ascent.climb(gaussian, point, self.bounds, goal, limit)
            if point is before or _ascent.distance_left(point, gaussian(point), self.bounds) < goal:
                break
        # Where only its square counts, as for σ, a parameter keeps the sign of its guess.
        for index in np.flatnonzero(point * guess < 0):
            mirrored = np.where(np.arange(len(point)) == index, -point, point).clip(*self.bounds)
            if np.allclose(gaussian(mirrored)[:, 0], gaussian(point)[:, 0], rtol=1e-12, atol=0):
                point = mirrored
        return point

    def maximise(
        self, point: Vector, iterations: int
    ) -> tuple[_Likelihood, Vector, Refined, Curvature]:
        """Climb and refine in turn, until the finer likelihood has the same maximum."""
        levels, left = None, np.inf
        for limit in _rounds(iterations):
            plan = self.plan_for(self.family(point))
            levels = np.zeros(len(plan.record.ends), int) if levels is None else levels
            likelihood, before = _Likelihood(self, plan, point, levels), point
            if np.isfinite(likelihood(point)).all():
                goal = _GRID_GOAL if plan.operators else _GAUSSIAN_GOAL
                point = _ascent.climb(likelihood, point, self.bounds, goal, limit)
            found = likelihood.refined(point)
            if (lost := ~np.isfinite(found.terms.logs).all(axis=1)).any():
                raise self._failure(point, no_density(plan, lost))
            left = _ascent.distance_left(point, found.terms.logs, self.bounds)
            if left < _LAST_STEP:
                step = _GRID_DIFFERENCE if plan.operators else _GAUSSIAN_DIFFERENCE
                step *= np.sqrt(len(levels))
                if (found.changes > _LAST_STEP).any() and (found.levels > levels).any():
                    likelihood = _Likelihood(self, plan, point, found.levels)
                return (
                    likelihood,
                    point,
                    found,
                    _ascent.curvature(likelihood, point, self.bounds, step),
                )
            is_stuck = np.array_equal(point, before)
            if is_stuck and np.array_equal(found.levels, levels):  # small errors have added up
                if levels.min() + 1 == plan.finest:
                    break
                levels = np.minimum(levels + 1, plan.finest - 1)
            levels = np.maximum(levels, found.levels)
        raise self._failure(
            point,
            f"The maximum is still {left:.2g} standard errors away. Raise `max_iterations`, start "
            f"from a better `guess`, or give `bounds` to a parameter that runs away.",
        )

    def _failure(self, point: Vector, reason: str) -> ConvergenceError:
        pairs = zip(labels(self.family.shapes), point, strict=True)
        reached = ", ".join(f"{label}={value:.8g}" for label, value in pairs)
        return ConvergenceError(f"The fit did not converge, and stopped at {reached}. {reason}")

    def result(
        self, likelihood: _Likelihood, point: Vector, found: Refined, bent: Curvature, seed: Any
    ) -> ModelFit:
        plan, record, total = likelihood.plan, likelihood.plan.record, found.terms.logs.sum(axis=0)
        estimates = np.clip(point + bent.covariance @ total[1:], *self.bounds)
        covariance, lacking = bent.covariance.copy(), bent.is_unfixed | bent.is_at_bound
        covariance[lacking], covariance[:, lacking] = np.nan, np.nan
        covariance[bent.is_unfixed, bent.is_unfixed] = np.inf
        residuals = np.full(record.states.shape, np.nan)
        residuals[record.ends] = found.terms.residuals
        sde = self.family(estimates)
        settings = Record(
            method=plan.method,
            level=int(found.levels.max()) + 1,
            jumps=plan.jumps.tolist(),
            tolerance=plan.tolerance,
            seed=seed,
            **record.settings,
            **({} if sde.names is None else {"names": sde.names}),
        )
        diagnostics = Record(
            transitions=len(record.ends),
            gaps=record.gaps,
            evaluations=self.evaluations,
            refinement_shift=bent.length(total[1:] - likelihood(point)[:, 1:].sum(axis=0)),
            **_residual_checks(residuals),
            warnings=doubts(plan, found) + _outliers(plan, found.terms) + self._warnings(bent),
        )
        return ModelFit(
            self.family.shapes,
            estimates,
            covariance,
            float(total[0] + total[1:] @ (estimates - point) / 2),
            sde.period,
            record.times,
            record.states,
            record.places[:, 0],
            residuals,
            settings,
            diagnostics,
            self.family.model,
        )

    def _warnings(self, bent: Curvature) -> list[str]:
        names, messages = np.array(labels(self.family.shapes)), []
        if bent.is_unfixed.any():
            messages.append(
                f"The data cannot fix {', '.join(names[bent.is_unfixed])}: the likelihood is flat, "
                f"or has no maximum, along a direction that changes them. Their standard errors "
                f"are infinite. Fix one by functools.partial, or try another `guess`."
            )
        if bent.is_at_bound.any():
            messages.append(
                f"The fit ends on the `bounds` of {', '.join(names[bent.is_at_bound])}, where a "
                f"standard error has no meaning. Those of the others hold with it fixed there."
            )
        return messages


def _outliers(plan: Plan, terms: Terms) -> list[str]:
    """Those whose density is known. `doubts` names the others."""
    chance = scipy.stats.chi2.sf(terms.distance**2, terms.residuals.shape[1])
    is_outlier = terms.is_resolved & (chance < _OUTLIER_CHANCE)
    if plan.operators:  # a law with a long tail, or two peaks, may well reach so far
        is_outlier &= np.minimum(terms.residuals, 1 - terms.residuals).min(axis=1) < _GRID_TAIL
    if not is_outlier.any():
        return []
    worst = np.argmax(terms.distance * is_outlier)
    return [
        f"The fitted model finds {plan.record.describe(plan.record.ends[worst])} all but "
        f"impossible: it lies {terms.distance[worst]:.1f} deviations from its forecast. Such "
        f"observations, {is_outlier.sum()} in all, pull the estimates. Check them, and write NaN "
        f"in the place of any that is an error."
    ]


def _rounds(iterations: int) -> list[int]:
    return [min(_ITERATIONS, iterations - done) for done in range(0, iterations, _ITERATIONS)]


def _residual_checks(residuals: np.ndarray) -> dict[str, float]:
    """Kolmogorov and Smirnov's p-value, by Bonferroni's rule over the coordinates, and the largest
    correlation of one residual's normal score with the next."""
    p_values = [scipy.stats.kstest(u[np.isfinite(u)], "uniform").pvalue for u in residuals.T]
    edge = 0.1 / len(residuals)  # so that one outlier cannot decide it
    z = scipy.special.ndtri(residuals.clip(edge, 1 - edge))
    z = np.nan_to_num(z - np.nanmean(z, axis=0))
    correlations = (z[1:] * z[:-1]).sum(axis=0) / (z**2).sum(axis=0)
    return {
        "uniformity_p_value": min(1.0, len(p_values) * float(min(p_values))),
        "residual_correlation": float(max(correlations, key=abs)),
    }
