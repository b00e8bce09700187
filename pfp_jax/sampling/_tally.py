"""What the counting samplers share: their set-up, and the long run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise
from pfp_jax.sampling._bins import GROUPS
from pfp_jax.sampling._ensemble import STRETCH, Ensemble, Recorder
from pfp_jax.sampling._prepare import Settled, settle
from pfp_jax.sampling._steps import choose_stepper
from pfp_jax.sampling._streams import on_cpu, shard_count

INT32 = 2**31 - 1


def shard_groups() -> int:
    """How many independent groups of chains each shard has."""
    return -(-GROUPS // shard_count())


def _chain_numbers(chains: int | None, steps: int) -> Int[np.ndarray, " chains"]:
    """Labels for one shard's chains: enough to fill the vector units, but few enough that burn-in
    stays a small share. A label modulo the groups is the chain's group, and each group's chains
    lie together, so that its counts stay in the cache."""
    shards, groups = shard_count(), shard_groups()
    if chains is None:
        share = 2 ** round(math.log2(max(steps / shards / 2e5, 1)))
        chains = shards * int(np.clip(share, 512, 8192 if on_cpu() else 65536))
    per_group = -(-_checks.count("chains", chains) // (shards * groups))
    require_memory(400.0 * per_group * shards * groups, "`chains`", "Leave it out, or pass fewer.")
    return np.arange(per_group * groups, dtype=np.int32).reshape(-1, groups).T.ravel()


class Counted(NamedTuple):
    stores: Int[np.ndarray, "shards bins"]
    samples: Int[np.ndarray, "groups layers"]
    """How many each group took in each layer."""
    settings: dict[str, Any]
    settled: Settled


def count(
    sde: PeriodicSDE,
    grid: Grid,
    steps: float,
    recorder: Callable[[Int[np.ndarray, " chains"]], Recorder],
    identity: Callable[[], dict[str, Any]],
    stride: Callable[[Ensemble], int] = lambda _: 1,
    *,
    key: Any,
    scheme: Any,
    increments: str,
    chains: int | None,
    checkpoint: Checkpoint,
    progress: bool,
    **start: Any,
) -> Counted:
    """Settle chains, and run them with the recorder for their labels.

    `identity` is what a checkpoint must share with this run, and `start` goes to `settle`.
    """
    steps, seed = _checks.count("steps", steps), _noise.seed_of(_checks.random_key(key))
    _checks.work("steps", steps, "Run several jobs with different seeds, and merge them.")
    labels = _chain_numbers(chains, steps)
    stepper = choose_stepper(sde, scheme, increments)
    ensemble = Ensemble(sde, stepper, seed, recorder(labels), idle_tag=(0, 0))
    checkpoint.expect(lambda: identity() | {"steps": steps})
    shared: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
    settled = settle(ensemble, grid, len(labels) * shard_count(), budget=steps, **start, **shared)
    every = stride(ensemble)
    settings = {"method": "monte-carlo", "steps": steps, "seed": seed, "stride": every}
    counts = _tally(ensemble, grid.layers, shard_groups(), steps, stride=every, **shared)
    return Counted(*counts, settings | settled.settings, settled)


def _tally(
    ensemble: Ensemble,
    layers: int,
    groups: int,
    steps: int,
    progress: bool,
    checkpoint: Checkpoint,
    stride: int,
) -> tuple[Int[np.ndarray, "shards bins"], Int[np.ndarray, "all_groups layers"]]:
    """Count through whole periods; in the last, only as many chains as it takes to reach `steps`.

    The recorder's tag is (layer, how many chains count), and each shard has `groups` groups of
    chains. One step in `stride` is counted, placed symmetrically within each layer. Returns each
    shard's summed store, and how many samples each group took in each layer.
    """
    length, shards = ensemble.clock.steps_per_period, ensemble.shards
    per_layer, share = length // layers, ensemble.chains // (shards * groups)
    chain_periods = -(-steps // (length * shards * groups))  # for each group
    whole, extra = divmod(chain_periods, share)
    last = ensemble.step + whole * length
    looks = -(-per_layer // stride)
    counted = np.zeros(per_layer, bool)
    counted[((np.arange(looks) + 0.5) * per_layer / looks).astype(int)] = True

    def tags(numbers: np.ndarray) -> np.ndarray:
        layer, within = np.divmod(numbers + per_layer // 2, per_layer)
        chains = groups * np.where(numbers < last, share, extra) * counted[within]
        return np.stack([layer % layers, chains], axis=1)

    first, total = ensemble.step, (whole + (extra > 0)) * length
    counts = np.zeros(ensemble.stores.shape, np.int64)
    if saved := checkpoint.saved("counting"):
        counts += saved["counts"]
        ensemble.restore(saved)
    emptied = ensemble.step

    def empty_stores() -> None:
        nonlocal emptied
        if emptied != ensemble.step:
            np.add(counts, ensemble.stores, out=counts)
            ensemble.clear()
            emptied = ensemble.step

    def state() -> dict[str, Any]:
        empty_stores()
        return {
            "counts": counts.astype(np.min_scalar_type(-int(counts.max()) - 1)),
            **ensemble.snapshot(),
        }

    done = (ensemble.step - first) * ensemble.chains
    with (
        progress_bar("Monte Carlo", total * ensemble.chains, "steps", progress, done) as bar,
        checkpoint.stage("counting", state) as offer,
    ):

        def report(taken: int) -> None:
            bar.update(taken * ensemble.chains)
            if (ensemble.step - emptied + STRETCH) * share > INT32:  # before an int32 can fill
                empty_stores()
            offer()

        ensemble.advance(first + total - ensemble.step, tags, report)
        empty_stores()
    return counts, np.full((shards * groups, layers), chain_periods * looks)
