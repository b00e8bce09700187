"""What the machine offers: cores, memory and float64."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import psutil
import threadpoolctl

from pfp_jax._runtime import _backend, _cgroups, _hosts, _scheduler

T = TypeVar("T")


def _override(name: str, kind: Callable[[str], float], example: str) -> float | None:
    """The positive number in an environment variable, if that is set."""
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    with contextlib.suppress(ValueError):
        if 0 < kind(text) < math.inf:
            return kind(text)
    raise ValueError(
        f"The environment variable {name} must be {example}, but is {text!r}. Correct or unset it."
    )


def visible_cores() -> int:
    """Those on which this process may run, whatever share of their time it has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cores() -> int:
    """The cores to use: PFP_CORES, or as many as the affinity, any quota and Slurm allow."""
    if chosen := _override("PFP_CORES", int, "a whole number of cores, such as 4"):
        return int(chosen)
    available = visible_cores()
    quotas = [math.ceil(quota) for quota in _cgroups.cpu_quotas()]
    return min(available, _scheduler.cores_per_task() or available, *quotas)


@functools.cache
def _helpers(count: int) -> ThreadPoolExecutor:
    """Kept, since starting threads would cost a short call more than its work."""
    return ThreadPoolExecutor(count, "pfp")


def in_threads(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map over all cores. It pays for XLA, SuperLU and sparse products, which release the GIL.

    The caller takes items too, and waits for no helper that has yet to start. So calls may nest.
    """
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after an error, nobody starts another item

    others = cores() - 1 if len(waiting) > 1 else 0
    helpers = [_helpers(others).submit(work) for _ in range(min(others, len(waiting) - 1))]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


@contextlib.contextmanager
def one_ahead(make: Callable[[int], T], count: int) -> Iterator[Callable[[int], T]]:
    """`make` for numbers below `count`. Another thread makes the next while one is in use."""
    coming: dict[int, Future[T]] = {}
    with ThreadPoolExecutor(1) as thread:

        def take(number: int) -> T:
            made = coming.pop(number).result() if number in coming else make(number)
            if number + 1 < count:
                coming[number + 1] = thread.submit(make, number + 1)
            return made

        yield take


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Found once: the search reads the process's memory map, which each compilation lengthens."""
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's idle threads spin, and would take the cores from XLA and from `in_threads`."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def memory_limit() -> int:
    """Bytes of memory for this process: PFP_MEMORY_GB, or its share of the tightest limit.

    The limits are the machine's, Slurm's and those of the control groups. The tasks of one node
    share them all, except that of a group which Slurm made for one task.
    """
    if chosen := _override("PFP_MEMORY_GB", float, "a number of gigabytes, such as 7.5"):
        return int(chosen * 1e9)
    tasks = max(_scheduler.tasks_on_node(), _hosts.processes_on_host())
    total = psutil.virtual_memory().total
    shares = [min(total, _scheduler.memory_on_node() or total) // tasks]
    for group, limit in _cgroups.memory_limits().items():
        shares.append(limit if group.name.startswith("task_") else limit // tasks)
    return min(shares)


def device_memory_limit() -> int:
    """Bytes that JAX may allocate on the device that computes here; on a CPU, `memory_limit()`."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None or isinstance(device, str):  # a string names a platform
        device = jax.local_devices(backend=device)[0]
    statistics = device.memory_stats() or {}  # a CPU device keeps none
    return int(statistics.get("bytes_limit") or memory_limit())


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 for this block alone, on the CPU if the accelerator is a TPU."""
    _backend.check()  # every method comes here first, to evaluate the model
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if _backend.name() == "tpu":
            cpu = _backend.cpu_device("Computing in float64, which a TPU lacks,")
            stack.enter_context(jax.default_device(cpu))
        yield
