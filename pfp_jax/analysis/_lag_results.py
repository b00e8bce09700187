"""The results of `correlation` and `power_spectrum`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record, Result, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Curve(Result):
    values: Inexact[AnyArray, "*shape"]
    errors: Float[AnyArray, "*shape"]
    standard_error: Float[AnyArray, "*shape"] | None = None
    variance: Inexact[AnyArray, ""]
    settings: Record
    diagnostics: Record

    @property
    def grid(self) -> Grid | None:
        """The one that was used, if any."""
        if self.settings["method"] != "grid":
            return None
        return Grid(*(self.settings[name] for name in ("bounds", "shape", "layers")))

    def _summary(self, points: str, **first: Any) -> str:
        source = {"paths": "from paths", "record": "of a record"}.get(self.settings["method"])
        source = source or f"on {'×'.join(map(str, self.settings['shape']))} cells"
        count = np.size(self.values) // np.size(self.variance)  # of each member of a batch
        title = f"{type(self).__name__} at {count} {points}, {source}"
        return summary(title, {"variance": self.variance, **first, **self.diagnostics})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Correlation(_Curve):
    """C(τ) = Cov(fn(X(t)), other(X(t + τ))).

    Attributes:
        lags: the values of τ.
        values: at the `lags`, and of their shape.
        errors: on a grid, how far each value moves on a coarser one in a smaller box. From samples,
            half the width of a 95% interval, with what the step and the spacing may add.
        standard_error: of each value, or None on a grid.
        variance: C(0).
        settings: what the method was asked for, and what it chose.
        diagnostics: what it measured, with any `"warnings"` that it gave.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so C(τ) = exp(−|τ|)/2
        >>> c = pfp.correlation(sde, lambda x: x[0], [0, 1], grid=pfp.Grid([(-5, 5)], 64))
        >>> print(f"{c.variance:.3f}", c.errors.max() < 1e-3)
        0.500 True
    """

    lags: Float[AnyArray, "*shape"]

    def plot(self, *, ax: Any = None) -> "Figure":
        """C(τ) with its errors, in a new figure or in the Matplotlib axes `ax`."""
        from pfp_jax import plot

        return plot.correlation(self, ax=ax)

    def __repr__(self) -> str:
        return self._summary("lags")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerSpectrum(_Curve):
    """The whole spectrum is S(ω) + 2π Σₙ lines[n] δ(ω − nΩ), with Ω the forcing's frequency.

    Attributes:
        frequencies: the angular frequencies ω.
        values: the continuous part S(ω) = ∫ C(τ) exp(−iωτ) dτ, at the `frequencies`.
        errors, standard_error: as those of a `Correlation`.
        variance: C(0), which is ∫ S dω / 2π over all ω.
        lines: the power of the periodic mean at each of `line_frequencies`. `lines[n]` is that at
            nΩ, for negative n too. A term A cos(Ωt − φ) gives A²/4 at n = 1 and at n = −1.
        signal_to_noise: 2π lines[1] / S(Ω), the first line's weight over the spectrum beneath it.
        line_errors, signal_to_noise_error: like `errors`.
        settings: what the method was asked for, and what it chose.
        diagnostics: what it measured, with any `"warnings"` that it gave.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW, so S(ω) = 1/(1 + ω²)
        >>> s = pfp.power_spectrum(sde, lambda x: x[0], [0, 2], grid=pfp.Grid([(-5, 5)], 64))
        >>> print(f"{s.lines[1]:.3f} {s.signal_to_noise:.2f}")  # 1/8 and π/2
        0.125 1.57
    """

    frequencies: Float[AnyArray, "*shape"]
    lines: Inexact[AnyArray, " orders"]
    line_errors: Float[AnyArray, " orders"]
    line_frequencies: Float[AnyArray, " orders"]
    signal_to_noise: Float[AnyArray, ""]
    signal_to_noise_error: Float[AnyArray, ""]

    def plot(self, *, ax: Any = None) -> "Figure":
        """S(ω) with its errors and its lines, in a new figure or in the Matplotlib axes `ax`."""
        from pfp_jax import plot

        return plot.power_spectrum(self, ax=ax)

    def __repr__(self) -> str:
        ratio = {name: getattr(self, name) for name in ("signal_to_noise", "signal_to_noise_error")}
        return self._summary("frequencies", **ratio)
