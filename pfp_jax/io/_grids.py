"""Results on a grid, as datasets."""

import json
from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact
from xarray import Dataset

from pfp_jax._runtime._arrays import read_only
from pfp_jax.core._adapted import AdaptedDensity, Mesh
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._grid import Grid
from pfp_jax.core._grid_function import GridFunction
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import Record
from pfp_jax.core._stretch import Stretch
from pfp_jax.core._walled import WalledDensity
from pfp_jax.discretisation._elements import Elements
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.io._netcdf import to_json

_ELEMENTS_LAYOUT = ("edges", "stages", "jumps")
_LAYERS_LAYOUT = ("count", "points", "first", "kept")


def _space(grid: Grid) -> list[str]:
    return [f"x{axis}" for axis in range(grid.dim)]


def grid_to_json(grid: Grid) -> str:
    return to_json({"bounds": grid.bounds, "shape": grid.shape, "layers": grid.layers})


def _frame(function: GridFunction) -> Dataset:
    """The coordinates, and how to interpolate and integrate between them."""
    grid, timeline = function.grid, function._timeline
    names = _ELEMENTS_LAYOUT if isinstance(timeline, Elements) else _LAYERS_LAYOUT
    layout = {
        "timeline": {name: getattr(timeline, name) for name in names},
        "edges": function._edges,
        "points": function._points,
    }
    dataset = Dataset(
        coords={"t": function.times, **dict(zip(_space(grid), grid.axes, strict=True))},
        attrs={"period": function.period, "grid": grid_to_json(grid), "layout": to_json(layout)},
    )
    if isinstance(timeline, Elements):
        dataset.coords["node"] = timeline.nodes * function.period
    if function._weights is not None:
        for name, weights in zip(_space(grid), function._weights, strict=True):
            dataset[f"weights_{name}"] = name, np.array(weights)
    return dataset


def _read_timeline(layout: dict[str, Any]) -> Elements | Layers:
    if "edges" in layout:
        return Elements(tuple(layout["edges"]), layout["stages"], layout["jumps"])
    return Layers(**layout)


def _read_frame(dataset: Dataset) -> dict[str, Any]:
    """The fields of a `GridFunction`, apart from its values."""
    grid, layout = Grid(**json.loads(dataset.attrs["grid"])), json.loads(dataset.attrs["layout"])
    weights = None
    if "weights_x0" in dataset:
        weights = tuple(tuple(dataset[f"weights_{name}"].values.tolist()) for name in _space(grid))
    return {
        "grid": grid,
        "period": float(dataset.attrs["period"]),
        "_timeline": _read_timeline(layout["timeline"]),
        "_edges": tuple(tuple(map(Edge, ends)) for ends in layout["edges"]),
        "_points": layout["points"],
        "_weights": weights,
    }


def write_density(density: GridDensity) -> Dataset:
    dataset, space = _frame(density), _space(density.grid)
    dataset["density"] = ("t", *space), density.values
    if "node" in dataset.coords:
        dataset["density_at_nodes"] = ("node", *space), density._nodal
    if density._groups is not None:
        dataset["standard_error"] = ("t", *space), density.standard_error
        dataset["counts"] = ("group", "t", *space), density._groups
        dataset["exposure"] = ("group", "t"), density._exposure
    if density._exits is not None:
        dataset["exits"] = ("group", "t", "kind_of_exit"), density._exits
    return dataset


def read_density(dataset: Dataset, settings: Record, diagnostics: Record) -> GridDensity:
    groups = exposure = None
    if "counts" in dataset:
        groups, exposure = dataset["counts"].values, dataset["exposure"].values
    nodal = dataset["density_at_nodes" if "node" in dataset.coords else "density"].values
    return GridDensity(
        **_read_frame(dataset),
        settings=settings,
        diagnostics=diagnostics,
        _nodal=nodal,
        _groups=groups,
        _exposure=exposure,
        _exits=dataset["exits"].values if "exits" in dataset else None,
    )


def write_adapted(density: AdaptedDensity) -> Dataset:
    dataset, mesh = write_density(density), density._mesh
    dataset["mesh_cells"] = ("mesh_layer", "mesh_entry"), mesh.cells
    dataset["mesh_masses"] = ("mesh_layer", "mesh_entry"), np.float32(mesh.masses)
    return dataset.assign_attrs(mesh=grid_to_json(mesh.grid), stretches=to_json(mesh.stretches))


def read_adapted(dataset: Dataset, settings: Record, diagnostics: Record) -> AdaptedDensity:
    frame = _read_frame(dataset)
    mesh = Mesh(
        Grid(**json.loads(dataset.attrs["mesh"])),
        tuple(entry and Stretch(*entry) for entry in json.loads(dataset.attrs["stretches"])),
        frame["_edges"],
        read_only(dataset["mesh_cells"].values),
        read_only(dataset["mesh_masses"].values),
    )
    nodal = dataset["density"].values
    return AdaptedDensity(
        **frame, settings=settings, diagnostics=diagnostics, _nodal=nodal, _mesh=mesh
    )


def write_walled(density: WalledDensity) -> Dataset:
    return write_density(density).assign(density._extras())


def read_walled(dataset: Dataset, settings: Record, diagnostics: Record) -> WalledDensity:
    arrays = {str(name): read_only(array.values) for name, array in dataset.items()}
    return WalledDensity._around(read_density(dataset, settings, diagnostics), arrays)


def put_complex(
    dataset: Dataset, name: str, dims: tuple[str, ...], values: Inexact[np.ndarray, "..."]
) -> None:
    """NetCDF has no complex type."""
    dataset[f"{name}_real"] = dims, np.real(values)
    dataset[f"{name}_imag"] = dims, np.imag(values)


def get_complex(dataset: Dataset, name: str) -> Complex[np.ndarray, "..."]:
    return dataset[f"{name}_real"].values + 1j * dataset[f"{name}_imag"].values


def write_spectrum(spectrum: Spectrum) -> Dataset:
    dataset, space = _frame(spectrum.forward[0]), _space(spectrum.forward[0].grid)
    dataset.coords["mode"] = np.arange(len(spectrum.exponents))
    dataset["gap"] = spectrum.gap
    dataset["error"] = "mode", spectrum.errors
    put_complex(dataset, "exponent", ("mode",), spectrum.exponents)
    for name in ("forward", "backward"):
        nodal = np.stack([function._nodal for function in getattr(spectrum, name)])
        put_complex(dataset, name, ("mode", "node", *space), nodal)
    return dataset.drop_vars("t")


def read_spectrum(dataset: Dataset, **records: Record) -> Spectrum:
    def functions(name: str) -> tuple[GridFunction, ...]:
        modes = [mode if mode.imag.any() else mode.real for mode in get_complex(dataset, name)]
        return tuple(GridFunction(**_read_frame(dataset), _nodal=mode) for mode in modes)

    exponents, errors = (
        read_only(get_complex(dataset, "exponent")),
        read_only(dataset["error"].values),
    )
    return Spectrum(exponents, functions("forward"), functions("backward"), errors, **records)
