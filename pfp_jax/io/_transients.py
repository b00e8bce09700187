"""Evolutions and first passages, as datasets.

Each is a tree of a few kinds of part. Its arrays are variables named by their place in the tree,
and the attribute `layout` holds the rest. A few curves are stored beside them, for other programs.
"""

import dataclasses
import json
from typing import Any

import numpy as np
from xarray import Dataset

from pfp_jax._runtime._arrays import read_only
from pfp_jax.automatic._transient_results import Evolution, FirstPassage
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._chart import Chart, EndFocus, Focus
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record
from pfp_jax.discretisation._course import Course, Pieces
from pfp_jax.grid_solvers._cells import Cells
from pfp_jax.grid_solvers._grid_evolution import GridLaw
from pfp_jax.grid_solvers._grid_passage import GridCurves, GridMeans
from pfp_jax.io._netcdf import to_json
from pfp_jax.sampling._lifetimes import Decay, Lifetimes
from pfp_jax.sampling._path_law import Kind, PathLaw

_PARTS: dict[str, Any] = {
    "evolution": Evolution,
    "first passage": FirstPassage,
    "grid law": GridLaw,
    "grid curves": GridCurves,
    "grid means": GridMeans,
    "course": Course,
    "pieces": Pieces,
    "cells": Cells,
    "chart": Chart,
    "focus": Focus,
    "end focus": EndFocus,
    "grid": Grid,
    "path law": PathLaw,
    "kernel ends": Kind,
    "lifetimes": Lifetimes,
}
"""Files hold these names, and those of the parts' fields."""
_KINDS = {cls: name for name, cls in _PARTS.items()}
_CHOICES: dict[type, str] = {Edge: "edge", Decay: "decay"}
_CURVE_POINTS, _FRAMES = 400, 9


def _put(dataset: Dataset, name: str, value: Any) -> Any:
    """Add a part's arrays to the dataset, and describe it."""
    if type(value) in _KINDS:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        own = {key: getattr(value, key) for key in names}
        fields = {
            key: _put(dataset, f"{name}_{key.lstrip('_')}".lstrip("_"), part)
            for key, part in own.items()
            if not isinstance(part, Record)
        }
        return {"part": _KINDS[type(value)], "fields": fields}
    if isinstance(value, tuple):
        return [_put(dataset, f"{name}{index}", part) for index, part in enumerate(value)]
    if isinstance(value, np.ndarray):
        dataset[name] = [f"{name}_{axis}" for axis in range(value.ndim)], value
        return {"variable": name}
    return {_CHOICES[type(value)]: value} if type(value) in _CHOICES else value


def _taken(dataset: Dataset, layout: Any, **records: Record) -> Any:
    if isinstance(layout, list):
        return tuple(_taken(dataset, part) for part in layout)
    if not isinstance(layout, dict):
        return layout
    if "variable" in layout:
        return read_only(dataset[layout["variable"]].values)
    for choice, name in _CHOICES.items():
        if name in layout:
            return choice(layout[name])
    fields = {key: _taken(dataset, part) for key, part in layout["fields"].items()}
    return _PARTS[layout["part"]](**fields, **records)


def _whole(result: Evolution | FirstPassage) -> Dataset:
    dataset = Dataset(attrs={"period": result.period})
    return dataset.assign_attrs(layout=to_json(_put(dataset, "", result)))


def write_evolution(flow: Evolution) -> Dataset:
    dataset = _whole(flow)
    times = dataset.coords["t"] = flow._telling_times(_FRAMES)
    dataset["mass"] = "t", flow.mass(times)
    for axis in range(flow.dim):
        film, name = flow._film((axis,)), f"x{axis}"
        dataset.coords[name] = film.grid.axes[0]
        dataset[f"density_{name}"] = ("t", name), np.stack([film.at(t) for t in times])
    return dataset


def write_passage(passage: FirstPassage) -> Dataset:
    dataset = _whole(passage)
    times = dataset.coords["t"] = passage._telling_times(_CURVE_POINTS)
    dataset["mean"], dataset["variance"] = passage.mean, passage.variance
    dataset["survival"] = "t", passage.survival(times)
    rates = [passage.density(times, index) for index in range(len(passage.exits))]
    dataset["density"] = ("exit", "t"), np.stack(rates)
    return dataset


def read_transient(dataset: Dataset, **records: Record) -> Evolution | FirstPassage:
    return _taken(dataset, json.loads(dataset.attrs["layout"]), **records)
