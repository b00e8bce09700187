import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pfp_jax as pfp
from pfp_jax.coupling import _batch, _schedule
from tests.truths import TWO_PI, forced_ou, forced_ou_mean

STIFFNESS = pfp.models.linear(lambda t: -(0.5 + 0.4 * jnp.cos(t)), 0.0, 1.0)


def exact_survival(t, t0=0.0):
    """Under reflection the gap, here 2 at first, is a Brownian motion in a changed time."""
    s = np.linspace(0, np.max(t), 200_001)
    growth = np.exp(s + 0.8 * (np.sin(s + t0) - np.sin(t0)))
    return special.erf(
        1 / np.sqrt(2 * np.interp(t, s, integrate.cumulative_trapezoid(growth, s, initial=0)))
    )


@pytest.mark.slow
@pytest.mark.parametrize("t0", [0.0, 2.0])
def test_survival_against_its_closed_form(key, t0):
    times = pfp.coupling_times(STIFFNESS, [-1.0], [1.0], pairs=10**5, key=key, t0=t0)
    t = np.linspace(0.5, 12, 24)

    def worst(exact):
        return np.max(np.abs(times.survival(t) - exact) / np.sqrt(exact * (1 - exact) / 10**5))

    assert worst(exact_survival(t, t0)) < 4
    assert worst(exact_survival(t, 2 - t0)) > 20
    assert times.diagnostics["efficiency"] > 0.8


@pytest.mark.slow
def test_splitting_recovers_the_rate_and_the_prefactor(key):
    times = pfp.coupling_times(STIFFNESS, [-1.0], [1.0], pairs=8192, key=key, splitting=True)
    assert 1e-13 < times.survival(times.horizon) <= 1e-12
    assert times.weights.sum() == pytest.approx(1)
    t = np.linspace(1, times.horizon, 30)
    lower, upper = times.band(t)
    assert (
        np.max(np.abs(np.log(times.survival(t) / exact_survival(t))) / np.log(upper / lower)) < 0.9
    )
    # Each of the 40 halvings adds a variance of about 1/pairs, which 32 groups measure to 13%.
    assert 0.7 < np.log(upper[-1] / lower[-1]) / (4 * (40 / 8192) ** 0.5) < 2
    fit = pfp.fit_rate(times)
    assert fit.rate == pytest.approx(0.5, rel=0.01)
    late = np.linspace(4 * TWO_PI, 5 * TWO_PI)
    np.testing.assert_allclose(
        fit.prefactor(late), exact_survival(late) * np.exp(late / 2), rtol=0.08
    )


def test_a_start_from_the_periodic_measure(key):
    times = pfp.coupling_times(forced_ou(), [1.0], pairs=20_000, key=key, t0=2.0)
    y = stats.norm(forced_ou_mean(2.0), 0.5**0.5).ppf((np.arange(2000) + 0.5) / 2000)
    for t in (0.3, 1.0, 3.0):
        exact = special.erf(np.abs(1 - y) / 2 / math.sqrt(math.expm1(2 * t))).mean()
        assert times.survival(t) == pytest.approx(exact, abs=4 * (exact / 20_000) ** 0.5)


@pytest.mark.slow
def test_many_cohorts_share_no_noise(key, monkeypatch):
    for module in (_batch, _schedule):
        monkeypatch.setattr(module, "capacity", lambda: 2048)
    times = pfp.coupling_times(STIFFNESS, [-1.0], [1.0], pairs=20_001, key=key, dt=0.01)
    assert len(times.times) == 20_001
    assert len(np.unique(times.times[-50:])) > 40
    assert times.survival(3.0) == pytest.approx(exact_survival(3.0), abs=0.01)


