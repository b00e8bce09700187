"""Models as people bring them: odd units, far origins, walls, and noise that vanishes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import pfp_jax as pfp

from .case import ANGLE, POSITIVE, TURN, Case, Run
from .closed_forms import normalised


def underdamped() -> Case:
    """x″ + x′/2 + x = cos(2t)/2 + noise, in nanometres and microseconds"""
    nm, us = 1e-9, 1e-6

    def drift(t: Any, x: Any) -> Any:
        return x[1], (nm * jnp.cos(2 * t / us) / 2 - x[0] - x[1] * us / 2) / us**2

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        mean = np.real(np.exp(2j * t / us) / (2j - 6) * np.array([1, 2j])) * units
        return stats.norm(mean, 0.5 * units).pdf(x).prod(axis=-1)

    units = np.array([nm, nm / us])
    sde = pfp.PeriodicSDE(drift, [0, 0.5 * nm / us**1.5], math.pi * us, 2)
    return Case(sde, np.outer(units, [-3, 3]), exact)


def pendulum() -> Case:
    """underdamped on a circle, in a travelling potential: Boltzmann's law in the moving frame"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], 1 - x[1] - jnp.sin(x[0] - t)]

    def shape(t: float, x: np.ndarray) -> np.ndarray:
        return np.exp(2 * np.cos(x[..., 0] - t) - (x[..., 1] - 1) ** 2)

    sde = pfp.PeriodicSDE(drift, lambda t, x: jnp.array([0, 1]), TURN, 2, axes={0: ANGLE})
    bounds = [(0, TURN), (-3, 5)]
    return Case(sde, bounds, normalised(shape, bounds))


def ratchet() -> Case:
    """rocked; the answer is a Fourier series in x, marched by SciPy until it repeats"""
    modes, diffusivity = np.arange(-40, 41), 0.3
    force = sum(-np.eye(len(modes), k=k) / (2 * abs(k)) for k in (-2, -1, 1, 2))

    def rates(t: float, c: np.ndarray) -> np.ndarray:
        return -1j * modes * (force @ c + 1.5 * np.sin(t) * c) - diffusivity * modes**2 * c

    options = {"rtol": 1e-8, "atol": 1e-10, "dense_output": True}
    series = integrate.solve_ivp(rates, (0, 8 * TURN), (modes == 0) / TURN + 0j, **options).sol

    def drift(t: Any, x: Any) -> Any:
        return 1.5 * jnp.sin(t) - jnp.cos(x[0]) - jnp.cos(2 * x[0]) / 2

    sde = pfp.PeriodicSDE(drift, lambda t, x: math.sqrt(2 * diffusivity), TURN, 1, axes={0: ANGLE})
    return Case(
        sde, [(0, TURN)], lambda t, x: (np.exp(1j * x * modes) @ series(7 * TURN + t % TURN)).real
    )


def fast_phases() -> Case:
    """two oscillators of frequency 250 and noise 6: a gradient flow in the rotating frame"""

    def drift(t: Any, x: Any) -> Any:
        pull = 20 * jnp.sin(x[1] - x[0])
        return 250 + jnp.array([pull + 30 * jnp.sin(250 * t - x[0]), -pull])

    def shape(t: float, x: np.ndarray) -> np.ndarray:
        return np.exp((20 * np.cos(x[..., 1] - x[..., 0]) + 30 * np.cos(x[..., 0] - 250 * t)) / 18)

    sde = pfp.PeriodicSDE(drift, 6, TURN / 250, 2, axes={0: ANGLE, 1: ANGLE})
    return Case(sde, [(0, TURN)] * 2, normalised(shape, [(0, TURN)] * 2))


