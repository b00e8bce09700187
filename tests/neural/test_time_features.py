import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.neural._time_features import jumps_and_fast_harmonics
from tests.truths import TWO_PI


@pytest.mark.parametrize(
    ("forcing", "jumps", "fast"),
    [
        (lambda t: jnp.sin(t) + jnp.cos(3 * t), [], ()),
        (lambda t: jnp.exp(200 * jnp.cos(t) - 200), [], ()),
        (lambda t: 1.0 * (t % TWO_PI < 0.1 * TWO_PI), [0, 0.1], ()),
        (lambda t: 1e-9 * (jnp.sin(t) + jnp.sin(20 * t) + jnp.cos(21 * t) / 4), [], (20, 21)),
        (lambda t: jnp.sign(jnp.cos(t)) + jnp.sin(12 * t), [0.25, 0.75], (12,)),
    ],
)
def test_what_is_found_in_a_forcing(forcing, jumps, fast):
    sde = pfp.PeriodicSDE(lambda t, x: forcing(t) - x, 1.0, TWO_PI, 1)
    found = jumps_and_fast_harmonics(sde, np.zeros((4, 1)))
    assert found == (pytest.approx(jumps, abs=1e-6), fast)
