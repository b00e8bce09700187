"""Coupled models above three dimensions, and their moments from long paths."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp

TAU = 2 * math.pi
PHASES = 40
"""At which moments are compared. Most are none at which a network is fitted or checked."""
_GROUPS = 16


def _hodgkin_huxley(t: Any, x: Any) -> Any:
    v, m, h, n = x

    def ramp(y: Any) -> Any:
        return jnp.where(abs(y) < 1e-3, 1 + y / 2, y / -jnp.expm1(-jnp.where(abs(y) < 1e-3, 1, y)))

    channels = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    return [
        4 + 2 * jnp.sin(TAU * t / 20) - channels,
        ramp((v + 40) / 10) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
        0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + jnp.exp(-(v + 35) / 10)),
        0.1 * ramp((v + 55) / 10) * (1 - n) - 0.125 * jnp.exp(-(v + 65) / 80) * n,
    ]


def _kuramoto(t: Any, x: Any) -> Any:
    return jnp.linspace(0.6, 1.4, 6) + 1.5 * jnp.sin(x - x[:, None]).mean(1) + 0.4 * jnp.sin(t - x)


def _lorenz_96(t: Any, x: Any) -> Any:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8 + 2 * jnp.sin(TAU * t)


def _wells(t: Any, x: Any) -> Any:
    return x - x**3 + 0.5 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) + 0.3 * jnp.cos(t)


MODELS = {
    "hodgkin_huxley": pfp.PeriodicSDE(_hodgkin_huxley, [2.0, 0.01, 0.01, 0.01], 20.0, 4),
    "kuramoto": pfp.PeriodicSDE(
        _kuramoto, 0.6, TAU, 6, axes={i: pfp.Circle(0, TAU) for i in range(6)}
    ),
    "lorenz_96": pfp.PeriodicSDE(_lorenz_96, 1.0, 1.0, 8),
    "wells": pfp.PeriodicSDE(_wells, 0.7, TAU, 20),
}
_PATHS = {  # a start, steps in a period, and periods of burn-in and of the run
    "hodgkin_huxley": ([-65, 0.05, 0.6, 0.32], 2000, 8, 512),
    "kuramoto": ([0.0] * 6, 200, 12, 96),
    "lorenz_96": ([1.0] * 8, 200, 24, 96),
    "wells": ([0.0] * 20, 200, 24, 96),
}


def observed(sde: pfp.PeriodicSDE, x: Any) -> Any:
    """The coordinates, or the cosines and sines of angles; and then their squares."""
    xp = np if isinstance(x, np.ndarray) else jnp
    first = x if sde.axes[0] is None else xp.concatenate([xp.cos(x), xp.sin(x)], axis=-1)
    return xp.concatenate([first, first**2], axis=-1)


def long_paths(name: str, paths: int = 4096) -> np.ndarray:
    """The mean of `observed` at each phase, for each of `_GROUPS` independent groups of paths."""
    sde, (start, steps, burn_in, periods) = MODELS[name], _PATHS[name]
    x, total, at_once = np.tile(start, (paths, 1)), 0.0, 4
    options = {"dt": sde.period / steps, "save_every": steps // PHASES, "progress": False}
    for done in range(-burn_in, periods, at_once):
        key = jax.random.key(10**6 + done)
        states = pfp.sample_paths(sde, x, at_once * sde.period, key=key, **options).states
        x = states[:, at_once * PHASES]
        if done >= 0:
            seen = observed(sde, np.asarray(states[:, : at_once * PHASES]))
            total += seen.reshape(_GROUPS, -1, PHASES, seen.shape[-1]).mean(axis=1, dtype=float)
    return total * at_once / periods


def _mean_and_deviation(moments: Any) -> np.ndarray:
    mean, square = np.split(np.asarray(moments), 2, axis=-1)
    return np.array([mean, np.sqrt(square - mean**2)])


def moment_errors(name: str, u: pfp.Density, groups: np.ndarray, stride: int = 1) -> np.ndarray:
    """Errors and the paths' standard errors; of means and deviations; by phase and coordinate.

    All are in that phase's deviations.
    """
    sde, groups = MODELS[name], groups[:, ::stride]

    def fn(x: Any) -> Any:
        return observed(sde, x)

    times = np.arange(0, PHASES, stride) / PHASES * u.period
    found = _mean_and_deviation([u.expect(fn, t) for t in times])
    exact = _mean_and_deviation(groups.mean(axis=0))
    noise = _mean_and_deviation(groups).std(axis=1, ddof=1) / math.sqrt(_GROUPS)
    return np.array([found - exact, noise]) / exact[1]


def _chain_energy(y: Any) -> Any:
    return (y**4 / 4 - y**2 / 2).sum(axis=-1) + ((y[..., 1:] - y[..., :-1]) ** 2).sum(axis=-1) / 4


def _carried(t: Any, y: Any) -> Any:
    """Neighbours turn about each other, while the whole chain breathes and a wave runs along it."""
    pairs, angle = y.reshape(*y.shape[:-1], -1, 2), 0.3 * jnp.sin(t)
    turned = jnp.cos(angle) * pairs + jnp.sin(angle) * pairs[..., ::-1] * np.array([-1, 1])
    return _breath(t) * turned.reshape(y.shape) + _wave(t, y.shape[-1])


def _breath(t: Any) -> Any:
    return 1 + 0.2 * jnp.cos(t)


def _wave(t: Any, dim: int) -> Any:
    return 0.5 * jnp.sin(t) * np.cos(np.arange(dim)) + 0.5 * jnp.cos(t) * np.sin(np.arange(dim))


def gibbs_chain(dim: int) -> pfp.PeriodicSDE:
    """The image under a periodic map of dY = −∇H dt + √2 dW, for a chain of double wells."""

    def drift(t: Any, x: Any) -> Any:
        y = (_carried(-t, (x - _wave(t, dim))) - _wave(-t, dim)) / _breath(t) ** 2
        return jax.jvp(_carried, (t, y), (jnp.ones_like(t), -jax.grad(_chain_energy)(y)))[1]

    return pfp.PeriodicSDE(drift, lambda t, x: math.sqrt(2) * _breath(t), TAU, dim)


def gibbs_truth(dim: int, times: Any, count: int = 8192) -> list[Any]:
    """Points drawn site by site with the transfer matrix, and the exact density there."""
    rng, (nodes, width) = np.random.default_rng(0), np.linspace(-4, 4, 401, retstep=True)
    site = width * np.exp(nodes**2 / 2 - nodes**4 / 4)
    bond = np.exp(-((nodes - nodes[:, None]) ** 2) / 4)
    beyond = [site]  # the weight of a site's value, with all the later sites summed out
    for _ in range(dim - 1):
        beyond.insert(0, site * (bond @ beyond[0]))
    truth = []
    for t in times:
        sites, pull = [], np.ones((count, 1))
        for weights in beyond:
            sums = np.cumsum(pull * weights, axis=1)
            sites.append((sums < rng.uniform(size=(count, 1)) * sums[:, -1:]).sum(axis=1))
            pull = bond[sites[-1]]
        y = nodes[np.transpose(sites)]
        values = np.exp(-_chain_energy(y)) / beyond[0].sum() / float(_breath(t)) ** dim
        truth.append((t, np.asarray(_carried(t, y)), values))
    return truth
