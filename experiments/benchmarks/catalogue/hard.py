"""The four hard kinds, two of each: weak damping, thin chaos, flows in 3-D, and many decades."""

from typing import Any

import jax.numpy as jnp

import pfp_jax as pfp

from .case import ANGLE, POSITIVE, TURN, Case, Run
from .closed_forms import gaussian


def paul_trap() -> Case:
    """Mathieu's equation with q = 0.4 and a stray field; the quality factor is 15"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], 0.8 * jnp.cos(2 * t) * x[0] - 0.0195 * x[1] + 0.05]

    sde = pfp.PeriodicSDE(drift, [0, 0.05], TURN / 2, 2)
    return Case(sde, [(-7, 8), (-4.5, 4.5)], gaussian(sde), Run((0, 0), 16, 200, 1200))


def weak_duffing() -> Case:
    """a hardening spring of quality factor 15, driven where it has two amplitudes"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], 0.25 * jnp.cos(1.3 * t) - x[1] / 15 - x[0] - 0.3 * x[0] ** 3]

    sde = pfp.PeriodicSDE(drift, [0, 0.25], TURN / 1.3, 2)
    return Case(sde, [(-3.8, 3.8), (-6, 6)], run=Run((0, 0), 40, 120, 1200))


def motor() -> Case:
    """the inertial Brownian motor of Machura and others (2007), which runs against its load"""

    def drift(t: Any, x: Any) -> Any:
        force = TURN * (4.2 * jnp.cos(4.9 * t) + 0.1)
        return [x[1], force - 0.9 * x[1] - TURN**2 * jnp.cos(x[0])]

    sde = pfp.PeriodicSDE(drift, [0, TURN * 0.0018**0.5], TURN / 4.9, 2, axes={0: ANGLE})
    return Case(sde, [(0, TURN), (-22, 22)], run=Run((0, 0), 64, 200, 600))


def chaotic_duffing() -> Case:
    """two wells, driven onto a strange attractor that weak noise blurs"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], 0.3 * jnp.cos(t) - 0.25 * x[1] + x[0] - x[0] ** 3]

    sde = pfp.PeriodicSDE(drift, [0, 0.07], TURN, 2)
    return Case(sde, [(-2, 2), (-1.6, 1.6)], run=Run((1, 0), 64, 40, 250))


def lorenz() -> Case:
    """Lorenz's flow with a swinging Rayleigh number, and noise in every coordinate"""

    def drift(t: Any, x: Any) -> Any:
        a, b, c = x
        return [10 * (b - a), a * (28 + 5 * jnp.cos(TURN * t) - c) - b, a * b - 8 / 3 * c]

    sde = pfp.PeriodicSDE(drift, 2, 1, 3)
    return Case(sde, [(-26, 26), (-36, 36), (-5, 62)], run=Run((1, 1, 25), 128, 30, 200))


def rossler() -> Case:
    """the forced Rössler system"""

    def drift(t: Any, x: Any) -> Any:
        return [jnp.cos(t) / 2 - x[1] - x[2], x[0] + 0.1 * x[1], 2 + x[2] * (x[0] - 4)]

    sde = pfp.PeriodicSDE(drift, [0.4, 0.4, 0.1], TURN, 3)
    return Case(sde, [(-6, 7), (-7, 6), (0, 12)], run=Run((0, 0, 0), 128, 20, 250))


def sirs() -> Case:
    """a seasonal epidemic with demographic noise and imports, in head counts and days"""

    def rates(t: Any, x: Any) -> Any:
        contact = 0.3 * (1 + 0.1 * jnp.cos(TURN * t / 365))
        return contact * x[0] * (x[1] + 5) / 1e5, x[1] / 7, (1e5 - x[0] - x[1]) / 365

    def drift(t: Any, x: Any) -> Any:
        infection, recovery, waning = rates(t, x)
        return [waning - infection, infection - recovery]

    def noise(t: Any, x: Any) -> Any:
        infection, recovery, waning = map(jnp.sqrt, rates(t, x))
        return [[-infection, 0, waning], [infection, -recovery, 0]]

    run = Run((48e3, 1e3), 368, 8, 100, positive=True)
    return Case(pfp.PeriodicSDE(drift, noise, 365, 2), [(3e4, 6.5e4), (0, 7e3)], run=run)


def predator_prey() -> Case:
    """Rosenzweig and MacArthur's cycle with seasonal growth; the prey spans three decades"""

    def drift(t: Any, x: Any) -> Any:
        eaten = 2 * x[0] * x[1] / (0.25 + x[0])
        growth = (1 + 0.4 * jnp.sin(TURN * t)) * x[0] * (1 - x[0])
        return [TURN * (growth - eaten), TURN * (eaten - x[1])]

    sde = pfp.PeriodicSDE(drift, lambda t, x: 0.3 * x, 1, 2, axes=(POSITIVE, POSITIVE))
    return Case(sde, [(0, 1.5), (0, 1.4)], run=Run((0.3, 0.2), 96, 40, 400, positive=True))


MODELS = (paul_trap, weak_duffing, motor, chaotic_duffing, lorenz, rossler, sirs, predator_prey)
