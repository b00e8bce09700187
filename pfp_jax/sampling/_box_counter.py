"""Counting visits to a few cells of a grid, through a hash table."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Int, UInt32

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.sampling import _noise
from pfp_jax.sampling._advance import Columns, Recorder, changed_if
from pfp_jax.sampling._bins import Cells, add_visits

_SLOTS_PER_BOX = 16
"""At least, so that most slots are empty and few boxes share one."""
_KEY_FACTOR = np.uint32(0x9E3779B1)
"""A prime near 2³² over the golden ratio, the usual factor of a multiplicative hash."""
_FILTER_FACTOR = np.uint32(0x85EBCA6B)
"""Any odd number with well-mixed bits would do. This one is from MurmurHash3."""
_FILTER_FIELDS = (7, 12, 17, 22, 27)
"""Where five numbers of five bits start in a word. Its high bits are the best mixed."""


def _hash(numbers: Sequence[UInt32[AnyArray, " n"]]) -> tuple[UInt32[AnyArray, " n"], ...]:
    """From a cell's numbers along each axis: a key, and a word with up to five bits set."""
    key = numbers[0] + np.uint32(1)
    for number in numbers[1:]:
        key = key * _KEY_FACTOR + number
    key = _noise.mix(key)
    other = key * _FILTER_FACTOR
    bits = [np.uint32(1) << ((other >> shift) & 31) for shift in _FILTER_FIELDS]
    return key, functools.reduce(operator.or_, bits)


class BoxCounter(Recorder[Array]):
    """A recorder that looks each state up in a hash table of the wanted cells of its layer.

    Each slot has a Bloom filter of one word. Hits are rare in many dimensions, so most steps end
    after that one look-up.
    """

    cells: Cells
    chains: Int[AnyArray, " chains"]
    """One shard's labels."""
    first_slot: UInt32[AnyArray, " layers"]
    slot_mask: UInt32[AnyArray, " layers"]
    filters: UInt32[AnyArray, " slots"]
    members: Int[AnyArray, "depth slots"]
    """The boxes of each slot, padded with −1."""
    boxes: UInt32[AnyArray, "dim boxes"]
    groups: int = eqx.field(static=True)

    def __init__(
        self,
        cells: Cells,
        boxes: Int[np.ndarray, "boxes 1+dim"],
        layers: int,
        chains: Int[np.ndarray, " chains"],
        groups: int,
    ) -> None:
        self.cells, self.chains, self.groups = cells, chains, groups
        layer, self.boxes = boxes[:, 0], boxes[:, 1:].T.astype(np.uint32)
        least_sizes = _SLOTS_PER_BOX * np.bincount(layer, minlength=layers) + 1
        sizes = 2 ** np.ceil(np.log2(least_sizes)).astype(int)  # so that a mask picks a slot
        self.first_slot = (np.cumsum(sizes) - sizes).astype(np.uint32)
        self.slot_mask = (sizes - 1).astype(np.uint32)
        key, bits = _hash(list(self.boxes))
        slot = self.first_slot[layer] + (key & self.slot_mask[layer])
        self.filters = np.zeros(sizes.sum(), np.uint32)
        np.bitwise_or.at(self.filters, slot, bits)
        order = np.argsort(slot)
        depth = np.arange(len(slot)) - np.searchsorted(slot[order], slot[order])
        self.members = np.full((depth.max() + 1, sizes.sum()), -1, np.int32)
        self.members[depth, slot[order]] = order

    @property
    def nbytes(self) -> int:
        """Of the table and one store."""
        return sum(array.nbytes for array in (*jax.tree.leaves(self), self.empty(0, np.int32)))

    def empty(self, chains: int, dtype: DTypeLike) -> Int[np.ndarray, " bins"]:
        return np.zeros(self.groups * self.boxes.shape[1], np.int32)

    def note(self, store: Array, columns: Columns, tag: Int[Array, "2"], row: Array) -> Array:
        numbers = self.cells.along_axes(columns)
        slot, _ = self._look_up(numbers, tag[0])
        return add_visits(store, self._bins(numbers, slot, tag[1]))

    def note_on_cpu(
        self, store: Array, columns: Columns, tag: Int[Array, "2"], row: Array
    ) -> Array:
        def nothing() -> tuple[Array, Array]:
            return jnp.bool(False), jnp.full_like(self.chains, -1)

        def search() -> tuple[Array, Array]:
            numbers = self.cells.along_axes(columns)
            slot, may_hit = self._look_up(numbers, tag[0])
            return lax.cond(
                may_hit.any(), lambda: (jnp.bool(True), self._bins(numbers, slot, tag[1])), nothing
            )

        has_hits, bins = lax.cond(tag[1] > 0, search, nothing)
        return changed_if(has_hits, lambda kept: add_visits(kept, bins), store)

    def _look_up(
        self, numbers: list[Array], layer: Int[Array, ""]
    ) -> tuple[UInt32[Array, " chains"], Bool[Array, " chains"]]:
        """Each state's slot, and whether it passes that slot's filter."""
        key, bits = _hash(numbers)
        slot = self.first_slot[layer] + (key & self.slot_mask[layer])
        return slot, (self.filters.at[slot].get(mode="promise_in_bounds") & bits) == bits

    def _bins(self, numbers: list[Array], slot: Array, counted: Array) -> Int[Array, " chains"]:
        """Each state's bin, or −1 if it is in no box or its chain does not count."""
        found = jnp.full_like(self.chains, -1)
        for members in self.members:
            box = members[slot]
            same = [cell == wanted[box] for cell, wanted in zip(numbers, self.boxes, strict=True)]
            found = jnp.where(functools.reduce(operator.and_, same, box >= 0), box, found)
        bins = found * self.groups + self.chains % self.groups
        return jnp.where((found >= 0) & (self.chains < counted), bins, -1)
