"""The rewrite for vector units changes no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pfp_jax.sampling import _scalars
from pfp_jax.sampling._unroll import unrolled

MATRIX = np.arange(9.0).reshape(3, 3)
DENSE = np.cos(np.arange(36.0)).reshape(12, 3)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (jnp.round(x[0]), dx[0]))


@jax.custom_vjp
def doubled_gradient(x):
    return x


doubled_gradient.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))

FUNCTIONS = [
    lambda x: MATRIX @ x - x @ MATRIX + x[::-1],
    lambda x: jnp.roll(x, 1) * jnp.sum(x**2) + jnp.outer(x, x).T[1],
    lambda x: jnp.where(x > 0, jax.nn.softplus(x), x.at[1].set(2.0)),
    lambda x: jnp.concatenate([jnp.diff(x), jnp.linalg.norm(x)[None]]),
    lambda x: jnp.linalg.solve(MATRIX + 5 * jnp.eye(3), jnp.sort(x)),
    lambda x: (
        jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x) + jnp.interp(x, jnp.arange(99.0), jnp.ones(99))
    ),
    lambda x: (jnp.outer(x, x) @ MATRIX).reshape(9)[::4] + jnp.all(x > -1),
    lambda x: jnp.tanh(DENSE @ x) @ DENSE + jnp.sin(x) * straight_through(3 * x),
    lambda x: doubled_gradient(x**2) + jax.random.normal(jax.random.key(0), (3,)),
    lambda x: x * ((x > 0) @ (x < 1)) + jnp.sum(x[:0]) + jnp.fft.fft(x).real,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_unrolling_changes_no_number_and_no_gradient(function, key):
    x = jax.random.normal(key, (2, 8, 3))

    def values(f):
        return jax.jit(jax.vmap(jax.vmap(f)))(x)

    def gradients(f):
        return jax.jit(jax.grad(lambda x: jnp.sum(jnp.sin(jax.vmap(jax.vmap(f))(x) / 10))))(x)

    close = {"rtol": 1e-4, "atol": 1e-5}
    np.testing.assert_allclose(values(unrolled(function)), values(function), **close)
    smooth = unrolled(function, differentiable=True)
    np.testing.assert_allclose(gradients(smooth), gradients(function), **close)


def operations(function):
    return str(jax.jit(jax.vmap(function)).lower(jnp.ones(4), jnp.ones(4)).as_text())


def swapped(a, b):
    return tuple(jnp.stack([a, b])[::-1] * 2)


def test_indexing_is_done_while_tracing():
    assert "concatenate" in operations(swapped)
    assert "concatenate" not in operations(unrolled(swapped))


@pytest.mark.parametrize(
    "rule", [lambda x: x, lambda x, dimensions: x[:1]], ids=["new parameter", "wrong shape"]
)
def test_a_rule_that_no_longer_fits_falls_back_to_jax(rule, monkeypatch):
    monkeypatch.setitem(_scalars.RULES, "rev", rule)
    assert "reverse" in operations(unrolled(swapped))
    np.testing.assert_array_equal(unrolled(swapped)(1.0, 2.0), [4, 2])


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_vectorised_sines_are_right_to_rounding(name):
    x = (np.geomspace(1e-8, 1e4, 5000) * (-1) ** np.arange(5000)).astype(np.float32)
    exact, found = getattr(np, name)(x.astype(float)), jax.jit(unrolled(getattr(jnp, name)))(x)
    np.testing.assert_allclose(found, exact, rtol=0, atol=4e-7)
    np.testing.assert_allclose(found[abs(x) < 1], exact[abs(x) < 1], rtol=4e-7)
