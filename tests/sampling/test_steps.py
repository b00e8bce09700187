import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling._steps import Stepper
from pfp_jax.sampling._unroll import unrolled
from tests.truths import slope

MATRIX = np.arange(9.0).reshape(3, 3)


def drift(t, x):
    return jnp.array([jnp.sin(t + x[1]) - x[0], x[0] ** 2 - x[1]])


NOISES = {
    "additive": lambda t, x: jnp.array([[1 + jnp.sin(t), 0.2], [0.0, 0.7]]),
    "non-commuting": lambda t, x: jnp.array(
        [[jnp.cos(x[1]), 0.3 * x[0]], [jnp.sin(x[0] + t), 1.0]]
    ),
}


def observable(t, x):
    return jnp.exp(x[0] / 2) * jnp.cos(x[1])


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2)])
def test_weak_order(scheme, order, noise):
    """A step's mean, by quadrature, against the generator's Taylor series (one order more)."""
    sde, stepper = pfp.PeriodicSDE(drift, NOISES[noise], 2 * np.pi, 2), Stepper(scheme, "gaussian")

    def generate(f):
        return lambda t, x: (
            jax.grad(f)(t, x)
            + sde.drift(t, x) @ jax.grad(f, 1)(t, x)
            + jnp.sum(sde.covariance(t, x) * jax.hessian(f, 1)(t, x)) / 2
        )

    with jax.enable_x64(True):
        t, x, steps = jnp.asarray(0.4), jnp.array([0.5, -0.3]), np.array([0.004, 0.002, 0.001])
        once, twice = (
            jax.jit(f)(t, x) for f in (generate(observable), generate(generate(observable)))
        )
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        draws = np.array(list(itertools.product(nodes, nodes, [-1.0, 1.0])))[
            :, : 2 + stepper._signs(sde)
        ]
        shares = np.prod(list(itertools.product(weights, weights, [1, 1])), axis=1)
        after = jax.jit(
            jax.vmap(lambda dt, xi: observable(t, stepper(sde, t, dt, x, list(xi))), (None, 0))
        )
        errors = [
            abs(
                np.average(after(dt, draws), weights=shares)
                - observable(t, x)
                - dt * once
                - dt**2 / 2 * twice
            )
            for dt in steps
        ]
    assert slope(steps, errors) == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: MATRIX @ x - x @ MATRIX + x[::-1],
        lambda x: jnp.roll(x, 1) * jnp.sum(x**2) + jnp.outer(x, x).T[1],
        lambda x: jnp.where(x > 0, jax.nn.softplus(x), x.at[1].set(2.0)),
        lambda x: jnp.concatenate([jnp.diff(x), jnp.linalg.norm(x)[None]]),
        lambda x: jnp.linalg.solve(MATRIX + 5 * jnp.eye(3), jnp.sort(x)),
        lambda x: (
            jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)
            + jnp.interp(x, jnp.arange(99.0), jnp.ones(99))
        ),
        lambda x: (jnp.outer(x, x) @ MATRIX).reshape(9)[::4] + jnp.all(x > -1),
    ],
)
def test_unrolling_changes_no_number(function, key):
    x = jax.random.normal(key, (16, 3))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(unrolled(function)))(x),
        jax.jit(jax.vmap(function))(x),
        rtol=1e-4,
        atol=1e-5,
    )


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_vectorised_sines_are_right_to_rounding(name):
    x = (np.geomspace(1e-8, 1e4, 5000) * (-1) ** np.arange(5000)).astype(np.float32)
    exact, found = getattr(np, name)(x.astype(float)), jax.jit(unrolled(getattr(jnp, name)))(x)
    np.testing.assert_allclose(found, exact, rtol=0, atol=4e-7)
    np.testing.assert_allclose(found[abs(x) < 1], exact[abs(x) < 1], rtol=4e-7)
