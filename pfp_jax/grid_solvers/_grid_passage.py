"""The time to an absorbing wall on one grid, and its errors from that on another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from pfp_jax._runtime._arrays import AnyArray, contract, namespace
from pfp_jax.core._chart import Ends, Points
from pfp_jax.core._grid import Grid
from pfp_jax.discretisation._course import Course, Pieces, points
from pfp_jax.discretisation._degenerate_walls import extended
from pfp_jax.discretisation._deposit import unwiggled
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Layer, handed_on
from pfp_jax.discretisation._propagator import backward_values
from pfp_jax.grid_solvers._cells import Cells, snapped
from pfp_jax.grid_solvers._flow import Flow, compiled_if_traced
from pfp_jax.grid_solvers._opening import TINY, Scalar, constant
from pfp_jax.grid_solvers._transient import Effort, March, Side

_NEVER = 1e90
"""In periods: a mean this long is that of walls which nothing reaches."""
_DIVERGENT_SHARE = 0.01
"""A moment is infinite if paths that reach a far edge make up this share of it. For the slowest
divergence, a logarithm, they make up one part in the number of e-foldings out to that edge."""
_PROBED_CYCLES = np.append(0, np.round(2 ** np.arange(0, 60, 0.5)))
"""The cycles in which two solutions are compared."""
_PROBED_LIVES = 100
"""They end at so many times the mean plus the standard deviation, where under 10⁻⁴ survives."""
_FIRST_STEPS = 4
"""A density that does not vanish at a wall leaves at an infinite rate at first. It is not judged
for so many times the first step, in which it spreads over two cells."""
_EDGE_SHARE = 0.1
"""Over the tolerance: how much likelier than an open edge a state must be to feel nothing of it."""


class GridCurves(NamedTuple):
    """Its columns are the survival, and the rate by each exit per period."""

    course: Course
    period: Scalar
    never: Scalar
    """The probability of no exit at all, which the first column leaves out."""

    def survival(self, t: Float[ArrayLike, "*times"]) -> Float[AnyArray, "*times"]:
        return self.course.at(t / self.period)[..., 0] + self.never

    def rates(self, t: Float[ArrayLike, "*times"]) -> Float[AnyArray, "*times exits"]:
        return self.course.at(t / self.period)[..., 1:] / self.period


class GridMeans(NamedTuple):
    """The mean time to an exit from each cell, over the phase."""

    times: Pieces
    cells: Cells
    trusted: Ends
    """The part of the box that its open edges do not affect."""

    def __call__(self, t: Float[ArrayLike, ""], x: Points) -> Float[AnyArray, "..."]:
        y, is_trusted = snapped(self.trusted, self.cells.edges, self.cells.to_box(t, x))
        values = self.cells.function(self.times.at(t / self.cells.period % 1))(0.0, y)
        xp = namespace(values, is_trusted)
        return xp.where(is_trusted, xp.maximum(values, 0), np.nan)[()]


class Passage(NamedTuple):
    curves: GridCurves
    mean: Scalar
    variance: Scalar
    shares: Float[AnyArray, " exits"]
    marginals: list[Float[AnyArray, "2 size"]]
    """Along each axis, the distributions of where paths spend their time and where they leave."""
    means: GridMeans | None


def marginals_of(grid: Grid, masses: Float[AnyArray, "times ..."]) -> list[AnyArray]:
    shaped, axes = masses.reshape(-1, *grid.shape), set(range(1, 1 + grid.dim))
    return [shaped.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]


def _read(operator: Operator, fields: Fields, u: Float[AnyArray, "times cells"]) -> AnyArray:
    """The rates of the exits, then the marginals of the mass, then those of the outflow."""
    grid, flows = operator.grid, zip(operator.exits, operator.outflows(fields, u), strict=True)
    leaving = sum(extended(flow, 1, grid, wall.axis, wall.way) for wall, flow in flows)
    marginals = *marginals_of(grid, u * operator.weights), *marginals_of(grid, leaving)
    return namespace(fields, u).concatenate([operator.exit_rates(fields, u), *marginals], axis=1)


def passage(march: March) -> tuple[Passage, Effort]:
    """Without its `means`. What leaves by the layout's far ends survives for ever."""
    course, effort = march.run(_read, march.start(pointwise=False), "first passage")
    period = march.xp.asarray(march.sde.period)
    return _summed(march.operator, march.layout.far, course, period), effort


@compiled_if_traced
def _summed(operator: Operator, far: tuple[Side, ...], course: Course, period: Scalar) -> Passage:
    xp, grid, count = namespace(course), operator.grid, len(operator.exits)
    is_far = np.array([(wall.axis, int(wall.way < 0)) in far for wall in operator.exits])
    columns = np.zeros((course.first.size, 2))
    columns[count : count + grid.shape[0], 0], columns[:count, 1] = 1, is_far
    totals = course.to_come().first
    # The survival, and the rate of loss to the far ends; then each integrated once, twice, thrice.
    alive = course.map(lambda values: contract(values, columns))
    once = alive.to_come()
    twice = once.to_come()
    mean, second = once.first[0], 2 * twice.first[0]
    mean = xp.where((mean > 0) & (mean < _NEVER) | xp.isnan(mean), mean, np.inf)
    variance = xp.where(xp.isinf(mean), np.inf, second - once.first[0] ** 2)
    survival = alive.map(lambda values: values[..., :1])
    if far:
        mean = xp.where(twice.first[1] > _DIVERGENT_SHARE * mean, np.inf, mean)
        diverges = 2 * twice.to_come().first[1] > _DIVERGENT_SHARE * second
        variance = xp.where(xp.isinf(mean) | diverges, np.inf, variance)
        survival = _combined(xp.subtract, survival, once.map(lambda values: values[..., 1:]))

    rates = course.map(lambda values: values[..., np.flatnonzero(~is_far)])
    curves = _combined(lambda *both: xp.concatenate(both, axis=-1), survival, rates)
    where = totals[count:].reshape(2, -1)
    where = where / (where[:, : grid.shape[0]].sum(axis=1, keepdims=True) + TINY)
    return Passage(
        curves=GridCurves(curves, period, never=once.first[1]),
        mean=mean * period,
        variance=variance * period**2,
        shares=totals[np.flatnonzero(~is_far)],
        marginals=xp.split(where, np.cumsum(grid.shape)[:-1], axis=1),
        means=None,
    )


