"""Models as people bring them, each with an answer that owes nothing to pfp's numerics.

The tests use them too. Run this file to compute the two tables of moments again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import pfp_jax as pfp

TURN = 2 * math.pi
ANGLE, POSITIVE = pfp.Circle(0, TURN), pfp.Walls(0, math.inf)


class Case(NamedTuple):
    sde: pfp.PeriodicSDE
    bounds: Any
    exact: Callable[[float, np.ndarray], np.ndarray] | None = None
    moments: Any = None
    """Without `exact`: the means and standard deviations, at t = 0 and T/4."""


def _normalised(shape: Callable[..., Any], bounds: Any) -> Callable[..., np.ndarray]:
    """For a shape whose integral does not change with time."""
    nodes, weights = special.roots_legendre(200)
    x = np.stack(
        np.meshgrid(*(a + (b - a) * (nodes + 1) / 2 for a, b in bounds), indexing="ij"), -1
    )
    rule = functools.reduce(np.multiply.outer, [weights * (b - a) / 2 for a, b in bounds])
    total = np.sum(rule * shape(0.0, x))
    return lambda t, x: shape(t, np.asarray(x)) / total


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
    return Case(sde, bounds, _normalised(shape, bounds))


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
    return Case(sde, [(0, TURN)] * 2, _normalised(shape, [(0, TURN)] * 2))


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
    return Case(sde, bounds, _normalised(lambda t, x: np.exp(log_shape(x)), bounds))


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
    return Case(sde, [(3.4, 6.6)], _normalised(shape, [(3, 7)]))


def _neuron(t: Any, x: Any) -> Any:
    v, w = x
    return [(v - v * v * v / 3 - w + (t % 4 < 0.4)) / 0.05, v + 0.7 - 0.8 * w]


def _rossler(t: Any, x: Any, cos: Any = jnp.cos) -> Any:
    return [cos(t) / 2 - x[1] - x[2], x[0] + 0.1 * x[1], 2 + x[2] * (x[0] - 4)]


_NEURON_NOISE, _ROSSLER_NOISE = [1.5, 0.25], [0.4, 0.4, 0.1]


def neuron() -> Case:
    """FitzHugh–Nagumo, with time scales 1 : 20, under a train of pulses"""
    moments = [(-0.877, 0.024), (1.275, 0.491)], [(-1.737, 0.403), (0.565, 0.343)]
    return Case(
        pfp.PeriodicSDE(_neuron, _NEURON_NOISE, 4, 2), [(-3, 3), (-1.5, 2.2)], None, moments
    )


def rossler() -> Case:
    """the forced Rössler system"""
    moments = (
        [(2.592, 0.474, 2.067), (0.970, 0.995, 1.106)],
        [(-1.312, 1.725, 0.471), (0.906, 0.738, 0.160)],
    )
    sde = pfp.PeriodicSDE(_rossler, _ROSSLER_NOISE, TURN, 3)
    return Case(sde, [(-6, 7), (-7, 6), (0, 12)], None, moments)


CASES = {
    build.__name__: functools.cache(build)
    for build in (
        *(underdamped, pendulum, ratchet, fast_phases, births, populations, interval),
        *(weak_noise, neuron, rossler),
    )
}


def moment_error(case: Case, u: pfp.Density) -> float:
    """The largest error in a mean or a standard deviation, in standard deviations."""
    grid, errors = pfp.Grid(case.bounds, 2000 if u.dim == 1 else 200), []
    for index, t in enumerate((0, u.period / 4)):
        if case.exact is None:
            mean, spread = np.array(case.moments[index])
        else:
            x = grid.points.reshape(-1, u.dim)
            mean = np.average(x, axis=0, weights=case.exact(t, x))
            spread = np.average((x - mean) ** 2, axis=0, weights=case.exact(t, x)) ** 0.5
        first, second = u.expect(functools.partial(_powers, mean, spread), t)
        errors += [first, np.sqrt(np.abs(second - first**2)) - 1]
    return float(np.abs(errors).max())


def _powers(mean: np.ndarray, spread: np.ndarray, x: Any) -> Any:
    return jnp.stack([(x - mean) / spread, ((x - mean) / spread) ** 2])


def _by_heun(drift: Any, noise: Any, period: float, steps: int) -> list[Any]:
    """20,000 paths in plain NumPy, seen for 25 periods after 15. The errors are near 0.002."""
    rng, dt, seen = np.random.default_rng(0), period / steps, ([], [])
    x = np.zeros((len(noise), 20_000))
    for n in range(40 * steps):
        if n >= 15 * steps and n % steps in (0, steps // 4):
            seen[n % steps > 0].append(x)
        t, kick = (n + 0.5) * dt, np.c_[noise] * dt**0.5 * rng.standard_normal(x.shape)
        slope = np.array(drift(t, x))
        x = x + (slope + np.array(drift(t, x + slope * dt + kick))) * dt / 2 + kick
    return [[f(np.hstack(xs), axis=1).round(3).tolist() for f in (np.mean, np.std)] for xs in seen]


if __name__ == "__main__":
    print("neuron:", _by_heun(_neuron, _NEURON_NOISE, 4, 2000))
    print("rossler:", _by_heun(functools.partial(_rossler, cos=np.cos), _ROSSLER_NOISE, TURN, 600))
