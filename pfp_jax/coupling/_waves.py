"""Running any number of pairs as waves of batches, one batch for each stream."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pfp_jax._progress import progress_bar
from pfp_jax.coupling._batch import Batch, Setup, capacity
from pfp_jax.sampling._streams import on_streams, stream_devices

GROUPS = {False: 256, True: 32}
"""Independent groups without and with splitting, where each must be too large to die out."""


class Rows:
    """Hands out the rows of an endless series of arrays."""

    def __init__(self, arrays: Iterator[np.ndarray]) -> None:
        self._arrays, self._spare = arrays, next(arrays)

    def take(self, count: int) -> np.ndarray:
        parts, size = [self._spare], len(self._spare)
        while size < count:
            parts.append(next(self._arrays))
            size += len(parts[-1])
        rows, self._spare = np.split(np.concatenate(parts), [count])
        return rows


def run_waves(
    setup: Setup,
    seed: tuple[int, ...],
    sources: tuple[Rows, Rows],
    pairs: int,
    last_step: int,
    depth: float | None,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, dict[str, Any]]:
    """Run waves of one batch a stream. Returns steps, groups, weights, last step and work."""
    split = depth is not None
    devices = stream_devices()[: min(pairs, GROUPS[split])]
    events, live, computed, blown_up = [], 0, 0, 0
    total = pairs * -math.log10(depth) if depth else pairs
    with progress_bar("coupling", total, "pair-decades" if split else "pairs", progress) as bar:

        def report(before: float, after: float) -> None:
            done = (
                pairs / len(devices) * math.log10(before / after)
                if split and after
                else before - after
            )
            bar.update(min(done, total - bar.n))

        for wave in np.array_split(np.arange(pairs), -(-pairs // (capacity() * len(devices)))):
            states = np.hstack([source.take(len(wave)) for source in sources])
            groups = (wave % GROUPS[split]).astype(np.uint8)
            owner = (groups if split else wave) % len(devices)  # clones stay with their group
            batches = [
                Batch(
                    setup,
                    (*seed, 3, int(wave[0]), s),
                    states[owner == s],
                    groups[owner == s],
                    split,
                )
                for s in range(len(devices))
            ]
            _run_together(batches, devices, setup, last_step, depth or 0.0, report)
            if split:  # all groups must be known up to the same time
                last_step = max(batch.step for batch in batches)
                _run_together(batches, devices, setup, last_step, 0.0, report)
            for batch in batches:
                events.append(batch.finish())
                live, computed = live + batch.live_steps, computed + batch.computed_steps
                blown_up += batch.blown_up
    steps, groups, weights = map(np.concatenate, zip(*events, strict=True))
    return (
        steps,
        groups,
        weights,
        last_step,
        {"blown_up": blown_up, "pair_steps": live, "efficiency": live / computed},
    )


def _run_together(
    batches: list[Batch],
    devices: list[Any],
    setup: Setup,
    horizon: int,
    floor: float,
    report: Callable[[float, float], None],
) -> None:
    """Run every stream, returning here now and then so that Ctrl-C is heard."""
    while any(batch.step < horizon and batch.survival > floor for batch in batches):
        on_streams(
            lambda s: batches[s].run(horizon, floor, report, seconds=2.0), devices, setup.dtype
        )
