"""Observables that jump, have kinks, are complex, or lean on the edge of the box."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pfp_jax as pfp
from tests.truths import TWO_PI, forced_ou, forced_ou_mean, walled

NORMAL = stats.norm


@functools.cache
def gaussian(dim):
    sde = pfp.PeriodicSDE(lambda t, x: -x, math.sqrt(2), 1.0, dim)
    return pfp.solve(sde, pfp.Grid([(-6, 6)] * dim, {1: 64, 2: 44, 3: 26}[dim], 2))


def counted(dim, cells, edge=5.0):
    """A histogram without noise: the exact probability of each cell of a unit Gaussian."""
    grid = pfp.Grid([(-edge, edge)] * dim, cells, 1)
    line = np.diff(NORMAL.cdf(np.linspace(-edge, edge, cells + 1))) / grid.spacing[0]
    return pfp.GridDensity.from_values(grid, [functools.reduce(np.multiply.outer, [line] * dim)], 1)


def payoff(strike):
    return NORMAL.pdf(strike) - strike * NORMAL.sf(strike)


@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (lambda x: x[0] > 0.3, NORMAL.sf(0.3)),
        (lambda x: x[0] > np.array([-1.0, 0.0, 2.0]), NORMAL.sf([-1, 0, 2])),
        (lambda x: jnp.exp(x[0]) * (x[0] < 0.3), math.exp(0.5) * NORMAL.cdf(-0.7)),
        (lambda x: jax.nn.relu(x[0] - 0.3), payoff(0.3)),
        (lambda x: jnp.interp(x[0], jnp.array([0.3, 9.3]), jnp.array([0, 9])), payoff(0.3)),
        (lambda x: jnp.sqrt((x[0] - 0.3) ** 2), 2 * payoff(0.3) + 0.3),
        (lambda x: jnp.floor(x[0] + 0.7) == 0, NORMAL.cdf(0.3) - NORMAL.cdf(-0.7)),
        (lambda x: jnp.digitize(x[0], jnp.array([0.3, 1.0])), NORMAL.sf([0.3, 1]).sum()),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.sign(x[0] - 1), lambda: 0.0), -0.18268949),
        (lambda x: ((x[0] - 0.3) ** 2 < 1e-8) / 2e-4, NORMAL.pdf(0.3)),
        (lambda x: (x[0] > float(jnp.sqrt(0.25))) * 1j, NORMAL.sf(0.5) * 1j),
    ],
)
def test_jumps_and_kinks_on_a_line(fn, exact):
    np.testing.assert_allclose(gaussian(1).expect(fn, 0.0), exact, atol=1e-6)


def test_a_compiled_observable_that_holds_a_numpy_array():
    level = np.array([0.3])
    above = jax.jit(lambda x: x > level)
    assert above(jnp.ones(1))  # which fixes the array's precision at float32
    np.testing.assert_allclose(gaussian(1).expect(above, 0.0), NORMAL.sf(0.3), atol=1e-6)


def test_summing_at_the_centres_would_fail():
    u = gaussian(1)
    summed = u.values[0] @ (u.grid.axes[0] > 0.3) * u.grid.cell_volume
    assert abs(summed - NORMAL.sf(0.3)) > 0.02


def test_a_jump_hidden_in_a_loop():
    def steps_passed(x):
        return jax.lax.fori_loop(0, 2, lambda i, count: count + (x[0] > i + 0.3), 0)

    exact = NORMAL.sf([0.3, 1.3]).sum()
    assert gaussian(1).expect(steps_passed, 0.0) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_curves_and_surfaces(dim):
    u = gaussian(dim)
    for fn, exact in [
        (lambda x: x[-1] > 0.3, NORMAL.sf(0.3)),
        (lambda x: x.sum() > 0.3, NORMAL.sf(0.3 / math.sqrt(dim))),
        (lambda x: x @ x < 1.3, stats.chi2(dim).cdf(1.3)),
        (lambda x: jnp.all(jnp.abs(x) < 0.77), special.erf(0.77 / math.sqrt(2)) ** dim),
    ]:
        assert abs(u.expect(fn, 0.0) - exact) < u.diagnostics["error_estimate"]
    speck = u.expect(lambda x: jnp.linalg.norm(x - 0.05) < 0.01, 0.0)
    assert speck == pytest.approx(stats.ncx2(dim, dim * 0.05**2).cdf(1e-4), rel=1e-3)


def test_the_larger_of_two_coordinates():
    assert gaussian(2).expect(jnp.max, 0.0) == pytest.approx(1 / math.sqrt(math.pi), abs=1e-5)


def test_beside_a_wall_and_round_a_circle():
    sde, exact = walled()
    u = pfp.solve(sde, pfp.Grid([(0, 1)], 24, 1))
    levels = np.array([0.01, 0.1, 0.5, 0.97])
    below = u.expect(lambda x: x[0] < levels, 0.0)
    np.testing.assert_allclose(below, np.expm1(-2 * levels) / np.expm1(-2), atol=1e-6)

    circle = {0: pfp.Circle(0, TWO_PI)}
    sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(1 - x), math.sqrt(2), 1.0, 1, axes=circle)
    u, exact = pfp.solve(sde, pfp.Grid([(0, TWO_PI)], 40, 1)), stats.vonmises(1, loc=1).pdf
    arc = integrate.quad(exact, -0.1, 0.1)[0]
    assert u.expect(lambda x: (x[0] + 0.1) % TWO_PI < 0.2, 0.0) == pytest.approx(arc, abs=1e-6)
    angle = integrate.quad(lambda x: x * exact(x), 0, TWO_PI)[0]
    assert u.expect(lambda x: x[0], 0.0) == pytest.approx(angle, abs=1e-6)


def test_a_histogram_gives_its_counts_and_reads_between_them():
    levels = np.linspace(-2, 2, 33)
    errors = counted(1, 20).expect(lambda x: x[0] > levels, 0.0) - NORMAL.sf(levels)
    assert np.abs(errors[::4]).max() < 1e-6  # the cells' own edges
    assert np.abs(errors).max() < 1e-3  # constant cells would give 7e-3
    spike = pfp.GridDensity.from_values(pfp.Grid([(-2, 2)], 4, 1), [[0, 1, 0, 0]], 1)
    np.testing.assert_allclose(
        spike.expect(lambda x: x[0] > levels, 0.0), np.clip(-levels, 0, 1), atol=1e-8
    )


def test_a_histogram_in_four_dimensions():
    u = counted(4, 12, edge=4.8)
    assert u.expect(lambda x: x[2] > 0.3, 0.0) == pytest.approx(NORMAL.sf(0.3), abs=3e-3)
    assert u.expect(lambda x: x.sum() > 0.3, 0.0) == pytest.approx(NORMAL.sf(0.15), abs=5e-3)


def test_harmonics_of_a_threshold_and_of_complex_values():
    u = pfp.solve(forced_ou(), pfp.Grid([(-5, 5)], 60, 16))
    t = np.arange(64) * TWO_PI / 64
    exact = np.fft.ifft(NORMAL.sf(0.3, forced_ou_mean(t), math.sqrt(0.5)))[:4] * [1, 2, 2, 2]
    amplitude, lag = pfp.harmonics(u, lambda x: x[0] > 0.3)
    np.testing.assert_allclose(amplitude * np.exp(1j * lag), exact, atol=1e-5)

    characteristic = np.exp(1j * forced_ou_mean(1.0) - 1 / 4)
    assert u.expect(lambda x: jnp.exp(1j * x[0]), 1.0) == pytest.approx(characteristic, abs=1e-5)
    with pytest.raises(TypeError, match=r"`fn` is complex.*\.real"):
        pfp.harmonics(u, lambda x: jnp.exp(1j * x[0]))


@pytest.mark.slow
def test_a_traced_density():
    def above(noise):
        sde = pfp.PeriodicSDE(lambda t, x: -x, noise * math.sqrt(2), 1.0, 1)
        return pfp.solve(sde, pfp.Grid([(-6, 6)], 64, 2)).expect(lambda x: x[0] > 0.3, 0.0)

    noise = np.array([0.8, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(above)))(noise)
    np.testing.assert_allclose(values, NORMAL.sf(0.3 / noise), atol=1e-5)
    np.testing.assert_allclose(slopes, NORMAL.pdf(0.3 / noise) * 0.3 / noise**2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "tolerance"), [(1, 1e-5), (2, 3e-4)])
def test_a_traced_threshold_has_its_derivative(dim, tolerance):
    def read(level):
        def fn(x):
            y = x.sum() / math.sqrt(dim)
            return jnp.array([(y > level) & (y >= level), jnp.where(y > level, y - level, 0)])

        return gaussian(dim).expect(fn, 0.0)

    levels = np.array([-0.75, 0.3])
    gaussian(dim)
    values, slopes = jax.jit(jax.vmap(lambda a: (read(a), jax.jacrev(read)(a))))(levels)
    np.testing.assert_allclose(values.T, [NORMAL.sf(levels), payoff(levels)], atol=1e-5)
    np.testing.assert_allclose(slopes.T, [-NORMAL.pdf(levels), -NORMAL.sf(levels)], atol=tolerance)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(read), 0.3)


@pytest.mark.slow
def test_the_derivative_of_a_threshold_outside_jit():
    u = gaussian(1)
    slope = jax.grad(lambda level: u.expect(lambda x: x[0] > level, 0.0))(0.3)
    assert slope == pytest.approx(-NORMAL.pdf(0.3), abs=1e-5)


def test_moments_that_lean_on_the_edge_warn():
    walls = {0: pfp.Walls(1, math.inf)}
    pareto = pfp.PeriodicSDE(lambda t, x: -0.09 * x, lambda t, x: 0.3 * x, 1.0, 1, axes=walls)
    u = pfp.solve(pareto, pfp.Grid([(1, 30)], 400, 1))
    assert u.expect(lambda x: x[0], 0.0) == pytest.approx(1.5, rel=0.002)
    for read in (lambda fn: u.expect(fn, 0.0), lambda fn: pfp.harmonics(u, fn)):
        with pytest.warns(pfp.AccuracyWarning, match="leans on the edge.*above 30 in coordinate 0"):
            read(lambda x: jnp.array([x[0], x[0] ** 2]))
    with pytest.warns(pfp.AccuracyWarning, match="roughly 100%"):
        u.expect(lambda x: x[0] > 40, 0.0)
    assert u.expect(lambda x: x[0] ** 2 * (x[0] < 20), 0.0) == pytest.approx(2.85, rel=0.002)


@pytest.mark.parametrize("dim", [1, 2])
def test_gaussian_moments_and_windows_do_not_warn(dim):
    def moments(x):
        return jnp.array([x[0], x[0] ** 2, x[0] ** 4, x[0] ** 6, jnp.exp(1.5 * x[0])])

    found = counted(dim, 128, edge=4.6).expect(moments, 0.0)
    np.testing.assert_allclose(found, [0, 1, 3, 15, math.exp(1.125)], rtol=0.01, atol=1e-9)
    assert counted(dim, 32, edge=2.0).expect(moments, 0.0)[1] < 0.8
    with pytest.warns(pfp.AccuracyWarning, match="leans on the edge"):
        counted(dim, 128, edge=4.6).expect(lambda x: jnp.exp(3 * x[0]), 0.0)


def test_an_index_past_the_end_is_refused():
    u = pfp.GridDensity.from_values(pfp.Grid([(0, 1)] * 2, 4, 8), np.ones((8, 4, 4)), 1.0)
    for ask in (lambda fn: u.expect(fn, 0.0), lambda fn: u.marginal(0).expect(fn, 0.0)):
        with pytest.raises(ValueError, match="past the end"):
            ask(lambda x: x[2])
    with pytest.raises(ValueError, match="past the end"):
        pfp.harmonics(u, lambda x: x[2])
