"""`pfp sweep`."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from xarray import Dataset

import pfp_jax as pfp
from pfp_jax.cli import _computations, _models
from pfp_jax.cli._jobs import checkpoint_of
from pfp_jax.cli._options import Options, per_coordinate

_MOST_GRID_DIMENSIONS = 3


def _values(text: str) -> list[Any]:
    if ":" not in text:
        return _models.parse_assignments([f"values=[{text}]"])["values"]
    first, last, count, *spacing = text.split(":")
    space: Any = {"": np.linspace, "log": np.geomspace}[":".join(spacing)]
    return space(float(first), float(last), int(count)).tolist()


def _swept(assignments: list[str]) -> dict[str, list[Any]]:
    swept = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            values = _values(text)
        except (ValueError, KeyError):
            values = []
        if not values or name in swept:
            raise ValueError(
                f"--over takes NAME=FIRST:LAST:COUNT, which may end in :log, or NAME=A,B,C, once "
                f"for each name, but got {assignment}."
            )
        swept[name] = values
    return swept


def _measures(sde: pfp.PeriodicSDE, u: Any) -> dict[str, Any]:
    moments = pfp.harmonics(u, lambda x: jnp.stack([x, x**2]), 1)
    (means, squares), (amplitudes, _) = moments.amplitude
    found = {}
    for axis, boundary in enumerate(sde.boundaries):
        name = sde.names[axis] if sde.names else f"x{axis}"
        if boundary.is_periodic:
            found[f"velocity_{name}"] = pfp.mean_velocity(sde, u, axis)
        else:
            found[f"mean_{name}"] = means[axis]
            found[f"variance_{name}"] = squares[axis] - means[axis] ** 2
            found[f"amplitude_{name}"] = amplitudes[axis]
            found[f"lag_{name}"] = moments.lag[1, 0, axis]
    return found | {"error_estimate": u.diagnostics["error_estimate"]}


def _at_point(job: Options, fixed: Options, /, **point: Any) -> Any:
    found = _models.build(job["model"], fixed | point)
    if not isinstance(found, pfp.PeriodicSDE):
        return found
    if bounds := per_coordinate("--bounds", job["bounds"], found.dim, 2):
        grid = _computations.grid_of(job, np.reshape(bounds, (-1, 2)))
        return _measures(found, pfp.solve(found, grid, progress=False))
    if found.dim > _MOST_GRID_DIMENSIONS:
        raise ValueError("Above 3-D, MODEL must be a function that gives numbers. See pfp.average.")
    key = jax.random.key(job["seed"])
    return _measures(found, pfp.periodic_density(found, key=key, progress=False))


def sweep(options: Options) -> Dataset:
    swept, fixed = _swept(options["over"]), _models.parse_assignments(options["parameters"] or [])
    if both := swept.keys() & fixed.keys():
        raise ValueError(f"{', '.join(both)} is given to both --over and --set. Choose one.")
    if (options["shape"] or options["layers"]) and not options["bounds"]:
        raise ValueError("--shape and --layers need --bounds. Without all three, grids are chosen.")
    # Only what decides the values, so that a checkpoint notices a change in that and no other.
    file = Path(_models.file_and_name(options["model"])[0])
    job = {name: options[name] for name in ("model", "seed", "bounds", "shape", "layers")}
    job["source"] = file.read_bytes() if file.is_file() else None
    every = options["checkpoint_every"]
    found = pfp.sweep(
        functools.partial(_at_point, job, fixed),
        swept,
        batch=options["batch"],
        workers=options["workers"],
        checkpoint=checkpoint_of(options["out"]),
        progress=not options["quiet"],
        **({} if every is None else {"checkpoint_every": every}),
    )
    if (found["status"] == "failed").all():
        checkpoint_of(options["out"]).unlink(missing_ok=True)  # it holds nothing
        raise ValueError(f"Every point failed. The first: {found['cause'].values.flat[0]}")
    return found
