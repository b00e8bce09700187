"""Concrete results stay in NumPy float64; traced ones stay in JAX. Helpers for serving both."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, else `numpy`, which keeps float64 and never compiles."""
    return jnp if is_traced(*trees) else np


def contract(a: AnyArray, b: AnyArray) -> AnyArray:
    """Sum over the last axis of a and the first of b, at full precision on any device."""
    return jnp.tensordot(a, b, 1, precision="highest") if is_traced(a, b) else np.tensordot(a, b, 1)


def read_only(array: AnyArray) -> AnyArray:
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def _plain(value: Any) -> Any:
    """In Python's own types, with tuples for lists, so that a file gives back an equal record."""
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


class Record(Mapping[str, Any]):
    """The read-only mapping in which results keep their settings and diagnostics."""

    def __init__(self, **entries: Any) -> None:
        self._entries = _plain(entries)

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)


def summary(title: str, diagnostics: Mapping[str, Any]) -> str:
    """The text that a result prints: a title, its scalar diagnostics, and its warnings."""
    lines = [title]
    for name, value in diagnostics.items():
        if isinstance(value, int | float):
            lines.append(f"  {name}: {format(value, '.3g') if isinstance(value, float) else value}")
    lines += [f"  warning: {message}" for message in diagnostics.get("warnings", ())]
    return "\n".join(lines)
