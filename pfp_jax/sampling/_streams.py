"""Where sampling kernels run: one stream of work for each core, or for each accelerator."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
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


def stream_devices(dtype: Any = np.float32) -> list[Any]:
    """The device of each stream. XLA runs a loop over time on one core, so each core gets its own."""
    if on_cpu() or (dtype == np.float64 and jax.default_backend() == "tpu"):
        devices = jax.local_devices(backend="cpu")
        return [devices[stream % len(devices)] for stream in range(cores())]
    return jax.local_devices()


@functools.cache
def compiled(kernel: Callable[..., T]) -> Callable[..., T]:
    """Jit a kernel that may overwrite all its arguments but the first."""
    tuning = {"compiler_options": _CPU_OPTIONS} if on_cpu() else {}
    return eqx.filter_jit(kernel, donate="all-except-first", **tuning)  # type: ignore[call-overload]


@contextlib.contextmanager
def _placed(device: Any, x64: bool) -> Iterator[None]:
    with jax.default_device(device), jax.enable_x64(x64):
        yield


def on_streams(work: Callable[[int], T], devices: Sequence[Any], dtype: Any) -> list[T]:
    """Run `work(stream)` for all streams at once. JAX's settings are per thread, so pass them on."""
    x64 = dtype == np.float64 or bool(jax.config.read("jax_enable_x64"))

    def run(stream: int) -> T:
        with _placed(devices[stream], x64):
            return jax.block_until_ready(work(stream))

    return in_threads(run, range(len(devices)))
