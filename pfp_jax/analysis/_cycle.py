"""The work and the heat of one period."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.analysis._estimates import Scalar, grid_settings, solved, too_rough, verdict
from pfp_jax.core import _mistakes
from pfp_jax.core._coefficients import scattered_phases, some_rows
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._observable import Observable
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import radau
from pfp_jax.grid_solvers._equations import Equations, fine_and_rough

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Field = Callable[[Float[Array, ""], Float[Array, " dim"]], Any]

_SHARES = np.linspace(0, 1, 129)
"""Of each element: where the running totals are kept. They place a change of sign in the heat
flow to about 10⁻⁶ of `heat_in`."""
_NEGLIGIBLE = 1e-3
"""Of the spread of the energy. A cycle that exchanges less is judged against this."""
_MISMATCH = 1e-4
"""Of its range: by how much a function may fail to repeat."""
_PROBES = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cycle(Result):
    """The mean energy that enters the system in one period. An engine's `work` is negative.

    Attributes:
        work: done on the system, by changing the potential and by the force.
        heat: taken from the bath. By the first law it is −`work`.
        heat_in: the same over only those times at which heat flows in.
        work_error, heat_in_error: estimates of their errors. That of `heat` is that of `work`.
        work_so_far, heat_so_far: the running totals at `times`.
        settings: the grid that was used.
        diagnostics: `first_law`, the `relative_error`, and any `"warnings"`.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> cycle = pfp.work_and_heat(sde, u, lambda t, x: (x[0] - jnp.sin(t)) ** 2 / 2)
        >>> print(f"{cycle.power:.3f}")  # dragging the trap costs work
        -0.250
    """

    work: Scalar
    heat: Scalar
    heat_in: Scalar
    work_error: Scalar
    heat_in_error: Scalar
    times: Float[AnyArray, " times"]
    work_so_far: Float[AnyArray, " times"]
    heat_so_far: Float[AnyArray, " times"]
    settings: Record
    diagnostics: Record

    @property
    def power(self) -> Scalar:
        """The mean rate at which the system delivers work."""
        return -self.work / self.times[..., -1]

    @property
    def efficiency(self) -> Scalar:
        """The work delivered, as a share of `heat_in`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return namespace(self.work).divide(-self.work, self.heat_in)

    def plot(self, *, ax: Any = None) -> "Figure":
        """The running totals, in a new figure or in the Matplotlib axes `ax`."""
        from pfp_jax import plot

        return plot.cycle(self, ax=ax)

    def __repr__(self) -> str:
        names = "work", "work_error", "heat", "heat_in", "heat_in_error"
        return summary(
            "Cycle", {name: getattr(self, name) for name in names} | {**self.diagnostics}
        )


class _Totals(NamedTuple):
    times: Float[AnyArray, " times"]
    work: Float[AnyArray, " times"]
    heat: Float[AnyArray, " times"]
    heat_in: Scalar
    spread: Scalar


@functools.cache
def _calculus(stages: int) -> tuple[Float[AnyArray, "... stages"], ...]:
    """From values at an element's nodes: the value at its start, the slopes at its nodes, and the
    integrals up to `_SHARES`."""
    nodes = 2 * radau(stages)[0] - 1
    series = np.linalg.inv(legendre.legvander(nodes, stages - 1))
    return (
        legendre.legval(-1.0, series),
        legendre.legval(nodes, legendre.legder(series, scl=2)).T,
        legendre.legval(2 * _SHARES - 1, legendre.legint(series, lbnd=-1, scl=0.5)).T,
    )


def _observable(field: Field, dim: int) -> Observable:
    """Of one point that holds the time and then the state."""
    return Observable.of(lambda point: field(point[0], point[1:]), 1 + dim)


def _totals(potential: Field, force: Field | None, equations: Equations) -> _Totals:
    """On each element the potential is a polynomial in time, so the work includes its jumps from
    one element to the next."""
    sde, xp, elements, u = equations.sde, equations.xp, equations.elements, equations.masses
    weights, grid, phases = (
        equations.operator.weights,
        equations.operator.grid,
        elements.inner_nodes,
    )
    states = np.broadcast_to(grid.points.reshape(-1, sde.dim), (*u.shape, sde.dim))
    times = xp.broadcast_to((phases * sde.period)[:, None, None], (*u.shape, 1))
    points = xp.concatenate([times, states], axis=-1)
    energy = _observable(potential, sde.dim)(points)[..., 0]
    if not is_traced(energy) and not np.isfinite(energy).all():
        t, *x = points[~np.isfinite(energy)][0]
        raise ValueError(f"`potential` is not finite at t={t:.6g}, x={np.round(x, 6).tolist()}.")

    def by_element(values: AnyArray) -> AnyArray:
        return values.reshape(len(elements), elements.stages, *values.shape[1:])

    driving, widths = xp.zeros(len(u)), elements.widths[:, None]
    if force is not None:
        pushes = _observable(force, sde.dim)(points) * equations.current()
        driving = sde.period * pushes.sum(axis=-1) @ weights
    at_start, slopes, integrals = _calculus(elements.stages)
    own, masses = by_element(energy), by_element(u)
    changing = (slopes @ own * masses) @ weights + widths * by_element(driving)
    before, entering = (xp.roll(values[:, -1], 1, axis=0) for values in (own, masses))
    jumps = ((at_start @ own - before) * entering) @ weights
    heating = widths * by_element((energy * equations.space(u)) @ weights - driving)

    def running(within: AnyArray) -> AnyArray:
        earlier = xp.cumsum(within[:, -1]) - within[:, -1]
        return xp.append(0.0, within + earlier[:, None])

    heat = running(heating @ integrals.T)
    deviations = abs(energy - ((energy * u) @ weights)[:, None])
    return _Totals(
        times=xp.append(0.0, elements.phases(_SHARES)) * sde.period,
        work=running(changing @ integrals.T + jumps[:, None]),
        heat=heat,
        heat_in=xp.maximum(xp.diff(heat), 0).sum(),
        spread=elements.quadrature @ (deviations * u) @ weights,
    )


