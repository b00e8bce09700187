import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from tests.truths import TWO_PI, forced_ou, forced_ou_mean


@pytest.mark.parametrize(
    ("rate", "period"), [(1.0, TWO_PI), (1.0, 0.05), (2.0, 40.0)], ids=["plain", "fast", "slow"]
)
def test_periodic_stiffness_gives_multiples_of_its_mean(rate, period):
    sde = pfp.models.linear(
        lambda t: -rate * (1 + jnp.cos(TWO_PI * t / period) / 2), 0.0, rate**0.5, period
    )
    spectrum = pfp.floquet(sde, pfp.Grid([(-7, 7)], 90, 8), modes=3)
    np.testing.assert_allclose(spectrum.exponents, [0, -rate, -2 * rate], rtol=1e-4)
    assert spectrum.gap == pytest.approx(rate, rel=1e-4)


def test_eigenfunctions_are_hermite_functions():
    grid = pfp.Grid([(-6, 6)], 100, 8)
    spectrum = pfp.floquet(forced_ou(), grid, modes=3)
    sign = np.sign(spectrum.backward[1](0.0, [3.0]))
    for t in (0.0, 1.3, 5.0):
        z = (grid.axes[0] - forced_ou_mean(t)) * 2**0.5
        forward, backward = (
            np.array([f.at(t) for f in side]) for side in (spectrum.forward, spectrum.backward)
        )
        np.testing.assert_allclose(sign * backward[1][abs(z) < 4], z[abs(z) < 4], atol=1e-3)
        np.testing.assert_allclose(sign * forward[1], z * stats.norm.pdf(z) * 2**0.5, atol=1e-3)
        np.testing.assert_allclose(backward @ forward.T * grid.cell_volume, np.eye(3), atol=2e-3)


def test_the_decomposition_gives_the_transition_density():
    grid, start, end, y = pfp.Grid([(-6, 6)], 100, 8), 1.0, 3.5, np.array([0.8])
    spectrum = pfp.floquet(forced_ou(), grid, modes=4)
    modes = zip(spectrum.exponents, spectrum.forward, spectrum.backward, strict=True)
    total = sum(np.exp(rate * (end - start)) * p.at(end) * q(start, y) for rate, p, q in modes)
    decay = math.exp(start - end)
    exact = stats.norm(
        forced_ou_mean(end) + (y - forced_ou_mean(start)) * decay, ((1 - decay**2) / 2) ** 0.5
    )
    np.testing.assert_allclose(total, exact.pdf(grid.axes[0]), atol=2e-4)


@pytest.mark.parametrize(
    "speed", [0.0, 0.3, 0.5, 40.3], ids=["double", "complex", "negative", "fast"]
)
def test_rotation_is_defined_modulo_the_frequency(speed):
    sde = pfp.PeriodicSDE(
        lambda t, x: speed + jnp.sin(t), 0.6, TWO_PI, 1, axes={0: pfp.Circle(0, TWO_PI)}
    )
    spectrum = pfp.floquet(sde, pfp.Grid([(0, TWO_PI)], 64, 8), modes=3)
    np.testing.assert_allclose(spectrum.exponents.real, [0, -0.18, -0.18], rtol=1e-3)
    np.testing.assert_allclose(abs(spectrum.exponents.imag), [0, speed % 1, speed % 1], atol=1e-4)
    np.testing.assert_allclose(
        (spectrum.backward[1].at(2.0) * spectrum.forward[1].at(2.0)).mean() * TWO_PI, 1, atol=3e-3
    )


def test_walls_and_no_forcing():
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 1, axes={0: pfp.Walls(0, math.pi)})
    np.testing.assert_allclose(
        pfp.floquet(sde, pfp.Grid([(0, math.pi)], 40, 2), 4).exponents,
        [0, -0.5, -2, -4.5],
        rtol=1e-4,
    )


@pytest.mark.slow
def test_an_underdamped_oscillator():
    sde = pfp.models.linear(
        [[0, 1], [-1, -0.5]], lambda t: jnp.array([0, jnp.cos(3 * t)]), [0, 0.7], TWO_PI / 3
    )
    spectrum = pfp.floquet(sde, pfp.Grid([(-4.2, 4.2)] * 2, 32, 4))
    np.testing.assert_allclose(
        spectrum.exponents[1:], -0.25 + np.array([1j, -1j]) * 15**0.5 / 4, atol=2e-4
    )


@pytest.mark.parametrize(
    ("sde", "grid", "gap"),
    [
        (pfp.models.double_well(), pfp.Grid([(-2.8, 2.8)], 80), 0.12323),
        (pfp.models.ring(), pfp.Grid([(-2.1, 2.1)] * 2, 36, 8), 0.77062),
    ],
)
def test_reference_gaps(sde, grid, gap):
    assert pfp.floquet(sde, grid, modes=2).gap == pytest.approx(gap, rel=1e-4)


@pytest.mark.slow
def test_three_dimensions():
    sde = pfp.models.linear(-np.diag([0.7, 1.0, 1.5]), 0.0, np.sqrt([0.7, 1.0, 1.5]), 1.0)
    spectrum = pfp.floquet(sde, pfp.Grid([(-3.2, 3.2)] * 3, (22, 22, 22), 1), modes=2)
    assert spectrum.gap == pytest.approx(0.7, rel=1e-3)


def test_the_error_estimate_tracks_the_error():
    with pytest.warns(pfp.AccuracyWarning) as caught:
        spectrum = pfp.floquet(
            pfp.models.double_well(), pfp.Grid([(-2.5, 2.5)], 24), modes=2, order=2
        )
    assert any("too coarse for exponent 1" in str(warning.message) for warning in caught)
    assert 0.7 < spectrum.errors[1] / abs(spectrum.gap - 0.12323) < 4


def test_bad_modes():
    for modes in (1, 30):
        with pytest.raises(ValueError, match="`modes`"):
            pfp.floquet(forced_ou(), pfp.Grid([(-5, 5)], 40), modes)
