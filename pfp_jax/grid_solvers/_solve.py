"""The periodic density with no sampling."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from pfp_jax._runtime._float64 import in_float64
from pfp_jax.core._coefficients import concrete, has_tracers, is_staged
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._drift_jumps import has_rough_drift
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._period import Nodal
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import Errors
from pfp_jax.grid_solvers._backends import Backend, SolverOptions, reported, solving
from pfp_jax.grid_solvers._direct import Solution, density_kernel, find_density
from pfp_jax.grid_solvers._implicit import Sensitivity
from pfp_jax.grid_solvers._request import Request, checked_request, layout


def solve(
    sde: PeriodicSDE,
    grid: Grid,
    *,
    order: int = 8,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    progress: bool = True,
    elements: int | Sequence[float] | None = None,
    backend: Backend | None = None,
) -> GridDensity:
    """Solve ∂ₜu = −∇·(fu) + ½∇∇:(Σu) with u(t + T) = u(t) and ∫u = 1, in 1 to 3 dimensions.

    No mass crosses the edge of the box, so the box must hold the density. It works under `jax.jit`
    and `jax.vmap`, and has derivatives of any order, in either mode, with respect to anything that
    the model depends on smoothly.

    Args:
        grid: the cells. Its `layers` set the least resolution in time, and the times of `values`.
        order: of the stencils in space: 2, 4, 6, 8 or 10.
        tolerance: on the residual, relative to the size of the density.
        max_iterations: of GMRES, for each solve.
        elements: the pieces of the period, as an earlier result's `settings["elements"]` or as a
            number. By default a plain call refines them itself, and a traced one takes twice as
            many as that starts from.
        backend: "jax" stays on the device, with no callback. "scipy" uses sparse factors on the
            host. By default, the faster for the device.

    Returns:
        A density whose diagnostics hold `error_estimate` (relative L2), its parts `space_error`,
        `time_error`, `solver_error` and `mass_outside`, and `negative_mass`, `residual` and
        `iterations`. Under `jit` or `vmap` they are arrays, and so is its `status`.

    Raises:
        ConvergenceError: if the residual does not reach the tolerance. Under `jit` or `vmap` the
            density is NaN instead, and its `status` says why.
    """
    request = checked_request(
        sde, grid, order, tolerance, max_iterations, progress, backend, elements
    )
    if is_staged(sde):
        return _solve_traced(sde, request)
    model = concrete(sde)
    with solving():
        masses, chosen, diagnostics = _solve_plain(model, request)
    warn(*diagnostics["warnings"])
    if has_tracers(sde):  # it is being differentiated, but its values are known
        rough = has_rough_drift(model, grid, chosen.inner_nodes)
        masses = Sensitivity(sde, request.operator, request.options, chosen, rough).density(masses)
    return _density(sde, request, chosen, masses, diagnostics)


def _solve_plain(sde: PeriodicSDE, request: Request) -> tuple[Nodal, Elements, dict[str, Any]]:
    """Only what the result needs, so that the factors are freed."""
    adaptive = request.elements is None
    found = find_density(
        sde, request.operator, request.options, request.timing(sde), None, adaptive
    )
    return found.masses, found.elements, found.errors.diagnostics | {"warnings": found.warnings}


def _solve_traced(sde: PeriodicSDE, request: Request) -> GridDensity:
    operator, options = request.operator, request.options

    def compute() -> tuple[Elements, Array, Errors, Int[Array, ""]]:
        elements, fields, context, status = request.traced_problem(sde)
        problem = operator, elements.as_arrays(), fields, context, None
        limits = options.tolerance, options.max_iterations
        masses, errors = density_kernel(options.backend, *problem, *limits)
        return elements, masses, errors, jnp.maximum(status, errors.status)

    elements, masses, errors, status = in_float64(compute, constant=True)
    explain = functools.partial(_advice.messages, grid=operator.grid, fixed_elements=True)
    status = reported(status, errors, explain, options)
    failed = status > Status.INACCURATE
    masses = jnp.where(failed, jnp.nan, masses)
    masses = Sensitivity(sde, operator, options, elements).density(masses)
    diagnostics: dict[str, Any] = errors.diagnostics | {"status": status, "warnings": ()}
    diagnostics["error_estimate"] = jnp.where(failed, jnp.inf, diagnostics["error_estimate"])
    return _density(sde, request, elements, masses, diagnostics)


def _density(
    sde: PeriodicSDE,
    request: Request,
    elements: Elements,
    masses: Nodal,
    diagnostics: dict[str, Any],
) -> GridDensity:
    return GridDensity(
        period=sde.period,
        settings=Record(method="direct", **request.settings(elements)),
        diagnostics=Record(**diagnostics),
        **layout(request.operator, elements, masses / request.operator.grid.cell_volume),
    )


def as_density(sde: PeriodicSDE, solution: Solution, options: SolverOptions) -> GridDensity:
    """It keeps the solution's warnings, but does not issue them."""
    diagnostics = solution.errors.diagnostics | {"warnings": solution.warnings}
    request = Request(solution.operator, options, None)
    return _density(sde, request, solution.elements, solution.masses, diagnostics)
