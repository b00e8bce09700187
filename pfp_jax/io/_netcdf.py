"""The envelope of every file: NetCDF-4 with a format version. docs/files.md describes it."""

import importlib.metadata
import io
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray

FORMAT = "pfp-jax"
FORMAT_VERSION = 1


def to_json(value: Any) -> str:
    return json.dumps(
        value, default=lambda v: dict(v) if isinstance(v, Mapping) else np.asarray(v).tolist()
    )


def encode(dataset: xarray.Dataset) -> memoryview:
    """In memory, because HDF5 does not recover from a full disk."""
    versions = {name: importlib.metadata.version(name) for name in ("pfp-jax", "jax", "numpy")}
    dataset.attrs |= {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": to_json({**versions, "python": platform.python_version()}),
    }
    packing = {"zlib": True, "complevel": 1, "shuffle": True}
    encoding = {
        name: {"_FillValue": None, "fletcher32": bool(variable.ndim and variable.size)}
        | (packing if variable.size > 1000 else {})
        for name, variable in dataset.variables.items()
    }
    buffer = io.BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return buffer.getbuffer()


def read(path: Path) -> xarray.Dataset:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name and the working directory.")
    with path.open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(
                f"{path} is not a pfp-jax file: it does not begin as NetCDF-4 does. Pass a file "
                f"that pfp.save or --out wrote."
            )
        file.seek(0)
        try:
            options: Any = {"decode_times": False, "decode_timedelta": False, "phony_dims": "sort"}
            with xarray.open_dataset(file, engine="h5netcdf", **options) as dataset:
                if dataset.attrs.get("format") == FORMAT:
                    dataset.load()
        except MemoryError:
            raise
        except Exception as error:
            raise damaged(path, error) from error
    if dataset.attrs.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a pfp-jax file: another program wrote it. Open it with xarray."
        )
    if (version := dataset.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            f"release reads. Upgrade pfp-jax, or open it with xarray."
        )
    return dataset


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({error}). Copy it again from its source.")
