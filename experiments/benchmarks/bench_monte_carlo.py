"""Euler–Maruyama on Stuart–Landau, every step binned on 100³ cells, on all cores."""

import math
import os
import platform
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from harness import run_cases, run_cpp, timed

import pfp_jax as pfp

CELLS, PER_LAYER = 100, 63
PER_PERIOD = CELLS * PER_LAYER
DT = 2 * math.pi / PER_PERIOD
CORES = os.cpu_count() or 1
STEPS = 2 * 10**9 * CORES
CEILING = "C++, vectorised by hand"
VECTOR_FLAGS = ["-ffast-math", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")]
SDE = pfp.models.stuart_landau()


@numba.njit(parallel=True, fastmath=True)
def numba_histogram(steps: int) -> np.ndarray:
    counts = np.zeros((CORES, CELLS, CELLS, CELLS), np.uint32)
    for core in numba.prange(CORES):
        x, y = 2.0, 0.0
        for n in range(steps // CORES):
            step = n % PER_PERIOD
            i, j = math.floor((x + 3) * CELLS / 6), math.floor((y + 3) * CELLS / 6)
            if 0 <= i < CELLS and 0 <= j < CELLS:
                counts[core, step // PER_LAYER, i, j] += 1
            t, squared = step * DT, x * x + y * y
            rate = -4 * (squared - 5 - math.sin(t)) + math.cos(t) / (2 * squared)
            x += rate * x * DT + math.sqrt(2 * DT) * np.random.standard_normal()  # noqa: NPY002
            y += rate * y * DT + math.sqrt(2 * DT) * np.random.standard_normal()  # noqa: NPY002
    return counts


@jax.jit
def diffrax_histogram(keys: jax.Array) -> jax.Array:
    """One period for each key, with diffrax's fastest Brownian path."""

    def path(key: jax.Array) -> jax.Array:
        noise = diffrax.UnsafeBrownianPath((2,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: SDE.drift(t, x)),
            diffrax.ControlTerm(lambda t, x, _: math.sqrt(2) * jnp.eye(2), noise),
        )
        options = {
            "saveat": diffrax.SaveAt(steps=True),
            "adjoint": diffrax.ForwardMode(),
            "throw": False,
        }
        start = jnp.array([2.0, 0.0])
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, SDE.period, DT, start, max_steps=PER_PERIOD, **options
        ).ys

    cell = jnp.floor((jax.vmap(path)(keys) + 3) * CELLS / 6).astype(int)
    index = (jnp.arange(PER_PERIOD) // PER_LAYER, cell[..., 0], cell[..., 1])
    return jnp.zeros((CELLS,) * 3, int).at[index].add(1, mode="drop", wrap_negative_indices=False)


def diffrax_rate() -> float:
    keys = jax.random.split(jax.random.key(0), (2 * CORES, 1024))
    diffrax_histogram(keys[0]).block_until_ready()
    with ThreadPoolExecutor(CORES) as pool:
        _, seconds = timed(
            lambda: list(pool.map(lambda k: diffrax_histogram(k).block_until_ready(), keys))
        )
    return keys.size * PER_PERIOD / seconds


def numba_rate() -> float:
    numba_histogram(1000)
    return 3e7 / timed(numba_histogram, 3 * 10**7)[1]


def ceiling_rate() -> float:
    seconds, mean_square = run_cpp("ceiling.cpp", STEPS, flags=VECTOR_FLAGS)
    if abs(mean_square - 2.5) > 0.02:
        raise RuntimeError(f"The ceiling samples another density: E x² = {mean_square}.")
    return STEPS / seconds


def our_rates(increments: str) -> dict[str, float]:
    """With and without the fixed cost (pilot, burn-in, statistics) that a short run measures."""
    grid = pfp.Grid([(-3, 3)] * 2, CELLS, CELLS)
    options = {
        "key": jax.random.key(0),
        "dt": 0.001,
        "scheme": "euler",
        "increments": increments,
        "burn_in": 6 * SDE.period,
        "progress": False,
    }
    _, fixed, whole = (
        timed(pfp.monte_carlo, SDE, grid, steps, chains=8192 * CORES, **options)[1]
        for steps in (1, 1, STEPS)
    )
    return {
        f"pfp, {increments}": STEPS / (whole - fixed),
        f"pfp, {increments}, whole call": STEPS / whole,
    }


def throughput() -> None:
    """steps a second without compilation; the median of five rounds, as shared machines drift"""
    rounds = [
        {
            **our_rates("gaussian"),
            CEILING: ceiling_rate(),
            "diffrax under vmap": diffrax_rate(),
            **our_rates("two-point"),
            "C++ with OpenMP": 5e7 / run_cpp("monte_carlo.cpp", 5 * 10**7)[0],
            "Numba": numba_rate(),
        }
        for _ in range(5)
    ]
    for name in rounds[0]:
        rate, plain, library, best = np.median(
            [
                [
                    found[name] / unit
                    for unit in (
                        1e6,
                        found["C++ with OpenMP"],
                        found["diffrax under vmap"],
                        found[CEILING],
                    )
                ]
                for found in rounds
            ],
            axis=0,
        )
        print(
            f"{name:28} {rate:6.0f} million  {plain:5.1f}× C++  {library:5.1f}× diffrax  "
            f"{best:4.0%} of the ceiling"
        )


if __name__ == "__main__":
    run_cases(throughput)
