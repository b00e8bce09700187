"""§3.2, Theorem 3.1: projecting noise of level ζ leaves an error O(√h ζ) + O(h² + δ²)."""

import numpy as np
from common import Run, main, panels

import pfp_jax as pfp

SDE = pfp.models.stuart_landau()
LEVEL = 0.03
"""The noise ζ while the cell width varies."""


def errors(cells: int, level: float, rng: np.random.Generator) -> tuple[float, float, float]:
    """h√δ‖u − exact‖ in all; its part from the noise; and its part from the grid."""
    grid = pfp.Grid([(-3, 3), (-3, 3)], cells, layers=cells)
    times = np.arange(cells) * SDE.period / cells
    exact = np.stack([SDE.exact_density(t, grid.points) for t in times])
    noisy, clean = (
        pfp.project(
            SDE, pfp.GridDensity.from_values(grid, v, SDE.period), order=2, weighted=False
        ).values
        for v in (exact + level * rng.standard_normal(exact.shape), exact)
    )
    weight = np.sqrt(grid.cell_volume * SDE.period / cells)
    return tuple(weight * np.linalg.norm(e) for e in (noisy - exact, noisy - clean, clean - exact))


def slopes(run: Run) -> None:
    """the error's slope in the cell width h and in the noise level ζ"""
    rng = np.random.default_rng(run.seed)
    cells = np.array(run.pick([16, 24], [24, 32, 48, 64], [32, 48, 64, 80, 100]))
    levels = np.array([0.01, 0.1] if run.size == "tiny" else [0.003, 0.01, 0.03, 0.1])
    sweeps = {
        "h": (6 / cells, [errors(n, LEVEL, rng) for n in cells], f"ζ = {LEVEL}"),
        "ζ": (levels, [errors(cells[-2], z, rng) for z in levels], f"h = {6 / cells[-2]:.3g}"),
    }
    figure, axes = panels(1, 2, size=(4.6, 3.2))
    for ax, (name, (x, found, title)) in zip(axes, sweeps.items(), strict=True):
        for label, y in zip(("all", "noise", "grid"), np.transpose(found), strict=True):
            slope = np.polyfit(np.log(x), np.log(y), 1)[0]
            run.note(f"slope in {name}, {label}", slope, {name: x, "error": y})
            ax.loglog(x, y, "o-", label=f"{label}: slope {abs(slope):.2f}")
        ax.set(xlabel=name, ylabel="$L^2$ error", title=title)
        ax.set_xticks(x, [f"{value:.3g}" for value in x])
        ax.set_xticks([], minor=True)
        ax.legend()
    run.save(figure)


if __name__ == "__main__":
    main("error_bound", slopes)
