"""Sparse LU factors that give their memory back.

SciPy frees a SuperLU factor only on the thread that built it (scipy#15921), and leaks it on any
other. So a few long-lived threads build all factors, and each also drops those that it built.
"""

import atexit
import contextlib
import ctypes
import itertools
import os
import queue
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from jaxtyping import Inexact
from scipy import sparse
from scipy.sparse import linalg

from pfp_jax.core._errors import ConvergenceError

SINGULAR = (
    "The equations on this grid are singular, as when neither noise nor drift joins some cells to "
    "the rest. Check that `diffusion` is not zero, and keep the box where the model moves."
)

_BANDED_PIVOT_THRESHOLD = 0.1
"""Rows are swapped only for a pivot ten times larger, which keeps the band narrow."""
_MIN_ENTRIES_TO_RETURN = 10**6
"""Smaller factors leave too little behind to be worth a pass over the heap."""


class _Builder:
    """A thread, and the factors that it owns."""

    def __init__(self) -> None:
        # Unlike an executor's, this queue may be written to from within a finaliser.
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._numbers = itertools.count()
        self.factors: dict[int, linalg.SuperLU] = {}
        self.dropped_entries = 0
        self._thread = threading.Thread(target=self._serve, name="pfp-superlu", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        for job in iter(self._jobs.get, None):
            job()
            del job  # it holds its matrix
        self.factors.clear()

    def stop(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def build(self, factorisation: Callable[[], linalg.SuperLU]) -> int:
        """The number under which the result is kept."""
        number, done = next(self._numbers), Future[None]()

        def job() -> None:
            try:
                self.factors[number] = factorisation()
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        self._jobs.put(job)
        try:
            done.result()
        except KeyboardInterrupt:
            self.drop(number)
            raise
        return number

    def drop(self, number: int) -> None:
        def job() -> None:
            if number in self.factors:
                self.dropped_entries += self.factors.pop(number).nnz

        self._jobs.put(job)

    def wait(self) -> None:
        """Until all that was let go of has been freed."""
        done = threading.Event()
        self._jobs.put(done.set)
        done.wait()


_idle: list[_Builder] = []
"""There are as many builders as there have ever been factorisations at one time."""
if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=_idle.clear)


@atexit.register
def _stop_builders() -> None:
    """If Python ends a thread that still owns factors, SciPy spoils the exit status."""
    while _idle:
        _idle.pop().stop()


def return_memory() -> None:
    """Hand freed factors' memory back to the system. glibc would keep it for each thread, in
    pieces that the next solve's factors do not fit, and so let a sweep creep upwards."""
    builders = list(_idle)
    for builder in builders:
        builder.wait()
    if sum(builder.dropped_entries for builder in builders) < _MIN_ENTRIES_TO_RETURN:
        return
    for builder in builders:
        builder.dropped_entries = 0
    trim_heap()


def trim_heap() -> None:
    """Hand back all memory that has been freed, by any thread."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # other C libraries have no such call
            ctypes.CDLL(None).malloc_trim(0)


class Factors:
    """A sparse matrix's LU factors. Any thread may use them, or let go of them."""

    def __init__(self, factorisation: Callable[[], linalg.SuperLU]) -> None:
        try:
            self._builder = _idle.pop()
        except IndexError:
            self._builder = _Builder()
        try:
            self._number = self._builder.build(factorisation)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise ConvergenceError(SINGULAR) from error
        finally:
            _idle.append(self._builder)
        weakref.finalize(self, self._builder.drop, self._number).atexit = False

    def solve(
        self, rhs: Inexact[np.ndarray, "n ..."], transpose: bool = False
    ) -> Inexact[np.ndarray, "n ..."]:
        return self._builder.factors[self._number].solve(rhs, "T" if transpose else "N")


def factorise(matrix: sparse.sparray) -> Factors:
    """For a matrix that is diagonally dominant or positive definite, or nearly so.

    Such a matrix needs no pivoting, so SuperLU can keep a symmetric ordering with less fill.
    """
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return Factors(lambda: linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options))


def factorise_in_order(matrix: sparse.sparray) -> Factors:
    """For a matrix whose own ordering is already the best."""
    return Factors(lambda: linalg.splu(matrix.tocsc(), "NATURAL", _BANDED_PIVOT_THRESHOLD))
