"""Writing a file so that it is either whole or as it was."""

import contextlib
import glob
import os
import secrets
from pathlib import Path
from typing import Any

_TAG_DIGITS = 8  # tell apart the drafts of jobs that write to one path


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TypeError(f"`{name}` must be the name of a file, but got {type(value).__name__}.")
    return Path(value).expanduser()


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(_TAG_DIGITS // 2)}.part")


def check_writable(name: str, path: Path) -> None:
    """Try a write beside the path, and clear away what a killed writer of it left behind."""
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is not a regular file")
        path = path.resolve()
        draft = _draft(path)
        try:
            draft.write_bytes(b"0")
        finally:
            draft.unlink(missing_ok=True)
        any_tag = "[0-9a-f]" * _TAG_DIGITS
        for stale in path.parent.glob(f".{glob.escape(path.name)}.{any_tag}.part"):
            stale.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"{name} {path} cannot be written: {error.strerror}. Choose a file in a folder that "
            f"exists and has room."
        ) from error


def write_atomically(path: Path, data: bytes | memoryview, overwrite: bool = True) -> None:
    """Write beside the path, wait for the disk, then rename."""
    path = path.resolve()  # so that a symbolic link is followed, and not replaced
    if path.exists() and not (overwrite and path.is_file()):
        raise FileExistsError(0, "it exists", str(path))
    draft = _draft(path)
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _link(draft, path):
            draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _link(draft: Path, path: Path) -> bool:
    """Unlike a rename, a link fails if another job has just made the file. Some disks have none."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True
