"""Pictures of Floquet exponents and of backward eigenfunctions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.core._fitted import FittedFunction
from pfp_jax.core._names import label_of
from pfp_jax.grid_solvers._spectrum import Spectrum
from pfp_jax.plot._canvas import canvas, drawn_axes

_DRAWN_STATES = 4000
_MARKER_AREA = 9


def exponents(spectrum: Spectrum, *, ax: Any = None) -> Figure:
    """The Floquet exponents in the complex plane, with their errors.

    Args:
        spectrum: the result of `pfp.floquet`.
        ax: Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> spectrum = pfp.floquet(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> points = pfp.plot.exponents(spectrum).axes[0].lines[0]
        >>> print(f"{points.get_xdata()[1]:.2f}")
        -1.00
    """
    _checks.instance("spectrum", spectrum, Spectrum, "the result of pfp.floquet")
    spectrum = as_plain("spectrum", spectrum)
    figure, ax = canvas(ax)
    ax.errorbar(spectrum.exponents.real, spectrum.exponents.imag, xerr=spectrum.errors, fmt="o")
    ax.set(xlabel="Re λ", ylabel="Im λ", title=f"Floquet exponents: gap {spectrum.gap:.5g}")
    return figure


def _typical_states(spectrum: Spectrum, t: float) -> Float[np.ndarray, "n dim"]:
    """Draws of the periodic density, at the time or at the nearest that was kept."""
    constant = spectrum.backward[0]
    if isinstance(constant, FittedFunction):
        phases = len(constant.states)
        return constant.states[round(t / constant.period * phases) % phases]
    grid, rng = constant.grid, np.random.default_rng(0)
    masses = np.maximum(spectrum.forward[0].at(t).real.ravel(), 0)
    centres = rng.choice(grid.points.reshape(-1, grid.dim), _DRAWN_STATES, p=masses / masses.sum())
    return centres + grid.spacing * rng.uniform(-0.5, 0.5, centres.shape)


def eigenfunction(
    spectrum: Spectrum,
    mode: int = 1,
    t: float = 0.0,
    *,
    axes: Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """A backward eigenfunction, as colours on typical states.

    A complex one is shown by its angle, which for an oscillator is its phase. Over one coordinate,
    its real and imaginary parts are drawn.

    Args:
        spectrum: the result of `pfp.floquet`.
        mode: which one. Mode 0 is constant, and mode 1 is the slowest to decay.
        t: the time.
        axes: the one or two coordinates to draw. By default, the first two.
        ax: Matplotlib axes to draw in. By default it makes a new figure.
        **style: options for `scatter`.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> spectrum = pfp.floquet(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> print(pfp.plot.eigenfunction(spectrum).axes[0].get_ylabel())
        $q_{1}$
    """
    _checks.instance("spectrum", spectrum, Spectrum, "the result of pfp.floquet")
    spectrum, t = as_plain("spectrum", spectrum), _checks.finite("t", t)
    function = spectrum.backward[_checks.choice("mode", mode, range(len(spectrum.backward)))]
    chosen = drawn_axes(axes, function.dim)
    states = _typical_states(spectrum, t)
    values, name = function(t, states), f"$q_{{{mode}}}$"
    figure, ax = canvas(ax)
    ax.set(
        xlabel=label_of(spectrum.settings, chosen[0]),
        title=f"λ = {spectrum.exponents[mode]:.4g}, $t$ = {t:.4g}",
    )
    style = {"s": _MARKER_AREA, "linewidths": 0} | style
    if len(chosen) == 1:
        ax.scatter(states[:, chosen[0]], values.real, label="real part", **style)
        if np.iscomplexobj(values):
            ax.scatter(states[:, chosen[0]], values.imag, label="imaginary part", **style)
            ax.legend()
        ax.set(ylabel=name)
        return figure
    colours: dict[str, Any] = {"c": values, "cmap": "coolwarm", "norm": CenteredNorm()}
    if np.iscomplexobj(values):
        colours = {"c": np.angle(values), "cmap": "hsv", "norm": Normalize(-np.pi, np.pi)}
        name = f"arg {name}"
    if {"vmin", "vmax"} & style.keys():
        del colours["norm"]
    figure.colorbar(ax.scatter(*states[:, chosen].T, **colours | style), ax=ax, label=name)
    ax.set(ylabel=label_of(spectrum.settings, chosen[1]))
    return figure
