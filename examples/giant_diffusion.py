"""Giant diffusion: at its critical tilt, a washboard spreads particles faster than free space does.

For dX = (F − cos X) dt + √(2D) dW the wells vanish at F = 1. There the effective diffusion is 18
times D when D = 0.01, and the gain grows as D to the power −2/3.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.tree_util import Partial

import pfp_jax as pfp

GRID = pfp.Grid([(0, 2 * np.pi)], shape=384)


def washboard(tilt: float, t: float, x: jnp.ndarray) -> jnp.ndarray:
    return tilt - jnp.cos(x)


def gain(tilt: float, diffusivity: float) -> float:
    axes = {0: pfp.Circle(0, 2 * np.pi)}
    sde = pfp.PeriodicSDE(Partial(washboard, tilt), np.sqrt(2 * diffusivity), 1.0, 1, axes=axes)
    return pfp.effective_diffusion(sde, pfp.solve(sde, GRID, progress=False)) / diffusivity


figure, ax = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
tilts = 1 + 0.1 * np.sinh(np.linspace(-1.55, 2.3, 31))
for diffusivity in (0.1, 0.03, 0.01):
    print(f"D = {diffusivity}: the gain at F = 1 is {gain(1.0, diffusivity):.5f}.")
    ax.plot(tilts, [gain(tilt, diffusivity) for tilt in tilts], label=f"D = {diffusivity}")
ax.axhline(1, color="grey", linestyle=":", label="free diffusion")
ax.set(xlabel="tilt F", ylabel="effective diffusion / D")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/giant_diffusion.png")
