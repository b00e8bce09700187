import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling._steps import Stepper
from tests.truths import slope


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


@pytest.mark.slow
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
