"""Saving and loading any result."""

import json
from collections.abc import Callable
from typing import Any

from xarray import Dataset

from pfp_jax._runtime import _files, _hosts
from pfp_jax._runtime._arrays import is_traced
from pfp_jax.analysis._observables import Harmonics
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.grid_solvers._angles import PrincipalAngles
from pfp_jax.grid_solvers._floquet import Spectrum
from pfp_jax.io import _grids, _netcdf, _networks, _samples
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.sampling._boxes import PointDensity
from pfp_jax.sampling._paths import Paths

_KINDS: dict[str, tuple[type, Callable[..., Any], Callable[..., Any]]] = {
    "grid density": (GridDensity, _grids.write_density, _grids.read_density),
    "spectrum": (Spectrum, _grids.write_spectrum, _grids.read_spectrum),
    "neural density": (NeuralDensity, _networks.write_network, _networks.read_network),
    "point density": (PointDensity, _samples.write_points, _samples.read_points),
    "paths": (Paths, _samples.write_paths, _samples.read_paths),
    "coupling times": (CouplingTimes, _samples.write_times, _samples.read_times),
    "rate fit": (RateFit, _samples.write_fit, _samples.read_fit),
    "principal angles": (PrincipalAngles, _samples.write_angles, _samples.read_angles),
    "harmonics": (Harmonics, _samples.write_harmonics, _samples.read_harmonics),
}


def kind_of(result: Any) -> str:
    for kind, (cls, _, _) in _KINDS.items():
        if isinstance(result, cls):
            return kind
    raise TypeError(
        f"`result` must be a result of pfp-jax ({', '.join(_KINDS)}), but got "
        f"{type(result).__name__}. Write pfp.save(result, path)."
    )


def _seed(settings: Any) -> Any:
    """The seed behind a result, which for a projection is that of its data."""
    return settings.get("seed", _seed(settings["data"]) if "data" in settings else None)


def to_dataset(result: Any) -> Dataset:
    kind = kind_of(result)
    if is_traced(result if isinstance(result, tuple) else list(vars(result).values())):
        raise TypeError("`result` is traced. Save it outside jit, grad and vmap.")
    records = {name: getattr(result, name, {}) for name in ("settings", "diagnostics")}
    records["seed"] = _seed(result.times.settings if kind == "rate fit" else records["settings"])
    attrs = {name: _netcdf.to_json(record) for name, record in records.items()}
    return _KINDS[kind][1](result).assign_attrs(attrs, kind=kind, summary=repr(result))


def save(result: Any, path: Any, *, overwrite: bool = True, note: str = "") -> None:
    """Write a result as NetCDF. The file is either whole or as it was before.

    In a job of several processes, only the first writes.

    Args:
        overwrite: whether an existing file may be replaced.
        note: any text to keep with it, as the attribute `history`.
    """
    dataset, path = to_dataset(result).assign_attrs(history=str(note)), _files.as_path("path", path)
    if not _hosts.is_writer():
        return
    try:
        _files.write_atomically(path, _netcdf.encode(dataset), overwrite)
    except OSError as error:
        raise type(error)(
            f"`path` {path} was not written: {error.strerror}. Nothing on disk has changed; save "
            f"to another path."
        ) from error


def load(path: Any, *, network: Any = None) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        network: for a density trained with a network of your own, what you passed to `train`.
    """
    path = _files.as_path("path", path)
    dataset = _netcdf.read(path)
    try:
        kind = dataset.attrs["kind"]
        options = {
            name: Record(**json.loads(dataset.attrs[name])) for name in ("settings", "diagnostics")
        }
        return _KINDS[kind][2](
            dataset, **options, **{"network": network} if kind == "neural density" else {}
        )
    except _networks.NetworkMismatch as error:
        raise ValueError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise _netcdf.damaged(path, error) from error
