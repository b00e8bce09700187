"""The grid solvers under jit, vmap and derivatives, against closed forms and plain calls."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from tests.truths import TWO_PI, forced_ou, pulsed_ou

LINE = pfp.Grid([(-5, 5)], 60, 12)
pytestmark = pytest.mark.slow


def linear(rate, noise=1.0, frequency=1.0):
    return pfp.PeriodicSDE(
        lambda t, x: jnp.sin(frequency * t) - rate * x, noise, TWO_PI / frequency, 1
    )


def mean_square(rate, noise):
    return pfp.solve(linear(rate, noise), LINE).expect(lambda x: x[0] ** 2, 0.0)


def exact_mean_square(rate, noise):
    return 1 / (rate**2 + 1) ** 2 + noise**2 / (2 * rate)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
        lambda f: jax.grad(jax.jit(f)),
    ],
    ids=["forward", "hessian", "reverse twice under jit", "grad of jit"],
)
def test_derivatives_against_a_closed_form(transform):
    at = jnp.array([1.2, 0.9])
    found, exact = (transform(lambda p, f=f: f(*p))(at) for f in (mean_square, exact_mean_square))
    np.testing.assert_allclose(found, exact, rtol=3e-4)


def test_a_large_batch_with_gradients_stays_in_jax():
    """Of a built-in model, whose noise is a leaf rather than a closure."""
    grid, noises = pfp.Grid([(-3, 3)], 64, 16), jnp.linspace(0.45, 0.9, 32)

    def objective(noise):
        u = pfp.solve(pfp.models.double_well(noise=noise), grid)
        return u.expect(lambda x: x[0] ** 2, 0.0), u

    lowered = jax.jit(jax.vmap(jax.value_and_grad(objective, has_aux=True))).lower(noises)
    assert "gtsv" in lowered.as_text()
    (values, batch), slopes = lowered.compile()(noises)
    assert batch.values.shape == (32, 16, 64)
    assert not batch.status.any()
    for i in (0, 31):
        noise = float(noises[i])
        value, plain = objective(noise)
        assert values[i] == pytest.approx(value, rel=1e-6)
        assert member(batch, i).relative_error(plain) < 1e-4
        difference = (objective(noise + 1e-3)[0] - objective(noise - 1e-3)[0]) / 2e-3
        assert slopes[i] == pytest.approx(difference, rel=1e-3)


def test_elements_that_are_handed_on_give_the_same_discretisation():
    sde, exact = pulsed_ou(0.9, 0.27, 365.0)
    grid = pfp.Grid([(-3, 4)], 70, 16)
    plain = pfp.solve(sde, grid)
    chosen = plain.settings["elements"]
    for solve in (pfp.solve, eqx.filter_jit(pfp.solve)):
        again = solve(sde, grid, elements=chosen)
        assert again.settings["elements"] == chosen
        # The period's rounding to float32 moves each jump by 10⁻⁵ of a relaxation time.
        assert again.relative_error(plain) < 1e-5
        for name in ("space_error", "time_error", "error_estimate"):
            assert again.diagnostics[name] == pytest.approx(plain.diagnostics[name], rel=0.02)
    with pytest.warns(pfp.AccuracyWarning, match="not resolved.*`elements`"):
        coarse = jax.block_until_ready(eqx.filter_jit(pfp.solve)(sde, grid, elements=3))
    assert coarse.status == pfp.Status.INACCURATE
    assert 0.01 < coarse.relative_error(exact) < 2 * coarse.diagnostics["error_estimate"]


def test_each_member_of_a_batch_gets_edges_on_its_own_jumps(tmp_path):
    widths, grid = np.array([0.13, 0.5]), pfp.Grid([(-4, 5)], 90, 16)

    def solve(width):
        sde = pfp.PeriodicSDE(lambda t, x: ((t / 3 - 0.2) % 1 < width) - x, 1.0, 3.0, 1)
        u = pfp.solve(sde, grid)
        return u, pfp.harmonics(u, lambda x: x[0]).amplitude, u.values

    batch, amplitudes, values = jax.jit(jax.vmap(solve))(widths)
    gain = 2 / np.pi * np.sin(np.pi * widths) / np.hypot(1, TWO_PI / 3)
    np.testing.assert_allclose(amplitudes[:, :2], np.column_stack([widths, gain]), rtol=1e-4)
    np.testing.assert_allclose(batch.values, values, atol=1e-6)
    np.testing.assert_allclose(
        pfp.harmonics(batch, lambda x: x[0]).amplitude, amplitudes, atol=1e-5
    )
    pfp.save(member(batch, 0), tmp_path / "u.nc")
    loaded = pfp.load(tmp_path / "u.nc")
    assert loaded.relative_error(solve(0.13)[0]) < 2e-5
    assert np.abs(np.subtract(loaded.settings["elements"], 0.33)).min() < 1e-6


def test_a_flashing_ratchet_that_jumps_in_time_and_space():
    grid = pfp.Grid([(0, 1)], 100, 16)

    def velocity(height, duty):
        def drift(t, x):
            return (t % 1 < duty) * height * jnp.where(x % 1 < 0.3, -1 / 0.3, 1 / 0.7)

        sde = pfp.PeriodicSDE(drift, 0.5, 1.0, 1, axes={0: pfp.Circle(0, 1)})
        return pfp.mean_velocity(sde, pfp.solve(sde, grid))

    value, slope = jax.jit(jax.value_and_grad(velocity))(0.3, 0.4)
    assert value == pytest.approx(velocity(0.3, 0.4), rel=1e-3)
    assert slope == pytest.approx((velocity(0.301, 0.4) - velocity(0.299, 0.4)) / 2e-3, rel=2e-3)


def test_a_member_that_fails_says_why_and_costs_no_other():
    def solve(frequency, shift, spread):
        sde = pfp.PeriodicSDE(
            lambda t, x: (jnp.sin(frequency * t) - x) * jnp.sqrt(shift), spread, TWO_PI, 1
        )
        return pfp.solve(sde, LINE)

    cases = np.array([(1.0, 1, 1), (1.3, 1, 1), (1, -1, 1), (1, 1, 4), (1, 0, 0)]).T
    with pytest.warns(pfp.AccuracyWarning) as caught:
        batch = jax.block_until_ready(jax.vmap(solve)(*cases))
    names = ["OK", "NOT_PERIODIC", "NOT_FINITE", "INACCURATE", "NOT_CONVERGED"]
    assert [pfp.Status(code).name for code in batch.status.tolist()] == names
    text = " ".join(str(warning.message) for warning in caught)
    assert all(
        cause in text for cause in ("not periodic", "not finite", "cuts off mass", "singular")
    )
    assert np.isnan(batch.values).all(axis=(1, 2)).tolist() == [False, True, True, False, True]
    assert np.isinf(batch.diagnostics["error_estimate"]).tolist() == [
        False,
        True,
        True,
        False,
        True,
    ]
    assert "NOT_PERIODIC" in repr(batch)


def test_a_traced_model_is_evaluated_in_float64():
    """In float32 no two of these cells would differ."""

    def mean(rate):
        sde = pfp.PeriodicSDE(lambda t, x: rate * (1e9 - x), 1.0, 1.0, 1)
        return pfp.solve(sde, pfp.Grid([(1e9 - 5, 1e9 + 5)], 51, 1)).values[0, 25]

    assert jax.jit(mean)(1.0) == pytest.approx(np.pi**-0.5, rel=1e-4)
    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(np.pi**-0.5 / 2, rel=1e-3)


def test_a_concrete_model_inside_jit_is_a_plain_call():
    plain = pfp.solve(forced_ou(), LINE)
    inside = jax.jit(lambda x: pfp.solve(forced_ou(), LINE)(0.3, x))(jnp.array([0.2]))
    assert inside == pytest.approx(plain(0.3, [0.2]), rel=1e-6)


def spectrum(rate, frequency):
    return pfp.floquet(linear(rate, 1.0, frequency), LINE, modes=3)


def test_exponents_under_vmap_and_their_gradients():
    """They are the multiples of the rate, whatever the frequency."""
    rates = np.array([0.8, 1.3])
    batch = jax.jit(jax.vmap(spectrum))(rates, np.array([1.0, 2.0]))
    np.testing.assert_allclose(batch.exponents, -np.outer(rates, [0, 1, 2]), rtol=3e-4)
    assert batch.status.tolist() == [0, 0]
    assert "gaps 0.8" in repr(batch) or "gaps 0.7999" in repr(batch)
    for transform in (jax.jacfwd, lambda f: jax.jit(jax.jacrev(f))):
        slopes = transform(lambda p: spectrum(*p).exponents.real)(jnp.array([1.1, 1.5]))
        np.testing.assert_allclose(slopes, [[0, 0], [-1, 0], [-2, 0]], atol=2e-3)


def test_the_gradient_of_a_complex_exponent():
    def exponent(parameters):
        speed, noise = parameters
        axes = {0: pfp.Circle(0, TWO_PI)}
        sde = pfp.PeriodicSDE(lambda t, x: speed + jnp.sin(t), noise, TWO_PI, 1, axes=axes)
        found = pfp.floquet(sde, pfp.Grid([(0, TWO_PI)], 48, 8)).exponents[1]
        return jnp.stack([found.real, found.imag])

    slopes = jax.jacrev(exponent)(jnp.array([0.3, 0.6]))
    np.testing.assert_allclose(slopes, [[0, -0.6], [1, 0]], atol=1e-4)


def test_modes_too_fast_for_fixed_elements_are_flagged():
    with pytest.warns(pfp.AccuracyWarning, match="too fast for the elements"):
        found = jax.block_until_ready(jax.jit(spectrum)(1.0, 0.2))
    assert found.status == pfp.Status.INACCURATE


def test_the_projection_under_jit_vmap_and_grad(key):
    data = pfp.monte_carlo(forced_ou(), pfp.Grid([(-3, 3)], 40, 32), 10**6, key=key)

    def value(rate, data):
        return pfp.project(linear(rate), data)(0.0, [0.1])

    rates = np.array([0.999, 1.0, 1.001])
    plain = [value(rate, data) for rate in rates]
    np.testing.assert_allclose(jax.jit(jax.vmap(value, (0, None)))(rates, data), plain, rtol=1e-6)
    assert jax.grad(value)(1.0, data) == pytest.approx((plain[2] - plain[0]) / 2e-3, rel=1e-3)
    with pytest.warns(pfp.AccuracyWarning, match="do not follow this SDE"):
        wrong = jax.block_until_ready(jax.jit(pfp.project)(linear(3.0), data))
    assert wrong.status == pfp.Status.INACCURATE
    assert wrong.diagnostics["relative_change"] > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: pfp.solve(forced_ou(), LINE, tolerance=a), "`tolerance` is traced"),
        (lambda a: pfp.solve(forced_ou(), LINE, elements=[0, a, 1]), "`elements` is traced"),
        (lambda a: pfp.solve(forced_ou(), pfp.Grid([(-5, a)], 40)), "`bounds` is traced"),
        (lambda a: pfp.Walls(0, a), "ends .* are traced"),
        (lambda a: pfp.fokker_planck_matrix(linear(a), LINE), "`sde` is traced"),
        (lambda a: pfp.principal_angles(linear(a), LINE), "`sde` is traced"),
        (jax.grad(lambda a: spectrum(a, 1.0).backward[1](0.0, [1.0]).real), "no derivative"),
        (jax.hessian(lambda a: spectrum(a, 1.0).gap), "first derivatives only"),
    ],
)
def test_what_cannot_be_traced_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(call, 1.0)
