"""Getting a NumPy array out of whatever holds a user's data, without losing its gaps."""

import math
import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np


def is_from(library: str, value: Any, *classes: str) -> bool:
    """`isinstance` for a library that is slow to load. If it is not loaded, nothing is from it."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_missing(value: Any) -> bool:
    """Whether one Python object is None, NaN, NaT, `pandas.NA` or masked."""
    if value is None or value is np.ma.masked:
        return True
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def is_real(value: Any) -> bool:
    if getattr(value, "ndim", None) == 0:
        return value.dtype.kind in "biuf"
    return isinstance(value, numbers.Real | Decimal)


def as_pandas_if_extended(values: Any) -> Any:
    """xarray keeps time zones and nullable numbers in pandas arrays, which NumPy would strip."""
    if is_from("xarray", values, "DataArray") and not isinstance(values.dtype, np.dtype):
        return values.to_index() if values.ndim == 1 else values
    return values


def as_masked(name: str, values: Any) -> np.ma.MaskedArray:
    """The entries in their own dtype, or as Python objects, masked wherever one is missing."""
    values = as_pandas_if_extended(values)
    try:
        if isinstance(values, list | tuple):
            values = _from_sequence(name, values)
        elif hasattr(values, "isna"):  # any of the containers of pandas
            values = _from_pandas(values)
        data = np.asarray(values.data if np.ma.isMaskedArray(values) else values)
    except ValueError as error:
        raise ValueError(
            f"`{name}` is not a rectangular array. Pad short rows with NaN, or join them into one."
        ) from error
    missing = np.ma.getmask(values) if np.ma.isMaskedArray(values) else False
    if data.dtype.kind in "fmM":
        missing = missing | np.isnan(data)
    elif data.dtype.kind == "O":
        missing = missing | np.fromiter(map(is_missing, data.flat), bool).reshape(data.shape)
    return np.ma.masked_array(data, np.broadcast_to(missing, data.shape))


def _from_sequence(name: str, values: list[Any] | tuple[Any, ...]) -> np.ndarray:
    kinds = set(map(type, values))
    if kinds <= {int, float} or (len(kinds) == 1 and is_real(values[0])):
        return np.asarray(values)
    if kinds <= {list, tuple} and {type(entry) for row in values for entry in row} <= {int, float}:
        return np.asarray(values)
    if any(isinstance(value, list | tuple) or getattr(value, "ndim", 0) for value in values):
        rows = [as_masked(name, row) for row in values]
        return np.ma.masked_array(_stack([row.data for row in rows]), [row.mask for row in rows])
    # NumPy would turn a mixture into text, or overflow as it brought dates to one resolution.
    return np.fromiter(values, object, len(values))


def _stack(rows: list[np.ndarray]) -> np.ndarray:
    if len({row.dtype for row in rows}) > 1 and not all(row.dtype.kind in "biuf" for row in rows):
        rows = [np.fromiter(row.flat, object).reshape(row.shape) for row in rows]
    return np.stack(rows)


def _from_pandas(values: Any) -> np.ndarray:
    if values.ndim == 2:
        is_plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in values.dtypes)
        return values.to_numpy() if is_plain else values.to_numpy(object)
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    underlying = getattr(values.dtype, "numpy_dtype", np.dtype(object))
    if underlying.kind in "biuf":
        filled = values.to_numpy(underlying, na_value=underlying.type(0))
        return np.ma.masked_array(filled, np.asarray(values.isna()))
    return np.asarray(values.astype(object))
