"""The limits that Linux control groups put on this process. Containers and Slurm both set them.

A limit may sit on the process's own group or on any above it, in either version of the interface.
"""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _mounts(controller: str) -> Iterator[tuple[int, str, Path]]:
    """The version, the topmost group in view, and its folder, for each mount of a hierarchy."""
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, file_system = line.partition(" - ")
        top, folder = mount.split(" ")[3:5]
        kind, _, options = file_system.split(" ")[:3]
        if kind == "cgroup2":
            yield 2, top, Path(folder)
        elif kind == "cgroup" and controller in options.split(","):
            yield 1, top, Path(folder)


def _own_groups(controller: str) -> dict[int, PurePosixPath]:
    """This process's group in each version. That of version 2 names no controller."""
    found = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            found[2] = PurePosixPath(group)
        elif controller in controllers.split(","):
            found[1] = PurePosixPath(group)
    return found


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's group, and of every group above it that is in view."""
    groups = _own_groups(controller)
    for version, top, folder in _mounts(controller):
        yield folder
        group = groups.get(version)
        if group is not None and group.is_relative_to(top) and ".." not in group.parts:
            for name in group.relative_to(top).parts:
                folder = folder / name
                yield folder


def memory_limits() -> dict[Path, int]:
    """Bytes, for each group that has a limit."""
    found = {}
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
                found[folder] = int((folder / name).read_text())
    return found


@functools.cache
def cpu_quotas() -> tuple[float, ...]:
    """How many cores' worth of time each group that has a quota may use.

    They are read once, because a run cannot change its number of streams half way.
    """
    found = []
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # "max" and -1 stand for no quota
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    found.append(quota / period)
    return tuple(found)
