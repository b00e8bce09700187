"""The commands that compute a result and keep it."""

import json
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import pfp_jax as pfp
from pfp_jax._runtime import _files, _hosts
from pfp_jax.cli import _summary
from pfp_jax.cli._options import Options

_WITHOUT_EFFECT = ("overwrite", "checkpoint_every", "distributed", "as_json", "quiet", "out")


def checkpoint_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.checkpoint")


def _join_processes(how: str) -> None:
    options: Options = {}
    if how != "auto":
        address, *numbers = how.split(",")
        if ":" not in address or len(numbers) != 2 or not all(map(str.isdigit, numbers)):
            raise ValueError(f"--distributed takes auto or HOST:PORT,COUNT,INDEX, but got {how}.")
        options = {
            "coordinator_address": address,
            "coordinator_bind_address": address,
            "num_processes": int(numbers[0]),
            "process_id": int(numbers[1]),
            "cluster_detection_method": "deactivate",
        }
    # The collectives library prints to descriptor 1, which must hold nothing but the summary.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    jax.distributed.initialize(**options)
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))  # JAX has just taken it over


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


def run(compute: Callable[[Options], Any], options: Options, resumes: bool = False) -> None:
    out, finished = options["out"], False
    command = json.dumps(
        {k: v for k, v in options.items() if k not in _WITHOUT_EFFECT}, default=str
    )
    if options.get("distributed"):
        _join_processes(options["distributed"])
    if out is None and options.get("checkpoint_every") is not None:
        raise ValueError(
            "--checkpoint-every needs --out, as the checkpoint is kept beside that file."
        )
    if out is not None:
        finished = _hosts.on_writer(lambda: _is_finished(out, options["overwrite"], command))
    if _hosts.gather(bool(finished))[0]:
        result = pfp.load(out) if _hosts.is_writer() else None
    else:
        result = compute(options)
        if out is not None:
            pfp.save(result, out, overwrite=options["overwrite"], note=command)
    if _hosts.is_writer():
        _summary.show_result(result, out, options["as_json"])
        if out is not None and resumes:
            checkpoint_of(out).unlink(missing_ok=True)
