"""Transition densities from the Fokker–Planck equation, each in a window of its own.

A window is a small grid that follows the transition's mean and is a few deviations wide, so a
minute and a year are resolved alike. It is hardly stiff, and explicit steps cross it for far less
than the factors of one implicit element would cost.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from pfp_jax.core._boundaries import Edge, boundaries_of
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import gauss, stencil
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._deposit import from_cells
from pfp_jax.discretisation._elements import STAGES
from pfp_jax.discretisation._gaussian_transitions import RK4, STOPS, Batch, Outline, over_elements
from pfp_jax.discretisation._lamperti import Chart, coefficients_in, from_chart, limits_in
from pfp_jax.discretisation._operator import JaxOperator, Operator, apply_on_planes

_ORDER = 8
_REACH, _REACH_CELLS, _REACH_POWER = 4.5, 24, 0.3
"""A window of 24 cells reaches 4.5 deviations each way. One with more is wider as well as finer."""
_MARGIN = 0.45
"""Of that reach: the least room beyond the observation."""
_FASTEST = 4.0
"""A drift is capped at this Péclet number plus so many windows in a transition. It is met only
where the density is negligible, and would set the time step there."""
_STABLE_STEP = 2.3
"""Times the operator's spectral radius. RK4 is stable up to 2.6 in any direction."""
_MOST_STEPS = 100_000
"""In one element. A model that needs more gets NaN."""
_UNDAMPED = 2.5
"""A variance gained over a transition, in square cells. With less, the shortest waves of the start
keep over 3·10⁻⁴ of their height."""
_CUTOFF, _SHARPNESS = 2.0, 12
"""Of the filter that then removes them, in radians a cell. Of those tried on an oscillator it did
best, with a fifth of the error of upwinding."""
_PARABOLA_NODES = gauss(3)[0] + 0.5
_STEEPEST = 2.2
"""The stencils cannot follow a tail whose logarithm falls by more than this in a cell."""

Tables = Float[Array, "elements nodes terms batch cells"]
"""The operator's fields at the Gauss nodes, with each element's width as the unit of time."""
Layers = Float[Array, "batch cells"]


class OnGrid(NamedTuple):
    residuals: Float[Array, "batch dim"]
    log_floor: Float[Array, " batch"]
    """Of the least density that the window resolves."""
    is_resolved: Bool[Array, " batch"]


@functools.cache
def window_operator(sde_axes: tuple, cells: tuple[int, ...], correlated: bool) -> Operator:
    """On cells of unit width. An edge that is not at its wall, or seam, meets no density."""
    edges: Any = tuple(
        tuple(
            Edge.WRAP if axis.is_periodic else Edge.WALL if np.isfinite(end) else Edge.OPEN
            for end in axis.limits
        )
        for axis in boundaries_of(sde_axes)
    )
    return Operator(
        Grid([(0, n) for n in cells], cells), edges, _ORDER, upwind=False, correlated=correlated
    )


def _windows(
    sde: PeriodicSDE, limits: Float[Array, "2 dim"], outline: Outline, cells: np.ndarray
) -> tuple[Float[Array, "batch elements stops dim"], Float[Array, "batch dim"]]:
    """The low corner of each window on its way, and the size of its cells."""
    reach = _REACH * (cells / _REACH_CELLS) ** _REACH_POWER * outline.deviations
    offset = outline.end - outline.means[:, -1, -1]
    below, above = (jnp.maximum(reach, way * offset + _MARGIN * reach) for way in (-1, 1))
    turn = np.array([axis.length if axis.is_periodic else np.inf for axis in sde.boundaries])
    width = jnp.minimum(below + above, turn)
    corners = outline.means - (below * width / (below + above))[:, None, None]
    # A window that would cross a wall stands still instead, and covers the whole way.
    low, high = corners.min(axis=(1, 2)), corners.max(axis=(1, 2)) + width
    stands = (low < limits[0]) | (high > limits[1])
    low, high = jnp.maximum(low, limits[0]), jnp.minimum(high, limits[1])
    corners = jnp.where(stands[:, None, None], low[:, None, None], corners)
    return corners, jnp.where(stands, high - low, width) / cells


@functools.cache
def _velocity_matrix() -> Float[np.ndarray, "nodes stops"]:
    """From values at an element's stops to their polynomial's slope at its nodes."""
    basis, x = np.polynomial.legendre, 2 * STOPS - 1
    slopes = basis.legval(x[1:-1], basis.legder(np.eye(len(x)))).T
    return 2 * slopes @ np.linalg.inv(basis.legvander(x, len(x) - 1))


