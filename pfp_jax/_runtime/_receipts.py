"""Waiting for the writer of a file, when it is not known that every process will come.

`if jax.process_index() == 0: pfp.save(...)` is as right as a `save` by all. A collective would
then hang, or pair up with the next one of the other processes. So the writer never waits: it leaves
a receipt with the outcome of each write to a path, and the others read that. It is removed at exit.
"""

import atexit
import collections
import contextlib
import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import psutil

from pfp_jax._runtime import _hosts

_PATIENCE_SECONDS = 60.0
"""How long the writer may take to begin. Once it has, the others wait for as long as it takes."""
_POLL_SECONDS = 0.05
_BEGUN, _WRITTEN = "begun", "written"  # any other outcome is an error

_outcomes: dict[Path, list[str]] = collections.defaultdict(list)
"""On the writer, of each write to each path."""
_receipts: set[Path] = set()
_calls: collections.Counter[Path] = collections.Counter()
"""On the other processes, how often they have waited for each path."""


def write_once(path: Path, write: Callable[[], None]) -> None:
    """The writer calls `write`. Any other process waits until it has, and raises what it raised."""
    if _hosts.is_alone():
        write()
    elif _hosts.is_writer():
        _write_with_receipt(path.resolve(), write)
    else:
        _wait_for_receipt(path.resolve())


def _places(path: Path) -> list[Path]:
    """Beside the file; or in the working directory, since the file's folder may be what fails."""
    name = f".pfp-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}.receipt"
    return [path.parent / name, Path(name).absolute()]


def _write_with_receipt(path: Path, write: Callable[[], None]) -> None:
    outcomes = _outcomes[path]
    outcomes.append(_BEGUN)
    _publish(path)
    try:
        write()
        outcomes[-1] = _WRITTEN
    except BaseException as error:
        outcomes[-1] = _hosts.error_to_text(error)
        raise
    finally:
        _publish(path)


def _publish(path: Path) -> None:
    text = json.dumps({"time": time.time(), "outcomes": _outcomes[path]})
    if not _receipts:
        atexit.register(_remove_receipts)
    for place in _places(path):
        _receipts.add(place)
        try:
            place.write_text(text)
            return
        except OSError:
            with contextlib.suppress(OSError):  # or it would say "begun" for ever
                place.unlink()


def _remove_receipts() -> None:
    try:
        jax.distributed.shutdown()  # waits for the others, as JAX is about to do anyway
    finally:
        for place in _receipts:
            with contextlib.suppress(OSError):
                place.unlink()


def _published(path: Path) -> list[str]:
    """The outcomes so far. A receipt from before this process started is a killed job's."""
    newest, outcomes = psutil.Process().create_time(), []
    for place in _places(path):
        with contextlib.suppress(OSError, ValueError):  # it is missing, or half written
            os.scandir(place.parent).close()  # makes NFS look again for a file that was missing
            receipt = json.loads(place.read_text())
            if receipt["time"] >= newest:
                newest, outcomes = receipt["time"], receipt["outcomes"]
    return outcomes


def _wait_for_receipt(path: Path) -> None:
    number, deadline = _calls[path], time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        outcomes = _published(path)
        if len(outcomes) > number:
            if outcomes[number] != _BEGUN:
                _calls[path] += 1
                if outcomes[number] != _WRITTEN:
                    raise _hosts.error_from_text(outcomes[number])
                return
            deadline = time.monotonic() + _PATIENCE_SECONDS
        time.sleep(_POLL_SECONDS)
    _calls[path] += 1
    warnings.warn(
        f"Process {jax.process_index()} waited {_PATIENCE_SECONDS:.0f} s for the first process to "
        f"write {path}, and goes on without that file. Only the first process writes: call "
        f"pfp.save there too, with the same path. If the hosts share no disk, call it there alone.",
        RuntimeWarning,
        stacklevel=4,  # the line that called `save`
    )
