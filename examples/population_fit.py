"""A seasonal population's growth rate, capacity and noise, found from irregular counts.

dN = rN (1 − N / K(t)) dt + σN dW, with K(t) = K (1 + a sin 2πt) and time in years. The counts are
about two months apart, which is too far for a likelihood from Euler's scheme.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp


def population(rate: float, capacity: float, season: float, noise: float) -> pfp.PeriodicSDE:
    def growth(t: jax.Array, n: jax.Array) -> jax.Array:
        return rate * n * (1 - n / (capacity * (1 + season * jnp.sin(2 * jnp.pi * t))))

    axes = {0: pfp.Walls(0, np.inf)}
    return pfp.PeriodicSDE(growth, lambda t, n: noise * n, 1.0, 1, axes=axes, names=["animals"])


truth = {"rate": 6.0, "capacity": 500.0, "season": 0.5, "noise": 0.6}
path = pfp.sample_paths(population(**truth), [500.0], 50.0, key=jax.random.key(0), dt=0.002)
counted = np.random.default_rng(0).choice(len(path.times), 300, replace=False)

guess = {"rate": 3.0, "capacity": 400.0, "season": 0.1, "noise": 1.0}
bounds = {"season": (-0.9, 0.9)}
fit = pfp.fit_model(population, guess, path.times[counted], path.states[0, counted], bounds=bounds)
print(fit, f"The truth is {truth}.", sep="\n")
Path("results").mkdir(exist_ok=True)
fit.plot().savefig("results/population_fit.png")
