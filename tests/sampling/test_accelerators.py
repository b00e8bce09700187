"""What the samplers ask of a GPU, read from the lowered code or run on the CPU in its place."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pfp_jax as pfp
from pfp_jax._runtime import _files
from pfp_jax.core import _checks
from pfp_jax.sampling import _advance, _burn_in, _ensemble, _streams, _tally
from tests.truths import forced_ou

KEY, GRID = jax.random.key(0), pfp.Grid([(-3, 3)], 16, 8)
OPTIONS = {"key": KEY, "dt": 0.05}
RUNS = {
    "paths": lambda sde: pfp.sample_paths(sde, [0.0], 30.0, paths=3, **OPTIONS).states,
    "histogram": lambda sde: pfp.monte_carlo(sde, GRID, 1e5, chains=64, **OPTIONS).values,
    "points": lambda sde: (
        pfp.monte_carlo_at(sde, GRID, [0, 2], [[0], [0.5]], 1e5, chains=64, **OPTIONS).values
    ),
}


class Enough(Exception):
    pass


def lowered_kernel(monkeypatch, run, platform):
    """The stepping kernel, as a plain call first runs it."""

    def stop(stream, kernel, *arguments):
        raise Enough(kernel, arguments)

    with monkeypatch.context() as patch:
        patch.setattr(_streams.Stream, "run", stop)
        with pytest.raises(Enough) as caught:
            run()
    kernel, arguments = caught.value.args
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return exported(lambda arrays: kernel(*eqx.combine(arrays, rest)), platform, arrays)


def exported(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def loops_are_static(text):
    """For each loop, whether its condition compares the counter with a constant."""
    conditions = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", text, re.DOTALL)
    assert conditions
    against_constant = r"\s*(%c\w* = \S+constant .*\s*)?%\w+ = \S+compare +LT, %iterArg\w*, %c\w*,"
    return [bool(re.match(against_constant, condition)) for condition in conditions]


@pytest.mark.parametrize("name", RUNS)
def test_loops_are_static_and_free_of_branches_on_a_gpu(name, monkeypatch):
    gpu, cpu = (
        lowered_kernel(monkeypatch, lambda: RUNS[name](forced_ou()), platform)
        for platform in ("cuda", "cpu")
    )
    assert all(loops_are_static(gpu))
    assert not any(loops_are_static(cpu))
    choice = exported(
        lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos), "cuda", 0.0
    )
    branch = '= "stablehlo.case"('
    assert gpu.count(branch) == choice.count(branch)  # some releases of JAX leave a constant one


@pytest.mark.slow
def test_traced_calls_lower_with_static_loops_and_stay_on_the_device():
    def histogram(sde):
        return pfp.monte_carlo(sde, GRID, burn_in=10.0, **OPTIONS)

    def slope(sde):
        return jax.grad(lambda sde: RUNS["paths"](sde).mean())(sde).diffusion

    closed_over = exported(lambda: (histogram(forced_ou()), RUNS["paths"](forced_ou())), "cuda")
    gradient, passed_in = (exported(f, "cuda", forced_ou()) for f in (slope, histogram))
    assert all(loops_are_static(closed_over) + loops_are_static(gradient))
    # With a traced period: the outermost loops of the burn-in and of the count.
    assert loops_are_static(passed_in).count(False) == 2
    for text in (closed_over, gradient, passed_in):
        assert not re.search(r"[x<]f64|callback|lapack", re.sub(r"loc\(.*", "", text))


def _wide(t, x):
    weights = jnp.cos(jnp.arange(100.0))
    matrix = jnp.outer(weights, weights)
    hidden = jax.jit(lambda h: matrix @ h)(jnp.tanh(weights * x[0]))
    hidden = lax.scan(lambda h, _: (jnp.tanh(matrix @ h), None), hidden, length=2)[0]
    hidden = lax.cond(
        weights[0] > 0, lambda: matrix @ hidden, lambda: jnp.convolve(hidden, weights, "same")
    )
    return jnp.tanh(weights @ hidden) - x


def precisions(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"HIGHEST" in product for product in products}


@pytest.mark.slow
def test_wide_products_run_at_full_precision_however_nested(monkeypatch):
    sde = pfp.PeriodicSDE(_wide, 1.0, 2.0, 1)
    assert precisions(exported(sde.drift, "cuda", 0.0, jnp.zeros(1))) == {False}
    text = lowered_kernel(monkeypatch, lambda: RUNS["paths"](sde), "cuda")
    assert "convolution" in text
    assert precisions(text) == {True}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_static_loops_give_the_same_results(name, monkeypatch):
    expected = RUNS[name](forced_ou())
    monkeypatch.setattr(_ensemble, "on_cpu", lambda: False)
    monkeypatch.setattr(_ensemble, "advance_kernel", _advance.advance_statically)
    np.testing.assert_allclose(RUNS[name](forced_ou()), expected, rtol=1e-3, atol=1e-5)


def test_an_accelerator_gets_enough_chains_and_as_long_a_burn_in(monkeypatch):
    ensemble = _ensemble.Ensemble(forced_ou(), None, (0,), shards=1)
    costs = []
    for backend, least in (("cpu", 512), ("gpu", 2**16)):
        monkeypatch.setattr(jax, "default_backend", lambda backend=backend: backend)
        ensemble.chains = _tally.deal_chains(None, 10**8, shards=1).chains
        assert ensemble.chains == least
        costs.append(_burn_in._cost_of_a_step(ensemble))
    assert costs[0] == costs[1]


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (functools.partial(pfp.monte_carlo, grid=pfp.Grid([(-3, 3)], 10**4, 64)), "`grid`"),
        (functools.partial(pfp.monte_carlo, grid=GRID, chains=10**6), "`chains`"),
        (functools.partial(pfp.sample_paths, x0=[0.0], duration=500, paths=10**3), "states"),
    ],
)
def test_a_devices_own_memory_is_checked(call, named, monkeypatch):
    monkeypatch.setattr(_checks, "device_memory_limit", lambda: 5 * 10**5)
    with pytest.raises(pfp.TooLargeError, match=f"{named}.* on one device"):
        call(forced_ou(), **OPTIONS)


@pytest.mark.slow
def test_streams_are_capped_but_a_checkpoint_with_more_resumes(tmp_path, monkeypatch):
    def run(**options):
        return pfp.monte_carlo(forced_ou(), GRID, 1e5, chains=1320, **OPTIONS, **options)

    monkeypatch.setattr(_streams, "cores", lambda: 33)
    assert _streams.shard_count() == 32
    written = []
    with monkeypatch.context() as uncapped:
        uncapped.setattr(_streams, "_MAX_STREAMS", 64)
        save = _files.write_atomically
        uncapped.setattr(
            _files,
            "write_atomically",
            lambda path, data: (written.append(data), save(path, data)),
        )
        expected = run(checkpoint=tmp_path / "run", checkpoint_every=0)
    (tmp_path / "run").write_bytes(written[0])
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run").values, expected.values)
    assert run().settings["chains"] != expected.settings["chains"]
