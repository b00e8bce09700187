import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.neural import _log_density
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
