"""The leaky integrate-and-fire neuron, τ dV = (μ + ε cos ωt − V) dt + σ√τ dW, in closed form.

Times are in seconds, and voltages in millivolts.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import pfp_jax as pfp

TAU = 0.02


def _drift(
    mean: float, amplitude: float, frequency: float, t: jax.Array, v: jax.Array
) -> jax.Array:
    return (mean + amplitude * jnp.cos(2 * math.pi * frequency * t) - v) / TAU


def _steady_drift(mean: float, t: jax.Array, v: jax.Array) -> jax.Array:
    return (mean - v) / TAU


class Neuron(NamedTuple):
    mean: float
    noise: float
    refractory: float = 0.0
    threshold: float = 20.0
    reset: float = 15.0

    def model(self, frequency: float = 1.0, amplitude: float | None = None) -> pfp.PeriodicSDE:
        drift = jax.tree_util.Partial(_steady_drift, self.mean)
        if amplitude is not None:
            drift = jax.tree_util.Partial(_drift, self.mean, amplitude, frequency)
        walls = pfp.Walls(-math.inf, self.threshold, "high", self.reset, self.refractory)
        return pfp.PeriodicSDE(drift, self.noise / TAU**0.5, 1 / frequency, 1, axes={0: walls})

    def grid(self, cells: int) -> pfp.Grid:
        return pfp.Grid([(min(self.mean, self.reset) - 4 * self.noise, self.threshold)], cells)

    @property
    def _ends(self) -> np.ndarray:
        return (np.array([self.reset, self.threshold]) - self.mean) / self.noise

    def rate(self) -> float:
        """Siegert's formula."""
        integral, _ = integrate.quad(lambda y: special.erfcx(-y), *self._ends, epsrel=1e-12)
        return 1 / (self.refractory + TAU * math.sqrt(math.pi) * integral)

    def density(self, t: float, x: np.ndarray) -> np.ndarray:
        y, (reset, threshold) = (x[..., 0] - self.mean) / self.noise, self._ends
        low, high = (
            np.exp(z**2 - y**2) * special.dawsn(z) for z in (np.maximum(y, reset), threshold)
        )
        return 2 * self.rate() * TAU / self.noise * (high - low)

    def response(self, frequency: float) -> complex:
        """Of the rate to a weak modulation of μ, from the parabolic cylinder function that solves
        Φ″ = xΦ′ + iωτΦ and decays to the left. It is integrated as Φ′/Φ and log Φ."""
        z, ends, far = 2j * math.pi * frequency * TAU, math.sqrt(2) * self._ends, -30.0

        def slopes(x: float, y: np.ndarray) -> list[complex]:
            return [z + x * y[0] - y[0] ** 2, y[0]]

        start = [(far + np.sqrt(far**2 + 4 * z)) / 2, 0]
        options = {"method": "DOP853", "t_eval": ends, "rtol": 1e-12, "atol": 1e-14}
        ratios, logs = integrate.solve_ivp(slopes, (far, ends[1]), start, **options).y
        share, late = np.exp(logs[0] - logs[1]), np.exp(-z * self.refractory / TAU)
        shape = (ratios[1] - share * ratios[0]) / (1 - late * share)
        return math.sqrt(2) * self.rate() / self.noise / (1 + z) * shape


def measured_response(sde: pfp.PeriodicSDE, u: pfp.GridDensity, amplitude: float) -> complex:
    phases = np.arange(16) / 16
    rates = pfp.exit_rate(sde, u, phases * sde.period)
    return 2 * np.mean(rates * np.exp(-2j * np.pi * phases)) / amplitude
