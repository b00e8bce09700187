import jax
import numpy as np
import pytest
from scipy import special

import pfp_jax as pfp
from tests import truths

GRID = pfp.Grid([(-3, 3)], 40, 16)


def sampled(seed, steps=10**6, sde=None, grid=GRID):
    return pfp.monte_carlo(sde or truths.forced_ou(), grid, steps, key=jax.random.key(seed))


def test_merged_histograms_are_as_good_as_one_long_run():
    parts = [sampled(0), sampled(1), sampled(2, 2 * 10**6)]
    merged = pfp.merge([pfp.merge(parts[:2]), parts[2]])
    weights = [part.diagnostics["samples"] for part in parts]
    np.testing.assert_allclose(merged.values, np.average([p.values for p in parts], 0, weights))
    noise = [result.diagnostics["relative_standard_error"] for result in (merged, parts[0])]
    assert noise[0] / noise[1] == pytest.approx(0.5, rel=0.15)
    assert 0.8 < truths.rms(truths.z_scores(merged, truths.forced_ou_density)) < 1.25
    assert merged.settings["steps"] == 4 * 10**6
    with pytest.raises(ValueError, match="twice"):
        pfp.merge([merged, parts[1]])


def test_runs_that_do_not_belong_together_are_refused():
    first = sampled(0, sde=pfp.models.double_well())
    others = {
        "differ in their model": sampled(1, sde=pfp.models.double_well(amplitude=0.30001)),
        "differ in their grid": sampled(
            1, sde=pfp.models.double_well(), grid=pfp.Grid([(-3, 2)], 40, 16)
        ),
        "twice": sampled(0, 2 * 10**6, pfp.models.double_well()),
        "must all come from": pfp.GridDensity.from_values(GRID, first.values, first.period),
    }
    for message, other in others.items():
        with pytest.raises((ValueError, TypeError), match=message):
            pfp.merge([first, other])
    with pytest.raises(TypeError, match="must all come from"):
        pfp.merge([])


@pytest.mark.slow
def test_merged_coupling_times_follow_the_closed_form():
    parts = [
        pfp.coupling_times(
            truths.forced_ou(),
            [-1.0],
            [1.0],
            pairs,
            key=jax.random.key(pairs),
            dt=0.002,
            horizon=horizon,
        )
        for pairs, horizon in ((3000, 3.0), (9000, 50.0))
    ]
    merged, t = pfp.merge(parts), np.array([0.5, 1.5, 2.9])
    np.testing.assert_allclose(
        merged.survival(t), (parts[0].survival(t) + 3 * parts[1].survival(t)) / 4
    )
    exact = special.erf(1 / np.sqrt(np.expm1(2 * t)))
    assert np.abs((merged.survival(t) - exact) / np.sqrt(exact * (1 - exact) / 12000)).max() < 3.5
    assert merged.horizon == parts[0].horizon
    assert np.isnan(merged.survival(4.0))


def test_merged_points_pool_their_errors():
    given = truths.forced_ou(), GRID, [0.0, 1.0], [[0.0], [0.5]], 10**6
    parts = [pfp.monte_carlo_at(*given, key=jax.random.key(seed)) for seed in (0, 1)]
    merged = pfp.merge(*parts)
    np.testing.assert_allclose(merged.values, (parts[0].values + parts[1].values) / 2)
    np.testing.assert_allclose(
        merged.standard_error, np.hypot(*(p.standard_error for p in parts)) / 2
    )
    noise = np.linalg.norm(merged.standard_error) / np.linalg.norm(merged.values)
    assert merged.diagnostics["relative_standard_error"] == pytest.approx(noise)


def test_merged_records_give_the_histogram_of_all_their_samples():
    sde, rng = truths.forced_ou(), np.random.default_rng(0)
    times, states = rng.uniform(0, 100, 3000), rng.normal(size=3000)
    states[::100] = np.nan
    parts = [
        pfp.histogram(sde, GRID, times[s], states[s]) for s in (slice(1000), slice(1000, None))
    ]
    merged, whole = pfp.merge(parts), pfp.histogram(sde, GRID, times, states)
    np.testing.assert_allclose(merged.values, whole.values)
    assert (merged.diagnostics["samples"], merged.diagnostics["gaps"]) == (2970, 30)
    noise = [result.diagnostics["relative_standard_error"] for result in (merged, whole)]
    assert noise[0] == pytest.approx(noise[1], rel=0.1)
    with pytest.raises(ValueError, match="same record twice"):
        pfp.merge(merged, parts[0])


def test_records_on_other_clocks_are_refused():
    def record(year):
        hours = np.datetime64(f"{year}-01-01T00") + np.arange(500)
        return pfp.histogram(truths.forced_ou(), GRID, hours, np.sin(np.arange(500)), unit="D")

    with pytest.raises(ValueError, match="same `origin`"):
        pfp.merge(record(2001), record(2002))