def births(rate: float = 1.5, axes: Any = (POSITIVE,)) -> Case:
    """seasonal deaths over 365 days, with noise √x: a gamma law whose scale breathes"""

    def scale(t: Any, xp: Any = jnp) -> Any:
        return 40 + 15 * xp.sin(TURN * t / 365)

    def drift(t: Any, x: Any) -> Any:
        return rate - x * (0.5 - jax.grad(scale)(t)) / scale(t)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        return stats.gamma(2 * rate, scale=scale(t, np)).pdf(x[..., 0])

    return Case(
        pfp.PeriodicSDE(drift, lambda t, x: jnp.sqrt(x), 365, 1, axes=axes), [(0, 900)], exact
    )


def populations() -> Case:
    """a full noise matrix on [0, 5000]×[0, 3000], with the drift that leaves no flux"""

    def noise(t: Any, x: Any) -> Any:
        a, b, c = jnp.sqrt(500 + x[0]), jnp.sqrt(300 + x[1]), jnp.sqrt(100 + x[0] * x[1] / 4000)
        return (25 + 10 * jnp.sin(TURN * t)) * jnp.array([[a, -c, 0], [0, c, b]])

    def log_shape(x: Any) -> Any:
        a, b = (x[..., 0] - 3000) / 1200, (x[..., 1] - 800) / 700
        return (a * b - a**2 - b**2) / 2

    def drift(t: Any, x: Any) -> Any:
        def covariance(x: Any) -> Any:
            return noise(t, x) @ noise(t, x).T

        spreading = jnp.trace(jax.jacfwd(covariance)(x), axis1=1, axis2=2)
        return (spreading + covariance(x) @ jax.grad(log_shape)(x)) / 2

    bounds = np.array([(0, 5000), (0, 3000)])
    sde = pfp.PeriodicSDE(drift, noise, 1, 2, axes={i: pfp.Walls(*b) for i, b in enumerate(bounds)})
    return Case(sde, bounds, normalised(lambda t, x: np.exp(log_shape(x)), bounds))


def interval() -> Case:
    """a million from the origin, between walls, with the drift that makes a chosen density slosh"""
    far = 1e6

    def exact(t: Any, x: Any, xp: Any = np) -> Any:
        return 1 + 0.6 * xp.sin(t) * xp.cos(math.pi * (x[..., 0] - far))

    def drift(t: Any, x: Any) -> Any:
        flux = -0.6 * (jnp.cos(t) / math.pi + jnp.sin(t) * math.pi / 8)
        return flux * jnp.sin(math.pi * (x - far)) / exact(t, x, jnp)

    sde = pfp.PeriodicSDE(drift, 0.5, TURN, 1, axes={0: pfp.Walls(far, far + 1)})
    return Case(sde, [(far, far + 1)], exact)


def weak_noise() -> Case:
    """two wells away from the origin, which paths leave about once in 10⁷ periods"""

    def drift(t: Any, x: Any) -> Any:
        return (1 + jnp.sin(t) / 2) * (x - 5 - (x - 5) ** 3 + 0.01)

    def shape(t: float, x: np.ndarray) -> np.ndarray:
        y = x[..., 0] - 5
        return np.exp((y**2 / 2 - y**4 / 4 + 0.01 * y) / 0.014)

    sde = pfp.PeriodicSDE(drift, lambda t, x: jnp.sqrt(0.028 * (1 + jnp.sin(t) / 2)), TURN, 1)
    return Case(sde, [(3.4, 6.6)], normalised(shape, [(3, 7)]))


def neuron() -> Case:
    """FitzHugh–Nagumo, with time scales 1 : 20, under a train of pulses"""

    def drift(t: Any, x: Any) -> Any:
        v, w = x
        return [(v - v * v * v / 3 - w + (t % 4 < 0.4)) / 0.05, v + 0.7 - 0.8 * w]

    sde = pfp.PeriodicSDE(drift, [1.5, 0.25], 4, 2)
    return Case(sde, [(-3, 3), (-1.5, 2.2)], run=Run((0, 0), 800, 5, 100))


MODELS = (
    *(underdamped, pendulum, ratchet, fast_phases, births, populations, interval),
    *(weak_noise, neuron),
)
