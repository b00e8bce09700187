"""Results that have been through jit or vmap are stored like any other, or refused in our words."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core._results import Record
from tests import truths
from tests.io import samples

STORED = Path(__file__).parent / "format_1"


KINDS = [
    pytest.param(name, marks=pytest.mark.slow) if "network" in name else name
    for name in samples.KINDS
]


@pytest.mark.parametrize("name", KINDS)
def test_a_result_out_of_jit_is_stored_as_a_plain_one(name, tmp_path):
    plain = pfp.load(STORED / f"{name}.nc")
    pfp.save(jax.jit(lambda result: result)(plain), tmp_path / "u.nc")
    loaded = pfp.load(tmp_path / "u.nc")
    expected = samples.answers(name, plain)
    np.testing.assert_allclose(samples.answers(name, loaded), expected, rtol=1e-4, atol=1e-7)
    assert jax.tree.structure(loaded) == jax.tree.structure(plain)
    assert list(map(type, jax.tree.leaves(loaded))) == list(map(type, jax.tree.leaves(plain)))


@pytest.mark.parametrize("name", KINDS)
def test_a_traced_result_or_a_batch_is_refused(name, tmp_path):
    plain, path = pfp.load(STORED / f"{name}.nc"), tmp_path / "u.nc"
    with pytest.raises(TypeError, match="`result` is traced"):
        jax.eval_shape(lambda result: pfp.save(result, path), plain)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plain)
    with pytest.raises(TypeError, match="`result` is a batch"):
        pfp.save(batch, path)
    assert not path.exists()
    pfp.save(jax.tree.map(lambda leaf: leaf[1], batch), path)
    assert repr(pfp.load(path)) == repr(plain)


def test_the_harmonics_of_an_array_are_stored(tmp_path):
    found = pfp.harmonics(pfp.load(STORED / "direct.nc"), lambda x: jnp.outer(x, jnp.arange(3)))
    pfp.save(found, tmp_path / "u.nc")
    assert found.amplitude.shape == (4, 1, 3)
    np.testing.assert_array_equal(pfp.load(tmp_path / "u.nc"), found)


GRID, CHOICES = pfp.Grid([(-3, 3)], 24, 8), {"dt": 0.02, "burn_in": 12.0}


def histogram(sde, key):
    return pfp.monte_carlo(sde, GRID, 4 * 10**5, key=key, **CHOICES)


def members(batch):
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(batch.values))]


@pytest.mark.slow
def test_histograms_from_vmap_merge_with_plain_and_stored_ones(tmp_path):
    sde, keys = truths.forced_ou(), jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(lambda key: histogram(sde, key)))(keys[:2])
    first, second = members(batch)
    pfp.save(second, tmp_path / "u.nc")
    parts = [first, pfp.load(tmp_path / "u.nc"), histogram(sde, keys[2])]
    merged, weights = pfp.merge(parts), [part.diagnostics["samples"] for part in parts]
    expected = np.average([part.values for part in parts], 0, weights)
    np.testing.assert_allclose(merged.values, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="twice"):
        pfp.merge([merged, second])
    with pytest.raises(TypeError, match="`results` is a batch"):
        pfp.merge(batch)
    with pytest.raises(TypeError, match="`results` is traced"):
        jax.eval_shape(pfp.merge, [first, second])

    def with_status(status):
        diagnostics = Record(**{**second.diagnostics, "status": jnp.int32(status)})
        return [first, dataclasses.replace(second, diagnostics=diagnostics)]

    with pytest.warns(pfp.AccuracyWarning, match="INACCURATE"):
        assert pfp.merge(with_status(pfp.Status.INACCURATE)).status == pfp.Status.INACCURATE
    with pytest.raises(ValueError, match="NOT_FINITE"):
        pfp.merge(with_status(pfp.Status.NOT_FINITE))


@pytest.mark.slow
def test_traced_models_are_told_apart_by_their_histograms():
    def run(noise, key):
        return histogram(pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - x, noise, 2 * np.pi, 1), key)

    keys = jax.random.split(jax.random.key(0), 3)
    first, same, other = members(jax.vmap(run)(jnp.array([1.0, 1.0, 0.6]), keys))
    with pytest.warns(pfp.AccuracyWarning, match="could not be compared"):
        merged = pfp.merge([first, same])
    np.testing.assert_allclose(merged.values, (first.values + same.values) / 2, rtol=1e-5)
    with pytest.raises(ValueError, match="differ in their model"):
        pfp.merge([first, other])
