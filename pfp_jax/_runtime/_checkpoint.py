"""Saving a run as it goes, so that the same call can finish it."""

import contextlib
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pfp_jax._runtime import _files, _hosts, _signals
from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._hosts import Arrays

_FORMAT = 1
_HEADER = "pfp-jax checkpoint"
_DIGESTS = ("model", "fn", "network", "optimiser", "reference", "kernel")
"""The settings whose values would mean nothing to a reader."""


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def _interval(every: Any) -> float:
    if is_traced(every):
        raise TypeError("`checkpoint_every` is traced, but must be a Python number. Leave it out.")
    if np.ndim(every) == 0 and np.asarray(every).dtype.kind in "iuf" and 0 <= every < math.inf:
        return float(every)
    raise ValueError(
        f"`checkpoint_every` must be a finite, zero or positive number, but got {every!r}."
    )


class Checkpoint:
    """A file with a run's settings and the state of each of its stages. With no path it is idle.

    A stage starts from what `saved` gives, and works inside `stage`.
    """

    def __init__(self, path: Any = None, every: float = 60.0) -> None:
        self.every = _interval(every)
        self.path = None if path is None else _files.as_path("checkpoint", path)
        self._settings: dict[str, Any] = {}
        self._arrays: Arrays = {}
        self._written = time.monotonic()
        if self.path is not None:
            _signals.reclaim_sigterm()  # between stages there is nothing new to save
            data = _hosts.gather_bytes(_hosts.on_writer(self._read) or b"")[0]
            if data:
                self._parse(data)

    def _read(self) -> bytes:
        """No bytes if there is no file. An empty file is a damaged one, and must not look so."""
        assert self.path is not None
        _files.check_writable("The checkpoint", self.path)
        if not self.path.exists():
            return b""
        return self.path.read_bytes() or b"empty"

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
            stored = self._settings.setdefault(name, value)
            if stored != value:
                raise self._mismatch(name, stored, value)

    def _mismatch(self, name: str, stored: Any, value: Any) -> ValueError:
        cause, fix = f"{name} = {stored}, but this run has {value}", "Repeat the first call exactly"
        if name in _DIGESTS:
            cause = f"another {name}"
        elif name.startswith("shards"):
            fix = "Run on as many devices (on CPUs, set PFP_CORES to each process's share of them)"
        return ValueError(
            f"The checkpoint {self.path} was made with {cause}. {fix}, or choose another path, or "
            f"delete the file to start again."
        )

    def setting(self, name: str) -> Any:
        """What the file was made with; None if it is new."""
        return self._settings.get(name)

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

        held = _signals.HeldSignal()

        def offer(due: bool = False) -> None:
            due = due or time.monotonic() - self._written >= self.every
            due, stop = _hosts.gather([due, held.poll()]).max(axis=0)
            if due or stop:
                self._save(name, state())
            if stop:
                held.number = int(stop)
                raise _Stopped

        with held.holding(), contextlib.suppress(_Stopped):
            yield offer
            offer(due=True)
            # A signal during that last save must stop every process, or none.
            held.number = int(_hosts.gather(held.poll()).max()) or held.number
        if held.number:
            _signals.stop(held.number)

    def _save(self, name: str, state: Mapping[str, Any]) -> None:
        """Every process waits until the file is whole, since the exit of one ends them all."""
        others = {key: a for key, a in self._arrays.items() if not key.startswith(f"{name}/")}
        self._arrays = others | prefixed(name, state)
        try:
            _hosts.on_writer(self._write)
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. Any "
                f"earlier one is still good, and the run goes on.",
                RuntimeWarning,
                stacklevel=1,
            )
        self._written = time.monotonic()

    def _write(self) -> None:
        assert self.path is not None
        header = json.dumps({"format": _FORMAT, "settings": self._settings})
        _files.write_atomically(self.path, _hosts.pack({_HEADER: header, **self._arrays}))


class _Stopped(Exception):
    """Unwinds a stage once its state is saved."""
