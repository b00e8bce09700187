"""Marching through `periodic_density`, on a lognormal density that spans five decades.

The model is a weakly damped linear oscillator in (y, v), seen in x = exp(y).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from experiments.benchmarks.catalogue.closed_forms import gaussian
from pfp_jax.automatic import _attempts, _levels, _marches

pytestmark = pytest.mark.slow


def drift(t, z):
    return jnp.array([z[1], 4 * jnp.cos(2 * t) - z[0] - 0.1 * z[1]])


def in_exponent(t, x):
    return drift(t, [jnp.log(x[0]), x[1]]) * jnp.array([x[0], 1])


NOISE, PERIOD = [0, 0.4], np.pi
SDE = pfp.PeriodicSDE(in_exponent, NOISE, PERIOD, 2, axes={0: pfp.Walls(0, math.inf)})
NORMAL = gaussian(pfp.PeriodicSDE(drift, NOISE, PERIOD, 2))
PLANE = pfp.Grid([(-8, 8), (-9, 9)], 90).points


def moments_of_exponent(t):
    weights, y = NORMAL(t, PLANE), PLANE[..., 0]
    mean = np.average(y, weights=weights)
    return mean, np.average((y - mean) ** 2, weights=weights) ** 0.5


def only_march(survey, tolerance, budget, attempts):
    attempts.add(_marches.march(survey, tolerance, budget))


def solved(**options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_attempts, "_try_grids", only_march)
        return pfp.periodic_density(SDE, key=jax.random.key(0), x0=[1, 0], **options)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("march") / "checkpoint"


@pytest.fixture(scope="module")
def u(checkpoint):
    return solved(checkpoint=checkpoint)


def error_of(u, delay=0.0):
    x = np.stack([np.exp(PLANE[..., 0]), PLANE[..., 1]], axis=-1)
    times = np.array([0.03, 0.37, 0.71]) * PERIOD
    found = np.array([u(t + delay, x) * x[..., 0] for t in times])
    exact = np.array([NORMAL(t, PLANE) for t in times])
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def test_the_density_is_right_and_its_estimate_honest(u):
    assert isinstance(u, pfp.AdaptedDensity)
    assert error_of(u) / 2 < u.diagnostics["error_estimate"] < 0.01 < error_of(u, delay=0.02)


def test_questions_are_asked_in_the_models_own_coordinates(u):
    t = 0.4
    mean, deviation = moments_of_exponent(t)
    law = stats.lognorm(deviation, scale=np.exp(mean))
    assert u.expect(lambda x: x[0], t) == pytest.approx(law.mean(), rel=0.01)
    assert u.expect(lambda x: x[0] < 0.1, t) == pytest.approx(law.cdf(0.1), abs=0.002)
    x = law.ppf([0.1, 0.5, 0.9])
    assert u.marginal(0)(t, x[:, None]) == pytest.approx(law.pdf(x), rel=0.01)
    swing = pfp.harmonics(u, lambda x: jnp.log(x[0]), count=1).amplitude
    assert swing == pytest.approx([0, 4 / abs(-3 + 0.2j)], abs=0.005)


def test_it_goes_through_files_jit_and_plots(u, tmp_path):
    x = np.array([[0.3, 0.5], [2.0, -1.0]])
    pfp.save(u, tmp_path / "u.nc")
    again = pfp.load(tmp_path / "u.nc")
    assert repr(again) == repr(u)
    assert np.array_equal(again(0.2, x), u(0.2, x))
    assert jax.jit(lambda u, t: u(t, x))(u, 0.2) == pytest.approx(u(0.2, x), rel=1e-4)
    assert u.plot().axes


def test_it_resumes_to_the_same_answer_and_marches_no_mesh_again(u, checkpoint, monkeypatch):
    monkeypatch.delattr(_levels.Marches, "_iterate")
    again = solved(checkpoint=checkpoint)
    assert np.array_equal(again.values, u.values)
    assert again.diagnostics["work"] == u.diagnostics["work"]
    with pytest.raises(ValueError, match="tolerance"):
        solved(checkpoint=checkpoint, tolerance=0.02)


def test_a_small_budget_ends_with_the_best_that_it_has(u, monkeypatch, capsys):
    monkeypatch.setattr(_attempts, "_HISTOGRAMS_REACH", math.inf)
    with pytest.warns(pfp.AccuracyWarning, match="Raise `tolerance` or `budget`"):
        rough = solved(budget=4)
    assert rough.diagnostics["work"] < 0.8 * u.diagnostics["work"]
    assert error_of(rough) / 2 < rough.diagnostics["error_estimate"] < 1
    assert "of 4] marching on" in capsys.readouterr().err
