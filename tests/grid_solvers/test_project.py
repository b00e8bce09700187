import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.grid_solvers import _normal_equations, _preconditioners
from pfp_jax.grid_solvers._histogram_data import variance_weights
from tests import truths
from tests.truths import TWO_PI, correlated, forced_ou, forced_ou_density


@pytest.fixture(scope="module")
def small():
    return pfp.monte_carlo(
        correlated(), pfp.Grid([(-1.5, 1.5)] * 2, (9, 8), 10), 10**5, key=jax.random.key(0)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid does not resolve")
@pytest.mark.parametrize("preconditioner", ["fourier", "jacobi"])
@pytest.mark.parametrize(
    ("equation", "weighted", "penalty"),
    [
        ({}, False, None),
        ({}, True, None),
        ({}, False, 1.0),
        ({"scheme": "forward-euler"}, True, 3.0),
        ({"scheme": "backward-euler", "periodic": False}, False, None),
        ({"span": (0.6, 3.2)}, False, None),
    ],
    ids=str,
)
def test_against_dense_linear_algebra(small, equation, weighted, penalty, preconditioner):
    options = {
        "weighted": weighted,
        "penalty": penalty,
        "preconditioner": preconditioner,
        "tolerance": 1e-11,
    }
    projected = pfp.project(correlated(), small, order=2, **equation, **options)
    with jax.enable_x64(True):
        matrix = np.asarray(
            pfp.fokker_planck_matrix(correlated(), small.grid, order=2, **equation).todense()
        )
    data = small.values[1:6] if "span" in equation else small.values
    root = np.broadcast_to(
        np.sqrt(variance_weights(data)).reshape(9, 8) if weighted else 1.0, data.shape
    ).ravel()
    scaled, start = matrix * root, data.ravel() / root
    if penalty is None:
        expected = start - np.linalg.pinv(scaled) @ (scaled @ start)
    else:
        expected = np.linalg.solve(np.eye(len(start)) + penalty * scaled.T @ scaled, start)
    np.testing.assert_allclose(projected.values.ravel(), root * expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "share"),
    [([(-3.5, 3.5), (-3, 3)], 0.5), ([(0, 2), (-1, 1.5)], 1.1)],
    ids=["whole", "window"],
)
def test_projection_removes_noise(key, bounds, share):
    """Of white noise, √(dim Ker A / unknowns) survives. Far less does when the edges are empty."""
    sde = correlated()
    histogram = pfp.monte_carlo(sde, pfp.Grid(bounds, 32, 32), 5 * 10**6, key=key)
    projected = pfp.project(sde, histogram)
    assert (
        projected.relative_error(sde.exact_density)
        < histogram.relative_error(sde.exact_density) * share * (1 - (28 / 32) ** 2) ** 0.5
    )
    assert projected.expect(lambda x: 1, 0) == pytest.approx(
        histogram.expect(lambda x: 1, 0), abs=0.01
    )
    assert projected.diagnostics["residual"] < 1e-8
    assert projected.diagnostics["iterations"] < 60


def test_weights_follow_the_mean_but_fall_at_a_limited_rate():
    values = np.array([[2.0, 1, 0, 0], [6, 3, 0, 0]])
    np.testing.assert_allclose(variance_weights(values), [1, 1 / 2, 1 / 8, 1 / 32], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [12, 18], ids=["factorised", "modes"])
def test_three_dimensions(key, cells):
    sde = pfp.models.linear(
        -np.eye(3),
        lambda t: jnp.array([jnp.sin(t), 0, 0]) / 2,
        [[1, 0, 0], [0.4, 1, 0], [0, 0.3, 1]],
    )
    histogram = pfp.monte_carlo(sde, pfp.Grid([(-2, 2)] * 3, cells, 8), 10**6, key=key)
    projected = pfp.project(sde, histogram)
    assert (
        projected.relative_error(sde.exact_density)
        < histogram.relative_error(sde.exact_density) * (1 - (1 - 4 / cells) ** 3) ** 0.5
    )
    assert projected.diagnostics["iterations"] < 60


def oscillator(noise):
    def drift(t, x):
        return jnp.stack([x[1], jnp.sin(1.5 * t) - x[0] - x[1] / 2])

    return pfp.PeriodicSDE(drift, jnp.array(noise), TWO_PI / 1.5, 2)


def rough_bump(sde, grid):
    bump = np.exp(-(grid.points**2).sum(axis=-1))
    values = bump * np.random.default_rng(0).uniform(0.9, 1.1, (grid.layers, *grid.shape))
    return pfp.GridDensity.from_values(grid, values, sde.period)


