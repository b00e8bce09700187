"""`pfp plot`."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from xarray import Dataset

import pfp_jax as pfp
from pfp_jax._runtime import _files
from pfp_jax.core._names import label_of
from pfp_jax.io._store import kind_of

_PATHS_DRAWN = 20  # more would hide each other
_MOST_CURVES, _PANELS_ACROSS = 8, 3


def _draw_points(found: pfp.PointDensity, figure: Figure, ax: Axes) -> None:
    """Over time and the state in one dimension, and otherwise over the first two coordinates."""
    if found.grid.dim == 1:
        across, up = found.times, found.states[:, 0]
        ax.set(xlabel="$t$", ylabel=label_of(found.settings, 0))
    else:
        across, up = found.states[:, 0], found.states[:, 1]
        ax.set(xlabel=label_of(found.settings, 0), ylabel=label_of(found.settings, 1))
    figure.colorbar(ax.scatter(across, up, s=4, c=found.values), label="density")


def _draw_sweep(found: Dataset) -> Figure:
    """A panel for each variable: a curve over one parameter, or a map over two."""
    drawn = [v for v in found.squeeze().data_vars.values() if v.ndim in (1, 2)]
    if not drawn:
        raise ValueError(
            "Only a sweep over one or two parameters can be drawn. Take a slice in Python, as in "
            'pfp.load(FILE)["value"].isel(noise=0).plot().'
        )
    columns = min(len(drawn), _PANELS_ACROSS)
    rows = -(-len(drawn) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
    for index, variable in enumerate(drawn, 1):
        ax, real = figure.add_subplot(rows, columns, index), variable.real
        by_length = sorted(real.dims, key=real.sizes.__getitem__)
        if real.ndim == 2 and real.sizes[by_length[0]] > _MOST_CURVES:
            real.plot.pcolormesh(ax=ax)
        else:
            real.plot.line(ax=ax, x=by_length[-1])
    return figure


def _figure(result: Any, t: float | None, axes: list[int] | None) -> Figure:
    if isinstance(result, pfp.Density | pfp.Evolution):
        return result.plot(t, axes=axes)
    if t is not None or axes:
        raise ValueError(
            f"--t and --axes choose a view of a density, but the file holds {kind_of(result)}. "
            f"Leave them out."
        )
    if isinstance(result, Dataset):
        return _draw_sweep(result)
    if isinstance(result, pfp.Estimate):
        raise ValueError("The file holds one number, so there is nothing to draw. Use pfp info.")
    if hasattr(result, "plot"):
        return result.plot()
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    ax = figure.subplots()
    if isinstance(result, pfp.Paths):
        ax.plot(result.times, result.states[:_PATHS_DRAWN, :, 0].T, linewidth=0.7)
        ax.set(xlabel="$t$", ylabel=label_of(result.settings, 0))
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
        if not isinstance(result, pfp.Density | pfp.Evolution) or t is not None:
            raise ValueError(
                "A .gif shows a density through its whole period. Write a .png instead."
            )
        pfp.plot.animate(result, axes=axes).save(out, writer="pillow")
    else:
        image = io.BytesIO()
        _figure(result, t, axes).savefig(image, format=suffix, dpi=130)
        _files.write_atomically(out, image.getvalue())
    print(f"Wrote {out}")