def _checked(name: str, field: Field, size: int, sde: PeriodicSDE, density: GridDensity) -> Any:
    """The values that a function closes over, once it is seen to fit the model."""
    wanted = "one real number" if name == "potential" else f"a real array of shape ({size},)"
    wanted = f"`{name}` must be a function (t, x) that gives {wanted}"
    try:
        observable = _observable(field, sde.dim)
    except (TypeError, ValueError, IndexError) as error:
        raise type(error)(f"{wanted}, but it failed: {error}") from error
    if observable.size != size or observable.is_complex:
        raise ValueError(f"{wanted}, but its value is complex or has shape {observable.shape}.")
    _mistakes.check_indices(name, lambda t, x: jnp.asarray(field(t, x)), sde.dim)
    if observable.is_traced or is_traced(sde.period):
        return observable.constants
    states = np.resize(
        some_rows(density.grid.points.reshape(-1, sde.dim), _PROBES), (_PROBES, sde.dim)
    )
    points = np.column_stack([sde.period * scattered_phases(_PROBES)[::-1], states])
    turns = [sde.period, *(axis.length if axis.is_periodic else 0 for axis in sde.boundaries)]
    values, *turned = observable(
        points + np.vstack([np.zeros(len(turns)), np.diag(turns)])[:, None]
    )
    allowed = _MISMATCH * (np.ptp(values) + _MISMATCH * abs(values).max())
    for index in np.flatnonzero((abs(turned - values) > allowed).any(axis=(1, 2))):
        if index == 0:
            raise ValueError(f"`{name}` is not periodic in time. Write t % {sde.period:.9g} for t.")
        raise ValueError(
            f"`{name}` is not periodic around the circle of coordinate {index - 1}. Leave a tilt "
            f"−Fx out of `potential`, and pass F as `force`."
        )
    return observable.constants


def work_and_heat(
    sde: PeriodicSDE, density: GridDensity, potential: Field, *, force: Field | None = None
) -> Cycle:
    """W = E ∮ (∂ₜU dt + F∘dX) and Q = E ∮ (∇U − F)∘dX over one period, as Sekimoto defines them.

    A jump of U in time does work too. It works under `jit`, `vmap` and `grad`.

    Args:
        sde: the model.
        density: the model's, from `solve` or `periodic_density`.
        potential: U(t, x), the energy behind the model's drift. With inertia, add the kinetic one.
        force: F(t, x), any force that U leaves out, such as a tilt around a circle. It has one
            entry for each coordinate, which for a velocity is zero.

    Returns:
        The `work`, `heat`, `heat_in`, `power` and `efficiency`, with errors. The diagnostics hold
        `first_law`, which is |W + Q| as a share of the energy exchanged.

    References:
        K. Sekimoto, Langevin equation and thermodynamics, Prog. Theor. Phys. Suppl. 130, 17 (1998).

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> cycle = pfp.work_and_heat(sde, u, lambda t, x: (x[0] - jnp.sin(t)) ** 2 / 2)
        >>> print(f"{cycle.work:.3f} {cycle.heat:.3f}")  # ±π/2
        1.571 -1.571
    """
    density = solved(sde, density, "pfp.work_and_heat")
    inputs = [_checked("potential", potential, 1, sde, density)]
    if force is not None:
        inputs.append(_checked("force", force, sde.dim, sde, density))
    fine, rough = fine_and_rough(sde, density, functools.partial(_totals, potential, force), inputs)
    work, heat, xp = fine.work[-1], fine.heat[-1], namespace(fine)
    errors = abs(work - rough.work[-1]), abs(fine.heat_in - rough.heat_in)
    exchanged = xp.maximum(abs(work), fine.heat_in) + _NEGLIGIBLE * fine.spread
    exchanged = exchanged + np.finfo(np.float32).tiny
    first_law = abs(work + heat) / exchanged
    relative_error = xp.maximum(*errors) / exchanged + first_law
    ending = verdict(density, relative_error, functools.partial(too_rough, "The work or the heat"))
    return Cycle(
        work=work,
        heat=heat,
        heat_in=fine.heat_in,
        work_error=errors[0],
        heat_in_error=errors[1],
        times=fine.times,
        work_so_far=fine.work,
        heat_so_far=fine.heat,
        settings=Record(method="work and heat", **grid_settings(density)),
        diagnostics=Record(first_law=first_law, **ending),
    )
