"""Finding somewhere to draw."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def canvas(ax: Any, **subplot: Any) -> tuple[Figure, Any]:
    """The given axes with their figure, or new ones."""
    if ax is None:
        return plt.subplots(figsize=(5.2, 4.0), layout="constrained", subplot_kw=subplot)
    return ax.get_figure(root=True), ax
