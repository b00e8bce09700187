"""Costly truths are kept in $XDG_CACHE_HOME/pfp-benchmarks, or under ~/.cache."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import pfp_jax as pfp


def cached(
    sde: pfp.PeriodicSDE, method: object, compute: Callable[[], tuple[np.ndarray, ...]]
) -> tuple[np.ndarray, ...]:
    """`compute()`, filed under `method` and the model's values, so that a changed model is new."""
    rng = np.random.default_rng(0)
    t, x = sde.period * rng.random(16), rng.uniform(0.1, 0.9, (16, sde.dim))
    with jax.enable_x64(True):
        values = [np.float32(jax.vmap(f)(t, x)).tolist() for f in (sde.ito_drift, sde.covariance)]
    name = hashlib.sha256(repr((method, sde.period, sde.axes, values)).encode()).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "pfp-benchmarks")
    file = folder / f"{name}.npz"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{name}.{os.getpid()}.npz"
        np.savez(partial, *compute())
        partial.replace(file)
    with np.load(file) as arrays:
        return tuple(arrays.values())
