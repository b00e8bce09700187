import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def key():
    return jax.random.key(0)
