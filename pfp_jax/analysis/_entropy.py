"""The rate at which a periodic state produces entropy."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.analysis._estimates import Scalar, as_number, finite_array, solved
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import (
    coefficients,
    concrete,
    has_tracers,
    is_staged,
    scattered_phases,
    some_rows,
    traced_coefficients,
)
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.grid_solvers._equations import Equations, fine_and_rough

Signs = Float[np.ndarray, " dim"]

_ROUNDING = 1e-6
"""Of a coefficient's size, since a user's constants may have been rounded to float32."""
_LEAST_DENSITY, _RIPPLE_MARGIN = 1e-12, 3
"""J²/u is cut off below this share of the peak, and below this many times the deepest ripple."""
_NEGLIGIBLE = 1e-4
"""Of what the drift alone would produce. Less than this is equilibrium, whatever its digits."""
_PROBED_PHASES, _PROBED_CELLS = 16, 256
_FAULTS = (
    "The noise of `sde` is degenerate, and its drift cannot be run backward where there is no "
    "noise, so the entropy production is infinite. If some coordinates are velocities, list them "
    "all in `velocities`.",
    "The noise of `sde` is degenerate along a direction that is not a coordinate. Choose "
    "coordinates in which each either has noise of its own or has none.",
    "The noise of `sde` changes when `velocities` are reversed, so a path and its reverse can be "
    "told apart at once, and the entropy production is infinite. Check `velocities`.",
)


class _Reversal:
    """A model's coefficients, split by what becomes of them when time runs backward."""

    def __init__(
        self,
        sde: PeriodicSDE,
        signs: Signs,
        phases: Float[AnyArray, " times"],
        points: Float[np.ndarray, "cells dim"],
    ) -> None:
        evaluate = traced_coefficients if has_tracers(sde) or is_traced(phases) else coefficients
        found: tuple[AnyArray, AnyArray] = evaluate(sde, phases[:, None], points)
        self.drift, self._covariance = found
        drift, covariance = evaluate(sde, phases[:, None], signs * points) if -1 in signs else found
        self._xp = xp = namespace(drift)
        self._reversed_covariance = np.outer(signs, signs) * covariance
        self.reversible = (self.drift - signs * drift) / 2
        self._is_noisy = xp.diagonal(self._covariance, axis1=-2, axis2=-1) > 0
        self._padded = self._covariance + np.eye(sde.dim) * ~self._is_noisy[..., None]

    @property
    def faults(self) -> Bool[AnyArray, "3"]:
        """Whether each of `_FAULTS` applies."""
        xp, covariance = self._xp, self._covariance
        unforced = abs(self.drift - self.reversible) * ~self._is_noisy
        variances = xp.diagonal(self._padded, axis1=-2, axis2=-1)
        return xp.stack(
            [
                (unforced > _ROUNDING * abs(self.drift).max(axis=(0, 1))).any(),
                (xp.linalg.det(self._padded) < _ROUNDING * variances.prod(axis=-1)).any(),
                abs(covariance - self._reversed_covariance).max() > _ROUNDING * covariance.max(),
            ]
        )

    def square(self, flow: Float[AnyArray, "times cells dim"]) -> Float[AnyArray, "times cells"]:
        """2 JᵀΣ⁻¹J over the coordinates that have noise."""
        xp, flow = namespace(flow, self._padded), flow * self._is_noisy
        return 2 * (flow * xp.linalg.solve(self._padded, flow[..., None])[..., 0]).sum(axis=-1)


def _production(signs: Signs, t: AnyArray | None, equations: Equations) -> tuple[AnyArray, Scalar]:
    """The rate, and the size below which it is zero."""
    sde, xp, u, grid = equations.sde, equations.xp, equations.masses, equations.operator.grid
    phases, weights = equations.elements.inner_nodes, equations.operator.weights
    model = _Reversal(sde, signs, phases, grid.points.reshape(-1, sde.dim))
    flow = equations.current() - model.reversible * u[..., None]
    least = xp.maximum(_LEAST_DENSITY * u.max(), -_RIPPLE_MARGIN * u.min())
    rates = (model.square(flow) * abs(u) / (u**2 + least**2)) @ weights
    gross = equations.reading(None) @ (model.square(model.drift - model.reversible) * u) @ weights
    rate = equations.reading(t) @ xp.where(model.faults.any(), np.nan, rates)
    return rate, _NEGLIGIBLE * (gross + 1 / sde.period)


def entropy_production(
    sde: PeriodicSDE,
    density: GridDensity,
    t: Float[ArrayLike, "*shape"] | None = None,
    *,
    velocities: int | Sequence[int] = (),
) -> Float[AnyArray, "*shape"]:
    """∫ 2 JᵀΣ⁻¹J / u dx, the rate at which the system and its bath gain entropy, in units of k_B.

    J is the probability current, less the part that reversing the `velocities` would reverse. It
    works under `jit`, `vmap` and `grad`.

    Args:
        sde: the model.
        density: the model's, from `solve` or `periodic_density`.
        t: a time, or an array of them. By default, the mean over the period.
        velocities: the coordinates that change sign when time runs backward.

    Returns:
        The rate. Outside JAX's transformations a single one is an `Estimate`, with an `error`.

    Raises:
        ValueError: if the noise is degenerate in a way that makes the rate infinite.

    References:
        U. Seifert, Stochastic thermodynamics, fluctuation theorems and molecular machines, Rep.
        Prog. Phys. 75, 126001 (2012).

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> print(f"{pfp.entropy_production(sde, u):.3f}")
        0.500
    """
    density = solved(sde, density, "pfp.entropy_production")
    signs = np.ones(sde.dim)
    if np.size(velocities):
        signs[list(_checks.axis_list("velocities", velocities, sde.dim))] = -1
    times = None if t is None else finite_array("t", t)
    if not is_staged(sde):
        points = some_rows(density.grid.points.reshape(-1, sde.dim), _PROBED_CELLS)
        faults = _Reversal(concrete(sde), signs, scattered_phases(_PROBED_PHASES), points).faults
        if faults.any():
            raise ValueError(_FAULTS[faults.argmax()])
    statistic = functools.partial(_production, signs, times)
    (rate, floor), (rough, _) = fine_and_rough(sde, density, statistic, times)
    if not is_traced(rate) and np.isnan(rate).any():
        raise ValueError(
            "The noise of `sde` vanishes in some cells or at some times, where the entropy "
            "production is infinite. Keep it positive throughout the box and the period."
        )
    return as_number("The entropy production", density, rate, rough, floor)
