"""Firing rates on a grid, against closed forms and against paths."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import run_cases
from neuron import Neuron, measured_response

import pfp_jax as pfp

NEURONS = (Neuron(16.42, 4.0), Neuron(18.94, 1.5, 0.002), Neuron(25.0, 1.0, 0.002))
WEAK = 1e-3


def closed_forms() -> None:
    """Relative errors of the rate and of the density in L2, each with its estimate."""
    for neuron in NEURONS:
        for cells in (100, 400, 1600):
            u = pfp.solve(neuron.model(), neuron.grid(cells), progress=False)
            rate, found = neuron.rate(), u.diagnostics
            print(
                f"μ = {neuron.mean}, {cells} cells: rate {found['firing_rate'] / rate - 1:.1e} "
                f"({found['firing_rate_error'] / rate:.1e}), density "
                f"{u.relative_error(neuron.density):.1e} ({found['error_estimate']:.1e})"
            )


def response() -> None:
    """The largest errors of the gain and the phase at 13 frequencies from 0.1 Hz to 1 kHz."""
    for neuron in NEURONS:
        ratios, seconds = [], []
        for frequency in np.logspace(-1, 3, 13).tolist():
            sde, start = neuron.model(frequency, WEAK), time.process_time()
            u = pfp.solve(sde, neuron.grid(400), progress=False)
            seconds.append(time.process_time() - start)
            ratios.append(measured_response(sde, u, WEAK) / neuron.response(frequency))
        gain, phase = np.abs(np.abs(ratios) - 1).max(), np.abs(np.angle(ratios, deg=True)).max()
        print(f"μ = {neuron.mean}: {gain:.1e}, {phase:.1e}°, {np.median(seconds):.2f} CPU s each")


def paths() -> None:
    """Histograms at the default step, less the grid, as shares of the grid's value."""

    def adapting(t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.array([1.5 + 0.5 * jnp.cos(jnp.pi * t) - x[0] - x[1], (x[0] - x[1]) / 5])

    def model(high: object, dim: int, **reset: float) -> pfp.PeriodicSDE:
        drift = adapting if dim == 2 else lambda t, v: 0.9 + 0.5 * jnp.cos(jnp.pi * t) - v
        axes = {0: pfp.Walls(-math.inf, high, "high", **reset)}
        return pfp.PeriodicSDE(drift, np.array([0.5, 0.15])[:dim], 2.0, dim, axes=axes)

    held = {"reset": 0.0, "refractory": 0.3}
    line, plane = pfp.Grid([(-2, 1)], 200), pfp.Grid([(-2, 1), (-1, 1.8)], (64, 40))
    cases = {
        "1-D": (model(1.0, 1, **held), line),
        "1-D, moving": (model(lambda t: 0.8 + 0.2 * jnp.sin(jnp.pi * t), 1, **held), line),
        "1-D, no reset": (model(1.0, 1), line),
        "2-D": (model(1.0, 2, **held), plane),
    }
    for name, (sde, grid) in cases.items():
        found = pfp.solve(sde, grid, progress=False).diagnostics
        coarse = pfp.Grid(grid.bounds, 10, 8)
        v = pfp.monte_carlo(sde, coarse, 3 * 10**8, key=jax.random.key(0), progress=False)
        rate = "escape_rate" if "escape_rate" in found else "firing_rate"
        difference, noise = v.diagnostics[rate] - found[rate], v.diagnostics[f"{rate}_error"]
        print(f"{name}: {difference / found[rate]:+.2%} ± {noise / found[rate]:.2%}")


if __name__ == "__main__":
    run_cases(closed_forms, response, paths)
