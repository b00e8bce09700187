"""The periodic response z to a source, (∂ₜ − L)z = source, for derivatives and statistics.

Every source has no mass on average, so the equations need no normalisation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import namespace
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import JaxOperator, Operator
from pfp_jax.discretisation._period import Nodal, Period, differentiation
from pfp_jax.discretisation._periodic_system import PeriodicSystem
from pfp_jax.discretisation._reentry import Reentry, Resets
from pfp_jax.discretisation._reentry_system import system_for
from pfp_jax.grid_solvers._backends import Route, with_period
from pfp_jax.grid_solvers._walled import Coefficients

Masses = Float[Array, "nodes cells"]


def time_derivative(elements: Elements, u: Nodal) -> Nodal:
    """∂ₜu, where the last element leads to the first."""
    pieces = u.reshape(len(elements), elements.stages, -1)
    from_start = pieces - namespace(u).roll(pieces[:, -1:], 1, axis=0)
    slopes = differentiation(elements.stages) @ from_start
    return (slopes / elements.widths[:, None, None]).reshape(u.shape)


def reentering(operator: Operator, given: Coefficients, u: Masses) -> Masses:
    """What comes back from the absorbing walls."""
    return Reentry.of(operator, given.fields, given.resets)(u)


def response(
    system: PeriodicSystem,
    source: Nodal,
    tolerance: float,
    max_iterations: int,
    transpose: bool = False,
) -> Nodal:
    """NaN if the solve fails."""
    start = system.precondition(source, transpose)
    found = system.converge(source, start, tolerance, max_iterations, transpose)
    return system.xp.where(found.succeeded, found.solution, np.nan)


@functools.partial(jax.jit, static_argnums=(0, 1))
def traced_response(
    route: Route,
    operator: Operator,
    elements: Elements,
    given: Coefficients,
    about: Masses | None,
    source: Masses,
    tolerance: float,
    max_iterations: int,
) -> Masses:
    """As a `custom_linear_solve`, which JAX can transpose and differentiate again.

    Among absorbing walls, what comes back from them is linearised `about` the density.
    """

    def equations(z: Masses) -> Masses:
        result = time_derivative(elements, z) - JaxOperator(operator, given.fields)(z)
        if operator.exits:
            result -= jax.jvp(functools.partial(reentering, operator, given), (about,), (z,))[1]
        return result

    def solver(transpose: bool) -> Callable[[Any, Masses], Masses]:
        def work(period: Period, resets: Resets, about: Nodal | None, *problem: Any) -> Nodal:
            source, tolerance, max_iterations = problem
            system = system_for(period, resets, about)
            return response(system, source, tolerance, max_iterations, transpose)

        known = route, operator, elements, given.fields, given.resets, about
        return lambda _, rhs: with_period(work, rhs, *known, rhs, tolerance, max_iterations)

    return jax.lax.custom_linear_solve(equations, source, solver(False), solver(True))
