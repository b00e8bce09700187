"""Ways to write a model: each works, or is refused with its own cure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy import interpolate

import pfp_jax as pfp
from pfp_jax.core._coefficients import coefficients

T, X, V = sympy.symbols("t x v")
COLUMN = sympy.Matrix([V, sympy.cos(T) - X - V])
KNOTS, TABLE = np.arange(13.0), np.linspace(1, 2, 13)
STATE = np.array([1.0, 2.0])


def lambdified(expression, module="jax"):
    return sympy.lambdify((T, [X, V]), expression, module)


@pytest.mark.parametrize("drift", [COLUMN, COLUMN.T, COLUMN.tolist(), list(COLUMN)])
@pytest.mark.parametrize(
    "noise", [lambdified(sympy.Matrix([X, sympy.sqrt(2)])), sympy.Matrix([1, sympy.sqrt(2)])]
)
def test_sympy_matrices(drift, noise):
    found = coefficients(pfp.PeriodicSDE(lambdified(drift), noise, 2 * np.pi, 2), 0.0, STATE)
    np.testing.assert_allclose(found[0], [2, -2])
    np.testing.assert_allclose(found[1], [[1, 2**0.5], [2**0.5, 2]])  # a column is one noise


@pytest.mark.parametrize(
    ("drift", "cure"),
    [
        (lambda t, x: TABLE[jnp.floor(t % 12).astype(int)] - x, r"look up.*jnp\.asarray\(table\)"),
        (lambda t, x: list(TABLE)[int(t)] - x, r"look up.*jnp\.asarray\(table\)"),
        (lambda t, x: jnp.asarray(TABLE)[t // 1] - x, r"astype\(int\)"),
        (lambda t, x: interpolate.interp1d(KNOTS, TABLE)(t % 12) - x, r"jnp\.interp\(t, knots"),
        (lambda t, x: interpolate.CubicSpline(KNOTS, TABLE)(t) - x, r"jnp\.interp\(t, knots"),
        (lambda t, x: np.interp(t, KNOTS, TABLE) - x, r"jnp\.interp\(t, knots"),
        (lambdified(COLUMN, "numpy"), r'lambdify.*"jax"'),
        (sympy.lambdify((T, X, V), COLUMN, "jax"), "coordinates in one list"),
        (COLUMN, r"sympy\.lambdify"),
    ],
)
def test_code_that_jax_cannot_follow_is_told_its_cure(drift, cure):
    with pytest.raises(TypeError, match=cure):
        pfp.PeriodicSDE(drift, 1.0, 12.0, 2)


def test_one_period_of_data_is_told_to_wrap_its_time():
    sde = pfp.PeriodicSDE(lambda t, x: jnp.interp(t, KNOTS, TABLE) - x, 1.0, 12.0, 1)
    with pytest.raises(ValueError, match="write t % 12 for t"):
        pfp.solve(sde, pfp.Grid([(-5, 5)], 20, 4))


@pytest.mark.parametrize(
    "noise",
    [1j, [1, 1j], np.array([0.5 + 0.5j, 1]), jnp.array([1j, 1]), sympy.I, lambda t, x: 1j * x],
)
def test_complex_noise_is_refused(noise):
    with pytest.raises(ValueError, match="`diffusion` is complex"):
        pfp.PeriodicSDE(lambda t, x: -x, noise, 1.0, 2)


@pytest.mark.parametrize("rate", [-1 + 2j, np.array(-1 + 2j), jnp.array(-1 + 2j)])
def test_a_complex_parameter_keeps_both_parts(rate):
    def drift(rate, t, x):
        change = rate * (x[0] + 1j * x[1])
        return change.real, change.imag

    sde = pfp.PeriodicSDE(jax.tree_util.Partial(drift, rate), 1.0, 1.0, 2)
    for dtype in (np.float32, np.float64):
        np.testing.assert_allclose(coefficients(sde, 0.0, STATE, dtype=dtype)[0], [-5, 0])
