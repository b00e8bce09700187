"""Saving and loading any result."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from xarray import Dataset

from pfp_jax._runtime import _backend, _files, _receipts
from pfp_jax.analysis._cycle import Cycle
from pfp_jax.analysis._estimates import Estimate
from pfp_jax.analysis._lag_results import Correlation, PowerSpectrum
from pfp_jax.analysis._model_fit import ModelFit
from pfp_jax.analysis._observables import Harmonics
from pfp_jax.automatic._transient_results import Evolution, FirstPassage
from pfp_jax.core._adapted import AdaptedDensity
from pfp_jax.core._concrete import as_plain
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._identity import digest
from pfp_jax.core._names import renaming
from pfp_jax.core._results import Record
from pfp_jax.core._walled import WalledDensity
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.grid_solvers._angles import PrincipalAngles
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.io import (
    _averages,
    _fits,
    _grids,
    _netcdf,
    _networks,
    _samples,
    _spectra,
    _statistics,
    _sweeps,
    _transients,
)
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.sampling._averages import Average
from pfp_jax.sampling._boxes import PointDensity
from pfp_jax.sampling._paths import Paths


class _Kind(NamedTuple):
    cls: type
    write: Callable[[Any], Dataset]
    read: Callable[..., Any]


def _by_fields(cls: type) -> _Kind:
    return _Kind(cls, _statistics.write_fields, functools.partial(_statistics.read_fields, cls))


_KINDS = {
    "adapted density": _Kind(AdaptedDensity, _grids.write_adapted, _grids.read_adapted),
    "walled density": _Kind(WalledDensity, _grids.write_walled, _grids.read_walled),
    "grid density": _Kind(GridDensity, _grids.write_density, _grids.read_density),
    "spectrum": _Kind(Spectrum, _spectra.write_spectrum, _spectra.read_spectrum),
    "neural density": _Kind(NeuralDensity, _networks.write_network, _networks.read_network),
    "point density": _Kind(PointDensity, _samples.write_points, _samples.read_points),
    "average": _Kind(Average, _averages.write_average, _averages.read_average),
    "evolution": _Kind(Evolution, _transients.write_evolution, _transients.read_transient),
    "first passage": _Kind(FirstPassage, _transients.write_passage, _transients.read_transient),
    "sweep": _Kind(Dataset, _sweeps.write_sweep, _sweeps.read_sweep),
    "model fit": _Kind(ModelFit, _fits.write_model_fit, _fits.read_model_fit),
    "paths": _Kind(Paths, _samples.write_paths, _samples.read_paths),
    "coupling times": _Kind(CouplingTimes, _samples.write_times, _samples.read_times),
    "rate fit": _Kind(RateFit, _samples.write_fit, _samples.read_fit),
    "principal angles": _Kind(PrincipalAngles, _samples.write_angles, _samples.read_angles),
    "harmonics": _Kind(Harmonics, _samples.write_harmonics, _samples.read_harmonics),
    "correlation": _by_fields(Correlation),
    "power spectrum": _by_fields(PowerSpectrum),
    "cycle": _by_fields(Cycle),
    "estimate": _Kind(Estimate, _statistics.write_estimate, _statistics.read_estimate),
}
_RECORDS = ("settings", "diagnostics")


def kind_of(result: Any) -> str:
    for name, kind in _KINDS.items():
        if isinstance(result, kind.cls):
            return name
    raise TypeError(
        f"`result` must be a result of pfp-jax ({', '.join(_KINDS)}), but got "
        f"{type(result).__name__}. Write pfp.save(result, path)."
    )


def _seed(result: Any) -> Any:
    """The seed behind a result, which for a projection or a fit is that of its data."""
    settings = getattr(result.times if isinstance(result, RateFit) else result, "settings", {})
    while "seed" not in settings and "data" in settings:
        settings = settings["data"]
    return settings.get("seed")


def to_dataset(result: Any, note: str = "") -> Dataset:
    kind = kind_of(result)
    result = as_plain("result", result)
    records = {name: getattr(result, name, {}) for name in _RECORDS} | {"seed": _seed(result)}
    dataset = _KINDS[kind].write(result)
    if names := renaming(records["settings"], [*dataset.variables, *dataset.dims]):
        dataset = dataset.rename(names).assign_attrs(coordinate_names=_netcdf.to_json(names))
    if "axis" in dataset.dims and "names" in records["settings"]:
        dataset = dataset.assign_coords(axis=list(records["settings"]["names"]))
    dataset.attrs |= {name: _netcdf.to_json(record) for name, record in records.items()}
    dataset.attrs |= {"kind": kind, "summary": repr(result), "history": str(note)}
    return dataset.assign_attrs(_backend.describe())


def write(dataset: Dataset, path: Path, overwrite: bool) -> None:
    try:
        _files.write_atomically(path, _netcdf.encode(dataset), overwrite)
    except OSError as error:
        raise type(error)(
            f"`path` {path} was not written: {error.strerror}. Nothing on disk has changed; save "
            f"to another path."
        ) from error


def save(result: Any, path: Any, *, overwrite: bool = True, note: str = "") -> None:
    """Write a result as NetCDF. The file is either whole or as it was before.

    In a job of several processes only the first writes, and it may be the only one to call this.
    Any other that does waits until the file is whole, and raises whatever the first one raised.

    Args:
        result: any result of this package, or the dataset of a sweep.
        path: the file, whose name by custom ends in ".nc".
        overwrite: whether an existing file may be replaced.
        note: any text to keep with it, as the attribute `history`.

    Returns:
        Nothing.

    Raises:
        FileExistsError: if the file exists and `overwrite` is false.

    Examples:
        >>> import xarray
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> pfp.save(u, "u.nc")
        >>> print(*xarray.load_dataset("u.nc")["density"].dims)  # any NetCDF reader opens it
        t x0
    """
    dataset, path = to_dataset(result, note), _files.as_path("path", path)
    arrays = [variable.values for variable in dataset.variables.values()]
    _receipts.write_once(
        path,
        write=lambda: write(dataset, path, overwrite),
        content=lambda: digest(str(note), overwrite, *arrays),
    )


def load(path: Any, *, network: Any = None) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        path: the file.
        network: for a density trained with a network of your own, what you passed to `train`.

    Returns:
        The result, of the class that was saved, with its settings and diagnostics.

    Raises:
        ValueError: if the file is damaged, is not ours, or has a newer format.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> pfp.save(u, "u.nc")
        >>> print(pfp.load("u.nc")(1.0, [0.5]) == u(1.0, [0.5]))
        True
    """
    path = _files.as_path("path", path)
    dataset = _netcdf.read(path)
    try:
        kind, names = dataset.attrs["kind"], json.loads(dataset.attrs.get("coordinate_names", "{}"))
        dataset = dataset.rename({name: plain for plain, name in names.items()})
        options = {name: Record(**json.loads(dataset.attrs[name])) for name in _RECORDS}
        if _KINDS[kind].cls is NeuralDensity:
            options["network"] = network
        return _KINDS[kind].read(dataset, **options)
    except _networks.NetworkMismatch as error:
        raise ValueError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise _netcdf.damaged(path, error) from error
