"""The direct solver and the Floquet spectrum."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from harness import in_own_process, peak_gigabytes, run_cases, timed

import pfp_jax as pfp

STUART_LANDAU = pfp.models.stuart_landau()
BOX = [(-3.3, 3.3)] * 2
VAN_DER_POL_BOX = [(-3.7, 3.7), (-6.8, 6.8)]


def measure(sde: pfp.PeriodicSDE, grid: pfp.Grid, **options: Any) -> tuple[pfp.GridDensity, float]:
    density, seconds = timed(pfp.solve, sde, grid, progress=False, **options)
    found = density.diagnostics
    error = (
        f"error {density.relative_error(sde.exact_density):.1e}, "
        if hasattr(sde, "exact_density")
        else ""
    )
    print(
        f"{'×'.join(map(str, (*grid.shape, grid.layers)))}: {error}estimate "
        f"{found['error_estimate']:.1e}, "
        f"negative mass {found['negative_mass']:.1e}, {found['iterations']} iterations, "
        f"{seconds:.1f} s, peak memory {peak_gigabytes():.2f} GB",
        flush=True,
    )
    return density, seconds


def _stuart_landau(cells: int) -> None:
    measure(STUART_LANDAU, pfp.Grid(BOX, cells, 32))


def scaling() -> None:
    """Stuart–Landau, each size in a new process; the last has ten times the cells of the first"""
    for cells in (64, 100, 202):
        in_own_process(_stuart_landau, cells)


def marching() -> None:
    """time to 1% error on Stuart–Landau, against py-pde"""
    import pde

    grid, options = pfp.Grid(BOX, 44, 12), {"tolerance": 1e-3, "progress": False}
    _, first = timed(pfp.solve, STUART_LANDAU, grid, **options)
    density, ours = timed(pfp.solve, STUART_LANDAU, grid, **options)
    error = density.relative_error(STUART_LANDAU.exact_density)
    print(f"pfp 44×44×12: error {error:.1e}, {ours:.2f} s; {first:.1f} s with compilation")

    # py-pde gets its coarsest grid that reaches 1%, and nearly its longest stable step.
    cells, dt, stride = 88, 5e-4, STUART_LANDAU.period / 12
    points = pfp.Grid(BOX, cells).points
    rate = "(-4 * (x**2 + y**2 - 5 - sin(t)) + cos(t) / (2 * (x**2 + y**2)))"
    rhs = f"laplace(u) - d_dx(x * {rate} * u) - d_dy(y * {rate} * u)"
    field = pde.ScalarField(pde.CartesianGrid(BOX, cells), 0.0)
    solver = pde.solvers.RungeKuttaSolver(pde.PDE({"u": rhs}, bc={"value": 0}), backend="numba")
    step, building = timed(solver.make_stepper, field, dt)
    compiling = building + timed(step, field, 0.0, 2 * dt)[1]
    starts = {
        "a bump at (2, 0)": np.exp(-4 * ((points - [2, 0]) ** 2).sum(axis=-1)) * 4 / math.pi,
        "the exact answer": STUART_LANDAU.exact_density(0.0, points),
    }
    for name, start in starts.items():
        field.data[:], now, seconds, errors = start, 0.0, 0.0, []
        while (len(errors) < 12 or np.mean(errors[-12:]) > 0.01**2) and now < 100:
            now, took = timed(step, field, now, now + stride)
            exact, seconds = STUART_LANDAU.exact_density(now, points), seconds + took
            errors.append(np.sum((field.data - exact) ** 2) / np.sum(exact**2))
        print(
            f"py-pde from {name}: error {np.mean(errors[-12:]) ** 0.5:.1e} by t={now:.0f}, "
            f"{seconds:.1f} s, {seconds / ours:.0f}× as long; {seconds + compiling:.0f} s with "
            f"compilation, {(seconds + compiling) / first:.0f}× as long"
        )


def _moments(density: pfp.GridDensity) -> str:
    rows = [
        density.expect(lambda x: jnp.concatenate([x, x**2]), t) for t in (0, density.period / 4)
    ]
    return "E x, E x² at 0 and T/4: " + "; ".join(" ".join(f"{m:.5f}" for m in row) for row in rows)


def spectra() -> None:
    """gaps and moments of the built-in models"""
    cases = {
        "double well": (pfp.models.double_well(), pfp.Grid([(-2.8, 2.8)], 100)),
        "ring": (pfp.models.ring(), pfp.Grid([(-2.2, 2.2)] * 2, 56, 16)),
        "Stuart–Landau": (STUART_LANDAU, pfp.Grid(BOX, 80, 16)),
        "one oscillator": (
            pfp.models.coupled_oscillators(count=1),
            pfp.Grid([(-4, 4), (-5, 5)], 80, 16),
        ),
    }
    for name, (sde, grid) in cases.items():
        spectrum, seconds = timed(pfp.floquet, sde, grid, modes=2, progress=False)
        print(f"{name}: gap {spectrum.gap:.6f} ± {spectrum.errors[1]:.0e} in {seconds:.0f} s")
        print(f"  {_moments(pfp.solve(sde, grid, progress=False))}", flush=True)


def _van_der_pol() -> None:
    sde = pfp.models.van_der_pol()
    coarse, _ = measure(sde, pfp.Grid(VAN_DER_POL_BOX, (84, 270), 32))
    fine, _ = measure(sde, pfp.Grid(VAN_DER_POL_BOX, (112, 360), 32))
    print(f"the grids differ by {coarse.relative_error(fine):.2%}\n{_moments(fine)}", flush=True)


def van_der_pol() -> None:
    """the forced Van der Pol oscillator by grid refinement"""
    in_own_process(_van_der_pol)


def van_der_pol_gap() -> None:
    """its gap"""
    grid = pfp.Grid(VAN_DER_POL_BOX, (64, 240), 32)
    spectrum, seconds = timed(pfp.floquet, pfp.models.van_der_pol(), grid, modes=2, progress=False)
    print(f"{spectrum}\n  {seconds:.0f} s, peak memory {peak_gigabytes():.2f} GB")


def weak_damping() -> None:
    """a linear Paul trap with a quality factor of 15"""
    sde = pfp.models.linear(
        lambda t: jnp.array([[0, 1], [-0.8 * jnp.cos(2 * t), -0.019]]), [0, 0], [0, 0.195], math.pi
    )
    for cells in (32, 64):
        measure(sde, pfp.Grid([(-20, 20), (-9, 9)], cells, 16))


if __name__ == "__main__":
    run_cases(scaling, marching, spectra, van_der_pol, van_der_pol_gap, weak_damping)
