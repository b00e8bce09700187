"""Large grids and hard projections: this checkout beside the released commit.

Each piece of work runs in a new process, for each version in turn. Name pieces on the command line
to run only those. The release needs pyamg, and sits out those that would take it over 12 GB.
"""

import functools
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from harness import ROOT, peak_gigabytes, released_package, run_with, timed

import pfp_jax as pfp

STUART_LANDAU = pfp.models.stuart_landau()
LINEAR = pfp.models.linear(
    [[-1, 0.5, 0], [-0.5, -1, 0.3], [0, -0.3, -1.2]],
    lambda t: jnp.array([jnp.sin(t), jnp.cos(t) / 2, 0]),
    [[1, 0, 0], [0.3, 0.9, 0], [0, 0.2, 1]],
)
LIGHTLY_DAMPED = pfp.models.linear(
    [[0, 1], [-1, -0.2]], lambda t: jnp.array([0, 0.5 * jnp.cos(2 * t)]), [0, 0.4], math.pi
)
DUFFING = pfp.PeriodicSDE(
    lambda t, x: [x[1], x[0] - x[0] ** 3 - 0.3 * x[1] + 0.5 * jnp.cos(t)], [0, 0.5], math.tau, 2
)
FORCED_LORENZ = pfp.PeriodicSDE(
    lambda t, x: [
        2 * (x[1] - x[0]) + 2 * jnp.cos(t),
        x[0] * (2 - x[2]) - x[1],
        x[0] * x[1] - x[2],
    ],
    1.0,
    math.tau,
    3,
)


def measured(method: Callable[..., Any], sde: Any, *arguments: Any, **options: Any) -> Any:
    """Run a method, and print its row of the table."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        u, seconds = timed(method, sde, *arguments, progress=False, **options)
    cpu, peak, found = time.process_time() - start, peak_gigabytes(), u.diagnostics
    parts = [f"{method.__name__} {seconds:.1f} s", f"{cpu:.1f} CPU s", f"{peak:.2f} GB"]
    if "iterations" in found:
        parts.append(f"{found['iterations']} iterations")
    if hasattr(sde, "exact_density"):
        parts.append(f"error {u.relative_error(sde.exact_density):.1e}")
    if "error_estimate" in found:
        parts.append(f"estimate {found['error_estimate']:.1e}")
    print(", ".join(parts + ["warns"] * bool(found["warnings"])), flush=True)
    return u


def project(sde: pfp.PeriodicSDE, grid: pfp.Grid, steps: int) -> None:
    histogram = measured(pfp.monte_carlo, sde, grid, steps, key=jax.random.key(0))
    measured(pfp.project, sde, histogram)


def solve(sde: pfp.PeriodicSDE, grid: pfp.Grid, **options: Any) -> None:
    measured(pfp.solve, sde, grid, **options)


def _line() -> None:
    solve(pfp.models.linear(), pfp.Grid([(-6, 6)], 300, 16), tolerance=1e-9)


def _plane() -> None:
    sde = pfp.models.linear(
        [[-1, 0.5], [-0.5, -1]], lambda t: jnp.array([jnp.sin(t), jnp.cos(t)]) / 2, [1.0, 1.0]
    )
    solve(sde, pfp.Grid([(-5.4, 5.4)] * 2, 120, 16), order=10, tolerance=1e-9)


def _projection(sde: pfp.PeriodicSDE, bounds: Any, cells: int, layers: int, steps: int) -> Any:
    return functools.partial(project, sde, pfp.Grid(bounds, cells, layers), steps)


def _cube(cells: int) -> Any:
    return functools.partial(solve, LINEAR, pfp.Grid([(-4.5, 4.5)] * 3, cells, 16))


WORK = {
    "project_100": _projection(STUART_LANDAU, [(-3, 3)] * 2, 100, 100, 10**9),
    "project_256": _projection(STUART_LANDAU, [(-3, 3)] * 2, 256, 256, 10**10),
    "lightly_damped": _projection(LIGHTLY_DAMPED, [(-4, 4)] * 2, 48, 32, 10**8),
    "duffing": _projection(DUFFING, [(-2.6, 2.6), (-3.2, 3.2)], 64, 32, 10**8),
    "linear_3d": _projection(LINEAR, [(-3.5, 3.5)] * 3, 28, 16, 10**8),
    "lorenz_3d": _projection(FORCED_LORENZ, [(-4.5, 4.5), (-4, 4), (-3, 6)], 28, 16, 10**8),
    "solve_40": _cube(40),
    "solve_100": _cube(100),
    "nine_digits_1d": _line,
    "nine_digits_2d": _plane,
}
TOO_LARGE_FOR_THE_RELEASE = ("project_256", "solve_100")


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--here"]:
        WORK[arguments[1]]()
        return
    if unknown := set(arguments) - set(WORK):
        sys.exit(f"No work named {', '.join(unknown)}. Choose from {', '.join(WORK)}.")
    with released_package() as released:
        for name in arguments or WORK:
            if name not in TOO_LARGE_FOR_THE_RELEASE:
                print(f"{name}, released:\n{run_with(released, __file__, name)}", flush=True)
            print(f"{name}, now:\n{run_with(ROOT, __file__, name)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
