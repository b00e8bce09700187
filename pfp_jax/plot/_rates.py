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
    """P(τ > t) on a logarithmic axis with its 95% band, and the fitted curve over its window."""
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
    """C(t) over a period, beside samples of P(τ > t) exp(rt) from the start of the window."""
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
