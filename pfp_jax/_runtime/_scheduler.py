"""What Slurm or an MPI launcher has given this process, as its environment tells.

The variables are those of Slurm's manual pages sbatch(1) and srun(1).
"""

import os

_MEBIBYTE = 2**20  # Slurm's unit of memory
_MPI_TASKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE")


def _number(name: str) -> int:
    """A variable that holds a whole number; 0 if it is unset or holds anything else."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def is_slurm_job() -> bool:
    return "SLURM_JOB_ID" in os.environ


def tasks_on_node() -> int:
    """How many tasks were launched together on one node.

    Where nodes differ it is the largest number, so that all tasks take the same decisions. Only
    `srun` sets the step's variable: a batch script is one process, whatever --ntasks says.
    """
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # "2(x3),1" is 2, 2, 2 and 1
    counts = [entry.partition("(")[0] for entry in layout.split(",")]
    under_slurm = [int(count) for count in counts if count.isdecimal()]
    return max(1, *under_slurm, *map(_number, _MPI_TASKS_ON_NODE))


def cores_per_task() -> int | None:
    return _number("SLURM_CPUS_PER_TASK") or None


def gpus_on_node() -> int:
    listed = os.environ.get("SLURM_STEP_GPUS") or os.environ.get("SLURM_JOB_GPUS")
    return _number("SLURM_GPUS_ON_NODE") or (len(listed.split(",")) if listed else 0)


def memory_on_node() -> int | None:
    """Bytes for all the tasks of a node. Slurm may enforce this without any control group."""
    cpus = _number("SLURM_CPUS_ON_NODE") or _number("SLURM_CPUS_PER_TASK") * tasks_on_node()
    mebibytes = (
        _number("SLURM_MEM_PER_NODE")  # --mem=0 asks for the whole node
        or _number("SLURM_MEM_PER_CPU") * cpus
        or _number("SLURM_MEM_PER_GPU") * gpus_on_node()
    )
    return mebibytes * _MEBIBYTE or None
