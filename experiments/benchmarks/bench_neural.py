"""Accuracy and time of `pfp.train` with its defaults, over several seeds."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import coupled
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import run_cases, timed

import pfp_jax as pfp
from pfp_jax.neural import _forward, _loop, _networks

Truth = list[tuple[float, np.ndarray, np.ndarray]]
"""Times, each with points and the true density there."""
PHASES = np.array([0.03, 0.27, 0.52, 0.81])


class Problem(NamedTuple):
    sde: pfp.PeriodicSDE
    bounds: Any
    describe: Callable[[Any], str]
    """A density's error."""


def relative_l2(density: pfp.Density, truth: Truth) -> str:
    found, exact = np.transpose([(density(t, x), u) for t, x, u in truth], (1, 0, 2))
    return f"relative L2 {np.linalg.norm(found - exact) / np.linalg.norm(exact):.3%}"


def mean_relative(density: pfp.Density, truth: Truth) -> str:
    return (
        f"mean relative error {np.mean([np.abs(density(t, x) / u - 1) for t, x, u in truth]):.2%}"
    )


def product_truth(factors: list[pfp.GridDensity], rotation: np.ndarray) -> Truth:
    """Cell centres drawn from each factor's density, joined and rotated."""
    rng, truth = np.random.default_rng(0), []
    for t in PHASES * factors[0].period:
        points, values = [], 1.0
        for factor in factors:
            mass = np.maximum(factor.at(t), 0).ravel()
            cells = rng.choice(len(mass), 8192, p=mass / mass.sum())
            points.append(factor.grid.points.reshape(-1, factor.dim)[cells])
            values = values * mass[cells]
        truth.append((t, np.hstack(points) @ rotation.T, values))
    return truth


def report(
    sde: pfp.PeriodicSDE, bounds: Any, describe: Callable[[Any], str], seeds: int = 1
) -> None:
    for seed in range(seeds):
        u, cost = costed(pfp.train, sde, bounds, key=jax.random.key(seed))
        print(f"seed {seed}: {describe(u)}; {cost}; {' '.join(str(u).split())}", flush=True)


def costed(solver: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, str]:
    """Every time includes compilation."""
    jax.clear_caches()
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        u, seconds = timed(solver, *arguments, progress=False, **options)
    return u, f"{seconds:.0f} s, {time.process_time() - start:.0f} s of CPU"


def stuart_landau_problem() -> Problem:
    sde, grid = pfp.models.stuart_landau(), pfp.Grid([(-3, 3)] * 2, 100)
    x = grid.points.reshape(-1, 2)
    truth = [(t, x, sde.exact_density(t, x)) for t in np.arange(16) * sde.period / 16]
    return Problem(sde, grid.bounds, lambda u: relative_l2(u, truth))


def van_der_pol_problem() -> Problem:
    sde = pfp.models.van_der_pol()
    solved = pfp.solve(sde, pfp.Grid([(-3.7, 3.7), (-6.8, 6.8)], (126, 405), 32), progress=False)
    print(f"the truth's estimated error: {solved.diagnostics['error_estimate']:.2%}")
    truth = [(t, solved.grid.points.reshape(-1, 2), solved.at(t).ravel()) for t in solved.times]
    return Problem(sde, [(-6, 6)] * 2, lambda u: relative_l2(u, truth))


def decoupled_problem() -> Problem:
    one = pfp.models.coupled_oscillators(count=1)
    factor = pfp.solve(one, pfp.Grid([(-4, 4), (-5, 5)], 96, 16), progress=False)
    truth = product_truth([factor] * 2, np.eye(4))
    sde = pfp.models.coupled_oscillators(0)
    return Problem(sde, [(-3, 3)] * 4, lambda u: mean_relative(u, truth))


def stuart_landau() -> None:
    """against the exact density"""
    report(*stuart_landau_problem(), seeds=5)


def van_der_pol() -> None:
    """against the direct solver"""
    report(*van_der_pol_problem(), seeds=5)


def steady_six() -> None:
    """6-D: dX = −∇H dt + √2 dW, against exp(−H)/Z"""

    def energy(x: Any) -> Any:
        return (3 * ((x[..., ::2] ** 4 - x[..., 1::2]) ** 2 + 2 * x[..., 1::2] ** 2)).sum(axis=-1)

    # Each pair is exp(−2x⁸) times a Gaussian in y.
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], (30_000, 3)) * (rng.gamma(1 / 8, size=(30_000, 3)) / 2) ** (1 / 8)
    points = np.stack([x, rng.normal(x**4 / 3, 18**-0.5)], axis=-1).reshape(-1, 6)
    total = (2 * math.gamma(9 / 8) / 2 ** (1 / 8) * math.sqrt(math.pi) / 3) ** 3
    truth = [(0.0, points, np.exp(-energy(points)) / total)]
    sde = pfp.PeriodicSDE(lambda t, x: -jax.grad(energy)(x), math.sqrt(2), 1.0, 6)
    report(sde, [(-1.2, 1.2)] * 6, lambda u: mean_relative(u, truth))


