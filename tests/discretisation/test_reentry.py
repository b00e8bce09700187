import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.discretisation._delay import delay_matrix
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._operator import Operator
from pfp_jax.discretisation._reentry_system import ReentrySystem
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.grid_solvers._walled import Posed

ELEMENTS = Elements((0.0, 0.2, 0.45, 0.7, 1.0), jumps=False)


@pytest.mark.parametrize("lag", [0.0, 0.2, 0.37, 1.0, 2.9])
def test_a_delay_shifts_a_wave_and_keeps_any_integral(lag):
    matrix, phases = delay_matrix(ELEMENTS, np.float64(lag)), ELEMENTS.nodes
    shifted = matrix @ np.sin(2 * np.pi * phases)
    np.testing.assert_allclose(shifted, np.sin(2 * np.pi * (phases - lag)), atol=1e-6)
    np.testing.assert_allclose(ELEMENTS.quadrature @ matrix, ELEMENTS.quadrature, rtol=1e-12)


@pytest.mark.parametrize(
    "axes",
    [
        {1: pfp.Walls(-1, 1, "both", reset=0.1, refractory=0.3)},
        {0: pfp.Walls(-1, 1, "low", reset=0.1), 1: pfp.Walls(-1, 1, "high")},
    ],
    ids=["held", "mixed"],
)
def test_the_system_keeps_probability_and_its_transposes_are_exact(axes):
    def drift(t, x):
        return jnp.sin(2 * np.pi * t) + x[::-1] / 2 - x

    sde = pfp.PeriodicSDE(drift, 1.0, 1.0, 2, axes=axes)
    operator = Operator.of(sde, pfp.Grid([(-1, 1)] * 2, (12, 14)), 8)
    posed, fields = Posed(sde, operator), checked_fields(sde, operator, ELEMENTS.nodes)
    period = SciPyPeriod(operator, ELEMENTS, fields)
    system = ReentrySystem(period, posed.coefficients(ELEMENTS, fields).resets)
    u, v = np.random.default_rng(0).random((2, *fields[0].shape))
    lost, returned = (
        ELEMENTS.quadrature @ z @ operator.weights for z in (period.apply(u), system.reentry(u))
    )
    assert returned == pytest.approx(lost, rel=1e-10)

    def march(r, transpose=False):
        return system._march(r, 0 * r[0], transpose)

    for linear in (system.apply, march):
        assert np.vdot(v, linear(u)) == pytest.approx(np.vdot(linear(v, True), u), rel=1e-8)