def _tables(
    sde: PeriodicSDE, chart: Chart, operator: Operator, batch: Batch, corners: Array, h: Array
) -> Tables:
    grid, shares = operator.grid, batch.widths / batch.widths.sum(axis=1, keepdims=True)

    def at_node(t: Array, corner: Array, velocity: Array, *own: Array) -> tuple[Array, Array]:
        width, share, h = own
        columns = [corner[i] + h[i] * z for i, z in enumerate(np.ix_(*grid.axes))]
        mapped = from_chart(chart, columns).reshape(3, -1, sde.dim)
        drift, covariance = coefficients_in(sde, t, mapped)
        drift, covariance = (width * drift - velocity) / h, width * covariance / jnp.outer(h, h)
        most = _FASTEST * (covariance.max(axis=0).diagonal() + share * np.array(grid.shape))
        most = jax.lax.stop_gradient(most)
        return jnp.clip(drift, -most, most), covariance

    def tabulate(row: tuple[Array, ...]) -> Array:
        t0, width, share, corners = row
        velocity = jnp.einsum("ns,bsd->nbd", _velocity_matrix().copy(), corners - corners[:, :1])
        nodes = t0 + width * STOPS[1:-1, None], corners[:, 1:-1].swapaxes(0, 1), velocity
        found = jax.vmap(lambda *node: jax.vmap(at_node)(*node, width, share, h))(*nodes)
        fields = operator.fields(*(part.reshape(-1, *part.shape[2:]) for part in found))
        return jnp.stack([field.reshape(STAGES, -1, grid.cells) for field in fields], axis=1)

    rows = batch.times.T, batch.widths.T, shares.T, corners.swapaxes(0, 1)
    blank = jnp.zeros((STAGES, len(operator.terms), len(h), grid.cells))
    return over_elements(
        lambda _, row: (None, tabulate(row)), lambda _: blank, None, rows[1], rows
    )[1]


def _steps_needed(
    table: Float[Array, "nodes terms batch cells"], dim: int
) -> Float[Array, " batch"]:
    """From the largest symbols of the stencils: 1.73 for a slope, and 6.5 for a curvature."""
    size = jnp.abs(jax.lax.stop_gradient(table))
    turning = 1.73 * size[:, :dim].sum(axis=1)
    damping = 3.25 * size[:, dim : 2 * dim].sum(axis=1) + size[:, 2 * dim :].sum(axis=1)
    return jnp.hypot(turning, damping).max(axis=(0, 2)) / _STABLE_STEP


def _laid_out(operator: Operator, values: Float[Array, "... batch cells"]) -> Array:
    """In the order of axes that `_apply` wants."""
    if operator.grid.dim == 1:
        return values
    return values.reshape(*values.shape[:-1], *operator.grid.shape).swapaxes(-3, -2)


def _apply(operator: Operator, fields: Array, u: Array, transpose: bool = False) -> Array:
    if operator.grid.dim == 1:
        return JaxOperator(operator, list(fields))(u, transpose)
    return apply_on_planes(operator, list(fields), u, transpose)


