"""The density of a forced Stuart–Landau oscillator, and its slowest mode.

The mode is the phase around the ring, which the oscillator forgets at the rate of the Floquet gap.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import pfp_jax as pfp

sde = pfp.models.stuart_landau()
grid = pfp.Grid([(-3.3, 3.3), (-3.3, 3.3)], shape=80, layers=16)
spectrum = pfp.floquet(sde, grid)
print(spectrum)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.4), layout="constrained")
pfp.plot.heat_map(pfp.solve(sde, grid), ax=left, cmap="magma")
pfp.plot.eigenfunction(spectrum, 1, ax=right)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/limit_cycle.png")
