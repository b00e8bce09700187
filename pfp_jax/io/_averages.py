"""Results of `average`, as datasets."""

import numpy as np
from xarray import Dataset

from pfp_jax._runtime._arrays import read_only
from pfp_jax.core._results import Record
from pfp_jax.io._grids import get_complex, put_complex
from pfp_jax.sampling._averages import Average, Estimate, Estimates

_NAMES = ("mean", "average", "velocity")
"""In the file, of the three estimates."""


def write_average(average: Average) -> Dataset:
    dataset = Dataset(coords={"t": average.times}, attrs={"period": average.period})
    components = tuple(f"component{axis}" for axis in range(np.ndim(average.mean)))
    *estimates, size = average._estimates
    all_dims = components, ("t", *components), ("axis",)
    for name, dims, estimate in zip(_NAMES, all_dims, estimates, strict=True):
        assert isinstance(estimate, Estimate)
        columns = {
            name: estimate.value,
            f"{name}_standard_error": estimate.standard_error,
            f"{name}_noise": estimate.noise,
            f"{name}_bias": estimate.bias,
        }
        for label, column in columns.items():
            if np.iscomplexobj(column):
                put_complex(dataset, label, dims, column)
            else:
                dataset[label] = dims, column
    dataset["mean_size"] = components, size
    return dataset


def read_average(dataset: Dataset, **records: Record) -> Average:
    def column(label: str) -> np.ndarray:
        return read_only(dataset[label].values if label in dataset else get_complex(dataset, label))

    mean, curve, velocity = (
        Estimate(column(name), column(f"{name}_noise"), column(f"{name}_bias")) for name in _NAMES
    )
    estimates = Estimates(mean, curve, velocity, column("mean_size"))
    return Average(float(dataset.attrs["period"]), estimates, **records)
