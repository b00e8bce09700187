"""Finding somewhere to draw."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

_INCHES = (5.2, 4.0)
"""Two figures fit side by side in a notebook."""


def canvas(ax: Any, **subplot: Any) -> tuple[Figure, Any]:
    """The given axes with their figure, or new ones."""
    if ax is None:
        return plt.subplots(figsize=_INCHES, layout="constrained", subplot_kw=subplot)
    return ax.get_figure(root=True), ax
