"""Four CPU devices, in one process and in two; and lowering for accelerators that are not here."""

import json
import re
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special

import pfp_jax as pfp
from pfp_jax.neural import _loop
from pfp_jax.sampling import _streams
from tests import truths
from tests.batch.processes import run_module


def run_job(folder, count):
    folder.mkdir()
    statuses, printed = run_module("tests.batch.job", count, folder)
    assert statuses == [0] * count
    reports = [json.loads(re.search(r'\{"writes.*', text)[0]) for text in printed]
    return reports, {file.stem: pfp.load(file) for file in folder.glob("*.nc")}


@pytest.mark.slow
def test_four_devices_in_one_process_and_in_two(tmp_path):
    (_, together), (reports, apart) = (run_job(tmp_path / str(count), count) for count in (1, 2))
    assert [report["devices"] for report in reports] == [4, 4]
    assert reports[0]["writes"] > reports[1]["writes"] == 0
    np.testing.assert_array_equal(together["histogram"].values, apart["histogram"].values)
    with warnings.catch_warnings(action="ignore"):
        alone = pfp.train(truths.forced_ou(), [(-3, 3)], key=KEY, steps=100, hidden=(12,))
    np.testing.assert_allclose(apart["network"].history["loss"], alone.history["loss"], rtol=0.05)
    assert alone.history["loss"][1] < alone.history["loss"][0] / 2
    t = np.array([0.5, 1.5, 3.0])
    exact = special.erf(1 / np.sqrt(np.expm1(2 * t)))
    for results in (together, apart):
        # Shards that shared their noise would agree with each other, and understate the error.
        assert (
            0.8 < truths.rms(truths.z_scores(results["histogram"], truths.forced_ou_density)) < 1.25
        )
        times = results["times"]
        assert len(times.times) == 8000
        assert np.abs((times.survival(t) - exact) / np.sqrt(exact * (1 - exact) / 8000)).max() < 3.5
        assert np.mean(np.unique(times.times[times.times > 4], return_counts=True)[1] == 1) > 0.7


class Enough(Exception):
    pass


def first_call(monkeypatch, module, kernel_name, run):
    """The kernel of that name, and the arguments with which a public function first calls it."""
    compiled = module.compiled

    def spy(kernel, *rest):
        def stop(*arguments):
            raise Enough(kernel, arguments)

        return stop if kernel.__name__ == kernel_name else compiled(kernel, *rest)

    monkeypatch.setattr(module, "compiled", spy)
    with pytest.raises(Enough) as caught:
        run()
    monkeypatch.undo()
    return caught.value.args


def lowered(kernel, arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    pure = jax.jit(lambda arrays: eqx.filter(kernel(*eqx.combine(arrays, rest)), eqx.is_array))
    arrays = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)), arrays
    )
    return [
        jax.export.export(pure, platforms=[name])(arrays).mlir_module() for name in ("cuda", "tpu")
    ]


SDE, KEY, GRID = pfp.models.double_well(), jax.random.key(0), pfp.Grid([(-2, 2)], 16, 8)
ONES = pfp.GridDensity.from_values(GRID, np.ones((8, 16)), SDE.period)
KERNELS = {
    "histogram": ("advance_kernel", lambda: pfp.monte_carlo(SDE, GRID, key=KEY)),
    "points": ("advance_kernel", lambda: pfp.monte_carlo_at(SDE, GRID, [0], [[1]], key=KEY)),
    "pairs": ("couple_kernel", lambda: pfp.coupling_times(SDE, [-1], [1], key=KEY)),
    "network": (
        "descend_kernel",
        lambda: pfp.train(SDE, GRID.bounds, key=KEY, steps=1, hidden=(4,)),
    ),
    "paper": (
        "epoch_kernel",
        lambda: pfp.train(
            SDE,
            GRID.bounds,
            key=KEY,
            reference=ONES,
            method=pfp.Recipe(hidden=(4,), points=128, warm_up=0),
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", KERNELS)
def test_kernels_lower_for_accelerators_without_float64_or_callbacks(case, monkeypatch):
    training = case in ("network", "paper")
    kernel, arguments = first_call(monkeypatch, _loop if training else _streams, *KERNELS[case])
    if not training:
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(arguments[1]))
        kernel = _streams.sharded(kernel, jax.devices()[:1])
    for text in lowered(kernel, arguments):
        assert "stablehlo.while" in text
        assert not re.search(r"[x<]f64|callback|lapack", re.sub(r"loc\(.*", "", text))


def test_tuning_for_the_cpu_stays_on_the_cpu(monkeypatch):
    options = {"xla_cpu_prefer_vector_width": 512, "xla_option_that_was_removed": 1}
    assert _streams.cpu_tuning(options) == {
        "compiler_options": {"xla_cpu_prefer_vector_width": 512}
    }
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert _streams.cpu_tuning(options) == {}
    assert len(_streams.local_streams()) == 1
