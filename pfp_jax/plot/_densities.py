"""Pictures of periodic densities."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pfp_jax.core import _checks
from pfp_jax.core._density import Density
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.plot._canvas import canvas

_LEAST_PIXELS = 128


class _Sheet(NamedTuple):
    """Values over two coordinates, the first horizontal."""

    across: np.ndarray
    up: np.ndarray
    values: np.ndarray
    labels: tuple[str, str]
    title: str


def _view(
    density: Density, axes: Sequence[int] | None, t: float | None, still: bool = True
) -> tuple[GridDensity, list[str]]:
    """The marginal of at most two coordinates, with their labels; for a `still`, at `t` alone."""
    _checks.instance("density", density, Density)
    chosen = _checks.axis_list(
        "axes", range(min(density.dim, 2)) if axes is None else axes, density.dim
    )
    if len(chosen) > 2:
        raise ValueError(f"`axes` must name one or two coordinates to draw, but got {axes!r}.")
    t = 0.0 if t is None and still and len(chosen) == 2 else t
    return density._drawn(chosen, t), [f"$x_{{{axis}}}$" for axis in chosen]


def _smooth(view: GridDensity, labels: list[str]) -> tuple[GridDensity, list[str]]:
    """`periodic_density` picks grids that suit its high order, and are too coarse for the eye."""
    chosen = view.settings.get("automatic") and view.settings["method"] == "direct"
    if not chosen or min(view.grid.shape) >= _LEAST_PIXELS:
        return view, labels
    grid = Grid(view.grid.bounds, np.maximum(view.grid.shape, _LEAST_PIXELS), view.grid.layers)
    values = [view(phase * view.period, grid.points) for phase in view._timeline.nodes]
    return dataclasses.replace(view, grid=grid, _nodal=np.array(values), _weights=None), labels


def _sheet(
    view: GridDensity, labels: list[str], t: float | None, layer: Callable[[float], Any]
) -> _Sheet:
    """Two coordinates at one time, or one coordinate through the period."""
    if view.dim == 1:
        values = np.stack([layer(time) for time in view.times])
        return _Sheet(view.times, view.grid.axes[0], values, ("$t$", labels[0]), "")
    t = view.times[0] if t is None else t
    across, up = view.grid.axes
    return _Sheet(across, up, layer(t), (labels[0], labels[1]), f"$t$ = {t:.4g}")


def _draw(
    view: GridDensity,
    labels: list[str],
    t: float | None,
    layer: Callable[[float], Any],
    ax: Any,
    name: str,
    **style: Any,
) -> tuple[Figure, Any]:
    figure, ax = canvas(ax)
    if view.dim == 1 and t is not None:
        (artist,) = ax.plot(view.grid.axes[0], layer(t))
        ax.set(xlabel=labels[0], ylabel=name, title=f"$t$ = {t:.4g}")
        return figure, artist
    sheet = _sheet(view, labels, t, layer)
    artist = ax.pcolormesh(sheet.across, sheet.up, sheet.values.T, rasterized=True, **style)
    ax.set(xlabel=sheet.labels[0], ylabel=sheet.labels[1], title=sheet.title)
    ax.figure.colorbar(artist, ax=ax, label=name)
    return figure, artist


def heat_map(
    density: Density,
    t: float | None = None,
    *,
    axes: Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """The marginal of two coordinates at time `t`, by default the first two at the first time.

    One coordinate is drawn through the whole period, or as a curve if `t` is given.
    `style` goes to `pcolormesh`.
    """
    view, labels = _smooth(*_view(density, axes, t))
    return _draw(view, labels, t, view.at, ax, "density", **style)[0]


def error_map(
    density: GridDensity,
    exact: Callable[[Any, Any], Any],
    t: float | None = None,
    *,
    axes: Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """`density − exact(t, x)`, drawn like `heat_map` with white at zero."""
    _checks.instance("density", density, GridDensity)
    view, labels = _view(density, axes, t)
    kept = tuple(range(view.dim)) if axes is None else _checks.axis_list("axes", axes, density.dim)

    def error(time: float) -> np.ndarray:
        return density._sum_over_others(density.at(time) - exact(time, density.grid.points), kept)

    if not {"vmin", "vmax", "norm"} & style.keys():
        style["norm"] = CenteredNorm()
    return _draw(view, labels, t, error, ax, "error", **{"cmap": "RdBu_r", **style})[0]


def surface(
    density: Density,
    t: float | None = None,
    *,
    axes: Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """What `heat_map` shows, as a surface. An `ax` needs `projection="3d"`."""
    _checks.instance("density", density, Density)
    one = density.dim == 1 or (axes is not None and np.size(axes) == 1)
    view, labels = _smooth(*_view(density, axes, None if one else t))
    sheet = _sheet(view, labels, t, view.at)
    figure, ax = canvas(ax, projection="3d")
    mesh = np.meshgrid(sheet.across, sheet.up, indexing="ij")
    defaults = {
        "cmap": "viridis",
        "rcount": 128,
        "ccount": 128,
        "linewidth": 0,
        "antialiased": False,
    }
    ax.plot_surface(*mesh, sheet.values, rasterized=True, **defaults | style)
    ax.set(xlabel=sheet.labels[0], ylabel=sheet.labels[1], zlabel="density", title=sheet.title)
    ax.set_box_aspect(None, zoom=0.85)  # leaves room for the labels
    return figure


def animate(
    density: Density, frames: int = 40, *, axes: Sequence[int] | None = None, seconds: float = 4.0
) -> FuncAnimation:
    """One period on a fixed scale. Use `.save("u.gif")`, or `.to_jshtml()` in a notebook."""
    view, labels = _smooth(*_view(density, axes, None, still=False))
    frames = _checks.count("frames", frames)
    whole = view._timeline.is_whole
    end = view.times[0] + view.period if whole else view.times[-1]
    times = np.linspace(view.times[0], end, frames, endpoint=not whole)
    layers = [view.at(t) for t in times]
    top = float(np.max(layers))
    figure, artist = _draw(view, labels, times[0], view.at, None, "density", vmin=0, vmax=top)
    if view.dim == 1:
        artist.axes.set_ylim(0, 1.05 * top)

    def show(frame: int) -> list[Any]:
        (artist.set_ydata if view.dim == 1 else artist.set_array)(layers[frame].T)
        artist.axes.set_title(f"$t$ = {times[frame]:.3g}")
        return [artist]

    plt.close(figure)  # or a notebook would also show the first frame as a still
    return FuncAnimation(
        figure, show, frames, interval=1000 * _checks.positive("seconds", seconds) / frames
    )
