"""Models whose answers are known without the package's own numerics."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import pfp_jax as pfp

TWO_PI = 2 * math.pi


def _forced(t, x):
    return -x + jnp.sin(t)


def forced_ou():
    return pfp.PeriodicSDE(_forced, 1.0, TWO_PI, 1)


def forced_ou_mean(t):
    return (np.sin(t) - np.cos(t)) / 2


def forced_ou_density(t, x):
    return np.exp(-((np.asarray(x)[..., 0] - forced_ou_mean(t)) ** 2)) / math.sqrt(math.pi)


def _planar_forcing(t):
    return jnp.array([jnp.sin(t), 0.5 * jnp.cos(t)])


def correlated():
    return pfp.models.linear([[-1.0, 0.5], [-0.4, -1.2]], _planar_forcing, [[1.0, 0.0], [0.6, 0.7]])


def normalised(shape, low, high):
    """A density on an interval, from its unnormalised shape."""
    total = integrate.quad(shape, low, high)[0]
    return lambda t, x: shape(np.asarray(x)[..., 0]) / total


def walled():
    """A constant push between two walls, and its exponential density."""
    sde = pfp.PeriodicSDE(lambda t, x: -jnp.ones(1), 1.0, 1.0, 1, axes={0: pfp.Walls(0, 1)})
    return sde, normalised(lambda x: np.exp(-2 * x), 0, 1)


def multiplicative(interpretation):
    """dX = −3X dt + √(1 + X²) dW has a Student density, whose power shows the interpretation."""
    sde = pfp.PeriodicSDE(
        lambda t, x: -3 * x, lambda t, x: jnp.sqrt(1 + x**2), 1.0, 1, interpretation=interpretation
    )
    power = {"ito": 4.0, "stratonovich": 3.5}[interpretation]
    return sde, normalised(lambda x: (1 + x**2) ** -power, -np.inf, np.inf)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def z_scores(histogram, exact, least=0.05):
    """Errors over standard errors, against the exact density averaged over each bin."""
    grid, period = histogram.grid, histogram.period
    nodes, weights = np.polynomial.legendre.leggauss(3)
    truth = 0
    for index in np.ndindex((3,) * (grid.dim + 1)):
        shift = nodes[list(index)] / 2 * [period / grid.layers, *grid.spacing]
        layers = [exact(t + shift[0], grid.points + shift[1:]) for t in histogram.times]
        truth = truth + np.prod(weights[list(index)] / 2) * np.array(layers)
    busy = truth > least * truth.max()
    return (histogram.values - truth)[busy] / np.sqrt(np.mean(histogram.standard_error[busy] ** 2))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def pulsed_ou(start, width, period):
    """An Ornstein–Uhlenbeck process under a square pulse, given in phases, and its density."""
    height = 1 / -math.expm1(-width * period)
    sde = pfp.PeriodicSDE(
        lambda t, x: height * ((t / period - start) % 1 < width) - x, 0.7, period, 1
    )

    def exact(t, x):
        since, peak = (t - start * period) % period, 1 / -math.expm1(-period)
        lowest = peak * math.exp((width - 1) * period)
        during = height + (lowest - height) * math.exp(-since)
        mean = during if since < width * period else peak * math.exp(width * period - since)
        return stats.norm(mean, 0.7 / 2**0.5).pdf(x[..., 0])

    return sde, exact
