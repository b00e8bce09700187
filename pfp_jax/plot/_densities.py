"""Pictures of periodic densities."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.animation import FuncAnimation
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pfp_jax.automatic._transient_results import Evolution, Film
from pfp_jax.core import _checks
from pfp_jax.core._concrete import as_plain
from pfp_jax.core._density import Density
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._names import label_of
from pfp_jax.plot._canvas import canvas, drawn_axes
from pfp_jax.plot._decades import by_decade, spans_decades

_LEAST_PIXELS = 128
"""Along each axis: at the default size of a figure, cells this small do not show."""
_SURFACE_ZOOM = 0.85
"""Leaves room for the labels of 3-D axes, which the layout does not measure."""
_HEADROOM = 1.05
"""Above an animated curve's highest point: Matplotlib's own margin."""

_View = GridDensity | Film
_Layer = Callable[[float], Float[np.ndarray, "..."]]
"""From a time to the values at the cell centres."""


class _Image(NamedTuple):
    """Values over two coordinates, the first horizontal."""

    across: Float[np.ndarray, " across"]
    up: Float[np.ndarray, " up"]
    values: Float[np.ndarray, "across up"]
    labels: tuple[str, str]
    title: str


def _marginal(
    density: Density | Evolution, axes: Sequence[int] | None, t: float | None, still: bool = True
) -> tuple[_View, list[str]]:
    """The marginal of at most two coordinates, with their labels; for a `still`, at `t` alone."""
    if not isinstance(density, Evolution):
        _checks.instance("density", density, Density)
    density = as_plain("density", density)
    _checks.not_traced("t", t, "Draw outside the transformed function.")
    chosen = drawn_axes(axes, density.dim)
    labels = [label_of(density.settings, axis) for axis in chosen]
    if isinstance(density, Evolution):
        return density._film(chosen, t), labels
    if t is None and still and len(chosen) == 2:
        t = 0.0
    return density._drawn(chosen, t), labels


def _smooth(view: _View) -> _View:
    """`periodic_density` picks grids that suit its high order, and are too coarse for the eye."""
    if isinstance(view, Film):
        return view
    is_automatic = view.settings.get("automatic") and view.settings["method"] == "direct"
    if not is_automatic or min(view.grid.shape) >= _LEAST_PIXELS:
        return view
    grid = Grid(view.grid.bounds, np.maximum(view.grid.shape, _LEAST_PIXELS), view.grid.layers)
    values = [view(phase * view.period, grid.points) for phase in view._timeline.nodes]
    return dataclasses.replace(view, grid=grid, _nodal=np.array(values), _weights=None)


def _image(view: _View, labels: list[str], t: float | None, layer: _Layer) -> _Image:
    """Two coordinates at one time, or one coordinate through the period."""
    if view.dim == 1:
        values = np.stack([layer(time) for time in view.times])
        return _Image(view.times, view.grid.axes[0], values, ("$t$", labels[0]), "")
    t = view.times[-1 if isinstance(view, Film) else 0] if t is None else t
    across, up = view.grid.axes
    return _Image(across, up, layer(t), (labels[0], labels[1]), f"$t$ = {t:.4g}")


def _draw(
    view: _View,
    labels: list[str],
    t: float | None,
    layer: _Layer,
    ax: Any,
    name: str,
    is_log: Sequence[bool] = (False, False),
    **style: Any,
) -> tuple[Figure, Any]:
    """Where `is_log`, the view holds a coordinate's logarithm, and the axis shows its value."""
    figure, ax = canvas(ax)
    if view.dim == 1 and t is not None:
        (artist,) = ax.plot(_placed(ax.set_xscale, view.grid.axes[0], is_log[0]), layer(t))
        ax.set(xlabel=labels[0], ylabel=name, title=f"$t$ = {t:.4g}")
        return figure, artist
    image = _image(view, labels, t, layer)
    across = _placed(ax.set_xscale, image.across, view.dim == 2 and is_log[0])
    up = _placed(ax.set_yscale, image.up, is_log[view.dim - 1])
    artist = ax.pcolormesh(across, up, image.values.T, rasterized=True, **style)
    ax.set(xlabel=image.labels[0], ylabel=image.labels[1], title=image.title)
    ax.figure.colorbar(artist, ax=ax, label=name)
    return figure, artist


def _placed(set_scale: Callable[[str], None], centres: np.ndarray, is_log: bool) -> np.ndarray:
    if not is_log:
        return centres
    set_scale("log")
    return 10**centres


def _logarithmic(view: _View, drawn: Sequence[int], log: int | Sequence[int] | None) -> list[bool]:
    """For each coordinate that is drawn. A grid that the user chose is shown as it is."""
    if log is None:
        is_ours = isinstance(view, GridDensity) and view.settings.get("automatic")
        return spans_decades(view) if is_ours else [False] * view.dim  # type: ignore[arg-type]
    asked = set(np.ravel(log).tolist())
    if not asked <= set(drawn) or (asked and isinstance(view, Film)):
        raise ValueError(
            f"`log` must list some of the coordinates {tuple(drawn)} that are drawn, of a periodic "
            f"density, but got {log!r}."
        )
    return [axis in asked for axis in drawn]


