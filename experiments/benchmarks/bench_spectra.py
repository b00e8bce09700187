"""Spectra, transport and dissipation against closed forms, and the coverage of sampled errors."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.signal import lfilter

import pfp_jax as pfp

KEY = jax.random.key(0)
TURN = 2 * math.pi


def first(x: jax.Array) -> jax.Array:
    return x[0]


def row(name: str, values: np.ndarray, errors: np.ndarray, exact: np.ndarray, start: float) -> None:
    miss, estimate = (np.max(abs(z / exact)) for z in (values - exact, errors))
    print(
        f"| {name} | {miss:.0e} | {estimate:.0e} | {time.process_time() - start:.1f} |", flush=True
    )


def trap(name: str, stiffness: object, integral: object) -> None:
    """The mean correlation of dX = −k(t) X dt + dW, given k and its integral."""

    def kept(early: float, late: float) -> float:
        return math.exp(integral(early) - integral(late))

    def variance(t: float) -> float:
        jumps = np.pi * np.arange(math.ceil(t / np.pi - 5), t / np.pi)
        return quad(lambda s: kept(s, t) ** 2, t - 5 * np.pi, t, points=jumps)[0]

    lags = np.array([0.0, 0.5, 2.0])
    exact = [
        quad(
            lambda t, s=s: variance(t) * kept(t, t + s),
            0,
            TURN,
            points=[np.pi - s, np.pi, TURN - s],
        )[0]
        for s in lags
    ]
    start, sde = time.process_time(), pfp.PeriodicSDE(lambda t, x: -stiffness(t) * x, 1.0, TURN, 1)
    found = pfp.correlation(sde, first, lags, key=KEY, progress=False)
    row(name, found.values, found.errors, np.array(exact) / TURN, start)


def oscillator() -> None:
    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.array([x[1], jnp.sin(0.8 * t) / 2 - x[0] - x[1] / 2])

    start, omega = time.process_time(), np.linspace(0, 4, 41)
    sde = pfp.PeriodicSDE(drift, jnp.array([0, 0.7]), TURN / 0.8, 2)
    found = pfp.power_spectrum(sde, first, omega, key=KEY, progress=False)
    exact = 0.49 / ((1 - omega**2) ** 2 + omega**2 / 4)
    row("spectrum of a forced underdamped oscillator", found.values, found.errors, exact, start)


def giant_diffusion(diffusivity: float, reference: float) -> None:
    """The reference is the quadrature of Reimann and others, to six digits."""
    start, axes = time.process_time(), {0: pfp.Circle(0, TURN)}
    sde = pfp.PeriodicSDE(
        lambda t, x: 1 - jnp.cos(x), math.sqrt(2 * diffusivity), 1.0, 1, axes=axes
    )
    found = pfp.effective_diffusion(sde, pfp.solve(sde, pfp.Grid([(0, TURN)], 128), progress=False))
    row(f"giant diffusion, D = {diffusivity}", found, found.error, reference * diffusivity, start)


def dragged_trap() -> None:
    start, sde = time.process_time(), pfp.models.linear()
    u = pfp.solve(sde, pfp.Grid([(-5, 5)], 80), progress=False)
    rate = pfp.entropy_production(sde, u)
    row("entropy production of a dragged trap", rate, rate.error, 0.5, start)
    start, cycle = (
        time.process_time(),
        pfp.work_and_heat(sde, u, lambda t, x: (x[0] - jnp.sin(t)) ** 2 / 2),
    )
    row("its work", cycle.work, cycle.work_error, np.pi / 2, start)
    sde = pfp.models.double_well()
    u = pfp.solve(sde, pfp.Grid([(-2.6, 2.6)], 80), progress=False)
    cycle = pfp.work_and_heat(sde, u, lambda t, x: x**4 / 4 - x**2 / 2 - 0.3 * x * jnp.cos(t / 2))
    print(f"\nThe first law in the double well closes to {cycle.diagnostics['first_law']:.0e}.")


def coverage(records: int = 100, runs: int = 10) -> None:
    sde, omega, step = pfp.models.linear(), np.array([0, 0.5, 1, 3]), 0.2
    t, kept, found = step * np.arange(20_000), math.exp(-step), {"records": [], "runs of paths": []}
    for seed in range(records):
        kicks = np.random.default_rng(seed).standard_normal(len(t)) * math.sqrt((1 - kept**2) / 2)
        x = lfilter([1], [1, -kept], kicks) + (np.sin(t) - np.cos(t)) / 2
        found["records"].append(pfp.power_spectrum(sde, first, omega, times=t, states=x))
    for seed in range(runs):
        options = {"method": "paths", "tolerance": 0.2, "progress": False}
        found["runs of paths"].append(
            pfp.power_spectrum(sde, first, omega, key=jax.random.key(seed), **options)
        )
    for name, spectra in found.items():
        misses = np.array([s.values - 1 / (1 + omega**2) for s in spectra])
        scores, covered = (
            misses / [s.standard_error for s in spectra],
            abs(misses) < [s.errors for s in spectra],
        )
        print(
            f"{len(spectra)} {name}: `errors` covers {covered.mean():.0%} of a spectrum's values, "
            f"which miss by {np.sqrt(np.mean(scores**2)):.2f} standard errors in root mean square."
        )


if __name__ == "__main__":
    print("| case | largest relative error | its estimate | CPU seconds |\n|---|---|---|---|")
    trap(
        "correlation in a breathing trap",
        lambda t: 1 - jnp.cos(t) / 2,
        lambda t: t - math.sin(t) / 2,
    )
    trap(
        "the same, switched at once",
        lambda t: jnp.where(t % TURN < np.pi, 1.5, 0.5),
        lambda t: t + (np.pi - abs(t % TURN - np.pi)) / 2,
    )
    oscillator()
    giant_diffusion(0.1, 4.11130)
    giant_diffusion(0.01, 18.1813)
    dragged_trap()
    coverage()
