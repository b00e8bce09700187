"""Correlations, power spectra and cycles, as datasets: one variable for each field."""

import dataclasses
from typing import Any

import numpy as np
from xarray import Dataset

from pfp_jax.analysis._estimates import Estimate
from pfp_jax.core._results import Record
from pfp_jax.io._grids import get_complex, put_complex

_DIMENSIONS = {
    "line": ("lines", "line_errors", "line_frequencies"),
    "t": ("times", "work_so_far", "heat_so_far"),
}
"""Every other array has the shape of the lags or frequencies."""


def write_fields(result: Any) -> Dataset:
    dataset = Dataset()
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if value is None or isinstance(value, Record):
            continue
        dims = tuple(dim for dim, names in _DIMENSIONS.items() if field.name in names)
        dims = dims or tuple(f"point{axis}" for axis in range(np.ndim(value)))
        if np.iscomplexobj(value):
            put_complex(dataset, field.name, dims, np.asarray(value))
        else:
            dataset[field.name] = dims, value
    return dataset


def read_fields(cls: type, dataset: Dataset, **records: Record) -> Any:
    arrays = {}
    for field in dataclasses.fields(cls):
        if field.name in dataset:
            arrays[field.name] = dataset[field.name].values[()]
        elif f"{field.name}_real" in dataset:
            arrays[field.name] = get_complex(dataset, field.name)[()]
    return cls(**arrays, **records)


def write_estimate(estimate: Estimate) -> Dataset:
    return Dataset({"value": float(estimate), "error": estimate.error})


def read_estimate(dataset: Dataset, **_: Record) -> Estimate:
    return Estimate(dataset["value"].item(), dataset["error"].item())
