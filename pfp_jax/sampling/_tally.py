"""The long run of a counting sampler."""

import numpy as np
from jaxtyping import Int

from pfp_jax._progress import progress_bar
from pfp_jax.sampling._ensemble import Ensemble

INT32 = 2**31 - 1


def tally(
    ensemble: Ensemble, layers: int, groups: int, steps: int, progress: bool, stride: int = 1
) -> tuple[Int[np.ndarray, "streams bins"], Int[np.ndarray, "all_groups layers"]]:
    """Count through whole periods; in the last, only as many chains as it takes to reach `steps`.

    The recorder's tag is (layer, how many chains count), and each stream has `groups` groups of
    chains. One step in `stride` is counted, placed symmetrically within each layer. Returns each
    stream's summed store, and how many samples each group took in each layer.
    """
    length, streams = ensemble.clock.steps_per_period, len(ensemble.devices)
    per_layer, share = length // layers, ensemble.chains // (streams * groups)
    chain_periods = -(-steps // (length * streams * groups))  # for each group
    whole, extra = divmod(chain_periods, share)
    last = ensemble.step + whole * length
    looks = -(-per_layer // stride)
    counted = np.zeros(per_layer, bool)
    counted[((np.arange(looks) + 0.5) * per_layer / looks).astype(int)] = True

    def tags(numbers: np.ndarray) -> np.ndarray:
        layer, within = np.divmod(numbers + per_layer // 2, per_layer)
        chains = groups * np.where(numbers < last, share, extra) * counted[within]
        return np.stack([layer % layers, chains], axis=1)

    total = (whole + (extra > 0)) * length
    counts = np.zeros((streams, len(ensemble.stores[0])), np.int64)
    with progress_bar("Monte Carlo", total * ensemble.chains, "steps", progress) as bar:
        for start in range(0, total, INT32 // share):  # empty the int32 stores before they can fill
            stretch = min(total - start, INT32 // share)
            ensemble.advance(stretch, tags, lambda n: bar.update(n * ensemble.chains))
            for summed, store in zip(counts, ensemble.stores, strict=True):
                summed += np.asarray(store)
            ensemble.clear()
    return counts, np.full((streams * groups, layers), chain_periods * looks)
