"""Compiling is most of the suite's time, and most compiled code runs only once."""

import os

import jax

from pfp_jax.neural import _loop
from pfp_jax.sampling import _streams


def optimise_less():
    """Optimise the long-running kernels alone. It must come before JAX computes anything."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 11):  # its older code generator takes 40% less time
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"
    jax.devices()  # reads the flags
    os.environ["XLA_FLAGS"] = flags  # a subprocess has not been told about the kernels
    for module in (_streams, _loop):
        module._CPU_OPTIONS["xla_backend_optimization_level"] = 2
