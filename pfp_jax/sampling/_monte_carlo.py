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
from pfp_jax.sampling._streams import shard_count
from pfp_jax.sampling._tally import INT32, count, shard_groups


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
    shards, groups = shard_count(), shard_groups()
    _check_size(grid, shards, groups)
    stores, samples, settings, settled = count(
        sde,
        grid,
        steps,
        lambda labels: Counter(Cells(grid, sde.axes), labels, grid.layers, groups),
        lambda: {"function": "monte_carlo"},
        key=key,
        scheme=scheme,
        increments=increments,
        chains=chains,
        checkpoint=Checkpoint(checkpoint, checkpoint_every),
        progress=progress,
        x0=x0,
        dt=dt,
        burn_in=burn_in,
    )
    counts = stores.reshape(shards, grid.layers, groups, -1).swapaxes(1, 2)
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


def _check_size(grid: Grid, shards: int, groups: int) -> None:
    bins = grid.layers * grid.cells
    name, fix = "`grid`", "Use a smaller `shape` or fewer `layers`."
    if not call_takes("grid"):
        name, fix = "A histogram", "Call pfp.monte_carlo yourself, on a coarser grid."
    require_memory(bins * (14 * shards * groups + 48), f"{name}, with {bins:,} bins,", fix)
    if bins * groups > INT32:
        raise TooLargeError(f"{name} is too large: {bins:,} bins overflow the memory index. {fix}")
