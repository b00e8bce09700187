import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pfp_jax.linalg._block_tridiagonal import BlockTridiagonal
from pfp_jax.linalg._geometric_multigrid import GeometricMultigrid
from pfp_jax.linalg._ritz import ritz_pair
from pfp_jax.linalg._small_factors import DenseLU, Tridiagonal
from pfp_jax.linalg._stencil_matrix import StencilMatrix


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def dense(entries, offsets, wraps):
    shape = entries.shape[1:]
    matrix = np.zeros(shape * 2, entries.dtype)
    for entry, offset in zip(entries, offsets, strict=True):
        for cell in np.ndindex(shape):
            other = np.add(cell, offset)
            if np.all(wraps | ((other >= 0) & (other < shape))):
                matrix[(*cell, *other % shape)] += entry[cell]
    return matrix.reshape(entry.size, -1)


@pytest.mark.parametrize(
    ("shape", "wraps", "reach"),
    [
        ((9,), (False,), 1),
        ((11,), (True,), 2),
        ((7, 5), (True, True), 1),
        ((3, 7, 4), (True, False, False), 2),
    ],
)
def test_random_stencil_matrices_against_dense_ones(shape, wraps, reach):
    rng = np.random.default_rng(len(shape))
    drawn = rng.integers(-reach, reach + 1, (8, len(shape))).tolist()
    offsets = tuple(dict.fromkeys([(0,) * len(shape), *map(tuple, drawn)]))
    entries = rng.normal(size=(len(offsets), *shape)) + 1j * rng.normal(size=shape)
    entries[0] += 12
    plain, x = dense(entries, offsets, np.array(wraps)), rng.normal(size=(np.prod(shape), 2)) + 0j

    @jax.jit
    def products(matrix):
        factors, column = BlockTridiagonal(matrix), x[:, 0].reshape(shape)
        return (
            (matrix.T @ matrix + matrix)(column).ravel(),
            matrix.rows_as_bcoo((slice(None),) * len(shape)) @ x,
            factors.solve(jnp.asarray(x)),
            factors.solve(jnp.asarray(x[:, 0]), transpose=True),
        )

    expected = (
        (plain.T @ plain + plain) @ x[:, 0],
        plain @ x,
        np.linalg.solve(plain, x),
        np.linalg.solve(plain.T, x[:, 0]),
    )
    for found, right in zip(
        products(StencilMatrix(entries, offsets, wraps)), expected, strict=True
    ):
        np.testing.assert_allclose(found, right, atol=1e-11)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("invert", [Tridiagonal, DenseLU])
def test_small_factors_against_dense_ones(invert, wraps):
    rng, offsets = np.random.default_rng(0), ((-1,), (0,), (1,))
    entries, x = rng.normal(size=(3, 7)), rng.normal(size=7)
    plain = dense(entries, offsets, np.array([wraps]))
    both = jax.jit(lambda m: [invert(m).solve(jnp.asarray(x), flag) for flag in (False, True)])
    expected = np.linalg.solve(plain, x), np.linalg.solve(plain.T, x)
    np.testing.assert_allclose(
        both(StencilMatrix(entries, offsets, (wraps,))), expected, atol=1e-10
    )


@pytest.mark.slow
def test_multigrid_removes_smooth_and_rough_errors():
    """A shifted Laplacian with odd sizes, on which line smoothing alone would stall."""
    shape, wraps = (13, 11, 12), (True, True, True)
    offsets = ((0, 0, 0), *map(tuple, np.vstack([np.eye(3), -np.eye(3)]).astype(int).tolist()))
    entries = np.ones(shape) * np.array([6.001, *[-1] * 6])[:, None, None, None]
    matrix, start = StencilMatrix(entries, offsets, wraps), np.random.default_rng(0).random(shape)

    @jax.jit
    def iterate(matrix, error):
        cycle = GeometricMultigrid(matrix)
        return jax.lax.fori_loop(
            0, 8, lambda _, e: e - cycle.solve(matrix(e).ravel()).reshape(shape), error
        )

    assert np.abs(iterate(matrix, start)).max() < 1e-3


@pytest.mark.parametrize("near", [None, 0.1 + 0.2j])
def test_ritz_pairs_by_squaring_against_lapack(near):
    by_squaring = jax.jit(lambda matrix, size: ritz_pair(matrix, size, near))
    for seed in range(8):
        matrix, size = np.triu(np.random.default_rng(seed).normal(size=(9, 9)), -1), 1 + seed
        (value, vector), (right, other) = by_squaring(matrix, size), ritz_pair(matrix, size, near)
        assert complex(value) == pytest.approx(right, abs=1e-9)
        assert abs(np.vdot(vector, other)) == pytest.approx(1)
