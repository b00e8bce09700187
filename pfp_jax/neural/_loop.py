"""The driver of both training methods: rounds of steps, their history, and the best network."""

import enum
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, SupportsFloat, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree, Shaped

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._arrays import AnyArray, is_traced, read_only
from pfp_jax._runtime._checkpoint import Checkpoint, prefixed, under
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core._results import Record
from pfp_jax.sampling._streams import cpu_tuning

T = TypeVar("T")

# XLA's library fusions halve the speed of the sums over noise directions.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
CHUNK = 2048
"""Points that pass through a network at once, which bounds the memory of its activations."""


@functools.cache
def compiled(kernel: Callable[..., T]) -> Callable[..., T]:
    """The kernel under `jit`, with its products in full float32 on any device."""

    @functools.wraps(kernel)
    def at_full_precision(*arguments: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return kernel(*arguments)

    return eqx.filter_jit(at_full_precision, **cpu_tuning(_CPU_OPTIONS))


def in_chunks(
    kernel: Callable[[PyTree, Array], Array],
    given: PyTree,
    rows: Float[AnyArray, "rows n"],
    size: int = CHUNK,
) -> Float[AnyArray, "rows ..."]:
    """`kernel(given, rows)` in float32; if plain, in equal chunks so that it compiles once."""
    single = rows.astype(np.float32)
    if is_traced(given, rows):
        return eqx.filter_jit(kernel)(given, single).astype(jnp.result_type(rows))
    padding = -len(rows) % size if len(rows) else size
    chunks = np.pad(single, ((0, padding), (0, 0))).reshape(-1, size, rows.shape[1])
    with jax.ensure_compile_time_eval():  # the caller may be inside jit
        parts = [compiled(kernel)(given, chunk) for chunk in chunks]
    return np.concatenate(parts, dtype=float)[: len(rows)]


class Stream(enum.IntEnum):
    """The independent streams of random numbers that a seed gives to training."""

    DATA = 1
    BATCHES = 2
    """Each round has its own, so that a resumed run needs no generator's state."""
    WEIGHTS = 3


class State(NamedTuple):
    model: PyTree
    optimiser: optax.OptState


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _map_arrays(function: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def on_all_devices(kernel: Callable[..., State], shared: tuple[Any, ...], batches: PyTree) -> State:
    """`kernel(*shared, batches)`, with the second axis of `batches` sharded over every device.

    The compiler adds the sum of the gradients across devices. The result is on the host.
    """
    if jax.device_count() > 1:
        mesh = Mesh(np.array(jax.devices()), ("shard",))

        def put(spec: PartitionSpec, array: Any) -> jax.Array:
            array = np.asarray(array)
            return jax.make_array_from_callback(
                array.shape, NamedSharding(mesh, spec), array.__getitem__
            )

        shared = _map_arrays(functools.partial(put, PartitionSpec()), shared)
        batches = _map_arrays(functools.partial(put, PartitionSpec(None, "shard")), batches)
        kernel = _replicating(kernel, NamedSharding(mesh, PartitionSpec()))
    return _map_arrays(np.asarray, compiled(kernel)(*shared, batches))


@functools.cache
def _replicating(kernel: Callable[..., State], everywhere: NamedSharding) -> Callable[..., State]:
    return lambda *arguments: eqx.filter_shard(kernel(*arguments), everywhere)


def named_arrays(tree: PyTree) -> dict[str, Shaped[np.ndarray, "..."]]:
    """The arrays of a pytree, by their number within it."""
    leaves = filter(eqx.is_array, jax.tree.leaves(tree))
    return {str(number): np.asarray(leaf) for number, leaf in enumerate(leaves)}


def with_arrays(tree: T, arrays: Mapping[str, Shaped[np.ndarray, "..."]]) -> T:
    """The inverse of `named_arrays`, given a pytree of the same form."""
    numbers = itertools.count()
    return _map_arrays(lambda _: arrays[str(next(numbers))], tree)


class Outcome(NamedTuple):
    model: PyTree
    """The one with the least "loss"."""
    history: Record
    best: int
    """Its place in the history, which starts with the untrained network."""
    warnings: list[str]


def run_rounds(
    state: State,
    advance: Callable[[State, int], State],
    measure: Callable[[PyTree], Mapping[str, SupportsFloat]],
    steps: list[int],
    progress: bool,
    checkpoint: Checkpoint,
    stage: str = "training",
) -> Outcome:
    """`advance` through rounds of so many steps, and `measure` the model after each."""
    state = _map_arrays(np.asarray, state)
    history = {name: [float(value)] for name, value in measure(state.model).items()}
    best_model, warnings = state.model, []
    saved = checkpoint.saved(stage)
    if saved:
        state, best_model = with_arrays((state, best_model), under("arrays", saved))
        history = {name: saved[name].tolist() for name in history}

    def snapshot() -> dict[str, Any]:
        return prefixed("arrays", named_arrays((state, best_model))) | history

    def row_of(model: PyTree) -> dict[str, float]:
        """The first process's values hold for all, so that all stop together."""
        found = measure(model)
        row = _hosts.gather([float(found[name]) for name in history])[0]
        return dict(zip(history, row.tolist(), strict=True))

    # Measured anew, since another release may have saved losses on other held-out points.
    least = np.nan_to_num(row_of(best_model)["loss"], nan=np.inf)
    best = int(np.argmin(np.nan_to_num(history["loss"], nan=np.inf)))
    first = len(history["loss"]) - 1
    with (
        progress_bar("training", sum(steps), "steps", progress, sum(steps[:first])) as bar,
        checkpoint.stage(stage, snapshot) as offer,
    ):
        for number in range(first, len(steps)):
            trial = advance(state, number)
            row = row_of(trial.model)
            if not np.isfinite(list(row.values())).all():
                warnings.append(
                    f"The loss became infinite or NaN by step {sum(steps[: number + 1])}, so "
                    f"training stopped and kept the network of step {sum(steps[:best])}. Check "
                    f"that the model is smooth, or call pfp.train with a smaller learning rate."
                )
                break
            for name, value in row.items():
                history[name].append(value)
            state = trial
            if row["loss"] < least:
                best_model, best, least = trial.model, number + 1, row["loss"]
            bar.set_postfix(loss=f"{history['loss'][-1]:.3g}", refresh=False)
            bar.update(steps[number])
            offer()
    columns = {"step": np.cumsum([0, *steps])[: len(history["loss"])], **history}
    record = Record(**{name: read_only(np.array(values)) for name, values in columns.items()})
    return Outcome(_map_arrays(jnp.asarray, best_model), record, best, warnings)
