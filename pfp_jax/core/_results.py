"""What all results share: their records, their status, and being pytrees."""

import copy
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from pfp_jax._runtime._arrays import AnyArray, is_traced, read_only
from pfp_jax.core._html import summary_as_html

_INT32 = np.iinfo(np.int32)
STATUS_TAG = "pfp status"


class Status(enum.IntEnum):
    """How a computation ended. Under `jit` or `vmap` it is an array of these numbers.

    Where a plain call warns, a traced one has the status INACCURATE. Where a plain call raises
    an error from the model's values, a traced one has one of the later statuses.

    Attributes:
        OK: nothing is in doubt.
        INACCURATE: the values are kept, but are doubtful. Read the error estimate.
        NOT_CONVERGED: a plain call would raise a `ConvergenceError`.
        NOT_FINITE: a coefficient or a start is not finite, or lies beyond the walls.
        NOT_PERIODIC: a coefficient does not repeat in time, or around a circle.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> print(u.status.name)
        OK
    """

    OK = 0
    INACCURATE = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    NOT_PERIODIC = 4


def tagged(status: Any) -> Any:
    """Name a status in traced code, where a sweep finds it even if the user's function drops it.

    Every result does this. So does a method whose values depend on the status, since `grad` of
    `jit` prunes whatever the values do not need.
    """
    return checkpoint_name(status, STATUS_TAG) if is_traced(status) else status


def _plain(value: Any) -> Any:
    """In Python's own types, with tuples for lists, so that a file gives back an equal record."""
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Status):
        return int(value)
    return value.item() if isinstance(value, np.generic) else value


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _is_measurement(value: Any) -> bool:
    """A number that JAX can hold without 64-bit integers, or an array."""
    if isinstance(value, int):
        return _INT32.min <= value <= _INT32.max
    return isinstance(value, float) or _is_array(value)


def _with_seeds(convert: Callable[[Any], Any], name: str, value: Any) -> Any:
    """Convert an entry if it is a seed, or the seeds within it if it is a mapping."""
    if isinstance(value, dict):
        return {inner: _with_seeds(convert, inner, entry) for inner, entry in value.items()}
    return convert(value) if name == "seed" else value


def _seed_as_array(seed: Any) -> Any:
    is_words = isinstance(seed, tuple) and all(isinstance(word, int) for word in seed)
    return np.array(seed, np.uint32) if is_words else seed


def _seed_as_tuple(seed: Any) -> Any:
    is_known = _is_array(seed) and not is_traced(seed) and seed.ndim == 1
    return tuple(seed.tolist()) if is_known else seed


@jax.tree_util.register_pytree_node_class
class Record(Mapping[str, Any]):
    """The read-only mapping in which results keep their settings and diagnostics.

    As a pytree, its arrays are leaves and the rest is static. A choice such as `dt` therefore
    stays a Python number under `jit`, where it can fix the shapes of another call. A seed is a
    leaf too, so that results from different keys stack, and share compiled code.
    """

    def __init__(self, **entries: Any) -> None:
        plain = _plain(entries).items()
        self._entries = {name: _with_seeds(_seed_as_array, name, value) for name, value in plain}
        self._values, self._structure = jax.tree.flatten(tuple(self._entries.values()))
        self._is_leaf = tuple(map(_is_array, self._values))

    def __getitem__(self, name: str) -> Any:
        return _with_seeds(_seed_as_tuple, name, self._entries[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(dict(self))

    def measured(self) -> "Record":
        """The same record with its numbers as leaves too, as diagnostics are."""
        record = copy.copy(self)
        pairs = zip(self._is_leaf, self._values, strict=True)
        record._is_leaf = tuple(is_leaf or _is_measurement(value) for is_leaf, value in pairs)
        return record

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        pairs = list(zip(self._is_leaf, self._values, strict=True))
        static = tuple(value for is_leaf, value in pairs if not is_leaf)
        leaves = [value for is_leaf, value in pairs if is_leaf]
        return leaves, (tuple(self._entries), self._structure, self._is_leaf, static)

    @classmethod
    def tree_unflatten(cls, frame: tuple[Any, ...], leaves: Any) -> "Record":
        record = object.__new__(cls)
        names, record._structure, record._is_leaf, static = frame
        leaves, static = iter(leaves), iter(static)
        record._values = [next(leaves if is_leaf else static) for is_leaf in record._is_leaf]
        entries = jax.tree.unflatten(record._structure, record._values)
        record._entries = dict(zip(names, entries, strict=True))
        return record


STATIC = {"static": True}
"""`field(metadata=STATIC)` makes a field part of a result's structure: hashable, never traced."""


class Result:
    """The base of every result: a frozen dataclass that is a pytree, with read-only arrays."""

    diagnostics: Record

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, read_only(value))
        if "diagnostics" in vars(self):
            object.__setattr__(self, "diagnostics", self.diagnostics.measured())
            tagged(self.diagnostics.get("status"))

    @property
    def status(self) -> Status | AnyArray:
        """A `pfp.Status`, or an array of them for a result of `jit` or `vmap`."""
        diagnostics: Mapping[str, Any] = getattr(self, "diagnostics", {})
        status = diagnostics.get("status", Status.OK)
        if not isinstance(status, int):
            return status
        if status == Status.OK and diagnostics.get("warnings"):
            return Status.INACCURATE
        return Status(status)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return summary_as_html(repr(self), getattr(self, "settings", {}))


@functools.cache
def _field_names(cls: type) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those of the children, and those of the static fields."""
    fields = dataclasses.fields(cls)
    return (
        tuple(field.name for field in fields if not field.metadata.get("static")),
        tuple(field.name for field in fields if field.metadata.get("static")),
    )


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    children, fixed = _field_names(type(result))  # type: ignore[arg-type]
    keyed = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in children]
    return keyed, tuple(getattr(result, name) for name in fixed)


def _unflatten(cls: type, fixed_values: tuple[Any, ...], child_values: Any) -> Result:
    """Without the constructor, since JAX passes placeholders for the leaves."""
    children, fixed = _field_names(cls)
    result: Result = object.__new__(cls)
    vars(result).update(zip((*children, *fixed), (*child_values, *fixed_values), strict=True))
    return result


def _scalar_text(value: Any) -> str | None:
    """A number or an array of them as a summary shows it; None for anything else."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if _is_array(value) and value.ndim:
        return f"{np.min(value):.3g} to {np.max(value):.3g}" if value.size else None
    value = value.item() if _is_array(value) else value
    if isinstance(value, float):
        return format(value, ".3g")
    return str(value) if isinstance(value, int) else None


def summary(title: str, diagnostics: Mapping[str, Any]) -> str:
    """The text that a result prints: a title, its numerical diagnostics, and its warnings."""
    lines = [title]
    for name, value in diagnostics.items():
        if name == "status" and not isinstance(value, jax.core.Tracer):
            seen = [Status(code).name for code in np.unique(np.asarray(value))]
            lines.append(f"  status: {', '.join(seen)}")
        elif (text := _scalar_text(value)) is not None:
            lines.append(f"  {name}: {text}")
    lines += [f"  warning: {message}" for message in diagnostics.get("warnings", ())]
    return "\n".join(lines)
