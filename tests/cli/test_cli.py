import re
import subprocess
import sys
from pathlib import Path

import pytest


def pfp(*arguments, cwd):
    command = [Path(sys.executable).with_name("pfp"), *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def test_demo(tmp_path):
    run = pfp("demo", "--steps", "1e7", "--cells", "48", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    before, after = map(float, re.findall(r"([\d.]+)%", run.stdout))
    assert after < before / 2
    assert (tmp_path / "results/demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments", [("--cells", "7"), ("--out", "u.txt"), ("--out", "file/u.png"), ("--steps", "0")]
)
def test_a_mistake_gives_one_line_and_leaves_no_file(tmp_path, arguments):
    (tmp_path / "file").touch()
    run = pfp("demo", *arguments, cwd=tmp_path)
    assert run.returncode == 1
    assert re.fullmatch(r"pfp: .*\n", run.stderr)
    assert not list(tmp_path.rglob("*.png"))
