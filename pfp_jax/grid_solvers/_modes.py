"""The Floquet modes on given elements, with their errors, for either backend."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Nodal, Period
from pfp_jax.grid_solvers import _advice
from pfp_jax.grid_solvers._assessment import MAX_ERROR, status_of
from pfp_jax.grid_solvers._backends import Route, with_period
from pfp_jax.grid_solvers._period_map import MAX_PERIODS, Modes, Outcome, PeriodMap

_MAX_TURN = 5
"""Radians in one element. A longer implicit step damps a rotating mode, which is then missed."""


class ModeErrors(NamedTuple):
    """All that is measured of a set of modes, with the period as the unit of time."""

    rates: Float[AnyArray, " modes"]
    errors: Float[AnyArray, " modes"]
    outcome: Outcome

    @classmethod
    def like(cls, modes: int, elements: int) -> Self:
        return cls(np.zeros(modes), np.zeros(modes), Outcome.clean(elements))

    @property
    def too_coarse(self) -> Bool[AnyArray, " modes-1"]:
        return ~(self.errors[1:] < MAX_ERROR * self.rates[1:])

    @property
    def status(self) -> Int[AnyArray, ""]:
        return status_of(self.outcome.converged, self.too_coarse.any() | ~self.outcome.resolved)

    def messages(self, period: float) -> list[str]:
        """Why the search failed, or else each of its warnings."""
        if not self.outcome.steps_converged:
            return [
                "A time step did not converge. Raise `max_iterations`, refine the grid's `shape`, "
                "or lower `order`."
            ]
        if not self.outcome.ritz_converged:
            return [
                f"The exponents did not converge in {MAX_PERIODS} periods. They lie too close "
                f"together for this period: ask for fewer `modes`, or, for a model that does not "
                f"depend on time, give it a longer `period`."
            ]
        found = []
        if not self.outcome.resolved:
            found.append(
                f"The modes turn or decay too fast for the elements, which need to be up to "
                f"{self.outcome.pieces.max()} times shorter. {_advice.MORE_ELEMENTS}"
            )
        if self.too_coarse.any():
            worst = 1 + int(np.argmax(self.errors[1:] / np.abs(self.rates[1:])))
            found.append(
                f"The grid is too coarse for exponent {worst}: its rate of "
                f"{self.rates[worst] / period:.4g} has an error of about "
                f"{self.errors[worst] / period:.2g}. Raise the grid's `shape`, or ask for fewer "
                f"`modes`."
            )
        return found


def pieces_for_turning(
    operator: Operator, elements: Elements, fields: Fields, masses: Nodal
) -> Int[AnyArray, " elements"]:
    """Into how many pieces to cut each element, to follow the turning of the density's own flow."""
    xp, grid, rates = namespace(masses), operator.grid, []
    shaped = masses.reshape(-1, *grid.shape)
    for i, h in enumerate(grid.spacing):
        drift, variance = (fields[k].reshape(shaped.shape) for k in (i, grid.dim + i))
        flux = drift * shaped - xp.gradient(variance * shaped, h, axis=1 + i) / 2
        speed = elements.quadrature @ xp.abs(flux).reshape(masses.shape).sum(axis=1)
        x = grid.points[..., i].ravel()
        radius = elements.quadrature @ (xp.abs(x - (masses @ x)[:, None]) * masses).sum(axis=1)
        if operator.edges[i][0].wraps:
            radius = h * grid.shape[i] / (2 * math.pi)
        rates.append(speed / xp.maximum(radius, h))
    return xp.ceil(xp.stack(rates).max() * elements.widths / _MAX_TURN).clip(1).astype(np.int32)


def find_modes(
    period: Period,
    masses: Nodal,
    max_iterations: int,
    *,
    count: int,
    stop_if_unresolved: bool,
    report: Callable[[], object] = lambda: None,
) -> tuple[Modes, ModeErrors]:
    """It neither warns nor raises."""
    xp = period.xp
    modes, outcome = PeriodMap(period, masses, max_iterations, report).modes(
        count, stop_if_unresolved
    )
    if not stop_if_unresolved:  # a caller that refines has seen to the turning already
        turning = pieces_for_turning(period.operator, period.elements, period.fields, masses)
        outcome = outcome._replace(pieces=xp.maximum(outcome.pieces, turning))

    def shift(forward: AnyArray, backward: AnyArray) -> Float[AnyArray, ""]:
        """The exponent's, under stencils two orders higher, to first order."""
        defect = period.defect(forward.real)
        if xp is jnp or forward.imag.any():
            defect = defect + 1j * period.defect(forward.imag)
        return xp.abs(period.elements.quadrature @ (backward * defect).sum(axis=1))

    if xp is jnp:
        shifts = jax.lax.map(lambda pair: shift(*pair), (modes.forward, modes.backward))
    else:
        shifts = np.array(list(map(shift, modes.forward, modes.backward)))
    # Twice the shift, as the next order has an error of its own.
    return modes, ModeErrors(-modes.exponents.real, 2 * shifts, outcome)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def modes_kernel(
    backend: Route,
    operator: Operator,
    count: int,
    stop_if_unresolved: bool,
    elements: Elements,
    fields: Fields,
    masses: Float[Array, "nodes cells"],
    max_iterations: int,
) -> tuple[Modes, ModeErrors]:
    """`find_modes`, compiled."""
    vectors = jnp.zeros((count, *masses.shape), complex)
    like = Modes(vectors[:, 0, 0], vectors, vectors), ModeErrors.like(count, len(elements))
    work = functools.partial(find_modes, count=count, stop_if_unresolved=stop_if_unresolved)
    return with_period(work, like, backend, operator, elements, fields, masses, max_iterations)
