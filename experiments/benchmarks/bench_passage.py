"""First passages and transients, beside PyDDM and fpcross. Times are CPU seconds."""

import itertools
import logging
import math
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import run_cases
from jax import Array

import pfp_jax as pfp

TARGET, TIMES = 1e-4, np.arange(1, 201) / 100
"""The largest error allowed in the density of the upper exit, at these times."""
LONGEST_RUN = 30
"""Seconds, after which PyDDM's steps are not shortened further."""


def cpu_timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def warm(function: Callable, *arguments: Any) -> tuple[np.ndarray, float, float]:
    """The result, the first call's time, and the best of three later ones."""
    runs = [cpu_timed(lambda: np.array(function(*arguments))) for _ in range(4)]
    return runs[0][0], runs[0][1], min(seconds for _, seconds in runs[1:])


def pace(t: Any, swing: float, xp: ModuleType) -> Any:
    """Of a clock by which dX = dt + dW runs. So a forced model has a known answer too."""
    return 1 + swing * xp.cos(2 * np.pi * t) if swing else 1.0


def exact_density(swing: float) -> np.ndarray:
    clock = TIMES + swing * np.sin(2 * np.pi * TIMES) / (2 * np.pi)
    k = np.pi / 2 * np.arange(1, 400)[:, None]
    series = (k * np.sin(k) * np.exp(-(k**2) * clock / 2)).sum(axis=0) / 2
    return pace(TIMES, swing, np) * np.exp(1 - clock / 2) * series


def best_of_pyddm(swing: float) -> tuple[float, float, str]:
    """Its quickest run that meets the target with either solver, or else its most accurate."""
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    drift = (lambda t: pace(t, swing, np)) if swing else 1.0
    noise = (lambda t: np.sqrt(pace(t, swing, np))) if swing else 1.0
    runs = []
    for solver, dx in itertools.product(("cn", "c"), (0.005, 0.002)):
        for steps in 1000 * 2 ** np.arange(12):
            model = pyddm.gddm(drift, noise, 1.0, mixture_coef=0, dx=dx, dt=1 / steps, T_dur=2)
            solution, seconds = cpu_timed(getattr(model, f"solve_numerical_{solver}"))
            density = np.interp(TIMES, model.t_domain(), solution.pdf("correct"))
            error = abs(density - exact_density(swing)).max()
            has_stalled = steps > 1000 and error > 0.8 * runs[-1][2]
            runs.append((max(error, TARGET), seconds, error, f"{solver}, dx={dx}, dt=1/{steps}"))
            met = [run[1] for run in runs if run[2] <= TARGET]
            if has_stalled or 2 * seconds > min([LONGEST_RUN, *met]):
                break
    return min(runs)[1:]


def beside_pyddm(swing: float) -> None:
    def model(speed: float) -> pfp.PeriodicSDE:
        def drift(t: Array, x: Array) -> Array:
            return speed * pace(t, swing, jnp) + 0 * x

        axes = {0: pfp.Walls(-1.0, 1.0, absorbing="both")}
        return pfp.PeriodicSDE(drift, lambda t, x: jnp.sqrt(pace(t, swing, jnp)), 1.0, 1, axes=axes)

    def plain(sde: pfp.PeriodicSDE) -> np.ndarray:
        return pfp.first_passage(sde, 0.0, tolerance=TARGET).density(TIMES, exit=1)

    @jax.jit
    def compiled(speed: float) -> Array:
        options = {"grid": pfp.Grid([(-1, 1)], 56), "tolerance": 1e-3, "vectors": 20}
        return pfp.first_passage(model(speed), 0.0, backend="jax", **options).density(TIMES, exit=1)

    theirs, error, settings = best_of_pyddm(swing)
    print(f"PyDDM ({settings}): error {error:.1e} in {theirs:.3g} s")
    for function, argument in (plain, model(1.0)), (compiled, 1.0):
        density, first, later = warm(function, argument)
        print(
            f"pfp-jax, {function.__name__}: error {abs(density - exact_density(swing)).max():.1e} "
            f"in {later:.3g} s, {theirs / later:.3g}× faster; the first call took {first:.2g} s"
        )


def steady() -> None:
    """The density of dX = dt + dW leaving (−1, 1) upwards, to 1e-4."""
    beside_pyddm(0.0)


def forced() -> None:
    """The same, with the drift and the variance both times 1 + cos(2πt)/2."""
    beside_pyddm(0.5)


def dumbbell() -> None:
    """Two stresses of a polymer in shear at t = 10, against their published values."""
    from fpcross import EquationDum, FPCross

    published = np.array([1.0328125, 2.071143])

    def force(x: Array) -> Array:
        return x * (1 - 3.2 * jnp.exp(-2 * x @ x))

    def stresses(x: Array) -> Array:
        return jnp.array([x[0] * force(x)[1], x[0] * force(x)[0] - x[1] * force(x)[1]])

    def by_pfp_jax() -> np.ndarray:
        sde = pfp.PeriodicSDE(lambda t, x: jnp.array([x[1], 0, 0]) - force(x) / 2, 1.0, 1.0, 3)
        flow = pfp.evolve(sde, lambda x: jnp.exp(-x @ x / 2), 10.0, progress=False)
        return flow.expect(stresses, 10.0)

    def by_fpcross() -> np.ndarray:
        equation = EquationDum()
        equation.init()
        FPCross(equation, with_log=False).solve()
        return np.array([equation.eta_list[-1], equation.psi_list[-1]])

    for function in by_pfp_jax, by_fpcross:
        values, seconds = cpu_timed(function)
        first, second = abs(values / published - 1)
        print(f"{function.__name__}: errors {first:.1e} and {second:.1e} in {seconds:.3g} s")


def slow_escape() -> None:
    """The cost of a lifetime in a forced well, on chosen grids and on one given grid."""
    axes = {0: pfp.Walls(-math.inf, 0.5, absorbing="high")}
    for noise in 0.45, 0.134:
        sde = pfp.PeriodicSDE(
            lambda t, x: x - x**3 + 0.1 * jnp.sin(t), noise, 2 * math.pi, 1, axes=axes
        )
        for grid in None, pfp.Grid([(-2.5, 0.5)], 600):
            pfp.first_passage(sde, -1.0, grid=grid)
            p, seconds = cpu_timed(pfp.first_passage, sde, -1.0, grid=grid)
            print(
                f"{p.mean / sde.period:.2g} periods, on {p.settings['shape'][0]} "
                f"{'given' if grid else 'chosen'} cells: {seconds:.2g} s, "
                f"error {p.diagnostics['error_estimate']:.0e}"
            )


if __name__ == "__main__":
    run_cases(steady, forced, dumbbell, slow_escape)
