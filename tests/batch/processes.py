"""Starting the processes of one job on this machine, joined over loopback."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import jax


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


def run_together(commands):
    """The exit status and the output of each."""
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        jobs = []
        for command in commands:
            jobs.append(stack.enter_context(subprocess.Popen(command, **options)))
            stack.callback(jobs[-1].kill)
        printed = [job.communicate(timeout=400)[0] for job in jobs]
    return [job.returncode for job in jobs], printed


def run_module(module, count, *arguments):
    """Each process gets the arguments, then those of `join`."""
    command = [sys.executable, "-m", module, *map(str, arguments), free_address(), str(count)]
    return run_together([[*command, str(index)] for index in range(count)])


def join(address, count, index):
    jax.distributed.initialize(
        address,
        int(count),
        int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
