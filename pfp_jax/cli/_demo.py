"""`pfp demo`: the paper's first example, at the paper's size."""

import math
import os
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import pfp_jax as pfp
from pfp_jax import plot
from pfp_jax._runtime import _backend
from pfp_jax.cli._summary import backend_line

_SHOWN_TIME = 17 * math.pi / 25  # that of the paper's figure in §6.1


def run_demo(out: Path, steps: float, cells: int, seed: int) -> None:
    if cells % 2:
        raise ValueError("--cells must be even, or a cell centre lies on the drift's singularity.")
    if out.suffix[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--out must name an image, such as demo.png or demo.pdf, but got {out}.")
    _backend.check()
    sde = pfp.models.stuart_landau()
    grid = pfp.Grid([(-3, 3), (-3, 3)], cells, layers=cells)
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.is_dir() or not os.access(out if out.exists() else out.parent, os.W_OK):
        raise ValueError(f"--out {out} cannot be written. Choose another path.")
    print(backend_line(_backend.describe()))
    print(
        f"Stuart–Landau oscillator: {cells}×{cells} cells, {cells} layers, {steps:.0e} steps",
        flush=True,
    )

    start = time.perf_counter()
    sampled = pfp.monte_carlo(sde, grid, steps, key=jax.random.key(seed))
    middle = time.perf_counter()
    projected = pfp.project(sde, sampled)
    results = [
        ("Monte Carlo", sampled, middle - start),
        ("projection", projected, time.perf_counter() - middle),
    ]

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    picture, *error_panels = figure.subplots(1, 3, subplot_kw={"aspect": "equal"})
    plot.heat_map(projected, _SHOWN_TIME, ax=picture)
    picture.set_title(f"projected density at $t$ = {_SHOWN_TIME:.3g}")
    limit = np.abs(sampled.at(_SHOWN_TIME) - sde.exact_density(_SHOWN_TIME, grid.points)).max()
    for (name, density, seconds), panel in zip(results, error_panels, strict=True):
        error = density.relative_error(sde.exact_density)
        print(
            f"{name:12} {seconds:5.1f} s   relative L2 error against the exact density {error:.2%}"
        )
        plot.error_map(density, sde.exact_density, _SHOWN_TIME, ax=panel, vmin=-limit, vmax=limit)
        panel.set_title(f"{name}: error {error:.2%}")
    figure.savefig(out, dpi=100)
    print(f"Wrote {out}")
