"""Two processes on loopback keep in step around their files, and stop when they are told to."""

import json
import signal
import sys

import numpy as np
import pytest

import pfp_jax as pfp
from tests.batch.processes import free_address, run_module, run_together

pytestmark = pytest.mark.slow


def test_all_wait_for_the_writer_and_hear_of_its_errors(tmp_path):
    assert run_module("tests.batch.scripts", 2, "writing", tmp_path)[0] == [0, 0]
    names = sorted(file.name for file in tmp_path.iterdir())
    assert names == ["first.nc", "late.nc", "rounded.nc", "run", "u.nc"]
    assert pfp.load(tmp_path / "u.nc").values.max() == 2


def test_a_sigterm_between_stages_ends_the_process(tmp_path):
    statuses, _ = run_module("tests.batch.scripts", 1, "sigterm_between_stages", tmp_path)
    assert statuses == [-signal.SIGTERM]


def test_a_sigterm_that_jax_caught_saves_and_ends_every_process(tmp_path):
    statuses, _ = run_module("tests.batch.scripts", 2, "sigterm_before_the_call", tmp_path)
    assert -signal.SIGTERM in statuses  # JAX may abort the other first, on losing its partner
    assert 0 not in statuses
    with np.load(tmp_path / "run") as saved:
        assert saved["stage/step"] == 1


def test_the_command_prints_one_summary_with_the_devices_of_all(tmp_path):
    line = "density double_well --method direct --bounds -3 3 --json --distributed"
    command, address = [sys.executable, "-c", "from pfp_jax import cli; cli.main()"], free_address()
    statuses, (first, second) = run_together(
        [*command, *line.split(), f"{address},2,{index}", "--out", tmp_path / "u.nc"]
        for index in range(2)
    )
    assert (statuses, second) == ([0, 0], "")
    assert json.loads(first)["device_count"] == json.loads(first)["process_count"] == 2
    assert [file.name for file in tmp_path.iterdir()] == ["u.nc"]
