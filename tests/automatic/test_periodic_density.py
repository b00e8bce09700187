import inspect
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import pfp_jax as pfp
from pfp_jax.automatic import _attempts, _budget, _grids, _histogram, _networks, _survey, _walls
from pfp_jax.neural import _sizes
from pfp_jax.sampling import _burn_in
from tests import truths
from tests.truths import TWO_PI, forced_ou, forced_ou_density


@pytest.fixture(autouse=True)
def _give_up_sooner(monkeypatch):
    monkeypatch.setattr(_survey, "_BURN_IN_STEPS", 0)
    monkeypatch.setattr(_burn_in, "_LEAST_BUDGET", 5e7)


@pytest.mark.slow
def test_it_refines_to_a_tolerance_and_reports_what_it_chose(key, tmp_path):
    loose, tight = (pfp.periodic_density(forced_ou(), key=key, tolerance=t) for t in (0.01, 1e-5))
    assert tight.relative_error(forced_ou_density) < 1e-5 < loose.relative_error(forced_ou_density)
    assert tight.settings["bounds"][0][1] > loose.settings["bounds"][0][1]
    assert tight.settings["attempts"][-1]["error_estimate"] == tight.diagnostics["error_estimate"]
    fourth = loose.expect(lambda x: (x[0] + 0.5) ** 4, 0.0)  # and with no warning of its tails
    assert fourth == pytest.approx(0.75, rel=0.002)
    assert all(word in repr(loose) for word in ("by direct", "box: [", "burn-in", "error_estimate"))
    pfp.save(loose, tmp_path / "u.nc")
    assert repr(pfp.load(tmp_path / "u.nc")) == repr(loose)


def assert_advice_can_be_followed(message):
    ours = [*inspect.signature(pfp.periodic_density).parameters, "drift", "diffusion", "axes"]
    assert set(re.findall(r"`(\w+)`", str(message))) <= {*ours, "period"}


@pytest.mark.slow
def test_the_paths_catch_a_wrong_density(key, monkeypatch):
    wrong = pfp.solve(pfp.models.linear(noise=1.06), pfp.Grid([(-5, 5)], 64, 8))
    monkeypatch.setattr(_attempts, "_try_grids", lambda *given: given[-1].add_grid(wrong))
    with pytest.warns(pfp.AccuracyWarning) as caught:
        u = pfp.periodic_density(forced_ou(), key=key)
    assert "disagrees with independent paths" in str(caught[0].message)
    noise = 4 * u.diagnostics["path_standard_error"]
    assert u.diagnostics["error_estimate"] == pytest.approx(
        0.06, abs=noise
    )  # the deviation's error
    assert u.settings["dt"] >= 2 * u.settings["check_dt"]  # the check halved its own step


@pytest.mark.slow
def test_a_grid_that_fails_is_among_the_attempts(key, monkeypatch, tmp_path):
    solve, shapes = _grids._Solver.__call__, []

    def fail_once(solver, grid, most_work):
        shapes.append(grid.shape)
        if len(shapes) == 1:
            raise pfp.ConvergenceError("The solve did not converge. Raise `max_iterations`.")
        return solve(solver, grid, most_work)

    monkeypatch.setattr(_grids._Solver, "__call__", fail_once)
    u = pfp.periodic_density(forced_ou(), key=key)
    assert [attempt["shape"] for attempt in u.settings["attempts"]] == shapes
    failed = u.settings["attempts"][0]
    assert (failed["failure"], failed["error_estimate"]) == ("The solve did not converge.", np.inf)
    pfp.save(u, tmp_path / "u.nc")
    assert pfp.load(tmp_path / "u.nc").settings["attempts"] == u.settings["attempts"]


def _logistic(t, x):
    return 0.8 * x * (1 - x / 100)


def _proportional(size, t, x):
    return size * x


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "seed"), [(0.5, 0), (1.0, 1)])
def test_the_logistic_equation_gets_its_wall_and_its_gamma_law(noise, seed):
    sde = pfp.PeriodicSDE(_logistic, Partial(_proportional, noise), 1.0, 1)
    u = pfp.periodic_density(sde, key=jax.random.key(seed))
    exact = stats.gamma(1.6 / noise**2 - 1, scale=100 * noise**2 / 1.6)
    assert u.settings["added_walls"] == ((0, 0, math.inf),)
    assert u.expect(lambda x: x[0], 0.0) == pytest.approx(exact.mean(), rel=0.002)
    assert u.expect(lambda x: x[0] < 20, 0.0) == pytest.approx(exact.cdf(20), abs=0.001)


