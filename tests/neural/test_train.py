"""The default method, against closed forms. Models with the same shapes share compiled code."""

import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import integrate, special, stats

import pfp_jax as pfp
from tests import truths

SMALL = {"steps": 1200, "hidden": (24, 24), "batch": 128, "progress": False}


def relative_l2(density, exact, x, times=(0.0,)):
    found, truth = (np.array([f(t, x) for t in times]) for f in (density, exact))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.slow
class TestALinearModelInThreeDimensions:
    """Far from the origin, in nanometres and microseconds, with noise from two sources."""

    NM, US, FAR = 1e-9, 1e-6, np.array([3e-6, 0, -1e-6])
    MATRIX = np.array([[-1.0, 0.5, 0], [-0.4, -1.2, 1], [0, -1, -0.8]])
    NOISE = np.array([[1.0, 0], [0.6, 0.7], [0, 0.9]])

    @pytest.fixture(scope="class")
    @classmethod
    def plain(cls):
        return pfp.models.linear(cls.MATRIX, lambda t: jnp.sin(t) * jnp.array([2, 0, 1]), cls.NOISE)

    @pytest.fixture(scope="class")
    @classmethod
    def u(cls, plain):
        def drift(t, x):
            return plain.drift(t / cls.US, (x - cls.FAR) / cls.NM) * (cls.NM / cls.US)

        sde = pfp.PeriodicSDE(drift, cls.NOISE * cls.NM / cls.US**0.5, truths.TWO_PI * cls.US, 3)
        return pfp.train(
            sde, cls.FAR[:, None] + np.array([-5, 5]) * cls.NM, key=jax.random.key(0), **SMALL
        )

    def test_values_and_normalisation(self, u, plain):
        for t in (0.4, 3.0, 5.5 - 2 * truths.TWO_PI):
            y = np.random.default_rng(0).multivariate_normal(*plain.exact_moments(t), (10, 50))
            x, exact = self.FAR + self.NM * y, plain.exact_density(t, y) / self.NM**3
            assert np.mean(np.abs(u(t * self.US, x) / exact - 1)) < 0.02
            assert np.mean(np.abs(u((t + 0.2) * self.US, x) / exact - 1)) > 0.1
            np.testing.assert_allclose(u.log(t * self.US, x), np.log(u(t * self.US, x)))

    def test_it_integrates_to_one_within_its_stated_error(self, u):
        grid = pfp.Grid(self.FAR[:, None] + np.array([-6, 6]) * self.NM, 30, layers=3)
        masses = u.on_grid(grid).values.sum(axis=(1, 2, 3)) * grid.cell_volume
        assert np.abs(masses - 1).max() < 4 * u.diagnostics["normalisation_error"] < 0.01

    def test_expectations_and_samples(self, u, plain, key):
        mean, covariance = plain.exact_moments(1.0)
        found = u.expect(lambda x: (x - self.FAR) / self.NM, self.US)
        np.testing.assert_allclose(found, mean, atol=0.01)
        y = (u.sample(self.US, 5000, key=key) - self.FAR) / self.NM - mean
        squares = np.sum(y @ np.linalg.inv(covariance) * y, axis=1)
        assert len(np.unique(squares)) == 5000
        assert stats.kstest(squares, stats.chi2(3).cdf).pvalue > 0.01
        assert stats.kstest(1.15 * squares, stats.chi2(3).cdf).pvalue < 1e-4

    def test_marginals_slices_and_pictures(self, u, plain):
        mean, covariance = plain.exact_moments(0.0)
        marginal = u.marginal([2, 0], 40, layers=1)
        y = (marginal.grid.points - self.FAR[[2, 0]]) / self.NM
        exact = stats.multivariate_normal(mean[[2, 0]], covariance[np.ix_([2, 0], [2, 0])]).pdf(y)
        assert np.linalg.norm(marginal.values[0] * self.NM**2 - exact) < 0.06 * np.linalg.norm(
            exact
        )
        section = u.slice({1: self.NM / 2}, 9, layers=2)
        x = np.insert(section.grid.points, 1, self.NM / 2, axis=-1)
        np.testing.assert_allclose(section.values[1], u(u.period / 2, x), rtol=1e-4)
        assert u.plot(self.US).axes[0].get_title() == "$t$ = 1e-06"
        plt.close("all")
        with pytest.raises(ValueError, match="`fixed`"):
            u.slice({3: 0.0})

    def test_an_expectation_knows_its_standard_error(self, u):
        """Against the same network's integral from far more draws."""

        def waves(x):
            return jnp.cos(
                np.random.default_rng(0).normal(0, 3, (64, 3)) @ (x - self.FAR) / self.NM
            )

        mean, error = u.expect_with_error(waves, self.US, samples=2**11)
        scores = (mean - u.expect(waves, self.US, samples=2**18)) / error
        assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.5

    def test_observables_with_jumps_and_kinks(self, u, plain):
        mean, covariance = plain.exact_moments(1.0)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))

        def observables(x):
            y = whitening @ ((x - self.FAR) / self.NM - mean)
            slanted = y.sum() / 3**0.5
            return jnp.array([y[0] > 0, slanted > 2, jnp.maximum(slanted - 1, 0), y @ y < 0.04])

        payoff = stats.norm.pdf(1) - stats.norm.sf(1)
        exact = [0.5, stats.norm.sf(2), payoff, stats.chi2(3).cdf(0.04)]
        np.testing.assert_allclose(u.expect(observables, self.US), exact, rtol=0.02)

    def test_a_rare_event_gets_more_draws_or_a_warning(self, u, plain):
        """Against the network's own mean over a small ball, by a rule exact for cubics."""
        centres = self.FAR + self.NM * (plain.exact_moments(1.0)[0] + 0.3 * np.eye(3))
        nodes = 0.6**0.5 * 0.12 * self.NM * np.concatenate([np.eye(3), -np.eye(3)])
        exact = u(self.US, centres[:, None] + nodes).mean(axis=1) * 4 / 3 * np.pi * self.NM**3

        def balls(radius):
            return lambda x: jnp.linalg.norm(x - centres, axis=1) < radius * self.NM

        errors = [
            np.abs(u.expect(balls(0.12), self.US, samples=samples) / exact / 0.12**3 - 1).max()
            for samples in (2**17, 2**14)
        ]
        assert errors[0] < 0.02 < errors[1]
        with pytest.warns(pfp.AccuracyWarning, match="few of the draws.*`samples`"):
            u.expect(balls(0.03), self.US)

    def test_a_complex_observable(self, u, plain):
        mean, covariance = plain.exact_moments(1.0)
        found = u.expect(lambda x: jnp.exp(1j * (x - self.FAR) / self.NM), self.US)
        np.testing.assert_allclose(found, np.exp(1j * mean - np.diag(covariance) / 2), atol=0.01)

    def test_light_tails_give_no_warning(self, u, plain):
        for t in (0.4, 2.0):
            mean, covariance = plain.exact_moments(t)
            found = u.expect(lambda x, m=mean: ((x - self.FAR) / self.NM - m) ** 4, t * self.US)
            np.testing.assert_allclose(found, 3 * np.diag(covariance) ** 2, rtol=0.03)

    def test_it_keeps_its_units_through_jit(self, u, plain):
        x, again = self.FAR + self.NM * plain.exact_moments(1.0)[0], jax.jit(lambda u: u)(u)
        assert again(self.US, x) == pytest.approx(u(self.US, x), rel=1e-3)
        mass = jax.jit(lambda u: u.expect(lambda y: y[1] > x[1], self.US, samples=2**14))(u)
        assert mass == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_the_weights_of_separated_modes(key):
    """The barrier is 6 kT, and the density on it 0.3% of the peak's."""

    def potential(x):
        return 5 * (x**2 - 1) ** 2 + 0.6 * x

    sde = pfp.PeriodicSDE(lambda t, x: -jax.vmap(jax.grad(potential))(x), math.sqrt(2), 1.0, 1)
    u = pfp.train(sde, [(-2, 2)], key=key, **SMALL)
    exact = truths.normalised(lambda x: np.exp(-potential(x)), -3, 3)
    right = integrate.quad(lambda x: exact(0, [x]), 0, 3)[0]
    assert u.expect(lambda x: x[0] > 0, 0.0) == pytest.approx(right, abs=0.01)
    assert abs(right - 0.5) > 0.2
    score = jax.jit(jax.grad(lambda x: u.log(0.3, x)))(jnp.array([0.8]))
    assert float(score[0]) == pytest.approx(-float(jax.grad(potential)(0.8)), rel=0.03)


