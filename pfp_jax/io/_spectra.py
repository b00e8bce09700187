"""Spectra as datasets. Those from paths hold features in place of a grid."""

import json

import numpy as np
from xarray import Dataset

from pfp_jax.core._fitted import Basis, FittedFunction
from pfp_jax.core._results import Record
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.io import _grids
from pfp_jax.io._netcdf import to_json

_BASIS_DIMS = {
    "centre": ("t", "input"),
    "scale": ("t", "input"),
    "pairs": ("t", "factor", "pair"),
    "weights": ("t", "unit", "polynomial"),
}


def write_spectrum(spectrum: Spectrum) -> Dataset:
    fitted = [function for function in spectrum.backward if isinstance(function, FittedFunction)]
    if not fitted:
        return _grids.write_spectrum(spectrum)
    first = fitted[0]
    dataset = Dataset(
        {name: (dims, getattr(first._bases, name)) for name, dims in _BASIS_DIMS.items()},
        {"t": first.times, "mode": np.arange(len(spectrum.exponents))},
        {"period": first.period, "circles": to_json(first._circles)},
    )
    dataset["states"] = ("t", "state", "axis"), first.states
    dataset["gap"], dataset["error"] = spectrum.gap, ("mode", spectrum.errors)
    _grids.put_complex(dataset, "exponent", ("mode",), spectrum.exponents)
    coefficients = np.stack([function._coefficients for function in fitted])
    _grids.put_complex(dataset, "backward", ("mode", "t", "feature"), coefficients)
    return dataset


def read_spectrum(dataset: Dataset, **records: Record) -> Spectrum:
    if "circles" not in dataset.attrs:
        return _grids.read_spectrum(dataset, **records)
    period, circles = float(dataset.attrs["period"]), tuple(json.loads(dataset.attrs["circles"]))
    bases = Basis(**{name: dataset[name].values for name in _BASIS_DIMS})
    modes = [m if m.imag.any() else m.real for m in _grids.get_complex(dataset, "backward")]
    states = dataset["states"].values
    backward = tuple(FittedFunction(period, states, bases, mode, circles) for mode in modes)
    exponents, errors = _grids.get_complex(dataset, "exponent"), dataset["error"].values
    return Spectrum(exponents, (), backward, errors, **records)
