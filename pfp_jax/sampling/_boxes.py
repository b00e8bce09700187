"""Monte Carlo in a few cells of a grid that is too large to hold."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._coefficients import coefficients, scattered_phases, some_rows
from pfp_jax.core._density import as_points
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import standard_error
from pfp_jax.core._identity import digest
from pfp_jax.core._names import keeps_names
from pfp_jax.core._results import STATIC, Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales, _traced
from pfp_jax.sampling._advice import if_it_takes
from pfp_jax.sampling._bins import Cells
from pfp_jax.sampling._box_counter import BoxCounter
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._exit_counts import exit_diagnostics
from pfp_jax.sampling._prepare import check_start
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._tally import check_steps, count, enough_chains, layout_for

_ARRAYS = ("times", "states", "values", "standard_error")
_TOO_NOISY = 0.5
"""A relative standard error at which boxes have had about four independent visits each."""
_LEAST_SAMPLES_PER_LAYER = 8
"""So that a layer's samples still stand for its whole span of time."""


def _relative_noise(error: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"]) -> float:
    return float(np.linalg.norm(error) / np.linalg.norm(values)) if values.any() else np.inf


@dataclass(frozen=True, eq=False, repr=False)
class PointDensity(Result):
    """The result of `monte_carlo_at`: the density in a few boxes of a grid.

    Index it with a slice, a mask or an array of numbers to keep some of the points.

    Attributes:
        grid: whose cells and layers are the boxes.
        period: the model's.
        times, states: the centres of the boxes.
        values: the mean density over each box.
        standard_error: of each value, from the scatter between independent groups of chains.
        settings, diagnostics: the run's choices and checks, as for `monte_carlo`.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> grid = pfp.Grid([(-4, 4)], 64, 16)
        >>> v = pfp.monte_carlo_at(sde, grid, [0.0, 0.0], [[-0.45], [0.7]], 10**7, key=key)
        >>> v[:1].states.tolist()  # the centre of the first point's cell
        [[-0.4375]]
    """

    grid: Grid = field(metadata=STATIC)
    period: float
    times: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points dim"]
    values: Float[np.ndarray, " points"]
    standard_error: Float[np.ndarray, " points"]
    settings: Record
    diagnostics: Record

    def __getitem__(self, rows: Any) -> "PointDensity":
        """Some of the points, chosen by a slice, a mask or an array of numbers."""
        rows = np.atleast_1d(np.arange(len(self.values))[rows])
        arrays = {name: getattr(self, name)[rows] for name in _ARRAYS}
        noise = _relative_noise(arrays["standard_error"], arrays["values"])
        diagnostics = Record(**{**self.diagnostics, "relative_standard_error": noise})
        return dataclasses.replace(self, diagnostics=diagnostics, **arrays)

    def __repr__(self) -> str:
        title = f"PointDensity at {self.values.shape[-1]} points in {self.grid.dim} dimensions"
        return summary(title, self.diagnostics)


def boxes_around(
    sde: PeriodicSDE, grid: Grid, times: Any, states: Any
) -> Int[np.ndarray, "points 1+dim"]:
    """The layer and the cell numbers of each point."""
    times, states = np.asarray(times, float), np.asarray(as_points(states, sde.dim))
    if states.ndim != 2 or times.shape != states.shape[:1] or not times.size:
        raise ValueError(
            f"`times` and `states` must have shapes (n,) and (n, {sde.dim}), with n at least 1, "
            f"but have {times.shape} and {states.shape}."
        )
    numbers = np.stack(Cells(grid, sde.axes).along_axes(list(states.T)), axis=1)
    bad = (numbers >= grid.shape).any(axis=1) | ~np.isfinite(times)
    if bad.any():
        raise ValueError(
            f"{bad.sum()} of the `states` lie outside the grid's `bounds`, or have `times` that "
            f"are not finite; the first is number {bad.argmax()}. Drop them, or widen the box."
        )
    layer = np.round(times / sde.period % 1 * grid.layers).astype(int) % grid.layers
    return np.column_stack([layer, numbers])


def box_centres(
    grid: Grid, period: float, boxes: Int[np.ndarray, "points 1+dim"]
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points dim"]]:
    states = np.stack([axis[cell] for axis, cell in zip(grid.axes, boxes.T[1:], strict=True)], 1)
    return boxes[:, 0] * period / grid.layers, states


def _stride(ensemble: Ensemble, grid: Grid) -> int:
    """How many steps a path takes to move half a cell. Sooner, it is only found where it was."""
    states = some_rows(ensemble.states, _scales.CLOUD_SIZE)
    drift, covariance = coefficients(ensemble.sde, scattered_phases(len(states)), states)
    dt, half_cell = ensemble.clock.dt, np.array(grid.spacing) / 2
    # Each is a number of samples a step.
    for_noise = np.nanmean(_scales.variances(covariance), axis=0) * dt / half_cell**2
    for_drift = np.sqrt(np.nanmean(drift**2, axis=0)) * dt / half_cell
    for_layers = _LEAST_SAMPLES_PER_LAYER / (ensemble.clock.steps_per_period // grid.layers)
    return max(1, round(1 / max(for_noise.max(), for_drift.max(), for_layers)))


@keeps_names
def monte_carlo_at(
    sde: PeriodicSDE,
    grid: Grid,
    times: Any,
    states: Any,
    steps: float = 10**8,
    *,
    key: PRNGKeyArray,
    dt: float | None = None,
    x0: Any = None,
    scheme: Any = None,
    increments: Literal["gaussian", "two-point", "three-point"] = "gaussian",
    burn_in: float | None = None,
    chains: int | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> PointDensity:
    """`monte_carlo` in only those boxes of `grid` that hold the points `(times[i], states[i])`.

    Memory grows with the number of points, and not with the grid, which may have any dimension.

    Args:
        sde: the model.
        grid: gives the boxes: its cells in space, and its layers in time.
        times, states: the points, of shapes `(n,)` and `(n, dim)`, within the grid's bounds.
        steps: time steps to take, summed over all chains.
        key, dt, x0, scheme, increments, burn_in, chains: as in `monte_carlo`.
        checkpoint, checkpoint_every, progress: likewise.

    Returns:
        A `PointDensity`, whose points are the centres of their boxes, in the order given.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §4.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> grid = pfp.Grid([(-4, 4)], 64, 16)
        >>> v = pfp.monte_carlo_at(sde, grid, [0.0, 0.0], [[-0.45], [0.7]], 10**7, key=key)
        >>> print(f"{v.values[0]:.1f} {v.values[1]:.1f}")  # exp(−(x + 1/2)²) / √π
        0.6 0.1
    """
    _checks.instance("sde", sde, PeriodicSDE)
    key = _checks.random_key(key)
    if _traced.is_transformed(sde, key, times, states, x0):
        instead = "Call it outside. On a grid that fits in memory, pfp.monte_carlo can be traced."
        raise _traced.refuse("monte_carlo_at", instead)
    edges_of(grid, sde.axes)
    boxes = boxes_around(sde, grid, times, states)
    distinct, which = np.unique(boxes, axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0.0 gives it a second axis
    steps = check_steps(steps)
    stepper, start = choose_stepper(sde, scheme, increments), check_start(x0, dt, burn_in)
    saver = Checkpoint(checkpoint, checkpoint_every)
    saver.expect(lambda: {"function": "monte_carlo_at", "points": digest(boxes)})
    layout = layout_for(enough_chains(sde, chains), steps, saver)
    cells = Cells(grid, sde.axes)
    counter = BoxCounter(cells, distinct, grid.layers, layout.labels, layout.groups)
    what = f"The table of {len(distinct):,} boxes"
    _checks.require_device_memory(counter.nbytes, what, "Ask for fewer points at a time.")
    stores, samples, exits, settings, settled = count(
        sde,
        grid,
        steps,
        counter,
        key=key,
        stepper=stepper,
        layout=layout,
        start=start,
        checkpoint=saver,
        progress=progress,
        choose_stride=lambda ensemble: _stride(ensemble, grid),
    )
    counts = stores.reshape(layout.shards, -1, layout.groups).swapaxes(1, 2)
    counts = counts.reshape(len(samples), -1)[:, which]
    exposure = samples[:, boxes[:, 0]] * grid.cell_volume
    values = counts.sum(axis=0) / exposure.sum(axis=0)
    error, warnings = standard_error(counts, exposure, values), settled.warnings
    noise = _relative_noise(error, values)
    if noise > _TOO_NOISY:
        fix = if_it_takes(
            "grid",
            "Raise `steps`, or use a grid with fewer cells.",
            otherwise="Call pfp.monte_carlo_at yourself, for a longer run or larger boxes.",
        )
        warnings.append(
            f"Too few samples reached the boxes: {counts.sum():,} in {len(boxes):,} of them. {fix}"
        )
    return PointDensity(
        grid,
        sde.period,
        *box_centres(grid, sde.period, boxes),
        values,
        error,
        Record(**settings),
        Record(
            relative_standard_error=noise,
            **exit_diagnostics(exits, samples, settings),
            **settled.diagnostics,
            warnings=warn(*warnings),
        ),
    )
