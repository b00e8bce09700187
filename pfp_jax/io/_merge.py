"""Pooling the samples of jobs that differ only in their seeds, or of several records."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from pfp_jax.core._concrete import as_plain
from pfp_jax.core._errors import warn
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._identity import digest
from pfp_jax.core._results import Record, Result, Status
from pfp_jax.coupling._merging import check_same_set_up, comparable
from pfp_jax.coupling._survival import HORIZON_SLACK, CouplingTimes
from pfp_jax.sampling import _averages
from pfp_jax.sampling._averages import Average
from pfp_jax.sampling._bins import density_from_counts
from pfp_jax.sampling._boxes import PointDensity
from pfp_jax.sampling._exit_counts import pooled_exit_diagnostics
from pfp_jax.sampling._extrapolation import steps_per_long_step

Sampled = TypeVar("Sampled", GridDensity, PointDensity, Average, CouplingTimes)

_MUST_AGREE = ("scheme", "increments")
_SIZES = ("steps", "chains", "pairs")
_MAX_STEP_RATIO = 2
"""Pilot runs with different seeds choose somewhat different steps for one model."""
_FLOAT32 = 1e-6
"""How far, as a share, a number may have moved by passing through `jit`."""
_MAX_STANDARD_ERRORS = 6
"""Between two histograms of one model. Their noise may lie in one slow mode and be measured from
eight groups each. It then follows Student's law, and passes this once in 30,000 times."""
_LITTLE_MASS = "The box holds only"
"""How a warning begins that the pooled histogram gives anew, with its own figure."""
_UNKNOWN_MODEL = (
    "The model of one of the `results` was traced, so it could not be compared with the others. "
    "Their histograms agree roughly; check that all ran the same model. Closing over it, in place "
    "of passing it through jit or vmap, lets it be compared."
)


def merge(results: Iterable[Sampled], *more: Sampled) -> Sampled:
    """Pool independent samples of one model into one result, with a smaller error.

    Runs need the same model and settings, apart from their sizes, and different seeds. Their time
    steps may differ by a factor of two, as pilot runs choose them. They may have come out of `jit`;
    of a batch from `vmap`, pass the members. Records need the same grid, period, `unit` and
    `origin`.

    Args:
        results: a list of results of one of `monte_carlo`, `monte_carlo_at`, `average`,
            `coupling_times` and `histogram`.
        *more: further ones, so that `merge(a, b)` serves too.

    Returns:
        A result of the same kind. Merge first, and then project or fit.

    Raises:
        ValueError: if the results differ in their set-up, or hold the same samples twice.

    Examples:
        >>> sde, grid = pfp.models.linear(), pfp.Grid([(-3, 3)], 12, layers=1)
        >>> rng = np.random.default_rng(0)
        >>> parts = [pfp.histogram(sde, grid, np.arange(n), rng.normal(size=n)) for n in (100, 300)]
        >>> print(pfp.merge(parts).diagnostics["samples"])
        400
    """
    given: list[Any] = [results, *more] if isinstance(results, Result) else [*results, *more]
    _check_one_kind(given)
    merged: Any
    if isinstance(given[0], CouplingTimes):
        parts = [comparable(part) for part in given]
        merged = _times(parts, _joint_settings(parts) | check_same_set_up(parts))
    elif _is_record(given[0]):
        merged = _records([_as_plain(part) for part in given])
    else:
        parts = [_as_plain(part) for part in given]
        _check_same_chains(parts)
        pools: dict[type, Any] = {GridDensity: _histograms, PointDensity: _points, Average: _means}
        pool = pools[type(given[0])]
        merged = pool(parts, _joint_settings(parts))
    return merged


def _is_record(result: Any) -> bool:
    return isinstance(result, GridDensity) and result.settings.get("method") == "histogram"


def _is_sampled(result: Any) -> bool:
    if isinstance(result, GridDensity):
        is_counted = result.settings.get("method") in ("monte-carlo", "histogram")
        return is_counted and result._exposure is not None
    return isinstance(result, PointDensity | Average | CouplingTimes)


def _check_one_kind(parts: Sequence[Any]) -> None:
    wanted = (
        "`results` must all come from one of monte_carlo, monte_carlo_at, average, "
        "coupling_times and histogram"
    )
    if not parts:
        raise TypeError(f"{wanted}, but there are none.")
    for part in parts:
        is_alike = type(part) is type(parts[0]) and _is_record(part) == _is_record(parts[0])
        if not _is_sampled(part) or not is_alike:
            title = str(part).partition("\n")[0]
            raise TypeError(f"{wanted}, but one is {title}. Merge first, then project or fit.")


def _as_plain(part: Any) -> Any:
    """As a plain call gives it: with tuples in the settings, and a warning for a status."""
    part = as_plain("results", part)
    warnings = part.diagnostics["warnings"]
    if part.status > Status.INACCURATE:
        raise ValueError(
            f"One of the `results` failed under jit or vmap, with the status {part.status.name}. "
            f"Leave it out; a plain call with its arguments gives the cause and the cure."
        )
    if part.status == Status.INACCURATE and not warnings:
        warnings = (
            "One of the merged runs has the status INACCURATE. A plain call with its arguments "
            "gives the cause and the cure.",
        )
    settings = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in part.settings.items()
    }
    diagnostics = {**part.diagnostics, "warnings": warnings}
    return dataclasses.replace(part, settings=Record(**settings), diagnostics=Record(**diagnostics))


