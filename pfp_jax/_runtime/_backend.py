"""Which devices JAX computes on, and whether those are the ones that the user meant."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any

import jax

from pfp_jax._runtime import _scheduler

_NO_GPU = ("", "-1", "NoDevFiles")  # the values of CUDA_VISIBLE_DEVICES that hide every GPU
_FIRST_GPU = Path("/dev/nvidia0")


def _chosen_platforms() -> str | None:
    """JAX_PLATFORMS, or what the program set in its place."""
    return jax.config.jax_platforms  # type: ignore[attr-defined]


def name() -> str:
    """JAX's default backend: "cpu", "gpu" or "tpu"."""
    try:
        return jax.default_backend()
    except (RuntimeError, AssertionError) as error:  # JAX asserts if it finds no listed platform
        platforms = _chosen_platforms()
        if not platforms:
            raise
        raise ValueError(
            f"JAX cannot start with JAX_PLATFORMS={platforms}: {str(error) or 'no such device'}. "
            f"Unset the variable, or set it to cpu. For an accelerator, install pfp-jax[cuda] or "
            f"pfp-jax[tpu], and list cpu too, as in JAX_PLATFORMS=cuda,cpu."
        ) from error


def cpu_device(purpose: str) -> Any:
    """This process's CPU, which JAX_PLATFORMS may have left out. `purpose` is what needs it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        platforms = _chosen_platforms() or jax.default_backend()
        raise ValueError(
            f"{purpose} needs JAX's CPU backend, but JAX_PLATFORMS={platforms} leaves it out. "
            f"Set JAX_PLATFORMS={platforms},cpu, or unset the variable."
        ) from error


def describe() -> dict[str, Any]:
    """What files store and commands print. The devices are those of all processes."""
    return {
        "backend": name(),
        "device_kind": jax.local_devices()[0].device_kind,
        "device_count": jax.device_count(),
        "process_count": jax.process_count(),
    }


def _sign_of_a_gpu() -> str | None:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible in _NO_GPU:
        return None
    if _scheduler.gpus_on_node():
        return "Slurm has given this job a GPU"
    if visible is not None:
        return f"CUDA_VISIBLE_DEVICES={visible} names a GPU"
    if _FIRST_GPU.exists() and not _scheduler.is_slurm_job():  # which may be another job's
        return "This machine has a GPU"
    return None


def idle_gpus() -> str | None:
    """A message if there are GPUs that JAX will not use, unless the user chose the CPU."""
    if name() == "cpu":
        sign = _sign_of_a_gpu()
        if sign is None or _chosen_platforms():
            return None
        return (
            f"{sign}, but JAX is running on the CPU. Install pfp-jax[cuda] to use the GPU, or set "
            f"JAX_PLATFORMS=cpu if the CPU is what you want."
        )
    allocated = _scheduler.gpus_on_node()
    used = _scheduler.tasks_on_node() * jax.local_device_count()
    if jax.distributed.is_initialized() and used < allocated:
        return (
            f"Slurm has given this job {allocated} GPUs on this node, but its tasks use {used}: "
            f"under Slurm, JAX gives each task one GPU. Pass --ntasks-per-node={allocated}."
        )
    return None


@functools.cache
def check() -> None:
    """Start JAX's backend or say why it cannot start, and warn once of idle GPUs."""
    if message := idle_gpus():
        warnings.warn(message, RuntimeWarning, stacklevel=1)
