"""What the commands print about a result."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pfp_jax.io import _netcdf


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, Mapping):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _facts(dataset: Any) -> dict[str, Any]:
    attrs = dataset.attrs
    facts = {name: attrs[name] for name in ("kind", "format_version", "period") if name in attrs}
    recorded = ("grid", "seed", "settings", "times_settings", "diagnostics", "versions")
    facts |= {name: json.loads(attrs[name]) for name in recorded if name in attrs}
    headline = ("rate", "interval", "gap", "exponent_real", "exponent_imag", "mean_weight")
    return facts | {name: dataset[name].values.tolist() for name in headline if name in dataset}


def _print_json(facts: dict[str, Any], file: Path | None) -> None:
    print(_netcdf.to_json(_strict({"file": file and str(file), **facts})), flush=True)


def show_result(result: Any, out: Path | None, as_json: bool) -> None:
    from pfp_jax.io._store import to_dataset  # loads JAX, which `pfp info` does not need

    if as_json:
        _print_json(_facts(to_dataset(result)), out)
    else:
        print(result, *[f"Wrote {out}"] * (out is not None), sep="\n", flush=True)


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
        if isinstance(value := facts.get(name), dict):
            value = ", ".join(f"{key}={entry}" for key, entry in value.items())
        if value:
            print(f"{name}: {value}")
    if dataset.attrs["history"]:
        print(f"history: {dataset.attrs['history']}")


def command_in(file: Path) -> str | None:
    """The options of the command that wrote a file."""
    try:
        return _netcdf.read(file).attrs.get("history")
    except ValueError:
        return None