FACTORS = (  # drift, dimension, and half the side of a box that holds the mass
    (lambda t, x: x - x**3 + 0.3 * jnp.cos(t), 1, 4.0),
    (lambda t, x: 1.5 * x - x**3 + 0.1 + 0.4 * jnp.sin(t), 1, 4.0),
    (lambda t, x: 1.2 * x - x**3 + 0.3 * jnp.sin(2 * t), 1, 4.0),
    (lambda t, x: -x - x**3 + jnp.sin(t + 1), 1, 4.0),
    (lambda t, x: 0.2 - (1 + 0.5 * jnp.cos(t)) * x**3, 1, 4.0),
    (lambda t, x: -x + 0.5 * jnp.sin(2 * x) + 0.8 * jnp.cos(t), 1, 4.0),
    (pfp.models.ring().drift, 2, 2.2),
    (lambda t, x: jnp.stack([x[1], 0.7 * jnp.cos(t) - x[0] - x[0] ** 3 / 2]) - x / 2, 2, 5.0),
)


def rotated_ten_problem() -> Problem:
    noise, period = 0.7, 2 * math.pi
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(10, 10)))[0]

    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        parts = jnp.split(x @ rotation, np.cumsum([dim for _, dim, _ in FACTORS[:-1]]))
        return rotation @ jnp.concatenate(
            [f(t, y) for (f, *_), y in zip(FACTORS, parts, strict=True)]
        )

    factors = [
        pfp.solve(
            pfp.PeriodicSDE(f, noise, period, dim),
            pfp.Grid([(-half, half)] * dim, 160 // dim, 8),
            progress=False,
        )
        for f, dim, half in FACTORS
    ]
    truth = product_truth(factors, rotation)
    sde = pfp.PeriodicSDE(drift, noise, period, 10)
    return Problem(sde, [(-2, 2)] * 10, lambda u: mean_relative(u, truth))


def rotated_ten() -> None:
    """10-D: three double wells, three single ones, the ring and a Duffing oscillator, rotated"""
    report(*rotated_ten_problem())


def gibbs_problem() -> Problem:
    sde = coupled.gibbs_chain(20)
    truth = coupled.gibbs_truth(20, PHASES * sde.period)
    return Problem(sde, [(-3, 3)] * 20, lambda u: mean_relative(u, truth))


def gibbs() -> None:
    """20 coupled double wells carried by a periodic map, against the exact density"""
    report(*gibbs_problem())


def derivatives() -> None:
    """the squared residual and its gradient in 10-D, for the default network and batch"""
    keys = jax.random.split(jax.random.key(0), 3)
    network = _networks.RidgeNetwork(11, (128, 64, 64, 64), 24, np.random.default_rng(0))
    network = jax.device_put(network)
    shapes = (128, 11), (128, 11), (10, 128, 11)
    arrays = [jax.random.normal(*pair) for pair in zip(keys, shapes, strict=True)]

    def loss(network: Any, method: Any, *arrays: jax.Array) -> jax.Array:
        jet = method(network, *arrays)
        return jnp.mean((jet.operator - jnp.sum(jet.slopes**2, axis=0) / 2) ** 2)

    def gradient(*given: Any) -> Any:
        return eqx.filter_value_and_grad(loss)(*given)

    def seconds(kernel: Any, method: Any) -> float:
        return timed(lambda: jax.block_until_ready(kernel(network, method, *arrays)))[1]

    tuned, untuned = _loop.compiled(gradient), eqx.filter_jit(gradient)
    methods = _forward.forward, _forward.by_hessian
    for name, kernel in (("jit", untuned), ("jit with pfp's compiler options", tuned)):
        rounds = [[seconds(kernel, method) for method in methods] for _ in range(100)]
        ours, plain = 1e3 * np.median(rounds, axis=0)
        print(f"{name}: one pass {ours:.1f} ms, jax.hessian {plain:.1f} ms: {plain / ours:.1f}×")


if __name__ == "__main__":
    run_cases(
        derivatives,
        stuart_landau,
        van_der_pol,
        steady_six,
        rotated_ten,
        gibbs,
    )
