"""Results that have been through jit or vmap are stored like any other, or refused in our words."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from tests.io import samples

STORED = Path(__file__).parent / "format_1"
KINDS = [name for name in samples.KINDS if "network" not in name]


@pytest.mark.parametrize("name", KINDS)
def test_a_result_out_of_jit_is_stored_as_a_plain_one(name, tmp_path):
    plain = pfp.load(STORED / f"{name}.nc")
    pfp.save(jax.jit(lambda result: result)(plain), tmp_path / "u.nc")
    loaded = pfp.load(tmp_path / "u.nc")
    expected = samples.answers(name, plain)
    np.testing.assert_allclose(samples.answers(name, loaded), expected, rtol=1e-4, atol=1e-7)
    assert jax.tree.structure(loaded) == jax.tree.structure(plain)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(loaded))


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
