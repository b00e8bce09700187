"""Pictures of correlations, power spectra and cycles."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfp_jax.analysis._cycle import Cycle
from pfp_jax.analysis._lag_results import Correlation, PowerSpectrum
from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain, batch_error
from pfp_jax.plot._canvas import canvas

_WIDE_RANGE = 100
"""Frequencies that span more than this factor get a logarithmic axis."""
_FAINT_LINE = 1e-9
"""Of the total power. A line with less is rounding."""


def _curve(ax: Any, points: np.ndarray, result: Correlation | PowerSpectrum) -> Any:
    """With its band of errors. An imaginary part is dashed. Returns the colour."""
    if np.ndim(result.variance):
        raise batch_error("result")
    order = np.argsort(points, axis=None)
    x, values, errors = (np.ravel(a)[order] for a in (points, result.values, result.errors))
    (line,) = ax.plot(x, values.real, "-" if len(x) > 1 else "o", label=result.settings["method"])
    colour, parts = line.get_color(), [values.real]
    if np.iscomplexobj(values):
        parts.append(values.imag)
        ax.plot(x, values.imag, "--", color=colour)
    for part in parts:
        ax.fill_between(x, part - errors, part + errors, color=colour, alpha=0.3, linewidth=0)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend()
    return colour


def correlation(result: Correlation, *, ax: Any = None) -> Figure:
    """C(τ) with its errors. An imaginary part is dashed.

    Args:
        result: from `pfp.correlation`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so C(τ) = exp(−|τ|)/2
        >>> c = pfp.correlation(sde, lambda x: x[0], [0, 1], grid=pfp.Grid([(-5, 5)], 64))
        >>> (curve,) = pfp.plot.correlation(c).axes[0].lines
        >>> print(f"{curve.get_ydata()[0]:.3f}")
        0.500
    """
    _checks.instance("result", result, Correlation, "the result of pfp.correlation")
    result = as_plain("result", result)
    figure, ax = canvas(ax)
    _curve(ax, result.lags, result)
    ax.set(xlabel=r"lag $\tau$", ylabel=r"$C(\tau)$")
    return figure


def power_spectrum(result: PowerSpectrum, *, ax: Any = None) -> Figure:
    """S(ω) with its errors, and the lines of the periodic mean.

    Each line stands on S, as high as in a bin as wide as the forcing's frequency. Those within
    their errors of zero are left out.

    Args:
        result: from `pfp.power_spectrum`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so S(ω) = 1/(1 + ω²)
        >>> s = pfp.power_spectrum(sde, lambda x: x[0], [0, 2], grid=pfp.Grid([(-5, 5)], 64))
        >>> print(pfp.plot.power_spectrum(s).axes[0].get_yscale())
        log
    """
    _checks.instance("result", result, PowerSpectrum, "the result of pfp.power_spectrum")
    result = as_plain("result", result)
    figure, ax = canvas(ax)
    colour = _curve(ax, result.frequencies, result)
    frequencies, first = np.unique(result.frequencies, return_index=True)
    where, power = result.line_frequencies, abs(result.lines)
    shown = power > result.line_errors + _FAINT_LINE * (power.sum() + abs(result.variance))
    shown &= (frequencies[0] <= where) & (where <= frequencies[-1])
    feet = np.interp(where[shown], frequencies, np.ravel(result.values)[first].real)
    heads = feet + 2 * np.pi * power[shown] / where[1]
    ax.vlines(where[shown], feet, heads, color=colour)
    ax.plot(where[shown], heads, "^", color=colour)
    ax.set(xlabel=r"angular frequency $\omega$", ylabel=r"$S(\omega)$")
    if np.isrealobj(result.values) and np.min(result.values) > 0:
        ax.set_yscale("log", nonpositive="mask")
    if 0 < _WIDE_RANGE * frequencies[0] < frequencies[-1]:
        ax.set_xscale("log")
    return figure


def cycle(result: Cycle, *, ax: Any = None) -> Figure:
    """The work and the heat that have entered since t = 0, and their sum.

    Args:
        result: from `pfp.work_and_heat`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> cycle = pfp.work_and_heat(sde, u, lambda t, x: (x[0] - jnp.sin(t)) ** 2 / 2)
        >>> work, heat, total = pfp.plot.cycle(cycle).axes[0].lines
        >>> print(f"{work.get_ydata()[-1]:.3f}")  # π/2
        1.571
    """
    _checks.instance("result", result, Cycle, "the result of pfp.work_and_heat")
    result = as_plain("result", result)
    figure, ax = canvas(ax)
    ax.plot(result.times, result.work_so_far, label="work")
    ax.plot(result.times, result.heat_so_far, label="heat")
    ax.plot(result.times, result.work_so_far + result.heat_so_far, "k:", label="their sum")
    ax.set(xlabel="$t$", ylabel="energy", xlim=(0, result.times[-1]))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, columnspacing=1)
    return figure
