import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from PIL import Image

import pfp_jax as pfp
from tests.truths import correlated, forced_ou


@pytest.fixture(scope="module")
def plane():
    return pfp.solve(correlated(), pfp.Grid([(-4, 4), (-3.5, 3.5)], (30, 28), 6))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(figure):
    return figure.axes[0].collections[0].get_array()


def test_heat_maps_put_the_first_coordinate_across(plane):
    np.testing.assert_allclose(drawn(plane.plot(1.0)), plane.at(1.0).T)
    np.testing.assert_allclose(drawn(plane.plot(1.0, axes=(1, 0))), plane.at(1.0))
    np.testing.assert_allclose(drawn(plane.plot(axes=1)), plane.marginal(1).values.T)
    curve = plane.plot(1.0, axes=0).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), plane.marginal(0).at(1.0))


def test_a_grid_that_the_user_did_not_choose_is_interpolated(plane):
    u = dataclasses.replace(plane, settings={**plane.settings, "automatic": True})
    exact = correlated().exact_density(1.0, pfp.Grid(u.grid.bounds, 128).points)
    np.testing.assert_allclose(drawn(u.plot(1.0)), exact.T, atol=1e-3)


def test_error_map_and_surface(plane):
    error = drawn(pfp.plot.error_map(plane, lambda t, x: 0.75 * plane(t, x), 1.0))
    np.testing.assert_allclose(error, plane.at(1.0).T / 4, atol=1e-12)
    assert pfp.plot.surface(plane, 1.0).axes[0].get_zlim()[1] == pytest.approx(
        plane.at(1.0).max(), rel=0.1
    )


@pytest.mark.parametrize("axes", [None, 0])
def test_animation(plane, tmp_path, axes):
    pfp.plot.animate(plane, frames=3, axes=axes).save(tmp_path / "u.gif", writer="pillow")
    with Image.open(tmp_path / "u.gif") as image:
        assert image.n_frames == 3


@pytest.mark.slow
def test_rate_figures(key):
    fit = pfp.fit_rate(pfp.coupling_times(forced_ou(), [-1.0], [1.0], 512, key=key, splitting=True))
    sampled, fitted = fit.plot().axes[0].lines
    np.testing.assert_allclose(sampled.get_ydata(), fit.times.survival(sampled.get_xdata()))
    np.testing.assert_allclose(fitted.get_ydata(), fit.survival(fitted.get_xdata()))
    curve = pfp.plot.prefactor(fit).axes[0].lines[1]
    np.testing.assert_allclose(curve.get_ydata(), fit.prefactor(curve.get_xdata()))
    assert len(fit.times.plot().axes[0].lines) == 1


FIGURES = {
    "heat map": pfp.plot.heat_map,
    "surface": pfp.plot.surface,
    "error map": lambda u: pfp.plot.error_map(u, correlated().exact_density),
    "animation": lambda u: pfp.plot.animate(u, frames=2).to_jshtml(),
}


@pytest.mark.parametrize("draw", FIGURES.values(), ids=FIGURES)
def test_only_one_concrete_density_is_drawn(plane, draw):
    with pytest.raises(TypeError, match="`density` is traced"):
        jax.jit(draw)(plane)
    with pytest.raises(TypeError, match="`density` is a batch"):
        draw(jax.vmap(lambda _: plane)(np.arange(2)))


def test_a_density_that_came_out_of_jit(plane):
    again = jax.jit(lambda u: u)(plane)
    np.testing.assert_allclose(drawn(again.plot(1.0)), plane.at(1.0).T, atol=1e-6)
    errors = [drawn(FIGURES["error map"](u)) for u in (again, plane)]
    np.testing.assert_allclose(*errors, atol=1e-6)
    assert pfp.plot.surface(again).axes[0].get_title() == "$t$ = 0"
    assert "<img" in FIGURES["animation"](again)


def test_a_density_over_decades_gets_a_logarithmic_axis():
    grid = pfp.Grid([(0, 400)], 20_000, 2)
    lognormal = scipy.stats.lognorm(1.5).pdf(grid.axes[0])
    given = pfp.GridDensity.from_values(grid, [lognormal] * 2, 1.0)
    chosen = dataclasses.replace(given, settings={**given.settings, "automatic": True})
    ax = chosen.plot(0.0).axes[0]
    x, per_decade = ax.lines[0].get_data()
    exact = scipy.stats.norm(0, 1.5 / np.log(10)).pdf(np.log10(x))
    np.testing.assert_allclose(per_decade[x > 0.1], exact[x > 0.1], atol=2e-3)
    assert ax.get_xscale() == given.plot(log=0).axes[0].get_yscale() == "log"
    assert given.plot().axes[0].get_yscale() == chosen.plot(log=()).axes[0].get_yscale() == "linear"
    exponential = dataclasses.replace(chosen, _nodal=np.exp(-grid.axes[0]) * np.ones((2, 1)))
    assert exponential.plot().axes[0].get_yscale() == "linear"


def test_a_logarithmic_axis_needs_a_positive_coordinate_that_is_drawn(plane):
    with pytest.raises(ValueError, match="positive"):
        plane.plot(log=0)
    with pytest.raises(ValueError, match="that are drawn"):
        plane.plot(axes=0, log=1)
