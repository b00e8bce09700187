"""Whether the coupling times of several runs may be pooled."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pfp_jax.core._results import Record
from pfp_jax.coupling._signatures import same_kernel, same_model
from pfp_jax.coupling._survival import CouplingTimes, usable

_FLOAT32 = 1e-6
"""How far, as a share, a setting may have moved by being rounded under `jit`."""
_MUST_AGREE = ("coupling", "switch", "t0", "x0", "y0", "splitting")


def comparable(times: CouplingTimes) -> CouplingTimes:
    """As a plain call gives them: with tuples in the settings, and a warning for a status."""
    times, doubts = usable("results", times)
    settings = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in times.settings.items()
    }
    diagnostics = {**times.diagnostics, "warnings": (*times.diagnostics["warnings"], *doubts)}
    return dataclasses.replace(
        times, settings=Record(**settings), diagnostics=Record(**diagnostics)
    )


def check_same_set_up(parts: Sequence[CouplingTimes]) -> dict[str, Any]:
    """Refuse runs that sample different laws. Returns the settings that identify the pooled one."""
    first, traced = parts[0], any(part.settings.get("traced") for part in parts)
    for part in parts[1:]:
        if not _agree(first.period, part.period, _FLOAT32):  # even a plain one may have met jit
            raise _differ(f"period: {first.period} and {part.period}")
        for name in _MUST_AGREE:
            ours, theirs = first.settings[name], part.settings[name]
            if not _agree(ours, theirs, _FLOAT32 if traced else 0):
                raise _differ(f"{name}: {ours} and {theirs}")
    identity = _common_model(parts)
    if first.settings["coupling"] == "custom":
        identity |= _common_kernel(parts)
    if traced:
        identity["traced"] = True
    return identity


def _agree(first: Any, second: Any, tolerance: float) -> bool:
    if first is None or second is None or isinstance(first, str | bool):
        return bool(first == second)
    return np.shape(first) == np.shape(second) and np.allclose(first, second, tolerance, atol=0)


def _differ(what: str) -> ValueError:
    return ValueError(f"`results` differ in their {what}. Merge only runs of one set-up.")


def _known(parts: Sequence[CouplingTimes], name: str) -> list[Any]:
    return [part.settings[name] for part in parts if part.settings.get(name) is not None]


def _common_model(parts: Sequence[CouplingTimes]) -> dict[str, Any]:
    """A traced model has no digest, and a file of release 0.1 has no signature."""
    digests, signatures = _known(parts, "model"), _known(parts, "model_signature")
    if len(set(digests)) > 1:
        raise _differ("model")
    if len(digests) == len(parts):
        return {"model_signature": signatures[0] if signatures else None}
    if len(signatures) < len(parts):
        raise ValueError(
            "`results` mix a run whose model was traced with a file of an earlier release, so "
            "their models cannot be compared. Merge that file with a plain call's result first."
        )
    if not all(same_model(signatures[0], signature) for signature in signatures):
        raise _differ("model")
    return {"model": digests[0] if digests else None}


def _common_kernel(parts: Sequence[CouplingTimes]) -> dict[str, Any]:
    signatures = _known(parts, "kernel_signature")
    if not all(same_kernel(signatures[0], signature) for signature in signatures):
        raise _differ("coupling: the custom kernels, or their parameters, are not the same")
    if len(signatures) < len(parts):
        warnings.warn(
            "Some of the `results` are from an earlier release, which did not record a custom "
            "kernel. They are pooled on trust: check that all ran the same one.",
            stacklevel=4,
        )
    return {"kernel_signature": signatures[0] if signatures else None}
