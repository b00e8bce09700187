"""Each experiment runs, at a size far too small to be accurate."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import pfp_jax as pfp

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
PAPER = sorted(path for path in EXPERIMENTS.glob("paper/*.py") if path.stem != "common")


@pytest.mark.slow
def test_the_gradient_finds_the_resonance(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = EXPERIMENTS.parent / "examples/stochastic_resonance.py"
    response = runpy.run_path(str(script), run_name="__main__")["response"]
    best = float(re.search(r"noise ([\d.]+),", capsys.readouterr().out)[1])
    assert response(best) > max(response(best - 0.002), response(best + 0.002))
    assert (tmp_path / "results/stochastic_resonance.png").exists()


@pytest.mark.slow
def test_the_true_distance_lies_under_the_coupling_bound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distance, bound = runpy.run_path(str(EXPERIMENTS / "distance_and_bound.py"))["main"](5000)
    assert (distance <= bound).all()
    assert (bound < 2 * distance)[:40].all()


def run_and_check(script, out, monkeypatch, *more):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(
        sys, "argv", ["", "--size", "tiny", "--seed", "3", "--out", str(out), *more]
    )
    runpy.run_path(str(script), run_name="__main__")
    folder = out / "tiny" / script.stem
    records = [json.loads(file.read_text("utf-8")) for file in folder.glob("*.json")]
    assert 0 < len(records) <= len(list(folder.glob("*.png")))
    for record in records:
        assert record["seed"] == 3
        assert record["details"]
        assert record["failures"] == {}
        assert "NaN" not in json.dumps(record["numbers"])
        for name, found in record["numbers"].items():
            if name.startswith("rate, "):
                rate, (low, high) = found
                assert 0 < low < rate < high
            if isinstance(found, dict) and "formula" in found:
                assert found["kernel"] == found["formula"]


@pytest.mark.slow
@pytest.mark.parametrize("script", PAPER, ids=lambda path: path.stem)
def test_an_experiment_of_the_paper_writes_its_numbers_and_figures(script, tmp_path, monkeypatch):
    run_and_check(script, tmp_path, monkeypatch)


@pytest.mark.slow
def test_a_failed_fit_fails_that_check(tmp_path, monkeypatch):
    def fail(times):
        raise ValueError("No exponential tail")

    monkeypatch.setattr(pfp, "fit_rate", fail)
    with pytest.raises(AssertionError, match="No exponential tail"):
        run_and_check(EXPERIMENTS / "paper/ring.py", tmp_path, monkeypatch, "--only", "survival")
