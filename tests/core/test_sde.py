import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from tests.truths import TWO_PI

LINE = pfp.Grid([(-5, 5)], 60, 8)


def relax(t, x):
    return -x


@pytest.mark.parametrize(
    ("diffusion", "covariance"),
    [
        (2, [[4, 0], [0, 4]]),
        ([0, 3], [[0, 0], [0, 9]]),
        (np.array([[1.0], [2.0]]), [[1, 2], [2, 4]]),
        (lambda t, x: (x[0], t), [[25, 0], [0, 4]]),
        (lambda t, x: [[1, 0, x[0]], [0, 1, 1]], [[26, 5], [5, 2]]),
    ],
)
def test_every_form_of_noise(diffusion, covariance):
    sde = pfp.PeriodicSDE(relax, diffusion, 1.0, 2)
    np.testing.assert_allclose(sde.covariance(2.0, jnp.array([5.0, 7.0])), covariance)


def test_stratonovich_correction_of_a_full_matrix():
    def noise(t, x):
        return jnp.array([[x[1], x[0]], [x[0] ** 2, 1.0]])

    sde = pfp.PeriodicSDE(relax, noise, 1.0, 2, interpretation="stratonovich")
    a, b = 2.0, 3.0
    expected = [-a + (a**2 + a) / 2, -b + a * b]
    np.testing.assert_allclose(sde.ito_drift(0.0, jnp.array([a, b])), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x: x[:1]}, r"`drift` must give shape \(dim,\)"),
        ({"drift": lambda t, x: jnp.array([x[1], x[2]])}, "past the end"),
        ({"drift": lambda x, t: -x}, "swapped"),
        ({"drift": lambda a, b: jnp.array([a[1], jnp.sin(b)])}, "swapped"),
        ({"drift": lambda t, x: np.sin(t) - x}, "jnp.sin"),
        ({"drift": lambda t, x: x if t > 0 else -x}, "jnp.where"),
        ({"drift": lambda x: x}, "failed"),
        ({"drift": lambda t, x: 1j * x}, "complex"),
        ({"drift": 1.0}, "`drift` must be a function"),
        ({"diffusion": np.ones(3)}, "`diffusion` must give"),
        ({"diffusion": math.nan}, "`diffusion`"),
        ({"period": 0}, "`period`"),
        ({"dim": 1.5}, "`dim`"),
        ({"interpretation": "Ito"}, "`interpretation`"),
        ({"axes": {2: pfp.Circle(0, 1)}}, "`axes`"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pfp.PeriodicSDE(**{"drift": relax, "diffusion": 1.0, "period": 1.0, "dim": 2} | changes)


@pytest.mark.parametrize(
    "method", [pfp.solve, lambda sde, grid: pfp.monte_carlo(sde, grid, key=jax.random.key(0))]
)
def test_a_model_is_checked_on_its_grid(method):
    with pytest.raises(ValueError, match="`drift` is not periodic with period=6"):
        method(pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - x, 1.0, 6.0, 1), LINE)
    with pytest.raises(ValueError, match="`diffusion` is not periodic"):
        method(pfp.PeriodicSDE(relax, lambda t, x: 2 + jnp.sin(t), 3.0, 1), LINE)
    with pytest.raises(ValueError, match="`drift` is not finite on the grid"):
        method(pfp.PeriodicSDE(lambda t, x: -jnp.log(x), 1.0, 1.0, 1), LINE)
    with pytest.raises(ValueError, match="not periodic in coordinate 0"):
        method(pfp.PeriodicSDE(relax, 1.0, 1.0, 1, axes={0: pfp.Circle(-5, 5)}), LINE)
    with pytest.raises(ValueError, match="reach beyond Walls"):
        method(pfp.PeriodicSDE(relax, 1.0, 1.0, 1, axes={0: pfp.Walls(0, math.inf)}), LINE)
    with pytest.raises(ValueError, match="`grid` has 1 coordinates"):
        method(pfp.models.ring(), LINE)
    with pytest.raises(pfp.TooLargeError, match="GB of memory"):
        method(pfp.models.ring(), pfp.Grid([(-2, 2)] * 2, 10**5, 100))


class Spring(eqx.Module):
    stiffness: float

    def __call__(self, t, x):
        return -self.stiffness * x + jnp.sin(t)


def test_new_parameter_values_compile_nothing(key, caplog):
    def run(stiffness, noise):
        sde = pfp.PeriodicSDE(Spring(stiffness), noise, TWO_PI, 1)
        pfp.monte_carlo(sde, LINE, 10**5, key=key)
        pfp.solve(sde, LINE)

    with jax.log_compiles():
        run(1.0, 1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(1.7, 0.9)
        assert "Compiling" not in caplog.text


def test_a_changed_global_is_not_served_from_the_cache():
    centre = 0.0

    def drift(t, x):
        return centre - x

    for centre in (0.5, -1.0):
        density = pfp.solve(pfp.PeriodicSDE(drift, 1.0, 1.0, 1), LINE)
        assert density.expect(lambda x: x[0], 0) == pytest.approx(centre, abs=1e-5)


@pytest.mark.parametrize("used_before", [False, True])
def test_a_captured_numpy_array_serves_both_precisions(key, used_before):
    rate, centre = np.array([1.0]), np.array([0.5])

    def drift(t, x):
        return jnp.where(x > centre, rate, 1.0) * centre - rate * x

    own = jax.jit(lambda x: drift(0.0, x))
    if used_before:
        own(jnp.ones(1))
    sde = pfp.PeriodicSDE(drift, 1.0, 1.0, 1)
    for density in (pfp.monte_carlo(sde, LINE, 10**6, key=key), pfp.solve(sde, LINE)):
        assert density.expect(lambda x: x[0], 0) == pytest.approx(0.5, abs=0.05)
    assert own(jnp.ones(1)) == -0.5


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = (
        "import jax, sys; before = dict(jax.config.values); import pfp_jax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'matplotlib', 'xarray', 'diffrax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
