"""`pfp passage`, and the files and pictures of transients."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import xarray

import pfp_jax as pfp
from pfp_jax import cli

MODEL = """\
import pfp_jax as pfp
sde = pfp.PeriodicSDE(lambda t, x: 1 + 0 * x, 1.0, 1.0, 1)
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("drift.py").write_text(MODEL)


def test_a_passage_is_printed_stored_and_drawn(capsys):
    assert cli.run("passage drift.py --low -1 --high 1 --out p.nc --json".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["mean"] == pytest.approx(math.tanh(1), abs=1e-6)
    p = pfp.load("p.nc")
    assert (p.mean, list(p.shares)) == (printed["mean"], printed["shares"])
    with xarray.open_dataset("p.nc") as stored:
        np.testing.assert_allclose(p.survival(stored["t"].values), stored["survival"], rtol=1e-12)
    assert cli.run("plot p.nc --out p.png".split()) == 0
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_with_no_wall_is_refused(capsys):
    assert cli.run("passage drift.py".split()) != 0
    assert "--low or --high" in capsys.readouterr().err


def test_an_evolution_is_stored_drawn_and_animated():
    sde, x = pfp.models.double_well(), np.linspace(-2, 2, 9)[:, None]
    flow = pfp.evolve(sde, -1.0, 30.0, 2.0, grid=pfp.Grid([(-3, 3)], 96))
    pfp.save(flow, "flow.nc")
    again = pfp.load("flow.nc")
    np.testing.assert_allclose(again(31.0, x), flow(31.0, x), rtol=1e-12)
    across, up = again.plot(31.0).axes[0].lines[0].get_data()
    np.testing.assert_allclose(up, flow(31.0, across[:, None]), atol=1e-9)
    pfp.plot.animate(again, frames=2).save("flow.gif")
    assert Path("flow.gif").read_bytes().startswith(b"GIF")