@pytest.mark.slow
def test_a_circle_a_wall_and_noise_that_dies_at_a_wall(key):
    """Three independent coordinates: von Mises, truncated exponential and gamma."""
    sde = pfp.PeriodicSDE(
        lambda t, x: jnp.array([-jnp.sin(x[0] - 3), -1.0, 1.25 - x[2]]),
        lambda t, x: jnp.array([1.0, 1.0, jnp.sqrt(x[2])]),
        1.0,
        3,
        axes={0: pfp.Circle(-math.pi, math.pi), 1: pfp.Walls(0, 1), 2: pfp.Walls(0, math.inf)},
    )
    u = pfp.train(sde, [(-math.pi, math.pi), (0, 1), (0, 5)], key=key, **SMALL)
    laws = stats.vonmises(2, loc=3), stats.truncexpon(2, scale=0.5), stats.gamma(2.5, scale=0.5)
    x = np.stack([law.rvs(2000, random_state=i) for i, law in enumerate(laws)], axis=1)
    exact = np.prod([law.pdf(column) for law, column in zip(laws, x.T, strict=True)], axis=0)
    assert np.mean(np.abs(u(0.0, x + np.array([4 * math.pi, 0, 0])) / exact - 1)) < 0.03
    assert u(0.0, [0.0, 1.01, 1.0]) == 0 < u(0.0, [0.0, 1.0, 1.0])
    expected = special.i1(2) / special.i0(2)
    assert u.expect(lambda x: jnp.cos(x[0] - 3), 0.0) == pytest.approx(expected, abs=0.01)
    # Traced draws beyond the walls must not reach an observable that is undefined there.
    traced = jax.jit(lambda u: u.expect(lambda x: jnp.sqrt(x[2]), 0.0, samples=2**14))(u)
    assert traced == pytest.approx(laws[2].expect(np.sqrt), rel=0.01)
    drawn = u.sample(0.0, 2000, key=key)
    assert stats.kstest(drawn[:, 1], laws[1].cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The network's moments differ")
def test_an_expectation_that_leans_on_a_heavy_tail_warns(key, tmp_path):
    """Student's law with three degrees of freedom, whose variance of 1 lies far out."""
    sde = pfp.PeriodicSDE(lambda t, x: -x, lambda t, x: jnp.sqrt(1 + x**2), 1.0, 1)
    pfp.save(pfp.train(sde, [(-4, 4)], key=key, **SMALL), tmp_path / "u.nc")
    u = pfp.load(tmp_path / "u.nc")
    assert u.expect(lambda x: x[0] > 3**-0.5, 0.0) == pytest.approx(stats.t(3).sf(1), rel=0.01)
    with pytest.warns(pfp.AccuracyWarning, match="far out in the tails") as caught:
        variance = u.expect(lambda x: x[0] ** 2, 0.0)
    stated = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert (1 - variance) / 5 < stated < 2 * (1 - variance)


@pytest.mark.slow
def test_a_forcing_with_jumps_and_a_fast_tone(key, tmp_path):
    """A few harmonics alone would round off the pulse's corners, and miss the tone."""
    pulsed, plain = truths.pulsed_ou(0.3, 0.1, truths.TWO_PI)
    sde = pfp.PeriodicSDE(
        lambda t, x: pulsed.drift(t, x) + 6 * jnp.cos(15 * t) + 0.4 * jnp.sin(15 * t),
        0.7,
        pulsed.period,
        1,
    )

    def exact(t, x):
        return plain(t, x - 0.4 * math.sin(15 * t))

    with pytest.warns(pfp.AccuracyWarning, match="moments differ"):  # briefly, in so small a run
        u = pfp.train(sde, [(-3, 4)], key=key, **SMALL)
    x, times = np.linspace(-3, 4)[:, None], np.array([0.3, 0.4, 0.75]) * sde.period
    assert relative_l2(u, exact, x, times) < 0.02
    assert relative_l2(u, plain, x, times) > 0.2
    shifts = [(u(t, x) - exact(t, x)) @ x / exact(t, x).sum() for t in np.arange(0, u.period, 0.03)]
    assert u.diagnostics["moment_error"] == pytest.approx(np.abs(shifts).max() / 0.495, abs=0.012)
    pfp.save(u, tmp_path / "u.nc")
    np.testing.assert_array_equal(pfp.load(tmp_path / "u.nc")(1.0, x), u(1.0, x))


@pytest.mark.slow
def test_your_own_network_and_optimiser_and_a_loss_that_turns_nan(key):
    def network(inputs, key):
        return eqx.nn.MLP(inputs, "scalar", 16, 2, jax.nn.silu, key=key)

    def rate(step):
        return jnp.where(step < 900, optax.cosine_decay_schedule(1e-2, 900)(step), jnp.nan)

    options = {"network": network, "optimiser": optax.adam(rate), "steps": 1200, "batch": 128}
    with pytest.warns(
        pfp.AccuracyWarning, match="NaN by step 1000.*kept the network of step [89]00"
    ):
        u = pfp.train(truths.forced_ou(), [(-3, 3)], key=key, **options)
    assert u.history["step"][-1] == 900
    assert relative_l2(u, truths.forced_ou_density, np.linspace(-3, 3)[:, None], (0, 2, 4)) < 0.04


@pytest.mark.slow
def test_too_little_training_warns(key):
    sde = pfp.PeriodicSDE(lambda t, x: 25 * x - 25 * x**3 + 9 * jnp.sin(9 * x), 4.0, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning) as caught:
        pfp.train(sde, [(-2, 2)], key=key, **SMALL | {"steps": 1})
    messages = [str(warning.message) for warning in caught]
    assert any("misses the equation" in message for message in messages)
    # periodic_density passes these on, and has no such arguments.
    assert all("pfp.train" in message for message in messages if "steps" in message)


@pytest.mark.slow
def test_a_drift_that_jumps_in_x_is_named_as_the_cause(key):
    sde = pfp.PeriodicSDE(lambda t, x: -jnp.sign(x), 1.0, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning) as caught:
        pfp.train(sde, [(-2, 2)], key=key, **SMALL)
    assert any("`drift` jumps in x" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(-3, 3)] * 2}, "`bounds` has 2 pairs"),
        ({"method": "pinn"}, "`method` must be one of"),
        ({"steps": 0}, "`steps`"),
        ({"hidden": 64}, "`hidden` must list"),
        ({"optimiser": optax.adam}, "`optimiser` must come from optax"),
        ({"network": lambda n, key: eqx.nn.Linear(n, 2, key=key)}, r"`network` gives shape \(2,\)"),
        ({"network": lambda n, key: eqx.nn.Linear(99, 1, key=key)}, r"must map shape \(\d+,\)"),
        ({"reference": 1}, "`reference` only serves"),
        ({"method": "paper", "steps": 5}, "`steps` does not serve"),
        ({"method": "paper", "reference": np.ones(3)}, "`reference` must come from"),
    ],
)
def test_bad_input_is_named(options, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        pfp.train(truths.forced_ou(), **{"bounds": [(-3, 3)], "key": key} | options)
