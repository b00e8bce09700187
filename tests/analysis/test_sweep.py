import contextlib
import json
import math
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray

import pfp_jax as pfp
from pfp_jax import cli
from pfp_jax._runtime import _workers
from pfp_jax.core._identity import source_digest
from pfp_jax.core._results import Record
from pfp_jax.sampling._traced import status_if, worst
from tests.batch.processes import run_module

ROOT = Path(__file__).parents[2]


def test_batches_cover_the_product_in_float64_with_one_trace_for_each_shape():
    traced = []

    def fn(a, shape, b, scale):
        traced.append(shape)
        return {"y": scale * shape(a) * b, "pair": jnp.stack([a, 1j * b]), "a": a}

    a, b = np.linspace(0.1, 1, 7), range(1, 24)
    found = pfp.sweep(fn, a=a, shape=[jnp.sin, jnp.exp], b=b, scale=1e-60, batch=10)
    assert (traced, found.attrs["batched"]) == ([jnp.sin, jnp.exp], 7 * 2 * 23)
    assert found["y"].dims == ("a", "shape", "b")
    exact = 1e-60 * np.exp(found["a"]) * found["b"]
    np.testing.assert_allclose(found["y"].sel(shape="exp"), exact, 1e-14)
    assert found["pair"].sel(a=1, b=3, shape="sin").values.tolist() == [1, 3j]
    assert (found["a_"] == found["a"]).all()


def awkward(a):
    if a == 1:
        raise ZeroDivisionError("née zéro")
    if a == 2:
        warnings.warn("doubtful", pfp.AccuracyWarning, stacklevel=1)
    return {3: math.nan, 4: "text", 5: {"other": np.ones(2)}, 6: {"other": [3j]}}.get(a, a)


def test_a_bad_point_is_marked_and_costs_no_other_and_all_of_it_is_stored(tmp_path):
    with pytest.warns(pfp.AccuracyWarning, match="3 failed and 1 warned.*a=1: ZeroDivisionError"):
        found = pfp.sweep(awkward, a=range(7), workers=0)
    assert " ".join(found["status"].values) == "ok failed warned failed failed ok ok"
    causes = ["née zéro", "AccuracyWarning: doubtful", "not finite", "of type str"]
    assert all(part in found["cause"].values[i] for i, part in enumerate(causes, 1))
    np.testing.assert_equal(found["value"].values, [0, np.nan, 2, *[np.nan] * 4])
    np.testing.assert_equal(found["other"].values[5:], [[1, 1], [3j, np.nan]])
    assert "Tracer" in found.attrs["not_batched_because"]
    pfp.save(found, tmp_path / "found.nc")
    xarray.testing.assert_identical(pfp.load(tmp_path / "found.nc"), found)


def _doubtful_above_two(a):
    """It drops a result's status, as a function that wants one number does."""
    status = worst(status_if(a > 2, pfp.Status.INACCURATE))
    return jnp.where(status > pfp.Status.INACCURATE, jnp.nan, a**2)


def _in_a_result(a):
    pfp.Paths(a, a, settings=Record(), diagnostics=Record(status=jnp.int32(a > 2)))
    return a


@pytest.mark.parametrize(
    ("wrap", "batched"),
    [
        (lambda f: f, 2),
        (lambda _: _in_a_result, 2),
        (jax.jit, 2),
        (lambda f: jax.grad(jax.jit(f)), 2),
        (lambda f: lambda a: jax.lax.map(f, jnp.atleast_1d(a))[0], 0),
    ],
)
def test_a_status_that_the_function_drops_still_takes_its_point_out_of_the_batch(wrap, batched):
    fn = wrap(_doubtful_above_two)
    found = pfp.sweep(lambda a: fn(a), a=[1.0, 2.0, 3.0], workers=0)
    assert found.attrs["batched"] == batched


def test_tracing_changes_no_answer():
    def guarded(a):
        try:
            return math.sqrt(a)
        except TypeError:
            return 0.0

    assert pfp.sweep(guarded, a=[4, 9], workers=0)["value"].values.tolist() == [2, 3]
    powers = pfp.sweep(lambda k: 10**k, k=[-2, 30], workers=0)["value"]
    np.testing.assert_allclose(powers, [0.01, 1e30], 1e-14)
    draws = pfp.sweep(lambda seed: jax.random.uniform(jax.random.key(seed)), seed=range(2))
    assert draws.attrs["batched"] == len(np.unique(draws["value"])) == 2


def test_workers_share_the_points_and_survive_a_crash(monkeypatch):
    def fn(a):
        print("not an answer")
        if a == 2:
            os._exit(7)
        time.sleep(0.05)
        return {"root": math.sqrt(a), "process": os.getpid()}

    with pytest.warns(pfp.AccuracyWarning, match="1 failed.*a=2.*status 7"):
        found = pfp.sweep(fn, a=range(8), workers=2).drop_sel(a=2)
    np.testing.assert_equal(found["root"].values, np.sqrt(found["a"].values))
    processes = set(found["process"].values.astype(int).tolist())
    assert len(processes - {os.getpid()}) >= 2
    assert not any(map(psutil.pid_exists, processes))
    monkeypatch.setattr(_workers, "_MOST_GROWTH", -1e9)  # so every worker has grown too much
    assert len(np.unique(pfp.sweep(fn, a=[0, 1], workers=1)["process"])) == 2