def test_censoring(key):
    times = pfp.coupling_times(STIFFNESS, [-1.0], [1.0], pairs=10**4, key=key, horizon=2.0)
    assert times.censored.mean() == pytest.approx(exact_survival(2.0), abs=0.02)
    assert times.survival(times.horizon) == pytest.approx(times.censored.mean())
    assert np.all(times.times[times.censored] == times.horizon)
    assert np.isnan(times.survival(3.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "x0", "y0", "gap"),
    [
        (
            pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1, axes={0: pfp.Walls(0, math.pi)}),
            [0.0],
            [3.0],
            0.5,
        ),
        (
            pfp.PeriodicSDE(
                lambda t, x: jnp.sin(t), 1.0, TWO_PI, 1, axes={0: pfp.Circle(0, TWO_PI)}
            ),
            [0.0],
            [3.0],
            0.5,
        ),
        (
            pfp.PeriodicSDE(
                lambda t, x: 2 - x,
                lambda t, x: jnp.sqrt(x),
                1.0,
                1,
                axes={0: pfp.Walls(0, math.inf)},
            ),
            [0.0],
            [4.0],
            1.0,
        ),
        (pfp.models.linear(-np.eye(5), 0.0, np.eye(5) + 0.3, 1.0), np.ones(5), np.arange(5), 1.0),
    ],
    ids=["walls", "circle", "square-root noise", "5-D"],
)
def test_reflection_attains_the_gap(key, sde, x0, y0, gap):
    fit = pfp.fit_rate(
        pfp.coupling_times(sde, x0, y0, pairs=1024, key=key, splitting=True, depth=1e-8, dt=0.005)
    )
    assert abs(fit.rate - gap) < 4 * fit.diagnostics["standard_error"] < 0.1 * gap


@pytest.mark.slow
@pytest.mark.parametrize(
    "coupling",
    ["independent", "synchronous", "maximal", pfp.coupling.Mixture(pfp.coupling.reflection)],
)
def test_no_coupling_beats_the_total_variation(key, coupling):
    times = pfp.coupling_times(
        STIFFNESS, [-1.0], [1.0], pairs=10**4, key=key, coupling=coupling, dt=0.005
    )
    t = np.linspace(0.5, 8, 16)
    assert np.all(times.survival(t) > exact_survival(t) - 4 * np.sqrt(exact_survival(t) / 10**4))
    assert not times.censored.any()


@pytest.mark.slow
def test_the_key_decides_the_times():
    first, again, other = (
        pfp.coupling_times(STIFFNESS, [-1.0], [1.0], 500, key=jax.random.key(k)).times
        for k in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("noise", [[0, 1], [[1], [2]], [[1, 1], [2, 2]]])
def test_degenerate_noise_is_refused(key, noise):
    with pytest.raises(ValueError, match=r"degenerate.*pfp\.floquet"):
        pfp.coupling_times(pfp.PeriodicSDE(lambda t, x: -x, noise, 1.0, 2), [0, 0], [1, 1], key=key)


@pytest.mark.slow
def test_pairs_that_never_meet_end_the_run(key):
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1, axes={0: pfp.Circle(0, 4)})
    with pytest.raises(pfp.ConvergenceError, match="Only 0 of 128 trial pairs met"):
        pfp.coupling_times(sde, [0.0], [2.0], key=key, coupling="synchronous")


@pytest.mark.slow
def test_pairs_that_blow_up_count_as_never_meeting(key):
    leaky = pfp.PeriodicSDE(lambda t, x: x**3 - x, 0.45, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning, match="blew up"):
        times = pfp.coupling_times(leaky, [-0.6], [0.6], 2000, key=key, dt=0.01)
    assert times.censored.sum() == times.diagnostics["blown_up"] > 0


@pytest.mark.parametrize(
    "options",
    [
        {"y0": [-1.0]},
        {"x0": [0, 0]},
        {"pairs": 0},
        {"coupling": "x"},
        {"switch": 0},
        {"horizon": math.inf},
        {"depth": 2},
    ],
    ids=str,
)
def test_bad_arguments_are_named(key, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pfp.coupling_times(STIFFNESS, **{"x0": [-1.0], "y0": [1.0], "key": key} | options)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda sde, t, dt, x, y, noise: np.sin(x), "`coupling` cannot be traced"),
        (lambda sde, t, dt, x, y, noise: (x, y, False), "`coupling` must return"),
    ],
)
def test_a_faulty_kernel_is_named(key, kernel, message):
    with pytest.raises(TypeError, match=message):
        pfp.coupling_times(STIFFNESS, [-1.0], [1.0], key=key, coupling=kernel)


@pytest.mark.slow
def test_a_given_burn_in_is_kept_and_checked(key):
    slow = pfp.PeriodicSDE(lambda t, x: -0.1 * x, 1.0, 1.0, 1)
    options = {"pairs": 100, "key": key, "dt": 0.01, "horizon": 5.0, "burn_in": 3.0}
    with pytest.warns(pfp.AccuracyWarning, match=r"have not mixed.*raise `burn_in`"):
        assert pfp.coupling_times(slow, [0.0], **options).settings["burn_in"] == 3
    with pytest.raises(ValueError, match="`burn_in` has no effect"):
        pfp.coupling_times(slow, [0.0], [1.0], **options)
