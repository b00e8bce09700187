"""What the counting samplers share: their chains, their set-up, and the long run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import is_quasi_stationary
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise
from pfp_jax.sampling._absorbing_steps import FAMILY_SIZE, among_walls
from pfp_jax.sampling._advance import Recorder
from pfp_jax.sampling._bins import GROUPS
from pfp_jax.sampling._ensemble import STRETCH, Ensemble
from pfp_jax.sampling._exit_counts import Exits, split_exits, with_exits
from pfp_jax.sampling._prepare import Settled, Start, settle
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._streams import filling_chains, on_cpu, shard_count

INT32 = 2**31 - 1
_STEPS_PER_CHAIN = 2e5
"""Beyond those that fill a shard, chains are added only while burn-in stays a small share."""
_MAX_CPU_CHAINS = 8192
"""On one core, so that a block's noise and states stay in its cache."""
_BYTES_PER_CHAIN = 400
"""A rough allowance for a chain's state, its block of noise and its block of bins."""


@dataclass(frozen=True)
class Layout:
    """How chains are dealt out: to shards, and within each to independent groups."""

    shards: int
    groups: int
    """In each shard."""
    group_size: int

    @property
    def chains(self) -> int:
        return self.shards * self.groups * self.group_size

    @property
    def labels(self) -> Int[np.ndarray, " chains"]:
        """Of one shard's chains. A label modulo `groups` is the chain's group, and each group's
        chains lie together, so that its counts stay in the cache."""
        labels = np.arange(self.group_size * self.groups, dtype=np.int32)
        return labels.reshape(-1, self.groups).T.ravel()


def _default_chains_per_shard(steps: float) -> int:
    if not on_cpu():
        return filling_chains()
    wanted = 2 ** round(math.log2(max(steps / _STEPS_PER_CHAIN, 1)))
    return int(np.clip(wanted, filling_chains(), _MAX_CPU_CHAINS))


def enough_chains(sde: PeriodicSDE, chains: int | None) -> int | None:
    """The user's number of chains; by default, what a quasi-stationary density needs on a CPU."""
    is_left_to_us = chains is None and on_cpu() and is_quasi_stationary(sde)
    return max(GROUPS, shard_count()) * FAMILY_SIZE if is_left_to_us else chains


