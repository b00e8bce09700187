"""One period of the semi-Lagrangian march, from an exact periodic density and back to it."""

import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from experiments.benchmarks.catalogue.closed_forms import gaussian
from pfp_jax.discretisation._marching import Marcher
from pfp_jax.discretisation._occupied import Occupied
from pfp_jax.linalg._anderson import Anderson


def oscillator(noise):
    def drift(t, x):
        return [x[1], jnp.cos(2 * t) - x[0] - 0.3 * x[1]]

    return pfp.PeriodicSDE(drift, jnp.array([[0.1, 0.0], [0.2, noise]]), np.pi, 2)


def after_one_period(sde, grid, density):
    """The masses at its start and at its end."""
    masses = density(0.0, grid.points).ravel() * grid.cell_volume
    start = Occupied(np.arange(grid.cells, dtype=np.int32), masses)
    (end,) = Marcher(sde, grid, np.empty(0), dt=0.05, negligible=1e-7).period(start, 1)
    return masses, np.bincount(end.cells, end.masses, grid.cells)


def test_it_converges_with_full_noise_and_sees_the_wrong_noise():
    exact = gaussian(oscillator(0.3))

    def error(noise, cells, steps):
        grid = pfp.Grid([(-4, 4), (-4, 4)], cells, steps)
        start, end = after_one_period(oscillator(noise), grid, exact)
        assert end.sum() == pytest.approx(start.sum(), abs=2e-5)
        return np.linalg.norm(end - start) / np.linalg.norm(start)

    coarse, fine = error(0.3, 40, 2), error(0.3, 80, 4)
    assert fine < 2e-3
    assert coarse > 4 * fine  # of second order at the least
    assert error(0.33, 80, 4) > 0.02


@pytest.mark.parametrize("axis", [pfp.Circle(0, 2 * np.pi), pfp.Walls(0, np.pi)])
def test_it_keeps_a_gibbs_density_on_a_circle_and_between_walls(axis):
    sde = pfp.PeriodicSDE(lambda t, x: -jnp.sin(x), 1.0, 1.0, 1, axes=(axis,))
    grid = pfp.Grid([(axis.low, axis.high)], 64, 16)
    start, end = after_one_period(sde, grid, lambda t, x: np.exp(2 * np.cos(x[..., 0])))
    assert end == pytest.approx(start, abs=1e-3 * start.max())


def test_anderson_finds_a_slow_rotating_fixed_point_in_a_few_steps():
    turn = 0.999 * np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
    anderson, guess = Anderson(), (np.arange(2), np.zeros(2))
    for _ in range(4):
        guess, _ = anderson.step(guess, (guess[0], turn @ guess[1] + 1))
    assert guess[1] == pytest.approx(np.linalg.solve(np.eye(2) - turn, np.ones(2)))