def heat_map(
    density: Density | Evolution,
    t: float | None = None,
    *,
    axes: Sequence[int] | None = None,
    log: int | Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """The marginal density of one or two coordinates, in colour.

    Two coordinates are drawn at one time. One is drawn through the whole period, or as a curve if
    `t` is given.

    Args:
        density: a periodic density, or an `Evolution`, whose duration takes the period's place.
        t: the time. By default the first, or an evolution's last.
        axes: the one or two coordinates to draw. By default, the first two.
        log: the coordinates to draw on logarithmic axes, with the density per decade. By default,
            those of a result of `periodic_density` that spread over decades; `()` for none.
        ax: Matplotlib axes to draw in. By default it makes a new figure.
        **style: options for `pcolormesh`, such as `cmap` or `norm`.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> figure = pfp.plot.heat_map(u, cmap="magma")
        >>> print(figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel())
        $t$ $x_{0}$
    """
    view, labels = _marginal(density, axes, t)
    is_log = _logarithmic(view, drawn_axes(axes, density.dim), log)
    if isinstance(view, GridDensity) and any(is_log):
        view = by_decade(view, is_log)
    view, name = _smooth(view), "density per decade" if any(is_log) else "density"
    return _draw(view, labels, t, view.at, ax, name, is_log, **style)[0]


def error_map(
    density: GridDensity,
    exact: Callable[[Any, Any], Any],
    t: float | None = None,
    *,
    axes: Sequence[int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """The difference from a known density, drawn like `heat_map` with white at zero.

    Args:
        density: a periodic density on a grid.
        exact: a function of a time and of points `(..., dim)`, which is subtracted.
        t, axes, ax, **style: as for `heat_map`.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> def exact(t, x):
        ...     return np.exp(-((x[..., 0] - (np.sin(t) - np.cos(t)) / 2) ** 2)) / np.sqrt(np.pi)
        >>> (curve,) = pfp.plot.error_map(u, exact, t=0.0).axes[0].lines
        >>> print(abs(curve.get_ydata()).max() < 1e-4)
        True
    """
    _checks.instance("density", density, GridDensity)
    density = as_plain("density", density)
    view, labels = _marginal(density, axes, t)
    kept = drawn_axes(axes, density.dim)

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
    """What `heat_map` shows, as a surface.

    Args:
        density: a periodic density.
        t: the time, if two coordinates are drawn. One is drawn through the whole period.
        axes: the one or two coordinates to draw. By default, the first two.
        ax: Matplotlib axes with `projection="3d"`. By default it makes a new figure.
        **style: options for `plot_surface`.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> print(pfp.plot.surface(u).axes[0].get_zlabel())
        density
    """
    _checks.instance("density", density, Density)
    is_one_axis = density.dim == 1 or (axes is not None and np.size(axes) == 1)
    view, labels = _marginal(density, axes, None if is_one_axis else t)
    view = _smooth(view)
    image = _image(view, labels, t, view.at)
    figure, ax = canvas(ax, projection="3d")
    mesh = np.meshgrid(image.across, image.up, indexing="ij")
    defaults = {
        "cmap": "viridis",
        "rcount": _LEAST_PIXELS,
        "ccount": _LEAST_PIXELS,
        "linewidth": 0,
        "antialiased": False,
    }
    ax.plot_surface(*mesh, image.values, rasterized=True, **defaults | style)
    ax.set(xlabel=image.labels[0], ylabel=image.labels[1], zlabel="density", title=image.title)
    ax.set_box_aspect(None, zoom=_SURFACE_ZOOM)
    return figure


def animate(
    density: Density | Evolution,
    frames: int = 40,
    *,
    axes: Sequence[int] | None = None,
    seconds: float = 4.0,
) -> FuncAnimation:
    """A film of one period, or of an evolution's duration, on a fixed scale.

    Args:
        density: a periodic density, or an `Evolution`.
        frames: how many to draw.
        axes: the one or two coordinates to draw. By default, the first two.
        seconds: how long the film lasts.

    Returns:
        A Matplotlib animation. Use `.save("u.gif")`, or `.to_jshtml()` in a notebook.

    Examples:
        >>> u = pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64))
        >>> pfp.plot.animate(u, frames=2).save("u.gif", writer="pillow")
    """
    view, labels = _marginal(density, axes, None, still=False)
    view = _smooth(view)
    frames = _checks.count("frames", frames)
    times = np.linspace(view.times[0], view.times[-1], frames)
    if isinstance(view, Film):
        times = np.quantile(view.times, np.linspace(0, 1, frames), method="nearest")
    elif view._timeline.is_whole:
        times = view.times[0] + view.period * np.arange(frames) / frames
    layers = [view.at(t) for t in times]
    top = float(np.max(layers))
    figure, artist = _draw(view, labels, times[0], view.at, None, "density", vmin=0, vmax=top)
    if view.dim == 1:
        artist.axes.set_ylim(0, _HEADROOM * top)

    def show(frame: int) -> list[Any]:
        if view.dim == 1:
            artist.set_ydata(layers[frame])
        else:
            artist.set_array(layers[frame].T)
        artist.axes.set_title(f"$t$ = {times[frame]:.3g}")
        return [artist]

    plt.close(figure)  # or a notebook would also show the first frame as a still
    return FuncAnimation(
        figure, show, frames, interval=1000 * _checks.positive("seconds", seconds) / frames
    )
