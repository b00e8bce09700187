import gc
import os

import jax
import matplotlib
import pytest

from tests.compiling import optimise_less

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def _compile_less(tmp_path_factory):
    """Workers and subprocesses share what they compile."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_configure():
    optimise_less()
    # For workers and subprocesses: BLAS's idle threads spin, on cores that other tests need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_runtest_logfinish():
    """What outlives a test is in JAX's caches: millions of objects, not worth searching again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def key():
    return jax.random.key(0)
