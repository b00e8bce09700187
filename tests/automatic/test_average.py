import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import pfp_jax as pfp
from pfp_jax.sampling._ensemble import Ensemble

pytestmark = pytest.mark.slow

TAU = 2 * math.pi
VELOCITY = 0.368953  # of dθ = (1 − cos θ) dt + √0.2 dW, by quadrature


def drift(t, x, *, push):
    return [push * jnp.sin(t) - x[0], 1 - jnp.cos(x[1])]


def model(push=1.0):
    """A Gaussian of variance 1 around push · (sin t − cos t)/2, beside a tilted pendulum."""
    axes = {1: pfp.Circle(0, TAU)}
    return pfp.PeriodicSDE(Partial(drift, push=push), [2**0.5, 0.2**0.5], TAU, 2, axes=axes)


def observed(x):
    return [[x[0], x[0] ** 2], [x[0] > 1, jnp.exp(1j * x[0])]]


def exact(t, push=1.0):
    m = push * (np.sin(t) - np.cos(t)) / 2
    return np.moveaxis([[m, 1 + m**2], [stats.norm.cdf(m - 1), np.exp(1j * m - 0.5)]], -1, 0)


def run(seed=0, **options):
    return pfp.average(model(), observed, key=jax.random.key(seed), **options)


@pytest.fixture(scope="module")
def found():
    return run(tolerance=0.02)


def test_any_array_is_right_at_every_time_to_within_its_standard_error(found):
    t = np.linspace(-7, 9, 101)
    scores = np.abs(found.at(t) - exact(t)) / found.standard_error_at(t)
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6
    assert np.abs(found.at(t) - exact(t + 0.3)).max() > 8 * found.standard_error_at(t).max()
    mean = exact(np.arange(64) * TAU / 64).mean(axis=0)
    assert np.all(np.abs(found.mean - mean) < 3.5 * found.standard_error)
    assert found.at(1.0).shape == (2, 2)


def test_the_tolerance_is_met_even_by_a_mean_of_zero(found):
    assert 0.01 < found.diagnostics["relative_error"] <= 0.02
    assert 2 * found.standard_error[0, 0] < 0.02 * 0.9  # E |x| is 0.89


def test_the_velocity_around_a_circle(found):
    assert found.velocity[0] == 0
    assert abs(found.velocity[1] - VELOCITY) < 3.5 * found.velocity_standard_error[1] < 0.01


def test_the_bias_of_a_long_step_is_measured_and_removed():
    sde = pfp.PeriodicSDE(lambda t, x: -x, 2**0.5, 30.0, 1)
    a = pfp.average(sde, lambda x: x[0] ** 2, key=jax.random.key(0), dt=0.4, steps=3e7)
    h = 0.2  # Heun's chain has the variance 2h (1 − h/2)² / (1 − (1 − h + h²/2)²)
    bias = 2 * h * (1 - h / 2) ** 2 / (1 - (1 - h + h**2 / 2) ** 2) - 1
    assert a.bias == pytest.approx(bias, rel=0.35)
    assert abs(a.mean - 1) < min(2 * a.standard_error, abs(bias) / 3)


def test_a_brief_pulse_is_resolved_and_steps_end_on_its_edges():
    sde = pfp.PeriodicSDE(lambda t, x: 20 * (t % 1 < 1 / 37) - 8 * x, 0.01, 1.0, 1)
    a = pfp.average(sde, lambda x: x[0], key=jax.random.key(0))
    assert a.settings["layers"] % 37 == 0
    assert a.mean == pytest.approx(20 / 37 / 8, rel=1e-3)
    assert a.at(1 / 37) == pytest.approx(2.5 * np.expm1(-8 / 37) / np.expm1(-8), rel=1e-3)


def test_a_tolerance_that_is_missed_is_warned_of():
    with pytest.warns(pfp.AccuracyWarning, match=r"above `tolerance` = 0.001.*`steps`"):
        run(tolerance=1e-3, steps=1e6)


