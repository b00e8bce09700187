"""The noise level at which a forced double well responds most, found from gradients of `solve`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import pfp_jax as pfp

GRID = pfp.Grid([(-3.5, 3.5)], shape=140, layers=16)


def response(noise: float) -> jax.Array:
    """The amplitude of E X at the forcing frequency."""
    density = pfp.solve(pfp.models.double_well(amplitude=0.1, frequency=0.1, noise=noise), GRID)
    return pfp.harmonics(density, lambda x: x[0]).amplitude[1]


def main() -> None:
    best = optimize.brentq(jax.jit(jax.grad(response)), 0.3, 1.2, xtol=1e-4)
    peak = response(best)
    print(f"The response peaks at noise {best:.4f}, with amplitude {peak:.4f}.")

    levels = np.linspace(0.25, 1.2, 30)
    figure, ax = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
    ax.plot(levels, [response(noise) for noise in levels], label="sweep")
    ax.plot(best, peak, "o", label=f"zero of jax.grad, ε = {best:.3f}")
    ax.set(xlabel="noise ε", ylabel="amplitude of E X")
    ax.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/stochastic_resonance.png")
    print("Wrote results/stochastic_resonance.png")


if __name__ == "__main__":
    main()
