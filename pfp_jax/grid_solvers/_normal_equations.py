"""u = v − W Aᵀ y, by conjugate gradients on (A W Aᵀ + λ) y = Av, for either backend."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.discretisation._constraints import (
    Constraints,
    JaxConstraints,
    Rows,
    SciPyConstraints,
    Values,
)
from pfp_jax.discretisation._operator import Fields
from pfp_jax.grid_solvers._backends import Route, through_scipy
from pfp_jax.grid_solvers._jax_preconditioners import fourier_in_jax, jacobi_in_jax
from pfp_jax.grid_solvers._preconditioners import fourier_in_scipy, marching_if_it_pays
from pfp_jax.linalg import _jax_krylov, _scipy_krylov
from pfp_jax.linalg._least_norm import AIM_BELOW_TOLERANCE

PreconditionerName = Literal["fourier", "jacobi"]
Matrix = SciPyConstraints | JaxConstraints

_MAX_MARCHES = 400
"""Far more than marching takes where it works at all. After these, the FFT takes over."""
_ROUNDING = 1e-14
"""Of the size of Av's terms. A residual below this means that the data already solved Av = 0."""


class NormalEquations(NamedTuple):
    """All of the problem but A and v."""

    weights: Float[AnyArray, " cells"]
    shift: Float[ArrayLike, ""]
    tolerance: float
    max_iterations: int

    def apply(self, matrix: Matrix, y: Rows) -> Rows:
        change = matrix.apply_transpose(y)
        change *= self.weights  # in place, for NumPy
        image = matrix.apply(change)
        is_exact = not is_traced(self.shift) and self.shift == 0
        return image if is_exact else image + self.shift * y


class Ending(NamedTuple):
    residual: Float[AnyArray, ""]
    """The true one, relative to the right-hand side."""
    iterations: Int[AnyArray, ""]
    converged: Bool[AnyArray, ""]


def _rounding(matrix: Matrix, v: Values) -> Float[AnyArray, ""]:
    xp = namespace(v)
    return _ROUNDING * (xp.linalg.norm(matrix.magnitude(xp.abs(v))) + len(v) * xp.linalg.norm(v))


def _multipliers(
    matrix: Matrix,
    equations: NormalEquations,
    rhs: Rows,
    rounding: Float[AnyArray, ""],
    solve: Callable[..., tuple[Rows, Any]],
) -> tuple[Rows, Ending]:
    """y, which is NaN unless its true residual is small. `solve(apply, rhs, atol)` runs CG."""
    xp, apply = namespace(rhs), functools.partial(equations.apply, matrix)
    size = xp.linalg.norm(rhs)
    y, iterations = solve(apply, rhs, AIM_BELOW_TOLERANCE * equations.tolerance * size)
    residual = xp.linalg.norm(apply(y) - rhs)
    converged = (residual <= equations.tolerance * size) | (residual < rounding)
    ending = Ending(
        residual / xp.where(size > 0, size, 1), xp.asarray(iterations, np.int32), converged
    )
    return xp.where(converged, y, np.nan), ending


def _multipliers_in_scipy(
    matrix: SciPyConstraints,
    equations: NormalEquations,
    rhs: Rows,
    rounding: float,
    report: Callable[[], object] = lambda: None,
) -> tuple[Rows, Ending]:
    def solve(apply: Callable[[Rows], Rows], rhs: Rows, atol: float) -> tuple[Rows, int]:
        weights, limit = equations.weights, int(equations.max_iterations)
        shift = float(equations.shift)  # type: ignore[arg-type]
        descend = functools.partial(_scipy_krylov.conjugate_gradients, apply)
        spent = 0
        if precondition := marching_if_it_pays(matrix, weights, shift):
            y, spent = descend(precondition, rhs, atol, min(limit, _MAX_MARCHES), report)
            if spent < _MAX_MARCHES or spent == limit:
                return y, spent
            del precondition  # with its factors
        y, more = descend(
            fourier_in_scipy(matrix, weights, shift), rhs, atol, limit - spent, report
        )
        return y, spent + more

    return _multipliers(matrix, equations, rhs, rounding, solve)


def project_in_scipy(
    pattern: Constraints,
    fields: Fields,
    equations: NormalEquations,
    v: Values,
    report: Callable[[], object],
) -> tuple[Values, Ending]:
    matrix = SciPyConstraints(pattern, fields)
    y, ending = _multipliers_in_scipy(
        matrix, equations, matrix.apply(v), _rounding(matrix, v), report
    )
    return v - equations.weights * matrix.apply_transpose(y), ending


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def projection_kernel(
    backend: Route,
    preconditioner: PreconditionerName,
    pattern: Constraints,
    fields: Fields,
    equations: NormalEquations,
    v: Values,
) -> tuple[Values, Ending]:
    """The same, compiled. As a `custom_linear_solve`, it has derivatives too."""
    matrix = JaxConstraints(pattern, fields)
    rounding = jax.lax.stop_gradient(_rounding(matrix, v))

    def in_jax(_: Any, rhs: Rows) -> tuple[Rows, Ending]:
        build = fourier_in_jax if preconditioner == "fourier" else jacobi_in_jax
        precondition = build(matrix, equations.weights, equations.shift)

        def solve(
            apply: Callable[[Rows], Rows], rhs: Rows, atol: AnyArray
        ) -> tuple[Rows, AnyArray]:
            limit = equations.max_iterations
            return _jax_krylov.conjugate_gradients(apply, precondition, rhs, atol, limit)

        return _multipliers(matrix, equations, rhs, rounding, solve)

    def on_host(arrays: list[np.ndarray], equations: NormalEquations, rounding: float) -> Any:
        # A copy of the operator, or compiled code would keep its sparse matrices alive.
        copy = replace(pattern, space=replace(pattern.space))
        return _multipliers_in_scipy(
            SciPyConstraints(copy, arrays[1:]), equations, arrays[0], rounding
        )

    def in_scipy(_: Any, rhs: Rows) -> tuple[Rows, Ending]:
        like = rhs, Ending(np.zeros(()), np.int32(0), np.False_)
        return through_scipy(on_host, like, [rhs, *fields], equations, rounding)

    y, ending = jax.lax.custom_linear_solve(
        functools.partial(equations.apply, matrix),
        matrix.apply(v),
        in_jax if backend == "jax" else in_scipy,
        symmetric=True,
        has_aux=True,
    )
    return v - equations.weights * matrix.apply_transpose(y), ending
