"""What `test_devices.py` runs in each of its processes: FOLDER ADDRESS COUNT INDEX."""

import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp
from pfp_jax._runtime import _files
from tests.batch.processes import join
from tests.compiling import optimise_less

folder, count = Path(sys.argv[1]), int(sys.argv[3])
jax.config.update("jax_num_cpu_devices", 4 // count)
if count > 1:
    join(*sys.argv[2:])
optimise_less()
writes, write = [], _files.write_atomically
_files.write_atomically = lambda path, *rest: (writes.append(path.name), write(path, *rest))
warnings.simplefilter("ignore", pfp.AccuracyWarning)
sde, key = pfp.PeriodicSDE(lambda t, x: -x + jnp.sin(t), 1.0, 2 * np.pi, 1), jax.random.key(0)
runs = {
    "histogram": lambda **more: pfp.monte_carlo(sde, pfp.Grid([(-3, 3)], 40, 16), 4e6, **more),
    "times": lambda **more: pfp.coupling_times(sde, [-1.0], [1.0], 8000, dt=0.004, **more),
    "network": lambda **more: pfp.train(sde, [(-3, 3)], steps=100, hidden=(12,), **more),
}
if count == 1:  # two processes of two devices each test the sharded training
    del runs["network"]
for name, run in runs.items():
    options = {"key": key, "checkpoint": folder / f"{name}.checkpoint", "checkpoint_every": 0}
    result = run(**options)
    if name != "network":
        assert repr(run(**options)) == repr(result)  # the second time, from the checkpoint
    pfp.save(result, folder / f"{name}.nc")
    assert repr(pfp.load(folder / f"{name}.nc")) == repr(result)
print(json.dumps({"writes": len(writes), "devices": jax.device_count()}))
