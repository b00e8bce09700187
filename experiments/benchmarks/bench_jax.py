"""The grid solvers under JAX's transformations, and on their two backends."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from harness import in_own_process, peak_gigabytes, run_cases, timed

import pfp_jax as pfp

STUART_LANDAU = pfp.models.stuart_landau()
WELLS = pfp.Grid([(-3, 3)], 64, 16)


def _first_and_later(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """The seconds of the call that compiles, and the median of three more."""
    first, *later = (
        timed(lambda: jax.block_until_ready(function(*arguments)))[1] for _ in range(4)
    )
    return first, statistics.median(later)


def batch() -> None:
    """200 double wells on 64×16 under jit(vmap(...)), with their error estimates"""

    def mean_square(noise: float, **options: str) -> tuple[Any, Any]:
        u = pfp.solve(pfp.models.double_well(noise=noise), WELLS, progress=False, **options)
        return u.expect(lambda x: x[0] ** 2, 0.0), u.diagnostics["error_estimate"]

    noises = jnp.linspace(0.45, 0.9, 200)
    through_scipy = jax.jit(jax.vmap(lambda noise: mean_square(noise, backend="scipy")))
    cases = {
        "values": jax.jit(jax.vmap(mean_square)),
        "with gradients": jax.jit(jax.vmap(jax.value_and_grad(mean_square, has_aux=True))),
        "values through SciPy": through_scipy,
    }
    times = {name: _first_and_later(function, noises) for name, function in cases.items()}
    for name, (first, later) in times.items():
        print(f"{name}: {later:.2f} s, {later / times['values'][1]:.1f}×; first call {first:.1f} s")


def _compare(method: Callable[..., pfp.GridDensity], given: Any) -> None:
    def run(backend: str) -> tuple[pfp.GridDensity, float]:
        return timed(method, STUART_LANDAU, given, backend=backend, progress=False)

    (host, scipy_time), (_, first), (device, jax_time) = map(run, ("scipy", "jax", "jax"))
    print(
        f"{method.__name__}: SciPy {scipy_time:.1f} s, {host.diagnostics['iterations']} "
        f"iterations; JAX {jax_time:.1f} s ({jax_time / scipy_time:.1f}×; first call "
        f"{first:.1f} s), {device.diagnostics['iterations']} iterations; they differ by "
        f"{device.relative_error(host):.0e}; peak memory {peak_gigabytes():.1f} GB",
        flush=True,
    )


def _solve() -> None:
    _compare(pfp.solve, pfp.Grid([(-3.3, 3.3)] * 2, 100, 100))


def _project() -> None:
    grid = pfp.Grid([(-3, 3)] * 2, 100, 100)
    sampled = pfp.monte_carlo(STUART_LANDAU, grid, 10**9, key=jax.random.key(0), progress=False)
    _compare(pfp.project, sampled)


def backends() -> None:
    """Stuart–Landau at the paper's size, 100²×100"""
    in_own_process(_solve)
    in_own_process(_project)


if __name__ == "__main__":
    run_cases(batch, backends)
