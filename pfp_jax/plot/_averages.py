"""Pictures of averages."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.plot._canvas import canvas
from pfp_jax.sampling._averages import STANDARD_ERRORS, Average

_LEAST_POINTS = 400
_MOST_LABELLED = 10
"""Matplotlib has so many colours."""


def through_period(average: Average, *, ax: Any = None) -> Figure:
    """Each entry of E fn(Xₜ) over a period, with its 95% band. An imaginary part is dashed.

    Args:
        average: the result of `pfp.average`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)
        >>> average = pfp.average(sde, lambda x: x[0], key=key, steps=10**6, dt=0.05, burn_in=10.0)
        >>> (curve,) = pfp.plot.through_period(average).axes[0].lines
        >>> print(f"{curve.get_ydata().max():.1f}")  # 1/√2
        0.7
    """
    _checks.instance("average", average, Average, "the result of pfp.average")
    average = as_plain("average", average)
    figure, ax = canvas(ax)
    t = np.linspace(0, average.period, max(len(average.times), _LEAST_POINTS) + 1)
    values, reach = average.at(t), STANDARD_ERRORS * average.standard_error_at(t)
    parts = {"-": values.real, "--": values.imag} if np.iscomplexobj(values) else {"-": values}
    entries = list(np.ndindex(values.shape[1:]))
    for number, entry in enumerate(entries):
        for style, part in parts.items():
            curve, half, colour = part[:, *entry], reach[:, *entry], f"C{number}"
            label = f"fn{list(entry)}" if style == "-" else None
            ax.fill_between(t, curve - half, curve + half, color=colour, alpha=0.3, linewidth=0)
            ax.plot(t, curve, style, color=colour, linewidth=1, label=label)
    ax.set(xlabel="$t$", ylabel=r"E fn($X_t$)", xlim=(0, average.period))
    if 1 < len(entries) <= _MOST_LABELLED:
        ax.legend()
    return figure
