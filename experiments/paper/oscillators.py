"""§6.3: two periodically driven neuronal oscillators, with state (x, y, z, u)."""

import math
from typing import Any

import numpy as np
from common import EULER, Run, losses, main, panels, peak_gigabytes, study_rate

import pfp_jax as pfp

BOUNDS = [(-3, 3)] * 4
CUTS = ({2: 1.95, 3: -0.39}, {2: 1.77, 3: 0.15}, {2: -1.65, 3: -0.57}, {2: -1.83, 3: -0.15})


def solve_both_ways(run: Run, sde: pfp.PeriodicSDE) -> tuple[dict[str, Any], pfp.GridDensity]:
    """Both networks, and the Monte Carlo slice at the first cut and t = 0."""
    cells, count = run.pick(8, 24, 100), run.pick(256, 10_000, 40_000)
    grid, plane = pfp.Grid(BOUNDS, cells, layers=cells), pfp.Grid(BOUNDS[:2], cells, layers=1)
    times, states = pfp.collocation_points(sde, BOUNDS, count, key=run.key("points"))
    on_slice = np.pad(plane.points.reshape(-1, 2), ((0, 0), (0, 2)))
    on_slice[:, 2:] = list(CUTS[0].values())
    counted = pfp.monte_carlo_at(
        sde,
        grid,
        np.concatenate([times, np.zeros(len(on_slice))]),
        np.concatenate([states, on_slice]),
        run.pick(1e6, 1e9, 1e11),
        key=run.key("paths"),
        checkpoint=run.checkpoint(),
        increments="two-point",  # the same weak order as Gaussian ones, at half the cost
        **EULER | run.pick({"dt": 0.02}, {"dt": 0.005}, {}),
    )
    run.note("noise of the reference data", counted.diagnostics["relative_standard_error"], counted)
    run.note("peak memory after counting, GB", round(peak_gigabytes(), 2))
    hidden = run.pick((8,), (64, 128, 128, 128, 64, 16), (64, 256, 256, 256, 64, 16))
    recipe = pfp.Recipe(
        hidden=hidden,
        points=count,
        epochs=run.pick(1, 5, 15),
        warm_up=run.pick(1, 20, 30),
        derivatives="forward",
    )
    paper = pfp.train(sde, BOUNDS, key=run.key("paper"), method=recipe, reference=counted[:count])
    run.note("losses", losses(paper), paper.history)
    networks = {"paper's network": paper}
    if run.size != "tiny":
        networks["our network"] = pfp.train(
            sde, BOUNDS, key=run.key("ours"), steps=run.pick(0, 2000, None)
        )
    cut = counted[count:]
    for name, network in networks.items():
        gap = network(0.0, cut.states) - cut.values
        run.note(
            f"distance from the Monte Carlo slice, {name}",
            np.linalg.norm(gap) / np.linalg.norm(cut.values),
        )
    run.note("noise of the Monte Carlo slice", cut.diagnostics["relative_standard_error"])
    return networks, pfp.GridDensity.from_values(
        plane, cut.values.reshape(1, cells, cells), sde.period
    )


def show(ax: Any, density: pfp.GridDensity, t: float, title: str, labels: str = "xy") -> None:
    pfp.plot.heat_map(density, t, ax=ax)
    ax.set(title=title, xlabel=labels[0], ylabel=labels[1], aspect="equal")


def decoupled(run: Run) -> None:
    """γ = 0, where the density is a product of two that the direct solver finds"""
    sde = pfp.models.coupled_oscillators(coupling=0)
    networks, _ = solve_both_ways(run, sde)
    one = pfp.models.coupled_oscillators(count=1)
    factor = pfp.solve(one, pfp.Grid([(-4, 4), (-5, 5)], run.pick(24, 64, 96), layers=16))
    t, x = pfp.collocation_points(sde, BOUNDS, 400, key=run.key("test"), alpha=1)
    exact = np.array([factor(s, p[:2]) * factor(s, p[2:]) for s, p in zip(t, x, strict=True)])
    figure, axes = panels(2 * len(networks), 4, size=(3.2, 2.6))
    for rows, (name, network) in zip(axes.reshape(-1, 2, 4), networks.items(), strict=True):
        found = np.array([network(s, p) for s, p in zip(t, x, strict=True)])
        run.note(f"mean relative error, {name}", np.mean(np.abs(found / exact - 1)), network)
        for column, cut in zip(rows.T, CUTS, strict=True):
            section = network.slice(cut, layers=4)
            for ax, sign, label in zip(column, (-1, 1), ("−π", "π"), strict=True):
                show(
                    ax, section, sign * math.pi, f"{name}, $t$ = {label}\n(z, u) = {cut[2], cut[3]}"
                )
    run.save(figure)


def coupled(run: Run) -> None:
    """γ = 0.03"""
    networks, sampled = solve_both_ways(run, pfp.models.coupled_oscillators(coupling=0.03))
    figure, axes = panels(2 * len(networks), 3, size=(3.4, 2.7))
    for row, (name, network) in zip(axes.reshape(-1, 6), networks.items(), strict=True):
        for t in (0, math.pi):
            moments = network.expect(lambda x: x[0] * x[::2], t)
            run.note(f"E x² and E xz at t = {t:.2f}, {name}", moments, network)
        for ax, cut in zip(row, CUTS, strict=False):
            show(ax, network.slice(cut, layers=1), 0, f"{name}\n(z, u) = {cut[2], cut[3]}")
        show(
            row[4],
            network.slice({1: 0.15, 3: 0.2}, layers=1),
            0,
            f"{name}\n(y, u) = (0.15, 0.2)",
            "xz",
        )
        show(row[5], sampled, 0, "Monte Carlo\n(z, u) = (1.95, -0.39)")
    run.save(figure)


def rate(run: Run) -> None:
    """the rate of the coupled pair, with reflection coupling"""
    starts = [2.0, 1.0, 1.0, -2.0], [2.5, 1.0, 1.0, 2.0]
    study_rate(run, pfp.models.coupled_oscillators(), starts, "reflection", periods=8)


if __name__ == "__main__":
    main("oscillators", decoupled, coupled, rate)
