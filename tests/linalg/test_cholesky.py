import math

import numpy as np
import pytest
from scipy import sparse

from pfp_jax.linalg._cholesky import Cholesky, solve_together
from pfp_jax.linalg._nested_dissection import Dissection
from pfp_jax.linalg._stencil_matrix import neighbours


def positive_definite(shape, offsets, wraps, seed=0):
    columns, present = (a.reshape(len(offsets), -1) for a in neighbours(shape, offsets, wraps))
    rows = np.broadcast_to(np.arange(math.prod(shape)), columns.shape)
    entries = np.random.default_rng(seed).normal(size=(present.sum(), 2)) @ [1, 1j]
    root = sparse.csr_array((entries, (rows[present], columns[present])))
    return sparse.csr_array(root @ root.conj().T + sparse.eye_array(root.shape[0]))


STAR = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
@pytest.mark.parametrize(
    ("shape", "offsets", "wraps"),
    [
        ((200,), [(-2,), (0,), (2,)], (True,)),
        ((23, 31), STAR, (False, False)),
        ((5, 60), [*STAR, (1, 1)], (True, True)),
        ((20, 20), STAR[:3], (False, False)),
        ((7, 8, 9), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], (False, True, False)),
    ],
    ids=["circle", "box", "thin torus", "lines that never meet", "three dimensions"],
)
def test_each_matrix_solves_its_own_rows(shape, offsets, wraps, dtype, accuracy):
    matrices = [positive_definite(shape, offsets, wraps, seed) for seed in (0, 1)]
    pattern = matrices[0].nonzero()
    dissection = Dissection(*pattern, shape)
    factors = [Cholesky(dissection, matrix[pattern], dtype) for matrix in matrices]
    rhs = np.random.default_rng(2).normal(size=(3, math.prod(shape), 2)) @ [1, 1j]
    found = solve_together(factors, [1, 2], rhs)
    images = [matrices[which] @ row for which, row in zip((0, 1, 1), found, strict=True)]
    np.testing.assert_allclose(images, rhs, atol=accuracy)


def test_the_fill_grows_far_slower_than_a_band():
    def fill(size):
        pattern = positive_definite((size, size), STAR, (False, False)).nonzero()
        return Dissection(*pattern, (size, size)).fill

    assert fill(96) / fill(24) < 4**3 / 2
