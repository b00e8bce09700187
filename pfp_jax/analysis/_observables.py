"""What physicists read off a periodic density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Circle
from pfp_jax.core._coefficients import coefficients, has_tracers, traced_coefficients
from pfp_jax.core._density import as_observable, as_time
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._drift_jumps import place_jumps
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._stencils import stencils


def _current(
    sde: PeriodicSDE, density: GridDensity, phases: AnyArray, layers: AnyArray
) -> AnyArray:
    grid = density.grid
    evaluate = traced_coefficients if is_traced(phases) or has_tracers(sde) else coefficients
    drift, covariance = evaluate(sde, phases.reshape(-1, *[1] * grid.dim), grid.points)
    placed = place_jumps(sde, grid, phases, drift.reshape(len(drift), -1, grid.dim))
    xp, current = namespace(drift, layers), placed.reshape(drift.shape) * layers[..., None]
    for axis, (size, h, edges) in enumerate(
        zip(grid.shape, grid.spacing, density._edges, strict=True)
    ):
        matrix = stencils(size, density.settings.get("order", 2), edges).derivative.toarray() / (
            2 * h
        )
        spread = xp.moveaxis(covariance[..., axis] * layers[..., None], 1 + axis, -1)
        current = current - xp.moveaxis(contract(spread, matrix.T), -1, 1 + axis)
    return current


def current(sde: PeriodicSDE, density: GridDensity, t: Any) -> Float[AnyArray, "*shape dim"]:
    """The probability current Jᵢ = fᵢu − ½ Σⱼ ∂ⱼ(Σᵢⱼu) at one time, at the cell centres."""
    check_density(sde, density)
    phase = as_time(t) / sde.period
    return _current(sde, density, namespace(phase).atleast_1d(phase), density.at(t)[None])[0]


def mean_velocity(sde: PeriodicSDE, density: GridDensity, axis: int = 0, t: Any = None) -> AnyArray:
    """∫J dx around the circle `axis`: the mean speed at time `t`, or over the period by default."""
    check_density(sde, density)
    (axis,) = _checks.axis_list("axis", [axis], sde.dim)
    if not isinstance(sde.axes[axis], Circle) or density._edges[axis][0] != "wrap":
        raise ValueError(
            f"`axis` {axis} must be a pfp.Circle that the grid covers whole. On any other axis "
            f"there is no net motion; see pfp.current."
        )
    if t is not None:
        return (current(sde, density, t)[..., axis] * density._volumes).sum()
    timeline = _whole_timeline(density)
    phases = timeline.inner_nodes if isinstance(timeline, Elements) else timeline.nodes
    flow = _current(sde, density, phases, density._nodal)[..., axis] * density._volumes
    return (flow.reshape(len(phases), -1).sum(axis=1) * timeline.quadrature).sum()


class Harmonics(NamedTuple):
    """E fn(Xₜ) = Σₙ amplitude[n] cos(nωt − lag[n]). Entry 0 is the mean, with its sign."""

    amplitude: Float[AnyArray, "count+1 ..."]
    lag: Float[AnyArray, "count+1 ..."]


def harmonics(density: GridDensity, fn: Callable[[Any], Any], count: int = 3) -> Harmonics:
    """The mean of an observable and its first `count` harmonics, with lags in radians."""
    _checks.instance("density", density, GridDensity)
    count, timeline = _checks.count("count", count), _whole_timeline(density)
    if isinstance(timeline, Elements):  # integrate each element's polynomial, however fast the wave
        fine = Elements(timeline.edges).split(np.ceil(2 * count * timeline.widths))
        waves = np.zeros((count + 1, len(timeline.nodes)), complex)
        for phase, weight in zip(fine.nodes, fine.quadrature, strict=True):
            nodes, shares = timeline.stencil(phase)
            wave = weight * np.exp(2j * np.pi * np.arange(count + 1) * phase)
            np.add.at(waves.T, nodes, np.outer(shares, wave))
    elif 2 * count < len(timeline.nodes):
        waves = timeline.quadrature * np.exp(
            2j * np.pi * np.outer(np.arange(count + 1), timeline.nodes)
        )
    else:
        raise ValueError(
            f"`count`={count} harmonics need more than {2 * count} layers. Ask for fewer."
        )
    series = density._integrate(as_observable(fn), density._nodal)
    xp = namespace(series)
    modes = (waves.reshape(*waves.shape, *[1] * (series.ndim - 1)) * series).sum(axis=1)
    return Harmonics(
        amplitude=xp.concatenate([modes[:1].real, 2 * xp.abs(modes[1:])]),
        lag=xp.concatenate([0 * modes[:1].real, xp.angle(modes[1:])]),
    )


def _whole_timeline(density: GridDensity) -> Any:
    if not density._timeline.is_whole:
        raise ValueError("`density` covers only part of the period. Project it without `span`.")
    return density._timeline
