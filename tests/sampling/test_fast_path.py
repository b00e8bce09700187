"""The samplers' fast path against a plain `vmap` and `scan` of the public steps.

The fast path unrolls, draws its noise in blocks, and has polynomials for logarithms and sines. The
plain one takes the same random bits through the Box–Muller transform in float64.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling import _noise
from pfp_jax.sampling._steps import area_signs, euler_maruyama_step, platen_step

KEY, PATHS, STEPS, DT = jax.random.key(3), 37, 101, 2 * np.pi / 640
COUPLING = np.cos(np.arange(36.0)).reshape(6, 6) / 2
CASES = {
    "euler": (pfp.models.stuart_landau(), "euler"),
    "dense and periodic": (
        pfp.PeriodicSDE(lambda t, x: COUPLING @ jnp.sin(3 * x + t) - x, 0.5, 2 * np.pi, 6),
        "weak2",
    ),
    "walls and state-dependent noise": (
        pfp.PeriodicSDE(
            lambda t, x: jnp.cos(t) - x,
            lambda t, x: jnp.array([[1, 0.3 * x[1]], [0.4 * jnp.cos(x[0]), 1]]),
            2 * np.pi,
            2,
            axes={1: pfp.Walls(0, 2)},
        ),
        "weak2",
    ),
}


def exact_increments(sde, signs):
    """For an even number of noises."""
    words = _noise.words(_noise.seed_of(KEY), 0, STEPS, sde.noise_dim + 1)
    bits = _noise.mix(words[:, None] ^ _noise.mix(np.arange(PATHS, dtype=np.uint32))[:, None])
    uniform, sign = (bits % 2**31 | 1) / 2**31, 1 - 2.0 * (bits >> 31)
    radius, angle = np.sqrt(-2 * np.log(uniform[..., :-1:2])), np.pi * (uniform[..., 1::2] - 0.5)
    normals = np.stack([radius * np.sin(angle), radius * sign[..., 1::2] * np.cos(angle)], axis=-1)
    return normals.reshape(STEPS, PATHS, -1), sign[..., -1:][..., :signs]


def plain_paths(sde, scheme):
    def step(x, inputs):
        t, xi, signs = inputs
        if scheme == "euler":
            x = jax.vmap(lambda x, xi: euler_maruyama_step(sde, t, DT, x, xi))(x, xi)
        else:
            x = jax.vmap(lambda *one: platen_step(sde, t, DT, *one))(x, xi, signs)
        return x, x

    inputs = (DT * np.arange(STEPS), *exact_increments(sde, area_signs(sde)))
    return jax.lax.scan(step, jnp.ones((PATHS, sde.dim)), inputs)[1].swapaxes(0, 1)


def compare(name):
    sde, scheme = CASES[name]
    options = {"key": KEY, "paths": PATHS, "dt": DT}
    fast = pfp.sample_paths(sde, np.ones(sde.dim), STEPS * DT, scheme=scheme, **options)
    np.testing.assert_allclose(fast.states[:, 1:], plain_paths(sde, scheme), atol=3e-4)
    return fast


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_fast_path_takes_the_public_steps(name):
    compare(name)


def test_the_comparison_tells_the_schemes_apart():
    other = plain_paths(CASES["euler"][0], "weak2")
    assert np.abs(compare("euler").states[:, 1:] - other).max() > 0.03


@pytest.mark.slow
def test_with_the_compiler_options_that_users_get():
    """This process has lowered them, so it takes another."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "tests.sampling.test_fast_path"]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True)


def test_a_step_names_what_is_wrong_with_its_arguments():
    sde = CASES["walls and state-dependent noise"][0]
    with pytest.raises(ValueError, match=r"`xi` must have shape \(2,\)"):
        euler_maruyama_step(sde, 0.0, DT, [1, 1], [0.5])
    with pytest.raises(ValueError, match="`signs` is needed"):
        platen_step(sde, 0.0, DT, [1, 1], [0.5, 0.5])


if __name__ == "__main__":
    for case in CASES:
        compare(case)