def deal_chains(chains: int | None, steps: int, shards: int) -> Layout:
    """At least `chains`, or by default as many as suit the device and the length of the run."""
    if chains is None:
        chains = shards * _default_chains_per_shard(steps / shards)
    groups = -(-GROUPS // shards)
    layout = Layout(shards, groups, -(-_checks.count("chains", chains) // (shards * groups)))
    needed, fix = float(_BYTES_PER_CHAIN * layout.chains), "Leave it out, or pass fewer."
    _checks.require_memory(needed, "`chains`", fix)
    _checks.require_device_memory(needed / shards, "`chains`", fix)
    return layout


def layout_for(chains: int | None, steps: int, checkpoint: Checkpoint) -> Layout:
    """The layout of a plain call, which is that of its checkpoint where the two may differ."""
    if chains is None and not on_cpu():  # a stored run may have had a smaller default
        chains = checkpoint.setting("chains")
    return deal_chains(chains, steps, shard_count(checkpoint))


def check_steps(steps: float) -> int:
    steps = _checks.count("steps", steps)
    _checks.work("steps", steps, "Run several jobs with different seeds, and merge them.")
    return steps


def layer_and_place(
    steps: Int[AnyArray, " n"], steps_per_layer: Int[AnyArray, ""], layers: int
) -> tuple[Int[AnyArray, " n"], Int[AnyArray, " n"]]:
    """The layer whose time is nearest to each step, and the step's place among that layer's."""
    layer, place = namespace(steps).divmod(steps + steps_per_layer // 2, steps_per_layer)
    return layer % layers, place


class Counted(NamedTuple):
    stores: Int[np.ndarray, "shards bins"]
    samples: Int[np.ndarray, "groups layers"]
    """How many each group took in each layer."""
    exits: Exits | None
    settings: dict[str, Any]
    settled: Settled


def count(
    sde: PeriodicSDE,
    grid: Grid,
    steps: int,
    recorder: Recorder,
    *,
    key: PRNGKeyArray,
    stepper: Stepper,
    layout: Layout,
    start: Start,
    checkpoint: Checkpoint,
    progress: bool,
    choose_stride: Callable[[Ensemble], int] = lambda _: 1,
) -> Counted:
    """Settle chains, and run them with a recorder whose tag is (layer, how many chains count)."""
    seed = _noise.seed_of(key)
    stepper = among_walls(sde, stepper, family_size=layout.group_size)
    recorder = with_exits(sde, recorder, grid.layers)
    ensemble = Ensemble(sde, stepper, seed, recorder, idle_tag=(0, 0), shards=layout.shards)
    checkpoint.expect(lambda: {"steps": steps})
    settled = settle(
        ensemble, grid, layout.chains, start, budget=steps, progress=progress, checkpoint=checkpoint
    )
    stride = choose_stride(ensemble)
    stores, samples = _tally(ensemble, layout, grid.layers, steps, stride, checkpoint, progress)
    settings = {"method": "monte-carlo", "steps": steps, "seed": seed, "stride": stride}
    stores, exits = split_exits(recorder, stores, samples, ensemble.clock.dt)
    return Counted(stores, samples, exits, settings | settled.settings, settled)


def _narrow_sum(
    first: Int[np.ndarray, "*shape"], second: Int[np.ndarray, "*shape"]
) -> Int[np.ndarray, "*shape"]:
    """Of counts, in the smallest signed type that is sure to hold it. On a grid large enough for
    memory to matter, that is seldom more than two bytes."""
    dtype = np.min_scalar_type(-int(first.max()) - int(second.max()) - 1)
    return np.add(first, second, dtype=dtype, casting="unsafe")


def _tally(
    ensemble: Ensemble,
    layout: Layout,
    layers: int,
    steps: int,
    stride: int,
    checkpoint: Checkpoint,
    progress: bool,
) -> tuple[Int[np.ndarray, "shards bins"], Int[np.ndarray, "all_groups layers"]]:
    """Count through whole periods; in the last, only as many chains as it takes to reach `steps`.

    One step in `stride` is counted, placed symmetrically within each layer. Returns each shard's
    summed store, and how many samples each group took in each layer.
    """
    steps_per_period, all_groups = ensemble.clock.steps_per_period, layout.shards * layout.groups
    steps_per_layer = steps_per_period // layers
    periods_per_group = -(-steps // (steps_per_period * all_groups))  # summed over its chains
    full_periods, last_size = divmod(periods_per_group, layout.group_size)
    first = ensemble.step
    last_period = first + full_periods * steps_per_period
    end = last_period + steps_per_period if last_size else last_period

    samples_per_layer = -(-steps_per_layer // stride)
    places = (np.arange(samples_per_layer) + 0.5) * steps_per_layer / samples_per_layer
    is_counted = np.zeros(steps_per_layer, bool)
    is_counted[places.astype(int)] = True

    def tags(numbers: Int[np.ndarray, " steps"]) -> Int[np.ndarray, "steps 2"]:
        layer, place = layer_and_place(numbers, steps_per_layer, layers)
        group_size = np.where(numbers < last_period, layout.group_size, last_size)
        return np.stack([layer, np.where(is_counted[place], layout.groups * group_size, 0)], axis=1)

    totals = np.zeros(ensemble.stores.shape, np.int8)
    if saved := checkpoint.saved("counting"):
        totals = _narrow_sum(totals, saved["counts"])
        ensemble.restore(saved)
    emptied_at = ensemble.step
    safe_steps = INT32 // layout.group_size  # even if all of a group stay in one bin
    stretch = min(STRETCH, safe_steps)

    def empty_stores() -> None:
        nonlocal emptied_at, totals
        if emptied_at != ensemble.step:
            totals = _narrow_sum(totals, ensemble.stores)
            ensemble.clear()
            emptied_at = ensemble.step

    def state() -> dict[str, Any]:
        empty_stores()
        return {"counts": totals, **ensemble.snapshot()}

    work, done = (end - first) * layout.chains, (ensemble.step - first) * layout.chains
    with (
        progress_bar("Monte Carlo", work, "steps", progress, done) as bar,
        checkpoint.stage("counting", state) as offer,
    ):

        def report(taken: int) -> None:
            bar.update(taken * layout.chains)
            if ensemble.step - emptied_at + stretch > safe_steps:
                empty_stores()
            offer()

        ensemble.advance(end - ensemble.step, tags, report, stretch)
        empty_stores()
    return totals, np.full((all_groups, layers), periods_per_group * samples_per_layer)
