"""Models in one dimension: first the smooth, then those with corners and jumps."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp

from .case import ANGLE, POSITIVE, TURN, Case
from .closed_forms import gaussian
from .spectral import spectral

RING = pfp.Circle(0, 1)


def _case(
    drift: Any,
    noise: Any,
    period: float,
    breaks: Sequence[float],
    jumps: Sequence[float] = (),
    axis: Any = None,
    **options: Any,
) -> Case:
    sde = pfp.PeriodicSDE(drift, noise, period, 1, axes=(axis,), **options)
    return Case(sde, [(breaks[0], breaks[-1])], spectral(sde, breaks, jumps))


def resonance() -> Case:
    """stochastic resonance in a double well, slowly and weakly driven"""
    return _case(lambda t, x: x - x**3 + 0.2 * jnp.cos(t / 20), 0.4, 20 * TURN, (-2.3, 2.3))


def josephson() -> Case:
    """a resistively shunted junction on its first Shapiro step"""
    return _case(lambda t, x: 1.2 + jnp.sin(t) - jnp.sin(x), 0.3, TURN, (0, TURN), axis=ANGLE)


def theta_neuron() -> Case:
    """Ermentrout and Kopell's neuron, whose noise vanishes at the spike"""

    def drift(t: Any, x: Any) -> Any:
        return 1 - jnp.cos(x) + (1 + jnp.cos(x)) * (0.5 * jnp.sin(t) - 0.2)

    def noise(t: Any, x: Any) -> Any:
        return 0.4 * (1 + jnp.cos(x))

    return _case(drift, noise, TURN, (0, TURN), axis=ANGLE, interpretation="stratonovich")


def cir() -> Case:
    """the interest rate of Cox, Ingersoll and Ross, with a seasonal level"""

    def drift(t: Any, x: Any) -> Any:
        return 2 * (0.04 + 0.015 * jnp.sin(TURN * t) - x)

    breaks = (0, 1e-4, 3e-3, 0.35)
    return _case(drift, lambda t, x: 0.22 * jnp.sqrt(x), 1, breaks, axis=POSITIVE)


def logistic() -> Case:
    """Verhulst's population, with seasonal growth and a noisy environment"""

    def drift(t: Any, x: Any) -> Any:
        return x * (1 + 0.8 * jnp.sin(t) - x)

    return _case(drift, lambda t, x: 0.6 * x, TURN, (0, 0.01, 0.2, 7), axis=POSITIVE)


def laser() -> Case:
    """the intensity of Risken's laser, pumped back and forth through its threshold"""

    def drift(t: Any, x: Any) -> Any:
        return 2 * (2 + 5 * jnp.sin(TURN * t) - x) * x + 4

    return _case(drift, lambda t, x: jnp.sqrt(8 * x), 1, (0, 18), axis=POSITIVE)


def wright_fisher() -> Case:
    """an allele under mutation and seasonal selection; the noise vanishes at both walls"""

    def drift(t: Any, x: Any) -> Any:
        return 4 * jnp.sin(TURN * t) * x * (1 - x) + 0.8 * (1 - x) - 1.2 * x

    breaks = (0, 1e-4, 1e-2, 0.99, 0.9999, 1)
    return _case(drift, lambda t, x: jnp.sqrt(x * (1 - x)), 1, breaks, axis=pfp.Walls(0, 1))


def gompertz() -> Case:
    """a tumour under periodic therapy, whose logarithm is Gaussian"""
    logs = gaussian(pfp.PeriodicSDE(lambda t, y: 0.7 * jnp.sin(t) - y, 0.6, TURN, 1))

    def drift(t: Any, x: Any) -> Any:
        return x * (0.18 + 0.7 * jnp.sin(t) - jnp.log(x))

    sde = pfp.PeriodicSDE(drift, lambda t, x: 0.6 * x, TURN, 1, axes=(POSITIVE,))
    return Case(sde, [(0, 16)], lambda t, x: logs(t, np.log(x)) / x[..., 0])


def sediment() -> Case:
    """a heavy colloid over the floor of a shaken vessel"""
    return _case(lambda t, x: 2 * jnp.sin(3 * t) - 1, 0.8, TURN / 3, (0, 8), axis=POSITIVE)


