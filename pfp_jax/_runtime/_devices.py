"""What the machine offers: cores, memory and float64."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil
import threadpoolctl

T = TypeVar("T")


def cores() -> int:
    """The cores this process may use, which a batch scheduler may have restricted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map over all cores. It pays for XLA, SuperLU and sparse products, which release the GIL."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's idle threads spin, and would take the cores from `in_threads`."""
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        yield


def memory_limit() -> int:
    """Bytes of memory, within any limit that a container sets."""
    limit = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    return limit


def device_memory_limit() -> int:
    """Bytes that JAX may allocate on the device that computes here; on a CPU, `memory_limit()`."""
    device = jax.config.jax_default_device
    if device is None or isinstance(device, str):  # a string names a platform
        device = jax.local_devices(backend=device)[0]
    statistics = device.memory_stats() or {}  # a CPU device keeps none
    return int(statistics.get("bytes_limit") or memory_limit())


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 for this block alone, on the CPU if the accelerator is a TPU."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
