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
from jaxtyping import Shaped

FORMAT = "pfp-jax"
FORMAT_VERSION = 1


_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}  # the fastest level
_SMALLEST_COMPRESSED = 1000  # entries; a smaller array is not worth the time
_DEFAULT_FILLS = {
    "int8": -127,
    "uint8": 255,
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
}
"""NetCDF's marks for a missing value. netCDF4-python masks them even with no `_FillValue`."""


def _for_json(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def to_json(value: Any) -> str:
    return json.dumps(value, default=_for_json)


def _stored_type(values: Shaped[np.ndarray, "..."]) -> np.dtype:
    """Their own, unless one of them would then read as missing: in that case a wider one."""
    fill = _DEFAULT_FILLS.get(values.dtype.name)
    if fill is not None and (values == fill).any():
        return np.dtype(f"int{16 * values.dtype.itemsize}")
    return values.dtype


def _encoding(variable: xarray.Variable) -> dict[str, Any]:
    can_be_chunked = bool(variable.ndim and variable.size)  # as a checksum needs
    encoding: dict[str, Any] = {"_FillValue": None, "fletcher32": can_be_chunked}
    if variable.dtype.kind in "OU":  # as characters, since a string of any length takes no checksum
        encoding["dtype"] = "S1"
    elif (dtype := _stored_type(variable.values)) != variable.dtype:
        encoding["dtype"] = dtype
    if variable.size > _SMALLEST_COMPRESSED:
        encoding |= _COMPRESSION
    return encoding


def encode(dataset: xarray.Dataset) -> memoryview:
    """In memory, because HDF5 does not recover from a full disk."""
    versions = {name: importlib.metadata.version(name) for name in ("pfp-jax", "jax", "numpy")}
    dataset.attrs |= {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": to_json({**versions, "python": platform.python_version()}),
    }
    encoding = {name: _encoding(variable) for name, variable in dataset.variables.items()}
    buffer = io.BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return buffer.getbuffer()


def read(path: Path) -> xarray.Dataset:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name and the working directory.")
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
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
    version = dataset.attrs.get("format_version", 0)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            f"release reads. Upgrade pfp-jax, or open it with xarray."
        )
    return dataset


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({error}). Copy it again from its source.")
