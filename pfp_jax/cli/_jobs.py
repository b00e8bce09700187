"""The commands that compute a result and keep it."""

import json
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pfp_jax as pfp
from pfp_jax._runtime import _files, _hosts
from pfp_jax.automatic._survey import survey
from pfp_jax.cli import _summary
from pfp_jax.cli._models import load_model
from pfp_jax.cli._options import floats, per_coordinate
from pfp_jax.core._boundaries import Axis
from pfp_jax.core._errors import quietly
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.discretisation._operator import check_grid

Options = dict[str, Any]

_SAMPLING = ("bounds", "steps", "dt", "x0", "burn_in", "checkpoint_every")
_USED = {
    "auto": ("tolerance", "x0"),
    "monte-carlo": ("shape", "layers", *_SAMPLING),
    "projection": ("shape", "layers", "order", *_SAMPLING),
    "direct": ("bounds", "shape", "layers", "order"),
    "neural": ("hidden", *_SAMPLING),
}
_WITHOUT_EFFECT = ("overwrite", "checkpoint_every", "distributed", "as_json", "quiet", "out")


def _checkpoint(out: Path) -> Path:
    return out.with_name(f"{out.name}.checkpoint")


def _resumes(options: Options) -> bool:
    """Whether the job keeps a checkpoint. One that does not must leave another job's alone."""
    return "checkpoint_every" in _USED.get(options.get("method", ""), options)


def _join_processes(how: str) -> None:
    options: Options = {}
    if how != "auto":
        address, *numbers = how.split(",")
        if ":" not in address or len(numbers) != 2 or not all(map(str.isdigit, numbers)):
            raise ValueError(f"--distributed takes auto or HOST:PORT,COUNT,INDEX, but got {how}.")
        options = {
            "coordinator_address": address,
            "coordinator_bind_address": address,
            "num_processes": int(numbers[0]),
            "process_id": int(numbers[1]),
            "cluster_detection_method": "deactivate",
        }
    # The collectives library prints to descriptor 1, which must hold nothing but the summary.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    jax.distributed.initialize(**options)
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))  # JAX has just taken it over


def _is_finished(out: Path, overwrite: bool, command: str) -> bool:
    """Check the output path. True if this very job was killed just after writing its result."""
    _files.check_writable("--out", out)
    if overwrite or not out.exists():
        return False
    if _checkpoint(out).exists() and _summary.command_in(out) == command:
        return True
    raise FileExistsError(
        f"--out {out} exists. Pass --overwrite to replace it, or choose another name."
    )


def run(compute: Callable[[Options], Any], options: Options) -> None:
    out, finished = options["out"], False
    command = json.dumps(
        {k: v for k, v in options.items() if k not in _WITHOUT_EFFECT}, default=str
    )
    if options.get("distributed"):
        _join_processes(options["distributed"])
    if out is None and options.get("checkpoint_every") is not None:
        raise ValueError(
            "--checkpoint-every needs --out, as the checkpoint is kept beside that file."
        )
    if out is not None:
        finished = _hosts.on_writer(lambda: _is_finished(out, options["overwrite"], command))
    if _hosts.gather(bool(finished))[0]:
        result = pfp.load(out) if _hosts.is_writer() else None
    else:
        result = compute(options)
        if out is not None:
            pfp.save(result, out, overwrite=options["overwrite"], note=command)
    if _hosts.is_writer():
        _summary.show_result(result, out, options["as_json"])
        if out is not None and _resumes(options):
            _checkpoint(out).unlink(missing_ok=True)


def _given(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names if options[name] is not None}


def _sampling(options: Options) -> Options:
    checkpoint = options["out"] and _checkpoint(options["out"])
    if checkpoint and checkpoint.exists() and _hosts.is_writer() and not options["quiet"]:
        print(f"Found {checkpoint}", file=sys.stderr)
    common = {"key": jax.random.key(options["seed"]), "progress": not options["quiet"]}
    return common | {"checkpoint": checkpoint} | _given(options, "dt", "checkpoint_every")


