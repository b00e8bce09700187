"""`fit_model` against closed-form likelihoods: accuracy, coverage, speed, and pymle-diffusion."""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from harness import in_own_process, run_cases

import pfp_jax as pfp

sys.path.append(str(Path(__file__).parents[2]))
from tests import seasonal

GUESS = {"rate": 0.5, "level": 0.0, "amplitude": 0.3, "noise": 1.0}
Timed = tuple[Any, str]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} CPU s)"


def off(estimates: np.ndarray, exact: tuple[np.ndarray, np.ndarray]) -> str:
    return f"{np.max(np.abs(estimates - exact[0]) / exact[1]):.2g} standard errors"


def euler(model: Callable[..., pfp.PeriodicSDE], times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The estimates that take each transition as one Euler step."""

    @jax.jit
    def likelihood(parameters: jax.Array) -> jax.Array:
        sde = model(*parameters)

        def term(t: jax.Array, wait: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
            law = start + wait * sde.ito_drift(t, start), wait * sde.covariance(t, start)
            return jax.scipy.stats.multivariate_normal.logpdf(end, *law)

        return jax.vmap(term)(times[:-1], np.diff(times), x[:-1], x[1:]).sum()

    with jax.enable_x64(True):
        return seasonal.maximum(lambda parameters: float(likelihood(parameters)))[0]


def accuracy() -> None:
    """500 samples, a relaxation time apart on average: the distance from the exact maximum."""
    for name, dim in [("sinh", 1), ("exp", 1), ("logistic", 1), ("sinh", 2), ("bend", 2)]:
        model, record = seasonal.disguised(name, dim), seasonal.record(name, 500, 1, dim)
        exact = seasonal.maximum(seasonal.exact_likelihood(name, *record))
        fit, seconds = timed(pfp.fit_model, model, GUESS, *record, progress=False)
        ratios = np.sqrt(np.diag(fit.covariance)) / exact[1]
        print(
            f"{name}, {dim}-D: {off(fit.estimates, exact)} in {seconds}; standard errors right to "
            f"{np.abs(ratios - 1).max():.1%}; Euler {off(euler(model, *record), exact)}",
            flush=True,
        )


def coverage() -> None:
    """The share of 95% intervals that hold the truth, over 200 records of 193 samples."""
    model, truth, held = seasonal.disguised("sinh"), np.array(list(seasonal.TRUTH.values())), []
    for seed in range(200):
        fit = pfp.fit_model(model, GUESS, *seasonal.record("sinh", 193, seed), progress=False)
        held.append(np.abs(fit.estimates - truth) < 1.96 * np.sqrt(np.diag(fit.covariance)))
    shares = zip(seasonal.TRUTH, np.mean(held, axis=0), strict=True)
    print(", ".join(f"{name} {share:.1%}" for name, share in shares), f"; all {np.mean(held):.1%}")


def _first_fit(dim: int, samples: int) -> str:
    record = seasonal.record("sinh", samples, 2, dim)
    model = seasonal.disguised("sinh", dim)
    fit, seconds = timed(pfp.fit_model, model, GUESS, *record, progress=False)
    exact = seasonal.maximum(seasonal.exact_likelihood("sinh", *record))
    return f"{dim}-D, {samples} samples: {seconds}, {off(fit.estimates, exact)} off"


def speed_1d() -> None:
    """Irregular samples and 4 parameters, each in a new process, with compilation."""
    for samples in (2000, 20_000):
        print(in_own_process(_first_fit, 1, samples), flush=True)


def speed_2d() -> None:
    """The same in two dimensions."""
    for samples in (200, 2000):
        print(in_own_process(_first_fit, 2, samples), flush=True)


def _rivals(model: Any, names: list[str], times: np.ndarray, x: np.ndarray, **setting: Any) -> dict:
    from pymle.core import TransitionDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE

    densities = {name: getattr(TransitionDensity, f"{name}Density")(model) for name in names}
    options = {"dt": np.diff(times), "t0": times[:-1], **setting}
    return {name: AnalyticalMLE(x, density=d, **options) for name, d in densities.items()}


def _compare(fit: Timed, rivals: dict[str, Any], guess: dict[str, float], exact: Any) -> None:
    print(f"  pfp-jax: {off(fit[0].estimates, exact)}, {fit[1]}", flush=True)
    for name, rival in rivals.items():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            try:
                found, seconds = timed(rival.estimate_params, np.array(list(guess.values())))
                line = f"{off(found.params, exact)}, {seconds}"
            except ValueError as error:
                line = f"fails: {error}"
        print(f"  {name}: {line}", flush=True)


def pymle() -> None:
    """1,000 samples, a relaxation time apart. Two of its methods need a model without seasons."""
    from pymle.core.Model import Model1D
    from pymle.ctmc.CTMCEstimator import CTMCEstimator
    from pymle.ctmc.Generator1D import Generator1D
    from pymle.ctmc.StateSpace import StateSpace
    from pymle.fit.Minimizer import ScipyMinimizer
    from pymle.models.CIR import CIR

    class Exponential(Model1D):
        def drift(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
            rate, level, amplitude, noise = self.params
            return x * (-rate * (np.log(x) - level) + amplitude * np.sin(t) + noise**2 / 2)

        def diffusion(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
            return self.params[3] * x

    names = ["Euler", "Ozaki", "ShojiOzaki", "Elerian", "Kessler"]
    print("the exponential of a seasonal Ornstein–Uhlenbeck process")
    times, x = seasonal.record("exp", 1000, 3)
    exact = seasonal.maximum(seasonal.exact_likelihood("exp", times, x))
    limits = [(0.01, 10), (-5, 5), (-5, 5), (0.01, 5)]
    with contextlib.redirect_stdout(io.StringIO()):
        rivals = _rivals(Exponential(), names, times, x[:, 0], param_bounds=limits)
    fit = timed(pfp.fit_model, seasonal.disguised("exp"), GUESS, times, x, progress=False)
    _compare(fit, rivals, GUESS, exact)

    def cir(rate: float, level: float, noise: float) -> pfp.PeriodicSDE:
        functions = lambda t, x: rate * (level - x), lambda t, x: noise * jnp.sqrt(x)
        return pfp.PeriodicSDE(*functions, 1.0, 1, axes={0: pfp.Walls(0, np.inf)})

    def law(start: Any, rate: float, level: float, noise: float) -> Any:
        scale = -(noise**2) * np.expm1(-rate) / (4 * rate)
        return scipy.stats.ncx2(
            4 * rate * level / noise**2, start * np.exp(-rate) / scale, scale=scale
        )

    print("Cox–Ingersoll–Ross, at equal steps")
    truth, rng, times, x = (
        (1.0, 1.0, 0.7),
        np.random.default_rng(4),
        np.arange(1000.0),
        np.ones(1000),
    )
    for k in range(1, len(x)):
        x[k] = law(x[k - 1], *truth).rvs(random_state=rng)
    exact = seasonal.maximum(lambda p: law(x[:-1], *p).logpdf(x[1:]).sum(), truth)
    guess, limits = {"rate": 0.5, "level": 0.8, "noise": 1.0}, [(0.01, 10)] * 3
    with contextlib.redirect_stdout(io.StringIO()):
        rivals = _rivals(CIR(), [*names, "AitSahalia"], times, x, param_bounds=limits, dt=1.0)
    generator, space = Generator1D(CIR()), StateSpace.from_sample(x, True, 300)
    generator.states = space.states
    tight = ScipyMinimizer(tol=1e-6)
    rivals["CTMC, 300 states"] = CTMCEstimator(*space.bin_path(x), 1.0, generator, limits, tight)
    _compare(timed(pfp.fit_model, cir, guess, times, x, progress=False), rivals, guess, exact)


if __name__ == "__main__":
    run_cases(accuracy, coverage, speed_1d, speed_2d, pymle)
