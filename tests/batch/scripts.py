"""What `test_processes.py` runs in each of its processes: SCRIPT FOLDER ADDRESS COUNT INDEX."""

import errno
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.multihost_utils import sync_global_devices

import pfp_jax as pfp
from pfp_jax._runtime import _devices, _receipts
from pfp_jax._runtime._checkpoint import Checkpoint
from tests.batch.processes import join

SYNC = os.fsync


def slow_disk(descriptor):
    time.sleep(0.3)
    SYNC(descriptor)


def full_disk(descriptor):
    raise OSError(errno.ENOSPC, "No space left on device")


def level(height):
    return pfp.GridDensity.from_values(pfp.Grid([(0, 1)], 8, 4), np.full((4, 8), height), 1.0)


def saving(folder, rank):
    path = folder / "u.nc"
    with mock.patch("os.fsync", slow_disk):
        for height in (1.0, 2.0):
            pfp.save(level(height), path)
            assert pfp.load(path).values.max() == height
            sync_global_devices("loaded")
    with pytest.raises(FileExistsError, match="was not written"):
        pfp.save(level(3.0), path, overwrite=False)
    with pytest.raises(FileNotFoundError, match="was not written"):
        pfp.save(level(3.0), folder / "missing/u.nc")
    with mock.patch("os.fsync", full_disk), pytest.raises(OSError, match="No space left"):
        pfp.save(level(3.0), path)

    # One process alone, followed by a collective of the user's own.
    if rank == 0:
        pfp.save(level(4.0), folder / "first.nc")
    else:
        with (
            mock.patch.object(_receipts, "_PATIENCE_SECONDS", 0.2),
            pytest.warns(RuntimeWarning, match="Only the first process writes"),
        ):
            pfp.save(level(4.0), folder / "second.nc")
    sync_global_devices("saved")
    with mock.patch("os.fsync", slow_disk):  # the receipt of that earlier write does not count
        pfp.save(level(6.0), folder / "first.nc")
    assert pfp.load(folder / "first.nc").values.max() == 6
    with mock.patch.object(_receipts, "_MISMATCH_SECONDS", 0.2):
        pfp.save(level(7.0 + 1e-9 * rank), folder / "rounded.nc")
    assert pfp.load(folder / "rounded.nc").values.max() == 7

    # A process that comes after the writer has finished its script.
    time.sleep(rank)
    pfp.save(level(5.0), folder / "late.nc")


def checkpoints(folder, rank):
    path, alone = folder / "run", _devices.memory_limit()
    checkpoint = Checkpoint(path, every=0)
    assert _devices.memory_limit() == alone // 2
    with checkpoint.stage("stage", lambda: {"step": 1}) as offer:
        with mock.patch("os.fsync", full_disk), pytest.warns(RuntimeWarning, match="No space"):
            offer()
        with mock.patch("os.fsync", slow_disk):
            offer()
        assert path.exists()
    with pytest.raises(OSError, match="cannot be written"):
        Checkpoint(folder / "missing/run")


def writing(folder, rank):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        checkpoints(folder, rank)
        saving(folder, rank)


def sigterm_between_stages(folder, rank):
    """As during a pilot run, when there is nothing new to save."""
    Checkpoint(folder / "run")
    signal.raise_signal(signal.SIGTERM)


def sigterm_before_the_call(folder, rank):
    """JAX's handler takes this one, in one process. Both must save and stop."""
    if rank == 1:
        signal.raise_signal(signal.SIGTERM)
    with Checkpoint(folder / "run").stage("stage", lambda: {"step": 1}) as offer:
        for _ in range(600):
            time.sleep(0.05)
            offer()


if __name__ == "__main__":
    join(*sys.argv[3:])
    globals()[sys.argv[1]](Path(sys.argv[2]), jax.process_index())
