"""The periodic density with no sampling."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pfp_jax._runtime._arrays import contract, is_traced
from pfp_jax._runtime._float64 import in_float64
from pfp_jax.core._absorbing import absorbing_walls, exits_of, resetting_walls
from pfp_jax.core._coefficients import concrete, has_tracers, is_staged
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._walled import WalledDensity
from pfp_jax.discretisation._drift_jumps import has_rough_drift
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._period import Nodal
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import Errors
from pfp_jax.grid_solvers._backends import Backend, SolverOptions, reported, solving
from pfp_jax.grid_solvers._direct import Solution, density_kernel, find_density
from pfp_jax.grid_solvers._exit_rates import RateErrors
from pfp_jax.grid_solvers._implicit import Sensitivity
from pfp_jax.grid_solvers._request import Request, checked_request, layout, widened
from pfp_jax.grid_solvers._walled import Outcome, outcome
from pfp_jax.sampling._exit_counts import exit_settings


@keeps_names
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
    """The periodic density on a given grid, in 1 to 3 dimensions, with no sampling.

        ∂ₜu = −∇·(fu) + ½∇∇:(Σu),    u(t + T) = u(t),    ∫u dx = 1.

    Space is discretised by differences in flux form and time by Radau collocation, and GMRES
    solves for the whole period at once.

    No mass crosses the edge of the box, so the box must hold the density. It works under `jax.jit`
    and `jax.vmap`, and has derivatives of any order, in either mode, with respect to anything that
    the model depends on smoothly.

    The box's end is moved to any wall that absorbs. With a reset, what leaves there comes back
    after the refractory time, and `exit_rate` reads the firing rate. With none, the result is the
    quasi-stationary density: the law of the paths that have not been absorbed.

    Args:
        sde: the model.
        grid: the cells. Its `layers` set the least resolution in time, and the times of `values`.
        order: of the stencils in space: 2, 4, 6, 8 or 10.
        tolerance: on the residual, relative to the size of the density. The error in time is
            brought near that in space, but not below 10⁻⁶ unless `tolerance` is less than its
            default. Then it is the limit, so that a fine grid reaches nine digits and more.
        max_iterations: of GMRES, for each solve.
        progress: whether to show a progress bar.
        elements: the pieces of the period, as an earlier result's `settings["elements"]` or as a
            number. By default a plain call refines them itself, and a traced one takes twice as
            many as that starts from.
        backend: "jax" stays on the device, with no callback. "scipy" uses sparse factors on the
            host. By default, the faster for the device.

    Returns:
        A density whose diagnostics hold `error_estimate` (relative L2), its parts `space_error`,
        `time_error`, `solver_error` and `mass_outside`, and `negative_mass`, `residual` and
        `iterations`. Under `jit` or `vmap` they are arrays, and so is its `status`. Absorbing walls
        add the mean `firing_rate` and `refractory_mass`, or the `escape_rate`, with their errors.

    Raises:
        ConvergenceError: if the residual does not reach the tolerance. Under `jit` or `vmap` the
            density is NaN instead, and its `status` says why.
        TooLargeError: if the solve would not fit in memory.

    References:
        E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, Springer (1996).

        Y. Saad and M. H. Schultz, "GMRES: a generalized minimal residual algorithm for solving
        nonsymmetric linear systems", SIAM J. Sci. Stat. Comput. 7, 856 (1986).

    Examples:
        For dX = (sin t − X) dt + dW the mean is (sin t − cos t) / 2.

        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 48, 16))
        >>> print(f"{u.expect(lambda x: x[0], t=0.0):.4f}")
        -0.5000
    """
    request = checked_request(
        sde, grid, order, tolerance, max_iterations, progress, backend, elements
    )
    if is_staged(sde):
        return _solve_traced(sde, request)
    model = concrete(sde)
    with solving():
        found, diagnostics = _solve_plain(model, request)
    warn(*diagnostics["warnings"])
    if has_tracers(sde):  # it is being differentiated, but its values are known
        posed, phases = request.posed(model), found.elements.inner_nodes
        rough = has_rough_drift(posed.model, request.operator.grid, phases)
        found = _with_derivatives(sde, request, found, rough)
    return _density(sde, request, found, diagnostics)


class _Found(NamedTuple):
    elements: Elements
    solved: Nodal | Outcome
    """The second among absorbing walls."""
    rate_errors: RateErrors | None


def _kept(solution: Solution) -> tuple[_Found, dict[str, Any]]:
    """Only what the result needs, so that the factors are freed."""
    found = _Found(solution.elements, *(solution.exits or (solution.masses, None)))
    return found, solution.errors.diagnostics | {"warnings": solution.warnings}


def _solve_plain(sde: PeriodicSDE, request: Request) -> tuple[_Found, dict[str, Any]]:
    timing, adaptive = request.timing(request.posed(sde).model), request.elements is None
    return _kept(find_density(sde, request.operator, request.options, timing, None, adaptive))


def _with_derivatives(sde: PeriodicSDE, request: Request, found: _Found, rough: bool) -> _Found:
    sensitivity = Sensitivity(sde, request.operator, request.options, found.elements, rough)
    if isinstance(found.solved, Outcome):
        return found._replace(solved=sensitivity.outcome(found.solved))
    return found._replace(solved=sensitivity.density(found.solved))


def _solve_traced(sde: PeriodicSDE, request: Request) -> GridDensity:
    operator, options = request.operator, request.options

    def compute() -> tuple[_Found, Errors, Int[Array, ""]]:
        posed = request.posed(widened(sde))
        elements, fields, context, status = request.traced_problem(posed.model)
        given = posed.coefficients(elements, fields)
        problem = options.backend, operator, elements.as_arrays(), fields, context, None
        limits = options.tolerance, options.max_iterations
        solved, errors, of_rates = density_kernel(*problem, *limits, given.resets)
        status = jnp.maximum(status, errors.status)
        if of_rates is not None:
            solved = outcome(operator, elements, given, solved)
            status = jnp.maximum(status, of_rates.is_doubtful * np.int32(Status.INACCURATE))
            status = jnp.maximum(status, posed.is_faulty() * np.int32(Status.NOT_FINITE))
        return _Found(elements, solved, of_rates), errors, status

    def explain(evidence: tuple[Errors, RateErrors | None]) -> list[str]:
        return _advice.messages(evidence[0], operator.grid, True, evidence[1])

    found, errors, status = in_float64(compute, constant=True)
    status = reported(status, (errors, found.rate_errors), explain, options)
    failed = status > Status.INACCURATE
    solved = jax.tree.map(lambda values: jnp.where(failed, jnp.nan, values), found.solved)
    found = _with_derivatives(sde, request, found._replace(solved=solved), rough=True)
    diagnostics: dict[str, Any] = errors.diagnostics | {"status": status, "warnings": ()}
    diagnostics["error_estimate"] = jnp.where(failed, jnp.inf, diagnostics["error_estimate"])
    return _density(sde, request, found, diagnostics)


def _density(
    sde: PeriodicSDE, request: Request, found: _Found, diagnostics: dict[str, Any]
) -> GridDensity:
    operator, (elements, solved, _) = request.operator, found
    settings, volume = {"method": "direct", **request.settings(elements)}, operator.grid.cell_volume
    if not isinstance(solved, Outcome):
        return GridDensity(
            period=sde.period,
            settings=Record(**settings),
            diagnostics=Record(**diagnostics),
            **layout(operator, elements, solved / volume),
        )
    walls = absorbing_walls(sde).values()
    follows_walls = is_traced(list(walls)) or any(each.moves for each in walls)
    return WalledDensity(
        period=sde.period,
        settings=Record(**settings, **exit_settings(sde)),
        diagnostics=Record(**_rate_diagnostics(sde, found), **diagnostics),
        **layout(operator, elements, solved.masses / volume),
        _rates=solved.rates / sde.period,
        _ends=solved.ends if follows_walls else None,
        _kinks=tuple(replace(kink, size=kink.size / volume) for kink in solved.kinks),
    )


def _rate_diagnostics(sde: PeriodicSDE, found: _Found) -> dict[str, Any]:
    """Means over the period, by the names that a histogram gives them."""
    elements, solved, errors = found
    assert errors is not None
    means = contract(elements.quadrature, solved.rates) / sde.period
    resets = np.array([axis in resetting_walls(sde) for axis, _ in exits_of(sde)])
    diagnostics = {}
    for name, counted in (("firing_rate", resets), ("escape_rate", ~resets)):
        if counted.any():
            diagnostics[name] = means[counted].sum()
            diagnostics[f"{name}_error"] = errors.of_means[counted].sum() / sde.period
    if resets.any():
        diagnostics["refractory_mass"] = solved.held
    return diagnostics | {"exit_rate_error": errors.total}


def as_density(sde: PeriodicSDE, solution: Solution, options: SolverOptions) -> GridDensity:
    """It keeps the solution's warnings, but does not issue them."""
    return _density(sde, Request(solution.operator, options, None), *_kept(solution))
