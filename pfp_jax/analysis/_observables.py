"""What physicists read off a periodic density."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace, on_host
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._adapted import AdaptedDensity
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._coefficients import coefficients, has_tracers, traced_coefficients
from pfp_jax.core._density import Time, as_time, traced_observable
from pfp_jax.core._grid_function import Timeline
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._html import table
from pfp_jax.core._observable import Function
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._walled import WalledDensity
from pfp_jax.discretisation._drift_jumps import place_jumps
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._stencils import stencils
from pfp_jax.discretisation._timing import fitted_timing

_DIFFERENCE = 1e-4
"""In cells."""
_DRIFT_LAYERS = 48
"""A mean varies through the period far more smoothly than the density does at a point."""


def _along(
    matrix: sparse.csr_array, values: Float[AnyArray, "*shape"], axis: int
) -> Float[AnyArray, "*shape"]:
    """Apply a square sparse matrix along one axis."""
    xp = namespace(values)
    moved = xp.moveaxis(values, axis, 0)
    columns = moved.reshape(len(moved), -1)
    if is_traced(values):
        entries = matrix.tocoo()
        terms = entries.data[:, None] * columns[entries.col]
        product = jnp.zeros_like(columns).at[entries.row].add(terms)
    else:
        product = matrix @ columns
    return xp.moveaxis(product.reshape(moved.shape), 0, axis)


def _current(
    sde: PeriodicSDE,
    density: GridDensity,
    phases: Float[AnyArray, " times"],
    layers: Float[AnyArray, " times *shape"],
) -> Float[AnyArray, "times *shape dim"]:
    grid, order = density.grid, density.settings.get("order", 2)
    evaluate = traced_coefficients if is_traced(phases) or has_tracers(sde) else coefficients
    drift, covariance = evaluate(sde, phases.reshape(-1, *[1] * grid.dim), grid.points)
    placed = place_jumps(sde, grid, phases, drift.reshape(len(drift), -1, grid.dim))
    u = on_host(layers)[..., None]
    current = placed.reshape(drift.shape) * u
    for axis, edges in enumerate(density._edges):
        derivative = stencils(grid.shape[axis], order, edges).derivative / grid.spacing[axis]
        current = current - _along(derivative, covariance[..., axis] * u, 1 + axis) / 2
    return current


def _current_at_points(
    sde: PeriodicSDE, density: AdaptedDensity, t: Time
) -> Float[np.ndarray, "*shape dim"]:
    """By differences over far less than a cell, since the density has features that fine."""
    steps = _DIFFERENCE * np.array(density.grid.spacing)
    moves = np.vstack([np.zeros(sde.dim), np.diag(steps), -np.diag(steps)])
    x = density.grid.points[..., None, :] + moves
    (drift, covariance), u = coefficients(sde, as_time(t) / sde.period, x), density(t, x)
    above, below = np.split((covariance * u[..., None, None])[..., 1:, :, :], 2, axis=-3)
    divergence = np.einsum("...jij,j->...i", above - below, 1 / (2 * steps))
    return np.nan_to_num(drift[..., 0, :] * u[..., :1] - divergence / 2)


def _mean_drift(sde: PeriodicSDE, density: AdaptedDensity, axis: int, t: Time | None) -> float:
    """E f, which is ∫J dx as the noise's term integrates to zero around a circle."""
    if t is None:
        elements = fitted_timing(sde, density.grid, _DRIFT_LAYERS).elements
        means = [_mean_drift(sde, density, axis, p * sde.period) for p in elements.inner_nodes]
        return elements.quadrature @ means
    x, masses = density._quadrature(t)  # type: ignore[arg-type]
    return masses @ np.nan_to_num(coefficients(sde, t / sde.period, x)[0][:, axis])


def current(sde: PeriodicSDE, density: GridDensity, t: Time) -> Float[AnyArray, "*shape dim"]:
    """The probability current, Jᵢ = fᵢu − ½ Σⱼ ∂ⱼ(Σᵢⱼu), where Σ = σσᵀ.

    The Fokker–Planck equation is ∂ₜu + ∇·J = 0.

    Args:
        sde: the model, with no absorbing walls.
        density: the model's, on a grid.
        t: one time.

    Returns:
        J at the cell centres, of shape `(*shape, dim)`.

    References:
        H. Risken, The Fokker–Planck Equation, 2nd edition, Springer (1989).

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> flow = pfp.current(sde, u, 0.0)
        >>> print(f"{flow.sum() * u.grid.cell_volume:.3f}")  # ∫J dx is the speed of the mean
        0.500
    """
    check_density(sde, density)
    refuse_absorbing(sde, "pfp.current")
    if isinstance(density, AdaptedDensity):
        return _current_at_points(sde, density, t)
    phase = as_time(t) / sde.period
    return _current(sde, density, namespace(phase).atleast_1d(phase), density.at(t)[None])[0]


