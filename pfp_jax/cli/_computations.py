"""What each command computes: from its options to a call of the library."""

import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import pfp_jax as pfp
from pfp_jax._runtime import _hosts
from pfp_jax.automatic._survey import survey
from pfp_jax.cli._jobs import checkpoint_of
from pfp_jax.cli._models import load_model
from pfp_jax.cli._options import DEFAULT_CELLS, Options, floats, per_coordinate
from pfp_jax.core._absorbing import absorbing_walls, check_inside
from pfp_jax.core._boundaries import Boundary, Line
from pfp_jax.core._errors import quietly
from pfp_jax.discretisation._operator import check_grid

Box = Float[np.ndarray, "dim 2"]

_SAMPLING = ("bounds", "steps", "dt", "x0", "burn_in", "checkpoint_every")
_USED = {
    "auto": ("tolerance", "x0", "budget", "checkpoint_every"),
    "monte-carlo": ("shape", "layers", *_SAMPLING),
    "projection": ("shape", "layers", "order", *_SAMPLING),
    "direct": ("bounds", "shape", "layers", "order"),
    "neural": ("hidden", *_SAMPLING),
}
"""The options of `pfp density` that have an effect on each method."""
_PROJECTION_ORDERS, _DEFAULT_ORDER = (2, 4), 4  # as in `pfp.project`
_SURVEY_SEED = (0, 0)  # one box whatever --seed is, so that the jobs can be merged


def keeps_a_checkpoint(method: str) -> bool:
    return "checkpoint_every" in _USED[method]


def _given(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names if options[name] is not None}


def _sampling(options: Options) -> Options:
    """The arguments that every long run takes."""
    checkpoint = None if options["out"] is None else checkpoint_of(options["out"])
    progress = not options["quiet"]
    if checkpoint is not None and checkpoint.exists() and _hosts.is_writer() and progress:
        print(f"Found {checkpoint}", file=sys.stderr)
    return {
        "key": jax.random.key(options["seed"]),
        "progress": progress,
        "checkpoint": checkpoint,
        **_given(options, "dt", "checkpoint_every"),
    }


def _model(options: Options) -> pfp.PeriodicSDE:
    return load_model(options["model"], options["parameters"] or [])


def _model_and_box(options: Options) -> tuple[pfp.PeriodicSDE, Box]:
    sde = _model(options)
    if bounds := per_coordinate("--bounds", options["bounds"], sde.dim, 2):
        return sde, np.reshape(bounds, (-1, 2))
    x0 = per_coordinate("--x0", options.get("x0"), sde.dim)
    found = survey(sde, _SURVEY_SEED, x0, not options["quiet"])
    if found.burn_in.escape:
        raise pfp.ConvergenceError(f"{found.burn_in.escape} If it is only slow, pass `bounds`.")
    return found.sde, found.box.T


def grid_of(options: Options, bounds: Box) -> pfp.Grid:
    shape = per_coordinate("--shape", options["shape"], len(bounds)) or DEFAULT_CELLS
    return pfp.Grid(bounds.tolist(), shape, **_given(options, "layers"))


def _refuse_unused(options: Options, method: str) -> None:
    for name in _given(options, *_USED["projection"], "hidden", "tolerance", "budget"):
        if name not in _USED[method]:
            others = " or ".join(other for other, used in _USED.items() if name in used)
            raise ValueError(
                f"--{name.replace('_', '-')} has no effect on --method {method}. Leave it out, or "
                f"pass --method {others}."
            )


def density(options: Options) -> pfp.Density:
    method, progress = options["method"], not options["quiet"]
    _refuse_unused(options, method)
    if method == "auto":
        sde, chosen = _model(options), _given(options, "tolerance", "budget")
        x0 = per_coordinate("--x0", options["x0"], sde.dim)
        return pfp.periodic_density(sde, x0=x0, **chosen, **_sampling(options))
    sde, bounds = _model_and_box(options)
    if method == "direct":
        return pfp.solve(
            sde, grid_of(options, bounds), progress=progress, **_given(options, "order")
        )
    sampling = _sampling(options) | _given(options, "steps", "burn_in")
    sampling["x0"] = per_coordinate("--x0", options["x0"], sde.dim)
    if method == "neural":
        hidden: Any = floats("--hidden", options["hidden"]) or None
        return pfp.train(sde, bounds.tolist(), hidden=hidden, **sampling)
    grid = grid_of(options, bounds)
    if method == "monte-carlo":
        return pfp.monte_carlo(sde, grid, **sampling)
    order = options["order"] or _DEFAULT_ORDER
    check_grid(sde, grid, order, _PROJECTION_ORDERS)  # before the long part
    with quietly():  # the projection repeats its warnings
        sampled = pfp.monte_carlo(sde, grid, **sampling)
    return pfp.project(sde, sampled, progress=progress, **_given(options, "order"))


