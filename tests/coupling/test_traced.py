"""`coupling_times` under JAX's transformations, against the closed form of a linear model."""

import functools
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import pfp_jax as pfp
from pfp_jax import Status
from pfp_jax.core import _checks
from pfp_jax.coupling import _batch, _kernels, _tiles
from pfp_jax.sampling import _streams
from tests.coupling.test_times import STIFFNESS, exact_survival
from tests.sampling.test_accelerators import Enough, exported, loops_are_static
from tests.truths import TWO_PI, forced_ou, forced_ou_mean

KEY, PAIRS = jax.random.key(0), 5000
OPTIONS = {"dt": 0.005, "horizon": 30.0}
T = np.linspace(0.5, 4, 8)


def member(batch, index):
    return jax.tree.map(lambda a: a[index], batch)


def worst_error(survival, exact, pairs=PAIRS):
    """In standard errors."""
    return np.max(np.abs(survival - exact) / np.sqrt(exact * (1 - exact) / pairs))


def relaxing(rate, period=1.0, noise=1.0):
    return pfp.PeriodicSDE(lambda t, x: jnp.sin(TWO_PI * t / period) - rate * x, noise, period, 1)


def relaxing_survival(t, rate=1.0, gap=2.0):
    return special.erf(gap / 2 * np.sqrt(rate / np.expm1(2 * rate * t)))


@functools.cache
def sweep():
    """Members 0 and 1 differ in their keys, 2 in its model, 3 in its start, and 4 is invalid."""

    def run(key, rate, x0):
        times = pfp.coupling_times(relaxing(rate), [x0], [1.0], PAIRS, key=key, **OPTIONS)
        return times, times.survival(T)

    rates, starts = jnp.array([1, 1, 0.7, 1, 1]), jnp.array([-1, -1, -1, 0, jnp.nan])
    return jax.jit(jax.vmap(run))(jax.random.split(KEY, 5), rates, starts)


@pytest.mark.slow
def test_a_batch_over_keys_parameters_and_starts():
    batch, survival = sweep()
    exact = [relaxing_survival(T, *case) for case in ((1, 2), (1, 2), (0.7, 2), (1, 1))]
    assert worst_error(survival[:4], np.array(exact)) < 4
    assert worst_error(survival[2], exact[0]) > 8
    assert not np.array_equal(batch.times[0], batch.times[1])
    assert batch.status.tolist() == [Status.OK] * 4 + [Status.NOT_FINITE]
    assert np.isnan(survival[4]).all()
    np.testing.assert_allclose(batch.survival(T), survival, rtol=1e-5)
    np.testing.assert_allclose(member(batch, 2).survival(T), survival[2], rtol=1e-5)
    assert "batch of shape (5,)" in repr(batch)


@pytest.mark.slow
def test_members_of_a_batch_fit_plot_save_and_merge(tmp_path):
    batch = sweep()[0]
    first, second, other_model, other_start, invalid = (member(batch, i) for i in range(5))
    pfp.save(second, tmp_path / "times.nc")
    plain = pfp.coupling_times(relaxing(1.0), [-1.0], [1.0], PAIRS, key=KEY, **OPTIONS)
    assert stats.ks_2samp(plain.times, first.times).pvalue > 1e-3
    merged = pfp.merge(first, pfp.load(tmp_path / "times.nc"), plain)
    assert worst_error(merged.survival(T), relaxing_survival(T), 3 * PAIRS) < 4
    for times in (merged, first):
        fit = pfp.fit_rate(times, start=2)
        assert abs(fit.rate - 1) < 4 * fit.diagnostics["standard_error"] < 0.2
    curve = first.plot().axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), first.survival(curve.get_xdata()))
    plt.close("all")

    refused = {"model": other_model, "x0": other_start, "NOT_FINITE": invalid, "twice": first}
    for message, other in refused.items():
        with pytest.raises(ValueError, match=message):
            pfp.merge(first, other)
    for use in (pfp.fit_rate, pfp.plot.survival):
        with pytest.raises(ValueError, match="NOT_FINITE"):
            use(invalid)
    for use in (pfp.fit_rate, pfp.plot.survival, pfp.merge, lambda times: times.band(1.0)):
        with pytest.raises(TypeError, match="is a batch"):
            use(batch)
        with pytest.raises(TypeError, match="is traced"):
            jax.jit(use)(first)


@pytest.mark.slow
def test_a_fit_passes_through_jit_and_vmap():
    fit = pfp.fit_rate(member(sweep()[0], 0), start=2)
    np.testing.assert_allclose(jax.jit(pfp.RateFit.survival)(fit, T), fit.survival(T), rtol=1e-5)
    batch = jax.vmap(lambda _: fit)(jnp.arange(2))
    assert "batch of shape (2,)" in repr(batch)
    for again in (jax.jit(lambda fit: fit)(fit), member(batch, 1)):
        assert repr(again) == repr(fit)
        assert again.burn_in(1e-6) == pytest.approx(fit.burn_in(1e-6), rel=0.01)
        curve = pfp.plot.prefactor(again).axes[0].lines[1]
        np.testing.assert_allclose(curve.get_ydata(), fit.prefactor(curve.get_xdata()), rtol=1e-4)
    plt.close("all")


