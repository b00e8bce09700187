"""A seasonal epidemic, in head counts and days, with the noise of its own events.

Infection, recovery and loss of immunity each add noise equal to the root of their rate.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import pfp_jax as pfp

PEOPLE, YEAR = 1e5, 365.0
CHANGES = jnp.array([[-1, 0, 1], [1, -1, 0]])  # of the susceptible and the infected, by each event


def rates(t: jax.Array, state: jax.Array) -> jax.Array:
    susceptible, infected = state
    contact = 0.3 * (1 + 0.1 * jnp.cos(2 * jnp.pi * t / YEAR))
    infection = contact * susceptible * (infected + 5) / PEOPLE
    return jnp.array([infection, infected / 7, (PEOPLE - susceptible - infected) / YEAR])


sde = pfp.PeriodicSDE(
    drift=lambda t, x: CHANGES @ rates(t, x),
    diffusion=lambda t, x: CHANGES * jnp.sqrt(rates(t, x)),
    period=YEAR,
    dim=2,
    names=("susceptible", "infected"),
)
u = pfp.periodic_density(sde, key=jax.random.key(0), x0=[48e3, 1e3])

figure, ax = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
u.plot(axes=1, ax=ax, cmap="magma")
ax.set(xlabel="day of the year")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/seasonal_epidemic.png")
