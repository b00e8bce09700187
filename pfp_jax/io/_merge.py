"""Pooling the samples of jobs that differ only in their seeds."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from pfp_jax.core._errors import warn
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._merging import check_same_set_up, comparable
from pfp_jax.coupling._survival import HORIZON_SLACK, CouplingTimes
from pfp_jax.sampling._bins import density_from_counts
from pfp_jax.sampling._boxes import PointDensity

Sampled = TypeVar("Sampled", GridDensity, PointDensity, CouplingTimes)

_MUST_AGREE = "model scheme increments".split()


def merge(results: Iterable[Sampled], *more: Sampled) -> Sampled:
    """Pool results of `monte_carlo`, of `monte_carlo_at` or of `coupling_times`.

    They need the same model and settings, apart from their sizes, and different seeds. Their
    time steps may differ by a factor of two, as pilot runs choose them.
    """
    kinds = GridDensity | PointDensity | CouplingTimes | RateFit
    parts: list[Any] = [results, *more] if isinstance(results, kinds) else [*results, *more]
    for part in parts or [None]:
        is_histogram = getattr(part, "_exposure", None) is not None and "model" in part.settings
        if type(part) is not type(parts[0] if parts else 0) or not (
            is_histogram or isinstance(part, PointDensity | CouplingTimes)
        ):
            raise TypeError(
                f"`results` must all come from one of monte_carlo, monte_carlo_at and "
                f"coupling_times, but one is {str(part).partition(chr(10))[0]}. Merge first, then "
                f"project or fit."
            )
    if isinstance(parts[0], CouplingTimes):
        parts = [comparable(part) for part in parts]
        identity = check_same_set_up(parts)
    else:
        _check_same_chains(parts)
        identity = {}
    settings = _joint_settings(parts) | identity
    warnings = list(dict.fromkeys(w for part in parts for w in part.diagnostics["warnings"]))
    join = {GridDensity: _histograms, PointDensity: _points, CouplingTimes: _times}[type(parts[0])]
    return join(parts, settings, warnings)  # type: ignore[operator, no-any-return]


def _check_same_chains(parts: Sequence[Any]) -> None:
    def compared(part: Any) -> dict[str, Any]:
        found = {"grid": getattr(part, "grid", None), "period": part.period}
        return found | {name: part.settings.get(name) for name in _MUST_AGREE}

    for part in parts:
        for name, value in compared(part).items():
            if value != (first := compared(parts[0])[name]):
                values = "" if name == "model" else f": {first} and {value}"
                raise ValueError(
                    f"`results` differ in their {name}{values}. Merge only runs of one set-up."
                )


def _joint_settings(parts: Sequence[Any]) -> dict[str, Any]:
    steps = [part.settings["dt"] for part in parts]
    if max(steps) > 2 * min(steps):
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
    sizes = [name for name in ("steps", "chains", "pairs") if name in parts[0].settings]
    totals = {name: sum(part.settings[name] for part in parts) for name in sizes}
    return {**parts[0].settings, **totals, "seed": None, "seeds": seeds, "dt": max(steps)}


def _chain_diagnostics(parts: Sequence[Any]) -> dict[str, Any]:
    return {
        "blown_up": sum(part.diagnostics["blown_up"] for part in parts),
        "mixed": all(part.diagnostics["mixed"] for part in parts),
    }


def _histograms(parts: Sequence[Any], settings: dict[str, Any], warnings: list[str]) -> GridDensity:
    """Group i of the result pools group i of each part, so memory does not grow with the jobs."""
    first, groups = parts[0], min(len(part._groups) for part in parts)
    if any(part._groups.dtype.kind == "f" for part in parts):
        raise ValueError(
            "`results` are marginals. Merge the whole histograms, then take the marginal."
        )
    counts = np.zeros((groups, *first.values.shape), np.int64)
    samples = np.zeros((groups, first.grid.layers), np.int64)
    for part in parts:
        for number, (group, exposure) in enumerate(zip(part._groups, part._exposure, strict=True)):
            counts[number % groups] += group.astype(np.int64)
            samples[number % groups] += np.round(exposure / first.grid.cell_volume).astype(np.int64)
    kept = [message for message in warnings if not message.startswith("The box holds only")]
    diagnostics = _chain_diagnostics(parts)
    return density_from_counts(
        counts, samples, first.grid, first.period, first._edges, settings, diagnostics, kept
    )


def _points(
    parts: Sequence[PointDensity], settings: dict[str, Any], warnings: list[str]
) -> PointDensity:
    first = parts[0]
    if not all(
        np.array_equal(p.times, first.times) and np.array_equal(p.states, first.states)
        for p in parts
    ):
        raise ValueError(
            "`results` differ in their points. Give all runs the same times and states."
        )
    shares = np.array([part.settings["steps"] for part in parts]) / settings["steps"]
    return dataclasses.replace(
        first,
        values=shares @ [part.values for part in parts],
        standard_error=np.sqrt(shares**2 @ [part.standard_error**2 for part in parts]),
        settings=Record(**settings),
        diagnostics=Record(**_chain_diagnostics(parts), warnings=warn(*warnings)),
    )[:]


def _times(
    parts: Sequence[CouplingTimes], settings: dict[str, Any], warnings: list[str]
) -> CouplingTimes:
    """All pairs are censored at the earliest horizon that censored any."""
    cut = [part.horizon for part in parts if part.censored.any()]
    horizon = min(cut) if cut else max(part.horizon for part in parts)
    times = np.concatenate([part.times for part in parts])
    censored = np.concatenate([part.censored for part in parts]) | (
        times > horizon * (1 + HORIZON_SLACK)
    )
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
            warnings=warn(*warnings),
        ),
        _groups=np.concatenate([part._groups for part in parts])[order],
    )