def test_a_function_that_cannot_be_sent_runs_here():
    lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match="cannot be sent.*lock"):
        found = pfp.sweep(lambda a: float(a) + lock.locked(), a=[1, 2])
    assert found["value"].values.tolist() == [1, 2]


def test_a_checkpoint_serves_the_same_function_or_a_mended_one_and_no_other(tmp_path):
    def run(fn, a=range(9)):
        return pfp.sweep(fn, a=a, checkpoint=tmp_path / "run", workers=0)["value"].values

    def scaled(factor):
        return lambda a: factor * math.sqrt(a - 1)

    with pytest.warns(pfp.AccuracyWarning, match="1 failed"):
        run(scaled(2))
    with pytest.raises(ValueError, match="another `fn`"):
        run(scaled(3))
    with pytest.raises(ValueError, match=r"values of a = 9 from 0 to 8.*10 from 0 to 9"):
        run(scaled(2), range(10))
    with pytest.warns(RuntimeWarning, match="same values at 4 of the 8"):
        assert run(lambda a: 2 * math.sqrt(abs(a - 1)))[0] == 2


def test_the_digest_follows_code_and_the_variables_that_it_reads():
    def digest(body="helper(a) * K[0]", k=1.0, power=2):
        names = {"jax": jax, "K": np.array([k])}
        exec(f"helper = jax.jit(lambda a: a**{power})\nfn = lambda a: {body}", names)
        return source_digest(names["fn"])

    assert digest() == digest()
    assert len({digest(), digest(k=2.0), digest(power=3), digest("helper(a) + K[0]")}) == 4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": []}, "`a` has no values"),
        ({"a": 1.0}, "nothing to sweep"),
        ({"a": {1, 2}}, "no order"),
        ({"b": [1]}, "cannot be called with b"),
        ({"a": [1], "workers": -1}, "`workers`"),
    ],
)
def test_mistakes(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pfp.sweep(lambda a: a, **given)


@pytest.mark.slow
def test_the_command_measures_a_linear_model_and_explains_a_point_that_fails(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import jax.numpy as jnp, pfp_jax as pfp\nforce = 0\n"
        "def sde(rate):\n"
        "    return pfp.PeriodicSDE(\n"
        "        lambda t, x: force * jnp.sin(t) - rate**0.5 * x, 1.0, 2 * jnp.pi, 1)\n"
    )
    out = tmp_path / "found.nc"
    line = f"sweep {tmp_path}/model.py --over rate=-1,1,4 --over force=1:12:2 --bounds -5 5"
    with pytest.warns(pfp.AccuracyWarning, match="2 failed.*rate=-1.*complex"):
        assert cli.run(f"{line} --layers 12 --workers 0 --out {out} --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["failed"] == 2
    found = pfp.load(out).drop_sel(rate=-1)
    assert found.attrs["batched"] == 2
    assert found["status"].values.tolist() == [["ok", "warned"]] * 2
    assert "box" in found["cause"].values[0, 1]
    found = found.sel(force=1)
    amplitude = 1 / np.sqrt(1 + found["rate"]) * found["force"]
    np.testing.assert_allclose(found["amplitude_x0"], amplitude, 1e-4)
    variance = amplitude**2 / 2 + 1 / (2 * found["rate"] ** 0.5)
    np.testing.assert_allclose(found["variance_x0"], variance, 1e-4)
    assert cli.run(["plot", str(out)]) == 0
    assert cli.run(f"{line} --over force=1:2 --out {out} --overwrite".split()) == 1
    assert "FIRST:LAST:COUNT" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_command_leaves_no_worker_and_goes_on_where_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("slow.py").write_text(
        "import os, time\n"
        "def square(a):\n"
        "    print(int(a), file=open('calls', 'a'), flush=True)\n"
        "    while a == 3 and not os.path.exists('go'):\n"
        "        time.sleep(0.1)\n"
        "    return a * a\n"
    )
    line = "sweep slow.py:square --over a=0,1,2,3,4 --checkpoint-every 0 --out found.nc --workers"
    command = [sys.executable, "-c", "from pfp_jax import cli; cli.main()", *line.split(), "1"]

    def saved():
        if not Path("found.nc.checkpoint").exists():
            return 0
        with np.load("found.nc.checkpoint") as state:
            return len(state["sweep/indices"])

    with subprocess.Popen(command) as job:
        while job.poll() is None and saved() < 3:
            time.sleep(0.1)
        (worker,) = psutil.Process(job.pid).children()
        job.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.1)
    Path("go").touch()
    Path("calls").unlink()
    assert cli.run([*line.split(), "0"]) == 0
    assert Path("calls").read_text().split() == ["3", "4"]
    assert pfp.load("found.nc")["value"].values.tolist() == [0, 1, 4, 9, 16]
    assert not Path("found.nc.checkpoint").exists()


@pytest.mark.slow
def test_two_hosts_of_two_devices_share_the_points_and_each_gets_all(tmp_path):
    assert run_module("tests.batch.sweeping", 2, tmp_path)[0] == [0, 0]


@pytest.mark.slow
def test_the_example_s_ratchet_reverses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples/current_reversal.py"))
    speeds = example["main"](count=3)["velocity"].sel(amplitude=0.5)
    assert speeds.sel(frequency=2) > 0 > speeds.sel(frequency=7)
    assert Path("results/current_reversal.png").exists()
