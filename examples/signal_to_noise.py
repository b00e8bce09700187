"""Stochastic resonance: noise raises the signal-to-noise ratio of a weakly forced double well.

The spectrum of x is a continuous part with a line at the forcing's frequency. Their ratio peaks
when the noise is about half the barrier of 1/4. It rises again as the noise vanishes, because the
particle then oscillates within one well.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pfp_jax as pfp

GRID = pfp.Grid([(-2.8, 2.8)], shape=110, layers=16)


def spectrum(diffusivity: float, frequencies: np.ndarray) -> pfp.PowerSpectrum:
    sde = pfp.models.double_well(amplitude=0.1, frequency=0.05, noise=np.sqrt(2 * diffusivity))
    return pfp.power_spectrum(sde, lambda x: x[0], frequencies, grid=GRID, progress=False)


levels = np.geomspace(0.028, 0.5, 18)
ratios = [spectrum(level, np.zeros(1)).signal_to_noise for level in levels]
best = levels[np.argmax(np.where(levels > 0.04, ratios, 0))]
print(f"The ratio peaks near D = {best:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
spectrum(best, np.geomspace(0.005, 5, 200)).plot(ax=left)
left.set_title(f"D = {best:.2f}")
right.plot(levels, ratios, "o-")
right.set(xlabel="noise D", ylabel="signal-to-noise ratio", xlim=0, ylim=0)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/signal_to_noise.png")