@pytest.mark.filterwarnings("ignore:The grid does not resolve")
@pytest.mark.parametrize(
    "noise", [[0.0, 0.7], [[0.5], [0.5]]], ids=["in one coordinate", "on a slant"]
)
def test_degenerate_noise_marches_to_the_same_answer(noise, monkeypatch):
    sde = oscillator(noise)
    data = rough_bump(sde, pfp.Grid([(-4, 4)] * 2, 20, 12))
    marched = pfp.project(sde, data)
    monkeypatch.setattr(_normal_equations, "_MAX_MARCHES", 2)  # so the FFT must take over
    averaged = pfp.project(sde, data)
    np.testing.assert_allclose(marched.values, averaged.values, atol=1e-6)
    assert marched.diagnostics["iterations"] < min(100, averaged.diagnostics["iterations"] / 2)


@pytest.mark.filterwarnings("ignore:The grid does not resolve")
def test_factors_that_outgrow_their_budget_are_shared_more_widely(monkeypatch):
    sde = oscillator([0.5, 0.5])
    data = rough_bump(sde, pfp.Grid([(-3, 3)] * 2, 20, 12))
    roomy = pfp.project(sde, data)
    monkeypatch.setattr(_preconditioners, "_FACTOR_BYTES", 1.0)
    tight = pfp.project(sde, data)
    np.testing.assert_allclose(tight.values, roomy.values, atol=1e-6)
    assert tight.diagnostics["iterations"] > roomy.diagnostics["iterations"]


def test_a_model_that_never_moves_is_singular():
    still = pfp.PeriodicSDE(lambda t, x: 0 * x, lambda t, x: 0 * x, 1.0, 1)
    with pytest.raises(pfp.ConvergenceError, match="singular"):
        pfp.project(still, rough_bump(still, pfp.Grid([(-1, 1)], 12, 4)))


@pytest.mark.slow
def test_axes_with_no_open_edge(key):
    walled, exact = truths.walled()
    histogram = pfp.monte_carlo(walled, pfp.Grid([(0, 1)], 30, 4), 10**6, key=key)
    assert pfp.project(walled, histogram).relative_error(exact) < 1e-3
    circle = pfp.PeriodicSDE(
        lambda t, x: 1 - jnp.sin(x - t), 1.0, TWO_PI, 1, axes={0: pfp.Circle(0, TWO_PI)}
    )
    shape = truths.normalised(lambda x: np.exp(2 * np.cos(x)), 0, TWO_PI)
    histogram = pfp.monte_carlo(circle, pfp.Grid([(0, TWO_PI)], 40, 64), 10**7, key=key)
    assert pfp.project(circle, histogram).relative_error(lambda t, x: shape(t, x - t)) < 4e-3


def test_part_of_a_period_across_its_end(key):
    histogram = pfp.monte_carlo(forced_ou(), pfp.Grid([(-3, 3)], 60, 64), 10**7, key=key)
    part = pfp.project(forced_ou(), histogram, span=(-1.0, 1.0))
    assert part.values.shape == (len(part.times), 60) == (21, 60)
    assert part(TWO_PI - 0.5, [0.0]) == pytest.approx(forced_ou_density(-0.5, [0.0]), rel=0.02)
    with pytest.raises(ValueError, match="outside the part"):
        part(3.0, [0.0])


@pytest.mark.slow
def test_an_unresolved_grid_and_a_wrong_model_warn(key):
    sde = pfp.models.van_der_pol()
    with pytest.warns(pfp.AccuracyWarning, match="does not resolve"):
        pfp.project(sde, pfp.monte_carlo(sde, pfp.Grid([(-6, 6)] * 2, 24, 16), 10**7, key=key))
    histogram = pfp.monte_carlo(forced_ou(), pfp.Grid([(-3, 3)], 60, 32), 10**7, key=key)
    with pytest.warns(pfp.AccuracyWarning, match="do not follow this SDE"):
        pfp.project(pfp.models.linear(-2.0), histogram)


def test_failures(small, key):
    with pytest.raises(pfp.ConvergenceError, match=r"residual .* after 2 iterations"):
        pfp.project(correlated(), small, max_iterations=2)
    with pytest.raises(ValueError, match="has period"):
        pfp.project(pfp.models.van_der_pol(), small)
    with pytest.raises(TypeError, match="`density`"):
        pfp.project(correlated(), small.values)
    for options in (
        {"order": 3},
        {"scheme": "rk4"},
        {"penalty": 0},
        {"span": (1, 1)},
        {"preconditioner": "x"},
    ):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            pfp.project(correlated(), small, **options)
    with pytest.raises(ValueError, match=r"not finite on the grid, at t=0, x=\(0, 0\)"):
        pfp.fokker_planck_matrix(pfp.models.stuart_landau(), pfp.Grid([(-3.3, 3.3)] * 2, 47, 4))
