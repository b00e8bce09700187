"""The paper's neural method."""

import warnings

import numpy as np
import pytest

import pfp_jax as pfp
from tests import truths


def test_the_literal_schedule_is_the_papers():
    recipe = pfp.Recipe.literal()
    rates = [[rate(epoch * 78) for rate in recipe._schedules()] for epoch in (39, 40, 199)]
    expected = [[1e-3, 2e-3 * 0.9**cuts, 2e-3 * 0.9**cuts] for cuts in (0, 1, 4)]
    np.testing.assert_allclose(rates, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The network's moments differ")
def test_it_improves_on_its_reference_data(key):
    """In L2. A network for u itself has poor tails, which the check of its moments may report."""
    sde, grid = truths.forced_ou(), pfp.Grid([(-3, 3)], 60, 40)
    reference = pfp.monte_carlo(sde, grid, 10**6, key=key)
    recipe = pfp.Recipe(
        hidden=(24, 24), points=2048, epochs=150, warm_up=50, rates=(2e-3, 8e-3, 1e-4)
    )
    u = pfp.train(sde, grid.bounds, key=key, method=recipe, reference=reference)
    error = u.on_grid(grid).relative_error(truths.forced_ou_density)
    assert error < min(0.03, reference.relative_error(truths.forced_ou_density))
    assert u.history["residual"][-1] < u.history["residual"][50] / 5
    assert u.diagnostics["reference_loss"] == u.history["reference"][u.history["loss"].argmin()]
    x = np.linspace(-3, 3, 200)[:, None]
    gap = np.abs(u(0.0, x) - u(sde.period * (1 - 1e-9), x)).mean()
    assert gap == pytest.approx(u.diagnostics["periodicity_loss"], rel=0.2)
    assert u.expect(lambda x: x[0], 1.0) == pytest.approx(truths.forced_ou_mean(1.0), abs=0.03)
    assert u(0.0, [3.1]) == 0


@pytest.mark.slow
def test_an_expectation_that_the_box_cuts_off_warns(key):
    """The box holds 99% of the mass at every time, but far less of E x⁴."""
    sde, grid = truths.forced_ou(), pfp.Grid([(-2.4, 2.4)], 48, 16)
    values = [truths.forced_ou_density(k * sde.period / 16, grid.points) for k in range(16)]
    with warnings.catch_warnings(action="ignore", category=pfp.AccuracyWarning):
        u = pfp.train(
            sde,
            grid.bounds,
            key=key,
            method=pfp.Recipe(hidden=(12,), points=1024, epochs=1, warm_up=60),
            reference=pfp.GridDensity.from_values(grid, values, sde.period),
        )
    assert 0 < u.expect(lambda x: x[0] ** 2 < 1, 0.8) < 1
    with pytest.warns(pfp.AccuracyWarning, match="outside the box.*pfp.train with wider `bounds`"):
        u.expect(lambda x: x[0] ** 4, 0.8)


@pytest.mark.parametrize(
    "options", [{"alpha": 1.5}, {"rates": (1e-3,)}, {"decay": "x"}, {"epochs": 0}]
)
def test_a_bad_recipe_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pfp.Recipe(**options)
