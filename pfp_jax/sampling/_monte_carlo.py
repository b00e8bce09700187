"""The periodic density as a streaming histogram of many chains."""

from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._errors import TooLargeError
from pfp_jax.core._grid import Edges, Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._identity import model_digest
from pfp_jax.core._names import keeps_names
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _traced
from pfp_jax.sampling._advice import call_takes
from pfp_jax.sampling._bins import (
    Cells,
    Counter,
    density_from_counts,
    density_from_traced_counts,
    histogram_edges,
)
from pfp_jax.sampling._exit_counts import exit_settings
from pfp_jax.sampling._prepare import Start, check_start
from pfp_jax.sampling._steps import Stepper, choose_stepper
from pfp_jax.sampling._tally import (
    INT32,
    Layout,
    check_steps,
    count,
    deal_chains,
    enough_chains,
    layout_for,
)
from pfp_jax.sampling._traced_counts import make_plan, traced_counts

_HOST_BYTES_PER_COUNT = 14
"""For each group and bin: the running int32, its copy, its empty successor, and a short total."""
_DEVICE_BYTES_PER_COUNT = 12
"""Three int32 stores: the chains', that of the scouts from all over the box, and an empty one."""
_BYTES_PER_VALUE = 48
"""For each bin: six float64 arrays, such as the values and their standard errors."""


@keeps_names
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
    """The periodic density as a histogram of many long paths.

        v = (visits to a cell during a layer) / (all samples of that layer × cell volume)

    Given `dt` and `burn_in` it works under `jit` and `vmap`, and reports by its `status` what a
    plain call warns of. Counts have no derivative, so it refuses `grad`.

    With walls that reset, the density leaves out the `refractory_mass`, and `exit_rate` reads the
    firing rate from the result. With walls that only absorb it is the quasi-stationary density,
    that of the survivors, and its diagnostics hold their `escape_rate`.

    Args:
        sde: the model.
        grid: the bins: cells in space, and layers in time. Paths may leave its box.
        steps: time steps to bin, summed over all chains. Memory does not depend on it.
        key: a JAX random key.
        dt: the longest time step, shortened until whole steps fill a layer. By default a pilot
            run picks it.
        x0: where the chains start, one point or several. By default, all over the box.
        scheme: "weak2" (second order; the default, but for state-dependent noise from more than
            four sources), "euler" (the paper's), or a diffrax SDE solver.
        increments: the discrete kinds are faster. "two-point" has weak order 1.
        burn_in: time to discard, rounded up to whole periods. By default, until the chains have
            forgotten their start. It is checked either way.
        chains: how many paths to run, rounded up to share them evenly among the cores.
        checkpoint: a file in which to save the run, at intervals and on Ctrl-C or SIGTERM. If it
            exists, the run goes on from it.
        checkpoint_every: the interval, in seconds.
        progress: whether to show a progress bar on a long run.

    Returns:
        A histogram with a `standard_error` for each cell. Its diagnostics hold
        `relative_standard_error`, `blur` (the error from the bins' width), `mass_outside`,
        `blown_up` and `mixed`.

    Raises:
        ConvergenceError: if most chains blow up.
        TooLargeError: if the grid does not fit in memory. See `monte_carlo_at`.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §3.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> v = pfp.monte_carlo(sde, pfp.Grid([(-4, 4)], 64, 16), 10**7, key=key)
        >>> print(f"{v.expect(lambda x: x[0], t=0.0):.1f}")  # E X = (sin t − cos t) / 2
        -0.5
    """
    _checks.instance("sde", sde, PeriodicSDE)
    edges, chains = histogram_edges(sde, grid), enough_chains(sde, chains)
    steps, key = check_steps(steps), _checks.random_key(key)
    stepper, start = choose_stepper(sde, scheme, increments), check_start(x0, dt, burn_in)
    if _traced.is_transformed(sde, key, x0):
        _traced.refuse_checkpoint(checkpoint)
        return _traced_monte_carlo(sde, grid, edges, steps, key, stepper, start, chains)
    saver = Checkpoint(checkpoint, checkpoint_every)
    saver.expect(lambda: {"function": "monte_carlo"})
    layout = layout_for(chains, steps, saver)
    _check_size(grid, layout)
    stores, samples, exits, settings, settled = count(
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
        exits,
    )


def _traced_monte_carlo(
    sde: PeriodicSDE,
    grid: Grid,
    edges: Edges,
    steps: int,
    key: PRNGKeyArray,
    stepper: Stepper,
    start: Start,
    chains: int | None,
) -> GridDensity:
    _traced.require_choices(dt=start.dt, burn_in=start.burn_in)
    assert start.dt is not None
    assert start.burn_in is not None
    layout = deal_chains(chains, steps, shards=1)
    _check_size(grid, layout)
    x0 = None if start.x0 is None else _traced.as_starts("x0", start.x0, sde)
    plan, clock = make_plan(sde.period, grid.layers, start.dt, start.burn_in, steps, layout)
    model = sde._astype(_traced.working_dtype())
    found = traced_counts(model, stepper, grid, layout, steps, plan, key, x0)
    settings = {
        "method": "monte-carlo",
        "steps": steps,
        "seed": _noise.traced_seed_of(key),
        "stride": 1,
        "dt": clock.dt,
        "scheme": stepper.name,
        "increments": stepper.increments,
        "chains": layout.chains,
        "burn_in": plan.burn_in_periods * sde.period,
        "precision": _traced.working_dtype().name,
    } | exit_settings(sde)
    if not has_tracers(sde):  # then `merge` can tell that results belong together
        settings["model"] = model_digest(sde, np.transpose(grid.bounds))
    diagnostics = {"blown_up": found.blown_up, "mixed": found.mixed}
    return density_from_traced_counts(
        found.counts,
        found.samples,
        grid,
        sde.period,
        edges,
        settings,
        diagnostics,
        found.status,
        found.exits,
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
