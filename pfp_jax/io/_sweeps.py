"""Results of `sweep`, which are datasets already."""

from typing import Any

from xarray import Dataset

_ATTRIBUTES = ("ok", "warned", "failed", "batched", "not_batched_because")
_PART = "real_and_imaginary"
"""NetCDF has no complex numbers, so their parts lie along a dimension of this name."""


def write_sweep(found: Dataset) -> Dataset:
    dataset = found.copy()
    for name, variable in found.variables.items():
        if variable.dtype.kind == "c":
            pairs = variable.values[..., None].copy().view(variable.real.dtype)
            dataset[name] = (*variable.dims, _PART), pairs
    return dataset


def read_sweep(dataset: Dataset, **_: Any) -> Dataset:
    found = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if _PART in variable.dims:
            found[name] = variable[..., 0] + 1j * variable[..., 1]
    found.attrs = {name: dataset.attrs[name] for name in _ATTRIBUTES if name in dataset.attrs}
    return found
