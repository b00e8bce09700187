"""`monte_carlo` under jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling import _traced_counts
from tests import truths
from tests.truths import forced_ou, forced_ou_density, rms, z_scores

KEY, LINE = jax.random.key(0), pfp.Grid([(-4, 4)], 40, 10)
CHOICES = {"dt": 0.02, "burn_in": 20.0}


def member(batch, index):
    return jax.tree.map(lambda a: a[index], batch)


@pytest.mark.slow
def test_a_batch_of_keys_has_the_errors_that_it_states():
    def run(key):
        return pfp.monte_carlo(forced_ou(), LINE, 2e6, key=key, **CHOICES)

    batch, plain = jax.jit(jax.vmap(run))(jax.random.split(KEY, 2)), run(KEY)
    assert batch.status.tolist() == [pfp.Status.OK] * 2
    assert not np.array_equal(*batch.values)
    for histogram in (member(batch, 0), member(batch, 1)):
        assert 0.7 < rms(z_scores(histogram, forced_ou_density)) < 1.4
        assert rms(z_scores(histogram, lambda t, x: forced_ou_density(t + 0.2, x))) > 3
    found = member(batch, 0)
    for name in ("dt", "burn_in", "steps"):
        assert found.settings[name] == plain.settings[name]
    for name, tolerance in (("samples", 1e-3), ("relative_standard_error", 0.3), ("blur", 0.5)):
        assert found.diagnostics[name] == pytest.approx(plain.diagnostics[name], rel=tolerance)
    assert "status: OK" in repr(batch)
    pooled = pfp.merge(found, member(batch, 1), plain)
    assert 0.7 < rms(z_scores(pooled, forced_ou_density)) < 1.4
    assert pooled.diagnostics["samples"] == pytest.approx(6e6, rel=0.005)


@pytest.mark.slow
def test_a_batch_of_frequencies_traces_the_period():
    def run(frequency):
        sde = pfp.PeriodicSDE(
            lambda t, x: jnp.sin(frequency * t) - x, 1.0, 2 * np.pi / frequency, 1
        )
        return pfp.monte_carlo(sde, LINE, 2e6, key=KEY, x0=[40.0], **CHOICES)

    frequencies = np.array([0.3, 1.0, 2.7])
    batch = jax.vmap(run)(frequencies)
    for index, w in enumerate(frequencies):

        def exact(t, x, w=w):
            mean = (np.sin(w * t) - w * np.cos(w * t)) / (1 + w**2)
            return np.exp(-((x[..., 0] - mean) ** 2)) / np.sqrt(np.pi)

        assert 0.7 < rms(z_scores(member(batch, index), exact)) < 1.4
    np.testing.assert_allclose(batch.diagnostics["samples"], 2e6, rtol=0.005)
    # The slowest forcing has a burn-in of one period, which has no middle to compare with.
    assert batch.diagnostics["mixed"].tolist()[1:] == [True, True]


@pytest.mark.slow
def test_the_status_tells_what_a_plain_call_would_say():
    @jax.jit
    def run(cubic, linear, noise, centre, x0, period):
        def drift(t, x):
            y = x - centre
            return cubic * y**3 + linear * y + 0.05 * jnp.sin(t)

        sde = pfp.PeriodicSDE(drift, noise, period, 1)
        return pfp.monte_carlo(sde, LINE, 1e5, key=KEY, x0=x0 * jnp.ones(1), **CHOICES)

    def status(cubic=-1.0, linear=-1.0, noise=1.0, centre=0.0, x0=1.0, period=truths.TWO_PI):
        return pfp.Status(int(run(cubic, linear, noise, centre, x0, period).status)).name

    assert status() == "OK"
    assert status(x0=50.0) == "OK"  # far too steep a start for dt
    assert status(linear=1.0, noise=0.15) == "INACCURATE"  # a well that is never reached
    assert status(linear=-90.0, cubic=0.0) == "INACCURATE"  # a step that is barely stable
    assert status(centre=9.0, x0=9.0) == "INACCURATE"  # a box that misses the mass
    assert status(cubic=1.0, noise=0.4, x0=0.0) == "INACCURATE"  # some paths escape
    assert status(cubic=1.0, linear=0.0) == "NOT_CONVERGED"
    assert status(period=truths.TWO_PI * 2**25) in ("NOT_CONVERGED", "NOT_PERIODIC")
    assert status(noise=np.nan) == "NOT_FINITE"
    assert status(period=5.0) == "NOT_PERIODIC"


@pytest.mark.slow
def test_a_long_step_and_a_jump_in_the_noise_are_flagged():
    def status(rate, jump):
        sde = pfp.PeriodicSDE(lambda t, x: -rate * x, lambda t, x: 1 + jump * (x > 0), 2.0, 1)
        return pfp.monte_carlo(sde, LINE, 1e5, key=KEY, scheme="euler", **CHOICES).status

    found = jax.vmap(status)(jnp.array([1.0, 20.0, 1.0]), jnp.array([0.0, 0.0, 1.0]))
    assert found.tolist() == [0, pfp.Status.INACCURATE, pfp.Status.INACCURATE]


@pytest.mark.slow
def test_counts_beyond_int32_are_carried(monkeypatch):
    def run(steps):
        coarse = pfp.Grid([(-9, 9)], 2, 1)
        return jax.jit(lambda: pfp.monte_carlo(forced_ou(), coarse, steps, key=KEY, **CHOICES))()

    whole = run(10**6)
    monkeypatch.setattr(_traced_counts, "_CARRY", 1000)
    carried = run(10**6 - 1)  # the same samples, but traced anew
    assert (whole._groups.dtype, carried._groups.dtype) == (np.int32, np.float32)
    np.testing.assert_array_equal(carried.values, whole.values)


def test_the_longest_runs_can_be_traced_or_are_refused():
    def run(steps, **options):
        return pfp.monte_carlo(forced_ou(), LINE, steps, key=KEY, **CHOICES | options)

    assert jax.eval_shape(lambda: run(1e11))._groups.dtype == np.float32
    with pytest.raises(pfp.TooLargeError, match="`steps` is too large for 8 `chains`"):
        jax.eval_shape(lambda: run(1e11, chains=8))
    with pytest.raises(pfp.TooLargeError, match="`burn_in` is too large"):
        jax.eval_shape(lambda: run(1e6, burn_in=1e9))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_a_histogram_refuses_to_be_differentiated(transform):
    def peak(rate):
        sde = pfp.PeriodicSDE(lambda t, x: -rate * x, 1.0, 1.0, 1)
        return pfp.monte_carlo(sde, LINE, 1e4, key=KEY, **CHOICES).values.max()

    with pytest.raises(TypeError, match="cannot be differentiated"):
        transform(peak)(1.0)
    jax.eval_shape(transform(lambda rate: rate * peak(jax.lax.stop_gradient(rate))), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sde: pfp.monte_carlo(sde, LINE, key=KEY), "`dt` and `burn_in` must be given"),
        (lambda sde: pfp.monte_carlo(sde, LINE, key=KEY, dt=0.1), "^`burn_in` must be given"),
        (
            lambda sde: pfp.monte_carlo(sde, LINE, key=KEY, checkpoint="a", **CHOICES),
            "`checkpoint`",
        ),
        (lambda sde: pfp.monte_carlo_at(sde, LINE, [0], [[0]], key=KEY, **CHOICES), "_at cannot"),
        (lambda sde: pfp.collocation_points(sde, LINE.bounds, key=KEY), "points cannot run under"),
    ],
)
def test_what_cannot_be_traced_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(call)(forced_ou())
    with pytest.raises(TypeError, match=message):
        jax.jit(lambda: call(forced_ou()))()