def _fitted(times: pfp.CouplingTimes, out: Path | None) -> pfp.RateFit | pfp.CouplingTimes:
    """The fit; or, rather than lose them, the times alone if they do not give one."""
    try:
        return pfp.fit_rate(times)
    except ValueError as error:
        if out is None:
            raise
        warnings.warn(f"{out} holds the coupling times, but no rate. {error}", stacklevel=1)
        return times


def _default_start(boundary: Boundary) -> float:
    """The middle of an interval; or else 1, moved to lie at least 1 from any wall."""
    if np.isfinite(boundary.length):
        return boundary.low + boundary.length / 2
    return float(np.clip(1, boundary.low + 1, boundary.high - 1))


def rate(options: Options) -> pfp.RateFit | pfp.CouplingTimes:
    sde = _model(options)
    x0, y0 = (per_coordinate(f"--{name}", options[name], sde.dim) for name in ("x0", "y0"))
    x0 = x0 or [_default_start(boundary) for boundary in sde.boundaries]
    chosen = _given(options, "pairs", "coupling", "splitting", "horizon")
    return _fitted(pfp.coupling_times(sde, x0, y0, **chosen, **_sampling(options)), options["out"])


def spectrum(options: Options) -> pfp.Spectrum:
    chosen: Options = _given(options, "modes", "method", "tolerance") | {
        "progress": not options["quiet"]
    }
    if _given(options, "bounds", "shape", "layers"):
        if _given(options, "tolerance") or options["method"] == "paths":
            raise ValueError(
                "--bounds, --shape and --layers fix a grid. Leave them out, or else --tolerance "
                "and --method."
            )
        sde, bounds = _model_and_box(options)
        return pfp.floquet(sde, grid_of(options, bounds), **chosen)
    sde = _model(options)
    x0 = per_coordinate("--x0", options["x0"], sde.dim)
    return pfp.floquet(sde, key=jax.random.key(options["seed"]), x0=x0, **chosen)


def average(options: Options) -> pfp.Average:
    sde, power = _model(options), options["power"]
    chosen = _given(options, "tolerance", "steps", "burn_in")
    x0 = per_coordinate("--x0", options["x0"], sde.dim)
    return pfp.average(sde, lambda x: x**power, x0=x0, **chosen, **_sampling(options))


def _with_walls(sde: pfp.PeriodicSDE, options: Options) -> pfp.PeriodicSDE:
    """With absorbing walls at --low and --high. An end that neither names stays as it was."""
    axis, given = options["axis"], [options["low"], options["high"]]
    if given == [None, None]:
        return sde
    if axis >= sde.dim:
        raise ValueError(f"--axis must be a coordinate from 0 to {sde.dim - 1}, but got {axis}.")
    old = Line() if sde.boundaries[axis].is_periodic else sde.boundaries[axis]
    low, high = (
        own if new is None else new for new, own in zip(given, (old.low, old.high), strict=True)
    )
    at_low, at_high = (new is not None or own for new, own in zip(given, old.absorbs, strict=True))
    walls = pfp.Walls(low, high, "both" if at_low and at_high else "low" if at_low else "high")
    axes = (*sde.axes[:axis], walls, *sde.axes[axis + 1 :])
    return eqx.tree_at(lambda model: model.axes, sde, axes)


def passage(options: Options) -> pfp.FirstPassage:
    sde = _model(options)
    resets = [getattr(axis, "reset", None) or 0.0 for axis in sde.boundaries]
    x0, sde = per_coordinate("--x0", options["x0"], sde.dim) or resets, _with_walls(sde, options)
    if not absorbing_walls(sde):
        raise ValueError("MODEL has no absorbing wall to reach. Pass --low or --high.")
    check_inside("x0", sde, options["t0"], np.array(x0))
    chosen = _given(options, "t0", "tolerance", "paths", "dt")
    key = jax.random.key(options["seed"])
    return pfp.first_passage(sde, x0, key=key, progress=not options["quiet"], **chosen)


def merge(options: Options) -> Any:
    results = [pfp.load(file) for file in options["files"]]
    merged = pfp.merge([r.times if isinstance(r, pfp.RateFit) else r for r in results])
    return _fitted(merged, options["out"]) if isinstance(merged, pfp.CouplingTimes) else merged
