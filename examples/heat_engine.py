"""A heat engine of one particle in a trap, with its cycle tuned by the gradient of its power.

The bath's temperature swings between 0.4 and 1.6. The trap's stiffness has a fixed mean and two
harmonics, and BFGS finds the four coefficients that deliver the most work.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import pfp_jax as pfp

GRID = pfp.Grid([(-6.5, 6.5)], shape=80, layers=16)


def temperature(t: jax.Array) -> jax.Array:
    return 1 + 0.6 * jnp.sin(t)


def stiffness(p: jax.Array, t: jax.Array) -> jax.Array:
    return (
        1.5 + p[0] * jnp.cos(t) + p[1] * jnp.sin(t) + p[2] * jnp.cos(2 * t) + p[3] * jnp.sin(2 * t)
    )


def engine(p: jax.Array) -> pfp.Cycle:
    sde = pfp.PeriodicSDE(
        lambda t, x: -stiffness(p, t) * x, lambda t, x: jnp.sqrt(2 * temperature(t)), 2 * np.pi, 1
    )
    u = pfp.solve(sde, GRID, progress=False)
    return pfp.work_and_heat(sde, u, lambda t, x: stiffness(p, t) * x[0] ** 2 / 2)


start = np.array([0.3, 0.0, 0.0, 0.0])
work = jax.jit(jax.value_and_grad(lambda p: engine(p).work))
best = optimize.minimize(work, start, jac=True, method="BFGS", options={"gtol": 1e-3}).x

figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
t = np.linspace(0, 2 * np.pi, 200)
for name, p in {"first guess": start, "tuned": best}.items():
    cycle = engine(p)
    print(f"{name}: power {cycle.power:.4f}, efficiency {cycle.efficiency:.3f}")
    left.plot(t, stiffness(p, t), label=f"{name}: power {cycle.power:.3f}")
left.plot(t, temperature(t), "k:", label="temperature")
left.set(xlabel="$t$", ylabel="stiffness", ylim=(0, 3.8))
left.legend(loc="upper center")
cycle.plot(ax=right)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/heat_engine.png")
