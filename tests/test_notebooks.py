"""Each notebook runs in a new kernel, and is stored with its outputs but nothing of a machine."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    texts = [output.get("text") or output["data"]["text/plain"] for output in stored]
    assert not re.search(r"/\w+/\w+/|Warning", " ".join(texts))
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source = "size, draws = dict(steps=100, hidden=(8,)), 10"  # far from accurate
    monkeypatch.setenv("PYTHONPATH", str(path.parents[1]))
    set_up = "from tests.compiling import optimise_less; optimise_less()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(set_up))
    options = {"timeout": 600, "resources": {"metadata": {"path": tmp_path}}}
    cells = NotebookClient(notebook, **options).execute().cells

    def pictures(outputs):
        return sum("image/png" in output.get("data", ()) for output in outputs)

    assert sum(pictures(cell.get("outputs", [])) for cell in cells) == pictures(stored) > 0
