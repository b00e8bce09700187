"""Reading a density that has gone into or come out of a JAX transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from tests.truths import TWO_PI

GRID = pfp.Grid([(0, TWO_PI)], 24, 8)
X = np.array([[0.3], [4.0], [7.0]])


def _rocked(frequency, t, x):
    return 0.5 + jnp.sin(frequency * t) - jnp.sin(x)


def model(frequency):
    drift = jax.tree_util.Partial(_rocked, frequency)
    return pfp.PeriodicSDE(drift, 1.5, TWO_PI / frequency, 1, axes={0: pfp.Circle(0, TWO_PI)})


def readings(u, t, x):
    def fn(x):
        return jnp.array([jnp.cos(x[0]), x[0] < 1])

    found = u.values, u.times, u.at(t), u(t, x), u.expect(fn, t), u.marginal(0).values
    return *found, pfp.harmonics(u, fn).amplitude


def with_flows(u, t, x):
    sde = model(1.0)
    flows = pfp.current(sde, u, t), pfp.mean_velocity(sde, u), pfp.mean_velocity(sde, u, t=t)
    return *readings(u, t, x), *flows


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5)


@pytest.fixture(scope="module")
def density():
    return pfp.solve(model(1.0), GRID)


@pytest.mark.slow
def test_into_out_of_and_beside_jit(density):
    expected, returned = with_flows(density, 0.7, X), jax.jit(lambda u: u)(density)
    assert_same(jax.jit(with_flows)(density, 0.7, X), expected)
    assert_same(jax.jit(lambda t, x: with_flows(returned, t, x))(0.7, X), expected)
    assert_same(jax.jit(lambda: with_flows(returned, 0.7, X))(), expected)
    assert_same(with_flows(returned, 0.7, X), expected)  # and no tracer was kept
    assert returned.relative_error(density) < 1e-5
    np.testing.assert_allclose(returned.to_xarray(), density.values, atol=1e-6)


@pytest.mark.slow
def test_a_batch_has_a_leading_axis_or_refuses():
    batch = jax.vmap(lambda frequency: pfp.solve(model(frequency), GRID))(jnp.array([1.0, 2.0]))
    members = [readings(jax.tree.map(lambda a, i=i: a[i], batch), 0.7, X) for i in range(2)]
    assert_same(readings(batch, 0.7, X), map(np.stack, zip(*members, strict=True)))
    assert "batch (2,) of GridDensity" in repr(batch)
    for call in (
        lambda: pfp.current(model(1.0), batch, 0.0),
        lambda: batch.relative_error(lambda t, x: x[..., 0]),
        batch.to_xarray,
        batch.plot,
    ):
        with pytest.raises(TypeError, match="batch"):
            call()


def test_what_needs_values_says_so(density):
    with pytest.raises(TypeError, match="`relative_error` needs the density's values"):
        jax.jit(lambda u: u.relative_error(density))(density)
    with pytest.raises(TypeError, match="`values` is traced"):
        jax.jit(lambda values: pfp.GridDensity.from_values(GRID, values, 1.0))(density.values)
