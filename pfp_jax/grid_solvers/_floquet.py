"""The Floquet spectrum: how fast, and in what shapes, the law approaches the periodic density."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from pfp_jax._runtime._arrays import read_only
from pfp_jax._runtime._devices import single_threaded_blas
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridFunction
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import STAGES
from pfp_jax.discretisation._space_time import Period
from pfp_jax.grid_solvers._direct import Solution
from pfp_jax.grid_solvers._period_map import Mode, PeriodMap, Unresolved
from pfp_jax.grid_solvers._solve import fields_on, layout, prepare, solve_concrete

_MOST_ELEMENTS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """P(t, x | s, y) = Σᵢ exp(exponents[i] (t − s)) forward[i](t, x) backward[i](s, y).

    Attributes:
        exponents: by falling real part, from the 0 of the periodic density. Imaginary parts are
            defined modulo the forcing frequency ω, and given between −ω/2 and ω/2.
        forward: periodic eigenfunctions of the Fokker–Planck equation; the first is the density.
        backward: those of the backward equation, with ∫ backward[i] forward[j] dx = δᵢⱼ and unit
            mean square under the density. The first is 1; the second is the Q-function.
        errors: an estimate of each exponent's error from the grid.
    """

    exponents: Complex[np.ndarray, " modes"]
    forward: tuple[GridFunction, ...]
    backward: tuple[GridFunction, ...]
    errors: Float[np.ndarray, " modes"]
    settings: Record
    diagnostics: Record

    @property
    def gap(self) -> float:
        """The rate of convergence: minus the real part of the slowest non-zero exponent."""
        return float(-self.exponents[1].real)

    def __repr__(self) -> str:
        listed = ", ".join(f"{exponent:.5g}" for exponent in self.exponents)
        return summary(f"Spectrum with gap {self.gap:.6g}\n  exponents: {listed}", self.diagnostics)


@single_threaded_blas()
def floquet(
    sde: PeriodicSDE,
    grid: Grid,
    modes: int = 3,
    *,
    order: int = 8,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    progress: bool = True,
) -> Spectrum:
    """The leading solutions u = exp(λt) p(t, x) of the Fokker–Planck equation, with p periodic.

    `modes` counts the periodic density itself, so 2 is enough for the gap. The grid and the other
    options are those of `solve`.
    """
    operator, options = prepare(sde, grid, order, tolerance, max_iterations, progress)
    modes = _checks.count("modes", modes, minimum=2)
    if modes > grid.cells // 2:
        raise ValueError(f"`modes`={modes} is more than {grid.cells} cells resolve. Ask for fewer.")
    if has_tracers(sde):
        raise TypeError(
            "`sde` is traced, but floquet cannot run under jit, grad or vmap. Call it outside."
        )
    solution = solve_concrete(sde, operator, options)
    coarse, masses, warnings = solution.system.elements, solution.masses, solution.warnings
    density_error = solution.diagnostics["error_estimate"]
    elements = replace(coarse, stages=STAGES).split(
        np.ceil(_turning(solution) * coarse.widths / 5).clip(1)
    )
    period: Period | None = solution.system if elements == coarse else None
    del solution

    with progress_bar("Floquet", None, "periods", progress) as bar:
        while True:
            if len(elements) > _MOST_ELEMENTS:
                raise ConvergenceError(
                    f"The modes turn or decay too fast to follow through a period in "
                    f"{_MOST_ELEMENTS} steps. Ask for fewer `modes`; for a model that does not "
                    f"depend on time, give a shorter `period`."
                )
            period = period or Period(operator, elements, fields_on(sde, operator, elements))
            try:
                found = PeriodMap(
                    period, coarse.resample(masses, elements), options, bar.update
                ).modes(modes)
                break
            except Unresolved as unresolved:
                elements, period = elements.split(unresolved.pieces), None

    exponents = np.array([mode.exponent for mode in found]) / sde.period
    errors = np.array([_error(period, mode) for mode in found]) / sde.period
    worst = int(np.argmax(errors[1:] / np.abs(exponents[1:].real))) + 1
    if not errors[worst] < 0.01 * -exponents[worst].real:
        warnings.append(
            f"The grid is too coarse for exponent {worst}: {exponents[worst]:.4g} has an error of "
            f"about {errors[worst]:.2g}. Raise `shape`, or ask for fewer `modes`."
        )

    def function(nodal: np.ndarray) -> GridFunction:
        return GridFunction(grid=grid, period=sde.period, **layout(operator, elements, nodal))

    return Spectrum(
        exponents=read_only(exponents),
        forward=tuple(function(mode.forward / grid.cell_volume) for mode in found),
        backward=tuple(function(mode.backward / operator.weights) for mode in found),
        errors=read_only(errors),
        settings=Record(method="floquet", modes=modes, order=order, tolerance=options.tolerance),
        diagnostics=Record(
            gap_error=errors[1], density_error=density_error, warnings=warn(*warnings)
        ),
    )


def _turning(solution: Solution) -> float:
    """Roughly the radians through which the density's own flow turns in a period.

    An implicit step that is too long damps a rotating mode, which would then be missed unseen.
    """
    system, masses = solution.system, solution.masses
    grid, weights, rates = system.operator.grid, system.elements.quadrature, []
    shaped = masses.reshape(-1, *grid.shape)
    for i, h in enumerate(grid.spacing):
        drift, variance = (system.fields[k].reshape(shaped.shape) for k in (i, grid.dim + i))
        flux = drift * shaped - np.gradient(variance * shaped, h, axis=1 + i) / 2
        speed = weights @ np.abs(flux).reshape(masses.shape).sum(axis=1)
        x = grid.points[..., i].ravel()
        reach = weights @ (np.abs(x - (masses @ x)[:, None]) * masses).sum(axis=1)
        if system.operator.edges[i][0] == "wrap":
            reach = h * grid.shape[i] / (2 * math.pi)
        rates.append(speed / max(reach, h))
    return max(rates)


def _error(period: Period, mode: Mode) -> float:
    """Twice the exponent's shift under stencils two orders higher, to first order."""
    defect = period.defect(mode.forward.real)
    if np.iscomplexobj(mode.forward):
        defect = defect + 1j * period.defect(mode.forward.imag)
    return 2 * abs(period.elements.quadrature @ (mode.backward * defect).sum(axis=1))