@pytest.mark.parametrize(
    ("drift", "noise", "start", "axes"),
    [
        (lambda t, x: x * (1 - x), lambda t, x: x * (1 - x), [0.4], (pfp.Walls(0, 1),)),
        (lambda t, x: -x, lambda t, x: x + 3, [0.4], (None,)),
        (lambda t, x: -x, lambda t, x: x, [[-1.0], [1.0]], (None,)),
        (lambda t, x: [x[1], -x[0]], lambda t, x: [x[0], 1], [1.0, 0.0], (None, None)),
    ],
    ids=["both ends", "drift does not vanish", "starts on both sides", "pushed by another"],
)
def test_a_wall_is_added_only_where_no_path_can_cross(drift, noise, start, axes):
    sde = pfp.PeriodicSDE(drift, noise, 1.0, len(axes))
    assert _walls.with_natural_walls(sde, np.atleast_2d(start)).axes == axes


def test_a_model_that_ends_where_its_noise_does_not_is_told_its_wall(key):
    def noise(t, x):
        return [[1.0, -jnp.sqrt(x[0])]]

    with pytest.raises(pfp.ConvergenceError, match=r"axes=\{0: pfp.Walls\(0, math.inf\)") as caught:
        pfp.periodic_density(pfp.PeriodicSDE(lambda t, x: 1 - x, noise, 1.0, 1), key=key)
    assert_advice_can_be_followed(caught.value)


@pytest.mark.slow
def test_the_variance_of_a_power_law_warns(key):
    walls = {0: pfp.Walls(1, math.inf)}
    sde = pfp.PeriodicSDE(lambda t, x: -0.09 * x, Partial(_proportional, 0.3), 1.0, 1, axes=walls)
    u = pfp.periodic_density(sde, key=key)
    with pytest.warns(pfp.AccuracyWarning, match="leans on the edge.*Lower `tolerance`"):
        assert u.expect(lambda x: (x[0] - 1.5) ** 2, 0.0) < 0.7  # the truth is 0.75


@pytest.mark.slow
def test_nine_digits_on_a_line(key):
    u = pfp.periodic_density(forced_ou(), key=key, tolerance=1e-9)
    assert u.relative_error(forced_ou_density) < u.diagnostics["error_estimate"] < 1e-9


@pytest.mark.slow
def test_a_grid_that_costs_too_much_is_admitted(key, monkeypatch):
    monkeypatch.setattr(_budget, "_MEMORY", 1e7)
    with pytest.warns(pfp.AccuracyWarning, match="above `tolerance`"):
        u = pfp.periodic_density(forced_ou(), key=key, tolerance=1e-6)
    assert 1e-6 < u.relative_error(forced_ou_density) < 2 * u.diagnostics["error_estimate"]


@pytest.mark.slow
def test_networks_take_over_from_grids_and_a_histogram_from_networks(key, monkeypatch):
    """The limits are lowered until an easy model is too hard for the first two."""
    monkeypatch.setattr(_budget, "_MEMORY", 1e3)
    monkeypatch.setattr(_sizes, "_default_sizes", lambda dim: _sizes.Sizes(800, 128, (16, 16)))
    sde = truths.correlated()
    u = pfp.periodic_density(sde, key=key, tolerance=0.05)
    error = u.on_grid(pfp.Grid(u.bounds, 32, 4)).relative_error(sde.exact_density)
    assert error < u.diagnostics["error_estimate"] < 0.01  # its last round gains far more than most

    monkeypatch.setattr(_networks, "networks", lambda *_: [])
    monkeypatch.setattr(_histogram, "_STEPS", 5e7)
    monkeypatch.setattr(_histogram, "_CELLS", 900)
    v = pfp.periodic_density(sde, key=key, tolerance=0.05)
    assert v.settings["method"] == "monte-carlo"
    assert 0.3 < v.relative_error(sde.exact_density) / v.diagnostics["error_estimate"] < 1.5


def _polynomial(terms, t, x):
    return terms[0] + terms[1] * x + terms[2] * x**3 + terms[3] * jnp.sin(x) + jnp.sin(t) / 5


def model(*terms, noise=1.0):
    """One function for all, so that they share compiled code."""
    return pfp.PeriodicSDE(Partial(_polynomial, np.array(terms, float)), noise, TWO_PI, 1)


@pytest.mark.parametrize(
    ("sde", "cause"),
    [
        (model(0, 0, 0, 0), "no periodic density.*spreading or drifting along coordinate 0"),
        (model(1, 0, 0, 0), "no periodic density.*drifting"),
        (model(0, 0, 0, -1, noise=0.3), "wells without end.*pfp.Circle"),
        (model(0, 0.1, 0, 0), "blew up.*explodes"),
        (model(0, 0, 1, 0), "explode"),
        (model(0, -1, 0, 0, noise=0.0), "no noise reaches it"),
        (model(0, -1e9, 0, 0), "extremely stiff"),
    ],
    ids=["diffusing", "drifting", "washboard", "unstable", "exploding", "noiseless", "stiff"],
)
def test_a_model_without_a_density_is_refused_by_its_cause(sde, cause, key):
    with pytest.raises(pfp.ConvergenceError, match=cause) as caught:
        pfp.periodic_density(sde, key=key)
    assert_advice_can_be_followed(caught.value)


