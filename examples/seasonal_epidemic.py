"""A seasonal epidemic, in head counts and days, with the noise of its own events.

Infection, recovery and loss of immunity each add noise equal to the root of their rate.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

PEOPLE, YEAR = 1e5, 365.0
CHANGES = jnp.array([[-1, 0, 1], [1, -1, 0]])  # of the susceptible and the infected, by each event


def rates(t: jax.Array, state: jax.Array) -> jax.Array:
    susceptible, infected = state
    contact = 0.3 * (1 + 0.1 * jnp.cos(2 * jnp.pi * t / YEAR))
    infection = contact * susceptible * (infected + 5) / PEOPLE
    return jnp.array([infection, infected / 7, (PEOPLE - susceptible - infected) / YEAR])


sde = pfp.PeriodicSDE(
    lambda t, x: CHANGES @ rates(t, x), lambda t, x: CHANGES * jnp.sqrt(rates(t, x)), YEAR, dim=2
)
infected = pfp.periodic_density(sde, key=jax.random.key(0), x0=[48e3, 1e3]).marginal(1)

days, counts = np.linspace(0, YEAR, 200), np.geomspace(30, 1e4, 300)
per_decade = [infected(day, counts[:, None]) * counts * np.log(10) for day in days]
figure, ax = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
image = ax.pcolormesh(days, counts, np.transpose(per_decade), cmap="magma")
ax.set(xlabel="day of the year", ylabel="infected", yscale="log")
figure.colorbar(image, label="probability per decade")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/seasonal_epidemic.png")
