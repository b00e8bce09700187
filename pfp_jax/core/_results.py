"""What all results share."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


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
