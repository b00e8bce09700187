"""Absorbing walls as part of a model: what they answer, what they refuse, and how they trace."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._absorbing import check_inside, widest_ends
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._coefficients import (
    check_periodic,
    concrete,
    has_tracers,
    is_staged,
    is_steady,
    periodicity_mismatch,
)
from pfp_jax.core._identity import model_digest

INF, PERIOD = math.inf, 2 * math.pi
KEY, GRID = jax.random.key(0), pfp.Grid([(-3, 1)], 16, 4)


def leak(t, x):
    return -x


def model(*ends, **options):
    return pfp.PeriodicSDE(leak, 1.0, PERIOD, 1, axes={0: pfp.Walls(*ends, **options)})


def swaying(amplitude):
    return model(-INF, lambda t: 1 + amplitude * jnp.sin(t), absorbing="high")


def test_walls_that_only_reflect_stay_static():
    walls = pfp.Walls(0, INF)
    assert repr(walls) == "Walls(low=0.0, high=inf)"
    assert not jax.tree.leaves(walls)
    assert {jax.tree.map(abs, walls)} == {walls}


def test_a_moving_wall_knows_its_place_and_speed():
    sde, t = swaying(0.25), np.array([0.3, 2.0])
    walls = sde.axes[0]
    np.testing.assert_allclose(walls.ends_at(t)[1], 1 + 0.25 * np.sin(t), rtol=1e-14)
    np.testing.assert_allclose(walls.speeds_at(t), [0 * t, 0.25 * np.cos(t)], rtol=1e-14)
    np.testing.assert_allclose(widest_ends(sde), [[-INF], [1.25]], rtol=1e-5)
    assert walls.edges(-3, 1) == (Edge.OPEN, Edge.ABSORBING)
    assert not is_steady(sde)
    assert model_digest(sde, [0.0]) == model_digest(swaying(0.25), [0.0])
    assert model_digest(sde, [0.0]) != model_digest(swaying(0.26), [0.0])
    check_inside("x0", sde, 1.0, np.array([1.1]))
    with pytest.raises(ValueError, match=r"`x0` lies outside .* at t=4"):
        check_inside("x0", sde, 4.0, np.array([1.1]))


def test_new_values_share_compiled_code():
    traces = []

    @eqx.filter_jit
    def total(sde):
        traces.append(walls := sde.axes[0])
        return walls.mirror(-1.0) + walls.high + walls.reset + walls.refractory

    for a in (0.25, 0.5):
        sde = model(-a, 4 * a, absorbing="high", reset=a, refractory=a)
        assert total(sde) == 1 + 4 * a
    assert len(traces) == 1
    assert jax.grad(lambda a: total(model(-a, 4 * a, absorbing="high", reset=a)))(0.5) == 3


def test_a_wall_may_close_over_a_tracer():
    def place(amplitude):
        sde = swaying(amplitude)
        assert has_tracers(sde)
        if not is_staged(sde):
            assert concrete(sde).axes[0].ends_at(PERIOD / 4)[1] == pytest.approx(1.5)
        return sde.axes[0].ends_at(1.0)[1]

    assert jax.grad(place)(0.5) == pytest.approx(math.sin(1))
    assert jax.jit(place)(0.5) == pytest.approx(1 + math.sin(1) / 2)


def test_faults_are_found_after_a_tree_operation_and_under_vmap():
    sde = model(-INF, 1.0, absorbing="high", reset=0.0)
    with pytest.raises(ValueError, match="beyond the threshold"):
        check_periodic(eqx.tree_at(lambda m: m.axes[0].reset, sde, 2.0), np.zeros((1, 1)))

    def is_faulty(reset):
        return periodicity_mismatch(model(-INF, 1, absorbing="high", reset=reset), np.zeros((1, 1)))

    assert jax.jit(jax.vmap(is_faulty))(jnp.array([0.0, 2.0])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("ends", "options", "message"),
    [
        ((0, 1), {"absorbing": "top"}, "`absorbing` must be one of"),
        ((0, INF), {"absorbing": "high"}, "no wall"),
        ((1, 0), {"absorbing": "low"}, "low < high"),
        ((0, 1), {"reset": 0.5}, "needs a wall that absorbs"),
        ((0, 1), {"absorbing": "high", "reset": 1}, "beyond the threshold"),
        ((0, 1), {"absorbing": "high", "reset": -1}, "outside the walls"),
        ((0, 1), {"absorbing": "high", "refractory": 1}, "Pass `reset`"),
        ((0, 1), {"absorbing": "high", "reset": 0, "refractory": -1}, "zero or positive"),
        ((jnp.sin, 2), {"absorbing": "high"}, "only an absorbing end may move"),
        ((-INF, jnp.sin), {"absorbing": "high", "reset": -0.9}, "period: `reset` lies on or"),
        ((jnp.cos, jnp.sin), {"absorbing": "both"}, "meet or cross"),
        ((-INF, lambda t: jnp.sin(t / 2)), {"absorbing": "high"}, "`high` is not periodic"),
        ((-INF, math.sin), {"absorbing": "high"}, "jax.numpy"),
        ((0, 1), {"absorbing": "high", "reset": [0.1, 0.2]}, "one real number"),
    ],
)
def test_bad_walls_are_refused(ends, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(*ends, **options)


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("train", (GRID.bounds,), {"key": KEY}),
        ("coupling_times", ([0.0],), {"key": KEY}),
        ("collocation_points", (GRID.bounds,), {"key": KEY}),
        ("fokker_planck_matrix", (GRID,), {}),
        ("principal_angles", (GRID,), {}),
    ],
)
def test_methods_with_no_rule_refuse_by_name(name, arguments, options):
    with pytest.raises(ValueError, match=f"pfp.{name} cannot serve absorbing walls"):
        getattr(pfp, name)(model(-INF, 1, absorbing="high"), *arguments, **options)
