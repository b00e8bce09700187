"""`pfp plot`."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import pfp_jax as pfp
from pfp_jax._runtime import _files
from pfp_jax.io._store import kind_of


def _figure(result: Any, t: float | None, axes: list[int] | None) -> Figure:
    if isinstance(result, pfp.Density):
        return result.plot(t, axes=axes)
    kind, figure = kind_of(result), Figure(figsize=(5.2, 3.6), layout="constrained")
    if t is not None or axes:
        raise ValueError(
            f"--t and --axes choose a view of a density, but the file holds {kind}. Leave them out."
        )
    ax = figure.subplots()
    if kind in ("coupling times", "rate fit"):
        result.plot(ax=ax)
    elif kind == "spectrum":
        ax.plot(result.exponents.real, result.exponents.imag, "o")
        ax.set(xlabel="Re λ", ylabel="Im λ", title=f"Floquet exponents: gap {result.gap:.5g}")
    elif kind == "paths":
        ax.plot(result.times, result.states[:20, :, 0].T, linewidth=0.7)
        ax.set(xlabel="$t$", ylabel="$x_0$")
    elif kind == "point density":
        across, up = (result.times, *result.states.T)[result.grid.dim > 1 :][:2]
        figure.colorbar(ax.scatter(across, up, 4, result.values), label="density")
        ax.set(
            **dict(
                zip(
                    ("xlabel", "ylabel"),
                    ("$t$", "$x_0$", "$x_1$")[result.grid.dim > 1 :],
                    strict=False,
                )
            )
        )
    else:
        name = "angles" if kind == "principal angles" else "amplitude"
        ax.plot(np.asarray(getattr(result, name)), ".")
        ax.set(xlabel="index", ylabel=name)
    return figure


def draw(file: Path, out: Path, t: float | None, numbers: list[float], overwrite: bool) -> None:
    matplotlib.use("Agg")
    if (suffix := out.suffix[1:].lower()) not in (
        *FigureCanvasBase.get_supported_filetypes(),
        "gif",
    ):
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
