"""The periodic density as a streaming histogram of many chains."""

from typing import Any, Literal

from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import TooLargeError
from pfp_jax.core._grid import Grid, edges_of
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._advice import call_takes
from pfp_jax.sampling._bins import Cells, Counter, density_from_counts
from pfp_jax.sampling._prepare import check_start
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._tally import INT32, Layout, check_steps, count, layout_for

_HOST_BYTES_PER_COUNT = 14
"""For each group and bin: the running int32, the int64 total, and the result's short copy."""
_DEVICE_BYTES_PER_COUNT = 12
"""Three int32 stores: the chains', that of the scouts from all over the box, and an empty one."""
_BYTES_PER_VALUE = 48
"""For each bin: six float64 arrays, such as the values and their standard errors."""


def monte_carlo(
    sde: PeriodicSDE,
    grid: Grid,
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
) -> GridDensity:
    """v = (visits to a cell during a layer) / (all samples of that layer × cell volume).

    Args:
        steps: time steps to bin, summed over all chains. Memory does not depend on it.
        dt: the longest time step, shortened until whole steps fill a layer. By default a pilot
            run picks it.
        x0: where the chains start, one point or several. By default, all over the box.
        scheme: "weak2" (second order; the default, but for state-dependent noise from more than
            four sources), "euler" (the paper's), or a diffrax SDE solver.
        increments: the discrete kinds are faster. "two-point" has weak order 1.
        burn_in: time to discard, rounded up to whole periods. By default, until the chains have
            forgotten their start. It is checked either way.
        chains: how many paths to run, rounded up to share them evenly among the cores.
        checkpoint: a file in which to save the run every `checkpoint_every` seconds, and on
            Ctrl-C or SIGTERM. If it exists, the run goes on from it.

    Returns:
        A histogram with a `standard_error` for each cell. Its diagnostics hold
        `relative_standard_error`, `blur` (the error from the bins' width), `mass_outside`,
        `blown_up` and `mixed`.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    edges = edges_of(grid, sde.axes)
    steps, key = check_steps(steps), _checks.random_key(key)
    stepper, start = choose_stepper(sde, scheme, increments), check_start(x0, dt, burn_in)
    saver = Checkpoint(checkpoint, checkpoint_every)
    saver.expect(lambda: {"function": "monte_carlo"})
    layout = layout_for(chains, steps, saver)
    _check_size(grid, layout)
    stores, samples, settings, settled = count(
        sde,
        grid,
        steps,
        Counter(Cells(grid, sde.axes), layout.labels, grid.layers, layout.groups),
        key=key,
        stepper=stepper,
        layout=layout,
        start=start,
        checkpoint=saver,
        progress=progress,
    )
    counts = stores.reshape(layout.shards, grid.layers, layout.groups, -1).swapaxes(1, 2)
    return density_from_counts(
        counts.reshape(*samples.shape, *grid.shape),
        samples,
        grid,
        sde.period,
        edges,
        settings,
        settled.diagnostics,
        settled.warnings,
    )


def _check_size(grid: Grid, layout: Layout) -> None:
    bins = grid.layers * grid.cells
    name, fix = "`grid`", "Use a smaller `shape` or fewer `layers`."
    if not call_takes("grid"):
        name, fix = "A histogram", "Call pfp.monte_carlo yourself, on a coarser grid."
    what, shard_bins = f"{name}, with {bins:,} bins,", bins * layout.groups
    host_bytes = _HOST_BYTES_PER_COUNT * shard_bins * layout.shards + _BYTES_PER_VALUE * bins
    require_memory(host_bytes, what, fix)
    _checks.require_device_memory(_DEVICE_BYTES_PER_COUNT * shard_bins, what, fix)
    if shard_bins > INT32:
        raise TooLargeError(f"{name} is too large: {bins:,} bins overflow the memory index. {fix}")
