"""The points of a sweep, and what was found at them. Workers load this, so it needs no JAX."""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Set
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

Indices = Int[np.ndarray, " points"]
"""Positions in the flattened product of the parameters."""

STATUSES = ("ok", "warned", "failed")
OK, WARNED, FAILED, PENDING = range(4)
MARKS = ("status", "cause")
"""The coordinates that say how each point went."""
_UNNAMED = "value"


def _is_swept(given: Any) -> bool:
    is_several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    return is_several and not isinstance(given, str | bytes | Mapping)


def _entries(name: str, given: Any) -> list[Any]:
    """In order, with Python's numbers in place of NumPy's and JAX's."""
    if isinstance(given, Set):
        raise TypeError(f"`{name}` is a set, which has no order. Pass sorted({name}).")
    entries = [np.asarray(v).item() if is_number(v) else v for v in given]
    if not entries:
        raise ValueError(f"`{name}` has no values. Give at least one, or leave it out.")
    return entries


def is_number(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return isinstance(value, int | float | complex) or (kind in "biufc" and value.ndim == 0)


class Points:
    """Every combination of the swept parameters, each with the fixed ones."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.swept = {name: _entries(name, v) for name, v in parameters.items() if _is_swept(v)}
        self.fixed = {name: v for name, v in parameters.items() if name not in self.swept}
        if not self.swept:
            raise ValueError("There is nothing to sweep. List some values, as in noise=[0.1, 0.2].")
        if taken := [name for name in MARKS if name in parameters]:
            raise ValueError(f"The result uses the name `{taken[0]}`. Rename that parameter.")
        self.shape = tuple(map(len, self.swept.values()))
        self.count = math.prod(self.shape)

    def positions(self, indices: Indices | int) -> dict[str, Any]:
        return dict(zip(self.swept, np.unravel_index(indices, self.shape), strict=True))

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.fixed | {name: self.swept[name][i] for name, i in self.positions(index).items()}

    def labels(self) -> dict[str, Shaped[np.ndarray, " values"]]:
        """Numbers stand for themselves, and anything else is shown as text."""
        return {
            name: np.array(
                entries
                if all(map(is_number, entries))
                else [getattr(entry, "__name__", str(entry)) for entry in entries]
            )
            for name, entries in self.swept.items()
        }


class Found(NamedTuple):
    """At some points that all went alike."""

    indices: Indices
    values: dict[str, Shaped[np.ndarray, "points ..."]]
    status: int = OK
    cause: str = ""


def named(output: Any, as_array: Callable[[Any], Any]) -> dict[str, Any]:
    """The arrays in what the user's function gave."""
    arrays = {}
    for name, value in output.items() if isinstance(output, Mapping) else [(_UNNAMED, output)]:
        arrays[str(name)] = as_array(float(value) if isinstance(value, Real) else value)
        if arrays[str(name)].dtype.kind not in "biufc":
            raise TypeError(
                f"`fn` must give a number, an array or a dict of those, but its {name} is of type "
                f"{type(value).__name__}. Return the numbers that you want from it."
            )
    return arrays


def heard(caught: list[warnings.WarningMessage]) -> list[str]:
    """Warnings about the answer, and not those about the code, such as deprecations."""
    kinds = UserWarning, RuntimeWarning
    texts = [f"{w.category.__name__}: {w.message}" for w in caught if issubclass(w.category, kinds)]
    return list(dict.fromkeys(texts))


def failure(index: int, error: Exception) -> Found:
    return Found(np.array([index]), {}, FAILED, f"{type(error).__name__}: {error}")


def evaluate(fn: Callable[..., Any], points: Points, index: int) -> Found:
    """One plain call."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = named(fn(**points[index]), np.asarray)
        except Exception as error:
            return failure(index, error)
    lost = [name for name, array in values.items() if not np.isfinite(array).all()]
    causes = heard(caught) + [f"`{name}` is not finite." for name in lost]
    is_empty = all(array.size and np.isnan(array).all() for array in values.values())
    status = FAILED if values and is_empty else WARNED if causes else OK
    rows = {name: array[None] for name, array in values.items()}
    return Found(np.array([index]), rows, status, "\n".join(causes))


class Table:
    """A row for each point. A value that a point did not give is NaN."""

    def __init__(self, count: int) -> None:
        self.status = np.full(count, PENDING, np.int8)
        self.causes = np.full(count, "", object)
        self.columns: dict[tuple[str, int], Shaped[np.ndarray, "points ..."]] = {}
        """By name and number of axes."""

    def pending(self) -> Indices:
        return np.flatnonzero(self.status == PENDING)

    def add(self, found: Found) -> None:
        self.status[found.indices], self.causes[found.indices] = found.status, found.cause
        for name, rows in found.values.items():
            filled = self._column_for(name, rows)[tuple(map(slice, (None, *rows.shape[1:])))]
            filled[found.indices] = rows

    def _column_for(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Widened to hold them, since an array's length may differ from point to point."""
        key, shape = (name, rows.ndim - 1), (len(self.status), *rows.shape[1:])
        column = self.columns[key] if key in self.columns else np.full(shape, np.nan)
        missing = np.maximum(np.subtract(shape, column.shape), 0)
        if missing.any():
            column = np.pad(column, [(0, extra) for extra in missing], constant_values=np.nan)
        self.columns[key] = column.astype(np.result_type(column, rows), copy=False)
        return self.columns[key]

    def state(self) -> dict[str, Any]:
        """For a checkpoint. A point that failed is left to be tried again."""
        kept = np.flatnonzero(self.status < FAILED)
        texts = {"names": [name for name, _ in self.columns], "causes": self.causes[kept].tolist()}
        columns = {str(i): column[kept] for i, column in enumerate(self.columns.values())}
        text = np.frombuffer(json.dumps(texts).encode(), np.uint8)
        return {"indices": kept, "status": self.status[kept], "texts": text, **columns}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        kept, texts = state["indices"], json.loads(state["texts"].tobytes())
        for i, name in enumerate(texts["names"]):
            self.add(Found(kept, {name: state[str(i)]}))
        self.status[kept], self.causes[kept] = state["status"], texts["causes"]
