"""Running a command that computes: joining processes, and keeping the result safe."""

import glob
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from pfp_jax._runtime import _backend, _files, _hosts, _signals
from pfp_jax.cli import _summary
from pfp_jax.cli._options import Options
from pfp_jax.io import _store

_WITHOUT_EFFECT = ("overwrite", "checkpoint_every", "distributed", "as_json", "quiet", "out")
"""The options that may change between the attempts at one job."""
_STDOUT, _STDERR = 1, 2


def checkpoint_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.checkpoint")


def _cluster(how: str) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`."""
    if how == "auto":
        return {}
    address, *numbers = how.split(",")
    if ":" not in address or len(numbers) != 2 or not all(map(str.isdigit, numbers)):
        raise ValueError(f"--distributed takes auto or HOST:PORT,COUNT,INDEX, but got {how}.")
    return {
        "coordinator_address": address,
        "coordinator_bind_address": address,
        "num_processes": int(numbers[0]),
        "process_id": int(numbers[1]),
        "cluster_detection_method": "deactivate",
    }


def _join_processes(how: str) -> None:
    cluster = _cluster(how)
    # The collectives library prints to descriptor 1, which must hold nothing but the summary.
    sys.stdout = os.fdopen(
        os.dup(_STDOUT), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors
    )
    os.dup2(_STDERR, _STDOUT)
    jax.distributed.initialize(**cluster)
    _signals.reclaim_sigterm()


def _is_finished(out: Path, overwrite: bool, command: str) -> bool:
    """Check the output path. True if this very job was killed just after writing its result."""
    _files.check_writable("--out", out)
    if overwrite or not out.exists():
        return False
    if checkpoint_of(out).exists() and _summary.command_in(out) == command:
        return True
    raise FileExistsError(
        f"--out {out} exists. Pass --overwrite to replace it, or choose another name."
    )


def _stored_result(compute: Callable[[Options], Any], options: Options) -> Any:
    """The result, once it is in --out. If it was there already, only the writer gets it."""
    out, overwrite = options["out"], options["overwrite"]
    effective = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}
    command = json.dumps(effective, default=str)
    finished = _hosts.on_writer(lambda: _is_finished(out, overwrite, command))
    if _hosts.gather(bool(finished))[0]:
        return _hosts.on_writer(lambda: _store.load(out))
    result = compute(options)
    _hosts.on_writer(lambda: _store.write(_store.to_dataset(result, command), out, overwrite))
    return result


def run(compute: Callable[[Options], Any], options: Options, resumes: bool = False) -> None:
    """`resumes` says that the job keeps a checkpoint. Any other must leave such a file alone."""
    out = options["out"]
    if out is None and options.get("checkpoint_every") is not None:
        raise ValueError(
            "--checkpoint-every needs --out, as the checkpoint is kept beside that file."
        )
    if options.get("distributed"):
        _join_processes(options["distributed"])
    _backend.check()
    result = compute(options) if out is None else _stored_result(compute, options)
    if _hosts.is_writer():
        _summary.show_result(result, out, options["as_json"])
        if out is not None and resumes:
            checkpoint = checkpoint_of(out)
            for path in (*out.parent.glob(f"{glob.escape(checkpoint.name)}.part-*"), checkpoint):
                path.unlink(missing_ok=True)
