"""Where sampling kernels run.

Work is cut into *shards*: one for each device of each process. A *stream* is a thread that drives
some shards through `jax.shard_map`. XLA runs a loop on one core, so a process with a single CPU
device instead gets a stream, with one shard, for each core. Shards exchange nothing as they run.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import DTypeLike

from pfp_jax._runtime import _backend, _hosts
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._devices import cores, in_threads, visible_cores

T = TypeVar("T")
Device: TypeAlias = jax.Device  # type: ignore[valid-type]

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # in bits: the widest units, where a CPU has them
    # Every core already has a stream. Splitting each small loop across cores only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_SHARDED = PartitionSpec("shard")
_MAX_STREAMS = 32
"""XLA runs no more calls than this at once on one CPU device, so more would only take memory."""
SHARDS_SETTING = "shards (cores or devices)"
"""The name under which a checkpoint keeps `shard_count`."""
CPU_FILLING_CHAINS = 512
"""Enough that a core's vector units work, rather than the loops around them."""
_ACCELERATOR_FILLING_CHAINS = 2**16
"""A large GPU has some ten thousand cores, and needs several threads on each to hide latency."""


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def filling_chains() -> int:
    """The fewest chains that keep one shard busy."""
    return CPU_FILLING_CHAINS if on_cpu() else _ACCELERATOR_FILLING_CHAINS


def full_precision() -> AbstractContextManager[Any]:
    """Trace products in float32, where a GPU's default is TF32 and a TPU's is bfloat16."""
    return jax.default_matmul_precision("highest")


class Stream(NamedTuple):
    number: int
    """Among the streams of all processes."""
    devices: tuple[Device, ...]

    def put(self, tree: T) -> T:
        """Copy arrays to the devices, split along their first axis."""
        sharding = NamedSharding(_mesh(self.devices), _SHARDED)
        place = self.devices[0] if len(self.devices) == 1 else sharding
        return jax.device_put(tree, place, may_alias=False)

    def run(self, kernel: Callable[[Any, T], T], given: Any, state: T) -> T:
        """`kernel(given, state)` on each shard of the state, which it may overwrite."""
        mesh_devices = self.devices if len(self.devices) > 1 else ()  # one device needs no mesh
        return jax.block_until_ready(compiled(kernel, mesh_devices)(given, state))


def _has_stream_per_core() -> bool:
    return on_cpu() and jax.local_device_count() == 1


def local_streams(dtype: DTypeLike = np.float32, shards: int | None = None) -> list[Stream]:
    """This process's streams. Every process has as many, of the same size.

    `shards` is a result of `shard_count`, by default the one with no checkpoint.
    """
    devices, count = tuple(jax.local_devices()), 1
    if _has_stream_per_core() and shards is not None:
        count = shards // jax.process_count()
    elif _has_stream_per_core():
        count = min(int(_hosts.gather(cores()).min()), _MAX_STREAMS)
    elif dtype == np.float64 and jax.default_backend() == "tpu":  # which has no float64
        cpu = _backend.cpu_device("Sampling in float64, which a TPU lacks,")
        devices, count = (cpu,), len(devices)
    if len(set(_hosts.gather(len(devices)))) > 1:
        raise ValueError(
            "The processes of this job have different numbers of devices. Give each the same."
        )
    return [Stream(jax.process_index() * count + i, devices) for i in range(count)]


def shard_count(checkpoint: Checkpoint | None = None) -> int:
    """Over all processes.

    Release 0.1 ran a stream on every visible core, with no cap and whatever the quota. A
    checkpoint that was made so keeps its own number.
    """
    stored = None if checkpoint is None else checkpoint.setting(SHARDS_SETTING)
    if stored is not None and _has_stream_per_core():
        streams, uneven = divmod(stored, jax.process_count())
        visible = _hosts.gather(visible_cores()).min()
        if not uneven and (streams > _MAX_STREAMS or streams == visible):
            return stored
    return jax.process_count() * sum(len(stream.devices) for stream in local_streams())


def _mesh(devices: Sequence[Device]) -> Mesh:
    return Mesh(np.array(devices), ("shard",))


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and an unknown one is an error."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_tuning(options: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments for `jit` that apply compiler options on the CPU, and nowhere else."""
    if not on_cpu():
        return {}
    known = {option: value for option, value in options.items() if _is_known(option, value)}
    return {"compiler_options": known}


def sharded(kernel: Callable[[Any, T], T], devices: Sequence[Device]) -> Callable[[Any, T], T]:
    """The kernel on every device: with all of its first argument, and a part of its second."""

    def on_all(given: Any, state: T) -> T:
        arrays, rest = eqx.partition(given, eqx.is_array)
        return jax.shard_map(
            lambda arrays, state: kernel(eqx.combine(arrays, rest), state),
            mesh=_mesh(devices),
            in_specs=(PartitionSpec(), _SHARDED),
            out_specs=_SHARDED,
            check_vma=False,  # a model's own loops need not declare what varies between shards
        )(arrays, state)

    return on_all


@functools.cache
def compiled(kernel: Callable[[Any, T], T], devices: tuple[Device, ...]) -> Callable[[Any, T], T]:
    kernel = sharded(kernel, devices) if devices else kernel
    return eqx.filter_jit(kernel, donate="all-except-first", **cpu_tuning(_CPU_OPTIONS))


def on_streams(work: Callable[[int], T], streams: Sequence[Stream], dtype: DTypeLike) -> list[T]:
    """Run `work(i)` for each of the streams at once, passing on JAX's per-thread settings."""
    x64 = dtype == np.float64 or bool(jax.config.read("jax_enable_x64"))

    def run(index: int) -> T:
        with jax.enable_x64(x64):
            return work(index)

    return in_threads(run, range(len(streams)))
