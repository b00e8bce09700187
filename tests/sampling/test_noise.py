import jax
import numpy as np
import pytest
from scipy import stats

from pfp_jax.sampling import _noise


def bits(steps, chains, hashed=True):
    """Two words for each step and chain."""
    words, salts = _noise.words((1, 2), 0, steps, 2).T[..., None], _noise.salts(0, chains)
    return list(_noise.hashed(words, salts) if hashed else words ^ salts)


def test_gaussian_is_the_box_muller_transform():
    radial = np.geomspace(1, 2**31 - 1, 10**5).astype(np.uint32) | 1
    angular = np.random.default_rng(0).integers(2**32, size=10**5, dtype=np.uint32)
    first, second = np.asarray(_noise.gaussian([radial, angular], 2), float)
    np.testing.assert_allclose(
        first**2 + second**2, -2 * np.log(radial / 2**31), rtol=3e-5, atol=1e-5
    )
    angle = (angular % 2**31 / 2**31 - 0.5) * np.pi
    np.testing.assert_allclose(np.arctan2(first, abs(second)), angle, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "matched"), [("gaussian", 6), ("three-point", 5), ("two-point", 3)]
)
def test_moments(name, matched):
    first, second = np.asarray(_noise.INCREMENTS[name](bits(1000, 1000), 2), float)
    moment = stats.norm.moment

    def error(p, q):
        spread = (moment(2 * p) * moment(2 * q) / first.size) ** 0.5
        return abs(np.mean(first**p * second**q) - moment(p) * moment(q)) / spread

    assert max(error(p, q) for p in range(matched + 1) for q in range(matched + 1 - p)) < 4
    assert matched == 6 or error(matched + 1, 0) > 20


@pytest.mark.slow
@pytest.mark.parametrize("name", _noise.INCREMENTS)
def test_chains_are_uncorrelated_but_would_not_be_without_the_hash(name):
    steps, chains = 20_000, 128

    def largest_correlation(words):
        draws = np.hstack(_noise.INCREMENTS[name](words, 2), dtype=float)
        features = [draws] if name == "two-point" else [draws, draws**2]
        return (
            max(np.abs(np.corrcoef(f.T) - np.eye(2 * chains)).max() for f in features) * steps**0.5
        )

    assert largest_correlation(bits(steps, chains)) < 5.5
    assert largest_correlation(bits(steps, chains, hashed=False)) > 50


@pytest.mark.slow
def test_sums_over_chains_are_gaussian():
    for normals in _noise.gaussian(bits(2000, 4096), 2):
        assert stats.kstest(np.sum(np.asarray(normals, float), axis=1) / 64, "norm").pvalue > 1e-3


def test_words_do_not_depend_on_how_a_run_is_cut():
    whole = _noise.words((3,), 0, 20, 11)
    np.testing.assert_array_equal(_noise.words((3,), 7, 13, 11), whole[7:])
    assert len(np.unique(whole)) == whole.size


@pytest.mark.parametrize(
    ("branch", "first", "width"), [((), 0, 2), ((1,), 2**32 - 3, 19), ((3, 0, 2**32 - 1), 77, 8)]
)
def test_a_traced_key_gives_the_same_words(branch, first, width):
    def traced(key, first):
        return _noise.words((*_noise.traced_seed_of(key), *branch), first, 50, width)

    keys = jax.random.split(jax.random.key(7), 3)
    found = jax.jit(jax.vmap(traced, (0, None)))(keys, np.uint32(first))
    plain = [_noise.words((*_noise.seed_of(key), *branch), first, 50, width) for key in keys]
    np.testing.assert_array_equal(found, plain)