def _combined(combine: Callable[..., AnyArray], first: Course, second: Course) -> Course:
    pairs = zip(first[:2], second[:2], strict=True)
    opening, cycle = (a._replace(values=combine(a.values, b.values)) for a, b in pairs)
    return first._replace(opening=opening, cycle=cycle)


def _trusted(operator: Operator, marginals: list[AnyArray], tolerance: float) -> Ends:
    """An open edge reflects. That changes the mean from a state by about the share of the time
    there that is spent at the edge."""
    xp, grid, bounds = namespace(marginals), operator.grid, []
    for axis, (time, _) in enumerate(map(constant, marginals)):
        for side, way in enumerate((1, -1)):
            inwards = abs(time[::way])
            needed = inwards[0] * _EDGE_SHARE / tolerance
            cells = xp.argmax(inwards >= xp.minimum(needed, _EDGE_SHARE * inwards.max()))
            is_open = operator.edges[axis][side].is_open
            bounds.append(grid.bounds[axis][side] + is_open * way * cells * grid.spacing[axis])
    return xp.stack(bounds).reshape(-1, 2).T


def with_means(march: March, found: Passage) -> Passage:
    flow, phase = march.flow.without_model, march.t0 / march.sde.period % 1
    start, tolerance = march.start(pointwise=False), march.problem.options.tolerance
    times, trusted = _means(flow, start, phase, found.mean, found.marginals, tolerance)
    return found._replace(means=GridMeans(times, march.cells(march.flow.elements), trusted))


@compiled_if_traced
def _means(
    flow: Flow,
    start: Layer,
    phase: Scalar,
    mean: Scalar,
    marginals: list[AnyArray],
    tolerance: float,
) -> tuple[Pieces, Ends]:
    """One backward solve gives their shape, and the mean from the start gives their size."""
    xp, operator, elements = flow.xp, flow.operator, flow.elements
    path = flow.time_to_exit()
    by_element = path.reshape(len(elements), elements.stages, -1)
    at_starts = handed_on(by_element, elements.widths, transpose=True)
    nodal = backward_values(elements, path, xp.roll(at_starts, -1, axis=0))
    nodal = nodal.reshape(by_element.shape) + xp.zeros((len(points()) - 1, 1))  # a steady one has 1
    times = Pieces(xp.asarray(elements.edges), xp.concatenate([at_starts[:, None], nodal], axis=1))
    scale = mean / (times.at(phase) @ start)
    times = times._replace(values=unwiggled(operator, scale * times.values / operator.weights))
    return times, _trusted(operator, marginals, tolerance)


def differences(fine: Passage, coarse: Passage, from_points: bool) -> dict[str, Scalar]:
    """Absolute for probabilities, and relative for the rest. The density's is beside its peak,
    and once that has passed it is the error of the density of log t, so that a long tail counts."""
    xp, course = namespace(fine, coarse), fine.curves.course
    length, life = (
        course.cycle.edges[-1],
        (fine.mean + abs(fine.variance) ** 0.5) / fine.curves.period,
    )
    counts = xp.fmin(_PROBED_CYCLES, xp.ceil(_PROBED_LIVES * life / length))
    cycles = course.opening.edges[-1] + length * counts
    later = cycles[:, None] + course.cycle.times[:, 1::2].ravel()
    times = xp.concatenate([course.opening.times[:, 1::2].ravel(), later.ravel()])
    if not from_points:
        times = xp.maximum(times, _FIRST_STEPS * coarse.curves.course.opening.edges[1])
    own, other = course.at(times), coarse.curves.course.at(times)
    in_log_time = abs(own[:, 1:] * times[:, None]).max() + xp.finfo(own.dtype).tiny
    weights = xp.maximum(times, times[own[:, 1:].sum(axis=1).argmax()])[:, None]

    def relative(a: Scalar, b: Scalar) -> Scalar:
        with np.errstate(all="ignore"):
            return xp.where(xp.isinf(a) & xp.isinf(b), 0, abs(b / a - 1))

    never = fine.curves.never - coarse.curves.never
    return {
        "survival_error": abs(own[:, 0] - other[:, 0] + never).max(),
        "mean_error": relative(fine.mean, coarse.mean),
        "variance_error": relative(fine.variance, coarse.variance),
        "share_error": abs(fine.shares - coarse.shares).max(),
        "density_error": abs((own - other)[:, 1:] * weights).max() / in_log_time,
    }
