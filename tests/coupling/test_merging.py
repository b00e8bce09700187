"""Runs with custom kernels pool, and resume, only if the kernels are the same."""

import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._results import Record
from pfp_jax.coupling import Mixture, _signatures, independent, reflection, synchronous
from tests.truths import forced_ou

pytestmark = pytest.mark.slow
SDE, STARTS = forced_ou(), [np.array([[-1.0]]), np.array([[1.0]])]


def run(seed, kernel, **options):
    options |= {"key": jax.random.key(seed), "coupling": kernel, "dt": 0.01, "horizon": 5.0}
    return pfp.coupling_times(SDE, [-1.0], [1.0], 200, progress=False, **options)


def closing_over(distance):
    return lambda *arguments: Mixture(independent, distance)(*arguments)


def test_kernels_are_told_apart_by_what_they_do():
    kernels = [
        Mixture(independent),
        Mixture(independent, 2.001),
        Mixture(synchronous),
        Mixture(reflection),
        closing_over(2.0),
        closing_over(2.1),
    ]
    region = jax.tree.map(jnp.asarray, _signatures.region_of(SDE, STARTS))
    signature = functools.partial(_signatures.kernel_signature, SDE, region=region)
    found = [signature(kernel) for kernel in kernels]
    same = [[_signatures.same_kernel(a, b) for a in found] for b in found]
    np.testing.assert_array_equal(same, np.eye(len(kernels)))
    assert _signatures.same_kernel(signature(closing_over(2.0)), found[4])


def test_models_are_told_apart_whether_traced_or_not():
    def signature(amplitude, noise, axes=None):
        sde = pfp.PeriodicSDE(
            lambda t, x: x - x**3 + amplitude * jnp.sin(t), noise, 2 * np.pi, 1, axes=axes
        )
        return _signatures.model_signature(sde, _signatures.region_of(sde, STARTS))

    plain = signature(0.3, 0.7)
    traced = jax.vmap(signature)(
        *jnp.array([(0.3, 0.7), (0.303, 0.7), (-0.3, 0.7), (0.3, 0.701)]).T
    )
    assert [_signatures.same_model(plain, one) for one in traced] == [True, False, False, False]
    assert not _signatures.same_model(plain, signature(0.3, 0.7, {0: pfp.Walls(-99, 99)}))


def test_only_the_same_custom_kernel_merges_or_resumes(tmp_path):
    script = (
        "from tests.coupling.test_merging import *;"
        "pfp.save(run(1, Mixture(independent, 2.0)), sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path / "times.nc"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    first = run(0, Mixture(independent, np.array(2.0)), checkpoint=tmp_path / "run")
    batch = jax.vmap(lambda distance: run(2, Mixture(independent, distance)))(jnp.array([2.0, 3.0]))
    same, other = (jax.tree.map(lambda a, i=i: a[i], batch) for i in range(2))
    merged = pfp.merge(first, pfp.load(tmp_path / "times.nc"), same)
    assert len(merged.times) == 600
    with pytest.raises(ValueError, match="custom kernels"):
        pfp.merge(first, other)
    with pytest.raises(ValueError, match="made with a `coupling` kernel"):
        run(0, Mixture(independent, np.array(3.0)), checkpoint=tmp_path / "run")

    unsigned = {name: value for name, value in first.settings.items() if "signature" not in name}
    earlier_release = dataclasses.replace(first, settings=Record(**unsigned))
    with pytest.warns(UserWarning, match="pooled on trust"):
        assert len(pfp.merge(earlier_release, same).times) == 400
