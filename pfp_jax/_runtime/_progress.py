"""Progress bars."""

import os
import sys
from typing import Any

from tqdm import tqdm

from pfp_jax._runtime._hosts import is_writer


class _Lines:
    """Turns a bar's redraws into whole lines, for a log file."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        sys.stderr.flush()


_LINE = "{desc}: {percentage:.0f}% of {total_fmt}{unit} after {elapsed}, {remaining} left{postfix}"
_LINE_WITHOUT_TOTAL = "{desc}: {n_fmt}{unit} after {elapsed}"
# In seconds.
_DELAY = 1.0  # quicker work shows no bar
_REDRAW = {"mininterval": 0.2}
_NEW_LINE = {"mininterval": 10.0, "maxinterval": 60.0}  # keeps the log of a long job short


def progress_bar(label: str, total: float | None, unit: str, show: bool, done: float = 0) -> tqdm:
    """A bar on stderr that appears only for slow work. In a log file it is a line now and then."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    style: dict[str, Any] = _REDRAW
    if not interactive:
        line = _LINE if total else _LINE_WITHOUT_TOTAL
        style = {"file": _Lines(), "bar_format": line, **_NEW_LINE}
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=unit not in ("iterations", "periods", "points"),
        disable=not (show and is_writer()) or bool(os.environ.get("PFP_QUIET")),
        delay=_DELAY,
        **style,
    )
