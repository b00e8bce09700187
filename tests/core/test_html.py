"""What a notebook shows of results, of warnings and of progress."""

import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import jax
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import pfp_jax as pfp
from pfp_jax._runtime import _progress
from pfp_jax.core._results import Record

ROOT = Path(__file__).parents[2]
STORED = sorted(ROOT.glob("tests/io/format_1/*.nc"))
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def text_of(result):
    """Parsing it also shows that all is escaped and closed."""
    return " ".join(ElementTree.fromstring(f"<p>{result._repr_html_()}</p>").itertext())


@pytest.mark.parametrize("path", [p for p in STORED if p.stem != "sweep"], ids=lambda p: p.stem)
def test_a_notebook_shows_every_number_that_a_result_prints(path):
    result = pfp.load(path)
    shown = set(NUMBER.findall(text_of(result)))
    assert shown
    if hasattr(result, "diagnostics"):
        assert set(NUMBER.findall(repr(result))) <= shown


def test_names_warnings_and_settings_are_shown_as_text():
    u = pfp.GridDensity.from_values(pfp.Grid([(0, 1)], 4, 1), np.ones((1, 4)), 1.0)
    u = dataclasses.replace(
        u,
        settings=Record(method="a & b", names=["x<b>"], note="<i>"),
        diagnostics=Record(warnings=["Keep 0 < dt: it is long."]),
    )
    for expected in ("by a & b", "coordinates x<b>", "note <i>", "Warning.  Keep 0 < dt: it is"):
        assert expected in text_of(u)
    assert "batch" in text_of(jax.tree.map(lambda a: np.stack([a, a]), u))


def test_a_log_gets_no_control_codes_from_nested_bars(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    with (
        _progress.progress_bar("outer", 2, "steps", True),
        _progress.progress_bar("inner", None, "steps", True),
    ):
        _progress.progress_line("a remark", True)
    logged = capsys.readouterr().err
    assert all(word in logged for word in ("outer", "inner", "a remark"))
    assert not re.search("[\r\x1b]", logged)


@pytest.mark.slow
def test_in_a_kernel_progress_leaves_nothing_and_a_warning_names_the_cell(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [
        "from pfp_jax._runtime import _progress; _progress._DELAY = 0\n"
        "for label in 'abc':\n"
        "    with _progress.progress_bar(label, 9, 'steps', True) as bar:\n"
        "        _progress.progress_line('a remark', True)",
        "import pfp_jax as pfp\nu = pfp.solve(pfp.models.linear(), pfp.Grid([(-1, 1)], 32))\nu",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    progress, solved = NotebookClient(notebook).execute().cells
    assert [output["data"] for output in progress.outputs] == [{"text/plain": ""}]
    (warning,) = [output["text"] for output in solved.outputs if output.get("name") == "stderr"]
    assert ":2: AccuracyWarning" in warning
    assert "pfp_jax" not in warning
    assert "Warning." in solved.outputs[-1]["data"]["text/html"]