def test_an_infinite_expectation_is_warned_of(key):
    with pytest.warns(pfp.AccuracyWarning, match=r"Entry \[1\] of `fn` owes its mean to a few"):
        pfp.average(model(), lambda x: [x[0], 1 / x[0] ** 2], key=key, steps=1e6)


def test_runs_merge_and_go_through_files_and_figures(found, tmp_path):
    pfp.save(found, tmp_path / "a.nc")
    loaded = pfp.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(found)
    assert loaded.settings == found.settings
    np.testing.assert_array_equal(loaded.at(0.3), found.at(0.3))
    other = run(1, steps=found.settings["steps"], dt=found.settings["dt"])
    merged = pfp.merge([loaded, other])
    np.testing.assert_allclose(merged.mean, (found.mean + other.mean) / 2, atol=1e-4)
    np.testing.assert_allclose(merged.standard_error, found.standard_error / 2**0.5, rtol=0.25)
    assert len(merged.plot().axes[0].lines) == 8
    with pytest.raises(ValueError, match="seed"):
        pfp.merge([found, loaded])
    with pytest.raises(ValueError, match="differ in their model"):
        pfp.merge([found, pfp.average(model(1.001), observed, key=jax.random.key(2), steps=1e5)])


def test_an_interrupted_run_resumes_to_the_same_answer(found, tmp_path, monkeypatch):
    advance, options = Ensemble.advance, {"checkpoint": tmp_path / "c", "checkpoint_every": 0}

    def interrupted(ensemble, *arguments, **keywords):
        advance(ensemble, *arguments, **keywords)
        if ensemble.recorder is not None:
            raise KeyboardInterrupt

    monkeypatch.setattr(Ensemble, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(tolerance=0.02, **options)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="another fn"):
        pfp.average(model(), lambda x: x, key=jax.random.key(0), tolerance=0.02, **options)
    resumed = run(tolerance=0.02, **options)
    np.testing.assert_array_equal(resumed.values, found.values)
    np.testing.assert_array_equal(resumed.velocity, found.velocity)


def test_a_batch_of_parameters_under_jit_and_vmap(found, key):
    chosen = {name: found.settings[name] for name in ("dt", "burn_in", "x0", "order")}

    def one(push):
        return pfp.average(model(push), observed, key=key, steps=2e6, chains=256, **chosen)

    pushes, t = jnp.array([0.5, 2.0, jnp.nan]), np.array([0.0, 2.0])
    batch = jax.jit(jax.vmap(one))(pushes)
    assert batch.status.tolist() == [0, 0, pfp.Status.NOT_FINITE]
    for i in range(2):
        gaps = np.abs(batch.at(t)[i] - exact(t, float(pushes[i])))
        assert np.all(gaps < 4 * batch.standard_error_at(t)[i])
        assert abs(batch.velocity[i, 1] - VELOCITY) < 4 * batch.velocity_standard_error[i, 1] < 0.04
    with pytest.raises(TypeError, match="`dt` and `burn_in` must be given"):
        jax.vmap(lambda push: pfp.average(model(push), observed, key=key))(pushes)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (2.0, {}, "`fn` must be a function"),
        (lambda t, x: x, {}, "of one state"),
        (lambda x: math.sin(x[0]), {}, "cannot be traced"),
        (lambda x: x[:0], {}, "empty shape"),
        (lambda x: x[2], {}, "`fn` reads past the end of x"),
        (observed, {"tolerance": 5}, "Write 0.01 for 1%"),
        (observed, {"order": 3}, "`order`"),
    ],
)
def test_bad_arguments_are_named(fn, options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        pfp.average(model(), fn, key=key, **options)


def test_absorption_with_no_reset_is_refused(key):
    walls = pfp.Walls(-math.inf, 1.0, absorbing="high")
    with pytest.raises(ValueError, match=r"pfp\.average cannot serve absorbing walls"):
        pfp.average(pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 1, axes={0: walls}), sum, key=key)
