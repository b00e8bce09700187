"""§3.3: does the error of a projection gather at the boundary?"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from common import EULER, Run, main, panels
from matplotlib.axes import Axes

import pfp_jax as pfp

PERIOD = 2 * math.pi
EXAMPLES = {
    1: pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, PERIOD, 2),
    2: pfp.PeriodicSDE(
        lambda t, x: jnp.full(2, jnp.sin(t) - x.sum() + jnp.cos(t) / 2), 1.0, PERIOD, 2
    ),
    3: pfp.models.stuart_landau(),
}
SCHEMES = ("forward-euler", "backward-euler", "crank-nicolson")
RIM_CELLS = 3
"""As thick as the thickest boundary layer whose angles are measured."""


def draw_angles(run: Run, ax: Axes, example: int, scheme: str, whole: bool) -> None:
    for thickness in run.pick([1], [1, 2, 3], [1, 2, 3]):
        n = run.pick(5, 10, 20) + thickness
        shift = 3 / n if n % 2 else 0  # half a cell keeps the centres off Example 3's singularity
        bounds = [(shift - 3, shift + 3)] * 2
        if whole:
            grid, options, formula = pfp.Grid(bounds, n, n), {}, (4 * n - 4) * n
        else:  # n layers in the second quarter of the period
            span = PERIOD * np.array([n, 2 * n - 1]) / (4 * n)
            grid, options = pfp.Grid(bounds, n, 4 * n), {"span": span, "interior_times": True}
            formula = (4 * n - 4) * n + 2 * (n - 2) ** 2
        found = pfp.principal_angles(EXAMPLES[example], grid, thickness, scheme=scheme, **options)
        name = f"example {example}, {scheme}, {'whole' if whole else 'part'}, D = {thickness}"
        run.note(
            name, {"p": found.mean_weight, "kernel": len(found.angles), "formula": formula}, found
        )
        ax.plot(found.angles, label=f"$p_{thickness}$ = {found.mean_weight:.3f}")
    title = f"Example {example}, {scheme}" + ("" if whole else ", part")
    ax.set(title=title, xlabel="index", ylabel="principal angle", ylim=(-0.05, 1.62))
    ax.legend(loc="upper left")


def angles(run: Run) -> None:
    """principal angles for three examples and three schemes; for Example 3, also on a part"""
    figure, axes = panels(4, 3, size=(3.6, 2.5))
    cases = itertools.product([(1, True), (2, True), (3, True), (3, False)], SCHEMES)
    for ax, ((example, whole), scheme) in zip(axes.flat, cases, strict=True):
        draw_angles(run, ax, example, scheme, whole)
    run.save(figure)


def error_maps(run: Run) -> None:
    """the error at three times, with and without the periodic condition"""
    sde, cells = EXAMPLES[3], run.pick(16, 50, 50)
    grid = pfp.Grid([(-3, 3), (-3, 3)], cells, layers=cells)
    sampled = pfp.monte_carlo(sde, grid, 10**6, key=run.key("paths"), chains=160, **EULER)
    run.note("error of the histogram", sampled.relative_error(sde.exact_density), sampled)
    rim = np.abs(grid.points).max(axis=-1) > 3 - RIM_CELLS * grid.spacing[0]
    figure, axes = panels(2, 3, subplot_kw={"aspect": "equal"})
    for row, (name, periodic) in zip(
        axes, [("not periodic", False), ("periodic", True)], strict=True
    ):
        u = pfp.project(sde, sampled, order=2, weighted=False, periodic=periodic)
        run.note(f"error, {name}", u.relative_error(sde.exact_density), u)
        for ax, t in zip(row, u.times[[0, cells // 2, -1]], strict=True):
            exact = sde.exact_density(t, grid.points)
            squares = (u.at(t) - exact) ** 2
            found = {
                "error": np.sqrt(squares.sum() / np.sum(exact**2)),
                "share in the rim": squares[rim].sum() / squares.sum(),
            }
            run.note(f"{name}, t = {t:.2f}", found)
            pfp.plot.error_map(u, sde.exact_density, t, ax=ax)
            ax.set_title(f"{name}, $t$ = {t:.2f}: {found['error']:.0%}")
    run.save(figure)


if __name__ == "__main__":
    main("boundary_layer", angles, error_maps)
