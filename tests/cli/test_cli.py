import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax import cli
from tests import truths
from tests.io import samples

PFP = Path(sys.executable).with_name("pfp")
STORED = Path(__file__).parents[1] / "io/format_1"
MODEL = """\
import jax.numpy as jnp
import pfp_jax as pfp

amplitude = 1.0
print("not part of the summary")

def build(noise=1.0):
    return pfp.PeriodicSDE(lambda t, x: -x + amplitude * jnp.sin(t), noise, 2 * jnp.pi, 1)

sde = build()
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)


def summary(line, capsys):
    assert cli.run([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_help_has_examples_and_does_not_load_jax():
    code = "import sys; from pfp_jax import cli; cli.run(['density', '--help']); "
    code += "sys.exit('jax' in sys.modules)"
    assert "Examples:\n    pfp density" in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )


@pytest.mark.slow
def test_demo(capsys):
    assert cli.run("demo --steps 1e7 --cells 48".split()) == 0
    before, after = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert after < before / 2
    assert Path("results/demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [("direct", 1e-4), ("projection --steps 1e7", 0.01), ("neural --steps 600 --hidden 12", 0.03)],
)
def test_each_method_with_parameters(options, tolerance, capsys):
    line = (
        "density model.py:build --set amplitude=-2 --set noise=0.5 --bounds -35e-1 3.5 --out u.nc"
    )
    found = summary(
        f"{line} --method {options}" + " --shape 100 --layers 64" * ("neural" not in options),
        capsys,
    )
    u, mean = pfp.load(found["file"]), -2 * truths.forced_ou_mean(1.0)
    assert u.expect(lambda x: x[0], 1.0) == pytest.approx(mean, abs=tolerance)
    assert u.expect(lambda x: (x[0] - mean) ** 2, 1.0) == pytest.approx(0.125, abs=tolerance)
    assert summary("info u.nc", capsys)["settings"] == found["settings"]
    assert cli.run(["info", "u.nc"]) == 0
    assert f"backend: {found['backend']}, {found['device_count']} device" in capsys.readouterr().out
    assert sorted(path.name for path in Path().iterdir()) == ["model.py", "u.nc"]


@pytest.mark.slow
def test_a_model_alone_is_enough(capsys):
    found = summary("density model.py --out u.nc", capsys)
    assert pfp.load("u.nc").relative_error(truths.forced_ou_density) < 0.01
    assert found["diagnostics"]["error_estimate"] < found["settings"]["tolerance"] == 0.01


@pytest.mark.slow
def test_rates_spectrum_and_merging(capsys):
    gap = summary("spectrum double_well --modes 2", capsys)["gap"]
    assert gap == pytest.approx(0.12323, rel=1e-3)
    line = "rate double_well --y0 -1 --pairs 1e4 --seed {0} --out r{0}.nc"
    first, _ = (summary(line.format(seed), capsys) for seed in (1, 2))
    merged = summary("merge r1.nc r2.nc --out all.nc", capsys)
    assert merged["times_settings"]["pairs"] == 2 * first["times_settings"]["pairs"]
    assert merged["rate"] == pytest.approx(gap, rel=0.06)
    assert summary("models", capsys)["ring"]["parameters"]["noise"] == 1


@pytest.mark.parametrize(
    "name", [kind for kind in samples.KINDS if kind not in ("part", "paper_network")]
)
def test_every_kind_of_file_is_described_and_drawn(name, capsys):
    assert cli.run(["info", str(STORED / f"{name}.nc")]) == 0
    assert "format_version: 1" in capsys.readouterr().out
    assert cli.run(["plot", str(STORED / f"{name}.nc"), "--out", "u.png"]) == 0
    assert Path("u.png").read_bytes().startswith(b"\x89PNG")


LONG = "--method monte-carlo --bounds -3 3 --steps 1e15"
MISTAKES = {
    f"density rng {LONG}": "neither a file nor one of",
    f"density model.py:other {LONG}": "does not define `other`",
    f"density model.py:amplitude {LONG}": "must be a pfp.PeriodicSDE",
    f"density broken.py {LONG}": "broken.py: line 2: NameError",
    f"density ring {LONG} --set nois=1": "no such parameter. It has: amplitude",
    f"density model.py {LONG} --set noise=1": "no such parameter",
    f"density ring {LONG} --set noise": "NAME=VALUE",
    f"density ring {LONG} --bounds 1": "got 3 numbers",
    f"density ring {LONG} --order 4": "--order has no effect",
    f"density ring {LONG} --out missing/u.nc": "cannot be written",
    f"density ring {LONG} --out .": "cannot be written",
    f"density ring {LONG} --out model.py": "--overwrite",
    f"density ring {LONG} --checkpoint-every 2": "needs --out",
    f"density ring {LONG} --distributed 4": "HOST:PORT",
    "density ring --method projection --bounds -3 3 --steps 1e15 --order 6": "--order must be",
    "density ring --method pinn --bounds -3 3": "Invalid value for '--method'",
    "density ring --method direct --bounds 3 -3": "low < high",
    "density ring --bounds -3 3": "pass --method monte-carlo or",
    "density ring --tolerance 5": "--tolerance is a relative error",
    "info model.py": "not a pfp-jax file",
    "plot nothing.nc": "not a file",
    "demo --cells 7": "must be even",
    "demo --out u.txt": "must name an image",
    "solve": "No such command",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gives_one_line_and_leaves_no_file(line, capsys):
    Path("broken.py").write_text("import pfp_jax\nsde = PeriodicSDE()\n")
    assert cli.run(line.split()) in (1, 2)
    printed = capsys.readouterr()
    assert re.fullmatch(
        rf"pfp: .*{re.escape(MISTAKES[line])}.*\n",
        printed.err.removeprefix("not part of the summary\n"),
    )
    assert not printed.out
    assert sorted(path.name for path in Path().iterdir()) == ["broken.py", "model.py"]
    assert Path("model.py").read_text() == MODEL


@pytest.mark.slow
def test_a_job_survives_sigkill_and_sigterm(capsys):
    line = "density model.py --method monte-carlo --bounds -3 3 --shape 100 --layers 40"
    line += " --steps 6e8 --seed 1"
    job, checkpoint = (
        [PFP, *line.split(), "--out", "u.nc", "--checkpoint-every"],
        Path("u.nc.checkpoint"),
    )

    def counted():
        if not checkpoint.exists():
            return 0
        with np.load(checkpoint) as saved:
            return saved["counting/counts"].sum() if "counting/counts" in saved else 0

    def stop(number):
        before, deadline = counted(), time.monotonic() + 120
        with subprocess.Popen([*job, "0.05"], stderr=subprocess.PIPE, text=True) as process:
            while counted() == before and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
            process.send_signal(number)
            log = process.communicate()[1]
        assert before < counted() < 5.9e8
        assert "\r" not in log
        return process.returncode, log

    assert stop(signal.SIGKILL)[0] == -signal.SIGKILL
    status, log = stop(signal.SIGTERM)
    assert status == 128 + signal.SIGTERM
    assert log.endswith("The same command resumes from any checkpoint.\n")
    kept = checkpoint.read_bytes()
    for name in ("u", "whole"):
        summary(f"{line} --out {name}.nc", capsys)
    np.testing.assert_array_equal(pfp.load("u.nc").values, pfp.load("whole.nc").values)
    assert cli.run(f"{line} --out u.nc".split()) == 1

    checkpoint.write_bytes(kept)  # as if killed between writing the result and tidying up
    summary(f"{line} --out u.nc", capsys)
    assert sorted(path.name for path in Path().iterdir()) == ["model.py", "u.nc", "whole.nc"]
