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
