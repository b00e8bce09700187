"""The catalogue's three kinds of truth agree with one another."""

import numpy as np
import pytest

import pfp_jax as pfp
from experiments.benchmarks.catalogue import Case, by_paths, true_moments
from experiments.benchmarks.catalogue.case import Run
from experiments.benchmarks.catalogue.closed_forms import gaussian
from experiments.benchmarks.catalogue.spectral import spectral

SDE = pfp.PeriodicSDE(lambda t, x: (t % 4 < 1) - x, 1.0, 4.0, 1)


@pytest.mark.slow
def test_a_gaussian_the_spectral_solver_and_paths_agree(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    exact, solved = gaussian(SDE), spectral(SDE, (-4, 5), [0.25], fineness=8)
    x = np.linspace(-3, 4, 50)[:, None]
    np.testing.assert_allclose(solved(1.3, x), exact(1.3, x), atol=1e-4)
    assert np.abs(solved(1.3, x) - exact(1.4, x)).max() > 0.01

    truth, paths = true_moments(Case(SDE, [(-4, 5)], exact)), by_paths(SDE, Run((0,), 64, 2, 20))
    gaps = np.array([paths.mean - truth.mean, paths.deviation - truth.deviation]) / truth.deviation
    assert paths.noise / 4 < np.abs(gaps).max() < 4 * paths.noise < 0.02
