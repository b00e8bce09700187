"""A message advises only what the caller can do, and a circle only where there is one."""

import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.sampling import _burn_in
from pfp_jax.sampling._escape import find_escape

GRID = pfp.Grid([(0.5, 2)], 8, 2)
LEAVES_ITS_DOMAIN = pfp.PeriodicSDE(lambda t, x: -3 - jnp.sqrt(x), 1.0, 1.0, 1)


def unknown_arguments(message, function):
    known = {
        *inspect.signature(function).parameters,
        *inspect.signature(pfp.PeriodicSDE).parameters,
    }
    return set(re.findall(r"`(\w+)`", str(message))) - known


@pytest.mark.parametrize(
    ("function", "arguments"),
    [(pfp.periodic_density, {}), (pfp.monte_carlo, {"grid": GRID})],
)
def test_a_blow_up_advises_dt_only_where_it_can_be_passed(key, function, arguments):
    with pytest.raises(pfp.ConvergenceError, match="blew up") as caught:
        function(LEAVES_ITS_DOMAIN, key=key, x0=[1.0], **arguments)
    assert not unknown_arguments(caught.value, function)
    assert ("`dt`" in str(caught.value)) == (function is pfp.monte_carlo)


def test_the_outermost_call_decides(key, monkeypatch):
    """`periodic_density` may run `monte_carlo`, and keeps its warnings."""
    from pfp_jax.automatic import _periodic_density

    def run_monte_carlo(*_):
        pfp.monte_carlo(LEAVES_ITS_DOMAIN, GRID, key=key, x0=[1.0])

    # As if it were the package's own code.
    inner = type(run_monte_carlo)(
        run_monte_carlo.__code__,
        globals() | {"__name__": _periodic_density.__name__},
        closure=run_monte_carlo.__closure__,
    )
    for survey, advised in ((inner, False), (run_monte_carlo, True)):
        monkeypatch.setattr(_periodic_density, "survey", survey)
        with pytest.raises(pfp.ConvergenceError, match="blew up") as caught:
            pfp.periodic_density(LEAVES_ITS_DOMAIN, key=key)
        assert ("`dt`" in str(caught.value)) == advised


@pytest.mark.slow
def test_unmixed_chains_advise_no_burn_in_to_coupling_times(key, monkeypatch):
    monkeypatch.setattr(_burn_in, "_LEAST_BUDGET", 0)
    slow = pfp.PeriodicSDE(lambda t, x: -x / 500, 1.0, 1.0, 1)
    with pytest.warns(pfp.AccuracyWarning) as caught:
        pfp.coupling_times(slow, [0.0], pairs=16, key=key, dt=0.05, horizon=1.0)
    assert any("not mixed" in str(warning.message) for warning in caught)
    assert not any(unknown_arguments(warning.message, pfp.coupling_times) for warning in caught)


@pytest.mark.parametrize(
    ("drift", "period"),
    [
        (lambda t, x: 1.5 - jnp.sin(x) + jnp.sin(t), 2 * np.pi),
        (lambda t, x: 2 + jnp.cos(2e3 * np.pi * x) + jnp.sin(6e3 * np.pi * x), 1e-3),
        (lambda t, x: 1 + jnp.sin(x / 40), 80 * np.pi),
        (lambda t, x: 1 + jnp.sin(t) + 0 * x, None),  # a perfect integrate-and-fire neuron
        (lambda t, x: 1 + jnp.exp(-x), None),
        (lambda t, x: 1 + jnp.sin(x) + x / 50, None),
        (lambda t, x: 3 + jnp.sin(x) + jnp.sin(2**0.5 * x), None),
    ],
)
def test_a_circle_is_advised_only_if_the_coefficients_vary_and_repeat(drift, period):
    cloud = np.random.default_rng(0).normal(size=(256, 1))
    escape = find_escape(pfp.PeriodicSDE(drift, 1.0, 2 * np.pi, 1), 30 + cloud, 60 + cloud, 60.0)
    assert escape.repeats_every == (period and pytest.approx(period, rel=1e-6))
    assert ("Circle" in str(escape)) == (period is not None)
