import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.neural import _log_density
from pfp_jax.neural._galerkin import galerkin_step
from pfp_jax.neural._inputs import inputs_of
from pfp_jax.neural._networks import LogDensity, RidgeNetwork
from pfp_jax.neural._normalised import evaluate
from pfp_jax.neural._pool import Pool
from pfp_jax.neural._proposal import fit_proposal
from pfp_jax.neural._tilt import _matched
from pfp_jax.neural._units import Units
from tests import truths


@pytest.mark.slow
def test_an_error_that_the_residual_missed_is_corrected_from_the_paths(key, monkeypatch, tmp_path):
    """The trained network is made 8% too narrow in variance, behind the residual's back."""
    options, run_rounds = {"key": key, "steps": 1000, "hidden": (12,)}, _log_density.run_rounds
    kept = []

    def spoiled(*arguments):
        kept.append(kept[0] if kept else run_rounds(*arguments))
        model = kept[0].model
        precision = jnp.log(jnp.exp(model.log_precision) + 0.12 * (len(kept) - 1))
        return kept[0]._replace(model=type(model)(model.network, precision, model.inputs))

    monkeypatch.setattr(_log_density, "run_rounds", spoiled)
    sound, mended = (pfp.train(truths.forced_ou(), [(-3, 3)], **options) for _ in range(2))
    assert sound.diagnostics["correction"] < 0.01 < 0.03 < mended.diagnostics["correction"]
    # The history ends before the spoiling and the correction, so only a new look can see them.
    assert mended.diagnostics["residual"] > 1.2 * mended.history["residual"][kept[0].best]
    variance = mended.expect(lambda x: (x[0] - truths.forced_ou_mean(1.0)) ** 2, 1.0)
    assert variance == pytest.approx(0.5, rel=0.02)
    pfp.save(mended, tmp_path / "u.nc")
    np.testing.assert_array_equal(pfp.load(tmp_path / "u.nc")(1.0, [0.3]), mended(1.0, [0.3]))


def test_a_galerkin_step_removes_a_small_error_to_second_order():
    """The confining quadratic is the exact log density, and the network is all error."""
    sde, rng = pfp.PeriodicSDE(lambda t, x: -x, 2**0.5, 1.0, 1), np.random.default_rng(0)
    units = Units(np.zeros(1), np.ones(1), sde.axes)
    points = units.points(0.0, rng.normal(size=(8192, 1))).astype(np.float32)
    samples = points.reshape(32, 256, 2)
    inputs = inputs_of(sde, units, samples, [])
    pool = Pool(
        sde, units, fit_proposal(units, samples, samples[..., 0], 0, 0, rng), samples, [], rng
    )
    network = RidgeNetwork(inputs.size, (4,), 0, rng)
    network.layers[-1] *= 0.1
    model = LogDensity(network, np.zeros(1, np.float32), inputs)
    mended = galerkin_step(model, pool, 2, np.float32(1), rng)
    before, after = (np.std(evaluate(m, points) + points[:, 1] ** 2 / 2) for m in (model, mended))
    assert after < before / 20


def test_a_tilt_ignores_a_far_draw_that_has_no_weight():
    """exp(θx) moves a unit Gaussian's mean to θ."""
    x = np.random.default_rng(0).normal(size=(2**14, 1)).astype(np.float32)
    weights = np.ones(len(x))
    x[0], weights[0] = 1e4, 0
    match = _matched(x, weights, np.full((128, 1), 0.3))
    assert match.to_weights[1] @ match.by_group.mean(axis=0) == pytest.approx(0.3, abs=0.03)
