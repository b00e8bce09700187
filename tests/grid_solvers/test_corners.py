"""The estimate of a density that is not smooth, against closed forms between the centres too."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, stats

import pfp_jax as pfp
from pfp_jax.discretisation._drift_jumps import place_jumps

pytestmark = pytest.mark.filterwarnings("ignore:The grid")


def error_and_estimate(sde, grid, shape):
    u, x = pfp.solve(sde, grid), pfp.Grid(grid.bounds, 20_001).axes[0]
    exact = shape(x) / integrate.trapezoid(shape(x), x)
    error = np.linalg.norm(u(0.0, x[:, None]) - exact) / np.linalg.norm(exact)
    return error, u.diagnostics["error_estimate"]


def test_a_corner_on_a_barrier_tilts_the_wells():
    """Stommel's flow. Little of the density lies at the corner."""
    sde = pfp.PeriodicSDE(lambda t, x: 0.15 - jnp.abs(1 - x) * x, 0.2, 1.0, 1)

    def shape(x):
        return np.exp(50 * (0.15 * x - np.sign(x - 1) * (x**3 / 3 - x**2 / 2 + 1 / 6)))

    for cells in (280, 283):
        error, estimate = error_and_estimate(sde, pfp.Grid([(-0.8, 2)], cells, 1), shape)
        assert error / 2 < estimate < 1e-3


def _spring_with_friction(friction, at, t, x):
    return -x - jnp.where(x < at, -friction, friction)


@pytest.mark.parametrize(
    ("friction", "at"), [(0.5, 0.0625), (0.005, 0.03)], ids=["on a centre", "small, on a slope"]
)
def test_a_jump_that_is_hard_to_see_is_placed(friction, at):
    sde = pfp.PeriodicSDE(Partial(_spring_with_friction, friction, at), 1.0, 1.0, 1)
    grid = pfp.Grid([(-5, 5)], 80, 1)

    def shape(x):
        return np.exp(-(x**2) - 2 * friction * np.abs(x - at))

    error, estimate = error_and_estimate(sde, grid, shape)
    assert error / 2 < estimate < 3 * error
    x = np.linspace(-5, 5, 20_001)
    mean = pfp.solve(sde, grid).expect(lambda x: x[0], 0.0)
    assert mean == pytest.approx(np.average(x, weights=shape(x)), abs=0.01 * friction)


@pytest.mark.parametrize("power", [0.9, 1.5])
def test_a_fractional_power_at_a_degenerate_wall(power):
    drift = Partial(lambda births, t, x: births - x, (power + 1) / 2)
    sde = pfp.PeriodicSDE(drift, lambda t, x: jnp.sqrt(x), 1.0, 1, axes={0: pfp.Walls(0, math.inf)})
    shape = stats.gamma(power + 1, scale=0.5).pdf
    error, estimate = error_and_estimate(sde, pfp.Grid([(0, 12)], 600, 1), shape)
    assert error / 2 < estimate < 5 * error


def test_a_jump_on_a_slant_is_placed_once():
    """Lines along both axes cross it. With both their corrections in full, the error is 8%."""
    turn = np.array([[1, 1], [-1, 1]]) / 2**0.5

    def drift(t, x):
        across, along = turn @ x
        return turn.T @ jnp.array([0.4 - jnp.sign(across), -along])

    sde, bounds = pfp.PeriodicSDE(drift, 0.7, 1.0, 2), [(-3.1, 4.2), (-3, 3.3)]
    u, fine = pfp.solve(sde, pfp.Grid(bounds, (73, 63), 1), tolerance=1e-5), pfp.Grid(bounds, 301)
    across, along = np.moveaxis(fine.points @ turn.T, -1, 0)
    exact = np.exp((0.8 * across - 2 * np.abs(across) - along**2) / 0.49)
    exact /= exact.sum() * fine.cell_volume
    error = np.linalg.norm(u(0.0, fine.points) - exact) / np.linalg.norm(exact)
    assert error < 0.04 < u.diagnostics["error_estimate"]

    grid, phases = pfp.Grid(bounds, (13, 11), 1), np.zeros(1)
    with jax.enable_x64(True):
        values = np.asarray(jax.vmap(drift, (None, 0))(0.0, grid.points.reshape(-1, 2)))[None]
        traced = np.asarray(jax.jit(lambda values: place_jumps(sde, grid, phases, values))(values))
    np.testing.assert_allclose(traced, place_jumps(sde, grid, phases, values), atol=1e-6)
    assert np.abs(traced - values).max() > 0.1
