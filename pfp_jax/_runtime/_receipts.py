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
from typing import NamedTuple

import jax
import psutil

from pfp_jax._runtime import _hosts

_PATIENCE_SECONDS = 60.0
"""How long the writer may take to begin. Once it has, the others wait for as long as it takes."""
_MISMATCH_SECONDS = 10.0
"""The same, once it has written something else there. It may have done that alone and be on its
way; or its copy of the result differs by rounding, and it will not come again."""
_POLL_SECONDS = 0.05
_BEGUN, _WRITTEN = "begun", "written"


class _Write(NamedTuple):
    content: str
    """A digest, which tells one write to a path from the others."""
    outcome: str
    """_BEGUN, _WRITTEN or an error."""


_writes: dict[Path, list[_Write]] = collections.defaultdict(list)
"""On the writer, all those to each path."""
_receipts: set[Path] = set()
_seen: collections.Counter[Path] = collections.Counter()
"""On the other processes, how many writes to each path lie behind them."""


def write_once(path: Path, write: Callable[[], None], content: Callable[[], str]) -> None:
    """The writer calls `write`. Any other process waits until it has, and raises what it raised."""
    if _hosts.is_alone():
        write()
    elif _hosts.is_writer():
        _write_with_receipt(path.resolve(), write, content())
    else:
        _wait_for_receipt(path.resolve(), content())


def _places(path: Path) -> list[Path]:
    """Beside the file; or in the working directory, since the file's folder may be what fails."""
    name = f".pfp-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}.receipt"
    return [path.parent / name, Path(name).absolute()]


def _write_with_receipt(path: Path, write: Callable[[], None], content: str) -> None:
    _writes[path].append(_Write(content, _BEGUN))
    _publish(path)
    outcome = _WRITTEN
    try:
        write()
    except BaseException as error:
        outcome = _hosts.error_to_text(error)
        raise
    finally:
        _writes[path][-1] = _Write(content, outcome)
        _publish(path)


def _publish(path: Path) -> None:
    text = json.dumps({"time": time.time(), "writes": _writes[path]})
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


def _published(path: Path) -> list[_Write]:
    """The writes so far. A receipt from before this process started is a killed job's."""
    newest, writes = psutil.Process().create_time(), []
    for place in _places(path):
        with contextlib.suppress(OSError, ValueError):  # it is missing, or half written
            os.scandir(place.parent).close()  # makes NFS look again for a file that was missing
            receipt = json.loads(place.read_text())
            if receipt["time"] >= newest:
                newest, writes = receipt["time"], receipt["writes"]
    return [_Write(*write) for write in writes]


def _finished_write(path: Path, content: str) -> _Write | None:
    """The next write of this content, or failing that of any; None if the writer does not come."""
    idle_since = time.monotonic()
    while True:
        unseen = _published(path)[_seen[path] :]
        for number, write in enumerate(unseen):
            if write.outcome == _BEGUN:
                idle_since = time.monotonic()
            elif write.content == content:
                _seen[path] += number + 1
                return write
        waited = time.monotonic() - idle_since
        if unseen and waited > _MISMATCH_SECONDS:
            _seen[path] += 1
            return unseen[0]
        if waited > _PATIENCE_SECONDS:
            return None
        time.sleep(_POLL_SECONDS)


def _wait_for_receipt(path: Path, content: str) -> None:
    write = _finished_write(path, content)
    if write is not None:
        if write.outcome != _WRITTEN:
            raise _hosts.error_from_text(write.outcome)
        return
    warnings.warn(
        f"Process {jax.process_index()} waited {_PATIENCE_SECONDS:.0f} s for the first process to "
        f"write {path}, and goes on without that file. Only the first process writes: call "
        f"pfp.save there too, with the same path. If the hosts share no disk, call it there alone.",
        RuntimeWarning,
        stacklevel=4,  # the line that called `save`
    )
