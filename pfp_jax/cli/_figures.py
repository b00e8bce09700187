"""`pfp plot`."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import pfp_jax as pfp
from pfp_jax._runtime import _files
from pfp_jax.io._store import kind_of

_PATHS_DRAWN = 20  # more would hide each other


def _draw_points(found: pfp.PointDensity, figure: Figure, ax: Axes) -> None:
    """Over time and the state in one dimension, and otherwise over the first two coordinates."""
    if found.grid.dim == 1:
        across, up = found.times, found.states[:, 0]
        ax.set(xlabel="$t$", ylabel="$x_0$")
    else:
        across, up = found.states[:, 0], found.states[:, 1]
        ax.set(xlabel="$x_0$", ylabel="$x_1$")
    figure.colorbar(ax.scatter(across, up, s=4, c=found.values), label="density")


def _figure(result: Any, t: float | None, axes: list[int] | None) -> Figure:
    if isinstance(result, pfp.Density):
        return result.plot(t, axes=axes)
    if t is not None or axes:
        raise ValueError(
            f"--t and --axes choose a view of a density, but the file holds {kind_of(result)}. "
            f"Leave them out."
        )
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    ax = figure.subplots()
    if isinstance(result, pfp.CouplingTimes | pfp.RateFit):
        result.plot(ax=ax)
    elif isinstance(result, pfp.Spectrum):
        ax.plot(result.exponents.real, result.exponents.imag, "o")
        ax.set(xlabel="Re λ", ylabel="Im λ", title=f"Floquet exponents: gap {result.gap:.5g}")
    elif isinstance(result, pfp.Paths):
        ax.plot(result.times, result.states[:_PATHS_DRAWN, :, 0].T, linewidth=0.7)
        ax.set(xlabel="$t$", ylabel="$x_0$")
    elif isinstance(result, pfp.PointDensity):
        _draw_points(result, figure, ax)
    elif isinstance(result, pfp.PrincipalAngles):
        ax.plot(result.angles, ".")
        ax.set(xlabel="index", ylabel="angles")
    else:
        ax.plot(result.amplitude.reshape(len(result.amplitude), -1), ".")
        ax.set(xlabel="index", ylabel="amplitude")
    return figure


def draw(file: Path, out: Path, t: float | None, numbers: list[float], overwrite: bool) -> None:
    matplotlib.use("Agg")
    suffix = out.suffix[1:].lower()
    if suffix != "gif" and suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--out must name an image, such as u.png, u.pdf or u.gif, but got {out}.")
    result = pfp.load(file)
    _files.check_writable("--out", out)
    if out.exists() and not overwrite:
        raise FileExistsError(
            f"{out} exists. Pass --overwrite to replace it, or choose another --out."
        )
    axes: Any = [int(n) if n.is_integer() else n for n in numbers] or None
    if suffix == "gif":
        if not isinstance(result, pfp.Density) or t is not None:
            raise ValueError(
                "A .gif shows a density through its whole period. Write a .png instead."
            )
        pfp.plot.animate(result, axes=axes).save(out, writer="pillow")
    else:
        image = io.BytesIO()
        _figure(result, t, axes).savefig(image, format=suffix, dpi=130)
        _files.write_atomically(out, image.getvalue())
    print(f"Wrote {out}")
