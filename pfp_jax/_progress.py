"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: float | None, unit: str, show: bool) -> tqdm:
    """A bar on stderr that appears only for slow work, and rarely redraws in a log file."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        unit_scale=unit not in ("iterations", "periods"),
        disable=not show,
        delay=1.0,
        mininterval=0.2 if interactive else 5.0,
    )
