import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._operator import Operator
from pfp_jax.grid_solvers import _memory


def test_fields_that_never_change_are_stored_once(monkeypatch):
    monkeypatch.setattr(_memory, "_VALUES_AT_ONCE", 100)
    sde = pfp.PeriodicSDE(lambda t, x: (t % 1 > 0.7) - x, 1.0, 1.0, 1)  # at first nothing changes
    operator, phases = Operator.of(sde, pfp.Grid([(-3, 3)], 30), 8), np.linspace(0.01, 0.99, 10)
    fields = _memory.compact_fields(sde, operator, phases)
    np.testing.assert_array_equal(fields, checked_fields(sde, operator, phases))
    assert [field.strides[0] for field in fields] == [240, 0, 240]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")
def test_a_solve_in_three_dimensions_keeps_within_its_forecast(monkeypatch):
    """With so little memory that GMRES has its shortest cycle, and with every field changing."""
    monkeypatch.setenv("PFP_MEMORY_GB", "0.11")
    noise = np.eye(3) + 0.2
    sde = pfp.PeriodicSDE(
        lambda t, x: jnp.sin(t) / 4 - x, lambda t, x: noise * (0.8 + jnp.cos(t) / 9), 2 * np.pi, 3
    )
    grid = pfp.Grid([(-3.5, 3.5)] * 3, 22, 4)
    _memory.compact_fields(sde, Operator.of(sde, grid, 8), np.zeros(1))  # imports and compiles
    tracemalloc.start()
    try:
        pfp.solve(sde, grid, elements=3, tolerance=1e-6)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / _memory.bytes_needed(grid, 24) < 1