@pytest.mark.slow
def test_a_model_as_an_argument_with_every_time_traced():
    @jax.jit
    def run(sde, t0, dt, horizon):
        return pfp.coupling_times(sde, [-1], [1], 4 * PAIRS, key=KEY, t0=t0, dt=dt, horizon=horizon)

    times, t = run(STIFFNESS, 2.0, 0.005, 1e30), np.linspace(0.5, 12, 24)
    assert worst_error(times.survival(t), exact_survival(t, 2.0), 4 * PAIRS) < 4
    assert worst_error(times.survival(t), exact_survival(t, 0.0), 4 * PAIRS) > 20
    assert times.settings["dt"] == pytest.approx(TWO_PI / math.ceil(TWO_PI / 0.005))
    assert times.diagnostics["efficiency"] > 0.5  # about 0.1 if the survivors were not packed
    assert times.status == Status.OK

    early = run(STIFFNESS, 0.0, 0.005, 2.0)
    assert 2 <= early.horizon < 2.005
    assert early.censored.mean() == pytest.approx(exact_survival(2.0), abs=0.015)
    assert np.all(early.times[early.censored] == early.horizon)
    assert np.isnan(early.survival(2.1))
    assert run(STIFFNESS, 0.0, -1.0, 2.0).status == Status.NOT_FINITE
    coarse = run(STIFFNESS, 0.0, 0.5, 30.0)
    assert coarse.status == Status.INACCURATE
    with pytest.warns(pfp.AccuracyWarning, match="status INACCURATE"):
        pfp.fit_rate(coarse, start=0)


@pytest.mark.slow
def test_a_batch_over_periods_and_switches():
    def run(period, switch):
        sde = relaxing(1.0, period)
        return pfp.coupling_times(sde, [-1], [1], 1000, key=KEY, switch=switch, **OPTIONS)

    batch = jax.vmap(run)(jnp.array([1.0, 0.5012]), jnp.array([10.0, 20.0]))
    np.testing.assert_allclose(batch.settings["dt"], [1 / 200, 0.5012 / 101], rtol=1e-6)
    assert worst_error(batch.survival(T), relaxing_survival(T), 1000) < 4


@pytest.mark.slow
def test_a_start_from_the_periodic_measure():
    @jax.jit
    def run(stiffness):
        sde = pfp.PeriodicSDE(lambda t, x: stiffness * forced_ou().drift(t, x), 1.0, TWO_PI, 1)
        return pfp.coupling_times(sde, [1.0], None, PAIRS, key=KEY, t0=2.0, **OPTIONS)

    times = run(1.0)
    y = stats.norm(forced_ou_mean(2.0), 0.5**0.5).ppf((np.arange(2000) + 0.5) / 2000)
    exact = relaxing_survival(T[:, None], gap=np.abs(1 - y)).mean(axis=1)
    assert worst_error(times.survival(T), exact) < 4
    assert (times.status, run(0.01).status) == (Status.OK, Status.INACCURATE)


@pytest.mark.slow
def test_noise_that_depends_on_the_state_between_walls():
    walls = {0: pfp.Walls(0, math.inf)}
    sde = pfp.PeriodicSDE(lambda t, x: 2 - x, lambda t, x: jnp.sqrt(x), 1.0, 1, axes=walls)

    def run(x0):
        return pfp.coupling_times(sde, x0, [4.0], 3000, key=jax.random.key(1), **OPTIONS)

    batch = jax.vmap(run)(jnp.array([[0.5], [-0.5]]))
    assert batch.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert stats.ks_2samp(batch.times[0], run([0.5]).times).pvalue > 1e-3


@pytest.mark.slow
def test_the_status_says_what_a_plain_call_would_raise():
    def status(frequency, cubic, mixing, offset):
        def drift(t, x):
            return jnp.sin(frequency * t) - (x - offset) + cubic * x**3

        sde = pfp.PeriodicSDE(drift, jnp.array([[1, mixing], [mixing, 1]]), TWO_PI, 2)
        starts = offset + jnp.array([[0.5, 0], [-0.5, 0]])
        return pfp.coupling_times(sde, *starts, 500, key=KEY, dt=0.01, horizon=5.0).status

    cases = {
        (1, 0, 0.3, 0): Status.OK,
        (1.1, 0, 0.3, 0): Status.NOT_PERIODIC,
        (1, 0.15, 0.3, 0): Status.INACCURATE,
        (1, 100, 0.3, 0): Status.NOT_FINITE,
        (1, 0, 1, 0): Status.NOT_CONVERGED,
        (1, 0, 0.3, 1e5): Status.INACCURATE,
    }
    assert jax.vmap(status)(*jnp.array(list(cases)).T).tolist() == list(cases.values())


