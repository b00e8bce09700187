import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._chart import Focus
from pfp_jax.core._coefficients import is_steady
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._frame import Frame, reaching_walls
from pfp_jax.discretisation._operator import JaxOperator, Operator, SciPyOperator
from tests.truths import slope


def slowest_rate(sde, grid, order=8):
    operator = Operator.of(sde, grid, order)
    fields = checked_fields(sde, operator, np.zeros(1))
    return -np.linalg.eigvals(operator.matrix([f[0] for f in fields]).toarray()).real.max()


DRIFTED = pfp.PeriodicSDE(lambda t, x: 1 + 0 * x, 1.0, 1.0, 1, axes={0: pfp.Walls(-1, 1, "both")})
DRIFTED_RATE = 1 / 2 + np.pi**2 / 8


@pytest.mark.parametrize(("order", "least"), [(2, 1.9), (4, 3.9), (8, 4.5)])
def test_order_of_the_escape_rate(order, least):
    sizes = np.array([32, 48, 64])
    rates = np.array([slowest_rate(DRIFTED, pfp.Grid([(-1, 1)], n), order) for n in sizes])
    assert slope(1 / sizes, abs(rates - DRIFTED_RATE)) > least


def test_a_wall_where_the_noise_dies_out():
    """For dX = (a − X) dt + √X dW, the slowest backward mode is x^(1−2a), with the rate 1 − 2a."""
    walls = {0: pfp.Walls(0, np.inf, "low")}
    sde = pfp.PeriodicSDE(lambda t, x: 0.2 - x, lambda t, x: jnp.sqrt(x), 1.0, 1, axes=walls)
    assert slowest_rate(sde, pfp.Grid([(0, 12)], 160)) == pytest.approx(0.6, abs=3e-5)


def test_what_leaves_by_the_faces_is_what_the_cells_lose():
    walls = {0: pfp.Walls(-1, 1, "both"), 1: pfp.Walls(-2, 2, "high")}
    noise = np.array([[0.0, 0.0], [0.3, 1.0]])
    sde = pfp.PeriodicSDE(lambda t, x: jnp.array([x[1], -x[0]]), noise, 1.0, 2, axes=walls)
    grid = pfp.Grid([(-1, 1), (-2, 2)], (12, 14))
    operator = Operator.of(sde, grid, 8)
    fields = checked_fields(sde, operator, np.zeros(1))
    u = np.random.default_rng(0).random((1, grid.cells))
    change = SciPyOperator(operator, fields)(u)
    assert operator.exit_rates(fields, u).sum() == pytest.approx(-change[0] @ operator.weights)
    with jax.enable_x64(True):
        in_jax = jax.jit(lambda u: JaxOperator(operator, fields)(u))(u)
    np.testing.assert_allclose(in_jax, change, atol=1e-10)
    # With no noise in the position, only those who move outward leave.
    low, high, _ = (flow[0] for flow in operator.outflows(fields, np.ones_like(u)))
    np.testing.assert_array_equal(low != 0, grid.axes[1] < 0)
    np.testing.assert_array_equal(high != 0, grid.axes[1] > 0)


def test_a_chart_changes_no_rate():
    grid = pfp.Grid([(-3, 0.5)], 80)
    model = Frame(DRIFTED, grid, (Focus(0.3, 0.4),)).model()
    assert is_steady(model)
    assert slowest_rate(model, grid) == pytest.approx(DRIFTED_RATE, rel=1e-6)
    assert reaching_walls(DRIFTED, grid).bounds == ((-1, 1),)


@pytest.mark.parametrize(
    ("wall", "message"),
    [(lambda t: 1.0 + (t % 1 < 0.5), "jumps"), (lambda t: 3 * jnp.sin(2 * np.pi * t), "far end")],
)
def test_walls_that_a_box_cannot_follow(wall, message):
    sde = pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 1, axes={0: pfp.Walls(-np.inf, wall, "high")})
    with pytest.raises(ValueError, match=message):
        Frame(sde, pfp.Grid([(-2, 1)], 20)).model()
