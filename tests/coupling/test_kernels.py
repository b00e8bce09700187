import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfp_jax as pfp
from pfp_jax import coupling
from pfp_jax.sampling._steps import Stepper

DT, COUNT = 0.05, 40_000
X, Y = jnp.array([0.1, 0.95]), jnp.array([0.3, 0.85])


def drift(t, x):
    return jnp.sin(2 * math.pi * (x[::-1] + t))


def varying(t, x):
    return jnp.array([[0.5 + 2 * x[0], 0.3, 0.0], [x[0], 0.6, 0.4 * x[1]]])


def model(diffusion, **axes):
    return pfp.PeriodicSDE(drift, diffusion, 1.0, 2, **axes)


MODELS = {
    "anisotropic": model([1.0, 0.4]),
    "matrix": model([[1.0, 0.5, 0.2], [-0.3, 0.6, 0.0]]),
    "state-dependent": model(varying),
    "circle and walls": model(
        lambda t, x: 0.6 + x[1], axes={0: pfp.Circle(0, 1), 1: pfp.Walls(0, 1)}
    ),
    "oblique walls": model(varying, axes={0: pfp.Walls(0, math.inf), 1: pfp.Walls(0, 1)}),
}
KERNELS = {
    "independent": coupling.independent,
    "synchronous": coupling.synchronous,
    "reflection": coupling.reflection,
    "maximal": coupling.maximal,
    "near mixture": coupling.Mixture(coupling.independent, 5.0),
    "far mixture": coupling.Mixture(coupling.independent, 0.1),
}


def step(kernel, sde, x=X, y=Y):
    keys = jax.random.split(jax.random.key(0), COUNT)
    return jax.jit(jax.vmap(lambda key: kernel(sde, 0.2, DT, x, y, coupling.draw_noise(sde, key))))(
        keys
    )


@functools.cache
def alone(name):
    """Uncoupled steps from both starts, with NumPy's normals."""
    sde = MODELS[name]
    normals = np.random.default_rng(1).normal(size=(2, COUNT, sde.noise_dim))
    one = jax.jit(
        jax.vmap(lambda z, xi: Stepper("euler", "gaussian")(sde, 0.2, DT, z, list(xi)), (None, 0))
    )
    return one(X, normals[0]), one(Y, normals[1])


def same_law(sample, reference):
    directions = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    return min(stats.ks_2samp(sample @ d, reference @ d).pvalue for d in directions) > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_copy_keeps_its_law(kernel, name):
    pair = step(KERNELS[kernel], MODELS[name])
    assert same_law(pair.x, alone(name)[0])
    assert same_law(pair.y, alone(name)[1])
    # XLA may compute the common point once for each copy, with or without fused multiply-adds.
    np.testing.assert_allclose(pair.x[pair.met], pair.y[pair.met], rtol=0, atol=5e-7)
    assert pair.met.any() == (kernel in ("maximal", "near mixture"))


@pytest.mark.parametrize("name", MODELS)
def test_the_check_catches_a_plausible_wrong_kernel(name):
    def forgets_to_reject(sde, t, dt, x, y, noise):
        pair = coupling.maximal(sde, t, dt, x, y, noise)
        return pair._replace(
            y=jnp.where(pair.met, pair.y, coupling.independent(sde, t, dt, x, y, noise).y)
        )

    assert not same_law(step(forgets_to_reject, MODELS[name]).y, alone(name)[1])


@pytest.mark.parametrize("name", ["anisotropic", "matrix", "state-dependent"])
def test_maximal_meets_with_the_overlap_of_the_laws(name):
    sde, grid = MODELS[name], pfp.Grid([(-2, 3)] * 2, 500)
    laws = [
        stats.multivariate_normal(z + DT * drift(0.2, z), DT * sde.covariance(0.2, z))
        for z in (X, Y)
    ]
    overlap = np.minimum(*(law.pdf(grid.points) for law in laws)).sum() * grid.cell_volume
    assert step(coupling.maximal, sde).met.mean() == pytest.approx(
        overlap, abs=4 * 0.5 / COUNT**0.5
    )


def test_copies_meet_across_the_cut_of_a_circle():
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 0.1, 1.0, 1, axes={0: pfp.Circle(0, 1)})
    met = step(coupling.maximal, sde, jnp.array([0.01]), jnp.array([0.99])).met
    assert met.mean() == pytest.approx(2 * stats.norm.cdf(-0.01 / (0.1 * DT**0.5)), abs=0.01)


def test_how_the_noises_are_related():
    sde = pfp.PeriodicSDE(lambda t, x: 0 * x, 1.0, 1.0, 2)
    y = X + jnp.array([1.0, 0.0])
    for name, expected in (
        ("independent", [0, 0]),
        ("synchronous", [1, 1]),
        ("reflection", [-1, 1]),
    ):
        pair = step(KERNELS[name], sde, X, y)
        np.testing.assert_allclose(np.diag(np.corrcoef(pair.x.T, pair.y.T), 2), expected, atol=0.02)