def test_other_methods_name_a_model_that_does_not_confine(key):
    with pytest.raises(pfp.ConvergenceError, match="no periodic density"):
        pfp.train(model(0, 0, 0, 0), [(-3, 3)], key=key)
    with pytest.warns(pfp.AccuracyWarning, match="no periodic density"):
        pfp.solve(model(0, 0, 0, -1, noise=0.3), pfp.Grid([(-math.pi, math.pi)], 128, 8))


@pytest.mark.slow
def test_slow_paths_are_not_mistaken_for_lost_ones(key):
    with pytest.warns(pfp.AccuracyWarning, match="not mixed"):
        u = pfp.periodic_density(model(0, -3e-4, 0, 0), key=key)
    assert u.expect(lambda x: x[0] ** 2, 0.0) == pytest.approx(1 / 6e-4, rel=0.005)


@pytest.mark.slow
def test_a_steep_well_far_from_the_start(key):
    sde = pfp.PeriodicSDE(lambda t, x: -((x - 1e6) ** 3), 1.0, 1.0, 1)
    exact = truths.normalised(lambda x: np.exp(-(x**4) / 2), -4, 4)
    assert pfp.periodic_density(sde, key=key).relative_error(lambda t, x: exact(t, x - 1e6)) < 1e-3


LINE = pfp.Grid([(-3, 3)], 10, 4)
HUGE = pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 21)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: pfp.periodic_density(HUGE, key=key), "at most 20 dimensions"),
        (lambda key: pfp.train(HUGE, [(-1, 1)] * 21, key=key), "at most 20 dimensions"),
        (lambda key: pfp.train(forced_ou(), [(-3, 3)], key=key, steps=1e9), "`steps`"),
        (lambda key: pfp.train(forced_ou(), [(-3, 3)], key=key, batch=1e10), "`batch`"),
        (lambda key: pfp.monte_carlo(forced_ou(), LINE, 1e20, key=key), "`steps`"),
        (lambda key: pfp.monte_carlo(forced_ou(), LINE, key=key, chains=1e12), "`chains`"),
        (lambda key: pfp.monte_carlo(forced_ou(), LINE, key=key, dt=1e-14), "`dt`"),
        (lambda key: pfp.coupling_times(forced_ou(), [0], [1], 1e13, key=key), "`pairs`"),
    ],
)
def test_a_request_beyond_the_limits_is_refused(call, message, key):
    with pytest.raises(pfp.TooLargeError, match=message):
        call(key)


@pytest.mark.parametrize(
    "options", [{"tolerance": 1}, {"tolerance": 1e-12}, {"x0": [0, 0]}], ids=str
)
def test_bad_arguments_are_named(options, key):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pfp.periodic_density(forced_ou(), key=key, **options)


def test_it_cannot_be_traced_and_says_what_can(key):
    with pytest.raises(TypeError, match=r"`sde` is traced.*pfp\.solve"):
        jax.grad(lambda noise: pfp.periodic_density(model(0, -1, 0, 0, noise=noise), key=key))(1.0)
    with pytest.raises(TypeError, match=r"`key` is traced.*pfp\.solve"):
        jax.jit(lambda key: pfp.periodic_density(forced_ou(), key=key))(key)
    with pytest.raises(TypeError, match="`x0` is traced"):
        jax.vmap(lambda x0: pfp.periodic_density(forced_ou(), key=key, x0=x0))(jnp.ones((2, 1)))


@pytest.mark.slow
def test_a_concrete_call_inside_jit_runs_at_once(key):
    at = jax.jit(lambda x: pfp.periodic_density(forced_ou(), key=key)(0.0, x))
    assert at(np.zeros(1)) == pytest.approx(forced_ou_density(0.0, [0.0]), rel=1e-3)


@pytest.mark.slow
def test_a_grid_that_leaves_the_models_domain_gives_way_to_marching(key, monkeypatch):
    monkeypatch.setattr(_grids, "_grid", lambda box, cells: pfp.Grid([(-30, 30)], 64))
    model = forced_ou()
    sde = pfp.PeriodicSDE(
        lambda t, x: model.drift(t, x) + 0 * jnp.sqrt(x + 20), model.diffusion, model.period, 1
    )
    u = pfp.periodic_density(sde, key=key)
    assert "not finite" in u.settings["attempts"][0]["failure"]
    assert u.settings["method"] == "marching"
    x = np.linspace(-3, 3, 31)[:, None]
    assert u(0.7, x) == pytest.approx(forced_ou_density(0.7, x), abs=0.005)
