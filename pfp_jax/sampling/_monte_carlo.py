"""The periodic density as a streaming histogram of many chains."""

import math
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax import _checks
from pfp_jax._coefficients import check_finite, check_periodic, coefficients, scattered_phases
from pfp_jax._devices import require_memory
from pfp_jax._errors import ConvergenceError, TooLargeError
from pfp_jax._grid import Grid, edges_of
from pfp_jax._gridded import GridDensity
from pfp_jax._progress import progress_bar
from pfp_jax._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling
from pfp_jax.sampling._bins import GROUPS, Cells, Counter, density_from_counts
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._streams import on_cpu, stream_devices

_INT32 = 2**31 - 1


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

    Returns:
        A histogram with a `standard_error` for each cell. Its diagnostics hold
        `relative_standard_error`, `mass_outside`, `blown_up` and `mixed`.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    edges = edges_of(grid, sde.axes)
    steps = _checks.count("steps", steps)
    seed = _noise.seed_of(_checks.random_key(key))
    stepper = choose_stepper(sde, scheme, increments)
    dt = None if dt is None else _checks.positive("dt", dt)
    burn_in = None if burn_in is None else _checks.positive("burn_in", burn_in, or_zero=True)
    streams = len(stream_devices())
    groups = -(-GROUPS // streams)
    _check_size(grid, streams, groups)
    chains = _chain_count(chains, steps, streams, groups)
    lanes = np.arange(chains // streams, dtype=np.int32)
    counter = Counter(Cells(grid, sde.axes), lanes, grid.layers, groups)

    rng = _noise.generator(seed, 0)
    low, high = np.array(grid.bounds).T
    anywhere = rng.uniform(low, high, size=(chains, sde.dim))
    ensemble = Ensemble(sde, stepper, seed, counter, idle_tag=(0, 0))
    starts = _box_starts(sde, anywhere) if x0 is None else _settling.as_starts("x0", x0, sde)
    starts = np.resize(starts, anywhere.shape)
    cloud = _settling.pilot(ensemble, starts)
    advised = _scales.accurate_step(sde, cloud, stepper.weak_order)
    clock = _layered_clock(sde.period, grid.layers, dt or advised, odd=dt is None)
    dtype = _scales.precision(sde, cloud, clock.dt, np.array(grid.spacing))
    ensemble.start(_off_lattice(sde, ensemble.states, clock, increments, rng), clock, dtype)
    scouts = None if x0 is None else _scouts(ensemble, anywhere)
    settled = _settling.burn_in(
        ensemble, burn_in, max(steps, _settling.LEAST_BURN_IN_BUDGET), progress, scouts
    )
    counts, samples = _count(ensemble, counter, steps, progress)

    warnings = settled.warnings
    blown_up = int(np.sum(~np.isfinite(ensemble.states).all(axis=1)))
    if blown_up:
        warnings.append(
            f"{blown_up} of {chains} paths blew up (became infinite or NaN). They count as mass "
            f"outside the box. Pass a smaller `dt` than {clock.dt:.3g}, or check the model."
        )
    warnings += _settling.long_step_warnings(clock.dt, advised)
    settings = {
        "method": "monte-carlo",
        "steps": steps,
        "seed": seed,
        "dt": clock.dt,
        "scheme": stepper.name,
        "increments": increments,
        "chains": chains,
        "burn_in": settled.time,
        "precision": np.dtype(dtype).name,
    }
    diagnostics = {"blown_up": blown_up, "mixed": settled.mixed}
    counts = counts.reshape(*samples.shape, *grid.shape)
    return density_from_counts(
        counts, samples, grid, sde.period, edges, settings, diagnostics, warnings
    )


def _check_size(grid: Grid, streams: int, groups: int) -> None:
    bins, fix = grid.layers * grid.cells, "Use a smaller `shape` or fewer `layers`."
    require_memory(bins * (14 * streams * groups + 48), f"`grid`, with {bins:,} bins,", fix)
    if bins * groups > _INT32:
        raise TooLargeError(f"`grid` is too large: {bins:,} bins overflow the memory index. {fix}")


def _chain_count(chains: int | None, steps: int, streams: int, groups: int) -> int:
    """Enough chains to fill the vector units, but few enough that burn-in stays a small share."""
    if chains is None:
        share = 2 ** round(math.log2(max(steps / streams / 2e5, 1)))
        chains = streams * int(np.clip(share, 512, 2048 if on_cpu() else 65536))
    unit = streams * groups
    return -(-_checks.count("chains", chains) // unit) * unit


def _box_starts(sde: PeriodicSDE, points: np.ndarray) -> np.ndarray:
    phases = scattered_phases(len(points))
    fix = "Keep the `bounds` where the model is defined, or pass a start `x0`."
    check_finite(
        *coefficients(sde, phases, points), phases * sde.period, points, "on the grid", fix
    )
    check_periodic(sde, points)
    return points


def _layered_clock(period: float, layers: int, dt: float, odd: bool) -> Clock:
    """A clock whose steps lie symmetrically about the time of each layer.

    An odd number of steps a layer does so with a step boundary at t = 0, where forcing often jumps.
    """
    per_layer = _settling.steps_for(period / layers, dt) | odd
    length = per_layer * layers
    return Clock(period, length, origin=0.0 if per_layer % 2 else period / length / 2)


def _off_lattice(
    sde: PeriodicSDE, states: np.ndarray, clock: Clock, increments: str, rng: np.random.Generator
) -> np.ndarray:
    """Shift each start by a random part of a step.

    Under a weak drift, discrete increments keep a chain on a lattice. If all chains shared one,
    it would beat against the bins.
    """
    if increments == "gaussian":
        return states
    variance = np.einsum("nii->ni", coefficients(sde, 0.0, states)[1])
    spacing = np.sqrt(variance * clock.dt) * (2 if increments == "two-point" else math.sqrt(3))
    states = states + spacing * rng.uniform(-0.5, 0.5, states.shape)
    columns = zip(sde.axes, states.T, strict=True)
    return np.stack([x if axis is None else axis.fold(x) for axis, x in columns], axis=1)


def _scouts(ensemble: Ensemble, anywhere: np.ndarray) -> Ensemble | None:
    """Chains from all over the box, which reveal a well that those from `x0` never reach."""
    seed = (*ensemble.seed, 1)
    scouts = Ensemble(ensemble.sde, ensemble.stepper, seed, ensemble.recorder, idle_tag=(0, 0))
    try:
        _settling.pilot(scouts, anywhere)
    except ConvergenceError:  # the box lies mostly outside the basin, which is why x0 was given
        return None
    scouts.start(scouts.states, ensemble.clock, ensemble.dtype)
    return scouts


def _count(
    ensemble: Ensemble, counter: Counter, steps: int, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bin whole periods; in the last, only as many chains as it takes to reach `steps`."""
    length, streams = ensemble.clock.steps_per_period, len(ensemble.devices)
    per_layer, groups = length // counter.layers, streams * counter.groups
    share = ensemble.chains // groups
    chain_periods = -(-steps // (length * groups))  # for each group
    whole, extra = divmod(chain_periods, share)
    last = ensemble.step + whole * length

    def tags(numbers: np.ndarray) -> np.ndarray:
        layer = (numbers + per_layer // 2) // per_layer % counter.layers
        return np.stack([layer, counter.groups * np.where(numbers < last, share, extra)], axis=1)

    total = (whole + (extra > 0)) * length
    counts = np.zeros(
        (streams, counter.groups, counter.layers, math.prod(counter.cells.shape)), np.int64
    )
    with progress_bar("Monte Carlo", total * ensemble.chains, "steps", progress) as bar:
        for start in range(
            0, total, _INT32 // share
        ):  # empty the int32 stores before they can fill
            stretch = min(total - start, _INT32 // share)
            ensemble.advance(stretch, tags, lambda n: bar.update(n * ensemble.chains))
            for summed, store in zip(counts, ensemble.stores, strict=True):
                summed += (
                    np.asarray(store).reshape(counter.layers, counter.groups, -1).swapaxes(0, 1)
                )
            ensemble.clear()
    return counts, np.full((groups, counter.layers), chain_periods * per_layer)
