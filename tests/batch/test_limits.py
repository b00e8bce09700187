"""Memory, cores and GPUs as a container or Slurm describes them, from files laid out as Linux's."""

import os
import subprocess
import sys
import types

import jax
import psutil
import pytest

import pfp_jax as pfp
from pfp_jax._runtime import _backend, _cgroups, _devices

GIB = 2**30
TASK = "slurm/job_7/step_0/task_1"


@pytest.fixture(autouse=True)
def node(tmp_path, monkeypatch):
    """One with 64 GiB and 48 cores. Gives a function that puts this process in a control group."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PFP_", "OMPI_", "MPI_", "PMI_", "CUDA_")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=64 * GIB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(48), raising=False)
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(_cgroups, "cpu_quotas", _cgroups.cpu_quotas.__wrapped__)
    monkeypatch.setattr(_backend, "_FIRST_GPU", tmp_path / "nvidia0")

    def confine(controllers, group, files, top="/"):
        kind = "cgroup" if controllers else "cgroup2"
        mount = f"36 32 0:33 {top} {tmp_path}/fs rw shared:9 - {kind} {kind} rw,{controllers}\n"
        (tmp_path / "mountinfo").write_text("22 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mount)
        (tmp_path / "cgroup").write_text(f"9:name=systemd:/other\n4:{controllers}:/{group}\n")
        for name, text in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{text}\n")

    return confine


@pytest.mark.parametrize(
    ("controllers", "file", "unlimited"),
    [("", "memory.max", "max"), ("memory", "memory.limit_in_bytes", 9223372036854771712)],
)
def test_the_tightest_group_above_a_task_holds(node, controllers, file, unlimited, monkeypatch):
    limits = {".": unlimited, "slurm/job_7": 8 * GIB, TASK: unlimited, "slurm/job_8": GIB}
    node(controllers, TASK, {f"{group}/{file}": limit for group, limit in limits.items()})
    assert _devices.memory_limit() == 8 * GIB
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x2),3")
    assert _devices.memory_limit() == 2 * GIB
    node(controllers, TASK, {f"{TASK}/{file}": GIB})  # the task's own, so not shared
    assert _devices.memory_limit() == GIB


def test_a_container_sees_only_its_own_part_of_the_hierarchy(node):
    files = {"memory.limit_in_bytes": 4 * GIB, "inner/memory.limit_in_bytes": 3 * GIB}
    node("memory", "docker/abc/inner", files, top="/docker/abc")
    assert _devices.memory_limit() == 3 * GIB


@pytest.mark.parametrize(
    ("variables", "gibibytes"),
    [
        ("", 64),
        ("SLURM_MEM_PER_NODE=0", 64),
        ("SLURM_MEM_PER_NODE=8192 SLURM_TASKS_PER_NODE=4", 8),  # a batch script without srun
        ("SLURM_MEM_PER_NODE=8192 SLURM_STEP_TASKS_PER_NODE=4(x2)", 2),
        ("SLURM_MEM_PER_CPU=1024 SLURM_CPUS_ON_NODE=12 SLURM_STEP_TASKS_PER_NODE=2", 6),
        ("SLURM_MEM_PER_GPU=4096 SLURM_GPUS_ON_NODE=2", 8),
        ("OMPI_COMM_WORLD_LOCAL_SIZE=16", 4),
        ("PFP_MEMORY_GB=137.438953472 SLURM_MEM_PER_NODE=8192", 128),
    ],
)
def test_the_scheduler_gives_each_task_its_share(variables, gibibytes, monkeypatch):
    for assignment in variables.split():
        monkeypatch.setenv(*assignment.split("="))
    assert _devices.memory_limit() == pytest.approx(gibibytes * GIB)


def test_a_request_beyond_the_allocation_is_refused(monkeypatch, key):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    with pytest.raises(pfp.TooLargeError, match=r"has 0\.5 GB"):
        pfp.monte_carlo(pfp.models.ring(), pfp.Grid([(-2, 2)] * 2, 300, 100), key=key)


def test_cores_follow_quotas_slurm_and_the_override(node, monkeypatch):
    node("", "pod/box", {"pod/cpu.max": "max 100000"})
    assert _devices.cores() == 48
    node("", "pod/box", {"pod/cpu.max": "650000 100000", "pod/box/cpu.max": "max 100000"})
    assert _devices.cores() == 7
    quotas = {"cpu.cfs_quota_us": -1, "box/cpu.cfs_quota_us": 200000}
    node("cpu,cpuacct", "box", quotas | {f"{g}/cpu.cfs_period_us": 50000 for g in (".", "box")})
    assert _devices.cores() == 4
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert _devices.cores() == 3
    monkeypatch.setenv("PFP_CORES", "12")
    assert _devices.cores() == 12
    for wrong in ("0", "2.5", "all"):
        monkeypatch.setenv("PFP_CORES", wrong)
        with pytest.raises(ValueError, match="PFP_CORES must be a whole number"):
            _devices.cores()


@pytest.fixture
def platforms():
    """Sets what JAX read from JAX_PLATFORMS, once its backend has started."""
    jax.devices()
    before = jax.config.jax_platforms
    yield lambda value: jax.config.update("jax_platforms", value)
    jax.config.update("jax_platforms", before)


def test_a_gpu_that_jax_does_not_use_is_reported(monkeypatch, platforms, tmp_path):
    platforms(None)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert _backend.idle_gpus() is None
    (tmp_path / "nvidia0").touch()
    assert "Install pfp-jax[cuda]" in _backend.idle_gpus()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert _backend.idle_gpus() is None
    monkeypatch.setenv("SLURM_JOB_GPUS", "0,1,2,3")
    assert "Slurm has given this job a GPU" in _backend.idle_gpus()
    platforms("cpu")
    assert _backend.idle_gpus() is None

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    assert "--ntasks-per-node=4" in _backend.idle_gpus()
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4")
    assert _backend.idle_gpus() is None


def test_a_tpu_without_the_cpu_backend_names_the_variable(monkeypatch, platforms):
    def only_a_tpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    platforms("tpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "local_devices", only_a_tpu)
    with pytest.raises(ValueError, match="Set JAX_PLATFORMS=tpu,cpu"), _devices.float64():
        pass


@pytest.mark.slow
def test_a_platform_that_is_not_there_gives_one_line():
    command = [sys.executable, "-c", "from pfp_jax import cli; cli.main()", "density", "ring"]
    environment = os.environ | {"JAX_PLATFORMS": "cuda", "CUDA_VISIBLE_DEVICES": ""}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 1
    assert ended.stderr.splitlines()[-1].startswith("pfp: JAX cannot start with JAX_PLATFORMS=cuda")
