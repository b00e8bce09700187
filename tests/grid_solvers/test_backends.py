"""The JAX backend gives SciPy's answers, and stays on the device."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.grid_solvers import _preconditioners
from tests.truths import TWO_PI, correlated, forced_ou

pytestmark = pytest.mark.filterwarnings("ignore:The (grid|box)")

SQUARE_ROOT = pfp.PeriodicSDE(
    lambda t, x: 0.3 - x + 0.1 * jnp.sin(t),
    lambda t, x: jnp.sqrt(x),
    TWO_PI,
    1,
    axes={0: pfp.Walls(0, math.inf)},
)
TORUS = pfp.PeriodicSDE(
    lambda t, x: [1 + jnp.sin(t - x[0]), jnp.sin(x[0] - x[1])],
    [[1.0, 0], [0.5, 0.8]],
    TWO_PI,
    2,
    axes={0: pfp.Circle(0, TWO_PI), 1: pfp.Circle(0, TWO_PI)},
)
SPACE = pfp.models.linear(
    [[-1, 0.5, 0], [-0.5, -1, 0.3], [0, -0.3, -1.2]],
    lambda t: jnp.sin(t) * jnp.array([0.4, 0, 0.2]),
    1.0,
)


def noisy_data(sde, grid):
    rng = np.random.default_rng(0)
    bump = np.exp(-(grid.points**2).sum(axis=-1)) + 0.01
    values = bump * rng.uniform(0.8, 1.2, (grid.layers, *grid.shape))
    return pfp.GridDensity.from_values(grid, values, sde.period)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "grid"),
    [
        (SQUARE_ROOT, pfp.Grid([(0, 6)], 300, 24)),
        (TORUS, pfp.Grid([(0, TWO_PI)] * 2, (19, 18), 24)),
        (SPACE, pfp.Grid([(-3, 3)] * 3, (11, 11, 12), 4)),
    ],
    ids=["degenerate wall", "torus", "three dimensions"],
)
def test_solve(sde, grid):
    host = pfp.solve(sde, grid, backend="scipy")
    device = pfp.solve(sde, grid, backend="jax", elements=host.settings["elements"])
    assert device.relative_error(host) < 1e-7
    assert device.diagnostics["iterations"] < 60
    for name in ("space_error", "time_error", "error_estimate"):
        assert device.diagnostics[name] == pytest.approx(host.diagnostics[name], rel=0.02)


@pytest.mark.slow
def test_floquet_against_closed_forms():
    """On a circle the drift averages out, which leaves −n²σ²/2 ± in·speed."""
    axes = {0: pfp.Circle(0, TWO_PI)}
    sde = pfp.PeriodicSDE(lambda t, x: 0.2 + jnp.sin(t), 0.6, TWO_PI, 1, axes=axes)
    found = pfp.floquet(sde, pfp.Grid([(0, TWO_PI)], 48, 32), 4, backend="jax")
    exact = [0, -0.18 + 0.2j, -0.18 - 0.2j, -0.72 + 0.4j]
    np.testing.assert_allclose(found.exponents, exact, atol=1e-5)
    overlaps = [[(q.at(2.0) * p.at(2.0)).mean() for p in found.forward] for q in found.backward]
    np.testing.assert_allclose(np.multiply(overlaps, TWO_PI), np.eye(4), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "grid", "options"),
    [
        (TORUS, pfp.Grid([(0, TWO_PI)] * 2, (12, 9), 6), {"order": 2}),
        (correlated(), pfp.Grid([(-2, 2)] * 2, (20, 18), 6), {"span": (0, 4), "penalty": 9.0}),
        (SPACE, pfp.Grid([(-2, 2)] * 3, 16, 4), {"order": 2}),
    ],
    ids=["torus", "part of a period", "three dimensions"],
)
def test_project(sde, grid, options, monkeypatch):
    """With the same bands of frequencies, the two preconditioners are the same too."""
    monkeypatch.setattr(_preconditioners, "_peclet", lambda *_: 1.0)
    data = noisy_data(sde, grid)
    host, device = (pfp.project(sde, data, backend=name, **options) for name in ("scipy", "jax"))
    np.testing.assert_allclose(device.values, host.values, atol=1e-6 * host.values.max())
    assert device.diagnostics["iterations"] == pytest.approx(
        host.diagnostics["iterations"], rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dim"), [("solve", 1), ("solve", 3), ("project", 2), ("floquet", 2), ("grad", 1)]
)
def test_lowering_for_cuda_needs_no_host(method, dim):
    grid = pfp.Grid([(-3, 3)] * dim, 11, 4)

    def run(rate, backend):
        sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - rate * x, 1.0, TWO_PI, dim)
        given = noisy_data(sde, grid) if method == "project" else grid
        return jax.tree.leaves(
            getattr(pfp, method.replace("grad", "solve"))(sde, given, backend=backend)
        )

    def function(backend):
        if method == "grad":
            return jax.jit(jax.grad(lambda rate: run(rate, backend)[1].max()))
        return jax.jit(lambda rate: run(rate, backend))

    text = jax.export.export(function("jax"), platforms=["cuda"])(1.0).mlir_module()
    assert "callback" not in text
    assert "stablehlo.while" in text
    if dim == 1:
        assert "callback" in function("scipy").lower(1.0).as_text()


def test_the_default_on_a_gpu_is_jax(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = eqx.filter_eval_shape(pfp.solve, forced_ou(), pfp.Grid([(-5, 5)], 40, 4))
    assert found.settings["backend"] == "jax"


@pytest.mark.slow
def test_a_failure_raises_in_a_plain_call():
    sde = forced_ou()
    with pytest.raises(pfp.ConvergenceError, match="after 1 iterations"):
        pfp.project(
            sde, noisy_data(sde, pfp.Grid([(-3, 3)], 20, 4)), backend="jax", max_iterations=1
        )


def test_bad_options():
    sde, grid = forced_ou(), pfp.Grid([(-5, 5)], 40, 4)
    with pytest.raises(ValueError, match="`backend`"):
        pfp.solve(sde, grid, backend="cuda")
    with pytest.raises(ValueError, match="runs in JAX"):
        pfp.project(sde, noisy_data(sde, grid), preconditioner="jacobi", backend="scipy")
    for elements in (0, 2.5, [0, 0.7, 0.5, 1], [0, 6.28], "many"):
        with pytest.raises(ValueError, match="`elements`"):
            pfp.solve(sde, grid, elements=elements)