def call(rate=1.0, key=KEY, **options):
    return pfp.coupling_times(relaxing(rate), [-1], [1], key=key, **{"pairs": 512} | options).times


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`dt` and `horizon` must be given"),
        ({"dt": 0.01}, "^`horizon` must be given"),
        (OPTIONS | {"splitting": True}, "`splitting` cannot"),
        (OPTIONS | {"checkpoint": "run"}, "`checkpoint` cannot"),
    ],
)
def test_what_cannot_be_traced_is_named(options, message):
    for argument, value in (("rate", 1.0), ("key", KEY)):
        with pytest.raises(TypeError, match=message):
            jax.jit(functools.partial(call, **options))(**{argument: value})


def test_counts_and_derivatives_are_refused():
    with pytest.raises(TypeError, match="`pairs` is traced"):
        jax.jit(lambda pairs: call(pairs=pairs, **OPTIONS))(100)

    def mean(rate):
        return call(rate, **OPTIONS).mean()

    for derivative in (jax.grad(mean), jax.grad(jax.jit(mean)), jax.jit(jax.jacfwd(mean))):
        with pytest.raises(TypeError, match="no derivative"):
            derivative(1.0)


@pytest.mark.slow
def test_a_concrete_call_inside_jit_is_the_plain_one():
    np.testing.assert_allclose(jax.jit(lambda: call(dt=0.01))(), call(dt=0.01), rtol=1e-6)


@pytest.mark.slow
def test_a_traced_call_lowers_for_a_gpu_with_one_wait_a_round():
    weights = np.cos(np.arange(100.0))

    def run(key, rate):
        def drift(t, x):
            return jnp.tanh(weights @ jnp.tanh(weights * x[0])) - rate * x

        sde = pfp.PeriodicSDE(drift, 1.0, 1.0, 1)
        return pfp.coupling_times(sde, [-1], [1], 512, key=key, **OPTIONS).times

    text = exported(jax.vmap(run), "cuda", jax.random.split(KEY, 2), jnp.ones(2))
    assert loops_are_static(text).count(False) == 1 < len(loops_are_static(text))
    assert not re.search(r"[x<]f64|callback|custom_call", re.sub(r"loc\(.*", "", text))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert {"HIGHEST" in product for product in products} == {True}


@pytest.fixture
def accelerator(monkeypatch):
    """The driver lays out its pairs as for a GPU."""
    monkeypatch.setattr(_batch, "on_cpu", lambda: False)


@pytest.mark.slow
def test_a_plain_call_gives_a_gpu_one_wide_tile_and_static_loops(accelerator, monkeypatch):
    run = _streams.Stream.run

    def stop(stream, kernel, *arguments):
        if kernel is _tiles.couple_kernel:
            raise Enough(*arguments)
        return run(stream, kernel, *arguments)

    monkeypatch.setattr(_streams.Stream, "run", stop)
    with pytest.raises(Enough) as caught:
        call(pairs=10**5 * _streams.shard_count(), **OPTIONS)
    assert caught.value.args[1].states.shape == (1, 2, 2**17)
    arrays, rest = eqx.partition(caught.value.args, eqx.is_array)
    gpu, cpu = (
        loops_are_static(
            exported(lambda a: _tiles.couple_kernel(*eqx.combine(a, rest)), platform, arrays)
        )
        for platform in ("cuda", "cpu")
    )
    assert (set(gpu), set(cpu)) == ({True}, {False})


@pytest.mark.slow
def test_the_accelerators_loops_give_the_same_law(accelerator, monkeypatch):
    def choose_the_default(*arguments, cpu, default):
        return default(*arguments)

    sde = pfp.PeriodicSDE(lambda t, x: -x, lambda t, x: 1 + jnp.sin(x) / 2, 1.0, 1)
    keys, x, y = jax.random.split(KEY, 1000), jnp.zeros(1), jnp.full(1, 0.05)

    def step():
        noise = jax.vmap(functools.partial(_kernels.draw_noise, sde))(keys)
        return jax.jit(jax.vmap(lambda noise: _kernels.maximal(sde, 0.0, 0.01, x, y, noise)))(noise)

    expected = step()
    monkeypatch.setattr(jax.lax, "platform_dependent", choose_the_default)
    np.testing.assert_allclose(step().y, expected.y, atol=1e-6)
    times = pfp.coupling_times(relaxing(1.0), [-1], [1], PAIRS, key=KEY, dt=0.005, horizon=4.01)
    assert worst_error(times.survival(T), relaxing_survival(T)) < 4
    assert times.times[~times.censored].max() <= times.horizon == pytest.approx(4.01)


def test_a_devices_own_memory_is_checked(monkeypatch):
    monkeypatch.setattr(_checks, "device_memory_limit", lambda: 10**6)
    run = functools.partial(call, pairs=10**5, **OPTIONS)
    for function in (run, jax.jit(run)):
        with pytest.raises(pfp.TooLargeError, match=r"`pairs`.* on one device"):
            function(1.0)
