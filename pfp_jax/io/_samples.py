"""Results that are lists of numbers, as datasets."""

import json

import numpy as np
from jaxtyping import Shaped
from xarray import Dataset

from pfp_jax._runtime._arrays import read_only
from pfp_jax.analysis._observables import Harmonics
from pfp_jax.core._concrete import batch_error
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.grid_solvers._angles import PrincipalAngles
from pfp_jax.io._grids import grid_to_json
from pfp_jax.io._netcdf import to_json
from pfp_jax.sampling._boxes import PointDensity
from pfp_jax.sampling._paths import Paths

_EXITS_OF_PATHS = {
    "exit_times": ("path",),
    "exits": ("path",),
    "spike_times": ("path", "spike"),
    "spike_walls": ("path", "spike"),
}


def _arrays(dataset: Dataset, *names: str) -> list[Shaped[np.ndarray, "..."]]:
    return [read_only(dataset[name].values) for name in names]


def write_paths(paths: Paths) -> Dataset:
    dataset = Dataset({"states": (("path", "t", "axis"), paths.states)}, {"t": paths.times})
    if paths.exit_times is not None:
        for name, dims in _EXITS_OF_PATHS.items():
            dataset[name] = dims, getattr(paths, name)
    return dataset


def read_paths(dataset: Dataset, **records: Record) -> Paths:
    times, states = _arrays(dataset, "t", "states")
    exits = {name: read_only(dataset[name].values) for name in _EXITS_OF_PATHS if name in dataset}
    return Paths(times, states, records["settings"], records["diagnostics"], **exits)


def write_points(found: PointDensity) -> Dataset:
    return Dataset(
        {"density": ("point", found.values), "standard_error": ("point", found.standard_error)},
        {"t": ("point", found.times), "states": (("point", "axis"), found.states)},
        {"period": found.period, "grid": grid_to_json(found.grid)},
    )


def read_points(dataset: Dataset, **records: Record) -> PointDensity:
    grid, period = Grid(**json.loads(dataset.attrs["grid"])), float(dataset.attrs["period"])
    times, states, values, error = _arrays(dataset, "t", "states", "density", "standard_error")
    return PointDensity(grid, period, times, states, values, error, **records)


def write_times(times: CouplingTimes) -> Dataset:
    columns = {
        "tau": times.times,
        "censored": times.censored,
        "weight": times.weights,
        "group": times._groups,
    }
    attrs = {"period": times.period, "horizon": times.horizon}
    return Dataset({name: ("pair", column) for name, column in columns.items()}, attrs=attrs)


def read_times(dataset: Dataset, **records: Record) -> CouplingTimes:
    times, censored, weights, groups = _arrays(dataset, "tau", "censored", "weight", "group")
    horizon, period = (float(dataset.attrs[name]) for name in ("horizon", "period"))
    return CouplingTimes(
        times, censored.astype(bool), weights, horizon, period, _groups=groups, **records
    )


def write_fit(fit: RateFit) -> Dataset:
    dataset = write_times(fit.times).assign(
        rate=fit.rate,
        interval=("end", np.array(fit.interval)),
        window=("end", np.array(fit.window)),
        log_prefactor=("term", fit.coefficients),
    )
    return dataset.assign_attrs(
        times_settings=to_json(fit.times.settings), times_diagnostics=to_json(fit.times.diagnostics)
    )


def read_fit(dataset: Dataset, **records: Record) -> RateFit:
    inner = {name: Record(**json.loads(dataset.attrs[f"times_{name}"])) for name in records}
    rate, interval, window, coefficients = _arrays(
        dataset, "rate", "interval", "window", "log_prefactor"
    )
    return RateFit(
        rate=float(rate),
        interval=(float(interval[0]), float(interval[1])),
        window=(float(window[0]), float(window[1])),
        coefficients=coefficients,
        times=read_times(dataset, **inner),
        **records,
    )


def write_angles(found: PrincipalAngles) -> Dataset:
    return Dataset({"angle": ("index", found.angles), "mean_weight": found.mean_weight})


def read_angles(dataset: Dataset, **records: Record) -> PrincipalAngles:
    return PrincipalAngles(_arrays(dataset, "angle")[0], **records)


def write_harmonics(found: Harmonics) -> Dataset:
    if found.lag.ndim > 1 and (np.abs(found.lag[0]) > 0).any():  # row 0 is the mean, with no lag
        raise batch_error("result")
    dims = ("harmonic", *(f"component{axis}" for axis in range(found.lag.ndim - 1)))
    columns = {"amplitude": (dims, found.amplitude), "lag": (dims, found.lag)}
    return Dataset(columns, {"harmonic": np.arange(len(found.lag))})


def read_harmonics(dataset: Dataset, **records: Record) -> Harmonics:
    return Harmonics(*_arrays(dataset, "amplitude", "lag"))