def switched_wells() -> Case:
    """a double well under a square wave"""

    def drift(t: Any, x: Any) -> Any:
        return x - x**3 + 0.5 * jnp.sign(jnp.sin(t / 2))

    return _case(drift, 0.4, 2 * TURN, (-2.3, 2.3), [0.5])


def dosing() -> Case:
    """a drug in one compartment, infused for half an hour a day"""

    def drift(t: Any, x: Any) -> Any:
        return 8 * (t % 24 < 0.5) - 0.1 * x

    sde = pfp.PeriodicSDE(drift, 0.2, 24, 1)
    return Case(sde, [(-3, 8)], gaussian(sde))


def _sawtooth(x: Any) -> Any:
    """The force of a tooth of height 1, whose top is at 0.23."""
    return jnp.where(x % 1 < 0.23, -1 / 0.23, 1 / 0.77)


def rocked_sawtooth() -> Case:
    """Magnasco's ratchet"""

    def drift(t: Any, x: Any) -> Any:
        return _sawtooth(x) + 2.5 * jnp.sin(TURN * t)

    return _case(drift, 0.6, 1, (0, 0.23, 1), axis=RING)


def flashing_ratchet() -> Case:
    """Ajdari and Prost's sawtooth, switched on and off"""

    def drift(t: Any, x: Any) -> Any:
        return 4 * _sawtooth(x) * (t % 0.25 < 0.15)

    return _case(drift, 1, 0.25, (0, 0.23, 1), [0.6], RING)


def temperature_ratchet() -> Case:
    """Reimann's smooth ratchet, heated and cooled in turn"""

    def drift(t: Any, x: Any) -> Any:
        return -jnp.cos(x) - jnp.cos(2 * x) / 2

    return _case(drift, lambda t, x: jnp.where(t % 8 < 3, 1.4, 0.4), 8, (0, TURN), [3 / 8], ANGLE)


def blowtorch() -> Case:
    """Landauer's ring, hot on one slope, so that the density itself jumps"""

    def drift(t: Any, x: Any) -> Any:
        return jnp.sin(x) + 0.5 * jnp.cos(t)

    def noise(t: Any, x: Any) -> Any:
        return jnp.where((x - 1) % TURN < 1.7, 1.5, 1.0)

    return _case(drift, noise, TURN, (0, 1, 2.7, TURN), axis=ANGLE)


def dry_friction() -> Case:
    """de Gennes's velocity of a coin on a shaken plate"""
    return _case(lambda t, x: 0.8 * jnp.sin(t) - jnp.sign(x), 0.7, TURN, (-7, 0, 7))


def moving_wedge() -> Case:
    """a V-shaped trap that is moved to and fro: dry friction, seen from the plate's frame"""
    at_rest = dry_friction().exact
    sde = pfp.PeriodicSDE(lambda t, x: -jnp.sign(x - 0.8 * jnp.cos(t)), 0.7, TURN, 1)
    return Case(sde, [(-6, 6)], lambda t, x: at_rest(t, x - 0.8 * np.cos(t)))


def stommel() -> Case:
    """the salinity of Stommel's two ocean boxes, with a corner where the flow reverses"""

    def drift(t: Any, x: Any) -> Any:
        return 0.2 + 0.1 * jnp.sin(TURN * t / 10) - jnp.abs(1 - x) * x

    return _case(drift, 0.15, 10, (-0.8, 1, 2))


def ice_albedo() -> Case:
    """Budyko's energy balance in °C and years, with an albedo that jumps at −10 °C"""

    def drift(t: Any, x: Any) -> Any:
        sunlight = 300 * (1 + 0.2 * jnp.cos(TURN * t))
        return (sunlight * jnp.where(x < -10, 0.56, 0.66) - 203 - 2 * x) / 8

    return _case(drift, 4, 1, (-55, -10, 35))


MODELS = (
    *(resonance, josephson, theta_neuron, cir, logistic, laser, wright_fisher, gompertz, sediment),
    *(switched_wells, dosing, rocked_sawtooth, flashing_ratchet, temperature_ratchet, blowtorch),
    *(dry_friction, moving_wedge, stommel, ice_albedo),
)
