import jax
import numpy as np
import pytest
import scipy.linalg

import pfp_jax as pfp

SDE, N = pfp.models.ring(), 6
WHOLE, FINE = (pfp.Grid([(-1.5, 1.5)] * 2, N, layers) for layers in (N, 4 * N))
SPAN = np.array([N, 2 * N - 1]) * SDE.period / (4 * N)


@pytest.mark.parametrize("scheme", ["forward-euler", "backward-euler", "crank-nicolson"])
@pytest.mark.parametrize(("grid", "span", "thickness"), [(WHOLE, None, 1), (FINE, SPAN, 2)])
def test_against_dense_linear_algebra(scheme, grid, span, thickness):
    with jax.enable_x64(True):
        matrix = pfp.fokker_planck_matrix(SDE, grid, scheme=scheme, order=2, span=span).todense()
    faces = np.pad(np.zeros((N - 2 * thickness,) * 3, bool), thickness, constant_values=True)
    kernel = scipy.linalg.null_space(np.asarray(matrix))
    expected = scipy.linalg.svdvals(kernel[faces.ravel()])
    found = pfp.principal_angles(SDE, grid, thickness, scheme=scheme, span=span)
    np.testing.assert_allclose(np.cos(found.angles), expected, atol=1e-7)
    assert found.mean_weight == pytest.approx(expected.mean())


def test_the_kernels_dimension():
    def dimension(grid, **options):
        return pfp.principal_angles(SDE, grid, **options).diagnostics["kernel_dimension"]

    assert dimension(WHOLE) == (4 * N - 4) * N
    assert dimension(FINE, span=SPAN) == (4 * N - 4) * N + (N - 2) ** 2
    assert dimension(FINE, span=SPAN, interior_times=True) == (4 * N - 4) * N + 2 * (N - 2) ** 2
    with pytest.raises(ValueError, match="`interior_times` needs a `span`"):
        dimension(WHOLE, interior_times=True)
    with pytest.raises(pfp.TooLargeError):
        dimension(pfp.Grid([(-2, 2)] * 2, 200, 40))


@pytest.mark.slow
def test_given_values_can_be_projected():
    grid = pfp.Grid([(-2.2, 2.2)] * 2, 40, 24)
    exact = pfp.solve(SDE, grid)
    noisy = exact.values + 1e-3 * np.random.default_rng(0).standard_normal(exact.values.shape)
    given = pfp.GridDensity.from_values(grid, noisy, SDE.period)
    assert given(0.0, grid.points[3, 4]) == pytest.approx(noisy[0, 3, 4])
    assert pfp.project(SDE, given).relative_error(exact) < given.relative_error(exact)
    with pytest.raises(ValueError, match="`values` must be finite and of shape"):
        pfp.GridDensity.from_values(grid, noisy[0], SDE.period)
