"""Calling a function in another process. A worker loads JAX only if the function does.

Threads would not do: they share the GIL, the filters of warnings, the collectives of a
distributed job, and any crash. Nor would a fork, which JAX's own threads do not survive.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Mapping
from typing import Any

import psutil

_START = """
import pickle, signal, sys
for stop in (signal.SIGINT, signal.SIGTERM):  # the parent saves its work, and then ends this
    signal.signal(stop, signal.SIG_IGN)
sys.path[:], sys.argv[:], parent = pickle.load(sys.stdin.buffer)
from pfp_jax._runtime._workers import serve
serve(parent)
"""
_MOST_GROWTH = 300e6
"""Bytes that a worker may gain after its first call, before a new one replaces it. JAX keeps the
code of every closure that it has compiled. Restarting takes about as long as gaining a tenth."""


class WorkerError(RuntimeError):
    """A worker could not load its function, or died."""


class Worker:
    """A process that answers one call at a time. It starts again after it has died or grown."""

    def __init__(self, pickled_function: bytes, environment: Mapping[str, str]) -> None:
        self._function, self._environment = pickled_function, {**os.environ, **environment}
        self._lock, self._is_closed = threading.Lock(), False
        self._launch()

    def _launch(self) -> None:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-P", "-c", _START]
        self._process = subprocess.Popen(command, env=self._environment, **pipes)
        self._is_loaded, self._first_size = False, 0

    def _exchange(self, *messages: Any) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        try:
            for message in messages:
                pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=5)  # for its own exit status
            self._process.kill()
            raise WorkerError(
                f"Its process ended with status {self._process.wait()}, as after a crash or when "
                f"memory runs out."
            ) from error

    def load(self) -> None:
        """Wait until the process has the function."""
        if not self._is_loaded:
            if problem := self._exchange((sys.path, sys.argv, os.getpid()), self._function):
                raise WorkerError(problem)
            self._is_loaded = True

    def _is_worn_out(self) -> bool:
        if self._process.poll() is not None:
            return True
        size = psutil.Process(self._process.pid).memory_info().rss
        return bool(self._first_size) and size > self._first_size + _MOST_GROWTH

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            if not self._is_closed and self._is_worn_out():
                self._end()
                self._launch()
        self.load()
        answer = self._exchange(arguments)
        self._first_size = self._first_size or psutil.Process(self._process.pid).memory_info().rss
        return answer

    def _end(self) -> None:
        with contextlib.suppress(OSError), self._process:  # which closes the pipes, and waits
            self._process.kill()

    def close(self) -> None:
        """Any thread may call this. It breaks off a call in progress."""
        with self._lock:
            self._is_closed = True
            self._end()


def _exit_with(parent: int) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    os._exit(1)


def serve(parent: int) -> None:
    """The worker's side. Whatever the function prints goes to stderr."""
    threading.Thread(target=_exit_with, args=[parent], daemon=True).start()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr

    def answer(message: Any) -> None:
        pickle.dump(message, answers)
        answers.flush()

    try:
        function = pickle.loads(pickle.load(sys.stdin.buffer))
    except Exception as error:
        return answer(f"{type(error).__name__}: {error}")
    answer("")
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            answer(function(*pickle.load(sys.stdin.buffer)))
