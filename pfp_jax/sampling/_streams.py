"""Where sampling kernels run: one stream of work for each core, or for each accelerator."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from pfp_jax._devices import cores, in_threads

T = TypeVar("T")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Every core already has a stream. Splitting each small loop across cores only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def stream_devices() -> list[Any]:
    """The device of each stream. XLA runs a loop on one core, so each core gets a stream."""
    devices = jax.local_devices()
    if on_cpu():
        return [devices[stream % len(devices)] for stream in range(cores())]
    return devices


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
    return {"compiler_options": dict(filter(lambda item: _is_known(*item), options.items()))}


@functools.cache
def compiled(kernel: Callable[..., T]) -> Callable[..., T]:
    """Jit a kernel that may overwrite all its arguments but the first."""
    tuning = cpu_tuning(_CPU_OPTIONS)
    return eqx.filter_jit(kernel, donate="all-except-first", **tuning)


def on_streams(work: Callable[[int], T], devices: Sequence[Any], dtype: Any) -> list[T]:
    """Run `work(stream)` for all streams at once, passing on JAX's per-thread settings."""
    x64 = dtype == np.float64 or bool(jax.config.read("jax_enable_x64"))

    if dtype == np.float64 and jax.default_backend() == "tpu":
        devices = jax.local_devices(backend="cpu")[:1] * len(devices)

    def run(stream: int) -> T:
        with jax.default_device(devices[stream]), jax.enable_x64(x64):
            return jax.block_until_ready(work(stream))

    return in_threads(run, range(len(devices)))
