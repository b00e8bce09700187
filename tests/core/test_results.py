import equinox as eqx
import jax
import numpy as np

import pfp_jax as pfp
from pfp_jax.core._results import Record
from tests.truths import forced_ou


def test_choices_stay_static_and_measurements_are_traced():
    seen = []

    def look(u):
        seen.append((u.settings["order"], u.settings["elements"], u.diagnostics["iterations"]))
        return u

    u = pfp.solve(forced_ou(), pfp.Grid([(-5, 5)], 40, 8))
    again = jax.jit(look)(u)
    assert seen[0][:2] == (8, u.settings["elements"])
    assert isinstance(seen[0][2], jax.core.Tracer)
    assert jax.tree.structure(again) == jax.tree.structure(u)
    assert again.status == u.status == pfp.Status.OK


def test_records_with_other_seeds_stack():
    records = [Record(dt=0.1, seed=(0, n), data={"seed": (n, 2**32 - 1)}) for n in (1, 2)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *records)
    assert dict(jax.tree.map(lambda a: a[1], batch)) == dict(records[1])
    assert jax.jit(lambda record: record)(records[0])["data"] == {"seed": (1, 2**32 - 1)}


def test_a_result_can_be_partitioned():
    u = pfp.solve(forced_ou(), pfp.Grid([(-5, 5)], 40, 8))
    whole = eqx.combine(*eqx.partition(u, eqx.is_inexact_array))
    assert dict(whole.diagnostics) == dict(u.diagnostics)
    slope = eqx.filter_grad(lambda u: u.expect(lambda x: 1.0, 0.0))(u)
    np.testing.assert_allclose(slope._nodal.sum(axis=0), 0.25, rtol=1e-5)
