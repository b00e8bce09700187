"""`correlation` and `power_spectrum`: on a grid, along paths, or of a record."""

import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._tracing import untraced
from pfp_jax.analysis import _lags_on_grids
from pfp_jax.analysis._estimates import finite_array, too_rough, verdict
from pfp_jax.analysis._lag_question import Answer, Question
from pfp_jax.analysis._lag_results import Correlation, PowerSpectrum
from pfp_jax.analysis._lags_along_paths import along_paths
from pfp_jax.analysis._lags_in_records import in_record
from pfp_jax.automatic._attempts import without_foreign_advice
from pfp_jax.automatic._survey import survey_for_paths
from pfp_jax.core import _checks, _mistakes
from pfp_jax.core._absorbing import absorbing_walls, refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._density import Points
from pfp_jax.core._errors import ConvergenceError, TooLargeError, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._observations import read_observations
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.grid_solvers._assessment import MAX_ERROR
from pfp_jax.grid_solvers._solve import solve
from pfp_jax.sampling import _noise

_POOR_FROM_PATHS = 0.25
"""A relative error that is warned of, even if no tolerance was asked for."""
_HOPELESS = 0.1
"""Beyond a grid's fastest rate, a spectrum with this relative error is the grid's own."""


class _Source(NamedTuple):
    """The arguments that say where the answer comes from."""

    key: Any
    grid: Grid | None
    method: str | None
    tolerance: float | None
    x0: Any
    progress: bool
    times: Any
    states: Any
    unit: Any
    origin: Any

    def refuse(self, names: str, reason: str) -> None:
        for name in names.split():
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` has no use {reason}. Leave it out.")


def _check_observable(name: str, fn: Function, dim: int) -> None:
    wanted = f"`{name}` must be a function of one state, of shape ({dim},), that gives one number"
    if not callable(fn):
        raise TypeError(f"{wanted}, but got {fn!r}. Write lambda x: x[0].")
    try:
        observable = Observable.of(fn, dim)
    except (TypeError, ValueError, IndexError) as error:
        raise type(error)(f"{wanted}, but it failed: {error}") from error
    if observable.size != 1:
        raise ValueError(
            f"{wanted}, but its value has shape {observable.shape}. Pick an entry; for a pair, "
            f"pass the second as `other`."
        )
    _mistakes.check_indices(name, lambda t, x: jnp.asarray(fn(x)), dim)


def _question(
    sde: PeriodicSDE,
    fn: Function,
    other: Function | None,
    name: str,
    asked: Any,
    t: Any,
    harmonics: int,
) -> Question:
    _checks.instance("sde", sde, PeriodicSDE)
    _check_observable("fn", fn, sde.dim)
    if other is not None:
        _check_observable("other", other, sde.dim)
    if t is not None and np.ndim(t := finite_array("t", t)):
        raise ValueError(f"`t` must be one time, but has shape {t.shape}. Call once for each.")
    count, other = _checks.count("harmonics", harmonics), None if other is fn else other
    return Question(fn, other, name == "frequencies", finite_array(name, asked), t, count)


def _refuse_unresolved(question: Question, answer: Answer, period: Any) -> None:
    """A smooth observable's spectrum is right at any frequency, so only the error can tell."""
    errors, fastest = question.relative_errors(answer, period), answer.diagnostics["fastest_rate"]
    if not question.is_spectrum or is_traced(errors):
        return
    points = abs(question.points(period))
    if (beyond := points[(points > fastest) & ~(errors < _HOPELESS)]).size:
        raise ValueError(
            f"`frequencies` reach {beyond.max():.4g}, but on {answer.settings['shape']} cells "
            f"nothing changes faster than about {fastest:.3g}, and the spectrum of this `fn` is "
            f"lost from {beyond.min():.4g} on. Ask for lower ones, or pass a finer `grid`."
        )


def _on_given_grid(question: Question, sde: PeriodicSDE, source: _Source, caller: str) -> Answer:
    source.refuse("tolerance x0", "with a `grid`, which fixes the accuracy and needs no paths")
    if source.method == "paths":
        source.refuse("grid", "with method='paths'")
    refuse_absorbing(sde, f"{caller} on a grid", "With a reset, pass `key` and no `grid`.")
    assert source.grid is not None
    density = solve(sde, source.grid, progress=source.progress)
    answer = _lags_on_grids.on_grid(question, sde, density)
    _refuse_unresolved(question, answer, sde.period)
    error = question.relative_errors(answer, sde.period).max()
    ending = verdict(density, error, functools.partial(too_rough, f"The result of {caller}"))
    if "status" in ending:
        ending["status"] = jnp.maximum(ending["status"], density.status)
        values = jnp.where(ending["status"] > Status.INACCURATE, jnp.nan, answer.moments.values)
        answer = answer._replace(moments=answer.moments._replace(values=values))
    ending["warnings"] = (*density.diagnostics["warnings"], *ending["warnings"])
    answer.diagnostics.update(ending)
    return answer


def _chosen(question: Question, sde: PeriodicSDE, source: _Source, caller: str) -> Answer:
    """A grid's answer, unless it is poor and paths give a better one."""
    method, tolerance, progress = source.method, source.tolerance, source.progress
    if not all(walls.resets for walls in absorbing_walls(sde).values()) or method == "grid":
        refuse_absorbing(sde, caller, "Paths serve walls with a reset. See also pfp.first_passage.")
    has_grid = sde.dim in _lags_on_grids.MOST_CELLS and not absorbing_walls(sde)
    if method == "grid" and not has_grid:
        raise TooLargeError(f"`sde` has dim={sde.dim}, too many for a grid. Leave `method` out.")
    found = survey_for_paths(
        sde, _noise.seed_of(_checks.random_key(source.key)), source.x0, progress
    )
    if found.burn_in.escape:
        raise ConvergenceError(f"{found.burn_in.escape} If it is only slow, pass a `grid`.")
    from_paths = functools.partial(along_paths, question, found, tolerance, progress)
    if method == "paths" or not has_grid:
        return from_paths()

    def error(answer: Answer) -> float:
        return question.relative_errors(answer, sde.period).max()

    paths_serve = method is None and found.burn_in.mixed
    try:
        best = _lags_on_grids.on_chosen_grid(question, found, tolerance, progress)
    except (ConvergenceError, TooLargeError):
        if paths_serve:
            return from_paths()
        raise
    best.settings.update(automatic=True, seed=found.ensemble.seed)
    if paths_serve and sde.dim > 1 and error(best) > max(tolerance or 0, _HOPELESS / 2):
        best = min(best, from_paths(), key=error)
    if best.settings["method"] == "grid":
        _refuse_unresolved(question, best, sde.period)
    return best


def _warnings(
    question: Question, answer: Answer, period: float, tolerance: float | None
) -> list[str]:
    """Those of an answer whose source was not a given grid."""
    found = list(map(without_foreign_advice, answer.diagnostics.get("warnings", ())))
    method, errors = answer.settings["method"], question.relative_errors(answer, period)
    if not answer.diagnostics.get("decayed", True):
        found.append(
            f"The correlation outlasts the longest lag, {answer.diagnostics['window']:.3g}, so "
            f"narrow peaks are blurred by more than the errors say. In a record, look for a trend, "
            f"a wrong period or a cycle with more `harmonics`. For a model, pass a `grid`."
        )
    usual = {"grid": MAX_ERROR, "paths": _POOR_FROM_PATHS, "record": np.inf}[method]
    if not errors.max() <= (tolerance or usual):
        fix = "raise `tolerance`" if tolerance else "pass a `tolerance` to run longer"
        if method == "grid":
            fix = "pass a larger `grid` than the result's"
        worst = question.points(period)[errors.argmax()]
        found.append(
            f"The relative error is {errors.max():.2g} at {worst:.4g} among the `{question.name}`, "
            f"after all the work that is done automatically. Leave that one out, or {fix}."
        )
    return found


def _answer(question: Question, sde: PeriodicSDE, source: _Source, caller: str) -> Answer:
    sde = sde._checked()
    _checks.choice("method", source.method, (None, "grid", "paths"))
    has_record = source.times is not None or source.states is not None
    if not has_record:
        source.refuse("unit origin", "without a record of `times` and `states`")
        if source.grid is not None:
            return _on_given_grid(question, sde, source, caller)
        if source.key is None:
            raise TypeError(
                f"{caller} needs a `key`, a `grid`, or a record of `times` and `states`. Pass "
                f"key=jax.random.key(0)."
            )
    constants = question.observable(sde.dim).constants
    if has_tracers(sde) or is_traced(question.asked, question.t, constants, source.key, source.x0):
        raise TypeError(
            f"Without a `grid`, {caller} chooses from values, so nothing can be traced by jit, "
            f"vmap or grad. Call it outside, then pass grid=result.grid inside."
        )
    if source.tolerance is not None:
        _checks.relative_tolerance(source.tolerance)
    with untraced():
        if has_record:
            source.refuse("grid method tolerance x0", "with a record")
            if source.times is None or source.states is None:
                raise TypeError("A record needs both `times` and `states`. Pass the other too.")
            dating = {"unit": source.unit, "origin": source.origin}
            record = read_observations(source.times, source.states, sde.dim, **dating)
            answer = in_record(question, sde, record)
        else:
            answer = _chosen(question, sde, source, caller)
    answer.diagnostics.update(
        relative_error=question.relative_errors(answer, sde.period).max(),
        warnings=warn(*_warnings(question, answer, sde.period, source.tolerance)),
    )
    return answer


def _shared_fields(question: Question, answer: Answer) -> dict[str, Any]:
    def shaped(values: Any) -> Any:
        return values[: question.asked.size].reshape(question.asked.shape)[()]

    noise, t = answer.standard_errors, question.t
    t = t if t is None or is_traced(t) else float(t)
    return {
        "values": shaped(answer.moments.values),
        "errors": shaped(answer.errors.values),
        "standard_error": None if noise is None else shaped(noise.values),
        "variance": answer.moments.variance,
        "settings": Record(**answer.settings, t=t, harmonics=question.harmonics),
        "diagnostics": Record(**answer.diagnostics),
    }


def correlation(
    sde: PeriodicSDE,
    fn: Function,
    lags: Float[ArrayLike, "*shape"],
    *,
    other: Function | None = None,
    t: float | None = None,
    key: PRNGKeyArray | None = None,
    grid: Grid | None = None,
    method: Literal["grid", "paths"] | None = None,
    tolerance: float | None = None,
    x0: Points | None = None,
    times: Any = None,
    states: Any = None,
    unit: Any = None,
    origin: Any = None,
    harmonics: int = 4,
    progress: bool = True,
) -> Correlation:
    """C(τ) = Cov(fn(X(t)), fn(X(t + τ))) in the periodic state, averaged over t.

    Each factor is taken about its own periodic mean, so C decays to zero. With a `key` it picks a
    grid up to three dimensions, and runs paths above that or where no grid serves. With a `grid`
    it works under `jit` and `vmap`, and has first derivatives in either mode. With `times` and
    `states` it estimates C from that record, and reads only the model's period.

    Args:
        sde: the model.
        fn: a JAX function of one state that gives one number. It may jump. If it is complex, the
            first factor is conjugated.
        lags: any array of τ, of either sign.
        other: a function to take at t + τ instead of `fn`.
        t: one time at which to take the first factor, instead of the average.
        key: for the pilot run, and for any paths.
        grid: the cells to use, in place of a `key`.
        method: "grid" or "paths", to allow only that one.
        tolerance: with a `key`, the error to aim for, as a share of the variance. By default 10⁻⁴,
            10⁻³ and 10⁻² on grids of one to three dimensions, and 0.005 from paths.
        x0: where the pilot run starts, one state or several. By default, near the origin.
        times, states, unit, origin: a record, as in `histogram`. It must be equally spaced along
            its last axis of time, but may have gaps.
        harmonics: how many to fit to a record's periodic mean.
        progress: whether slow work shows a bar.

    Returns:
        A `Correlation`, whose `values` and `errors` have the shape of `lags`.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so C(τ) = exp(−|τ|)/2
        >>> c = pfp.correlation(sde, lambda x: x[0], [0, 1], grid=pfp.Grid([(-5, 5)], 64))
        >>> print(f"{c.values[0]:.3f} {c.values[1]:.3f}")
        0.500 0.184
    """
    question = _question(sde, fn, other, "lags", lags, t, harmonics)
    source = _Source(key, grid, method, tolerance, x0, progress, times, states, unit, origin)
    answer = _answer(question, sde, source, "pfp.correlation")
    return Correlation(lags=question.asked, **_shared_fields(question, answer))


def power_spectrum(
    sde: PeriodicSDE,
    fn: Function,
    frequencies: Float[ArrayLike, "*shape"],
    *,
    other: Function | None = None,
    t: float | None = None,
    key: PRNGKeyArray | None = None,
    grid: Grid | None = None,
    method: Literal["grid", "paths"] | None = None,
    tolerance: float | None = None,
    x0: Points | None = None,
    times: Any = None,
    states: Any = None,
    unit: Any = None,
    origin: Any = None,
    harmonics: int = 4,
    progress: bool = True,
) -> PowerSpectrum:
    """S(ω) = ∫ C(τ) exp(−iωτ) dτ over all τ, for the C of `correlation`.

    That is the continuous part. The periodic mean adds lines at the forcing's harmonics, which the
    result keeps apart, with the signal-to-noise ratio of the first. S is real unless `other` or
    `t` is given.

    Args:
        sde, fn, other, t: the model and what to observe, as for `correlation`.
        frequencies: any array of angular frequencies ω.
        tolerance: as a share of each value. From paths the default is 0.03.
        harmonics: how many lines to give on each side of zero.
        key, grid, method, x0, progress: where a model's answer comes from, as for `correlation`.
        times, states, unit, origin: a record to use instead, as for `correlation`.

    Returns:
        A `PowerSpectrum`, with `values` and `errors` at the `frequencies`, the `lines`, and the
        `signal_to_noise` ratio.

    References:
        L. Gammaitoni, P. Hänggi, P. Jung and F. Marchesoni, Stochastic resonance, Rev. Mod. Phys.
        70, 223 (1998).

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so S(ω) = 1/(1 + ω²)
        >>> s = pfp.power_spectrum(sde, lambda x: x[0], [0, 2], grid=pfp.Grid([(-5, 5)], 64))
        >>> print(f"{s.values[0]:.3f} {s.values[1]:.3f}")
        1.000 0.200
    """
    question = _question(sde, fn, other, "frequencies", frequencies, t, harmonics)
    source = _Source(key, grid, method, tolerance, x0, progress, times, states, unit, origin)
    answer = _answer(question, sde, source, "pfp.power_spectrum")
    return PowerSpectrum(
        frequencies=question.asked,
        lines=answer.moments.lines,
        line_errors=answer.errors.lines,
        line_frequencies=2 * np.pi / sde.period * question.orders,
        signal_to_noise=answer.moments.signal_to_noise,
        signal_to_noise_error=answer.errors.signal_to_noise,
        **_shared_fields(question, answer),
    )
