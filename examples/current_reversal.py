"""A rocking ratchet runs forwards when it is rocked slowly, and backwards when rocked fast.

dX = (−V′(X) + A sin ωt) dt + √(2D) dW, with V(x) = −(sin 2πx + ¼ sin 4πx) / 2π.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import xarray

import pfp_jax as pfp

GRID = pfp.Grid([(0, 1)], shape=48, layers=24)


def ratchet(amplitude: float, frequency: float, temperature: float = 0.1) -> pfp.PeriodicSDE:
    def force(t: jax.Array, x: jax.Array) -> jax.Array:
        teeth = jnp.cos(2 * jnp.pi * x) + jnp.cos(4 * jnp.pi * x) / 2
        return teeth + amplitude * jnp.sin(frequency * t)

    noise, period = (2 * temperature) ** 0.5, 2 * jnp.pi / frequency
    return pfp.PeriodicSDE(force, noise, period, dim=1, axes={0: pfp.Circle(0, 1)})


def velocity(amplitude: float, frequency: float) -> dict[str, jax.Array]:
    sde = ratchet(amplitude, frequency)
    return {"velocity": pfp.mean_velocity(sde, pfp.solve(sde, GRID))}


def main(count: int = 50) -> xarray.Dataset:
    found = pfp.sweep(
        velocity, frequency=np.linspace(2, 12, count), amplitude=np.linspace(0.5, 6, count)
    )
    speeds = found["velocity"]
    print(f"The velocity runs from {speeds.min():.4f} to {speeds.max():.4f}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    speeds.plot(ax=left)
    speeds.plot.contour(ax=left, levels=[0], colors="black", linewidths=0.8)
    speeds.interp(frequency=[2, 4, 7, 10]).plot.line(ax=right, x="amplitude")
    right.axhline(0, color="black", linewidth=0.8)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/current_reversal.png")
    print("Wrote results/current_reversal.png")
    return found


if __name__ == "__main__":
    main()