def _differ(what: str) -> ValueError:
    return ValueError(f"`results` differ in their {what}. Merge only runs of one set-up.")


def _check_same_bins(parts: Sequence[Any]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if not isinstance(part, Average) and part.grid != first.grid:
            raise _differ(f"grid: {first.grid} and {part.grid}")
        if not math.isclose(part.period, first.period, rel_tol=_FLOAT32):
            raise _differ(f"period: {first.period} and {part.period}")


def _check_same_chains(parts: Sequence[Any]) -> None:
    _check_same_bins(parts)
    first = parts[0]
    for name in ("model", "fn"):
        if len({part.settings.get(name) for part in parts} - {None}) > 1:
            raise _differ(name)
    for part in parts[1:]:
        for name in _MUST_AGREE:
            if part.settings[name] != first.settings[name]:
                raise _differ(f"{name}: {first.settings[name]} and {part.settings[name]}")


def _joint_settings(parts: Sequence[Any]) -> dict[str, Any]:
    steps = [part.settings["dt"] for part in parts]
    if max(steps) > _MAX_STEP_RATIO * min(steps):
        raise ValueError(
            f"`results` differ in their dt: {min(steps):.3g} and {max(steps):.3g}. "
            f"Give all runs one `dt`."
        )
    seeds = [seed for part in parts for seed in part.settings.get("seeds", [part.settings["seed"]])]
    if repeated := [seed for seed in seeds if seeds.count(seed) > 1]:
        raise ValueError(
            f"`results` hold the seed {repeated[0]} twice, so the same samples would count twice. "
            f"Give each job its own seed, and merge each result once."
        )
    sizes = [name for name in _SIZES if name in parts[0].settings]
    totals = {name: sum(part.settings[name] for part in parts) for name in sizes}
    return {**parts[0].settings, **totals, "seed": None, "seeds": seeds, "dt": max(steps)}


def _warnings_of(parts: Sequence[Any]) -> list[str]:
    """Each one once."""
    return list(dict.fromkeys(text for part in parts for text in part.diagnostics["warnings"]))


def _chain_diagnostics(parts: Sequence[Any]) -> dict[str, Any]:
    return {
        "blown_up": sum(part.diagnostics["blown_up"] for part in parts),
        "mixed": all(part.diagnostics["mixed"] for part in parts),
    }


def _check_alike(parts: Sequence[Any]) -> None:
    """A traced model leaves no digest, so then only the histograms can tell models apart."""
    first = parts[0]
    for part in parts[1:]:
        noise = np.linalg.norm([first.standard_error, part.standard_error])
        if np.linalg.norm(first.values - part.values) > _MAX_STANDARD_ERRORS * noise:
            raise _differ("model, to judge by histograms that disagree far beyond their noise")


def _is_marginal(histogram: Any) -> bool:
    """Its counts are times cell widths. A very long traced run counts in floats too, but whole."""
    return histogram._groups.dtype.kind == "f" and bool((histogram._groups % 1).any())


def _histograms(parts: Sequence[Any], settings: dict[str, Any]) -> GridDensity:
    """Group i of the result pools group i of each part, so memory does not grow with the jobs."""
    first, groups = parts[0], min(len(part._groups) for part in parts)
    if any(map(_is_marginal, parts)):
        raise ValueError(
            "`results` are marginals. Merge the whole histograms, then take the marginal."
        )
    warnings = [text for text in _warnings_of(parts) if not text.startswith(_LITTLE_MASS)]
    if len(parts) > 1 and any(part.settings.get("model") is None for part in parts):
        _check_alike(parts)
        settings = settings | {"model": None}
        if _UNKNOWN_MODEL not in warnings:
            warnings.append(_UNKNOWN_MODEL)
    counts = np.zeros((groups, *first.values.shape), np.int64)
    samples = np.zeros((groups, first.grid.layers), np.int64)
    for part in parts:
        for number, (group, exposure) in enumerate(zip(part._groups, part._exposure, strict=True)):
            counts[number % groups] += group.astype(np.int64)
            samples[number % groups] += np.round(exposure / first.grid.cell_volume).astype(np.int64)
    exits = None if first._exits is None else np.zeros((groups, *first._exits.shape[1:]))
    if exits is not None:
        for part in parts:
            np.add.at(exits, np.arange(len(part._exits)) % groups, part._exits)
    diagnostics = _chain_diagnostics(parts)
    return density_from_counts(
        counts,
        samples,
        first.grid,
        first.period,
        first._edges,
        settings,
        diagnostics,
        warnings,
        exits,
    )


def _records(parts: Sequence[Any]) -> GridDensity:
    """Histograms of data. A digest of its counts tells each apart, as a seed does a run."""
    _check_same_bins(parts)
    first, clocks = parts[0], [part.settings for part in parts]
    for name in ("unit", "origin"):
        if len(found := sorted({str(clock.get(name)) for clock in clocks})) > 1:
            raise ValueError(
                f"`results` differ in their {name}, {found[0]} and {found[1]}, so their phases do "
                f"not match. Pass the same `{name}` to each call of histogram."
            )
    if any(part._edges != first._edges for part in parts):
        raise _differ("circles or walls")
    digests = [
        own for part in parts for own in part.settings.get("records", [digest(part._groups)])
    ]
    if len(set(digests)) < len(digests):
        raise ValueError("`results` hold the same record twice. Merge each histogram once.")
    totals = {
        name: sum(part.diagnostics[name] for part in parts)
        for name in ("samples", "gaps", "not_finite")
    }
    pooled = density_from_counts(
        np.sum([part._groups for part in parts], axis=0),
        np.sum([part._exposure for part in parts], axis=0) / first.grid.cell_volume,
        first.grid,
        first.period,
        first._edges,
        {**first.settings, "records": digests},
        diagnostics={},
        warnings=[text for text in _warnings_of(parts) if not text.startswith(_LITTLE_MASS)],
    )
    return dataclasses.replace(pooled, diagnostics=Record(**{**pooled.diagnostics, **totals}))


def _points(parts: Sequence[Any], settings: dict[str, Any]) -> PointDensity:
    first = parts[0]
    for part in parts[1:]:
        for ours, theirs in ((first.times, part.times), (first.states, part.states)):
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, _FLOAT32, atol=0):
                raise ValueError(
                    "`results` differ in their points. Give all runs the same times and states."
                )
    shares = np.array([part.settings["steps"] for part in parts]) / settings["steps"]
    rates = pooled_exit_diagnostics([part.diagnostics for part in parts], shares)
    pooled = dataclasses.replace(
        first,
        values=shares @ [part.values for part in parts],
        standard_error=np.sqrt(shares**2 @ [part.standard_error**2 for part in parts]),
        settings=Record(**settings),
        diagnostics=Record(
            **rates, **_chain_diagnostics(parts), warnings=warn(*_warnings_of(parts))
        ),
    )
    return pooled[:]  # a selection of the points measures their relative standard error


