import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import pfp_jax as pfp
from pfp_jax.core._coefficients import (
    coefficients,
    concrete,
    has_tracers,
    is_staged,
    periodicity_mismatch,
)

X = np.array([[0.5], [2.0]])


def relax(t, x):
    return -x


def proportional(t, x):
    return 0.5 * x


def with_noise(sde, noise):
    return eqx.tree_at(lambda model: model.diffusion, sde, noise)


@pytest.mark.parametrize("noise", [proportional, Partial(proportional)])
def test_swapped_noise_gets_its_ito_correction(noise):
    sde = with_noise(pfp.PeriodicSDE(relax, 1.0, 1.0, 1, interpretation="stratonovich"), noise)
    assert not sde.additive
    assert sde.noise_shape == (1,)
    np.testing.assert_allclose(sde.ito_drift(0.0, jnp.array([2.0])), [-2 + 0.25])
    np.testing.assert_allclose(coefficients(sde, 0.0, X)[0], -X + X / 8)
    assert with_noise(sde, 0.3).additive


def test_swapped_shapes_are_followed_or_refused():
    sde = pfp.PeriodicSDE(relax, 1.0, 1.0, 2)
    column = with_noise(sde, [[1.0], [2.0]])
    assert (column.noise_shape, column.noise_dim) == ((2, 1), 1)
    np.testing.assert_allclose(coefficients(column, 0.0, np.zeros(2))[1], [[1, 2], [2, 4]])
    for changed, message in [
        (with_noise(sde, np.ones(3)), "`diffusion` must give"),
        (with_noise(sde, 1j), "`diffusion` is complex"),
        (eqx.tree_at(lambda m: m.drift, sde, lambda t, x: x[:1]), "`drift` must give"),
        (jax.tree.map(lambda a: -a, sde), "`period`"),
        (jax.tree.map(lambda a: np.stack([a, a]), sde), "batch of models"),
    ]:
        with pytest.raises(ValueError, match=message):
            coefficients(changed, 0.0, np.zeros(2))
    with pytest.raises(TypeError, match="`period` cannot be replaced"):
        eqx.tree_at(lambda m: m.period, sde, 2.0)


def test_swapped_values_compile_nothing(caplog):
    sde = pfp.models.double_well()
    coefficients(sde, 0.0, X)
    with jax.log_compiles():
        changed = eqx.tree_at(lambda m: m.drift.keywords["amplitude"], with_noise(sde, 0.7), 2.0)
        drift, covariance = coefficients(changed, 0.0, X)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(drift, X - X**3 + 2)
    np.testing.assert_allclose(covariance, 0.49)


def test_a_swapped_function_reads_the_present_global():
    sde = pfp.models.double_well()

    def drift(t, x):
        return centre - x

    for centre in (0.5, -1.0):
        changed = eqx.tree_at(lambda m: m.drift, sde, drift)
        np.testing.assert_allclose(coefficients(changed, 0.0, X)[0], centre - X)


def test_exact_solutions_refuse_a_changed_equation():
    for sde in (pfp.models.linear(), pfp.models.stuart_landau()):
        for changed in (with_noise(sde, proportional), eqx.tree_at(lambda m: m.drift, sde, relax)):
            with pytest.raises(ValueError, match="has been replaced"):
                changed.exact_density(0.0, np.ones(sde.dim))


@pytest.mark.parametrize(
    "build",
    [
        lambda s: pfp.models.double_well(s, s, s),
        lambda s: pfp.models.van_der_pol(s, s, s, s),
        lambda s: pfp.models.ring(s, s, [s, 0.1]),
        lambda s: pfp.models.stuart_landau(s, s),
        lambda s: pfp.models.coupled_oscillators(s, s, s / 4, s, s),
        lambda s: pfp.models.linear([[-s, 1], [0, -1]], [s, 0], [[s], [1]], s),
    ],
)
def test_constructors_under_transformations(build):
    def read(sde):
        x = jnp.full(sde.dim, 0.7)
        return sde.ito_drift(0.3, x).sum() + sde.covariance(0.3, x).sum() + sde.period

    values = [0.8, 1.3]
    expected = [read(build(s)) for s in values]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(build, values))
    built = jax.jit(jax.vmap(build))(jnp.array(values))
    assert stacked.additive
    assert jax.tree.structure(built) == jax.tree.structure(stacked)
    for batch in (stacked, built):
        np.testing.assert_allclose(jax.jit(jax.vmap(read))(batch), expected, rtol=1e-5)
    slope = jax.jit(jax.grad(lambda s: read(build(s))))(0.8)
    np.testing.assert_allclose(slope, (read(build(0.81)) - read(build(0.79))) / 0.02, rtol=2e-3)


@pytest.mark.parametrize(
    "build",
    [pfp.models.double_well, lambda a: pfp.PeriodicSDE(lambda t, x: x - x**3 + a, 1.0, 1.0, 1)],
)
def test_what_counts_as_traced(build):
    seen = []

    def look(a):
        sde = build(a)
        seen.append((has_tracers(sde), is_staged(sde)))
        if not is_staged(sde):
            drift = coefficients(concrete(sde), 0.0, X + 1e-9)[0]
            np.testing.assert_allclose(drift, X + 1e-9 - (X + 1e-9) ** 3 + 0.5, rtol=1e-13)
        return 1.0 * a

    jax.jit(lambda: look(0.5))()
    jax.grad(look)(0.5)
    jax.jit(look)(0.5)
    jax.vmap(jax.grad(look))(jnp.ones(2))
    assert seen == [(False, False), (True, False), (True, True), (True, True)]


def test_periodicity_under_tracing():
    def mismatch(frequency, length):
        def drift(t, x):
            return 1000 + jnp.sign(jnp.sin(frequency * t)) + jnp.sin(x / length)

        sde = pfp.PeriodicSDE(drift, 1.0, 2 * np.pi, 1, axes={0: pfp.Circle(0, 2 * np.pi)})
        return periodicity_mismatch(sde, X)

    found = jax.jit(jax.vmap(mismatch))(jnp.array([1, 7, 1.1, 1]), jnp.array([1, 1, 1, 1.1]))
    assert found.tolist() == [False, False, True, True]
