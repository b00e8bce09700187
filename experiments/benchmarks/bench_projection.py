"""The projection on Stuart–Landau, with 10⁹ steps on 100³ cells."""

import time
from typing import Any

import jax
import numpy as np
from harness import in_own_process, peak_gigabytes, run_cases, timed
from scipy import sparse
from scipy.sparse import linalg

import pfp_jax as pfp
from pfp_jax.grid_solvers._histogram_data import variance_weights

SDE = pfp.models.stuart_landau()
PAPER = {"scheme": "euler", "dt": 0.001}, {"order": 2, "weighted": False}
DEFAULTS: tuple[dict[str, Any], dict[str, Any]] = {}, {}


def sample(cells: int, seed: int = 0, **options: Any) -> pfp.GridDensity:
    grid = pfp.Grid([(-3, 3)] * 2, cells, cells)
    return pfp.monte_carlo(SDE, grid, 10**9, key=jax.random.key(seed), progress=False, **options)


def jacobi_cg(
    histogram: pfp.GridDensity, limit: float, order: int = 4, weighted: bool = True
) -> str:
    """SciPy's CG on the same normal equations to 1e-8, given up after `limit` seconds."""
    start = time.perf_counter()
    bcoo = pfp.fokker_planck_matrix(SDE, histogram.grid, order=order)
    matrix = sparse.csr_array(
        (np.asarray(bcoo.data), tuple(np.asarray(bcoo.indices).T)), bcoo.shape
    )
    weights = np.tile(
        variance_weights(histogram.values) if weighted else np.ones(histogram.grid.cells),
        len(histogram.times),
    )
    normal = linalg.LinearOperator(
        (matrix.shape[0],) * 2, lambda y: matrix @ (weights * (y @ matrix)), dtype=float
    )
    rhs, iterations = matrix @ histogram.values.ravel(), 0

    def watch(y: np.ndarray) -> None:
        nonlocal iterations
        iterations += 1
        if time.perf_counter() - start > limit:
            raise TimeoutError(np.linalg.norm(rhs - normal @ y) / np.linalg.norm(rhs))

    try:
        linalg.cg(
            normal,
            rhs,
            rtol=1e-8,
            M=sparse.diags_array(1 / (matrix.power(2) @ weights)),
            callback=watch,
        )
    except TimeoutError as residual:
        return (
            f"stopped at residual {residual.args[0]:.1e} after {iterations} "
            f"iterations, {limit:.0f} s"
        )
    return f"{iterations} iterations, {time.perf_counter() - start:.0f} s"


def recipe(sampling: dict[str, Any], projecting: dict[str, Any]) -> None:
    for cells in (50, 100):
        histogram, sampled = timed(sample, cells, **sampling)
        projected, seconds = timed(pfp.project, SDE, histogram, progress=False, **projecting)
        errors = [density.relative_error(SDE.exact_density) for density in (histogram, projected)]
        print(
            f"{cells}³: sampling {sampled:.1f} s, error {errors[0]:.2%}; projection "
            f"{seconds:.1f} s, "
            f"{projected.diagnostics['iterations']} iterations, error {errors[1]:.2%}; "
            f"peak memory {peak_gigabytes():.1f} GB",
            flush=True,
        )
    print(
        f"SciPy's Jacobi CG, allowed 9× as long: {jacobi_cg(histogram, 9 * seconds, **projecting)}"
    )


def paper() -> None:
    """Euler–Maruyama with dt = 0.001, then the unweighted projection of order 2"""
    in_own_process(recipe, *PAPER)


def defaults() -> None:
    """no options"""
    in_own_process(recipe, *DEFAULTS)


def seeds() -> None:
    """the error with no options, for further seeds"""
    for seed in (1, 2, 3):
        projected = pfp.project(SDE, sample(100, seed), progress=False)
        print(f"seed {seed}: {projected.relative_error(SDE.exact_density):.2%}", flush=True)


if __name__ == "__main__":
    run_cases(defaults, seeds, paper)
