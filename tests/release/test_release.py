"""Programs written against release 0.1 go on working, and the jobs that it left unfinished resume.

tests/io/test_files.py opens the results that it stored.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax._runtime import _cgroups
from tests.release import calls, interface

FOLDER = Path(__file__).parent / "v0_1"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")


@pytest.mark.parametrize("part", ["functions", "objects", "commands"])
def test_names_arguments_and_flags_are_kept(part):
    assert interface.differences(RELEASED[part], getattr(interface, part)()) == []


def test_the_comparison_allows_additions_and_nothing_else():
    def changes(function):
        released = interface.arguments(lambda a, b=1, *, c=2: None)
        return interface.differences(released, interface.arguments(function))

    assert not changes(lambda a=0, b=1, d=0, *, e=0, c=2: None)
    assert changes(lambda a, d=0, b=1, *, c=2: None)
    assert changes(lambda a, b=2, *, c=2: None)
    assert changes(lambda a, *, b=1, c=2: None)
    assert changes(lambda a, b=1: None)
    assert changes(lambda a, b=1, *, c=2, d: None)


def test_harmonics_still_unpack_as_a_pair():
    found = pfp.load(interface.STORED / "harmonics.nc")
    amplitude, lag = found
    np.testing.assert_array_equal([amplitude, lag], [found.amplitude, found[1]])


@pytest.mark.slow
@pytest.mark.parametrize("name", calls.RESULTS)
def test_settings_diagnostics_and_stored_variables_are_kept(name, tmp_path):
    present = calls.contents(calls.RESULTS[name](), tmp_path / "result.nc")
    assert interface.differences(RELEASED["results"][name], present) == []


# A run that started again would end with the same numbers. So one entry of each checkpoint is
# raised by MARK, and the result must show it: the entry, and where it shows.
MARK = 10**9
MARKED = {
    "counting": ("counts", lambda found: found.values.max()),
    "pairs": ("work", lambda times: times.diagnostics["pair_steps"]),
    "training": ("loss", lambda u: u.history["loss"][0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", calls.RESUMABLE)
def test_an_unfinished_job_resumes(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PFP_CORES", "2")  # as on the machine that started them
    run, stage, answer = calls.RESUMABLE[name]
    stored, path = FOLDER / f"{name}.checkpoint", tmp_path / "run.npz"
    path.write_bytes(stored.read_bytes())
    # Rounding differs between processors, and moves a few samples.
    found = np.ravel(answer(run(checkpoint=path)))
    np.testing.assert_allclose(found, RELEASED["resumed"][name], rtol=0.02, atol=0.005)

    entry, shown = MARKED[stage]
    with np.load(stored) as archive:
        arrays = dict(archive)
    marked = arrays[f"{stage}/{entry}"]
    arrays[f"{stage}/{entry}"] = marked.astype(np.promote_types(marked.dtype, np.int64))
    arrays[f"{stage}/{entry}"][{"counts": ..., "work": 1, "loss": 0}[entry]] += MARK
    np.savez(path, **arrays)
    assert shown(run(checkpoint=path)) > (100 if stage == "counting" else MARK)


@pytest.mark.slow
def test_a_job_that_ignored_a_cpu_quota_resumes_under_it(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)
    monkeypatch.setattr(_cgroups, "cpu_quotas", lambda: (1.0,))
    run, _, answer = calls.RESUMABLE["coupling_times"]
    (tmp_path / "run").write_bytes((FOLDER / "coupling_times.checkpoint").read_bytes())
    found = answer(run(checkpoint=tmp_path / "run"))
    np.testing.assert_allclose(found, RELEASED["resumed"]["coupling_times"], rtol=0.02)
