"""Saving a run as it goes, so that the same call can finish it."""

import contextlib
import json
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pfp_jax._runtime import _files, _hosts
from pfp_jax._runtime._hosts import Arrays
from pfp_jax.core import _checks

_FORMAT = 1
_HEADER = "pfp-jax checkpoint"
_STOPS = (signal.SIGINT, signal.SIGTERM)


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


class Checkpoint:
    """A file with a run's settings and the state of each of its stages. With no path it is idle.

    A stage starts from what `saved` gives, and works inside `stage`.
    """

    def __init__(self, path: Any = None, every: float = 60.0) -> None:
        self._every = _checks.positive("checkpoint_every", every, or_zero=True)
        self.path = None if path is None else _files.as_path("checkpoint", path)
        self._settings: dict[str, Any] = {}
        self._arrays: Arrays = {}
        self._written, self._signal = time.monotonic(), 0
        if self.path is not None:
            data = _hosts.gather_bytes(_hosts.on_writer(self._read) or b"")[0]
            if data:
                self._parse(data)

    def _read(self) -> bytes:
        assert self.path is not None
        _files.check_writable("The checkpoint", self.path)
        return (self.path.read_bytes() or b"empty") if self.path.exists() else b""

    def _parse(self, data: bytes) -> None:
        try:
            self._arrays = _hosts.unpack(data)
            header = json.loads(self._arrays.pop(_HEADER).item())
        except Exception as error:
            raise ValueError(
                f"The checkpoint {self.path} is damaged, or is some other kind of file. Choose "
                f"another path, or delete it to start again."
            ) from error
        if header["format"] != _FORMAT:
            raise ValueError(
                f"The checkpoint {self.path} has format {header['format']}, and this release reads "
                f"{_FORMAT}. Upgrade pfp-jax."
            )
        self._settings = header["settings"]

    def expect(self, settings: Callable[[], dict[str, Any]]) -> None:
        """Refuse a file that was made with other settings."""
        if self.path is None:
            return
        given = json.loads(json.dumps(settings(), default=lambda value: np.asarray(value).tolist()))
        for name, value in given.items():
            if (old := self._settings.setdefault(name, value)) != value:
                cause = f"{name} = {old}, but this run has {value}"
                if name in ("model", "network", "optimiser", "reference", "kernel"):
                    cause = f"another {name}"
                raise ValueError(
                    f"The checkpoint {self.path} was made with {cause}. Repeat the first call "
                    f"exactly, or choose another path, or delete the file to start again."
                )

    def saved(self, name: str) -> Arrays:
        """The state of a stage; empty if it has not begun."""
        return under(name, self._arrays)

    @contextlib.contextmanager
    def stage(
        self, name: str, state: Callable[[], Mapping[str, Any]]
    ) -> Iterator[Callable[[], None]]:
        """Gives a function to call wherever `state()` would be enough to go on from.

        It saves when that is due. A signal to stop waits for the next such call, and the save.
        """
        if self.path is None:
            yield lambda: None
            return

        def offer(due: bool = False) -> None:
            due = due or time.monotonic() - self._written >= self._every
            due, stop = _hosts.gather([due, self._signal]).max(axis=0)
            if due or stop:
                self._save(name, state())
            if stop:
                self._signal = int(stop)
                raise _Stopped

        before = self._hold_signals()
        try:
            yield offer
            offer(due=True)
        except _Stopped:
            pass
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if self._signal:
            signal.raise_signal(self._signal)
            raise SystemExit(128 + self._signal)  # its handler returned, but the work is not done

    def _hold_signals(self) -> dict[signal.Signals, Any]:
        def note(number: int, frame: Any) -> None:
            if number == self._signal == signal.SIGINT:  # a second Ctrl-C does not wait
                raise KeyboardInterrupt
            self._signal = number

        if threading.current_thread() is not threading.main_thread():
            return {}
        held = [n for n in _STOPS if signal.getsignal(n) not in (None, signal.SIG_IGN)]
        return {number: signal.signal(number, note) for number in held}

    def _save(self, name: str, state: Mapping[str, Any]) -> None:
        assert self.path is not None
        others = {key: a for key, a in self._arrays.items() if not key.startswith(f"{name}/")}
        self._arrays = others | prefixed(name, state)
        header = json.dumps({"format": _FORMAT, "settings": self._settings})
        try:
            if _hosts.is_writer():
                _files.write_atomically(self.path, _hosts.pack({_HEADER: header, **self._arrays}))
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} could not be written: {error.strerror}. Any earlier "
                f"one is still good, and the run goes on.",
                RuntimeWarning,
                stacklevel=1,
            )
        self._written = time.monotonic()


class _Stopped(Exception):
    """Unwinds a stage once its state is saved."""
