"""The processes of a job that `jax.distributed` has joined. With one process, all this is trivial.

Every process runs the same driver on the same gathered data, and so takes the same decisions.
"""

import io
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Arrays = dict[str, np.ndarray]


def is_writer() -> bool:
    """Only the first process writes files and progress."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def gather(array: Any) -> np.ndarray:
    """Each process's array, all of one shape, along a new first axis."""
    array = np.asarray(array)
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental import multihost_utils

    # As bytes, since JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(gathered.tobytes(), array.dtype).reshape(len(gathered), *array.shape)


def gather_bytes(data: bytes) -> list[bytes]:
    if jax.process_count() == 1:
        return [data]
    sizes = gather(len(data))
    padded = gather(np.frombuffer(data.ljust(sizes.max() + 1), np.uint8))
    return [row[:size].tobytes() for row, size in zip(padded, sizes, strict=True)]


def pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(data: bytes) -> Arrays:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def gather_named(arrays: Arrays) -> Arrays:
    """The union of every process's arrays, which may have any shapes but need distinct names."""
    if jax.process_count() == 1:
        return arrays
    return {name: a for data in gather_bytes(pack(arrays)) for name, a in unpack(data).items()}


def on_writer(action: Any) -> Any:
    """Have the writer alone look at the file system, and let every process raise what it found."""
    if not jax.distributed.is_initialized():
        return action()
    problem, result = b"", None
    try:
        result = action() if is_writer() else None
    except (OSError, ValueError) as error:
        problem = str(error).encode()
    if problem := gather_bytes(problem)[0]:
        raise OSError(problem.decode())
    return result
