import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests import seasonal

pytestmark = pytest.mark.slow
GUESS = {"rate": 0.3, "level": 0.0, "amplitude": 0.0, "noise": 2.0}
LINEAR, RECORD = seasonal.disguised("none"), seasonal.record("none", 200, 0)


def assert_is_exact(fit, likelihood, share):
    best, errors = seasonal.maximum(likelihood)
    assert np.abs((list(fit.parameters.values()) - best) / errors).max() < share
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=4 * share)
    assert fit.aic == pytest.approx(8 - 2 * likelihood(best), abs=share)


def test_a_disguised_model_reaches_the_exact_maximum():
    record = seasonal.record("sinh", 120, 0)
    fit = pfp.fit_model(seasonal.disguised("sinh"), GUESS, *record)
    assert fit.settings["method"] == "grid"
    assert_is_exact(fit, seasonal.exact_likelihood("sinh", *record), 0.005)
    undisguised = pfp.fit_model(LINEAR, GUESS, record[0], np.arcsinh(record[1]))
    np.testing.assert_allclose(fit.residuals, undisguised.residuals, atol=0.02)


def test_a_fit_is_drawn_and_saved_with_the_quantiles_of_its_density(tmp_path, key):
    fit = pfp.fit_model(LINEAR, GUESS, *RECORD, key=key)
    assert_is_exact(fit, seasonal.exact_likelihood("none", *RECORD), 1e-4)
    pfp.save(fit, tmp_path / "fit.nc")
    loaded = pfp.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.parameters) == (repr(fit), fit.parameters)
    (rate, level, amplitude, noise), t = fit.estimates, np.linspace(0, 2 * np.pi, 49)
    mean = level + amplitude * (rate * np.sin(t) - np.cos(t)) / (1 + rate**2)
    exact = stats.norm.ppf(
        [[0.025], [0.25], [0.5], [0.75], [0.975]], mean, noise / (2 * rate) ** 0.5
    )
    np.testing.assert_allclose(loaded.quantiles[..., 0], exact, atol=0.08)  # four standard errors
    assert len(loaded.plot().axes) == 2
    plt.close("all")
    with pytest.raises(AttributeError, match="holds no code"):
        _ = loaded.sde


def test_residuals_tell_a_wrong_model_and_name_an_outlier():
    times, states = RECORD
    assert pfp.fit_model(LINEAR, GUESS, times, states).diagnostics["uniformity_p_value"] > 0.05
    with pytest.warns(pfp.AccuracyWarning, match=r"observation 7 .* all but impossible"):
        wrong = pfp.fit_model(LINEAR, GUESS, times, states + 20 * (np.arange(200) == 7)[:, None])
    assert wrong.diagnostics["uniformity_p_value"] < 1e-3


def test_a_bound_holds_and_is_named():
    with pytest.warns(pfp.AccuracyWarning, match="`bounds` of rate"):
        fit = pfp.fit_model(LINEAR, GUESS, *RECORD, bounds={"rate": (0, 0.5), "noise": (0.1, None)})
    exact = seasonal.exact_likelihood("none", *RECORD)
    best, errors = seasonal.maximum(lambda rest: exact([0.5, *rest]), (0.3, 0.8, 0.7))
    np.testing.assert_allclose(fit.estimates, [0.5, *best], atol=1e-4)
    np.testing.assert_allclose(list(fit.standard_errors.values()), [np.nan, *errors], rtol=1e-3)


def test_parameters_that_the_data_cannot_fix_are_named():
    def model(factors, unused, noise):
        return LINEAR(jnp.prod(factors), 0.3, 0.8, noise)

    with pytest.warns(pfp.AccuracyWarning, match=r"cannot fix factors\[0\], factors\[1\], unused:"):
        fit = pfp.fit_model(model, {"factors": [1, 2], "unused": 1, "noise": 1}, *RECORD)
    exact = seasonal.exact_likelihood("none", *RECORD)
    best, errors = seasonal.maximum(lambda p: exact([p[0], 0.3, 0.8, p[1]]), (1.0, 0.7))
    assert fit.parameters["factors"].prod() == pytest.approx(best[0], rel=1e-4)
    assert np.isinf(fit.standard_errors["factors"]).all()
    assert fit.standard_errors["noise"] == pytest.approx(errors[1], rel=1e-3)


def test_failures_are_named():
    with pytest.raises(pfp.ConvergenceError, match=r"stopped at rate=.*`max_iterations`"):
        pfp.fit_model(LINEAR, GUESS, *RECORD, max_iterations=1)
    with pytest.raises(ValueError, match=r"observation 1 .* impossible"):
        pfp.fit_model(LINEAR, GUESS | {"noise": 0}, *RECORD)
    with pytest.raises(ValueError, match="too few samples"):
        pfp.fit_model(LINEAR, GUESS, [0, 1, 2], [0, 1, 0])
    with pytest.raises(ValueError, match="`bounds` for rate"):
        pfp.fit_model(LINEAR, GUESS, *RECORD, bounds={"rate": (1, 2)})
    with pytest.raises(TypeError, match=r"missing .* 'level'\. Give `guess`"):
        pfp.fit_model(LINEAR, {"rate": 1}, *RECORD)
    with pytest.raises(TypeError, match="cannot differentiate"):
        pfp.fit_model(lambda rate: LINEAR(float(rate), 0, 0, 1), {"rate": 1}, *RECORD)