def mean_velocity(
    sde: PeriodicSDE, density: GridDensity, axis: int = 0, t: Time | None = None
) -> Float[AnyArray, ""]:
    """∫J dx around a circle: the velocity of a ratchet, or the mean frequency of an oscillator.

    Args:
        sde: the model, with no absorbing walls.
        density: the model's, on a grid that covers the whole circle.
        axis: a coordinate that is a `Circle`.
        t: one time. By default, the mean over the period.

    Returns:
        The velocity, in the coordinate's units per unit of time.

    Examples:
        >>> axes = {0: pfp.Circle(0, 2 * np.pi)}
        >>> sde = pfp.PeriodicSDE(lambda t, x: 2 - jnp.cos(x), 0.1, 1.0, 1, axes=axes)
        >>> u = pfp.solve(sde, pfp.Grid([(0, 2 * np.pi)], 64))
        >>> print(f"{pfp.mean_velocity(sde, u):.2f}")  # with no noise it would be √3
        1.73
    """
    check_density(sde, density)
    refuse_absorbing(sde, "pfp.mean_velocity")
    (axis,) = _checks.axis_list("axis", [axis], sde.dim)
    if not sde.boundaries[axis].is_periodic or density._edges[axis][0] != Edge.WRAP:
        raise ValueError(
            f"`axis` {axis} must be a pfp.Circle that the grid covers whole. On any other axis "
            f"there is no net motion; see pfp.current."
        )
    if isinstance(density, AdaptedDensity):
        return _mean_drift(sde, density, axis, t)
    if t is not None:
        return (current(sde, density, t)[..., axis] * density._volumes).sum()
    timeline = _whole_timeline(density)
    phases = timeline.inner_nodes if isinstance(timeline, Elements) else timeline.nodes
    flow = _current(sde, density, phases, density._nodal)[..., axis] * density._volumes
    return (flow.reshape(len(phases), -1).sum(axis=1) * timeline.quadrature).sum()


class Harmonics(NamedTuple):
    """E fn(Xₜ) = Σₙ amplitude[n] cos(nωt − lag[n]), where ω = 2π/T.

    Attributes:
        amplitude: of each harmonic. Entry 0 is the mean, with its sign.
        lag: of each, in radians from −π to π. Entry 0 is zero.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> amplitude, lag = pfp.harmonics(u, lambda x: x[0] ** 2)
        >>> print(f"{amplitude[0]:.3f} {amplitude[2]:.3f}")  # E X² = 3/4 − sin(2t)/4
        0.750 0.250
    """

    amplitude: Float[AnyArray, "count+1 ..."]
    lag: Float[AnyArray, "count+1 ..."]

    def _repr_html_(self) -> str | None:
        """A table, for an observable that is one number."""
        if np.ndim(self.lag) != 1 or is_traced(self):
            return None
        rows = [(n, f"{a:.6g}", f"{lag:.6g}") for n, (a, lag) in enumerate(zip(*self, strict=True))]
        return table([("harmonic", "amplitude", "lag"), *rows])


def harmonics(density: GridDensity, fn: Function, count: int = 3) -> Harmonics:
    """The Fourier series of an expectation: E fn(Xₜ) = Σₙ amplitude[n] cos(nωt − lag[n]).

    Args:
        density: a periodic density on a grid.
        fn: a real JAX function of one point. It may give an array, and may jump or have kinks.
        count: how many harmonics to give, besides the mean.

    Returns:
        `Harmonics`, a pair of arrays `amplitude` and `lag`. Entry 0 is the mean.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> u = pfp.solve(sde, pfp.Grid([(-5, 5)], 64))
        >>> amplitude, lag = pfp.harmonics(u, lambda x: x[0])
        >>> print(f"{amplitude[1]:.3f} {lag[1] / np.pi:.3f}")  # E X = cos(t − 3π/4)/√2
        0.707 0.750
    """
    _checks.instance("density", density, GridDensity)
    if density._batch_shape:
        return density._for_each(lambda member: harmonics(member, fn, count))
    count = _checks.count("count", count)
    _whole_timeline(density)
    has_traced_walls = isinstance(density, WalledDensity) and is_traced(density._ends)
    observable = traced_observable(fn, density.dim, in_float64=not has_traced_walls)
    if observable.is_complex:
        raise TypeError(
            "`fn` is complex, but amplitudes and lags describe a real signal. Ask for both parts "
            "with lambda x: jnp.stack([fn(x).real, fn(x).imag]), or use density.expect, which "
            "takes complex values."
        )
    timeline, history = density._through_period(observable)
    modes = contract(_fourier_transform(timeline, count), history)
    xp, mean = namespace(modes), modes[:1].real
    return Harmonics(
        amplitude=xp.concatenate([mean, 2 * xp.abs(modes[1:])]),
        lag=xp.concatenate([xp.zeros_like(mean), xp.angle(modes[1:])]),
    )


def _fourier_transform(timeline: Timeline, count: int) -> Complex[AnyArray, "count+1 nodes"]:
    """The matrix from values at the nodes to their means against exp(inωt)."""
    if isinstance(timeline, Elements):
        return timeline.fourier_weights(count)
    if 2 * count >= len(timeline.nodes):
        raise ValueError(
            f"`count`={count} harmonics need more than {2 * count} layers. Ask for fewer."
        )
    return timeline.quadrature * np.exp(2j * np.pi * np.outer(np.arange(count + 1), timeline.nodes))


def _whole_timeline(density: GridDensity) -> Timeline:
    if not density._timeline.is_whole:
        raise ValueError("`density` covers only part of the period. Project it without `span`.")
    return density._timeline