def _march(
    operator: Operator, tables: Tables, u: Layers, transpose: bool
) -> tuple[Layers, Float[Array, "elements nodes ..."]]:
    """RK4 through all elements, forward or backward: the end, and the nodes laid out."""
    stops = STOPS[::-1] if transpose else STOPS
    to_powers = np.linalg.inv(np.vander(gauss(STAGES)[0]))

    def cross(u: Layers, table: Array) -> tuple[Layers, Array]:
        needed = _steps_needed(table, operator.grid.dim)
        is_tractable = needed < _MOST_STEPS
        rate, table = jnp.where(is_tractable, needed, 0).max(), _laid_out(operator, table)

        def to_next_stop(u: Layers, span: Array) -> tuple[Layers, Layers]:
            count = jnp.ceil(rate * jnp.abs(span[1])).astype(int).clip(1)
            # A parabola serves between two stops, and is far quicker to read at each stage.
            local = span[0] - 0.5 + span[1] * _PARABOLA_NODES.copy()
            weights = np.linalg.inv(np.vander(_PARABOLA_NODES)) @ jnp.vander(local, STAGES)
            square, linear, constant = jnp.tensordot(weights @ to_powers, table, 1)

            def stage(index: Array, state: tuple[Layers, ...]) -> tuple[Layers, ...]:
                """The stages go round one loop, so that the operator is compiled once."""
                (u, total, slope), h = state, jnp.abs(span[1]) / count
                time, weight = jnp.asarray(RK4.copy())[index % 4]
                share = (index // 4 + time) / count
                fields = (square * share + linear) * share + constant
                slope = _apply(operator, fields, u + time * h * slope, transpose)
                total += weight * h * slope
                return jnp.where(index % 4 == 3, total, u), total, slope

            u = jax.lax.fori_loop(0, 4 * count, stage, (u, u, u))[0]
            return u, u

        spans = np.column_stack([stops[:-1], np.diff(stops)])
        end, path = jax.lax.scan(to_next_stop, _laid_out(operator, u), jnp.asarray(spans))
        u = (end if operator.grid.dim == 1 else end.swapaxes(0, 1)).reshape(u.shape)
        return jnp.where(is_tractable[:, None], u, jnp.nan), path[:-1][:: -1 if transpose else 1]

    used = jnp.any(tables[:, 0] != 0, axis=(1, 3))
    return over_elements(
        cross,
        lambda u: _laid_out(operator, jnp.zeros((STAGES, *u.shape))),
        u,
        used,
        tables,
        transpose,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _propagated(
    operator: Operator, tables: Tables, start: Layers, reading: Layers
) -> tuple[Float[Array, " batch"], Layers]:
    """The density at the observation, which is differentiable in `tables`; and all of it."""
    u = _march(operator, tables, start, transpose=False)[0]
    return (reading * u).sum(axis=1), u


@_propagated.defjvp
def _by_adjoint(operator: Operator, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """δp = ∫ v·δL u dt, where v solves the backward equation. One v serves every parameter."""
    tables, start, reading = primals
    u, forward = _march(operator, tables, start, transpose=False)
    backward = _march(operator, tables, reading, transpose=True)[1]

    def sensitivity(table: Array, u: Array, v: Array) -> Array:
        return jax.grad(lambda t: jnp.vdot(v, _apply(operator, _laid_out(operator, t), u)))(table)

    weights = over_elements(
        lambda _, row: (None, jax.vmap(sensitivity)(*row)),
        lambda _: jnp.zeros(tables.shape[1:]),
        None,
        jnp.any(tables[:, 0] != 0, axis=(1, 3)),
        (tables, forward, backward),
    )[1]
    weights = jnp.where(jnp.isfinite(weights), weights, 0) * gauss(STAGES)[1][:, None, None, None]
    change = (weights * tangents[0]).sum(axis=-1).sum(axis=(0, 1, 2))
    return ((reading * u).sum(axis=1), u), (change, jnp.zeros_like(u))


def _interpolation(operator: Operator, z: Float[Array, "batch dim"]) -> Layers:
    """The weights of the cells that give a value at each point."""
    product = jnp.ones((len(z), 1))
    for axis, (size, edges) in enumerate(zip(operator.grid.shape, operator.edges, strict=True)):
        cells, weights = stencil(z[:, axis] - 0.5, size, _ORDER, edges[0].wraps)
        along = (weights[..., None] * (cells[..., None] == np.arange(size))).sum(axis=1)
        product = (product[:, :, None] * along[:, None]).reshape(len(z), -1)
    return product


def _filtered(operator: Operator, tables: Tables, reading: Layers) -> Layers:
    """The weights, blind to the shortest waves along any axis on which no noise has damped them."""
    dim, shaped = operator.grid.dim, reading.reshape(len(reading), *operator.grid.shape)
    for axis, (size, edges) in enumerate(zip(operator.grid.shape, operator.edges, strict=True)):
        if dim > 1 and Edge.WALL not in edges:
            gains = np.exp(-((2 * np.pi * np.fft.fftfreq(size) / _CUTOFF) ** _SHARPNESS))
            matrix = scipy.linalg.circulant(np.fft.ifft(gains).real)
            smooth = jnp.moveaxis(jnp.moveaxis(shaped, axis + 1, -1) @ matrix, -1, axis + 1)
            variance = tables[:, :, dim + axis].mean(axis=(1, 3)).sum(axis=0)
            shaped = jnp.where(variance[:, None, None] < _UNDAMPED, smooth, shaped)
    return shaped.reshape(reading.shape)


def _residuals(
    operator: Operator, u: Layers, z: Float[Array, "batch dim"]
) -> Float[Array, "batch dim"]:
    masses, found = (u * operator.weights).reshape(len(u), *operator.grid.shape), []
    for axis, size in enumerate(operator.grid.shape):
        marginal = jnp.moveaxis(masses, axis + 1, 1).reshape(len(u), size, -1).sum(axis=2)
        below = jnp.pad(marginal.cumsum(axis=1), ((0, 0), (1, 0)))
        faces, weights = stencil(z[:, axis], size + 1, 4, wrap=False)
        found.append((weights * jnp.take_along_axis(below, faces, axis=1)).sum(axis=1))
    return jnp.stack(found, axis=1).clip(0, 1)


def grid_densities(
    sde: PeriodicSDE, chart: Chart, operator: Operator, both: tuple[Batch, Outline]
) -> tuple[Float[Array, " batch"], OnGrid]:
    """The log densities of some transitions, in windows like the operator's grid."""
    batch, outline = both
    corners, h = _windows(sde, limits_in(chart, sde), outline, np.array(operator.grid.shape))
    first, last = (outline.start - corners[:, 0, 0]) / h, (outline.end - corners[:, -1, -1]) / h
    tables = _tables(sde, chart, operator, batch, corners, h)
    start = from_cells(operator, _interpolation(operator, first))
    reading = _filtered(operator, tables, _interpolation(operator, last))
    density, u = _propagated(operator, tables, start, reading)
    u, log_volume = jax.lax.stop_gradient(u), jnp.log(h).sum(axis=1) + outline.log_slope
    log_floor = jnp.log(u.max(axis=1)) - (_STEEPEST * (outline.deviations / h).min(axis=1)) ** 2 / 2
    is_resolved = density > jnp.exp(log_floor)
    logs = jnp.log(jnp.where(is_resolved, density, 1)) - log_volume
    return logs, OnGrid(_residuals(operator, u, last), log_floor - log_volume, is_resolved)
