import threading

import numpy as np
import pytest
from scipy import sparse

import pfp_jax as pfp
from pfp_jax.linalg import _superlu


@pytest.mark.slow
def test_factors_are_dropped_on_the_thread_that_built_them(monkeypatch):
    """On any other thread SciPy would leak them."""
    splu, built, dropped = _superlu.linalg.splu, [], threading.Semaphore(0)

    class Watched:
        def __init__(self, *arguments, **options):
            factors = splu(*arguments, **options)
            self.solve, self.nnz = factors.solve, factors.nnz
            self.threads = [threading.get_ident()]
            built.append(self.threads)

        def __del__(self):
            self.threads.append(threading.get_ident())
            dropped.release()

    monkeypatch.setattr(_superlu.linalg, "splu", Watched)
    pfp.solve(pfp.models.ring(), pfp.Grid([(-2.4, 2.4)] * 2, 64, 2), tolerance=1e-4)
    assert len(built) > 4
    assert all(dropped.acquire(timeout=60) for _ in built)
    assert all(first == last for first, last in built)


def test_a_singular_matrix_raises_and_the_thread_goes_on():
    with pytest.raises(pfp.ConvergenceError, match="singular"):
        _superlu.factorise(sparse.csr_array(np.ones((2, 2))))
    factors = _superlu.factorise(sparse.csr_array([[2.0, 1], [0, 4]]))
    np.testing.assert_allclose(factors.solve(np.array([2.0, 5]), transpose=True), [1, 1])
