"""Progress, as a terminal, a log file or a notebook should show it."""

import os
import sys
from typing import Any

from tqdm import tqdm

from pfp_jax._runtime._hosts import is_writer

_LINE = "{desc}: {percentage:.0f}% of {total_fmt}{unit} after {elapsed}, {remaining} left{postfix}"
_LINE_WITHOUT_TOTAL = "{desc}: {n_fmt}{unit} after {elapsed}"
# In seconds.
_DELAY = 1.0  # quicker work shows no bar
_REDRAW = {"mininterval": 0.2}
_NEW_LINE = {"mininterval": 10.0, "maxinterval": 60.0}  # keeps the log of a long job short


class _Log:
    """Turns a bar's redraws into whole lines."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        sys.stderr.flush()


class _Cell:
    """One line under a notebook's cell. Each write replaces it, and it goes when the cell ends."""

    def __init__(self) -> None:
        self._line: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        if not text.strip():
            return
        shown = {"text/plain": text.strip()}
        if self._line is None:
            self._line = display(shown, raw=True, display_id=True)
            _notebook().events.register("post_execute", self._clear)
        else:
            self._line.update(shown, raw=True)

    def _clear(self) -> None:
        _notebook().events.unregister("post_execute", self._clear)
        self._line.update({"text/plain": ""}, raw=True)
        self._line = None

    def flush(self) -> None:
        """Each write is sent at once."""


_CELL = _Cell()


def _notebook() -> Any:
    """IPython's shell, if this process is the kernel of a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def _is_shown(show: bool) -> bool:
    return show and is_writer() and not os.environ.get("PFP_QUIET")


def progress_line(text: str, show: bool) -> None:
    """A remark on slow work, such as what is tried next."""
    if not _is_shown(show):
        return
    if _notebook():
        _CELL.write(text)
    else:
        tqdm.write(text, file=sys.stderr)


def progress_bar(label: str, total: float | None, unit: str, show: bool, done: float = 0) -> tqdm:
    """A bar on stderr that appears only for slow work. In a log file it is a line now and then."""
    # A bar within another moves the cursor, unless both have position 0.
    as_text: dict[str, Any] = {"bar_format": _LINE if total else _LINE_WITHOUT_TOTAL, "position": 0}
    style: dict[str, Any] = _REDRAW
    if _notebook():
        style = {"file": _CELL, **as_text, **_REDRAW}
    elif not sys.stderr.isatty():
        style = {"file": _Log(), **as_text, **_NEW_LINE}
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=unit not in ("iterations", "periods", "points"),
        disable=not _is_shown(show),
        delay=_DELAY,
        **style,
    )
