"""Holding back SIGINT and SIGTERM until a run has been saved."""

import contextlib
import itertools
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

from pfp_jax._runtime import _hosts

_STOPS = (signal.SIGINT, signal.SIGTERM)
_SHELL_STATUS = 128  # a shell reports death by signal n as 128 + n
_polls = itertools.count()


def _may_set_handlers() -> bool:
    return threading.current_thread() is threading.main_thread()


def reclaim_sigterm() -> None:
    """Give SIGTERM back to Python's handler, or to the default action.

    `jax.distributed.initialize` replaces the handler, unknown to Python, with one that only takes
    note of the signal.
    """
    handler = signal.getsignal(signal.SIGTERM)
    if handler is not None and _may_set_handlers():
        signal.signal(signal.SIGTERM, handler)


def _jax_noted_sigterm() -> bool:
    """Whether JAX's handler caught one, in any process, before it was reclaimed."""
    if _hosts.is_alone():
        return False
    from jax.experimental import multihost_utils

    try:
        return multihost_utils.reached_preemption_sync_point(next(_polls))
    except RuntimeError:  # JAX's preemption service is switched off, so it has no handler
        return False


class HeldSignal:
    """A request to stop, kept until the run can act on it."""

    def __init__(self) -> None:
        self.number = 0

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        handlers = {}
        if _may_set_handlers():
            for number in _STOPS:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    handlers[number] = signal.signal(number, self._note)
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.number = number

    def poll(self) -> int:
        """The signal's number, or 0. Every process must poll equally often."""
        if _jax_noted_sigterm() and signal.getsignal(signal.SIGTERM) != signal.SIG_IGN:
            self.number = signal.SIGTERM
        return int(self.number)


def exit_status(number: int) -> int:
    return _SHELL_STATUS + number


def stop(number: int) -> NoReturn:
    """Let a signal act as it would have."""
    signal.raise_signal(number)
    raise SystemExit(exit_status(number))  # its handler returned, but the work is not done
