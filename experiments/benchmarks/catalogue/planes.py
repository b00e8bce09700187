"""Models in two and three dimensions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp

from .case import ANGLE, TURN, Case, Run
from .closed_forms import gaussian, normalised
from .lines import dry_friction


def stuart_landau() -> Case:
    """the paper's oscillator"""
    sde = pfp.models.stuart_landau()
    return Case(sde, [(-3.6, 3.6)] * 2, sde.exact_density)


def el_nino() -> Case:
    """Jin's recharge oscillator in months, with a growth rate that follows the seasons"""

    def drift(t: Any, x: Any) -> Any:
        return [(0.15 * jnp.sin(TURN * t / 12) - 0.1) * x[0] + 0.02 * x[1], -1.1 * x[0]]

    sde = pfp.PeriodicSDE(drift, [0.2, 1.5], 12, 2)
    return Case(sde, [(-5, 5), (-32, 32)], gaussian(sde))


def stirling() -> Case:
    """a trapped particle as a heat engine: its stiffness swings and its temperature jumps"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], -(1.5 + jnp.cos(t)) * x[0] - x[1]]

    sde = pfp.PeriodicSDE(drift, lambda t, x: [0, jnp.where(t % TURN < 2.5, 1.5, 0.7)], TURN, 2)
    return Case(sde, [(-6, 6), (-6, 6)], gaussian(sde))


def kramers() -> Case:
    """an inertial particle in two wells, carried to and fro with its bath: Boltzmann's law"""

    def drift(t: Any, x: Any) -> Any:
        y, w = x[0] - jnp.sin(t) / 2, x[1] - jnp.cos(t) / 2
        return [x[1], y - y**3 - w / 2 - jnp.sin(t) / 2]

    def shape(t: float, x: np.ndarray) -> np.ndarray:
        y, w = x[..., 0] - np.sin(t) / 2, x[..., 1] - np.cos(t) / 2
        return np.exp((y**2 / 2 - y**4 / 4 - w**2 / 2) / 0.16)

    bounds = [(-2.8, 2.8), (-2.8, 2.8)]
    return Case(pfp.PeriodicSDE(drift, [0, 0.4], TURN, 2), bounds, normalised(shape, bounds))


def relay() -> Case:
    """a mass under a bang-bang force, with friction that swings at one temperature"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], -jnp.sign(x[0]) - (1 + jnp.sin(t) / 2) * x[1]]

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        return np.exp(-2 * np.abs(x[..., 0]) - x[..., 1] ** 2) / np.sqrt(np.pi)

    sde = pfp.PeriodicSDE(drift, lambda t, x: [0, jnp.sqrt(1 + jnp.sin(t) / 2)], TURN, 2)
    return Case(sde, [(-6, 6), (-4, 4)], exact)


def groove() -> Case:
    """dry friction across a groove and a spring along it, at 30° to the axes"""
    across = dry_friction().exact
    along = gaussian(pfp.PeriodicSDE(lambda t, x: jnp.cos(t) / 2 - x, 0.7, TURN, 1))
    turn = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2

    def drift(t: Any, x: Any) -> Any:
        a, b = turn @ x
        return turn.T @ jnp.array([0.8 * jnp.sin(t) - jnp.sign(a), jnp.cos(t) / 2 - b])

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        return across(t, x @ turn.T[:, :1]) * along(t, x @ turn.T[:, 1:])

    return Case(pfp.PeriodicSDE(drift, 0.7, TURN, 2), [(-4.5, 4.5), (-3.5, 3.5)], exact)


def stick_slip() -> Case:
    """Den Hartog's driven spring with Coulomb friction"""

    def drift(t: Any, x: Any) -> Any:
        return [x[1], 0.8 * jnp.cos(1.5 * t) - x[0] - x[1] / 2 - 0.3 * jnp.sign(x[1])]

    sde = pfp.PeriodicSDE(drift, [0, 0.6], TURN / 1.5, 2)
    return Case(sde, [(-3, 3), (-3.5, 3.5)], run=Run((0, 0), 160, 6, 100))


def brusselator() -> Case:
    """Tomita and Kai's forced reaction, with additive noise"""

    def drift(t: Any, x: Any) -> Any:
        reaction = x[0] ** 2 * x[1] - 1.8 * x[0]
        return [1 + 0.1 * jnp.cos(t) - x[0] + reaction, -reaction]

    sde = pfp.PeriodicSDE(drift, 0.15, TURN, 2)
    return Case(sde, [(-0.2, 3.5), (0.2, 3.8)], run=Run((1, 1.8), 64, 10, 150))


def climate_boxes() -> Case:
    """Hasselmann's weather, driving a mixed layer over a deep ocean through the seasons"""

    def drift(t: Any, x: Any) -> Any:
        air, mixed, deep = x
        return [mixed - 3 * air + 2 * jnp.cos(t), air - 1.5 * mixed + deep / 2, (mixed - deep) / 2]

    sde = pfp.PeriodicSDE(drift, [1.5, 0.7, 0.3], TURN, 3)
    return Case(sde, [(-4.3, 4.3), (-3.5, 3.5), (-2.4, 2.4)], gaussian(sde))


def kuramoto() -> Case:
    """three phases, of which one follows a pacemaker: a gradient flow in the rotating frame"""

    def drift(t: Any, x: Any) -> Any:
        pacing = jnp.array([0.6, 0, 0]) * jnp.sin(t - x)
        return 1 + pacing + 0.4 * jnp.sin(x - x[:, None]).sum(axis=1)

    def shape(t: float, x: np.ndarray) -> np.ndarray:
        pairs = np.cos(x - np.roll(x, 1, axis=-1)).sum(axis=-1)
        return np.exp(2 * (0.6 * np.cos(x[..., 0] - t) + 0.4 * pairs))

    sde = pfp.PeriodicSDE(drift, 1, TURN, 3, axes=(ANGLE,) * 3)
    return Case(sde, [(0, TURN)] * 3, normalised(shape, [(0, TURN)] * 3))


MODELS = (
    *(stuart_landau, el_nino, stirling, kramers, relay, groove, stick_slip, brusselator),
    *(climate_boxes, kuramoto),
)
