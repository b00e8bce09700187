"""The Floquet spectrum: how fast, and in what shapes, the law approaches the periodic density."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax._runtime._float64 import in_float64
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import concrete, has_tracers, is_staged
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._grid_function import GridFunction
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._drift_jumps import has_rough_drift
from pfp_jax.discretisation._elements import STAGES, Elements
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.discretisation._timing import fixed_timing
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import Errors
from pfp_jax.grid_solvers._backends import Backend, reported, run_now, solving
from pfp_jax.grid_solvers._direct import density_kernel, find_density
from pfp_jax.grid_solvers._implicit import Sensitivity
from pfp_jax.grid_solvers._memory import check_memory
from pfp_jax.grid_solvers._modes import ModeErrors, find_modes, modes_kernel, pieces_for_turning
from pfp_jax.grid_solvers._period_map import Modes
from pfp_jax.grid_solvers._request import Request, checked_request, layout
from pfp_jax.grid_solvers._spectrum import Spectrum

_MAX_ELEMENTS = 4096
"""Beyond this a mode is as good as gone, or as good as averaged out, within one period."""


class _Found(NamedTuple):
    elements: Elements
    modes: Modes
    errors: ModeErrors
    density_errors: Errors


def floquet(
    sde: PeriodicSDE,
    grid: Grid,
    modes: int = 3,
    *,
    order: int = 8,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    progress: bool = True,
    elements: int | Sequence[float] | None = None,
    backend: Backend | None = None,
) -> Spectrum:
    """The leading solutions u = exp(λt) p(t, x) of the Fokker–Planck equation, with p periodic.

    `modes` counts the periodic density itself, so 2 is enough for the gap. The grid and the other
    options are those of `solve`. It works under `jax.jit` and `jax.vmap`, and a simple exponent
    has first derivatives in either mode.
    """
    request = checked_request(
        sde, grid, order, tolerance, max_iterations, progress, backend, elements
    )
    refuse_absorbing(sde, "pfp.floquet")
    count = _checks.count("modes", modes, minimum=2)
    if count > grid.cells // 2:
        raise ValueError(f"`modes`={count} is more than {grid.cells} cells resolve. Ask for fewer.")
    if is_staged(sde):
        found, status = _find_traced(sde, request, count)
        sensitivity = Sensitivity(sde, request.operator, request.options, found.elements)
        return _spectrum(sde, request, found, sensitivity, status=status, warnings=())

    model = concrete(sde)
    with solving():
        found = _find_plain(model, request, count)
    warnings = warn(*_messages(found.density_errors, found.errors, model.period, request))
    if not has_tracers(sde):
        return _spectrum(sde, request, found, None, warnings=warnings)
    rough = has_rough_drift(model, grid, found.elements.inner_nodes)
    sensitivity = Sensitivity(sde, request.operator, request.options, found.elements, rough)
    return _spectrum(sde, request, found, sensitivity, warnings=warnings)


def _messages(density: Errors, modes: ModeErrors, period: AnyArray, request: Request) -> list[str]:
    fixed = request.elements is not None
    of_density = _advice.messages(density, request.operator.grid, fixed)
    return of_density + modes.messages(period) if density.converged else of_density


def _find_plain(sde: PeriodicSDE, request: Request, count: int) -> _Found:
    """Solve for the density, then cut its elements until they follow the modes too."""
    operator, options, adaptive = request.operator, request.options, request.elements is None
    density = find_density(sde, operator, options, request.timing(sde), None, adaptive)
    coarse, masses, density_errors = density.elements, density.masses, density.errors
    if request.elements is None:
        turning = pieces_for_turning(operator, coarse, density.fields, masses)
        elements = replace(coarse, stages=STAGES).split(turning)
    else:
        elements = fixed_timing(sde, operator.grid, request.elements).elements
    period = density.period if elements == coarse else None
    del density

    with progress_bar("Floquet", None, "periods", options.progress) as bar:
        while len(elements) <= _MAX_ELEMENTS:
            check_memory(operator.grid, len(elements.nodes), options.backend)
            fields = (
                period.fields if period else checked_fields(sde, operator, elements.inner_nodes)
            )
            given = coarse.resample(masses, elements), options.max_iterations
            if options.backend == "jax":
                problem = operator, count, adaptive, elements.as_arrays(), fields
                modes, errors = run_now(modes_kernel, "jax", *problem, *given)
            else:
                period = period or SciPyPeriod(operator, elements, fields)
                modes, errors = find_modes(
                    period, *given, count=count, stop_if_unresolved=adaptive, report=bar.update
                )
            if not errors.outcome.converged:
                raise ConvergenceError(*errors.messages(sde.period))
            if errors.outcome.resolved or not adaptive:
                return _Found(elements, modes, errors, density_errors)
            elements, period = elements.split(errors.outcome.pieces), None
    raise ConvergenceError(
        f"The modes turn or decay too fast to follow through a period in {_MAX_ELEMENTS} steps. "
        f"Ask for fewer `modes`; for a model that does not depend on time, give it a shorter "
        f"`period`."
    )


def _find_traced(sde: PeriodicSDE, request: Request, count: int) -> tuple[_Found, Int[Array, ""]]:
    operator, options = request.operator, request.options

    def compute() -> tuple[_Found, Int[Array, ""], Float[Array, ""]]:
        elements, fields, context, status = request.traced_problem(sde, always_elements=True)
        problem, limit = (elements.as_arrays(), fields), options.max_iterations
        masses, density_errors, _ = density_kernel(
            options.backend, operator, *problem, context, None, options.tolerance, limit
        )
        modes, errors = modes_kernel(
            options.backend, operator, count, False, *problem, masses, limit
        )
        status = jnp.stack([status, density_errors.status, errors.status]).max()
        return _Found(elements, modes, errors, density_errors), status, jnp.asarray(sde.period)

    found, status, period = in_float64(compute, constant=True)
    fixed = replace(request, elements=len(found.elements))
    evidence = found.density_errors, found.errors, period
    status = reported(status, evidence, lambda member: _messages(*member, fixed), options)
    modes = Modes._make(
        jnp.where(status > Status.INACCURATE, jnp.nan, part) for part in found.modes
    )
    return found._replace(modes=modes), status


def _real_if_possible(
    mode: Inexact[np.ndarray, "nodes cells"],
) -> Inexact[np.ndarray, "nodes cells"]:
    return mode if mode.imag.any() else mode.real.copy()


def _spectrum(
    sde: PeriodicSDE,
    request: Request,
    found: _Found,
    sensitivity: Sensitivity | None,
    **ending: Any,
) -> Spectrum:
    operator, (exponents, forward, backward) = request.operator, found.modes
    forwards: list[Inexact[AnyArray, "nodes cells"]]
    if sensitivity is None:
        forwards, backwards = (list(map(_real_if_possible, side)) for side in (forward, backward))
    else:
        # The density's exponent is zero for any parameters.
        slower = sensitivity.exponents(exponents[1:], forward[1:], backward[1:])
        exponents = jnp.concatenate([jnp.asarray(exponents[:1]), slower])
        forwards = [
            sensitivity.density(forward[0].real),
            *sensitivity.without_derivative(forward[1:]),
        ]
        backwards = [backward[0].real, *sensitivity.without_derivative(backward[1:])]

    def function(nodal: Inexact[AnyArray, "nodes cells"]) -> GridFunction:
        return GridFunction(period=sde.period, **layout(operator, found.elements, nodal))

    weights = operator.weights.copy()  # JAX remembers the original as float64
    errors = found.errors.errors / sde.period
    return Spectrum(
        exponents=exponents / sde.period,
        forward=tuple(function(mode / operator.grid.cell_volume) for mode in forwards),
        backward=tuple(function(mode / weights) for mode in backwards),
        errors=errors,
        settings=Record(method="floquet", modes=len(forwards), **request.settings(found.elements)),
        diagnostics=Record(
            gap_error=errors[1],
            density_error=found.density_errors.diagnostics["error_estimate"],
            **ending,
        ),
    )
