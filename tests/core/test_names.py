import jax
import numpy as np
import pytest
import xarray

import pfp_jax as pfp

GRID = pfp.Grid([(-4, 4), (-5, 5)], (24, 28), 4)


def model(names):
    return pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 2, names=names)


@pytest.fixture(scope="module")
def u():
    return pfp.solve(model(["position", "θ (rad)"]), GRID)


def test_names_reach_xarray_and_plots_and_follow_a_marginal(u):
    assert u.to_xarray().dims == ("t", "position", "θ (rad)")
    assert u.marginal([1, 0]).to_xarray().dims == ("t", "θ (rad)", "position")
    assert u.marginal(1).plot(0.0).axes[0].get_xlabel() == "θ (rad)"
    assert jax.tree.map(lambda a: a, u).plot().axes[0].get_xlabel() == "position"


@pytest.mark.parametrize(
    ("names", "stored"),
    [(("a", "b"), ("a", "b")), (("x1", "x0"), ("x1", "x0")), (("density", "b"), ("x0", "x1"))],
)
def test_a_file_has_the_names_that_it_can_and_opens_whole(names, stored, tmp_path):
    u = pfp.solve(model(names), GRID)
    pfp.save(u, tmp_path / "u.nc")
    assert xarray.load_dataset(tmp_path / "u.nc")["density"].dims == ("t", *stored)
    again = pfp.load(tmp_path / "u.nc")
    assert again.settings["names"] == names
    assert np.array_equal(again.values, u.values)


@pytest.mark.parametrize("names", ["xv", ["x"], ["x", "x"], ["t", "v"], ["m/s", "v"], [0, 1], 2])
def test_bad_names_are_refused(names):
    with pytest.raises(ValueError, match="`names`"):
        model(names)
