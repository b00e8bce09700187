"""The result of `floquet`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._fitted import FittedFunction
from pfp_jax.core._grid import Grid
from pfp_jax.core._grid_function import GridFunction
from pfp_jax.core._results import Record, Result, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """The slowest Floquet modes of a model, as `floquet` returns them.

    They are the leading terms of the transition density,

        P(t, x | s, y) = Σᵢ exp(exponents[i] (t − s)) forward[i](t, x) backward[i](s, y).

    Attributes:
        exponents: by falling real part, from the 0 of the periodic density. Imaginary parts are
            defined modulo the forcing frequency ω, and given between −ω/2 and ω/2.
        forward: periodic eigenfunctions of the Fokker–Planck equation; the first is the density.
            A spectrum from paths has none.
        backward: those of the backward equation, with ∫ backward[i] forward[j] dx = δᵢⱼ and unit
            mean square under the density. The first is 1; the second is the Q-function.
        errors: an estimate of each exponent's error: from the grid; or from the paths' noise,
            their basis and their time step.
        gap: the rate at which any start approaches the periodic density, −Re exponents[1].
        grid: the one that was given or chosen; None for a spectrum from paths.
        settings, diagnostics: how it was computed, and how well.

    Examples:
        The exponents of dX = (sin t − X) dt + dW are 0, −1, −2 and so on.

        >>> spectrum = pfp.floquet(pfp.models.linear(), pfp.Grid([(-5, 5)], 48, 16), modes=2)
        >>> print(f"{spectrum.gap:.3f}")
        1.000
    """

    exponents: Complex[AnyArray, " modes"]
    forward: tuple[GridFunction, ...]
    backward: tuple[GridFunction | FittedFunction, ...]
    errors: Float[AnyArray, " modes"]
    settings: Record
    diagnostics: Record

    @property
    def gap(self) -> Float[AnyArray, ""]:
        """The rate of convergence: minus the real part of the slowest non-zero exponent."""
        gap = -self.exponents[..., 1].real
        return float(gap) if isinstance(self.exponents, np.ndarray) and not gap.ndim else gap

    @property
    def grid(self) -> Grid | None:
        """The one that was given or chosen; None for a spectrum from paths."""
        return self.forward[0].grid if self.forward else None

    def plot(self, mode: int | None = None, t: float = 0.0, **options: Any) -> "Figure":
        """Draw the exponents, or one backward eigenfunction.

        Args:
            mode: the number of the eigenfunction. By default the exponents are drawn.
            t: the time at which to draw it.
            **options: for `pfp.plot.exponents` or `pfp.plot.eigenfunction`.
        """
        from pfp_jax import plot  # late, as plot sits above and is slow to load

        if mode is None:
            return plot.exponents(self, **options)
        return plot.eigenfunction(self, mode, t, **options)

    def __repr__(self) -> str:
        if is_traced(self.exponents):
            return summary(f"Spectrum of {len(self.forward)} modes", self.diagnostics)
        if np.ndim(self.gap):
            gaps = f"{np.min(self.gap):.6g} to {np.max(self.gap):.6g}"
            return summary(
                f"Batch of {np.shape(self.gap)} spectra, with gaps {gaps}", self.diagnostics
            )
        listed = ", ".join(f"{exponent:.5g}" for exponent in np.asarray(self.exponents))
        return summary(f"Spectrum with gap {self.gap:.6g}\n  exponents: {listed}", self.diagnostics)
