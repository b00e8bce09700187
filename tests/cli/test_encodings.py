"""Output to streams that are not UTF-8, and model files that are not."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest

from pfp_jax import cli
from pfp_jax.cli._models import load_model

STORED = Path(__file__).parents[1] / "io/format_1"
COMMANDS = "density average rate spectrum merge plot info models demo".split()
MODEL = '''\
"""Itô's model."""
import pfp_jax as pfp

noise = 1.0  # in µm
sde = pfp.PeriodicSDE(lambda t, x: -x, noise, 1.0, 1)
'''


def printed(arguments, encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        status = cli.run(arguments)
    return status, stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_symbols_that_a_stream_lacks_are_spelled_out(encoding, monkeypatch):
    status, text = printed(["models"], encoding, monkeypatch)
    assert status == 0
    assert "A cos omega t) dt" in text
    assert "\\" not in text
    for file in STORED.glob("*.nc"):
        status, text = printed(["info", str(file)], encoding, monkeypatch)
        assert (status, "\\u" in text) == (0, False)
    for command in [[], *([name] for name in COMMANDS)]:
        status, text = printed([*command, "--help"], encoding, monkeypatch)
        assert (status, text.isascii(), "Examples:" in text) == (0, True, True)
    status, text = printed(["info", "数.nc"], encoding, monkeypatch)
    assert (status, text.split()[:2]) == (1, ["pfp:", "\\u6570.nc"])


def test_utf_8_keeps_its_symbols(monkeypatch):
    assert "A cos ωt" in printed(["models"], "utf-8", monkeypatch)[1]


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def from_bytes(data):
        (tmp_path / "model.py").write_bytes(data)
        sde = load_model(str(tmp_path / "model.py"), ["noise=3"])
        return float(sde.covariance(0.0, np.zeros(1))[0, 0])

    return from_bytes


@pytest.mark.parametrize(
    "encoding", "utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-be cp1252 mac-roman".split()
)
def test_a_model_is_read_in_any_encoding_that_cannot_change_its_meaning(encoding, load):
    assert load(MODEL.replace("\n", "\r\n").encode(encoding)) == 9


def test_a_code_page_that_matters_must_be_declared(load):
    for line in ("café = 2\n", "label = '°C'\n"):
        with pytest.raises(ValueError, match=r"model.py: line 6 is not valid UTF-8.*Save it as"):
            load((MODEL + line).encode("cp1252"))
        assert load(f"# coding: cp1252\n{MODEL}{line}".encode("cp1252")) == 9
    with pytest.raises(ValueError, match="UTF-16"):
        load(MODEL.encode() + "noise = 2\n".encode("utf-16"))
    with pytest.raises(ValueError, match="never closed"):
        load((MODEL + "(\n").encode("cp1252"))
