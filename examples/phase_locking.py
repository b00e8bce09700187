"""Noise rounds the steps on which an oscillator locks to its forcing.

dθ = (detuning − sin θ + 1.2 cos t) dt + σ dW, as for an overdamped Josephson junction.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

GRID = pfp.Grid([(0, 2 * np.pi)], shape=96, layers=96)


def frequency(detuning: float, noise: float) -> jax.Array:
    def drift(t: jax.Array, angle: jax.Array) -> jax.Array:
        return detuning - jnp.sin(angle) + 1.2 * jnp.cos(t)

    sde = pfp.PeriodicSDE(drift, noise, 2 * np.pi, dim=1, axes={0: pfp.Circle(0, 2 * np.pi)})
    return pfp.mean_velocity(sde, pfp.solve(sde, GRID))


detunings = np.linspace(0, 2.6, 64)
figure, ax = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
for noise in (0.15, 0.35, 0.8):
    ax.plot(detunings, jax.vmap(frequency, (0, None))(detunings, noise), label=f"σ = {noise}")
ax.set(xlabel="detuning", ylabel="mean frequency")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/phase_locking.png")
