"""§6.2: the forced Van der Pol oscillator."""

import numpy as np
from common import EULER, Run, clocks, losses, main, panels, peak_gigabytes, study_rate

import pfp_jax as pfp

SDE, BOUNDS, TIMES = pfp.models.van_der_pol(), [(-6, 6), (-6, 6)], (1.25, 1.875, 2.5, 6.875, 8.75)


def sample(run: Run) -> pfp.GridDensity:
    cells = run.pick(16, 128, 256)
    grid = pfp.Grid(BOUNDS, cells, layers=cells)
    return pfp.monte_carlo(SDE, grid, run.pick(1e6, 2e8, 1e9), key=run.key("paths"), **EULER)


def note_errors(run: Run, found: dict[str, pfp.Density], grid: pfp.Grid) -> None:
    """Against the direct solver, at the cells of `grid` and 16 of its layers."""
    truth = pfp.solve(
        SDE, pfp.Grid([(-3.7, 3.7), (-6.8, 6.8)], run.pick(0, (56, 180), (84, 270)), 32)
    )
    run.note("error estimate of the direct solver", truth.diagnostics["error_estimate"], truth)
    times = grid.layers // 16 * np.arange(16) * SDE.period / grid.layers
    exact = np.stack([truth(t, grid.points) for t in times])
    for name, density in found.items():
        gap = np.stack([density(t, grid.points) for t in times]) - exact
        run.note(f"relative L2 error, {name}", np.linalg.norm(gap) / np.linalg.norm(exact), density)


def projection(run: Run) -> None:
    """Monte Carlo and its projection, against the direct solver"""
    sampled, start = sample(run), np.array(clocks())
    # With noise this weak the last digits take hundreds of iterations, and change no error.
    projected = pfp.project(SDE, sampled, tolerance=1e-3)
    run.note("seconds of the projection, elapsed and of CPU", np.round(clocks() - start))
    run.note("iterations", projected.diagnostics["iterations"], projected)
    run.note("peak memory after projecting, GB", round(peak_gigabytes(), 2))
    found = {"Monte Carlo": sampled, "finite differences": projected}
    if run.size != "tiny":
        note_errors(run, found, sampled.grid)
    figure, axes = panels(1, 2, size=(3.4, 3.4))
    for ax, (name, density) in zip(axes, found.items(), strict=True):
        pfp.plot.heat_map(density, TIMES[0], ax=ax)
        ax.set(title=f"{name}, $t$ = {TIMES[0]}", xlim=(-3, 3))
    run.save(figure)


def densities(run: Run) -> None:
    """Monte Carlo and both networks, against the direct solver"""
    sampled = sample(run)
    tiny = {"hidden": (8,), "points": 512, "epochs": 1, "warm_up": 1}
    recipe = pfp.Recipe.long(**run.pick(tiny, {"points": 2**15, "epochs": 10}, {}))
    reference = run.pick(sampled, sampled, None)  # the recipe's own has less noise
    paper = pfp.train(SDE, BOUNDS, key=run.key("paper"), method=recipe, reference=reference)
    found = {"Monte Carlo": sampled, "paper's network": paper}
    run.note("losses", losses(paper), paper.history)
    if run.size != "tiny":
        found["our network"] = pfp.train(
            SDE, BOUNDS, key=run.key("ours"), steps=run.pick(0, 2000, None)
        )
        note_errors(run, found, sampled.grid)

    shown = pfp.Grid(BOUNDS, sampled.grid.shape, 16)  # the five times are sixteenths of the period
    maps, map_axes = panels(len(found), 5, size=(2.7, 2.7))
    surfaces, surface_axes = panels(len(found), 5, size=(2.7, 2.5), subplot_kw={"projection": "3d"})
    for row, (name, density) in enumerate(found.items()):
        density = density if density is sampled else density.on_grid(shown)
        for column, t in enumerate(TIMES):
            pfp.plot.heat_map(density, t, ax=map_axes[row, column])
            pfp.plot.surface(density, t, ax=surface_axes[row, column])
            map_axes[row, column].set(title=f"{name}\n$t$ = {t}", xlim=(-3, 3))
            surface_axes[row, column].set(title=f"{name}, $t$ = {t}", zlabel="")
    run.save(maps, "heat_maps")
    run.save(surfaces, "surfaces")


def rate(run: Run) -> None:
    """the rate, with reflection coupling"""
    study_rate(run, SDE, ([-2.0, 0.0], [2.0, 0.0]), "reflection", periods=6)


if __name__ == "__main__":
    main("van_der_pol", projection, densities, rate)
