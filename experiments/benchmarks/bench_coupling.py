"""Coupling times and rates."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import run_cases, run_cpp, timed
from scipy import integrate

import pfp_jax as pfp

STUART_LANDAU, RING = pfp.models.stuart_landau(), pfp.models.ring()
STIFFNESS = pfp.models.linear(lambda t: -(0.5 + 0.4 * jnp.cos(t)), 0.0, 1.0)
ACROSS, ACROSS_RING = ([2.0, 0.0], [-2.0, 0.0]), ([1.0, 0.0], [-1.0, 0.0])


def sample(sde: pfp.PeriodicSDE, starts: Any, pairs: int, seed: int = 0, **options: Any) -> Any:
    return pfp.coupling_times(
        sde, *starts, pairs, key=jax.random.key(seed), progress=False, **options
    )


def describe(fit: Any) -> str:
    return f"{fit.rate:.4f} ({fit.interval[0]:.4f}, {fit.interval[1]:.4f})"


@jax.jit
@jax.vmap
def while_loop_steps(key: jax.Array) -> jax.Array:
    """The obvious JAX program: the same kernel, and a loop for each pair."""

    def step(state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        n, pair = state
        noise = pfp.coupling.draw_noise(STUART_LANDAU, jax.random.fold_in(key, n))
        t = n * 0.001 % (2 * math.pi)
        return n + 1, pfp.coupling.maximal(STUART_LANDAU, t, 0.001, pair.x, pair.y, noise)

    start = pfp.coupling.Pair(*jnp.array(ACROSS), jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state[1].met, step, (0, start))[0]


def throughput() -> None:
    """useful pair-steps a second: reflection on Stuart–Landau, without compilation"""
    sample(STUART_LANDAU, ACROSS, 2000, dt=0.001)
    times, seconds = timed(sample, STUART_LANDAU, ACROSS, 10**5, dt=0.001)
    ours = times.diagnostics["pair_steps"] / seconds
    print(
        f"pfp: {ours / 1e6:.1f} million, {times.diagnostics['efficiency']:.0%} "
        f"of steps on live pairs"
    )
    seconds, steps = run_cpp("coupling.cpp", 10**4)
    print(
        f"C++ with OpenMP: {steps / seconds / 1e6:.1f} million; pfp is "
        f"{ours * seconds / steps:.1f}× that"
    )
    keys = jax.random.split(jax.random.key(0), (os.cpu_count() or 1, 256))
    compiled = while_loop_steps.lower(keys[0]).compile()
    with ThreadPoolExecutor(len(keys)) as pool:
        steps, seconds = timed(lambda: sum(pool.map(lambda k: int(compiled(k).sum()), keys)))
    print(
        f"vmapped while_loop: {steps / seconds / 1e6:.2f} million; pfp is "
        f"{ours * seconds / steps:.0f}× that"
    )


def closed_form() -> None:
    """reflection on dX = −(0.5 + 0.4 cos t) X dt + dW, of rate 0.5, and on Stuart–Landau"""
    fit = pfp.fit_rate(sample(STIFFNESS, ([-1.0], [1.0]), 10**6))
    t = np.linspace(0, 20 * math.pi, 400_001)
    variance = integrate.cumulative_trapezoid(np.exp(t + 0.8 * np.sin(t)), t, initial=0)
    late = t > 18 * math.pi
    exact = np.sqrt(2 / (math.pi * variance[late])) * np.exp(t[late] / 2)
    print(
        f"linear: rate {describe(fit)}, C(t) within "
        f"{np.abs(fit.prefactor(t[late]) / exact - 1).max():.1%}"
    )
    print(f"Stuart–Landau: rate {describe(pfp.fit_rate(sample(STUART_LANDAU, ACROSS, 2 * 10**5)))}")


def splitting() -> None:
    """steps to a 95% interval of ±1% on the ring by reflection, scaled by the square-root law"""
    costs = []
    for pairs, options in ((4096, {"splitting": True}), (10**6, {})):
        times = sample(RING, ACROSS_RING, pairs, dt=0.001, **options)
        fit, steps = pfp.fit_rate(times), times.diagnostics["pair_steps"]
        width = (fit.interval[1] - fit.interval[0]) / 2 / fit.rate
        costs.append(steps * (width / 0.01) ** 2)
        print(
            f"{pairs} pairs {options}: {describe(fit)}, ±{width:.2%} in {steps:.2g} "
            f"steps; ±1% takes {costs[-1]:.2g}"
        )
    print(f"plain sampling needs {costs[1] / costs[0]:.0f}× the steps")


def coverage() -> None:
    """how often the 95% interval holds the linear model's rate"""
    runs, dt = 200, 2 * math.pi / 300
    # The chain's own exact rate, as the interval does not claim to cover the time step's bias.
    rate = -np.log1p(-dt * (0.5 + 0.4 * np.cos(np.arange(300) * dt))).mean() / dt
    for pairs, options in (
        (20_000, {"horizon": 100}),
        (1024, {"horizon": 100, "splitting": True, "depth": 1e-8}),
    ):
        covered = refused = 0
        for seed in range(runs):
            try:
                low, high = pfp.fit_rate(
                    sample(STIFFNESS, ([-1.0], [1.0]), pairs, seed, dt=dt, **options)
                ).interval
                covered += low < rate < high
            except ValueError:
                refused += 1
        print(
            f"{pairs} pairs {options}: {covered} of {runs - refused} covered, {refused} refused",
            flush=True,
        )


if __name__ == "__main__":
    run_cases(throughput, closed_form, splitting, coverage)
