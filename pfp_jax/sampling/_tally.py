"""The long run of a counting sampler."""

from typing import Any

import numpy as np
from jaxtyping import Int

from pfp_jax._checkpoint import Checkpoint
from pfp_jax._progress import progress_bar
from pfp_jax.sampling._ensemble import STRETCH, Ensemble

INT32 = 2**31 - 1


def tally(
    ensemble: Ensemble,
    layers: int,
    groups: int,
    steps: int,
    progress: bool,
    checkpoint: Checkpoint,
    stride: int = 1,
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
