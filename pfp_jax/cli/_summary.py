"""What the commands print about a result."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from xarray import Dataset

from pfp_jax.io import _netcdf

_BACKEND = ("backend", "device_kind", "device_count", "process_count")
_PLAIN_ATTRIBUTES = ("kind", "format_version", "period", "ok", "warned", "failed", *_BACKEND)
_JSON_ATTRIBUTES = ("grid", "seed", "settings", "times_settings", "diagnostics", "versions")
_HEADLINES: tuple[str, ...] = (
    "rate",
    "interval",
    "gap",
    "exponent_real",
    "exponent_imag",
    "mean_weight",
)
_HEADLINES += ("mean", "mean_standard_error", "velocity", "velocity_standard_error")
_HEADLINES += ("variance", "shares")


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, Mapping):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _facts(dataset: Dataset) -> dict[str, Any]:
    attrs = dataset.attrs
    facts = {name: attrs[name] for name in _PLAIN_ATTRIBUTES if name in attrs}
    facts |= {name: json.loads(attrs[name]) for name in _JSON_ATTRIBUTES if name in attrs}
    if attrs.get("kind") == "sweep":  # whose variables may have any names and sizes
        return facts | {"sizes": dict(dataset.sizes), "variables": list(dataset.data_vars)}
    return facts | {name: dataset[name].values.tolist() for name in _HEADLINES if name in dataset}


def backend_line(facts: Mapping[str, Any]) -> str:
    backend, kind = facts["backend"], facts["device_kind"]
    devices, processes = facts["device_count"], facts["process_count"]
    line = f"backend: {backend}, {devices} {'device' if devices == 1 else 'devices'}"
    if kind != backend:
        line += f" ({kind})"
    return line if processes == 1 else f"{line} in {processes} processes"


def _print_json(facts: dict[str, Any], file: Path | None) -> None:
    print(_netcdf.to_json(_strict({"file": file and str(file), **facts})), flush=True)


def show_result(result: Any, out: Path | None, as_json: bool) -> None:
    # These load JAX, which `pfp info` does not need.
    from pfp_jax._runtime import _backend
    from pfp_jax.io._store import to_dataset

    if as_json:
        _print_json(_facts(to_dataset(result)), out)
        return
    print(result, backend_line(_backend.describe()), sep="\n", flush=True)
    if out is not None:
        print(f"Wrote {out}", flush=True)


def show_file(file: Path, as_json: bool) -> None:
    dataset = _netcdf.read(file)
    try:
        facts, summary = _facts(dataset), dataset.attrs["summary"]
    except (KeyError, ValueError) as error:
        raise _netcdf.damaged(file, error) from error
    if as_json:
        return _print_json(facts | {"history": dataset.attrs["history"]}, file)
    print(summary)
    for name in ("period", "grid", "settings", "times_settings", "versions", "format_version"):
        value = facts.get(name)
        if isinstance(value, dict):
            value = ", ".join(f"{key}={entry}" for key, entry in value.items())
        if value:
            print(f"{name}: {value}")
    if all(name in facts for name in _BACKEND):  # older files lack them
        print(backend_line(facts))
    if dataset.attrs["history"]:
        print(f"history: {dataset.attrs['history']}")


def command_in(file: Path) -> str | None:
    """The options of the command that wrote a file."""
    try:
        return _netcdf.read(file).attrs.get("history")
    except ValueError:
        return None
