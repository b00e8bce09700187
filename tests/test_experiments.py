import re
import runpy
from pathlib import Path


def test_the_gradient_finds_the_resonance(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = Path(__file__).parents[1] / "experiments/stochastic_resonance.py"
    response = runpy.run_path(str(script), run_name="__main__")["response"]
    best = float(re.search(r"noise ([\d.]+),", capsys.readouterr().out)[1])
    assert response(best) > max(response(best - 0.002), response(best + 0.002))
    assert (tmp_path / "results/stochastic_resonance.png").exists()
