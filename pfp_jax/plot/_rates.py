"""Pictures of coupling times and their fits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.coupling._fit import RateFit
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.plot._canvas import canvas

_CURVE_POINTS = 1000
"""About two for each pixel across a figure of the default size."""
_MARKERS = 80
"""Few enough to tell apart, with the fitted curve showing between them."""


def survival(result: CouplingTimes | RateFit, *, ax: Any = None) -> Figure:
    """P(τ > t) on a logarithmic axis with its 95% band, and the fitted curve over its window.

    Args:
        result: from `pfp.coupling_times`, or from `pfp.fit_rate` to add the curve.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde, key = pfp.models.double_well(), jax.random.key(0)
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 2000, key=key, dt=0.02, horizon=60.0)
        >>> print(pfp.plot.survival(times).axes[0].get_yscale())
        log
    """
    if not isinstance(result, RateFit):
        _checks.instance("result", result, CouplingTimes, "a result of coupling_times or fit_rate")
    result = as_plain("result", result)
    times = result.times if isinstance(result, RateFit) else result
    if np.isnan(times.horizon):
        raise ValueError(f"`result` holds no times to draw: its status is {times.status.name}.")
    figure, ax = canvas(ax)
    t = np.linspace(0, np.nextafter(times.times[-1], 0), _CURVE_POINTS)  # while one survives
    ax.fill_between(t, *times.band(t), alpha=0.3, linewidth=0, label="95% band")
    ax.semilogy(t, times.survival(t), label="sampled")
    if isinstance(result, RateFit):
        t = np.linspace(*result.window, _CURVE_POINTS)
        ax.plot(
            t, result.survival(t), "--", color="C3", label=f"$C(t)\\,e^{{-{result.rate:.4g}\\,t}}$"
        )
    ax.set(xlabel="time since the start, $t$", ylabel=r"$P(\tau > t)$")
    ax.legend()
    return figure


def prefactor(fit: RateFit, *, ax: Any = None) -> Figure:
    """C(t) over a period, beside samples of P(τ > t) exp(rt) from the start of the window.

    Args:
        fit: the result of `pfp.fit_rate`, for which P(τ > t) ≈ C(t) exp(−rt).
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> sde, key = pfp.models.double_well(), jax.random.key(0)
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 2000, key=key, dt=0.02, horizon=60.0)
        >>> print(pfp.plot.prefactor(pfp.fit_rate(times, start=2.0)).axes[0].get_ylabel())
        $C(t)$
    """
    _checks.instance("fit", fit, RateFit, "the result of pfp.fit_rate")
    fit = as_plain("fit", fit)
    figure, ax = canvas(ax)
    period, (start, end) = fit.times.period, fit.window
    t = np.linspace(start, min(end, start + period), _MARKERS)
    ax.plot(
        t % period, fit.times.survival(t) * np.exp(fit.rate * t), ".", markersize=4, label="sampled"
    )
    t = np.linspace(0, period, _CURVE_POINTS)
    ax.plot(t, fit.prefactor(t), color="C3", label="Fourier fit")
    ax.set(xlabel="time since the start, modulo the period", ylabel="$C(t)$")
    ax.legend()
    return figure
