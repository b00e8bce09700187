"""Networks above three dimensions, on a ring of angles whose density is known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pfp_jax as pfp
from pfp_jax.automatic import _networks, _periodic_density
from pfp_jax.neural import _sizes

pytestmark = pytest.mark.slow
BUDGET = 12


def energy(x):
    """A chain of three angles, pinned at one end, and a Gaussian that follows the last of them."""
    bonds = jnp.cos(x[0]) + jnp.cos(x[1] - x[0]) + jnp.cos(x[2] - x[1])
    return (x[3] - jnp.sin(x[2])) ** 2 / 2 - 1.5 * bonds


@pytest.fixture(scope="module")
def run():
    """The density, and the work that had been spent when its check began."""
    circles = dict.fromkeys(range(3), pfp.Circle(0, 2 * math.pi))
    sde = pfp.PeriodicSDE(lambda t, x: -jax.grad(energy)(x), math.sqrt(2), 1.0, 4, axes=circles)
    verify, spent = _periodic_density.verify, []

    def noting(*arguments):
        spent.append(arguments[4].spent)
        return verify(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sizes, "_default_sizes", lambda dim: _sizes.Sizes(1600, 128, (32, 32)))
        patch.setattr(_periodic_density, "verify", noting)
        u = pfp.periodic_density(sde, key=jax.random.key(0), tolerance=0.05, budget=BUDGET)
    return u, spent[0]


def test_its_values_are_right_and_within_its_estimate(run, key):
    u, _ = run
    x = u.sample(0.3, 2000, key=key)
    exact = np.exp(-jax.vmap(energy)(x)) / (2 * np.pi * special.i0(1.5)) ** 3 / (2 * np.pi) ** 0.5
    error = np.mean(np.abs(u(0.3, x) / exact - 1))
    assert error < min(u.diagnostics["error_estimate"], 0.002)
    assert u.diagnostics["error_estimate"] < 0.01


def test_the_check_costs_no_more_than_the_solve_and_both_keep_to_the_budget(run):
    u, solve = run
    assert solve < u.diagnostics["work"] <= min(2 * solve, BUDGET)


def test_its_expectations_survive_a_file_and_jit(run, tmp_path):
    pfp.save(run[0], tmp_path / "u.nc")
    u, exact = pfp.load(tmp_path / "u.nc"), (special.i1(1.5) / special.i0(1.5)) ** np.arange(1, 4)

    def cosines(u):
        return u.expect_with_error(lambda x: jnp.cos(x[:3]), 0.0, samples=2**15)

    mean, error = cosines(u)
    np.testing.assert_array_equal(mean, cosines(run[0]).mean)
    np.testing.assert_allclose(mean, exact, atol=0.01)
    np.testing.assert_allclose(jax.jit(cosines)(u), (mean, error), atol=1e-3)


@pytest.mark.parametrize("total", [200, 900, 8000, 17_000, 82_300])
def test_the_rounds_grow_and_use_all_the_steps(total):
    rounds = list(_networks._rounds(2000, total))
    assert len(rounds) > 1
    assert rounds == sorted(rounds)
    assert sum(rounds) == total