def _means(parts: Sequence[Average], settings: dict[str, Any]) -> Average:
    """Each run counts by the time that its chains covered."""
    first = parts[0]
    for part in parts[1:]:
        if np.shape(part.mean) != np.shape(first.mean):
            raise _differ(f"fn, of shapes {np.shape(first.mean)} and {np.shape(part.mean)}")
        noise = np.hypot(first.standard_error, part.standard_error)
        allowed = _MAX_STANDARD_ERRORS * noise + _FLOAT32 * np.abs(first.mean)
        if np.any(np.abs(first.mean - part.mean) > allowed):
            raise _differ("model, fn or wells, to judge by means that disagree beyond their noise")
    warnings = _warnings_of(parts)
    if len(parts) > 1 and any(part.settings["model"] is None for part in parts):
        settings = settings | {"model": None, "fn": None}
        warnings = list(dict.fromkeys([*warnings, _UNKNOWN_MODEL.replace("histograms", "means")]))
    work = [steps_per_long_step(part.settings["order"]) for part in parts]
    covered = np.array([part.settings["steps"] * part.settings["dt"] for part in parts]) / work
    estimates = _averages.pool(parts, covered / covered.sum())
    settings = settings | {"layers": len(estimates.curve.value)}
    ending = _chain_diagnostics(parts) | {"warnings": warn(*warnings)}
    return Average.of(first.period, estimates, settings, **ending)


def _times(parts: Sequence[CouplingTimes], settings: dict[str, Any]) -> CouplingTimes:
    """All pairs are censored at the earliest horizon that censored any."""
    cut = [part.horizon for part in parts if part.censored.any()]
    horizon = min(cut) if cut else max(part.horizon for part in parts)
    times = np.concatenate([part.times for part in parts])
    is_late = times > horizon * (1 + HORIZON_SLACK)
    censored = np.concatenate([part.censored for part in parts]) | is_late
    weights = np.concatenate([part.weights * part.settings["pairs"] for part in parts])
    order = np.argsort(np.where(censored, np.inf, times), kind="stable")
    live = [part.diagnostics["pair_steps"] for part in parts]
    computed = np.divide(live, [part.diagnostics["efficiency"] for part in parts])
    return CouplingTimes(
        times=np.minimum(times, horizon)[order],
        censored=censored[order],
        weights=weights[order] / settings["pairs"],
        horizon=horizon,
        period=parts[0].period,
        settings=Record(**settings),
        diagnostics=Record(
            censored=censored.sum(),
            blown_up=sum(part.diagnostics["blown_up"] for part in parts),
            pair_steps=sum(live),
            efficiency=sum(live) / computed.sum(),
            warnings=warn(*_warnings_of(parts)),
        ),
        _groups=np.concatenate([part._groups for part in parts])[order],
    )
