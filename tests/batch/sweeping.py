"""What `test_sweep.py` runs in each of its processes: FOLDER ADDRESS COUNT INDEX."""

import os
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp
from tests.batch.processes import join

jax.config.update("jax_num_cpu_devices", 2)
join(*sys.argv[2:])
warnings.simplefilter("ignore", pfp.AccuracyWarning)
rank, a = jax.process_index(), np.arange(-1.0, 20)


def root(a):
    return {"root": jnp.sqrt(a), "rank": rank}


options = {"checkpoint": Path(sys.argv[1], "run"), "checkpoint_every": 0, "batch": 3, "workers": 0}
found = pfp.sweep(root, a=a, **options)
assert found["status"].values.tolist() == ["warned"] + ["ok"] * 20
np.testing.assert_allclose(found["root"][1:], np.sqrt(a[1:]), 1e-14)
assert found["rank"].values[1:].tolist() == [1, 0] * 10
found = pfp.sweep(lambda a: {"a": float(a), "parent": os.getppid()}, a=a, workers=1)
assert (found["a_"] == a).all()
assert len(np.unique(found["parent"])) == 2
