"""The processes of a job that `jax.distributed` has joined. With one process, all this is trivial.

Every process runs the same driver on the same gathered data, and so takes the same decisions.
`gather`, and all that is built on it, is collective: every process must make the same calls.
"""

import builtins
import io
import json
import socket
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

_hosts_of_processes: list[int] = []
"""A hash of each process's host name, from the first time that they met."""


def is_writer() -> bool:
    """Only the first process writes files and progress."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def is_alone() -> bool:
    return not jax.distributed.is_initialized() or jax.process_count() == 1


def processes_on_host() -> int:
    """The most that share one host. It asks no other process, so it is 1 until they have met."""
    return max(map(_hosts_of_processes.count, _hosts_of_processes), default=1)


def _all_gather(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, " processes *shape"]:
    from jax.experimental import multihost_utils

    # As bytes, since JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(gathered.tobytes(), array.dtype).reshape(len(gathered), *array.shape)


def gather(array: ArrayLike) -> Shaped[np.ndarray, " processes *shape"]:
    """Each process's array, all of one shape, along a new first axis."""
    if jax.process_count() == 1:
        return np.asarray(array)[None]
    if not _hosts_of_processes:
        host = np.array(zlib.crc32(socket.gethostname().encode()), np.uint32)
        _hosts_of_processes.extend(_all_gather(host).tolist())
    return _all_gather(np.asarray(array))


def gather_bytes(data: bytes) -> list[bytes]:
    if jax.process_count() == 1:
        return [data]
    sizes = gather(len(data))
    if not sizes.any():
        return [b""] * len(sizes)
    padded = gather(np.frombuffer(data.ljust(sizes.max()), np.uint8))
    return [row[:size].tobytes() for row, size in zip(padded, sizes, strict=True)]


def pack(arrays: Mapping[str, Any]) -> bytes:
    """A NumPy .npz archive without pickles. `np.savez` can refuse those only from NumPy 2.2."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes) -> Arrays:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def gather_named(arrays: Arrays) -> Arrays:
    """The union of every process's arrays, which may have any shapes but need distinct names."""
    if jax.process_count() == 1:
        return arrays
    return {name: a for data in gather_bytes(pack(arrays)) for name, a in unpack(data).items()}


def error_to_text(error: BaseException) -> str:
    """For another process to raise, as the nearest of Python's own classes."""
    kind = next(cls for cls in type(error).__mro__ if cls.__module__ == "builtins")
    if issubclass(kind, UnicodeError):  # its subclasses cannot be made from a message
        kind = UnicodeError
    return json.dumps([kind.__name__, str(error)])


def error_from_text(text: str | bytes) -> Exception:
    name, message = json.loads(text)
    kind = getattr(builtins, name, None)
    if isinstance(kind, type) and issubclass(kind, Exception):
        return kind(message)
    return RuntimeError(f"The first process was stopped by {name}. {message}")


def on_writer(action: Callable[[], T]) -> T | None:
    """The writer alone acts. The others wait for it, and raise what it raised, or else get None."""
    if is_alone():
        return action()
    if not is_writer():
        if problem := gather_bytes(b"")[0]:
            raise error_from_text(problem)
        return None
    try:
        result = action()
    except Exception as error:
        gather_bytes(error_to_text(error).encode())
        raise
    gather_bytes(b"")
    return result
