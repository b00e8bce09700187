"""The check against paths, on exact Gaussian laws and on laws that are made 2% wrong."""

import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.sampling._collocation import settled_chains
from pfp_jax.sampling._comparison import compare
from pfp_jax.sampling._path_means import Effort

PEAK, WIDTH, DEVIATION = 1.11, 0.03, 0.5
"""The spike lasts about 2% of the period, and lies between any eighths or sixteenths of it."""
PERIOD, AMPLE = 4.0, Effort(steps=1e9, draws=1e6)


def spike(t, xp=np):
    return xp.exp(-(((t % PERIOD - PEAK) / WIDTH) ** 2) / 2)


def _drift(t, x):
    """Its mean is the spike, and its deviation is constant."""
    return spike(t, jnp) * (2 - (t % PERIOD - PEAK) / WIDTH**2) - 2 * x


@pytest.fixture(scope="module")
def settled():
    options = {"x0": None, "dt": 0.005, "burn_in": PERIOD, "progress": False}
    sde = pfp.PeriodicSDE(_drift, 1.0, PERIOD, 1)
    return settled_chains(sde, [(-2, 2)], (0, 0), checkpoint=Checkpoint(), **options)


def verdict_on(settled, shift=0.0, stretch=0.0, effort=AMPLE):
    """The errors are in deviations, and last only as long as the spike."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def rules(t, groups):
        x = spike(t) + DEVIATION * (nodes + (shift + stretch * nodes) * (spike(t) > 0.1))
        yield x[None, :, None], weights[None] / weights.sum()

    return compare(rules, settled.ensemble, PERIOD, effort, progress=False)


def test_the_exact_law_passes_and_the_check_says_what_it_could_have_seen(settled):
    verdict = verdict_on(settled)
    assert verdict.excess == 0
    assert verdict.difference < verdict.resolution < 0.02


@pytest.mark.parametrize("error", [{"shift": 0.02}, {"stretch": -0.02}], ids=str)
def test_two_per_cent_during_a_brief_spike_is_seen(settled, error):
    verdict = verdict_on(settled, **error)
    assert verdict.excess > 0.01
    assert verdict.difference == pytest.approx(0.02, abs=4 * verdict.standard_error)


def test_with_little_effort_it_admits_to_being_coarse(settled):
    verdict = verdict_on(settled, effort=Effort(steps=1e7, draws=1e6))
    assert verdict.excess == 0
    assert verdict.resolution > 0.02
    assert verdict.effort.steps <= 1e7
