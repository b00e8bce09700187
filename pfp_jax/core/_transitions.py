"""A record as its transitions: each sample paired with the next one in time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pfp_jax.core import _checks
from pfp_jax.core._observations import Observations, read_observations


class Transitions(NamedTuple):
    """The samples that are no gaps, by record and then by time."""

    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples dim"]
    places: Int[np.ndarray, "samples 2"]
    """The number of each sample's record, and its position there as it was given."""
    ends: Int[np.ndarray, " transitions"]
    """The samples that have another before them."""
    durations: Float[np.ndarray, " transitions"]
    gaps: int
    settings: dict[str, str]

    def describe(self, sample: int) -> str:
        record, position = self.places[sample]
        among = f" of record {record}" if self.places[-1, 0] else ""
        state = ", ".join(f"{value:.6g}" for value in self.states[sample])
        return f"observation {position}{among} (t={self.times[sample]:.6g}, x={state})"


def read_transitions(
    times: Any, states: Any, dim: int, unit: Any = None, origin: Any = None
) -> Transitions:
    """Time runs along the last axis of `times`. Any axes before it, or a list, hold records."""
    for name, value in (("times", times), ("states", states)):
        _checks.not_traced(name, value, "A record is read on the host: close over it.")
    parts = _read_parts(times, states, dim, unit, origin)
    columns: list[tuple[np.ndarray, ...]] = []
    for part in parts:
        length = next((size for size in part.gaps.shape[::-1] if size > 1), 1)
        rows = part.stamps.elapsed.reshape(-1, length), part.states.reshape(-1, length, dim)
        for elapsed, x, gaps in zip(*rows, part.gaps.reshape(-1, length), strict=True):
            kept = np.flatnonzero(~gaps)
            kept = kept[np.argsort(elapsed[kept], kind="stable")]
            places = np.column_stack([np.full_like(kept, len(columns)), kept])
            since = np.diff(elapsed[kept], prepend=np.nan)
            columns.append((float(part.stamps.start) + elapsed[kept], x[kept], places, since))
    t, x, places, since = map(np.concatenate, zip(*columns, strict=True))
    ends, missing = np.flatnonzero(~np.isnan(since)), np.sum([part.gaps.sum() for part in parts])
    record = Transitions(t, x, places, ends, since[ends], int(missing), parts[0].stamps.settings)
    _check(record)
    return record


def _read_parts(times: Any, states: Any, dim: int, unit: Any, origin: Any) -> list[Observations]:
    """Records in a list may differ in length. Dated ones share the earliest origin."""
    are_lists = isinstance(times, list | tuple) and isinstance(states, list | tuple)
    if not (are_lists and len(times) == len(states) > 0 and all(np.size(t) > 1 for t in times[:1])):
        return [read_observations(times, states, dim, unit=unit, origin=origin)]
    pairs = zip(times, states, strict=True)
    parts = [read_observations(*pair, dim, unit=unit, origin=origin) for pair in pairs]
    origins = {part.stamps.settings.get("origin", "") for part in parts}
    if origin is None and len(origins) > 1:
        return _read_parts(times, states, dim, unit, min(origins).split()[0])
    return parts


def _check(record: Transitions) -> None:
    if not len(record.ends):
        raise ValueError(
            f"`states` has too few samples: {len(record.times)} besides {record.gaps} gaps, and no "
            f"two in one record. A likelihood is made of the steps from each sample to the next."
        )
    if len(repeated := record.ends[record.durations == 0]):
        raise ValueError(
            f"`times` has {len(repeated)} repeated stamps: {record.describe(repeated[0])} has the "
            f"same time as {record.describe(repeated[0] - 1)}. Drop or average the duplicates. If "
            f"they belong to different records, pass a list of records."
        )
    if len(infinite := np.flatnonzero(np.isinf(record.states).any(axis=1))):
        raise ValueError(
            f"`states` must be finite, but {record.describe(infinite[0])} is not. Write NaN in its "
            f"place if it is a gap."
        )
