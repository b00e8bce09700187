import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import pfp_jax as pfp
from pfp_jax.core._boundaries import Edge
from pfp_jax.discretisation._operator import JaxOperator, Operator, SciPyOperator
from tests.truths import TWO_PI, forced_ou, forced_ou_density, slope


def residual(sde, grid, exact, **options):
    matrix = pfp.fokker_planck_matrix(sde, grid, **options)
    values = np.stack(
        [exact(k * sde.period / grid.layers, grid.points) for k in range(grid.layers)]
    )
    assert isinstance(matrix, BCOO)
    with jax.enable_x64(True):
        return np.sqrt(np.mean(np.asarray(matrix @ values.ravel()) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_order_in_space_with_cross_diffusion(dim, order):
    matrix = np.array([[-1, 0.5, 0], [-0.3, -1, 0.2], [0.1, 0, -1]])[:dim, :dim]
    noise = np.array([[1.5, 0, 0], [0.7, 1.4, 0], [-0.5, 0.5, 1.4]])[:dim, :dim]
    sde, sizes = pfp.models.linear(matrix, 0.3, noise), np.array([20, 26, 32])
    # The boxes grow so that the cells with an equation always fill the same region.
    grids = [pfp.Grid([(-2 - 2 * order / n, 2 + 2 * order / n)] * dim, n + order, 1) for n in sizes]
    errors = [residual(sde, grid, sde.exact_density, order=order) for grid in grids]
    assert slope(1 / sizes, errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "order"), [("forward-euler", 1), ("backward-euler", 1), ("crank-nicolson", 2)]
)
def test_order_in_time(scheme, order):
    layers = np.array([32, 64, 128])
    errors = [
        residual(forced_ou(), pfp.Grid([(-3, 3)], 300, n), forced_ou_density, scheme=scheme)
        for n in layers
    ]
    assert slope(1 / layers, errors) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize(
    ("scheme", "weight"), [("forward-euler", 0), ("backward-euler", 1), ("crank-nicolson", 0.5)]
)
def test_a_row_by_hand(scheme, weight):
    sde = pfp.PeriodicSDE(lambda t, x: jnp.cos(t) * x, 2.0, TWO_PI, 1)
    matrix = pfp.fokker_planck_matrix(sde, pfp.Grid([(0.5, 5.5)], 5, 2), scheme=scheme, order=2)
    with jax.enable_x64(True):
        row = np.asarray(matrix.todense())[0].reshape(2, 5)
    np.testing.assert_allclose(
        row[0, :3], (1 - weight) * np.array([2.5, -4, 0.5]) + [0, 1 / np.pi, 0]
    )
    np.testing.assert_allclose(row[1, :3], weight * np.array([1.5, -4, 3.5]) - [0, 1 / np.pi, 0])


@pytest.mark.parametrize(
    ("options", "steps", "layers"),
    [({}, 8, 8), ({"periodic": False}, 7, 8), ({"span": (0.7, 3.2)}, 3, 4)],
)
def test_shape_and_rank(options, steps, layers):
    matrix = pfp.fokker_planck_matrix(
        pfp.models.ring(), pfp.Grid([(-1, 1)] * 2, (6, 7), 8), order=2, **options
    )
    assert matrix.shape == (4 * 5 * steps, 6 * 7 * layers)
    with jax.enable_x64(True):
        assert np.linalg.matrix_rank(np.asarray(matrix.todense())) == matrix.shape[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_operators_conserve_mass_and_agree_with_their_matrices(seed):
    rng = np.random.default_rng(seed)
    dim, kinds = (
        1 + seed % 3,
        [("open", "open"), ("wall", "open"), ("wall", "wall"), ("wrap", "wrap")],
    )
    grid = pfp.Grid([(0, 1)] * dim, rng.integers(5, 13, dim))
    operator = Operator(
        grid,
        tuple(tuple(map(Edge, kinds[k])) for k in rng.integers(4, size=dim)),
        int(rng.choice([2, 4, 8])),
    )
    noise = rng.normal(size=(1, grid.cells, dim, dim))
    fields = operator.fields(
        30 * rng.normal(size=(1, grid.cells, dim)), noise @ noise.swapaxes(2, 3)
    )
    u, matrix = rng.normal(size=(1, grid.cells)), operator.matrix([field[0] for field in fields])
    np.testing.assert_allclose(operator.weights @ matrix, 0, atol=1e-9)

    def products(bound):
        return bound(u)[0], bound(u, transpose=True)[0]

    @jax.jit
    def in_jax(fields):
        assembled = operator.stencil_matrix([field[0] for field in fields])
        return *products(JaxOperator(operator, fields)), assembled(u.reshape(grid.shape)).ravel()

    expected = matrix @ u[0], u[0] @ matrix, matrix @ u[0]
    np.testing.assert_allclose(products(SciPyOperator(operator, fields)), expected[:2], atol=1e-9)
    with jax.enable_x64(True):
        np.testing.assert_allclose(in_jax(fields), expected, atol=1e-9)
