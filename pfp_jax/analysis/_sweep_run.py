"""Sharing the points of a sweep among cores, devices and hosts."""

import collections
import contextlib
import functools
import itertools
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pfp_jax._runtime import _hosts
from pfp_jax._runtime._devices import cores, memory_limit, single_threaded_blas
from pfp_jax._runtime._workers import Worker, WorkerError
from pfp_jax.analysis._sweep_batches import Lane, compile_lanes, groups, traced_axes
from pfp_jax.analysis._sweep_table import Found, Indices, Points, Table, evaluate, failure
from pfp_jax.core._errors import quietly, warn

Rounds = Generator[list[Found], None, None]
"""What has been found since the last round."""

_ROUND_SECONDS = 0.25
"""Between looks at signals, the checkpoint and the other hosts."""
_THREAD_LIMITS = ("PFP_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _own(indices: Indices) -> Indices:
    """Neighbours cost about the same, so hosts take them in turn."""
    return indices[jax.process_index() :: jax.process_count()]


def _in_lanes(
    lanes: Sequence[Lane], indices: Indices, size: int, interrupt: Callable[[], None] = lambda: None
) -> Rounds:
    """Each lane has a thread, and takes the next `size` points as soon as it is free."""
    tasks = collections.deque(indices[i : i + size] for i in range(0, len(indices), size))
    found: collections.deque[Found] = collections.deque()

    def drive(lane: Lane) -> None:
        while True:
            try:
                task = tasks.popleft()
            except IndexError:
                return
            found.append(lane(task))

    with futures.ThreadPoolExecutor(len(lanes)) as pool:
        running = {pool.submit(drive, lane) for lane in lanes}
        try:
            while running:
                ended, running = futures.wait(running, _ROUND_SECONDS)
                yield [found.popleft() for _ in range(len(found))]
                for future in ended:
                    future.result()
        finally:
            tasks.clear()
            interrupt()


def _from_all_hosts(rounds: Rounds) -> Iterator[list[Found]]:
    """Every host gets the same rounds, until the last host has finished."""
    with contextlib.closing(rounds):
        for own in itertools.chain(rounds, itertools.repeat(None)):
            data = pickle.dumps(own)
            padded = data.ljust(1 << len(data).bit_length())  # each new length compiles a gather
            parts = [pickle.loads(part) for part in _hosts.gather_bytes(padded)]
            if all(part is None for part in parts):
                return
            yield [found for part in parts for found in part or ()]


def _call(worker: Worker, indices: Indices) -> Found:
    try:
        return worker(int(indices[0]))
    except WorkerError as error:
        return failure(indices[0], error)


@dataclass
class Run:
    fn: Callable[..., Any]
    points: Points
    batch: int | None
    workers: int | None
    batched: int = 0
    """How many points have come from batches."""
    obstacle: str = ""
    """Why `fn` could not be batched."""

    def fill(self, table: Table, indices: Indices, after_round: Callable[[], None]) -> None:
        """Batches first, and then a plain call at each point that they left."""

        def record(rounds: Any) -> None:
            with contextlib.closing(rounds):
                for news in rounds:
                    for found in news:
                        table.add(found)
                    after_round()

        if self.batch != 0 and traced_axes(self.points):
            record(_from_all_hosts(self._batches(_own(indices))))
        left = np.intersect1d(indices, table.pending())
        self.batched += len(indices) - len(left)
        if len(left):
            record(self._plain_calls(left))

    def _batches(self, indices: Indices) -> Rounds:
        for group in groups(self.points, indices):
            try:
                lanes, size = compile_lanes(self.fn, self.points, group, self.batch)
            except Exception as error:  # if the fault is not in tracing, plain calls meet it too
                self.obstacle = f"{type(error).__name__}: {error}".splitlines()[0]
                continue
            with quietly(), single_threaded_blas():  # a batch's warnings do not say whose they are
                yield from _in_lanes(lanes, group, size)

    def _plain_calls(self, indices: Indices) -> Iterator[list[Found]]:
        with contextlib.ExitStack() as stack:
            if self.workers != 0:
                workers = self._start_workers(stack, max(1, len(_own(indices))))
                if _hosts.gather(bool(workers)).all():
                    lanes = [functools.partial(_call, worker) for worker in workers]
                    yield from _from_all_hosts(_in_lanes(lanes, _own(indices), 1, stack.close))
                    return
        # Every host makes every call, since the samplers then share their work among all.
        for index in indices:
            yield [evaluate(self.fn, self.points, index)]

    def _start_workers(self, stack: contextlib.ExitStack, most: int) -> list[Worker]:
        """None, if `fn` cannot be sent to them."""
        import cloudpickle

        count = min(self.workers or cores(), most)
        environment = dict.fromkeys(_THREAD_LIMITS, str(max(1, cores() // count))) | {
            "PFP_MEMORY_GB": str(memory_limit() / count / 1e9),
            "PFP_QUIET": "1",
            "JAX_PLATFORMS": "cpu",  # this process holds any accelerator's memory
            "JAX_ENABLE_X64": str(jax.config.read("jax_enable_x64")),
        }
        try:
            function = cloudpickle.dumps(functools.partial(evaluate, self.fn, self.points))
            started = (contextlib.closing(Worker(function, environment)) for _ in range(count))
            workers = list(map(stack.enter_context, started))
            for worker in workers:
                worker.load()
        except Exception as error:
            warn(
                f"`fn` cannot be sent to other processes ({error}), so its points run one at a "
                f"time. Make that object inside `fn`, or pass workers=0.",
                category=RuntimeWarning,
            )
            return []
        return workers
