"""A leaky integrate-and-fire neuron fires in step with a weak periodic input.

dV = (0.9 + 0.3 cos t − V) dt + 0.2 dW. At V = 1 it fires, rests for 0.1, and starts again from 0.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

walls = pfp.Walls(-np.inf, 1.0, absorbing="high", reset=0.0, refractory=0.1)
sde = pfp.PeriodicSDE(
    lambda t, v: 0.9 + 0.3 * jnp.cos(t) - v, 0.2, period=2 * np.pi, dim=1, axes={0: walls}
)
u = pfp.periodic_density(sde, key=jax.random.key(0), tolerance=1e-3)

times = np.linspace(0, sde.period, 200)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
pfp.plot.heat_map(u, ax=left, cmap="magma")
left.set(ylabel="membrane potential")
right.plot(times, pfp.exit_rate(sde, u, times))
right.set(xlabel="$t$", ylabel="firing rate")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/firing_rate.png")
