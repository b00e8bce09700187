"""Pictures of a first passage."""

from typing import Any

from matplotlib.figure import Figure

from pfp_jax.automatic._transient_results import FirstPassage
from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.plot._canvas import canvas

_CURVE_POINTS = 1000
"""About two for each pixel across a figure of the default size."""


def passage(result: FirstPassage, *, ax: Any = None) -> Figure:
    """The density of the time to each exit, with the survival against an axis on the right.

    If the times span decades, so does the axis, and the density is that of their logarithm.

    Args:
        result: from `pfp.first_passage`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> walls = pfp.Walls(-jnp.inf, 1.0, absorbing="high")
        >>> sde = pfp.PeriodicSDE(lambda t, x: 2 + 0 * x, 1.0, 1.0, 1, axes={0: walls})
        >>> passage = pfp.first_passage(sde, 0.0, grid=pfp.Grid([(-4, 1)], 100))
        >>> print(pfp.plot.passage(passage).axes[0].get_ylabel())
        density
    """
    _checks.instance("result", result, FirstPassage, "the result of pfp.first_passage")
    result = as_plain("result", result)
    figure, ax = canvas(ax)
    t = result._telling_times(_CURVE_POINTS)
    is_logarithmic = t[0] > 0
    for index, name in enumerate(result._exit_names):
        values = result.density(t, index) * (t if is_logarithmic else 1)
        ax.plot(t, values, label=f"density at {name}")
    ax.set(xlabel="time since the start, $t$", ylabel="$t$ × " * int(is_logarithmic) + "density")
    ax.set(xscale="log" if is_logarithmic else "linear", ylim=(0, 1.3 * ax.get_ylim()[1]))
    right = ax.twinx()
    right.plot(t, result.survival(t), "--", color="0.4", label="survival")
    right.set(ylabel=r"$P(\tau > t)$", ylim=(0, 1.3), yticks=[0, 0.25, 0.5, 0.75, 1])
    right.legend(handles=[*ax.lines, *right.lines], loc="upper right")
    return figure
