"""§6.1: the Stuart–Landau oscillator, whose density is known."""

import math

from common import EULER, Run, losses, main, panels, study_rate

import pfp_jax as pfp

SDE, BOUNDS = pfp.models.stuart_landau(), [(-3, 3), (-3, 3)]
SHOWN = 17 * math.pi / 25
"""The time at which the densities are drawn."""


def draw(run: Run, densities: dict[str, pfp.GridDensity]) -> None:
    figure, (top, bottom) = panels(2, 3, subplot_kw={"aspect": "equal"})
    for above, below, (name, density) in zip(top, bottom, densities.items(), strict=True):
        error = density.relative_error(SDE.exact_density)
        run.note(f"relative L2 error, {name}", error, density)
        pfp.plot.heat_map(density, SHOWN, ax=above)
        pfp.plot.error_map(density, SDE.exact_density, SHOWN, ax=below)
        above.set_title(f"{name}, $t = 17π/25$")
        below.set_title(f"error: {error:.2%} overall")
    run.save(figure)


def grid_of(run: Run) -> pfp.Grid:
    return pfp.Grid(BOUNDS, run.pick(20, 50, 100), layers=run.pick(10, 50, 100))


def papers_methods(run: Run) -> None:
    """Monte Carlo, finite differences and the network, as the paper runs them"""
    grid = grid_of(run)
    sampled = pfp.monte_carlo(SDE, grid, run.pick(1e6, 2e8, 1e9), key=run.key("paths"), **EULER)
    projected = pfp.project(SDE, sampled, order=2, weighted=False, penalty=1)
    small = run.pick({"hidden": (8,), "points": 256}, {"derivatives": "forward"}, {})
    recipes = {
        "preset": pfp.Recipe(epochs=run.pick(1, 10, 60), warm_up=run.pick(1, 30, 30), **small)
    }
    if run.size == "paper":
        recipes["literal"] = pfp.Recipe.literal(derivatives="forward")
    networks = {}
    for name, recipe in recipes.items():
        network = pfp.train(SDE, BOUNDS, key=run.key("network"), method=recipe, reference=sampled)
        networks[name] = network.on_grid(grid)
        run.note(f"losses, {name}", losses(network), network)
        run.note(
            f"least losses after the start, {name}",
            {k: network.history[k][1:].min() for k in losses(network)},
            network.history,
        )
        run.note(f"relative L2 error, {name}", networks[name].relative_error(SDE.exact_density))
    draw(
        run,
        {"Monte Carlo": sampled, "finite differences": projected, "network": networks["preset"]},
    )


def defaults(run: Run) -> None:
    """the same three with our defaults"""
    grid = grid_of(run)
    sampled = pfp.monte_carlo(SDE, grid, run.pick(1e6, 2e8, 1e9), key=run.key("paths"))
    network = pfp.train(
        SDE,
        BOUNDS,
        key=run.key("network"),
        **run.pick({"steps": 100, "hidden": (8,)}, {"steps": 2000}, {}),
    )
    draw(
        run,
        {
            "Monte Carlo": sampled,
            "finite differences": pfp.project(SDE, sampled),
            "network": network.on_grid(grid),
        },
    )


def rate(run: Run) -> None:
    """the rate, with independent coupling"""
    study_rate(run, SDE, ([-2.0, 0.0], [2.0, 0.0]), "independent", periods=6)


if __name__ == "__main__":
    main("stuart_landau", papers_methods, defaults, rate)
