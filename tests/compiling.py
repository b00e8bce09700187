"""Tracing and compiling are most of the suite's time, and most compiled code runs only once."""

import gc
import os

import jax

from pfp_jax.neural import _loop
from pfp_jax.sampling import _streams

_QUICKER = (
    "--xla_cpu_use_fusion_emitters=false",  # the older code generator takes 40% less time
    "--xla_cpu_parallel_codegen_split_count=1",  # 15% less again, and no core is idle
)
"""For jax 0.10 alone, as XLA aborts on a flag that it has dropped."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""Python's own 700 has it search a growing trace for garbage again and again."""


def optimise_less():
    """Optimise the long-running kernels alone. It must come before JAX computes anything."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    flags = os.environ.get("XLA_FLAGS", "").split()
    if jax.__version_info__ < (0, 11):
        # The flags are part of the compilation cache's key, so a subprocess must not repeat them.
        flags += [flag for flag in _QUICKER if flag not in flags]
    os.environ["XLA_FLAGS"] = " ".join([*flags, "--xla_backend_optimization_level=0"])
    jax.devices()  # reads the flags
    os.environ["XLA_FLAGS"] = " ".join(flags)  # a subprocess has not been told about the kernels
    for module in (_streams, _loop):
        module._CPU_OPTIONS["xla_backend_optimization_level"] = 2
