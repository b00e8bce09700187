"""The time to a first answer and to the next, and each method on the catalogue's awkward models."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import CASES, GROUPS, Case, moment_error
from harness import run_cases, timed
from jax.tree_util import Partial

import pfp_jax as pfp

OPTIONS: dict[str, Any] = {"key": jax.random.key(0), "progress": False}
FIRST = """
import jax, jax.numpy as jnp, pfp_jax as pfp
sde = pfp.PeriodicSDE(lambda t, x: x - x**3 + 0.3 * jnp.cos(t / 2), 0.55, 4 * jnp.pi, 1)
print(pfp.periodic_density(sde, key=jax.random.key(0))(1.0, [0.5]))
"""
JAX_ALONE = "import jax; jax.random.key(0)"


def _seconds_to_run(program: str) -> float:
    """In a new process, with nothing compiled beforehand."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return timed(subprocess.check_output, [sys.executable, "-c", program], env=environment)[1]


def first_answer() -> None:
    """a new Python process, from its start to a value of a 1-D density; the median of five"""
    runs = [(_seconds_to_run(FIRST), _seconds_to_run(JAX_ALONE)) for _ in range(5)]
    whole, in_jax = np.median(runs, axis=0)
    print(f"{whole:.1f} s, where importing JAX and making the key takes {in_jax:.1f} s")


def _drift(amplitude: float, t: Any, x: Any) -> Any:
    return x - x**3 + amplitude * jnp.cos(t / 2)


def new_parameter() -> None:
    """building the same model with another amplitude, and solving it; the median of nine"""
    forms = {
        "a built-in model": lambda a: pfp.models.double_well(amplitude=a),
        "a Partial": lambda a: pfp.PeriodicSDE(Partial(_drift, a), 0.55, 4 * np.pi, 1),
        "a new closure": lambda a: pfp.PeriodicSDE(
            lambda t, x: _drift(a, t, x), 0.55, 4 * np.pi, 1
        ),
    }

    def answer(model: Callable[[float], pfp.PeriodicSDE], amplitude: float) -> Any:
        return pfp.periodic_density(model(amplitude), **OPTIONS)(1.0, [0.5])

    for name, model in forms.items():
        _, *later = (timed(answer, model, 0.3 + 0.01 * i)[1] for i in range(10))
        print(f"{name}: {np.median(later):.2f} s", flush=True)


def attempt(label: str, run: Callable[[], Any], describe: Callable[[Any], str]) -> Any:
    """Print what a user would get: a result with its warnings, or an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result, seconds = timed(run)
    except (ValueError, pfp.ConvergenceError) as error:
        return print(f"  {label}: refused: {str(error)[:80]}", flush=True)
    given = "".join(f"; warns: {text[:60]}" for text in result.diagnostics["warnings"])
    print(f"  {label}: {describe(result)}, {seconds:.0f} s{given}", flush=True)
    return result


def report(case: Case) -> None:
    sde = case.sde

    def errors(u: Any) -> str:
        text = f"moments {moment_error(case, u):.2%}"
        if case.exact is not None:
            gridded = u if hasattr(u, "grid") else u.on_grid(pfp.Grid(case.bounds, 64, 8))
            text += f", L2 {gridded.relative_error(case.exact):.2%}"
        return text

    grid = pfp.Grid(case.bounds, (128, 64, (40, 40, 80))[sde.dim - 1], 64 if sde.dim < 3 else 24)
    v = attempt("monte_carlo", lambda: pfp.monte_carlo(sde, grid, 1e9, **OPTIONS), errors)
    if sde.dim < 3:
        attempt("project", lambda: pfp.project(sde, v, progress=False), errors)
    attempt("train", lambda: pfp.train(sde, case.bounds, **OPTIONS), errors)
    starts = np.array(case.bounds, float) @ [[0.7, 0.4], [0.3, 0.6]]
    attempt(
        "fit_rate",
        lambda: pfp.fit_rate(pfp.coupling_times(sde, *starts.T, 2e4, **OPTIONS)),
        lambda fit: f"rate {fit.rate:.4g}",
    )
    if sde.dim < 3:
        coarse = pfp.Grid(case.bounds, 128 if sde.dim == 1 else 48)
        attempt(
            "floquet",
            lambda: pfp.floquet(sde, coarse, 2, progress=False),
            lambda s: f"gap {s.gap:.4g}",
        )


def awkward() -> None:
    """errors in means and standard deviations, and in L2 where the density is known"""
    for name in (*GROUPS["awkward"], "rossler"):
        print(f"{name}: {CASES[name].__doc__}", flush=True)
        report(CASES[name]())


if __name__ == "__main__":
    run_cases(first_answer, new_parameter, awkward)
