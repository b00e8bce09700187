"""Models that differ only in their numbers share compiled code, and no others do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._coefficients import coefficients, lifted_in_float64

X = np.array([[0.3, 1.2], [1.5, 0.7]])


def model(drift):
    return pfp.PeriodicSDE(drift, 1.0, 1.0, 2)


def form(drift):
    return jax.tree.structure(lifted_in_float64(model(drift)))


def scaled(a, t, x):
    return a * x


def with_loop(a):
    return lambda t, x: jax.lax.fori_loop(0, 2, lambda _, y: a * y, x)


FAMILIES = {
    "closure": (lambda a: lambda t, x: a * x - x**3 / a, lambda a: a * X - X**3 / a),
    "partial": (lambda a: functools.partial(scaled, a), lambda a: a * X),
    "table": (
        lambda a: lambda t, x: np.array([[a, 1], [0, 2]]) @ x,
        lambda a: X @ [[a, 0], [1, 2]],
    ),
    "branch": (lambda a: lambda t, x: jnp.where(x > 1, a, -x), lambda a: np.where(X > 1, a, -X)),
    "power": (lambda a: lambda t, x: x**a, lambda a: X**a),
    "loop": (with_loop, lambda a: a * a * X),
    "jitted": (lambda a: jax.jit(lambda t, x: a * x), lambda a: a * X),
    "indices": (
        lambda a: lambda t, x: x[np.array([a > 1, 0], int)],
        lambda a: X[:, [int(a > 1), 0]],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_model_keeps_its_own_numbers_to_the_last_digits(name):
    family, truth = FAMILIES[name]
    for a in (0.7, 1.1):
        np.testing.assert_allclose(
            coefficients(model(family(a)), 0.0, X)[0], truth(a), atol=1e-14, rtol=0
        )


@pytest.mark.parametrize("name", ["closure", "partial", "table", "branch"])
def test_a_new_number_needs_no_new_code(name):
    family, _ = FAMILIES[name]
    assert form(family(0.7)) == form(family(1.1))


def test_other_code_is_kept_apart():
    assert form(lambda t, x: x - 2.0) != form(lambda t, x: 2.0 - x)
    assert form(lambda t, x: x**2) != form(lambda t, x: x**3)
    assert form(lambda t, x: (x * x + 1) * x) != form(lambda t, x: (y := x * x + 1) * y)


def test_a_model_with_a_loop_is_not_new_at_every_call():
    sde = model(with_loop(0.7))
    assert len({jax.tree.structure(lifted_in_float64(sde)) for _ in range(2)}) == 1
