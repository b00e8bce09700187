"""Projecting a noisy histogram onto the solutions of the discrete Fokker–Planck equation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pfp_jax._runtime._arrays import is_traced, namespace
from pfp_jax._runtime._float64 import in_float64
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import Record, Status
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._constraints import Constraints, Scheme, Values
from pfp_jax.discretisation._fields import traced_checks, traced_fields
from pfp_jax.grid_solvers._assessment import status_of
from pfp_jax.grid_solvers._backends import (
    Backend,
    SolverOptions,
    checked_options,
    reported,
    run_now,
    solving,
)
from pfp_jax.grid_solvers._histogram_data import Changes, Layered, centre_values, variance_weights
from pfp_jax.grid_solvers._normal_equations import (
    Ending,
    NormalEquations,
    PreconditionerName,
    project_in_scipy,
    projection_kernel,
)
from pfp_jax.grid_solvers._request import widened

_MAX_ITERATIONS = {"fourier": 5000, "jacobi": 100_000}
"""By default. With the first, strong forcing and weak noise can take hundreds."""


@keeps_names
def project(
    sde: PeriodicSDE,
    density: GridDensity,
    *,
    order: int = 4,
    scheme: Scheme = "crank-nicolson",
    weighted: bool = True,
    penalty: float | None = None,
    periodic: bool | None = None,
    span: tuple[float, float] | None = None,
    preconditioner: PreconditionerName = "fourier",
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    progress: bool = True,
    backend: Backend | None = None,
) -> GridDensity:
    """Remove most of a histogram's noise, by making it solve the Fokker–Planck equation.

    With A the discrete equation, the nearest values to the histogram v that satisfy Au = 0 are

        u = v − W Aᵀ (A W Aᵀ)⁻¹ A v.

    No boundary condition is needed, so the box may hold any part of the mass. The paper's recipe
    is `order=2, weighted=False`. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        sde: the model, with no absorbing wall.
        density: v, from `monte_carlo` or `histogram`.
        order: of the stencils in space, 2 or 4.
        scheme: the time step between layers: "crank-nicolson", "backward-euler" or "forward-euler".
        weighted: measure distance in units of each cell's sampling noise, with W the
            time-averaged histogram. Otherwise W = 1.
        penalty: minimise penalty · ‖Au‖² + ‖u − v‖² instead; the paper's §6.1 uses 1.
        periodic: whether the last layer leads to the first. It does, unless `span` is given.
        span: (start, end), to use only the layers between two times.
        preconditioner: "jacobi" is far slower, but factorises nothing. It always runs in JAX.
        tolerance: on the residual of the normal equations, relative to ‖Av‖.
        max_iterations: of conjugate gradients: by default 5000, and 100,000 with "jacobi".
        progress: whether to show a progress bar.
        backend: "jax" or "scipy", as in `solve`.

    Returns:
        A density whose diagnostics hold `residual`, `iterations`, `relative_change`,
        `mass_change` (the largest over the layers) and `negative_mass`. It keeps the warnings of
        `density`.

    Raises:
        ConvergenceError: if the residual does not reach the tolerance. In a traced call the
            density is NaN instead, and its `status` says why.

    References:
        Y. Li and J. Sun, "Data-driven computation for periodic stochastic differential
        equations", §3.

        M. Dobson, Y. Li and J. Zhai, "An efficient data-driven solver for Fokker–Planck
        equations: algorithm and analysis", arXiv:1906.02600 (2019).

    Examples:
        >>> sde, grid = pfp.models.linear(), pfp.Grid([(-5, 5)], 48, 16)
        >>> times = np.arange(16 * 1000) * sde.period / 16  # samples of the known periodic law
        >>> noise = np.random.default_rng(0).normal(scale=0.5**0.5, size=len(times))
        >>> v = pfp.histogram(sde, grid, times, (np.sin(times) - np.cos(times)) / 2 + noise)
        >>> u, truth = pfp.project(sde, v), pfp.solve(sde, grid)
        >>> bool(u.relative_error(truth) < v.relative_error(truth) / 4)
        True
    """
    _check_data(sde, density)
    refuse_absorbing(sde, "pfp.project")
    traced = has_tracers(sde) or is_traced(density)
    _checks.choice("preconditioner", preconditioner, _MAX_ITERATIONS)
    if max_iterations is None:
        max_iterations = _MAX_ITERATIONS[preconditioner]
    options = checked_options(tolerance, max_iterations, progress, backend, traced=traced)
    if preconditioner == "jacobi":
        if backend == "scipy":
            raise ValueError('`preconditioner`="jacobi" runs in JAX. Leave `backend` out.')
        options = replace(options, backend="jax")
    period = density.period if is_traced(sde.period) else sde.period
    pattern = Constraints.checked(sde, density.grid, scheme, order, periodic, span, period)
    pattern.require_memory(assembled=traced or options.backend == "jax")
    compliance = 0.0 if penalty is None else 1 / _checks.positive("penalty", penalty)
    projection = _Projection(pattern, options, preconditioner, weighted, compliance)
    values, diagnostics = (projection.traced if traced else projection.plain)(sde, density)
    return GridDensity(
        grid=density.grid,
        period=sde.period,
        settings=Record(
            method="projection",
            order=order,
            scheme=scheme,
            weighted=weighted,
            penalty=penalty,
            periodic=pattern.periodic,
            span=None if span is None else tuple(map(float, span)),
            preconditioner=preconditioner,
            tolerance=options.tolerance,
            backend=options.backend,
            data=dict(density.settings),
        ),
        diagnostics=Record(**diagnostics),
        _nodal=values,
        _timeline=pattern.timeline,
        _edges=pattern.space.edges,
        _points=4,
        _weights=tuple(tuple(axis.weights.tolist()) for axis in pattern.space.axes),
    )


def _check_data(sde: PeriodicSDE, density: GridDensity) -> None:
    check_density(sde, density)
    if not density._timeline.is_whole:
        raise ValueError(
            "`density` covers only part of the period. Project the whole, with `span`."
        )
    if not is_traced(density) and not np.any(np.asarray(density.values)):
        raise ValueError("`density` is zero: no sample fell in its box. Move the grid's `bounds`.")


@dataclass(frozen=True)
class _Projection:
    pattern: Constraints
    options: SolverOptions
    preconditioner: PreconditionerName
    weighted: bool
    compliance: float
    """1/penalty, so zero for the exact projection."""

    def plain(self, sde: PeriodicSDE, density: GridDensity) -> tuple[Layered, dict[str, Any]]:
        problem = self.pattern, self.pattern.fields(sde)
        with (
            solving(),
            progress_bar("projection", None, "iterations", self.options.progress) as bar,
        ):
            solve = functools.partial(project_in_scipy, *problem, report=bar.update)
            if self.options.backend == "jax":
                solve = functools.partial(
                    run_now, projection_kernel, "jax", self.preconditioner, *problem
                )
            data = jax.tree.map(
                lambda a: np.asarray(a, float), (density.values, density.standard_error)
            )
            values, ending, changes = self._run(solve, sde, *data)
        if not ending.converged:
            raise ConvergenceError(*self._messages((ending, changes)))
        # Data that have not mixed solve the equations too, so their warnings still hold.
        warnings = warn(*density.diagnostics.get("warnings", ()), *changes.messages())
        diagnostics = self._diagnostics(ending, changes) | {"warnings": warnings}
        if "status" in density.diagnostics:  # it came out of jit, where it could not warn
            diagnostics["status"] = int(density.diagnostics["status"])
        return values, diagnostics

    def traced(self, sde: PeriodicSDE, density: GridDensity) -> tuple[Layered, dict[str, Any]]:
        pattern, options, data = (
            self.pattern,
            self.options,
            (density.values, density.standard_error),
        )

        def compute() -> tuple[Layered, Ending, Changes, Int[Array, ""]]:
            model, phases = widened(sde), pattern.timeline.nodes
            fields = traced_fields(model, pattern.space, phases, pattern.places_jumps)
            status = traced_checks(model, pattern.space.grid, phases).status
            solve = functools.partial(
                projection_kernel, options.backend, self.preconditioner, pattern, fields
            )
            # Copies, since JAX remembers the precision at which it first saw a NumPy array.
            values, error = jax.tree.map(lambda a: jnp.asarray(a.copy(), float), data)
            return *self._run(solve, model, values, jax.lax.stop_gradient(error)), status

        values, ending, changes, status = in_float64(compute)
        ending, changes = jax.lax.stop_gradient((ending, changes))
        status = jnp.maximum(status, status_of(ending.converged, ~changes.are_noise))
        status = reported(status, (ending, changes), self._messages, options)
        diagnostics = self._diagnostics(ending, changes) | {
            "status": jnp.maximum(status, jnp.int32(density.status)),
            "warnings": density.diagnostics.get("warnings", ()),
        }
        return values * jnp.where(status > Status.INACCURATE, jnp.nan, 1), diagnostics

    def _run(
        self,
        solve: Callable[[NormalEquations, Values], tuple[Values, Ending]],
        sde: PeriodicSDE,
        given: Layered,
        error: Layered | None,
    ) -> tuple[Layered, Ending, Changes]:
        """`error` is the standard error of a histogram, and None for any other density."""
        xp, space = namespace(given), self.pattern.space
        kept = (self.pattern.timeline.first + np.arange(self.pattern.layers)) % space.grid.layers
        data = centre_values(given, space.edges) if space.order > 2 and error is not None else given
        scale = xp.abs(data).max()
        data = data[kept].reshape(len(kept), -1) / scale
        weights = variance_weights(given[kept]) if self.weighted else np.ones(space.grid.cells)
        limits = self.options.tolerance, self.options.max_iterations
        equations = NormalEquations(weights, self.compliance * sde.period**2, *limits)
        u, ending = solve(equations, data)
        values = (scale * u).reshape(len(kept), *space.grid.shape)
        error = None if error is None else error[kept]
        return values, ending, Changes.between(values, given[kept], error, space.grid.cell_volume)

    @staticmethod
    def _diagnostics(ending: Ending, changes: Changes) -> dict[str, Any]:
        ended = {"residual": ending.residual[()], "iterations": ending.iterations[()]}
        return ended | changes.diagnostics

    def _messages(self, evidence: tuple[Ending, Changes]) -> list[str]:
        ending, changes = evidence
        if ending.converged:
            return changes.messages()
        return [
            f"The projection did not converge: residual {ending.residual:.2g} after "
            f"{ending.iterations} iterations, for tolerance={self.options.tolerance:.2g}. Raise "
            f"`max_iterations` or `tolerance`, or use a grid that resolves the density better."
        ]