def _model(options: Options) -> pfp.PeriodicSDE:
    return load_model(options["model"], options["parameters"] or [])


def _model_and_box(options: Options) -> tuple[pfp.PeriodicSDE, np.ndarray]:
    sde = _model(options)
    if bounds := per_coordinate("--bounds", options["bounds"], sde.dim, 2):
        return sde, np.reshape(bounds, (-1, 2))
    x0 = per_coordinate("--x0", options.get("x0"), sde.dim)
    found = survey(sde, (0, 0), x0, not options["quiet"])  # one box, so that all seeds can merge
    if found.burn_in.escape:
        raise pfp.ConvergenceError(f"{found.burn_in.escape} If it is only slow, pass `bounds`.")
    return found.sde, found.box.T


def _grid(options: Options, bounds: np.ndarray) -> pfp.Grid:
    shape = per_coordinate("--shape", options["shape"], len(bounds)) or 64
    return pfp.Grid(bounds.tolist(), shape, **_given(options, "layers"))


def density(options: Options) -> Any:
    method = options["method"]
    for name in _given(options, *_USED["projection"], "hidden", "tolerance"):
        if name not in _USED[method]:
            others = " or ".join(other for other, used in _USED.items() if name in used)
            raise ValueError(
                f"--{name.replace('_', '-')} has no effect on --method {method}. Leave it out, or "
                f"pass --method {others}."
            )
    progress = not options["quiet"]
    if method == "auto":
        sde, key = _model(options), jax.random.key(options["seed"])
        x0, tolerance = per_coordinate("--x0", options["x0"], sde.dim), _given(options, "tolerance")
        return pfp.periodic_density(sde, key=key, x0=x0, progress=progress, **tolerance)
    sde, bounds = _model_and_box(options)
    if method == "direct":
        return pfp.solve(sde, _grid(options, bounds), progress=progress, **_given(options, "order"))
    sampling = _sampling(options) | _given(options, "steps", "burn_in")
    sampling["x0"] = per_coordinate("--x0", options["x0"], sde.dim)
    if method == "neural":
        hidden: Any = floats("--hidden", options["hidden"]) or None
        return pfp.train(sde, bounds.tolist(), hidden=hidden, **sampling)
    grid = _grid(options, bounds)
    if method == "monte-carlo":
        return pfp.monte_carlo(sde, grid, **sampling)
    check_grid(sde, grid, options["order"] or 4, (2, 4))  # before the long part
    with quietly():  # the projection repeats its warnings
        sampled = pfp.monte_carlo(sde, grid, **sampling)
    return pfp.project(sde, sampled, progress=progress, **_given(options, "order"))


def _fitted(times: Any, out: Path | None) -> Any:
    """The fit; or, rather than lose them, the times alone if they do not give one."""
    try:
        return pfp.fit_rate(times)
    except ValueError as error:
        if out is None:
            raise
        warnings.warn(f"{out} holds the coupling times, but no rate. {error}", stacklevel=1)
        return times


def _default_start(axis: Axis) -> float:
    if axis is None:
        return 1.0
    return (
        axis.low + axis.length / 2
        if np.isfinite(axis.length)
        else float(np.clip(1, axis.low + 1, axis.high - 1))
    )


def rate(options: Options) -> Any:
    sde = _model(options)
    x0, y0 = (per_coordinate(f"--{name}", options[name], sde.dim) for name in ("x0", "y0"))
    x0 = x0 or [_default_start(axis) for axis in sde.axes]
    chosen = _given(options, "pairs", "coupling", "splitting", "horizon")
    return _fitted(pfp.coupling_times(sde, x0, y0, **chosen, **_sampling(options)), options["out"])


def spectrum(options: Options) -> Any:
    sde, bounds = _model_and_box(options)
    return pfp.floquet(sde, _grid(options, bounds), options["modes"], progress=not options["quiet"])


def merge(options: Options) -> Any:
    results = [pfp.load(file) for file in options["files"]]
    merged = pfp.merge([r.times if isinstance(r, RateFit) else r for r in results])
    return _fitted(merged, options["out"]) if isinstance(merged, CouplingTimes) else merged
