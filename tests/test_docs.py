"""The Python in the README and the manual runs, page by page."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pfp_jax as pfp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text("utf-8"))]
PAGES.remove(ROOT / "docs/kernels.md")  # test_kernels.py runs it, and checks what it finds


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), names)
    plt.close("all")
    assert "pfp" in names


def test_the_api_page_lists_exactly_the_public_names():
    modules = ("coupling", "kernels", "models", "plot")
    public = {f"{module}.{name}" for module in modules for name in getattr(pfp, module).__all__}
    listed = re.findall(r"`pfp\.([\w.]+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert set(listed) == public | set(pfp.__all__) - set(modules)


def test_links_lead_somewhere():
    for page in MANUAL:
        prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
                ]
                assert anchor in slugs, (page, anchor)
