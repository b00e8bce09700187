"""`pfp.periodic_density` above three dimensions: its estimate beside its true error."""

import math

import coupled
import jax
import numpy as np
from bench_neural import costed, decoupled_problem, gibbs_problem, rotated_ten_problem
from harness import run_cases

import pfp_jax as pfp


def _solved(sde: pfp.PeriodicSDE) -> pfp.Density:
    u, cost = costed(pfp.periodic_density, sde, key=jax.random.key(0))
    found = u.diagnostics
    print(
        f"{cost}, {found['work']:.0f} of work, {u.settings['steps']} steps; estimate "
        f"{found['error_estimate']:.2%}; the check saw {found['path_difference']:.2%}, and can see "
        f"{found['moment_resolution']:.2%}; warnings: {found['warnings']}",
        flush=True,
    )
    return u


def _against_paths(name: str) -> None:
    u = _solved(coupled.MODELS[name])
    found = coupled.moment_errors(name, u, coupled.long_paths(name))
    for label, errors, noise in zip(("means", "deviations"), *found, strict=True):
        worst = np.abs(errors).argmax()
        print(
            f"{label}: at most {abs(errors.flat[worst]):.2%}, where the paths' standard error is "
            f"{noise.flat[worst]:.2%}; root mean square {math.sqrt(np.mean(errors**2)):.2%}"
        )


def hodgkin_huxley() -> None:
    """4-D, with rare spikes, against long paths"""
    _against_paths("hodgkin_huxley")


def kuramoto() -> None:
    """six forced angles, against long paths"""
    _against_paths("kuramoto")


def lorenz_96() -> None:
    """a chaotic lattice in 8-D, against long paths"""
    _against_paths("lorenz_96")


def wells() -> None:
    """a forced ring of 20 double wells, against long paths"""
    _against_paths("wells")


def exact() -> None:
    """the 4-D and 10-D products and the 20-D Gibbs chain, whose densities are known"""
    for problem in (decoupled_problem(), rotated_ten_problem(), gibbs_problem()):
        print(problem.describe(_solved(problem.sde)))


if __name__ == "__main__":
    run_cases(hodgkin_huxley, kuramoto, lorenz_96, wells, exact)
