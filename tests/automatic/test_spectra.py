import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.automatic import _spectra

pytestmark = pytest.mark.slow

TAU = 2 * math.pi


def ornstein_uhlenbeck():
    return pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - 0.5 * x, 1.0, TAU, 1)


def four_dimensions(t, x):
    """A phase that diffuses at the rate 0.3 as it turns, an oscillator with noise in its velocity
    alone that decays at the rate 0.5, and a fast coordinate. All die within the period."""
    return [1.2 + jnp.cos(t), x[2], -2 * x[1] - x[2] + jnp.sin(t), x[1] - 3 * x[3]]


@pytest.fixture(scope="module")
def from_paths():
    noise, axes = [0.6**0.5, 0, 1, 1], {0: pfp.Circle(0, TAU)}
    sde = pfp.PeriodicSDE(four_dimensions, noise, TAU, 4, axes=axes)
    return pfp.floquet(sde, key=jax.random.key(0), modes=5, tolerance=0.04)


def test_paths_give_complex_pairs_within_their_errors(from_paths):
    turn = 1.75**0.5 - 1  # frequencies are modulo that of the forcing
    exact = np.array([0, -0.3 + 0.2j, -0.3 - 0.2j, -0.5 + turn * 1j, -0.5 - turn * 1j])
    assert from_paths.settings["parts"] > 1
    assert np.all(np.abs(from_paths.exponents - exact) <= 1.5 * from_paths.errors)
    assert np.all(from_paths.errors < 0.1 * np.abs(exact[1:]).max())
    assert from_paths.diagnostics["gap_error"] < 0.04 * from_paths.gap


def test_an_eigenfunction_from_paths_is_right_between_its_times(from_paths):
    q, ratios = from_paths.backward[1], []
    for phase in range(0, len(q.times), 3):
        t, x = q.times[phase] + 0.1, q.states[phase]
        ratios.append(q(t, x) / np.exp(1j * (x[:, 0] - t - np.sin(t))))
    assert abs(np.mean(ratios)) == pytest.approx(1, abs=0.03)
    assert np.std(ratios) < 0.15
    np.testing.assert_allclose(jax.jit(q)(t, x), q(t, x), atol=1e-3)
    np.testing.assert_allclose(from_paths.backward[0](t, x), 1)


def test_a_spectrum_from_paths_goes_through_files_and_figures(from_paths, tmp_path):
    pfp.save(from_paths, tmp_path / "s.nc")
    loaded, x = pfp.load(tmp_path / "s.nc"), np.ones((3, 2, 4))
    assert repr(loaded) == repr(from_paths)
    np.testing.assert_array_equal(loaded.backward[3](0.3, x), from_paths.backward[3](0.3, x))
    assert "gap" in loaded.plot().axes[0].get_title()
    assert len(loaded.plot(3, axes=(1, 2)).axes[0].collections[0].get_offsets()) > 100


def test_a_chosen_grid_is_widened_for_modes_that_reach_beyond_the_density(key):
    found = pfp.floquet(ornstein_uhlenbeck(), key=key, modes=6)
    errors = np.abs(found.exponents + 0.5 * np.arange(6))[1:]
    assert np.all(errors < found.errors[1:])
    assert np.all(found.errors[1:] < 1e-3 * 0.5 * np.arange(1, 6))
    assert found.plot(1).axes[0].get_xlabel() == "$x_{0}$"


def test_a_first_grid_that_is_too_coarse_is_refined_for_the_density(monkeypatch):
    monkeypatch.setattr(_spectra, "first_resolution", lambda *_: (np.array([10.0]), 12))
    found = _spectra.survey_for_paths(ornstein_uhlenbeck(), (0,), None, False)
    cells, ripples = _spectra._cells_for_density(found, {"progress": False}, most_cells=1000)
    assert 10 < cells[0] < 100
    assert ripples < 1e-3
    cells, more = _spectra._cells_for_density(found, {"progress": False}, most_cells=11)
    assert cells[0] == 10
    assert more > ripples


def test_paths_take_over_where_no_grid_is_affordable(key, monkeypatch):
    monkeypatch.setitem(_spectra._MOST_CELLS, 1, 8)
    found = pfp.floquet(ornstein_uhlenbeck(), key=key, modes=2, tolerance=0.05)
    assert found.grid is None
    assert abs(found.gap - 0.5) < 1.5 * found.errors[1] < 0.05
    with pytest.raises(pfp.TooLargeError, match="Pass a `grid`"):
        pfp.floquet(ornstein_uhlenbeck(), key=key, method="grid")


def test_what_cannot_be_done_is_named(key):
    sde = ornstein_uhlenbeck()
    with pytest.raises(TypeError, match="needs a `grid`, or else a `key`"):
        pfp.floquet(sde)
    with pytest.raises(TypeError, match=r"grid=result\.grid"):
        jax.jit(lambda key: pfp.floquet(sde, key=key))(key)
    with pytest.raises(ValueError, match="no paths are run"):
        pfp.floquet(sde, pfp.Grid([(-4, 4)], 32), method="paths")
    with pytest.raises(pfp.TooLargeError, match="too many for a grid"):
        pfp.floquet(pfp.models.coupled_oscillators(), key=key, method="grid")
