"""This checkout beside the released commit, on the work that the other benchmarks time.

Each piece of work runs in a new process, for each version in turn. It needs git's history.
Name pieces on the command line to run only those.
"""

import math
import sys
import time
from collections.abc import Callable
from pathlib import Path

from harness import ROOT, peak_gigabytes, released_package, run_with, timed

STARTED = time.perf_counter()

import jax  # noqa: E402 (the time to a first answer includes the imports)
import jax.numpy as jnp  # noqa: E402

import pfp_jax as pfp  # noqa: E402

BOX = [(-3.3, 3.3)] * 2
QUIET = {"progress": False}


def _best_later_call(function: Callable[[], object], count: int = 3) -> float:
    function()
    return min(timed(lambda: jax.block_until_ready(function()))[1] for _ in range(count))


def first_answer() -> float:
    sde = pfp.PeriodicSDE(lambda t, x: x - x**3 + 0.3 * jnp.cos(t / 2), 0.55, 4 * math.pi, 1)
    pfp.periodic_density(sde, key=jax.random.key(0), **QUIET)(1.0, [0.5])
    return time.perf_counter() - STARTED


def one_call_2d() -> float:
    return timed(pfp.periodic_density, pfp.models.ring(), key=jax.random.key(0), **QUIET)[1]


def _sample(steps: int, **options: object) -> pfp.GridDensity:
    sde, grid = pfp.models.stuart_landau(), pfp.Grid([(-3, 3)] * 2, 100, 100)
    return pfp.monte_carlo(sde, grid, steps, key=jax.random.key(0), **QUIET, **options)


def monte_carlo() -> float:
    return _best_later_call(lambda: _sample(2 * 10**9, scheme="euler", dt=0.001), 2)


def project() -> float:
    return timed(pfp.project, pfp.models.stuart_landau(), _sample(10**8), **QUIET)[1]


def solve_1d() -> float:
    return _best_later_call(
        lambda: pfp.solve(pfp.models.double_well(), pfp.Grid([(-3, 3)], 64, 16)), 9
    )


def solve_2d() -> float:
    sde, grid = pfp.models.stuart_landau(), pfp.Grid(BOX, 100, 32)
    return _best_later_call(lambda: pfp.solve(sde, grid, **QUIET))


def solve_3d() -> float:
    matrix = [[-1, 0.5, 0], [-0.5, -1, 0.3], [0, -0.3, -1.2]]
    noise = [[1, 0, 0], [0.3, 0.9, 0], [0, 0.2, 1]]
    sde = pfp.models.linear(matrix, lambda t: jnp.array([jnp.sin(t), jnp.cos(t) / 2, 0]), noise)
    return timed(pfp.solve, sde, pfp.Grid([(-4.5, 4.5)] * 3, 40, 16), **QUIET)[1]


def floquet() -> float:
    sde, grid = pfp.models.stuart_landau(), pfp.Grid(BOX, 80, 16)
    return _best_later_call(lambda: pfp.floquet(sde, grid, modes=2, **QUIET), 2)


def expect() -> float:
    u = pfp.solve(pfp.models.stuart_landau(), pfp.Grid(BOX, 100, 16), **QUIET)
    return _best_later_call(lambda: u.expect(lambda x: x[0] ** 2, 0.3), 30)


def _mean_square(noise: float) -> jax.Array:
    sde = pfp.PeriodicSDE(
        lambda t, x: x - x**3 + 0.3 * jnp.cos(t / 2), noise * jnp.ones(1), 4 * math.pi, 1
    )
    return pfp.solve(sde, pfp.Grid([(-3, 3)], 64, 16), **QUIET).expect(lambda x: x[0] ** 2, 0.0)


def gradient() -> float:
    return _best_later_call(lambda: jax.grad(_mean_square)(0.6))


def batch() -> float:
    """The release cannot map over a built-in model, so this one is a closure."""

    def mean_square(noise: float) -> jax.Array:
        sde = pfp.PeriodicSDE(
            lambda t, x: x - x**3 + 0.3 * jnp.cos(t / 2), lambda t, x: noise, 4 * math.pi, 1
        )
        return pfp.solve(sde, pfp.Grid([(-3, 3)], 64, 16), **QUIET).expect(lambda x: x[0] ** 2, 0.0)

    function = jax.jit(jax.vmap(mean_square))
    return _best_later_call(lambda: function(jnp.linspace(0.45, 0.9, 200)).block_until_ready(), 1)


def coupling() -> float:
    sde, starts, key = pfp.models.stuart_landau(), ([2.0, 0.0], [-2.0, 0.0]), jax.random.key(0)
    return _best_later_call(lambda: pfp.coupling_times(sde, *starts, 10**5, key=key, **QUIET), 2)


def train() -> float:
    return timed(pfp.train, pfp.models.stuart_landau(), BOX, key=jax.random.key(0), **QUIET)[1]


WORK = (first_answer, one_call_2d, monte_carlo, project, solve_1d, solve_2d, solve_3d, floquet)
WORK += (expect, gradient, batch, coupling, train)


def _measured(name: str, package: Path) -> list[float]:
    return [float(word) for word in run_with(package, __file__, name).split()]


def main(arguments: list[str]) -> None:
    known = {work.__name__: work for work in WORK}
    if arguments[:1] == ["--here"]:
        print(known[arguments[1]](), peak_gigabytes())
        return
    if unknown := set(arguments) - set(known):
        sys.exit(f"No work named {', '.join(unknown)}. Choose from {', '.join(known)}.")
    with released_package() as released:
        for name in arguments or known:
            (before, old_peak), (now, peak) = (_measured(name, p) for p in (released, ROOT))
            print(
                f"{name}: released {before:.3g} s and {old_peak:.1f} GB; now {now:.3g} s and "
                f"{peak:.1f} GB; {now / before:.2f} of the time",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
