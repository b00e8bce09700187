"""A particle leaves a rocked well once a period, when the barrier is low.

dX = (X − X³ + 0.3 cos(t/2)) dt + 0.35 dW, from the left well until it reaches the right one.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

walls = pfp.Walls(-np.inf, 1.0, absorbing="high")
sde = pfp.PeriodicSDE(
    lambda t, x: x - x**3 + 0.3 * jnp.cos(t / 2), 0.35, period=4 * np.pi, dim=1, axes={0: walls}
)
passage = pfp.first_passage(sde, start=-1.0, key=jax.random.key(0))
print(passage)

times = np.linspace(0, 8 * sde.period, 800)
figure, ax = plt.subplots(figsize=(5.6, 3.2), layout="constrained")
ax.plot(times / sde.period, passage.density(times) * sde.period)
ax.set(xlabel="time of escape, in periods", ylabel="density")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/escape_times.png")
