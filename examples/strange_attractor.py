"""Weak noise blurs the strange attractor of the forced Duffing oscillator.

ẍ + ¼ẋ − x + x³ = 0.3 cos t + 0.04 ξ. The density stretches and folds once in each period.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from matplotlib.colors import PowerNorm

import pfp_jax as pfp


def drift(t: jax.Array, state: jax.Array) -> list[jax.Array]:
    x, v = state
    return [v, x - x**3 - v / 4 + 0.3 * jnp.cos(t)]


sde = pfp.PeriodicSDE(drift, diffusion=[0, 0.04], period=2 * jnp.pi, dim=2)
u = pfp.periodic_density(sde, key=jax.random.key(0))
print(u)

view = pfp.Grid([(-1.7, 1.7), (-1.15, 1.15)], shape=400)
figure, panels = plt.subplots(1, 3, figsize=(10, 2.9), sharey=True, layout="constrained")
for sixths, ax in enumerate(panels):
    values = u(sixths * sde.period / 6, view.points).clip(0)
    ax.pcolormesh(*view.axes, values.T, cmap="magma", norm=PowerNorm(0.5))
    ax.set(xlabel="position", title=f"t = {sixths}/6 of the period")
panels[0].set(ylabel="velocity")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/strange_attractor.png")
