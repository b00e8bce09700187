"""The true distance to the periodic density of a forced double well, under the coupling bound."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

GRID, START, TIMES = pfp.Grid([(-3, 3)], 120), [-1.0], np.linspace(0.5, 50, 100)


def main(pairs: int = 50_000) -> tuple[np.ndarray, np.ndarray]:
    sde = pfp.models.double_well()
    periodic, flow = pfp.solve(sde, GRID), pfp.evolve(sde, START, TIMES[-1], grid=GRID)
    gaps = np.array([flow(t, GRID.points) - periodic(t, GRID.points) for t in TIMES])
    distance = abs(gaps).sum(axis=1) * GRID.cell_volume
    fit = pfp.fit_rate(pfp.coupling_times(sde, START, pairs=pairs, key=jax.random.key(0)))
    bound = fit.tv_bound(TIMES)
    ratios = bound / distance
    print(f"The bound is {ratios.min():.2f} to {ratios.max():.2f} times the true distance.")

    figure, ax = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
    ax.semilogy(TIMES, bound, "--", label=r"coupling bound, $2P(\tau > t)$")
    ax.semilogy(TIMES, distance, label="true distance, by evolve")
    ax.set(xlabel="$t$", ylabel=r"$\int |p(t, x) - u(t, x)|\,dx$")
    ax.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/distance_and_bound.png")
    print("Wrote results/distance_and_bound.png")
    return distance, bound


if __name__ == "__main__":
    main()
