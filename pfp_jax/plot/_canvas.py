"""Finding somewhere to draw, and which coordinates."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from pfp_jax.core import _checks

_INCHES = (5.2, 4.0)
"""Two figures fit side by side in a notebook."""


def canvas(ax: Any, **subplot: Any) -> tuple[Figure, Any]:
    """The given axes with their figure, or new ones."""
    if ax is None:
        return plt.subplots(figsize=_INCHES, layout="constrained", subplot_kw=subplot)
    return ax.get_figure(root=True), ax


def drawn_axes(axes: Sequence[int] | None, dim: int) -> tuple[int, ...]:
    """One or two coordinates, by default the first."""
    chosen = _checks.axis_list("axes", range(min(dim, 2)) if axes is None else axes, dim)
    if len(chosen) > 2:
        raise ValueError(f"`axes` must name one or two coordinates to draw, but got {axes!r}.")
    return chosen
